"""Operators whose derivative is constant, but which are not linear."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import chebylat as cl
from chebylat import pde
from tests.support.cases import assert_close
from tests.support.equations import INSULATED, ZERO

LINE = cl.cartesian(14, 1)
STEPS = {
    "where": lambda u: jnp.where(u > 0.5, 1.0, 0.0),
    "a narrow window": lambda u: jnp.where(abs(u - 300) < 0.01, 1e-9, 0.0),
    "sign": jnp.sign,
    "floor": lambda u: jnp.floor(abs(u)),
    "integers": lambda u: u.astype(int),
    "cond": lambda u: lax.cond(u < -2, lambda: 1.0, lambda: 0.0),
    "in a loop": lambda u: lax.fori_loop(0, 2, lambda _, total: total + jnp.sign(u), 0.0),
    "no slope": lambda u: lax.stop_gradient(u**2),
}


@pytest.mark.parametrize("name", STEPS)
def test_a_step_in_an_operator_is_refused(name):
    with pytest.raises(ValueError, match="not linear"):
        pde.eigenmodes(LINE, lambda x, u, _, hess: 100 * STEPS[name](u) - hess[0, 0], ZERO, 1)


@pytest.mark.parametrize("name", ["linear", "mass"])
def test_a_step_in_the_stiff_part_or_the_mass_is_refused(name):
    def stepped(x, u, grad, hess):
        return (hess[0, 0] if name == "linear" else u) + STEPS["where"](u)

    def rate(t, x, u, grad, hess):
        return hess[0, 0] * (name == "mass")

    with pytest.raises(ValueError, match=f"`{name}` must be linear"):
        pde.evolve(LINE, rate, INSULATED, 1.0, [0, 1], **{name: stepped})


@pytest.mark.parametrize("x64", [False, True])
def test_steps_in_x_guards_and_terms_that_are_off_stay_linear(x64):
    def operator(x, u, grad, hess):
        guarded = jnp.nan_to_num(jnp.where(x[0] > 2, grad[0], 0))
        return (
            guarded
            + 0.0 * jnp.sign(u)
            + ((u + 300) - 300)
            - jnp.where(u > 0, 1.0, 1.0) * hess[0, 0]
        )

    with jax.enable_x64(x64):
        assert_close(pde.eigenmodes(LINE, operator, ZERO, 1)[0], [1 + np.pi**2 / 4], 1e-5)

"""Data that switch on an output time, from rest."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import chebylat as cl
from chebylat.pde import Dirichlet, evolve
from tests.support.equations import INSULATED, ZERO, faces

ROD = cl.cartesian(24, 1, domain=[(0, 1)])


def diffusion(x, u, grad, hess):
    return hess[0, 0]


@pytest.mark.parametrize(("x64", "stiff"), [(True, False), (False, False), (True, True)])
def test_a_wall_that_is_switched_on(x64, stiff):
    times = np.linspace(0, 1, 11)
    waves = np.pi * np.arange(1, 40)[:, None]
    for start in 0.3, 0.5, 0.7:
        decay = np.exp(-(waves**2) * abs(times - start))
        warm = 0.5 - np.sum(2 * np.sin(waves / 2) / waves * decay, axis=0)

        def walls(t, start=start):
            return faces([Dirichlet(jnp.where(t >= start, 1.0, 0.0)), ZERO])

        def rate(t, *jet):
            return 0.0 if stiff else diffusion(*jet)

        with jax.enable_x64(x64):
            u = evolve(ROD, rate, walls, 0.0, times, linear=diffusion if stiff else None)([0.5])
        assert u == pytest.approx(
            np.where(times > start + 0.05, warm, 0), abs=1e-6 if x64 else 2e-4
        )


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("after", [jnp.greater, jnp.greater_equal])
def test_a_source_and_a_valve(x64, after):
    times = np.linspace(0, 10, 101)

    def rate(t, x, u, grad, hess):
        return hess[:, 0, 0] + jnp.array([after(t, 2.3), after(t, 5) * u[0]])

    with jax.enable_x64(x64):
        u = evolve(cl.cartesian(4, 1), rate, [INSULATED] * 2, 0.0, times)([0.5])
    filled = np.maximum(times - 2.3, 0)
    exact = np.column_stack([filled, np.maximum(filled**2 - 2.7**2, 0) / 2])
    assert np.asarray(u) == pytest.approx(exact, rel=1e-7 if x64 else 1e-3, abs=1e-12)


def test_a_derivative_passes_the_switch():
    def last(power):
        def rate(t, x, u, grad, hess):
            return hess[0, 0] + power * (t > 0.3)

        return evolve(cl.cartesian(4, 1), rate, INSULATED, 0.0, np.linspace(0, 1, 11))[-1]([0.0])

    assert jax.grad(last)(2.0) == pytest.approx(0.7)


def test_times_that_start_below_zero():
    def rate(t, x, u, grad, hess):
        return hess[0, 0] + (t >= 0)

    times = np.linspace(-0.3, 0.7, 11)
    u = evolve(cl.cartesian(4, 1), rate, INSULATED, 0.0, times)([0.0])
    assert np.asarray(u) == pytest.approx(np.maximum(times, 0), abs=1e-9)

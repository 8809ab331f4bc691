"""Derivatives that need other steps than the solution does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import chebylat as cl
from chebylat.pde import evolve
from tests.support.cases import assert_close
from tests.support.equations import INSULATED, ZERO

LINE = cl.cartesian(12, 1, domain=[(0, 1)])
POINT = cl.cartesian(0, 1, domain=[(0, 1)])
MIDDLE = np.array([0.5])
TOL = 1e-8


def arch(x):
    return jnp.sin(np.pi * x[0])


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_control_that_starts_at_zero(mode):
    def centre(control):
        def rate(t, x, u, grad, hess):
            return 0.1 * hess[0, 0] + control * jnp.sin(20 * t) * arch(x)

        return evolve(LINE, rate, ZERO, 0.0, [0, 1])(MIDDLE)[-1]

    decay = 0.1 * np.pi**2
    expected = (decay * np.sin(20) - 20 * np.cos(20) + 20 * np.exp(-decay)) / (decay**2 + 400)
    # The derivative peaks at 0.09.
    assert abs(mode(centre)(0.0) - expected) < 0.09 * TOL


def test_a_pulse_in_tiny_units_beside_a_diffusion_that_does_not_matter():
    def final(parameters):
        def rate(t, x, u, grad, hess):
            pulse = jnp.where(abs(t - 0.435) < 0.0025, 200.0, 0.0)
            return (
                parameters[0] * hess[0, 0]
                - u
                + 1e-12 * parameters[-1] * pulse
                + parameters[1:-1].sum()
            )

        return evolve(LINE, rate, INSULATED, 1.0, [0, 1])(MIDDLE)[-1]

    in_diffusion, *_, in_pulse = jax.jacfwd(final)(jnp.array([0.3, 0, 0, 0, 0, 0]))
    assert abs(in_diffusion) < 1e-13
    assert_close(in_pulse, 1e-12 * np.exp(0.435 - 1) * 400 * np.sinh(0.0025), 2 * TOL)


def test_a_wave_at_rest_in_its_initial_state():
    def rate(t, x, u, grad, hess):
        return jnp.stack([u[1], hess[0, 0, 0]])

    def final(amplitude):
        def initial(x):
            return jnp.stack([amplitude * arch(x), 0.0])

        return evolve(LINE, rate, [ZERO, ZERO], initial, [0, 0.8], tol=1e-6)(MIDDLE)[-1, 0]

    assert abs(jax.jacfwd(final)(0.0) - np.cos(0.8 * np.pi)) < 1e-6


def test_max_step_resolves_a_short_wave_that_only_the_derivative_holds():
    def final(amplitude):
        def initial(x):
            return amplitude * jnp.sin(20 * np.pi * x[0]) + 0j

        line = cl.cartesian(60, 1, domain=[(0, 1)])
        options = {"tol": 1e-4, "max_step": 1e-4}
        u = evolve(line, lambda t, x, u, _, h: 1j * h[0, 0], ZERO, initial, [0, 0.004], **options)
        return u(np.array([0.025]))[-1]

    assert_close(jax.jacfwd(final)(0.0), np.exp(-0.004j * (20 * np.pi) ** 2), 1e-4)


def test_a_second_derivative_where_the_first_rests_too():
    def final(control):
        def rate(t, x, u, grad, hess):
            return control**2 * jnp.sin(20 * t)

        return evolve(POINT, rate, None, 0.0, [0, 1])(MIDDLE)[-1]

    assert abs(jax.jacfwd(jax.jacfwd(final))(0.0) - (1 - np.cos(20)) / 10) < 0.2 * TOL

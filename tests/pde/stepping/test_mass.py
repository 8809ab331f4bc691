"""Masses and constraints, against closed forms and conservation laws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import chebylat as cl
from chebylat.pde import Dirichlet, Periodic, evolve
from tests.support.cases import assert_close
from tests.support.equations import INSULATED, ZERO, faces, history_error, navier_stokes

LINE = cl.cartesian(16, 1)
VISCOSITY = 0.1
TOL = 1e-8


def flow(t, x, u, grad, hess):
    return -navier_stokes(1 / VISCOSITY)(x, u, grad, hess)


def taylor_green(t, x):
    velocity = jnp.stack([jnp.sin(x[0]) * jnp.cos(x[1]), -jnp.cos(x[0]) * jnp.sin(x[1])])
    decay = jnp.exp(-2 * VISCOSITY * t)
    return jnp.append(decay * velocity, decay**2 * jnp.cos(2 * x).sum() / 4)


CHANNEL = cl.hexagonal(20, domain=[(0.3, 0.3 + np.pi), (0, 2 * np.pi)])


def in_channel(vortex=0.0, push=0.0, leak=0.0, gravity=0.0, force=0.0, guess=0.0, unit=1.0):
    """One program for several flows, between walls across axis 0. `unit` is that of u[1]."""
    # A factor of exactly zero would drop its term, and so change the program.
    vortex, push, leak, gravity, force = jnp.array([vortex, push, leak, gravity, force]) + 1e-300
    units = jnp.array([1.0, unit, 1.0])

    def rate(t, x, u, grad, hess):
        driven = force * jnp.sin(x[0] - 0.3)
        plain = [(part.T / units).T for part in (u, grad, hess)]
        return units * (flow(t, x, *plain) + jnp.stack([gravity * x[0], driven, 0.0]))

    def walls(t):
        def across(x):
            through = push * jnp.minimum(t, 0.5) + leak * t * (0.5 - t) * x[0]
            return vortex * taylor_green(t, x)[0] + through

        along = Dirichlet(lambda x: units[1] * vortex * taylor_green(t, x)[1])
        return [faces(Dirichlet(across), Periodic()), faces(along, Periodic()), None]

    def initial(x):
        # The gradient of a function that is flat on the walls breaks the constraint.
        bump = jax.grad(lambda x: jnp.sin(x[0] - 0.3) ** 2 * jnp.cos(x[1]))(x)
        return units * jnp.append(vortex * (taylor_green(0.0, x)[:2] + bump), guess)

    return evolve(CHANNEL, rate, walls, initial, [0, 0.5], mass=[1, 1, 0], tol=1e-6) / units


def test_a_vortex_between_moving_walls_from_a_state_that_breaks_the_constraint():
    assert np.all(history_error(in_channel(vortex=1.0, guess=7.0), [0, 0.5], taylor_green) < 1e-6)


def test_the_components_of_a_velocity_may_have_very_different_units():
    assert np.all(history_error(in_channel(vortex=1.0, unit=1e40), [0, 0.5], taylor_green) < 1e-6)


@pytest.mark.quick
def test_a_net_inflow_between_two_times_is_refused():
    with pytest.raises(ValueError, match="no net inflow"):
        in_channel(vortex=1.0, leak=1.0)


def test_a_flow_along_the_walls_has_no_other_velocity():
    def exact(t, x):
        speed = (1 - jnp.exp(-VISCOSITY * t)) / VISCOSITY * jnp.sin(x[0] - 0.3)
        return jnp.stack([0.0, speed, 0.0])

    assert np.all(history_error(in_channel(force=1.0), [0, 0.5], exact) < 5e-7)


def test_a_fluid_at_rest_under_gravity():
    def exact(t, x):
        return jnp.stack([0.0, 0.0, x[0] ** 2 / 2 - ((0.3 + np.pi) ** 3 - 0.3**3) / (6 * np.pi)])

    assert np.all(history_error(in_channel(gravity=1.0), [0, 0.5], exact) < 1e-10)


def test_the_pressure_at_a_kink_in_the_data_is_that_before_it():
    def exact(t, x):
        return jnp.stack([t, 0.0, 0.3 + np.pi / 2 - x[0]])

    assert np.all(history_error(in_channel(push=1.0), [0, 0.5], exact) < 1e-6)


def test_the_slope_of_a_constrained_flow_in_its_viscosity():
    # Along a line, a flow of zero divergence is uniform, and its pressure takes the force.
    def final(viscosity):
        def rate(t, x, u, grad, hess):
            force = viscosity * (jnp.cos(np.pi * x[0]) - u[0])
            return jnp.stack([force - grad[1, 0], grad[0, 0]])

        u = evolve(LINE, rate, [Periodic(), None], 1.0, [0, 0.5], mass=[1, 0], tol=1e-6)
        return u(np.array([0.3]))[-1].sum()

    def exact(viscosity):
        return jnp.exp(-0.5 * viscosity) + viscosity * np.sin(0.3 * np.pi) / np.pi

    assert_close(jax.grad(final)(0.2), jax.grad(exact)(0.2), 1e-6)


def test_cahn_hilliard_keeps_its_mass_and_loses_energy():
    def rate(t, x, u, grad, hess):
        return jnp.stack([hess[1, 0, 0], u[0] ** 3 - u[0] - 0.02 * hess[0, 0, 0] - u[1]])

    def initial(x):
        return jnp.stack([0.1 + 0.1 * jnp.cos(np.pi * x[0]), 0.0])

    times = np.linspace(0, 0.6, 7)
    u = evolve(cl.cartesian(36, 1), rate, [INSULATED] * 2, initial, times, mass=[1, 0], tol=1e-5)
    assert_close(cl.integral(u)[:, 0], np.full(7, 0.2), 1e-13)
    x, weights = np.polynomial.legendre.leggauss(100)
    c, potential = np.moveaxis(u(x[:, None]), -1, 0)
    slope = cl.derivative(u, 0)(x[:, None])[..., 0]
    assert np.all(np.diff(weights @ ((c**2 - 1) ** 2 / 4 + 0.01 * slope**2)) < 0)
    first = c[:, 0]
    assert_close(potential[:, 0], first**3 - first + 0.02 * np.pi**2 * (first - 0.1), 1e-10)


def test_a_heat_capacity_that_varies_beside_a_linear_part_and_data_that_move():
    def exact(t, x):
        return jnp.exp(t + (x[0] + 2) ** 2 / 4)

    def capacity(x, u, grad, hess):
        return (2 + (x[0] + 2) ** 2) / 4 * u

    u = evolve(
        cl.cartesian(20, 1),
        lambda t, x, u, grad, hess: 0.0,
        lambda t: Dirichlet(lambda x: exact(t, x)),
        lambda x: exact(0.0, x),
        [0, 1],
        linear=lambda x, u, grad, hess: hess[0, 0],
        mass=capacity,
    )
    assert history_error(u, [0, 1], exact) < TOL * exact(1.0, np.ones(1))


def test_a_solitary_wave_of_bbm_in_float32():
    def exact(t, x):
        return 1.5 / jnp.cosh((x[0] - 1.5 * t) / np.sqrt(12)) ** 2

    def rate(t, x, u, grad, hess):
        return -(1 + u) * grad[0]

    with jax.enable_x64(False):
        line = cl.cartesian(80, 1, domain=[(-25, 30)])
        mass = lambda x, u, grad, hess: u - hess[0, 0]  # noqa: E731
        u = evolve(line, rate, ZERO, lambda x: exact(0.0, x), [0, 4], mass=mass)
        assert history_error(u, [0, 4], exact) < 1.5e-4


def decay_and(constraint):
    return lambda t, x, u, grad, hess: jnp.stack([-u[0], constraint(u)])


@pytest.mark.quick
@pytest.mark.parametrize(
    ("rate", "mass", "message"),
    [
        (decay_and(lambda u: u[0]), [1, 0], "do not determine their components"),
        (decay_and(lambda u: u[1] - u[1] + u[0]), [1, 0], "could not be solved"),
        (decay_and(lambda u: u[1]), lambda x, u, *_: u * u, "must be linear in u"),
        (decay_and(lambda u: u[1]), lambda x, u, *_: u[::-1] * np.array([1, 0]), "Reorder"),
        (decay_and(lambda u: u[1]), [1, 1, 0], "one number for each component"),
    ],
)
def test_a_bad_mass_or_constraint_is_refused(rate, mass, message):
    with pytest.raises(ValueError, match=message):
        evolve(cl.cartesian(1, 1), rate, [None, None], 1.0, [0.0], mass=mass)


@pytest.mark.quick
def test_a_traced_zero_is_refused():
    @jax.jit
    def run(mass):
        rate = decay_and(lambda u: u[1])
        return evolve(cl.cartesian(1, 1), rate, [None, None], 1.0, [0.0], mass=mass)

    with pytest.raises((ValueError, RuntimeError), match="as a plain number"):
        jax.block_until_ready(run(jnp.array([1.0, 0.0])))

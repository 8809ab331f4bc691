"""The exponential stepper, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import chebylat as cl
from chebylat.pde import Dirichlet, Neumann, Periodic, Robin, evolve
from chebylat.pde._stepping.exponential.phi import doubled, phi_functions
from tests.support.cases import assert_close
from tests.support.equations import CLAMPED, INSULATED, ZERO, faces, history_error, laplacian

RING = cl.cartesian(24, 1, domain=[(0, 2 * np.pi)])
LINE = cl.cartesian(20, 1, domain=[(0, 1)])
TOL = 1e-8


def diffusion(x, u, grad, hess):
    return laplacian(hess)


def nothing(t, x, u, grad, hess):
    return 0 * u


def test_a_kdv_soliton_crosses_the_seam():
    def soliton(t, x):
        return 2 / jnp.cosh((x[0] - 4 * t) % 32 - 16) ** 2

    def dispersion(x, u, grad, hess, third, fourth):
        return -third[0, 0, 0]

    def rate(t, x, u, grad, hess):
        return -6 * u * grad[0]

    line = cl.cartesian(256, 1, domain=[(0, 32)])
    times = [3.0, 4.0, 4.5]
    u = evolve(line, rate, Periodic(), lambda x: soliton(3.0, x), times, linear=dispersion)
    assert history_error(u, times, soliton) < 2 * TOL


def test_every_kind_of_face_with_moving_data():
    def exact(t, x):
        return jnp.exp(-t) * jnp.sin(x[0] + 0.4 - t) * jnp.cos(x[1] + 0.3) * (2 + jnp.sin(x[2]))

    def linear(x, u, grad, hess):
        return laplacian(hess) - grad[0] + 0.5 * grad[2]

    def rate(t, x, u, grad, hess):
        value, slope = jax.value_and_grad(exact)(t, x)
        jet = value, jax.grad(exact, 1)(t, x), jax.hessian(exact, 1)(t, x)
        return slope - linear(x, *jet) + value**2 - u**2 + 0.1 * (hess[1, 1] - jet[2][1, 1])

    def boundary(t):
        def robin(axis, sign, alpha):
            def g(x):
                return sign * jax.grad(exact, 1)(t, x)[axis] + alpha(x) * exact(t, x)

            return Robin(alpha, g)

        held = Dirichlet(lambda x: exact(t, x))
        flux = Neumann(lambda x: -jax.grad(exact, 1)(t, x)[1])
        return faces([held, robin(0, 1, lambda x: 1 + x[1] + t)], [flux, held], Periodic())

    lattice = cl.cartesian((8, 8, 16), 3, domain=[(0, 1), (0, 1), (0, 2 * np.pi)])
    times = [0.0, 0.2]
    u = evolve(lattice, rate, boundary, lambda x: exact(0, x), times, linear=linear, tol=1e-6)
    assert history_error(u, times, exact) < 3e-6


def test_a_clamped_beam_with_a_tension_relaxes():
    # cos(a x) / cos(a) − cosh(b x) / cosh(b) has u'''' − u'' = a² b² u, if b² = a² + 1.
    def slope(a):
        return a * np.tan(a) + np.hypot(a, 1) * np.tanh(np.hypot(a, 1))

    a = scipy.optimize.brentq(slope, 2, 3)
    b = np.hypot(a, 1)

    def exact(t, x):
        shape = jnp.cos(a * x[0]) / np.cos(a) - jnp.cosh(b * x[0]) / np.cosh(b)
        return jnp.exp(-((a * b) ** 2) * t) * shape

    def linear(x, u, grad, hess, third, fourth):
        return hess[0, 0] - fourth[0, 0, 0, 0]

    times = [0.0, 0.03]
    u = evolve(cl.cartesian(20, 1), nothing, CLAMPED, lambda x: exact(0, x), times, linear=linear)
    assert history_error(u, times, exact) < 3 * TOL


def test_a_wave_on_bcc_in_awkward_units():
    length, speed = 1e-6, 3e8
    frequency = np.sqrt(3) * np.pi * speed / length

    def exact(t, x):
        phases = jnp.stack([jnp.cos(frequency * t), -frequency * jnp.sin(frequency * t)])
        return jnp.prod(jnp.sin(np.pi * x / length)) * phases

    def wave(x, u, grad, hess):
        return jnp.stack([u[1], speed**2 * laplacian(hess[0])])

    lattice = cl.bcc(14, domain=[(0, length)] * 3)
    times = [0.0, 1000 / frequency]
    u = evolve(lattice, nothing, [ZERO, ZERO], lambda x: exact(0, x), times, linear=wave)
    assert np.all(history_error(u, times, exact) < TOL * np.array([1, frequency]))


def test_a_packet_does_not_step_over_a_barrier():
    def rate(t, x, u, grad, hess):
        return -jnp.exp(-(x[0] ** 2)) * u

    def drift(x, u, grad, hess):
        return -grad[0]

    def packet(x):
        return jnp.exp(-((x[0] + 40) ** 2))

    line = cl.cartesian(700, 1, domain=[(-60, 60)])
    u = evolve(line, rate, Periodic(), packet, [0, 95], linear=drift, tol=1e-5)
    assert abs(u[-1](np.array([55.0])) - np.exp(-np.sqrt(np.pi))) < 1e-5


def test_a_source_and_a_pulse_that_no_stage_depends_on():
    def rate(t, x, u, grad, hess):
        return jnp.cos(9 * t) + jnp.where(abs(t - 0.435) < 0.0025, 200.0, 0.0)

    u = evolve(LINE, rate, INSULATED, 0.0, [0, 1], linear=diffusion)
    assert abs(cl.integral(u[-1]) - np.sin(9) / 9 - 1) < TOL


def test_an_unstable_symbol_on_two_periodic_axes_leaves_nothing_to_grow_unseen():
    def linear(x, u, grad, hess):
        return u + 0.05 * laplacian(hess)

    def initial(x):
        return 0.5 + 0.1 * jnp.sin(x[0] + 1) * (1 + jnp.cos(x[1]))

    torus = cl.hexagonal(12, domain=[(0, 2 * np.pi)] * 2)
    u = evolve(torus, lambda t, x, u, *_: -(u**3), Periodic(), initial, [0, 100], linear=linear)
    assert abs(u[-1].values - 1).max() < TOL


def test_a_slow_decay_beside_a_stiff_one_keeps_its_digits():
    with jax.enable_x64(False):
        exponential = twice_phi(np.float32([[-1e6, 1e6], [0, -0.5]])[..., None])[0]
    assert_close(exponential[:, 1, 0], np.full(2, np.exp(-1)), 1e-5)


def test_schroedinger_in_float32_is_right_or_refused():
    def final(end):
        u = evolve(
            RING,
            lambda t, x, u, grad, hess: 1j * abs(u) ** 2 * u,
            Periodic(),
            lambda x: 0.01 * jnp.exp(1j * x[0]),
            [0, end],
            linear=lambda x, u, grad, hess: 0.7j * hess[0, 0],
        )
        return u[-1](np.array([1.0]))

    with jax.enable_x64(False):
        assert_close(final(30.0), 0.01 * np.exp(1j * (1 - 30 * (0.7 - 1e-4))), 1e-4)
        # The rounding of the coefficient alone would shift the phase by 2e-3.
        with pytest.raises(RuntimeError, match=r"could not be confirmed|step limit"):
            final(1e5)


def test_derivatives_in_both_modes_under_vmap():
    def centre(parameters):
        speed, control = parameters

        def wave(x, u, grad, hess):
            return jnp.stack([u[1], speed**2 * hess[0, 0, 0]])

        def rate(t, x, u, grad, hess):
            return jnp.stack([0.0, -control * u[0]])

        def initial(x):
            return jnp.stack([jnp.sin(np.pi * x[0]), 0.0])

        u = evolve(LINE, rate, [ZERO, ZERO], initial, [0, 0.8], linear=wave, tol=1e-6)
        return u(np.array([0.5]))[-1, 0]

    def exact(parameters):
        return jnp.cos(0.8 * jnp.sqrt((np.pi * parameters[0]) ** 2 + parameters[1]))

    members = jnp.array([[1.0, 0.0], [2.0, 3.0]])
    expected = jax.vmap(jax.grad(exact))(members)
    assert_close(jax.jit(jax.vmap(jax.grad(centre)))(members), expected, 1e-6)


def test_the_slope_in_a_robin_coefficient():
    def stored(alpha):
        boundary = faces([Dirichlet(1.0), Robin(alpha, 0.0)])
        return cl.integral(evolve(LINE, nothing, boundary, 1.0, [0, 20], linear=diffusion)[-1])

    value, slope = jax.jvp(stored, (3.0,), (1.0,))
    assert_close(np.array([value, slope]), [1 - 3 / 8, -1 / 32], TOL)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("initial", "source", "is_smooth"),
    [
        (lambda x: 1e-3 * x[0] + jnp.sin(x[0]), 0.0, False),
        (lambda x: (x[0] - np.pi) ** 2, 0.0, False),
        (lambda x: jnp.sin(x[0]), 1.0, False),
        (lambda x: jnp.where(abs(x[0] - 3) < 1, 1.0, 0.0), 0.0, True),
    ],
)
def test_a_seam_is_refused(initial, source, is_smooth):
    def rate(t, x, u, grad, hess):
        return jnp.cos(x[0]) + (source + 1e-30) * 1e-3 * jnp.sin(np.pi * t) * x[0]

    def run():
        return evolve(RING, rate, Periodic(), initial, [0, 1], linear=diffusion)

    if is_smooth:
        assert_close(cl.integral(run()[-1]), 2.0, 0.1)
    else:
        with pytest.raises(ValueError, match="smooth across its seam"):
            run()


@pytest.mark.quick
@pytest.mark.parametrize(
    ("linear", "boundary", "message"),
    [
        (lambda x, u, g, h: x[0] * h[0, 0], ZERO, "constant coefficients"),
        (lambda x, u, g, h: h[0, 0] + u**2, ZERO, "must be linear in u"),
        (lambda x, u, g, h: -g[0], faces([ZERO, None]), "do not separate"),
        (lambda x, u, g, h: jnp.stack([u[1], h[0, 0, 0]]), [ZERO, None], "other kinds"),
        (diffusion, Robin(1e12, 0.0), "all but held"),
        (3.0, ZERO, "`linear` must be a function"),
    ],
)
def test_a_linear_part_that_cannot_be_taken_is_refused(linear, boundary, message):
    with pytest.raises((ValueError, TypeError), match=message):
        evolve(LINE, nothing, boundary, 0.0, [0.0], linear=linear)


@jax.jit
def twice_phi(z):
    return doubled(phi_functions(z))


@given(st.integers(0, 10**6), st.floats(-6, 2), st.floats(-8, 8))
def test_the_phi_functions_against_an_augmented_exponential(seed, size, unit):
    z = 10**size * (np.random.default_rng(seed).normal(size=(2, 2, 2)) @ [1, 1j] - 3 * np.eye(2))
    augmented = np.eye(8, k=2, dtype=complex)
    augmented[:2, :2] = 2 * z
    expected = scipy.linalg.expm(augmented)[:2].reshape(2, 4, 2).swapaxes(0, 1)
    units = 10 ** (unit * np.array([[0, 1], [-1, 0]]))
    assert_close(np.array(twice_phi((z * units)[..., None]))[..., 0] / units, expected, 1e-11)

    values, vectors = np.linalg.eig(z)
    of_numbers = np.array(twice_phi(values))
    assert_close(vectors * of_numbers[:, None] @ np.linalg.inv(vectors), expected, 1e-11)

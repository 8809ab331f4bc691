"""`eigenmodes` with `near`."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

import chebylat as cl
from chebylat.pde import Periodic, eigenmodes
from chebylat.pde._eigenproblems import nearest
from tests.support.cases import assert_close
from tests.support.equations import CLAMPED, INSULATED, SQUARE, ZERO, faces, laplacian, stokes

LINE = cl.cartesian(48, 1, domain=[(0, 1)])
SHORT = cl.cartesian(20, 1, domain=[(0, 1)])
WAVES = np.pi * np.arange(1, 20)


def drifting(drift, near, throw=True):
    def operator(x, u, grad, hess):
        return drift * grad[0] - hess[0, 0]

    return eigenmodes(LINE, operator, ZERO, 4, near=near, throw=throw)


def assert_nearest(values, spectrum, near, tolerance):
    """Each is an eigenvalue, and their distances are the least, in order."""
    scale = abs(values).max()
    assert abs(values[:, None] - spectrum).min(axis=1).max() < tolerance * scale
    least = np.sort(abs(spectrum - near))[: len(values)]
    assert abs(abs(values - near) - least).max() < tolerance * scale


@given(st.floats(-15, 15), st.integers(0, 5), st.sampled_from([0, 1e-14, 1e-8, 0.3, -20, -300]))
def test_advection_and_diffusion_at_or_beside_an_eigenvalue(drift, target, distance):
    spectrum = drift**2 / 4 + WAVES**2
    near = float(spectrum[target] + distance)
    assert_nearest(drifting(drift, near)[0], spectrum, near, 1e-11)


def test_modes_have_norm_1_and_the_stated_phase():
    values, modes = drifting(3.0, 0.0)
    assert values.dtype == modes.coefficients.dtype == np.complex128
    x, weights = np.polynomial.legendre.leggauss(60)
    assert_close(weights @ abs(modes((x[:, None] + 1) / 2)) ** 2 / 2, np.ones(4), 1e-12)
    for column in np.transpose(modes.coefficients):
        leading = column[abs(column) > 0.4137 * abs(column).max()][0]
        assert abs(np.angle(leading)) < 1e-14


def test_slopes_of_values_and_modes_under_vmap():
    def found(drift):
        values, modes = drifting(drift, 5 + 1j, throw=False)
        return jnp.append(values, modes[0](jnp.array([0.3]))).real

    def exact(drift):
        square = 2 * np.pi**2 * jnp.expm1(drift) / drift / (drift**2 + 4 * np.pi**2)
        mode = jnp.exp(0.15 * drift) * np.sin(0.3 * np.pi) / jnp.sqrt(square)
        return jnp.append(drift**2 / 4 + WAVES[:4] ** 2, mode)

    slopes = jax.jit(jax.vmap(jax.jacrev(found)))(jnp.array([1.0, np.nan]))
    np.testing.assert_allclose(slopes[0], jax.jacfwd(exact)(1.0), rtol=1e-9)
    assert np.isnan(slopes[1]).all()


@pytest.mark.quick
def test_eigenvalues_that_rounding_has_spoilt_are_refused():
    assert_close(drifting(40.0, 0.0)[0], 400 + WAVES[:4] ** 2, 1e-8)
    with pytest.raises(ValueError, match="too sensitive"):
        drifting(80.0, 0.0)


@pytest.mark.quick
def test_modes_that_the_lattice_cannot_hold_are_refused():
    with pytest.raises(ValueError, match="not resolved"):
        drifting(1.0, 1e5)


def test_a_search_from_too_far_away_stalls():
    lattice = cl.cartesian(410, 1)
    with pytest.raises(RuntimeError, match="move `near` closer"):
        eigenmodes(lattice, lambda x, u, grad, hess: -hess[0, 0], ZERO, 1, near=-1e9)


def test_single_precision(strict):
    with jax.enable_x64(False):
        values, modes = drifting(3.0, 0.0)
    assert values.dtype == modes.coefficients.dtype == np.complex64
    assert_close(values, 9 / 4 + WAVES[:4] ** 2, 1e-5)


def test_orr_sommerfeld():
    def vorticity(x, u, grad, hess):
        return hess[0, 0] - u

    def operator(x, u, grad, hess, third, fourth):
        viscous = (fourth[0, 0, 0, 0] - 2 * hess[0, 0] + u) / 10_000j
        return (1 - x[0] ** 2) * (hess[0, 0] - u) + 2 * u - viscous

    speeds, _ = eigenmodes(cl.cartesian(80, 1), operator, CLAMPED, 3, mass=vorticity, near=0.25)
    assert abs(speeds[0] - (0.23752649 + 0.00373967j)) < 5e-9


def convection(rayleigh, k, count=1):
    def operator(x, u, grad, hess):
        forces = jnp.array([rayleigh * u[2] - grad[3, 0], k * u[3], u[0]])
        return jnp.append(hess[:3, 0, 0] - k**2 * u[:3] + forces, grad[0, 0] + k * u[1])

    return eigenmodes(SHORT, operator, [ZERO] * 3 + [None], count, mass=[1, 1, 1, 0], near=0.0)[0]


def test_optimistix_finds_the_onset_of_convection():
    """Newton's method on the growth rate and its slope in k needs second derivatives."""

    def neutral_and_flat(point, _):
        rayleigh, k = point
        return jnp.stack(jax.value_and_grad(lambda k: convection(rayleigh, k)[0].real)(k))

    onset = optx.root_find(neutral_and_flat, optx.Newton(1e-9, 1e-9), jnp.array([1500.0, 2.8]))
    np.testing.assert_allclose(onset.value, [1707.762, 3.117], rtol=0, atol=1e-3)


def test_no_infinite_eigenvalue_is_returned():
    """The three masses have 57 unknowns, and the pressure's 19 constraints leave 38."""
    with pytest.raises(ValueError, match="fewer finite ones"):
        convection(1000.0, 3.0, 39)
    with pytest.raises(ValueError, match="at most 57 finite"):
        convection(1000.0, 3.0, 58)


def test_stokes_flow_with_a_free_pressure_and_without_a_factorisation(monkeypatch):
    monkeypatch.setattr(nearest, "_OTHER_SIZES", (0, 200))
    lattice = cl.hexagonal(18, domain=SQUARE)
    values, modes = eigenmodes(lattice, stokes, [ZERO, ZERO, None], 3, mass=[1, 1, 0], near=0.0)
    assert_close(values, [52.344691168, 92.124393972, 92.124393972], 1e-7)
    assert abs(cl.integral(modes[:, 2])).max() < 1e-10


def test_a_drum_in_polar_coordinates():
    def operator(x, u, grad, hess):
        return -(x[0] ** 2) * hess[0, 0] - x[0] * grad[0] - hess[1, 1]

    lattice = cl.hexagonal((24, 32), domain=[(0, 1), (0, 2 * np.pi)])
    problem = lattice, operator, faces([None, ZERO], Periodic()), 6
    values, _ = eigenmodes(*problem, mass=lambda x, u, grad, hess: x[0] ** 2 * u, near=0.0)
    zeros = np.concatenate([scipy.special.jn_zeros(abs(m), 2) for m in range(-2, 3)])
    assert_close(values, np.sort(zeros)[:6] ** 2, 1e-11)


def test_hydrogen_from_an_eigenvalue():
    problem = cl.cartesian(64, 1, domain=[(0, 90)]), lambda x, u, g, h: -x[0] * h[0, 0] / 2 - u
    values, _ = eigenmodes(*problem, ZERO, 3, mass=lambda x, u, g, h: x[0] * u, near=-0.5)
    assert_close(values, -0.5 / np.arange(1, 4) ** 2, 1e-12)


def test_ten_modes_in_three_dimensions_without_the_whole_matrix():
    """`benchmarks/eigenmodes.py` solves the same on `bcc(24)`."""
    lattice = cl.bcc(17)
    drift = np.array([1.0, -0.5, 1.5])

    def operator(x, u, grad, hess):
        return drift @ grad - laplacian(hess)

    program = jax.jit(lambda: eigenmodes(lattice, operator, ZERO, 10, near=0.0)[0]).lower()
    assert max(map(int, re.findall(r"getrf.*?\(tensor<(\d+)x", program.as_text()))) <= 400
    expected = drift @ drift / 4 + np.pi**2 / 4 * np.repeat([3, 6, 9, 11], [1, 3, 3, 3])
    assert_close(program.compile()(), expected, 1e-11)


def wave(boundary, length=1.0, second=1.0, unit=1.0):
    def operator(x, u, grad, hess):
        return jnp.stack([u[1] / unit, unit * length**2 * hess[0, 0, 0]]) / second

    lattice = cl.cartesian(24, 1, domain=[(0, length)])
    return eigenmodes(lattice, operator, [boundary] * 2, 4, near=0.0)[0] * second


@given(st.lists(st.integers(-15, 15), min_size=3, max_size=3))
def test_a_wave_in_any_units_puts_the_upper_of_a_pair_first(decades):
    assert_close(
        wave(ZERO, *(10.0**k for k in decades)), np.pi * np.array([1j, -1j, 2j, -2j]), 1e-11
    )


def test_a_defective_eigenvalue_is_returned_twice():
    assert_close(wave(INSULATED), np.pi * np.array([0, 0, 1j, -1j]), 1e-7)


def test_a_spurious_mode_cannot_hide_behind_a_true_one():
    """Sound between walls has one mode at rest, but this space has two."""
    with pytest.raises(ValueError, match="may be spurious"):
        eigenmodes(SHORT, lambda x, u, grad, hess: grad[::-1, 0], [ZERO, None], 1, near=0.0)


def test_a_constant_that_neither_side_sees_is_no_pressure():
    def mass(x, u, grad, hess):
        return grad[0]

    with pytest.raises(ValueError, match="both the operator and the mass zero"):
        eigenmodes(SHORT, lambda x, u, grad, hess: hess[0, 0], INSULATED, 2, mass=mass, near=1.0)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"near": np.nan}, ValueError, "one finite number"),
        ({"near": [1.0, 2.0]}, ValueError, "one number; got shape"),
        ({"near": "low"}, TypeError, "`near`"),
        ({"near": True}, TypeError, "`near`"),
        ({"near": 0.0, "mass": 0}, ValueError, "every eigenvalue is infinite"),
        ({"near": 0.0, "mass": [1, 1]}, ValueError, "one number for each component"),
    ],
)
def test_bad_arguments_are_refused(options, kind, message):
    with pytest.raises(kind, match=message):
        eigenmodes(LINE, lambda x, u, grad, hess: 1.0 * grad[0] - hess[0, 0], ZERO, 4, **options)

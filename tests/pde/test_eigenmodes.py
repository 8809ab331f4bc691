import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import chebylat as cl
from chebylat.pde import Dirichlet, Periodic, eigenmodes
from tests.support.cases import assert_close
from tests.support.equations import CLAMPED, INSULATED, SQUARE, ZERO, laplacian

LINE = cl.cartesian(20, 1, domain=[(0, 1)])


def membrane(x, u, grad, hess):
    return -laplacian(hess)


def gram(modes):
    return cl.integral(modes[:, None] * modes[None])


@pytest.mark.parametrize(
    ("lattice", "boundary", "waves"),
    [
        (cl.hexagonal(28, domain=SQUARE), ZERO, range(1, 9)),
        (cl.bcc(17, domain=[(0, 1), (0, 1), (2, 3.5)]), INSULATED, range(9)),
        (cl.padua(26, domain=[(0, 1), (0, 1.25)]), Periodic(), range(-6, 8, 2)),
    ],
    ids=["square", "box", "torus"],
)
def test_the_laplacian_with_repeated_and_zero_eigenvalues(lattice, boundary, waves):
    squares = [(np.pi * np.array(waves) / np.ptp(side)) ** 2 for side in lattice.domain]
    values, modes = eigenmodes(lattice, membrane, boundary, 8)
    assert_close(values, np.sort(functools.reduce(np.add.outer, squares), None)[:8], 1e-11)
    assert_close(gram(modes), np.eye(8), 1e-10)
    assert_close(-cl.laplacian(modes).values, values * modes.values, 1e-5)


def test_the_harmonic_oscillator():
    lattice = cl.hexagonal(60, domain=[(-6.5, 6.5)] * 2)
    values, _ = eigenmodes(lattice, lambda x, u, _, hess: x @ x * u - laplacian(hess), ZERO, 6)
    assert_close(values, np.array([2.0, 4, 4, 6, 6, 6]), 1e-11)


def test_a_system_whose_smoothest_modes_are_not_all_the_lowest():
    def operator(x, u, grad, hess):
        return jnp.array([1000.0, 0.0]) * u - laplacian(hess)

    values, _ = eigenmodes(cl.hexagonal(22, domain=SQUARE), operator, [ZERO, ZERO], 6)
    assert_close(values, np.pi**2 * np.array([2, 5, 5, 8, 10, 10]), 1e-11)


def test_the_clamped_plate():
    def plate(x, u, grad, hess, third, fourth):
        return jnp.einsum("iijj", fourth)

    values, _ = eigenmodes(cl.hexagonal(32, domain=SQUARE), plate, CLAMPED, 1)
    assert abs(values[0] - 1294.93398) < 1e-5


def test_derivatives_follow_perturbation_theory():
    def lowest(strength):
        def operator(x, u, grad, hess):
            return strength * x[0] ** 2 * u - hess[0, 0]

        values, modes = eigenmodes(LINE, operator, ZERO, 3, throw=False)
        return jnp.append(values, modes[0](jnp.array([0.3])))

    values, slopes = jax.jit(jax.vmap(lambda k: (lowest(k), jax.jacrev(lowest)(k))))(
        jnp.array([0, -1e-4, 1e-4, np.nan])
    )
    assert_close(slopes[0, :3], 1 / 3 - 1 / (2 * (np.pi * np.arange(1, 4)) ** 2), 1e-10)
    assert_close(slopes[0, 3], (values[2, 3] - values[1, 3]) / 2e-4, 1e-7)
    assert np.isnan([values[3], slopes[3]]).all()


@pytest.mark.parametrize("contrast", [4.0, 1.001])
@pytest.mark.parametrize("degree", [12, 48])
def test_a_density_that_jumps_is_not_taken_for_self_adjoint(degree, contrast):
    def string(x, u, grad, hess):
        return -hess[0, 0] / jnp.where(x[0] < 0.4, 1.0, contrast)

    with pytest.raises(ValueError, match="not self-adjoint"):
        eigenmodes(cl.cartesian(degree, 1, domain=[(0, 1)]), string, ZERO, 1)


def test_a_variable_diffusion_passes_even_in_its_unresolved_modes():
    def operator(x, u, grad, hess):
        return -((1 + x[0]) ** 2) * hess[0, 0] - 2 * (1 + x[0]) * grad[0]

    values, _ = eigenmodes(LINE, operator, ZERO, 19)
    assert_close(values[:3], 1 / 4 + (np.pi * np.arange(1, 4) / np.log(2)) ** 2, 1e-11)


def morse(depth):
    """Its levels are −(depth − n − ½)², and it reaches 6e18 on the lower face."""

    def operator(x, u, grad, hess):
        return depth**2 * (jnp.exp(-2 * x[0]) - 2 * jnp.exp(-x[0])) * u - hess[0, 0]

    return eigenmodes(cl.cartesian(300, 1, domain=[(-20, 20)]), operator, ZERO, 2)[0]


def test_a_huge_potential_keeps_its_lowest_levels_and_their_slopes():
    values, slopes = jax.jvp(morse, (5.0,), (1.0,))
    assert_close(values, [-20.25, -12.25], 1e-10)
    assert_close(slopes, [-9.0, -7.0], 1e-8)


@pytest.mark.quick
def test_a_potential_too_huge_for_the_precision_is_refused():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="use float64"):
        morse(5.0)


@pytest.mark.parametrize("offset", [1e12, -1e12])
def test_a_huge_constant_potential_leaves_the_modes_as_they_are(offset):
    values, modes = eigenmodes(LINE, lambda x, u, grad, hess: offset * u - hess[0, 0], ZERO, 2)
    assert_close(values, offset + (np.pi * np.array([1, 2])) ** 2, 1e-15)
    assert_close(abs(modes[0](jnp.array([0.3]))), np.sqrt(2) * np.sin(0.3 * np.pi))


def test_a_mixed_derivative_may_not_outweigh_the_others():
    def lowest(mixed):
        def operator(x, u, grad, hess):
            return mixed * hess[0, 1] - laplacian(hess)

        return eigenmodes(cl.hexagonal(8), operator, ZERO, 1)[0]

    assert 0 < lowest(1.9) < np.pi**2 / 2
    with pytest.raises(ValueError, match="no lowest eigenvalue"):
        lowest(3.0)


def test_a_quantum_well_in_si_units_is_right_or_refused():
    factor = 1.054571817e-34**2 / (2 * 9.1093837e-31)
    well = cl.cartesian(20, 1, domain=[(0, 1e-9)])

    def levels(factor):
        return eigenmodes(well, lambda x, u, grad, hess: -factor * hess[0, 0], ZERO, 2)[0]

    assert_close(levels(factor), factor * (np.pi * np.array([1, 2]) / 1e-9) ** 2)
    with jax.enable_x64(False):
        for given in (factor, jnp.asarray(factor)):
            with pytest.raises(ValueError, match="underflows"):
                levels(given)
        assert_close(levels(1e-37), 1e-37 * (np.pi * np.array([1, 2]) / 1e-9) ** 2, 1e-5)


def test_a_complex_operator_in_single_precision():
    def magnetic(x, u, grad, hess):
        return -hess[0, 0] - 2j * grad[0] + u

    with jax.enable_x64(False):
        values, modes = eigenmodes(LINE, magnetic, ZERO, 2)
    assert (values.dtype, modes.coefficients.dtype) == (np.float32, np.complex64)
    assert_close(values, np.pi**2 * np.array([1, 4]), 1e-5)


@pytest.mark.parametrize(
    ("operator", "boundary", "count", "message"),
    [
        (membrane, ZERO, 20, "only 19 modes"),
        (membrane, ZERO, 0, "`count`"),
        (membrane, Dirichlet(1.0), 2, "data must be zero"),
        (lambda x, u, grad, hess: grad[0] - hess[0, 0], ZERO, 2, "not self-adjoint"),
        (lambda x, u, grad, hess: -(1 + x[0]) * hess[0, 0], ZERO, 2, "not self-adjoint"),
        (lambda x, u, grad, hess: 1e-3 * grad[0] - hess[0, 0], ZERO, 2, "not self-adjoint"),
        (lambda x, u, grad, hess: 1j * u - hess[0, 0], ZERO, 2, "not self-adjoint"),
        (lambda x, u, grad, hess: 1e-30 * u**3 - hess[0, 0], ZERO, 2, "not linear"),
        (lambda x, u, grad, hess: u - 0.0 * x[0] * hess[0, 0], ZERO, 2, "every derivative is zero"),
        (lambda x, u, grad, hess: u**3 - hess[0, 0], ZERO, 2, "not linear"),
        (lambda x, u, grad, hess: 1 - hess[0, 0], ZERO, 2, "not linear"),
        (lambda x, u, grad, hess: hess[0, 0], ZERO, 2, "no lowest eigenvalue"),
    ],
)
def test_bad_problems_are_refused(operator, boundary, count, message):
    with pytest.raises(ValueError, match=message):
        eigenmodes(LINE, operator, boundary, count)

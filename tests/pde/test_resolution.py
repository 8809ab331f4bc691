"""The warning of a lattice that is too coarse, and `refine`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import chebylat as cl
from chebylat import pde
from chebylat.pde import Dirichlet, Neumann, Periodic
from tests.support.materials import PATCH_BREAKS, PATCH_CENTRE, PATCH_VALUE, patch

pytestmark = pytest.mark.filterwarnings("error::chebylat.AccuracyWarning")

UNIT = [(0, 1)]
ZERO = Dirichlet(0.0)


def rod(degree):
    return cl.cartesian(degree, 1, domain=UNIT)


def square(degree):
    return cl.cartesian(degree, 2, domain=UNIT * 2)


def held_on(axis):
    return {face: ZERO if face[0] == axis else Neumann(0.0) for face in np.ndindex(2, 2)}


def heat(t, x, u, grad, hess):
    return hess[0, 0]


def string(x, u, grad, hess):
    return -hess[0, 0]


def soliton(lattice):
    return pde.evolve(
        lattice,
        lambda t, x, u, grad, hess: 1j * abs(u) ** 2 * u,
        Periodic(),
        lambda x: 2 / jnp.cosh(x[0]) + 0j,
        [0.0, np.pi / 2],
        linear=lambda x, u, grad, hess: 0.5j * hess[0, 0],
        tol=1e-4,
    )


def warns(pattern):
    return pytest.warns(cl.AccuracyWarning, match=pattern)


@pytest.mark.parametrize("x64", [False, True])
def test_a_patch_without_breaks(x64):
    with jax.enable_x64(x64), warns("the source along axis.*`breaks`.*refine") as caught:
        pde.solve(square(64), patch, ZERO)
    assert caught[0].filename == __file__


def test_a_jump_in_a_coefficient_written_in_full():
    def equation(x, u, grad, hess):
        return jnp.where(x[0] < 0.5, 1.0, 10.0) * hess[0, 0]

    with warns(r"a coefficient along axis 0, near x\[0\] = 0\.[45].*`flux`"):
        pde.solve_equation(rod(32), equation, {(0, 0): ZERO, (0, 1): Dirichlet(1.0)})


def test_a_soliton_that_is_narrow_between_the_outputs():
    with warns(r"the solution at t = 0\.[5-9]"):
        soliton(cl.cartesian(300, 1, domain=[(-25, 25)]))


@pytest.mark.parametrize(
    ("degree", "initial"),
    [
        (32, lambda x: 1.0 * (abs(x[0] - 0.5) < 0.25)),
        (24, lambda x: jnp.exp(-((x[0] - 0.5) ** 2) / 2e-4) / np.sqrt(2e-4 * np.pi)),
    ],
)
def test_an_initial_state(degree, initial):
    with warns("the initial state along axis 0"):
        pde.evolve(rod(degree), heat, Neumann(0.0), initial, [0.0, 1.0])


def test_a_source_that_is_not_finite_between_the_nodes_only_warns():
    def source(x):
        return jnp.where(abs(x[0] - 0.3) < 0.05, jnp.nan, 2.0)

    with warns("could not be checked.*not finite"):
        assert abs(pde.solve(rod(3), source, ZERO)([0.5]) - 0.25) < 1e-12


def test_boundary_data():
    with warns("the boundary data along axis 1"):
        pde.solve(square(12), 0.0, Dirichlet(lambda x: jnp.sin(40 * x[1])))


def test_a_layer_of_the_solution_names_its_axis():
    with warns("the solution along axis 1"):
        pde.solve(square(12), 1.0, held_on(1), diffusion=1e-5, reaction=1.0)


def test_only_the_modes_that_are_asked_for_count():
    pde.eigenmodes(rod(24), string, ZERO, 4)
    with warns("mode 1[4-7] along axis 0"):
        pde.eigenmodes(rod(24), string, ZERO, 18)


def test_a_component_that_a_mode_lacks_is_no_cause():
    def operator(x, u, grad, hess):
        return jnp.array([1000.0, 0.0]) * u - hess[:, 0, 0] - hess[:, 1, 1]

    values, _ = pde.eigenmodes(cl.hexagonal(22, domain=UNIT * 2), operator, [ZERO] * 2, 2)
    np.testing.assert_allclose(values, np.pi**2 * np.array([2, 5]))


@pytest.mark.parametrize("length", [1e-6, 1.0, 1e5])
def test_the_warning_follows_the_error_in_any_units(length):
    def error(degree):
        lattice = cl.cartesian(degree, 1, domain=[(0, length)])
        k = 9 * np.pi / length
        u = pde.solve(lattice, lambda x: k**2 * jnp.sin(k * x[0]), ZERO)
        x = np.linspace(0, length, 200)
        return np.std(u(x[:, None]) - np.sin(k * x))

    with warns("does not resolve"):
        assert error(16) > 1e-2
    assert error(24) < 1e-4


def test_a_compiled_call_and_breaks_at_the_edges_are_silent():
    coarse = jax.jit(lambda: pde.solve(square(16), patch, ZERO))()
    fine = pde.solve(square(10), patch, ZERO, breaks=PATCH_BREAKS)
    assert abs(fine(PATCH_CENTRE) - PATCH_VALUE) < 1e-5 < abs(coarse(PATCH_CENTRE) - PATCH_VALUE)


def test_a_shock_is_not_a_blow_up():
    with pytest.raises(RuntimeError, match=r"^The lattice does not resolve the solution") as caught:
        pde.evolve(
            cl.cartesian(128, 1),
            lambda t, x, u, grad, hess: 1e-4 * hess[0, 0] - u * grad[0],
            ZERO,
            lambda x: -jnp.sin(np.pi * x[0]),
            [0.0, 1.0],
            tol=1e-3,
        )
    assert "blow" not in str(caught.value)


def refined(compute, lattice, **options):
    """The result, and the lattices that were tried."""
    tried = []
    return pde.refine(lambda own: tried.append(own) or compute(own), lattice, **options), tried


@pytest.mark.parametrize(
    ("first", "tol"),
    [(rod(8), 1e-8), (cl.hexagonal(8, domain=UNIT * 2), 1e-8), (cl.bcc(8, domain=UNIT * 3), 1e-4)],
)
def test_refine_a_smooth_problem(first, tol):
    def exact(x):
        return jnp.sin(7 * x[0]) * jnp.exp(x[-1])

    def compute(lattice):
        return pde.solve(lattice, lambda x: -jnp.trace(jax.hessian(exact)(x)), Dirichlet(exact))

    u, tried = refined(compute, first, tol=tol)
    x = np.random.default_rng(0).uniform(size=(500, first.dim))
    assert abs(u(x) - jax.vmap(exact)(x)).max() < tol * np.e
    assert len(tried) <= 4
    assert {own.motif for own in tried} == {first.motif}


def test_refine_raises_only_the_axis_of_a_layer():
    def compute(lattice):
        return pde.solve(lattice, 1.0, held_on(0), diffusion=1e-6, reaction=1.0)

    u, _ = refined(compute, square(8), tol=1e-8)
    x = np.geomspace(1e-5, 0.5, 100)
    assert abs(u(np.column_stack([x, x])) - (1 - np.exp(-x / 1e-3))).max() < 1e-8
    assert u.lattice.periods[0] > 6 * u.lattice.periods[1]


def test_refine_goes_on_past_a_lattice_with_too_few_modes():
    values, _ = refined(lambda own: pde.eigenmodes(own, string, ZERO, 20)[0], rod(8), tol=1e-8)
    np.testing.assert_allclose(values, (np.pi * np.arange(1, 21)) ** 2, rtol=1e-8)


def test_refine_with_breaks_and_a_guess():
    guesses = []

    def compute(lattice, previous):
        guesses.append(previous)
        return pde.solve(lattice, patch, ZERO, breaks=PATCH_BREAKS, guess=previous)

    u = pde.refine(compute, square(8), tol=1e-4)
    assert abs(u(PATCH_CENTRE) - PATCH_VALUE) < 1e-4 * PATCH_VALUE
    assert guesses[0] is None
    assert guesses[-1] is u


def test_refine_points_at_the_edges_of_a_patch():
    with pytest.raises(cl.ConvergenceError, match=r"the source.*`breaks`") as caught:
        pde.refine(lambda lattice: pde.solve(lattice, patch, ZERO), square(8), tol=1e-6)
    assert abs(abs(caught.value.location - PATCH_CENTRE).max() - 0.05) < 0.02
    assert caught.value.best.lattice.size < 2**17


def test_refine_does_not_take_a_narrow_source_for_a_jump():
    def exact(x):
        return jnp.exp(-(((x[0] - 0.47) / 0.012) ** 2))

    def compute(lattice):
        return pde.solve(lattice, lambda x: -jax.hessian(exact)(x)[0, 0], ZERO)

    assert abs(pde.refine(compute, rod(8), tol=1e-6)([0.47]) - 1) < 1e-6


def test_each_component_has_its_own_scale():
    def compute(lattice):
        return {"u": cl.interpolate(lambda x: jnp.array([1e20 * x[0], jnp.sin(9 * x[0])]), lattice)}

    u = pde.refine(compute, rod(8), tol=1e-6)["u"]
    x = np.linspace(0, 1, 100)
    assert abs(u(x[:, None])[:, 1] - np.sin(9 * x)).max() < 1e-6


def test_a_component_that_is_only_rounding_needs_no_degrees():
    def compute(lattice):
        return cl.interpolate(lambda x: jnp.array([x[0], 1e-17 * jnp.sin(1e6 * x[0])]), lattice)

    assert len(refined(compute, rod(8), tol=1e-8)[1]) == 2


def test_refine_refuses():
    def kink(lattice):
        return cl.interpolate(lambda x: abs(x[1] - 0.3), lattice)

    with pytest.raises(cl.ConvergenceError, match=r"`max_size`.*axis 1") as caught:
        pde.refine(kink, square(8), tol=1e-6, max_size=2000)
    assert caught.value.best.lattice.size <= 2000
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(lambda: pde.refine(kink, square(8), tol=1e-3))()
    with pytest.raises(TypeError, match="must be a function"):
        pde.refine(square(8), square(8), tol=1e-3)
    with pytest.raises(ValueError, match="between 0 and 1"):
        pde.refine(kink, square(8), tol=2.0)


def test_data_with_sums_are_sampled_exactly_on_a_large_grid():
    """Under a plain `jit`, JAX 0.10.2 gets this source wrong."""

    def exact(x):
        return jnp.exp(-(((x - np.float32([0.3, 0.6])) / 0.7) ** 2).sum())

    def source(x):
        return -jnp.trace(jax.hessian(exact)(x))

    with jax.enable_x64(False):
        u = pde.solve(square(130), source, Dirichlet(exact))
        assert abs(u([0.3, 0.6]) - 1) < 1e-4

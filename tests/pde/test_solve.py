import jax
import jax.numpy as jnp
import numpy as np
import pytest

import chebylat as cl
from chebylat.pde import Dirichlet, Neumann, Robin, solve
from chebylat.pde._steady.solve import attempt
from tests.support import manufactured
from tests.support.cases import BOX, assert_close, each, random_points
from tests.support.manufactured import boundary, error, exact, interpolation_error, source

FINE = manufactured.families(plane=30, solid=27)
SMALL = cl.hexagonal(12, domain=BOX[:2])


def layered(x):
    return 1.5 + jnp.sin(x[0] + x[1])


def wind(x):
    return 3 * jnp.cos(x[::-1])


def bratu(x, u, grad):
    return -jnp.exp(u)


def burgers(x, u, grad):
    return 4 * u * grad.sum()


EQUATIONS = {
    "Poisson": ("D", {}),
    "variable diffusion": ("D", {"diffusion": layered}),
    "advection and reaction": ("DNR", {"advection": wind, "reaction": 2.0}),
    "indefinite Helmholtz": ("DNR", {"advection": jnp.zeros_like, "reaction": -60.0}),
    "Robin": ("R", {"diffusion": layered}),
    "Bratu": ("D", {"nonlinearity": bratu}),
    "Burgers": ("DDRN", {"nonlinearity": burgers}),
}


# Each equation meets two families, one of them solid or composite.
@pytest.mark.parametrize("name", EQUATIONS)
@pytest.mark.parametrize("first", [0, 3])
def test_solutions_are_as_accurate_as_interpolants(name, first):
    lattice = list(FINE.values())[first + list(EQUATIONS).index(name) % 3]
    kinds, terms = EQUATIONS[name]
    u = solve(lattice, source(**terms), boundary(lattice.dim, kinds), **terms)
    assert u.lattice == lattice
    assert error(u) < 30 * interpolation_error(lattice) < 3e-9


@each({name: FINE[name] for name in ("padua", "bcc")})
def test_neumann_data_give_zero_mean_if_they_are_compatible(lattice):
    u = solve(lattice, source(), boundary(lattice.dim, "N"))
    mean = cl.interpolate(exact, lattice).values @ lattice.weights / lattice.weights.sum()
    assert error(u + mean) < 30 * interpolation_error(lattice)
    with pytest.raises(ValueError, match="incompatible"):
        solve(lattice, source(reaction=1.0), boundary(lattice.dim, "N"))


def test_a_coarse_solve_takes_series_as_data_and_few_iterations():
    given = cl.interpolate(source(layered), SMALL), Dirichlet(cl.interpolate(exact, SMALL))
    outcome = attempt(SMALL, *given, cl.interpolate(layered, SMALL))
    assert error(cl.Series(SMALL, outcome.result)) < 30 * interpolation_error(SMALL)
    assert outcome.work < 40


@pytest.mark.parametrize("nonlinear", [False, True])
def test_gradients_in_all_data_match_finite_differences(nonlinear):
    @jax.jit
    def outcome(t):
        faces = {(0, 0): Dirichlet(lambda x: t[0] * x[1]), (0, 1): Neumann(t[1])}
        faces |= dict.fromkeys([(1, 0), (1, 1)], Robin(t[2], t[3]))
        u = solve(
            SMALL,
            lambda x: jnp.sin(t[4] * x[0]),
            faces,
            diffusion=lambda x: jnp.exp(t[5] * x[1]),
            advection=t[6:8],
            reaction=t[8],
            nonlinearity=(lambda x, u, grad: t[9] * u**3) if nonlinear else None,
        )
        return jnp.sum(u.coefficients[:20] ** 2)

    t, step = np.linspace(0.3, 1.2, 10), 1e-5
    differences = [(outcome(t + h) - outcome(t - h)) / (2 * step) for h in step * np.eye(10)]
    assert_close(jax.grad(outcome)(t), differences, 1e-7)


def test_vmap_and_second_derivatives():
    # u = sinh(k x) / sinh(k) solves −u'' + k² u = 0.
    def midpoint(k):
        line = cl.cartesian(20, 1, domain=[(0, 1)])
        return solve(line, 0.0, Dirichlet(lambda x: x[0]), reaction=k**2)(jnp.array([0.5]))

    def curvature(f):
        return jax.jit(jax.vmap(jax.hessian(f)))(jnp.array([1.0, 3.0]))

    assert_close(curvature(midpoint), curvature(lambda k: jnp.sinh(k / 2) / jnp.sinh(k)), 1e-10)


def test_complex_single_precision(strict):
    def wave(x):
        return jax.lax.complex(jnp.cos(2 * x[0]), jnp.sin(2 * x[0]))

    with jax.enable_x64(False):
        lattice = cl.padua(14)
        u = solve(lattice, 0.0, Dirichlet(wave), reaction=-4.0)
    x = random_points(lattice).astype(np.float32)
    assert u.coefficients.dtype == np.complex64
    assert_close(u(x), np.exp(2j * x[:, 0]), 1e-4)


def test_the_heat_equation_decays_at_the_exact_rate_for_1000_steps(rng):
    lattice, step = cl.bcc(12, domain=[(0, 1), (0, 2), (0, 1.5)]), 1e-3
    waves = np.pi / np.array([1, 2, 1.5])
    mode = cl.interpolate(lambda x: jnp.sin(waves * x).prod(), lattice)

    def advance(u, _):
        u = solve(lattice, u / step, Dirichlet(0.0), reaction=1 / step)
        return u, cl.norm(u)

    rough = cl.interpolate(1e-3 * rng.normal(size=lattice.size), lattice)
    last, norms = jax.lax.scan(advance, mode + rough, length=1000)
    assert np.all(np.diff(norms) < 0)
    assert_close((norms[-2] / norms[-1] - 1) / step, waves @ waves, 1e-8)
    assert_close(last.values / norms[-1], mode.values / cl.norm(mode), 1e-5)


@pytest.mark.parametrize("terms", [{}, {"nonlinearity": lambda x, u, grad: u**3}])
def test_a_solution_may_decay_through_the_smallest_numbers(terms):
    def advance(u, _):
        return solve(u.lattice, u, Dirichlet(0.0), reaction=1.0, **terms), cl.norm(u)

    with jax.enable_x64(False):
        start = cl.interpolate(lambda x: jnp.cos(x[0] * np.pi / 2), cl.cartesian(10, 1))
        _, norms = jax.lax.scan(advance, start, length=100)
    assert_close(norms[20:55] / norms[21:56], np.full(35, 1 + np.pi**2 / 4), 1e-5)
    assert norms[-1] == 0


def test_inflow_through_a_neumann_face_is_solved_or_refused():
    def along_the_flow(speed):
        faces = dict.fromkeys([(1, 0), (1, 1)], Neumann(0.0))
        faces |= {(0, 0): Neumann(-1.0), (0, 1): Dirichlet(1.0)}
        return solve(lattice, speed, faces, advection=[speed, 0.0])

    # The solution is x, and the condition number is about exp(speed).
    lattice = cl.hexagonal(20, domain=[(0, 1)] * 2)
    assert_close(along_the_flow(10.0).values, lattice.points[:, 0], 1e-10)
    with pytest.raises(RuntimeError, match="singular or nearly so"):
        along_the_flow(25.0)


def test_rough_neumann_data_are_compatible_if_they_balance():
    def kinked(shift):
        return solve(lattice, lambda x: abs(x[0]) - shift, Neumann(0.0))

    lattice = cl.cartesian(16, 1)
    x = lattice.points[:, 0]
    assert_close(kinked(0.5).values, x**2 / 4 - abs(x) ** 3 / 6 - 1 / 24, 3e-2)
    with pytest.raises(ValueError, match="incompatible"):
        kinked(0.45)


def test_closures_are_read_afresh_on_each_call():
    strength = {}

    def reaction(x, u, grad):
        return strength["now"].sum() * u

    for strength["now"] in (np.array([1.0, 2.0]), np.array([5.0, 6.0])):
        u = solve(cl.cartesian(3, 1), 1.0, Neumann(0.0), nonlinearity=reaction)
        assert_close(u.values, np.full(4, 1 / strength["now"].sum()), 1e-10)


ZERO = Dirichlet(0.0)


@pytest.mark.parametrize(
    ("faces", "options", "kind", "message"),
    [
        ({(0, 0): ZERO, (0, 1): ZERO, (1, 0): ZERO}, {}, ValueError, r"missing .*\(1, 1\)"),
        ({(2, 0): ZERO}, {}, ValueError, "unknown faces"),
        (0.0, {}, TypeError, "must be a Dirichlet"),
        (ZERO, {"diffusion": 0.0}, ValueError, "must be positive"),
        (ZERO, {"diffusion": lambda x: x[1]}, ValueError, "must be positive"),
        (ZERO, {"diffusion": lambda x: jnp.exp(30 * x[0])}, ValueError, "lower the contrast"),
        (ZERO, {"advection": 1.0}, ValueError, r"shape \(2,\)"),
        (ZERO, {"reaction": np.nan}, ValueError, "not finite"),
        (ZERO, {"reaction": cl.Series(cl.padua(0), [1.0])}, ValueError, "is a series on"),
        (ZERO, {"reaction": lambda x: float(x[0])}, TypeError, "cannot trace `reaction`"),
        (ZERO, {"nonlinearity": lambda u: u}, TypeError, r"\(x, u, grad\)"),
        (ZERO, {"reaction": -(np.pi**2) * (1 / 1.5**2 + 1 / 9)}, ValueError, "singular"),
        (ZERO, {"nonlinearity": lambda x, u, _: -9 * jnp.exp(u)}, RuntimeError, "not converge"),
    ],
)
def test_bad_problems_are_refused(faces, options, kind, message):
    with pytest.raises(kind, match=message):
        solve(FINE["hexagonal"], 1.0, faces, **options)


@pytest.mark.parametrize(
    ("faces", "form"),
    [([ZERO], "a list"), (None, "`None`"), ((ZERO, Neumann(0.0)), "a tuple")],
)
def test_the_forms_of_other_solvers_are_refused_by_name(faces, form):
    with pytest.raises(ValueError, match=f"has {form}.*solve_equation"):
        solve(SMALL, 1.0, faces)


@pytest.mark.parametrize(
    ("lattice", "message"),
    [
        (cl.best_lattice(10, 8), r"4.3e\+08 nodes, and the limit is 1.3e\+08"),
        (cl.cartesian(10**5, 1), "degree 100,000 or more .* the limit is 10,000"),
    ],
    ids=["grid", "axis"],
)
def test_a_lattice_too_large_is_refused_before_any_table_is_built(lattice, message):
    with pytest.raises(ValueError, match=message):
        solve(lattice, 1.0, ZERO)


def test_single_precision_data_may_be_huge():
    with jax.enable_x64(False):
        u = solve(cl.cartesian(10, 1), 2e24, Dirichlet(1e24))
        assert_close(u(jnp.zeros(1)), 2e24, 1e-6)


def flux_through_two_layers(position, contrast):
    """Of −(a u')' = 0 from u(0) = 0 to u(1) = 1, where a jumps from 1 to the contrast."""
    return 1 / (position + (1 - position) / contrast)


@pytest.mark.parametrize("degree", [16, 64])
def test_a_jump_in_the_diffusion_converges_slowly_and_its_position_has_no_derivative(degree):
    def at_quarter(position):
        def diffusion(x):
            return jnp.where(x[0] < position, 1.0, 100.0)

        line = cl.cartesian(degree, 1, domain=[(0, 1)])
        return solve(line, 0.0, Dirichlet(lambda x: x[0]), diffusion=diffusion)(jnp.array([0.25]))

    value, slope = jax.value_and_grad(at_quarter)(0.4)
    assert 0.005 < abs(value / (0.25 * flux_through_two_layers(0.4, 100)) - 1) < 0.1
    assert slope == 0


def test_two_layers_matched_by_their_flux_are_exact_and_differentiable():
    """The recipe of the manual."""
    unit = cl.cartesian(10, 1, domain=[(0, 1)])

    def flux(diffusion, width, low, high, side):
        ends = {(0, 0): Dirichlet(low), (0, 1): Dirichlet(high)}
        u = solve(unit, 0.0, ends, diffusion=diffusion / width**2)
        return diffusion / width * cl.derivative(u, 0)(jnp.array([side]))

    def through(position):
        def mismatch(value):
            return flux(1.0, position, 0.0, value, 1.0) - flux(100.0, 1 - position, value, 1.0, 0.0)

        value = -mismatch(0.0) / (mismatch(1.0) - mismatch(0.0))
        return flux(1.0, position, 0.0, value, 1.0)

    expected = jax.value_and_grad(flux_through_two_layers)(0.4, 100)
    assert_close(jax.value_and_grad(through)(0.4), expected)


def test_a_thin_boundary_layer():
    line, ends = cl.cartesian(400, 1), {(0, 0): ZERO, (0, 1): Dirichlet(1.0)}
    u = solve(line, 0.0, ends, diffusion=5e-4, advection=[1.0])
    assert_close(u.values, np.exp((line.points[:, 0] - 1) / 5e-4), 1e-12)

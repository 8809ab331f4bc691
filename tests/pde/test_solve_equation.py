import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import example, given
from hypothesis import strategies as st

import chebylat as cl
from chebylat._jax.programs import SOLVERS
from chebylat.pde import Dirichlet, Neumann, Periodic, Robin, solve_equation
from chebylat.pde._failures import SUCCESS
from chebylat.pde._steady.solve_equation import attempt
from tests.support.cases import assert_close, random_points
from tests.support.equations import (
    CLAMPED,
    INSULATED,
    SQUARE,
    ZERO,
    distance,
    faces,
    kovasznay,
    laplacian,
    navier_stokes,
    solved_by,
    stokes,
    walls_of,
)

LINE = cl.cartesian(20, 1, domain=[(0, 1)])
LID = Dirichlet(lambda x: 16 * x[0] ** 2 * (1 - x[0]) ** 2)
CAVITY = [faces(ZERO, [ZERO, LID]), ZERO, None]


def poisson(x, u, grad, hess):
    return laplacian(hess) + 1


def plate(x, u, grad, hess, third, fourth):
    return jnp.einsum("iijj", fourth) - 1


def test_kovasznay_flow():
    lattice = cl.hexagonal((18, 32), domain=[(-0.5, 1), (-0.5, 1.5)])
    u = solve_equation(lattice, navier_stokes(40), walls_of(kovasznay, 2))
    assert distance(u, kovasznay) < 1e-10


def test_stokes_flow_in_three_dimensions_without_the_whole_matrix():
    def flow(x):
        return jnp.append(jnp.sin(jnp.roll(x, 1) + jnp.roll(x, 2) / 2), jnp.sin(x.sum() / 2))

    def solution():
        return solve_equation(cl.bcc(13), solved_by(flow, stokes), walls_of(flow, 3)).coefficients

    program = jax.jit(solution).lower()
    factorised = re.findall(r"getrf.*?\(tensor<(\d+)x", program.as_text())
    assert max(map(int, factorised)) < cl.bcc(13).size
    assert distance(cl.Series(cl.bcc(13), program.compile()()), flow) < 1e-10


def test_the_driven_cavity_from_rest_agrees_between_lattices():
    first, second = (
        solve_equation(lattice, navier_stokes(100), CAVITY, guess=0.0)[:2]
        for lattice in (cl.hexagonal(26, domain=SQUARE), cl.cartesian(22, 2, domain=SQUARE))
    )
    x = random_points(first.lattice, 200)
    assert_close(first(x), second(x), 1e-4)
    assert first(jnp.array([0.5, 0.5]))[0] < -0.1


def test_a_cavity_too_large_to_factorise_takes_few_iterations():
    """The separable preconditioner alone takes over 2,000."""
    small, large = (cl.cartesian(degree, 2, domain=SQUARE) for degree in (22, 32))
    slow, fast = (solve_equation(small, navier_stokes(r), CAVITY, guess=0.0) for r in (100, 400))
    outcome = attempt(large, navier_stokes(400), CAVITY, slow)
    assert outcome.status == SUCCESS and outcome.work < 1000
    x = random_points(large, 200)
    assert_close(cl.Series(large, outcome.result)[:2](x), fast[:2](x), 1e-3)


def test_the_clamped_plate():
    u = solve_equation(cl.hexagonal(48, domain=SQUARE), plate, CLAMPED)
    assert abs(u(jnp.array([0.5, 0.5])) - 0.00126531909) < 5e-12


def test_a_periodic_channel_has_poiseuille_flow_with_a_wave():
    def flow(x):
        stream = jax.grad(lambda x: x[1] - x[1] ** 3 / 3 + jnp.sin(x[0]) * (1 - x[1] ** 2) ** 2 / 9)
        return jnp.stack([stream(x)[1], -stream(x)[0], jnp.cos(x[0]) * x[1]])

    walls, lattice = (
        faces(Periodic(), ZERO),
        cl.hexagonal((24, 12), domain=[(0, 2 * np.pi), (-1, 1)]),
    )
    u = solve_equation(lattice, solved_by(flow, navier_stokes(10)), [walls, walls, None])
    assert distance(u, flow) < 1e-10


def test_a_doubly_periodic_problem_gets_zero_mean():
    def wave(x):
        return jnp.sin(np.pi * x[0] + 0.3) * jnp.cos(np.pi * x[1] - 1)

    def source(x):
        return 2 * np.pi**2 * wave(x)

    lattice = cl.hexagonal(24)
    u = solve_equation(lattice, lambda x, u, _, hess: laplacian(hess) + source(x), Periodic())
    assert distance(u, wave) < 1e-10
    assert distance(cl.pde.solve(lattice, source, Periodic()), wave) < 1e-10


def heat(x):
    return jnp.exp(-x[1]) * jnp.sin(x[0] + 0.4)


def front(x):
    return 0.5 - 0.5 * jnp.tanh((x[0] - 0.5 * x[1]) / 2)


@pytest.mark.parametrize(
    ("equation", "solution"),
    [
        (lambda x, u, grad, hess: grad[1] - hess[0, 0], heat),
        (lambda x, u, grad, hess: grad[1] + u * grad[0] - 0.5 * hess[0, 0], front),
    ],
    ids=["heat", "Burgers"],
)
def test_time_as_an_axis(equation, solution):
    data, lattice = Dirichlet(solution), cl.hexagonal((16, 12), domain=[(-1, 1), (0, 1)])
    assert distance(solve_equation(lattice, equation, faces(data, [data, None])), solution) < 1e-10


def test_an_initial_value_and_velocity():
    start = Dirichlet(1.0), Neumann(-2.0)
    u = solve_equation(LINE, lambda x, u, _, hess: hess[0, 0] + 4 * u, faces([start, None]))
    assert distance(u, lambda x: jnp.cos(2 * x[0]) + jnp.sin(2 * x[0])) < 1e-12


def test_bratu_under_vmap_is_nan_only_past_the_fold():
    def centre(strength):
        def bratu(x, u, grad, hess):
            return laplacian(hess) + strength * jnp.exp(u)

        u = solve_equation(cl.hexagonal(20, domain=SQUARE), bratu, ZERO, throw=False)
        return u(jnp.array([0.5, 0.5]))

    strengths = jnp.array([6.0, 6.0001, 6.8, 6.808, 6.809, 7.5])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(centre)))(strengths)
    assert np.array_equal(np.isnan(values), strengths > 6.808124)
    assert np.array_equal(np.isnan(slopes), strengths > 6.808124)
    assert_close((values[1] - values[0]) / 1e-4, slopes[:2].mean(), 1e-7)


def test_derivatives_of_a_system_in_its_data():
    def ends(k, slope, alpha):
        """u'' = k² v and v'' = k² u."""
        boundary = [faces([Neumann(slope), Dirichlet(1.0)]), faces([Robin(alpha, 0.0), ZERO])]
        u = solve_equation(LINE, lambda x, u, _, hess: hess[:, 0, 0] - k**2 * u[::-1], boundary)
        return u(jnp.zeros(1))

    def closed_form(k, slope, alpha):
        def modes(x):
            even, odd = (
                jnp.exp(jnp.stack([k * x, -k * x])),
                jnp.stack([jnp.cos(k * x), jnp.sin(k * x)]),
            )
            return jnp.stack([jnp.concatenate([even, odd]), jnp.concatenate([even, -odd])])

        (_, v), (du, dv) = modes(0.0), jax.jacfwd(modes)(0.0)
        matrix = jnp.stack([-du, alpha * v - dv, *modes(1.0)])
        return modes(0.0) @ jnp.linalg.solve(matrix, jnp.stack([slope, 0, 1, 0]))

    found, expected = (
        jax.jit(jax.jacrev(f, (0, 1, 2)))(1.3, 0.4, 2.0) for f in (ends, closed_form)
    )
    assert_close(found, expected, 1e-10)


# The middle of the lower solution of v'' + 3 exp(v) = 0, which is 2 log cosh(θ / 4).
THETA = scipy.optimize.brentq(lambda theta: theta - 6**0.5 * np.cosh(theta / 4), 0, 4)
BRATU = 2 * np.log(np.cosh(THETA / 4))


@pytest.mark.parametrize("slope", [0.0, 1.0], ids=["apart", "coupled"])
@given(st.lists(st.integers(-30, 30), min_size=4, max_size=4))
@example([5, -6, 5, -6])
def test_a_small_component_converges_beside_a_large_one(slope, decades):
    large, small, first_row, second_row = (10.0**power for power in decades)

    def equation(x, u, grad, hess):
        second = hess[1, 0, 0] / small + 3 * jnp.exp(u[1] / small) + slope * grad[0, 0] / large
        return jnp.stack([first_row * hess[0, 0, 0] / large, second_row * second])

    u = solve_equation(LINE, equation, [Dirichlet(large), ZERO])
    np.testing.assert_allclose(u(jnp.array([0.5])), [large, BRATU * small], rtol=1e-11)


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_a_component_that_only_a_square_drives_starts_from_zero(unit):
    def equation(x, u, grad, hess):
        return jnp.stack([hess[0, 0, 0] + 2, hess[1, 0, 0] + unit * u[0] ** 2])

    u = solve_equation(LINE, equation, [ZERO, ZERO])
    np.testing.assert_allclose(u(jnp.array([0.5])), [1 / 4, unit * 11 / 1920], rtol=1e-13)


@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_components_that_are_zero_but_for_rounding_converge(precision):
    def channel(x, u, grad, hess):
        return navier_stokes(10)(x, u, grad, hess) - jnp.array([0.2, 0, 0])

    walls = faces(Periodic(), ZERO)
    with jax.enable_x64(precision is np.float64):
        u = solve_equation(cl.hexagonal(10), channel, [walls, walls, None])
        assert_close(u(jnp.array([0.3, 0.5])), [0.75, 0, 0], 20 * np.finfo(precision).eps)


def test_a_nonlinearity_in_tiny_units_still_fixes_the_constant():
    def equation(x, u, grad, hess):
        return hess[0, 0] - 1e-20 * u**3 + 8e10

    assert_close(solve_equation(LINE, equation, INSULATED, guess=1e10).values, np.full(21, 2e10))


def test_a_complex_equation_that_is_not_holomorphic_in_single_precision(strict):
    def equation(x, u, grad, hess):
        return hess[0, 0] + (3 + u * u.conj()) * u

    def wave(x):
        return jax.lax.complex(jnp.cos(2 * x[0]), jnp.sin(2 * x[0]))

    with jax.enable_x64(False):
        u = solve_equation(cl.cartesian(12, 1, domain=[(0, 0.5)]), equation, Dirichlet(wave))
    assert u.coefficients.dtype == np.complex64
    assert_close(u.values, np.exp(2j * np.asarray(u.lattice.points[:, 0])), 1e-5)


def test_a_flow_in_single_precision():
    with jax.enable_x64(False):
        lattice = cl.hexagonal((10, 20), domain=[(-0.5, 1), (-0.5, 1.5)])
        u = solve_equation(lattice, navier_stokes(40), walls_of(kovasznay, 2))
        assert u.coefficients.dtype == np.float32
        assert distance(u, kovasznay) < 1e-3


@pytest.mark.parametrize(
    ("equation", "boundary", "kind", "message"),
    [
        (plate, ZERO, ValueError, "order 4 .* too few"),
        (poisson, CLAMPED, ValueError, "order 2 .* too many"),
        (lambda x, u, grad, _: grad[0] - u, ZERO, ValueError, "order 1 .* too many"),
        (stokes, [ZERO, ZERO], ValueError, "as a pressure does"),
        (poisson, faces([Periodic(), ZERO]), ValueError, "on one face of axis 0 alone"),
        (poisson, {(0, 0): ZERO}, ValueError, "missing the faces .* `None`"),
        (poisson, (ZERO, ZERO), ValueError, "For a system, write a list"),
        (lambda x, u, grad, _: grad[:2, 0], [ZERO] * 3, ValueError, "list of 3"),
        (lambda x, u, grad, hess: hess[0], ZERO, ValueError, "needs a list"),
        (lambda x, u: u, ZERO, TypeError, r"equation\(x, u, grad, hess\)"),
        (poisson, faces([ZERO, None]), ValueError, "underdetermined"),
        (poisson, INSULATED, ValueError, "incompatible"),
        (lambda x, u, _, hess: hess[0, 0] + np.pi**2 * u, ZERO, ValueError, "singular"),
        (lambda x, u, _, hess: hess[0, 0] + 1 / x[0], ZERO, ValueError, "not finite at the start"),
        (lambda x, u, _, hess: hess[0, 0] + 4 * jnp.exp(u), ZERO, RuntimeError, "closer `guess`"),
    ],
)
def test_bad_problems_are_refused(equation, boundary, kind, message):
    with pytest.raises(kind, match=message):
        solve_equation(LINE, equation, boundary)


def test_a_continuation_compiles_once():
    def bratu(strength, guess):
        line = cl.cartesian(17, 1, domain=[(0, 1)])
        return cl.pde.solve_equation(
            line,
            lambda x, u, g, h: h[0, 0] + strength * jnp.exp(u),
            cl.pde.Dirichlet(0.0),
            guess=guess,
        )

    SOLVERS.clear()
    bratu(3.0, bratu(2.0, None))
    bratu(1.0, 0.1)
    assert len(SOLVERS) == 1

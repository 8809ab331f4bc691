"""Fluxes and breaks, against closed forms and independent solutions."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import eigh
from scipy.optimize import brentq

import chebylat as cl
from chebylat import pde
from chebylat.pde import Dirichlet, Flux, Neumann, Periodic, Robin
from chebylat.pde._steady.solve import attempt
from tests.support.cases import assert_close
from tests.support.materials import (
    CHEQUERBOARD_FACES,
    PATCH_BREAKS,
    PATCH_CENTRE,
    PATCH_VALUE,
    chequerboard,
    graded,
    layered_mode,
    patch,
)

UNIT = [(0, 1)]
ROD = cl.cartesian(14, 1, domain=UNIT)
ZERO = Dirichlet(0.0)
ENDS = {(0, 0): ZERO, (0, 1): Dirichlet(1.0)}
HALF = [[0.5]]


def nothing(*arguments):
    return 0 * arguments[-3]


def two_materials(x, u, grad):
    return jnp.where(x[0] < 0.5, 1.0, 10.0) * grad


@pytest.mark.parametrize("x64", [False, True])
def test_a_rod_of_two_materials(x64):
    with jax.enable_x64(x64):
        u = pde.solve_equation(ROD, nothing, ENDS, flux=two_materials, breaks=HALF)
        found = jnp.append(u([0.5]), cl.derivative(u, 0)([[0.2], [0.9]]))
    assert_close(found, np.array([10, 20, 2]) / 11, 1e-12 if x64 else 1e-4)


def test_without_a_flux_the_slope_is_continuous():
    def equation(x, u, grad, hess):
        return jnp.where(x[0] < 0.5, 1.0, 10.0) * hess[0, 0] + 1

    u = pde.solve_equation(ROD, equation, ZERO, breaks=HALF)
    assert_close(u([0.5]), 1.1 / 16)


@pytest.mark.parametrize("near", [None, 0.0])
def test_the_lowest_mode_of_that_rod(near):
    options = {"flux": lambda *jet: -two_materials(*jet), "breaks": HALF, "near": near}
    values, modes = pde.eigenmodes(ROD, nothing, ZERO, 1, **options)
    value, _ = layered_mode([0, 0.5, 1], [1, 10], [1, 1])
    assert value == pytest.approx(30.856, abs=1e-3)
    assert_close(values[0], value)
    assert_close(cl.norm(modes[0]), 1.0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_paste_in_copper(dtype):
    def conductivity(x):
        return jnp.where(abs(x[0] - 4.8e-3) < 5e-5, 3.0, 400.0).astype(dtype)

    bar = cl.cartesian(4, 1, domain=[(0, 0.01)])
    faces = {(0, 0): ZERO, (0, 1): Dirichlet(10.0)}
    u = pde.solve(bar, 0.0, faces, diffusion=conductivity, breaks=[[4.75e-3, 4.85e-3]])
    assert u.coefficients.dtype == dtype
    fluxes = cl.derivative(u, 0)([[1e-3], [4.8e-3], [9e-3]]) * np.array([400, 3, 400])
    expected = np.full(3, 10 / (9.9e-3 / 400 + 1e-4 / 3))
    assert_close(fluxes, expected, 1e-11 if dtype == np.float64 else 1e-4)


def test_a_wall_of_four_layers_in_time():
    cuts, k, capacity = [0, 0.02, 0.3, 0.9, 1], [0.5, 40, 0.04, 2], [1.5, 4, 0.1, 2]
    rate, mode = layered_mode(cuts, k, capacity)

    def of_layer(values, x):
        return jnp.array(values)[jnp.searchsorted(jnp.array(cuts[1:-1]), x[0])]

    u = pde.evolve(
        ROD,
        nothing,
        ZERO,
        mode,
        [0, 1 / rate],
        flux=lambda t, x, u, grad: of_layer(k, x) * grad,
        mass=lambda x, u, grad, hess: of_layer(capacity, x) * u,
        breaks=[cuts[1:-1]],
        tol=1e-9,
    )
    x = np.linspace(0, 1, 40)[:, None]
    assert_close(u[-1](x), jax.vmap(mode)(x) / np.e, 3e-9)


def test_a_heated_patch():
    lattice = cl.hexagonal(14, domain=UNIT * 2)
    u = pde.solve(lattice, patch, ZERO, breaks=PATCH_BREAKS)
    assert u.coefficients.size < 2000
    assert abs(u(PATCH_CENTRE) - PATCH_VALUE) < 1e-6


def test_a_chequerboard():
    lattice = cl.hexagonal(8, domain=UNIT * 2)
    breaks = [graded(0.5, 0.5, 5)] * 2
    u = pde.solve(lattice, 0.0, CHEQUERBOARD_FACES, diffusion=chequerboard, breaks=breaks)
    slope = cl.derivative(u, 0)
    means = cl.antiderivative(cl.antiderivative(slope, 0), 1).on_grid([0, 0.5, 1], [0, 0.5, 1])
    flow = np.sum(np.diff(np.diff(means, axis=0), axis=1) * [[1, 4], [4, 1]])
    assert abs(flow - 2) < 1e-6


@pytest.mark.parametrize("family", [lambda n, **box: cl.cartesian(n, 2, **box), cl.hexagonal])
def test_iterations_do_not_grow_with_degree_grading_or_contrast(family):
    def iterations(degree, levels, contrast):
        outcome = attempt(
            family(degree, domain=UNIT * 2),
            1.0,
            ZERO,
            diffusion=lambda x: jnp.where(x[0] < 0.5, 1.0, contrast),
            breaks=[graded(0.5, 0.5, levels)] * 2,
        )
        return int(outcome.work)

    counts = [iterations(*case) for case in [(8, 1, 2.0), (8, 1, 1e6), (8, 6, 2.0), (24, 1, 2.0)]]
    assert max(counts) <= 2 * counts[0] + 4, counts


def test_a_shock_on_graded_breaks():
    viscosity, end = 0.01 / np.pi, 0.6
    u = pde.evolve(
        cl.cartesian(16, 1),
        nothing,
        ZERO,
        lambda x: -jnp.sin(np.pi * x[0]),
        [0, end],
        flux=lambda t, x, u, grad: viscosity * grad - u**2 / 2,
        breaks=[graded(0, 1, 5, 0.35)],
        tol=1e-6,
    )
    # Cole and Hopf's solution, by the trapezoidal rule.
    x = np.concatenate([np.linspace(-1, 1, 41), np.linspace(-0.03, 0.03, 41)])[:, None]
    shifts = np.linspace(-1.5, 1.5, 3001)
    logs = -np.cos(np.pi * (x - shifts)) / (2 * np.pi) - shifts**2 / (4 * end)
    weights = np.exp((logs - logs.max(axis=1, keepdims=True)) / viscosity)
    exact = -np.average(np.sin(np.pi * (x - shifts)), axis=1, weights=weights)
    assert_close(u[-1](x), exact, 1e-5)


def test_a_radiating_bar():
    def radiation(x, u):
        return -0.98 * 5.670374419e-8 * (u**4 - 300.0**4)

    bar = cl.cartesian(8, 1, domain=[(0, 0.1)])
    faces = {(0, 0): Dirichlet(1000.0), (0, 1): Flux(radiation)}
    exact = brentq(lambda u: 55.6 * (u - 1000) / 0.1 - radiation(0, u), 300, 1000)
    assert round(exact, 1) == 927.0
    assert_close(pde.solve(bar, 0.0, faces, diffusion=55.6)([0.1]), exact)
    steady = pde.solve_equation(bar, nothing, faces, flux=lambda x, u, grad: 55.6 * grad)
    assert_close(steady([0.1]), exact)
    cooled = pde.evolve(bar, nothing, faces, 1000.0, [0, 0.01], flux=lambda *jet: 55.6 * jet[-1])
    assert_close(cooled[-1]([0.1]), exact, 1e-8)


def test_a_condition_that_reads_u_and_t():
    def faces(t):
        return {(0, 0): Neumann(0.0), (0, 1): Flux(lambda x, u: 4 + u - (1 + 4 * t))}

    options = {"flux": lambda t, x, u, grad: 2 * grad, "breaks": HALF}
    u = pde.evolve(
        cl.cartesian(3, 1, domain=UNIT), nothing, faces, lambda x: x @ x, [0, 1], **options
    )
    assert_close(u[-1]([0.3]), 4.09, 1e-7)


def stress(x, u, grad, poisson=0.3):
    strain = (grad + grad.T) / 2
    return ((1 - poisson) * strain + poisson * jnp.trace(strain) * jnp.eye(2)) / (1 - poisson**2)


def test_a_cantilever_with_free_faces():
    free = Flux(0.0)
    held = {(0, 0): ZERO, (0, 1): free, (1, 0): free, (1, 1): free}
    beam = cl.cartesian((18, 10), 2, domain=[(0, 4), (0, 1)])
    tip = pde.solve_equation(beam, lambda *_: jnp.array([0, -1.0]), [held] * 2, flux=stress)(
        [4, 0.5]
    )
    values, _ = pde.eigenmodes(beam, nothing, [held] * 2, 3, flux=lambda *jet: -stress(*jet))

    # Ritz's method, on (1 + s) P_i(s) P_j(t).
    nodes, weights = np.polynomial.legendre.leggauss(26)

    def table(count, order, root, at=nodes):
        basis = (np.polynomial.Legendre.basis(k) * root for k in range(count))
        return np.stack([own.deriv(order)(at) for own in basis], axis=1)

    root = np.polynomial.Legendre([1, 1])
    v, dx, dy = (
        np.kron(table(22, i, root) / 2**i, table(14, j, 1) * 2**j)
        for i, j in [(0, 0), (1, 0), (0, 1)]
    )
    w = np.kron(weights, weights)[:, None]
    strains = [np.hstack(pair) for pair in [(dx, 0 * v), (0 * v, dy), (dy, dx)]]
    moduli = np.array([[1, 0.3, 0], [0.3, 1, 0], [0, 0, 0.35]]) / 0.91
    stiffness = sum(c * strains[i].T @ (w * strains[j]) for (i, j), c in np.ndenumerate(moduli))
    at_tip = np.kron(table(22, 0, root, np.ones(1)), table(14, 0, 1, np.zeros(1)))[0]
    load = np.append(0 * at_tip, -(w * v).sum(axis=0))
    exact = eigh(stiffness, np.kron(np.eye(2), v.T @ (w * v)), eigvals_only=True)[:3]
    np.testing.assert_allclose(
        tip[1], np.linalg.solve(stiffness, load)[len(at_tip) :] @ at_tip, 1e-3
    )
    np.testing.assert_allclose(values, exact, 1e-3)


@pytest.mark.parametrize(("wall", "breaks"), [(Flux(0.0), None), (Neumann(0.0), [[0.3], []])])
def test_insulated_faces_keep_the_total(wall, breaks):
    u = pde.evolve(
        cl.hexagonal(6, domain=UNIT * 2),
        nothing,
        wall,
        lambda x: 1 + x[0] ** 2 * x[1],
        [0, 0.05],
        flux=lambda t, x, u, grad: u**3 * grad,
        breaks=breaks,
        tol=1e-4,
    )
    assert_close(cl.integral(u), np.full(2, 7 / 6), 1e-14)


def test_each_blocks_conductivity_has_a_gradient():
    sensors = np.random.default_rng(0).random((5, 2))

    def readings(k):
        def flux(x, u, grad):
            return k[(x[0] > 0.5).astype(int), (x[1] > 0.4).astype(int)] * grad

        lattice = cl.hexagonal(5, domain=UNIT * 2)
        return pde.solve_equation(lattice, lambda *_: 1.0, ZERO, flux=flux, breaks=[[0.5], [0.4]])(
            sensors
        )

    k = np.array([[1.0, 3.0], [0.5, 2.0]])
    moves = 1e-5 * np.eye(4).reshape(4, 2, 2)
    above, below = jnp.split(jax.jit(jax.vmap(readings))(k + np.vstack([moves, -moves])), 2)
    differences = (above - below).T.reshape(5, 2, 2) / 2e-5
    for derivative in (jax.jacfwd, jax.jacrev):
        assert_close(derivative(readings)(k), differences, 1e-8)


def test_a_complex_system_with_every_kind_of_face():
    """In 3-D and periodic along z. Its solution is (1 + i) (g(x) + y², 2 g(x)), with a kinked g."""

    def exact(x):
        g = jnp.where(x[0] < 0.5, x[0], 0.45 + x[0] / 10)
        return (1 + 1j) * jnp.stack([g + x[1] ** 2, 2 * g])

    def equation(x, u, grad, hess):
        source = jnp.array([2 + 2j, 0]) * jnp.where(x[0] < 0.5, 1, 10)
        return 1j * (u - exact(x))[::-1] - source

    ring = {(2, 0): Periodic(), (2, 1): Periodic(), (0, 0): Dirichlet(lambda x: exact(x)[0])}
    first = ring | {
        (0, 1): Flux(lambda x, u: 1 + 1j + u[1] - exact(x)[1]),
        (1, 0): Neumann(0.0),
        (1, 1): Robin(2.0, lambda x: 2 + 2j + 2 * exact(x)[0]),
    }
    second = ring | {(0, 0): ZERO, (0, 1): Flux(2 + 2j), (1, 0): Flux(0.0), (1, 1): Neumann(0.0)}
    options = {"flux": two_materials, "breaks": [[0.5], [], [0.3]]}
    u = pde.solve_equation(
        cl.cartesian(2, 3, domain=UNIT * 3), equation, [first, second], **options
    )
    x = np.random.default_rng(0).random((9, 3))
    assert_close(u(x), jax.vmap(exact)(x))


def test_a_free_constant_and_data_in_pieces():
    source = cl.piecewise(lambda x: jnp.sign(x[0] - 0.5), UNIT, breaks=HALF)
    u = pde.solve(ROD, source, Periodic(), breaks=HALF)
    assert_close(u([[0.25], [0.75]]), np.array([-1, 1]) / 32)
    through = {(0, 0): Flux(-2.0), (0, 1): Flux(2.0)}
    assert_close(pde.solve(ROD, 0.0, through, diffusion=4.0, breaks=HALF)([1.0]), 0.25)
    with pytest.raises(ValueError, match="incompatible"):
        pde.solve(ROD, 0.0, through | {(0, 1): Flux(2.1)}, breaks=HALF)


def test_a_space_with_breaks():
    space = pde.Space(ROD, {(0, 0): ZERO, (0, 1): Flux(lambda x, u: 3 - u)}, breaks=HALF)
    exact = cl.piecewise(
        lambda x: jnp.minimum(x[0], 0.45 + x[0] / 10) * 3 / 1.55, UNIT, breaks=HALF
    )
    y = space.project(exact)
    assert_close(space.series(y)([[0.2], [0.8]]), exact([[0.2], [0.8]]))
    defects = jax.jit(lambda space, y: space.residual(nothing, y, flux=two_materials))
    assert abs(defects(space, y)).max() < 1e-12 < 0.1 < abs(defects(space, 2 * y)).max()
    plain = pde.Space(ROD, ZERO, breaks=HALF)
    assert pickle.loads(pickle.dumps(plain)).series(y[1:]) == plain.series(y[1:])


def beam(x, u, grad, hess, third, fourth):
    return fourth[0, 0, 0, 0] - 1


def stokes(x, u, grad, hess):
    return jnp.stack([hess[0, 0, 0] - grad[1, 0], grad[0, 0]])


@pytest.mark.quick
@pytest.mark.parametrize(
    ("equation", "boundary", "options", "message"),
    [
        (beam, (ZERO, Neumann(0.0)), {"breaks": HALF}, "second order at most"),
        (beam, Periodic(), {"breaks": HALF}, "second order at most"),
        (stokes, [ZERO, None], {"breaks": HALF}, "A pressure"),
        (nothing, ZERO, {"breaks": [[1.5]]}, "must lie within"),
        (lambda x, u, g, h: h[0, 0], Flux(0.0), {}, "no `flux`"),
        (nothing, ZERO, {"flux": lambda x, u, grad: grad[0]}, r"grad's shape, \(1,\); got \(\)"),
        (nothing, Neumann(lambda x, u: u), {}, "write `Flux"),
        (nothing, [Flux(lambda x, u: u)] * 2, {}, "must return one number"),
    ],
)
def test_refusals(equation, boundary, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pde.solve_equation(ROD, equation, boundary, **options)

"""Sparse grids, and series on them, against dense matrices and closed forms."""

import itertools
import math
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import chebyshev

import chebylat as cl
from chebylat import pde
from chebylat._fit import inverse, precondition
from tests.support import simulations
from tests.support.cases import assert_close

FIXTURE = Path(__file__).parents[1] / "fixtures" / "version-2.npz"
UNEVEN = [(0, 2), (1, 5), (-3, 1), (0, 1)]
GRIDS = {
    "constant": cl.sparse(0, 3),
    "line": cl.sparse(40, 1),
    "smolyak": cl.smolyak(3, 4, domain=UNEVEN),
    "ten axes": cl.sparse([5, 0, 3, *[2] * 7], 10, domain=[*UNEVEN, *[(0, 1)] * 6]),
}
on_each_grid = pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS.keys())
TEN = GRIDS["ten axes"]


def matrix(grid, x, orders=()):
    """Each mode at each point, differentiated along the axes in `orders`."""
    product = np.ones((len(x), grid.size))
    for axis, ((low, high), degrees) in enumerate(zip(grid.domain, grid.modes.T, strict=True)):
        basis = np.eye(degrees.max() + 1)
        derived = chebyshev.chebder(basis, orders.count(axis), 2 / (high - low))
        product *= chebyshev.chebval((2 * x[:, axis] - low - high) / (high - low), derived).T[
            :, degrees
        ]
    return product


def drawn(grid, *value_shape, count=7):
    rng = np.random.default_rng(grid.size)
    x = rng.uniform(*np.transpose(grid.domain), (count, grid.dim))
    return cl.Series(grid, rng.normal(size=(grid.size, *value_shape))), x


def closure(tops):
    return {k for top in tops for k in itertools.product(*(range(n + 1) for n in top))}


mode_sets = st.lists(st.tuples(*[st.integers(0, 4)] * 3), min_size=1, max_size=4).map(closure)


@pytest.mark.quick
def test_the_nodes_and_their_order_never_change():
    root = 0.5**0.5
    eighth, three_eighths = np.cos([np.pi / 8, 3 * np.pi / 8])
    expected = [0, 1, -1, root, -root, eighth, -eighth, -three_eighths, three_eighths]
    assert_close(cl.sparse(8, 1).points[:, 0], np.array(expected))
    later = np.cos(np.pi * np.array([1, 15, 9, 7, 5, 11, 13, 3]) / 16)
    assert_close(cl.smolyak(4, 1).points[9:, 0], later)
    grid = cl.sparse(2, 2, domain=[(0, 2), (1, 5)])
    assert grid.modes.tolist() == [[0, 0], [0, 1], [0, 2], [1, 0], [1, 1], [2, 0]]
    assert grid.points.tolist() == [[1, 3], [1, 5], [1, 1], [2, 3], [2, 5], [0, 3]]


@pytest.mark.parametrize(("level", "dim", "size"), [(2, 4, 41), (3, 4, 137), (6, 2, 321)])
def test_smolyak_joins_tensor_grids(level, dim, size):
    lines = [np.zeros(1), *(chebyshev.chebpts2(2**n + 1) for n in range(1, level + 1))]
    levels = (k for k in itertools.product(range(level + 1), repeat=dim) if sum(k) <= level)
    points = [x for k in levels for x in itertools.product(*(lines[n] for n in k))]
    grid = cl.smolyak(level, dim)
    assert grid.size == size
    assert set(map(tuple, np.round(points, 9))) == set(map(tuple, np.asarray(grid.points).round(9)))


@given(st.lists(st.integers(0, 7), min_size=1, max_size=4))
def test_a_degree_for_each_axis(degree):
    whole = math.lcm(*filter(None, degree))
    box = sorted(closure([degree]))
    modes = [
        k
        for k in box
        if sum(whole * i // (n or 1) for i, n in zip(k, degree, strict=True)) <= whole
    ]
    grid = cl.sparse(degree, len(degree))
    assert list(map(tuple, grid.modes)) == modes
    assert grid == cl.sparse(modes=modes[::-1])


@given(mode_sets)
def test_the_degrees_that_a_set_reproduces(modes):
    missing = np.array(list(closure([(5, 5, 5)]) - modes))
    grid = cl.sparse(modes=list(modes))
    assert grid.total_degree == missing.sum(axis=1).min() - 1
    assert grid.euclidean_degree == math.isqrt((missing**2).sum(axis=1).min() - 1)


@given(mode_sets)
def test_the_transforms_of_any_set(modes):
    p, _ = drawn(cl.sparse(modes=list(modes)))
    values = matrix(p.lattice, np.asarray(p.lattice.points)) @ p.coefficients
    assert_close(p.values, values)
    assert_close(cl.transform(p.lattice, values), p.coefficients)


@on_each_grid
def test_transforms_and_weights(grid):
    dense = matrix(grid, np.asarray(grid.points))
    values = np.random.default_rng(0).normal(size=(grid.size, 17, 2)) @ [1, 1j]
    p = cl.interpolate(values, grid)
    assert_close(p.coefficients, np.linalg.solve(dense, values))
    assert_close(p.values, values)
    means = np.prod([np.where(k % 2, 0, 1 / (1 - k**2 + (k == 1))) for k in grid.modes.T], axis=0)
    moments = means * np.ptp(grid.domain, axis=1).prod()
    assert_close(grid.weights, np.linalg.solve(dense.T, moments))
    assert_close(cl.integral(p), moments @ np.asarray(p.coefficients))


@on_each_grid
def test_values_and_derivatives(grid, strict):
    p, x = drawn(grid, 2)
    c = np.asarray(p.coefficients)
    axes = range(grid.dim)
    slopes = np.stack([matrix(grid, x, (i,)) @ c for i in axes], -1)
    curvatures = np.stack(
        [np.stack([matrix(grid, x, (i, j)) @ c for i in axes], -1) for j in axes], -1
    )
    assert_close(p(x), matrix(grid, x) @ c)
    assert_close(jax.vmap(jax.jacrev(p))(x), slopes)
    assert_close(jax.vmap(jax.hessian(p))(x), curvatures)
    assert_close(cl.gradient(p)(x), slopes)
    assert_close(cl.derivative(p, -1)(x), slopes[..., -1])
    assert_close(cl.divergence(cl.gradient(p))(x), np.trace(curvatures, axis1=2, axis2=3))
    assert_close(cl.hessian(p)(x), curvatures)
    assert_close(cl.laplacian(p)(x), np.trace(curvatures, axis1=2, axis2=3))


def test_mixed_derivatives_in_points_and_coefficients():
    p, x = drawn(TEN, count=3000)

    def slope(c, x):
        return jax.vmap(jax.grad(cl.Series(TEN, c)))(x)[:, 2].sum()

    assert_close(jax.grad(slope)(p.coefficients, x), matrix(TEN, x, (2,)).sum(axis=0))
    move = np.zeros_like(x) + np.eye(10)[0]
    _, change = jax.jvp(lambda x: jax.grad(slope)(p.coefficients, x), (x,), (move,))
    assert_close(change, matrix(TEN, x, (0, 2)).sum(axis=0))


def test_integrals_and_slices():
    p, x = drawn(GRIDS["smolyak"])
    tensor = cl.resample(p, cl.cartesian(8, 4, domain=UNEVEN))
    assert_close(cl.integral(p, (0, 2))(x[:, 1::2]), cl.integral(tensor, (0, 2))(x[:, 1::2]))
    assert_close(cl.antiderivative(p, 1)(x), cl.antiderivative(tensor, 1)(x))
    assert_close(cl.norm(p), cl.norm(tensor))
    assert_close(cl.inner(p, tensor), cl.norm(tensor) ** 2)
    assert_close(cl.restrict(p, 0, x[0, 0])(x[0, 1:]), p(x[0]))
    assert_close(p.on_grid(*x[:2].T)[1, 1, 1, 1], p(x[1]))


@given(mode_sets, mode_sets)
def test_sums_and_products_have_just_the_modes_that_they_need(first, second):
    (p, x), (q, _) = (drawn(cl.sparse(modes=list(modes))) for modes in (first, second))
    total, product = jax.jit(lambda p, q: (p + q, p * q))(p, q)
    pairs = itertools.product(first, second)
    assert set(map(tuple, product.lattice.modes)) == {tuple(np.add(*pair)) for pair in pairs}
    assert set(map(tuple, total.lattice.modes)) == first | second
    values = [matrix(s.lattice, x) @ np.asarray(s.coefficients) for s in (p, q, total, product)]
    assert_close(values[2], values[0] + values[1])
    assert_close(values[3], values[0] * values[1])


def test_sparse_grids_mix_with_lattices():
    (p, x), (q, _) = drawn(cl.smolyak(3, 3)), drawn(cl.bcc(3))
    assert_close((p * q - p**2 + q)(x), p(x) * q(x) - p(x) ** 2 + q(x))
    part = [(0, 1), (-1, 0.5), (-1, 1)]
    for source, target in [(q, cl.sparse(2, 3, domain=part)), (p, q.lattice), (p, cl.sparse(2, 3))]:
        assert_close(cl.resample(source, target).values, source(target.points))


def test_truncate_keeps_its_bound():
    p = cl.interpolate(simulations.decaying, cl.sparse(4, 12), batched=True)
    short = cl.truncate(p, 1e-3)
    assert cl.sparse(modes=short.lattice.modes).size < p.lattice.size / 2
    assert 0.9e-3 < abs((p - short).coefficients).sum() <= 1e-3
    assert cl.truncate(p, 1e9).lattice.size == 1


def test_a_thousand_axes_in_single_precision():
    with jax.enable_x64(False):
        grid = cl.sparse([2, 2, *[1] * 998], 1000, domain=[(0, 1)] * 1000)
        slopes = np.linspace(0, 1e-3, 1000)
        p = cl.interpolate(lambda x: x[0] * x[1] + x @ slopes, grid)
        x = jnp.full(1000, 0.25)
        found = [(2 * p + 1)(x), jax.grad(p)(x)[1], cl.integral(p), grid.weights.sum()]
        found += [cl.integral(p, range(1, 1000))([1.0]), cl.norm(p) ** 2 / cl.inner(p, p)]
        np.testing.assert_allclose(found, [1.375, 0.25, 0.5, 1, 0.75, 1], rtol=1e-3)
        assert p(x).dtype == np.float32
        assert np.isnan(p(x.at[700].set(2)))


def test_single_precision_keeps_its_digits_and_its_range():
    with jax.enable_x64(False):
        wave = cl.interpolate(lambda x: jnp.cos(1.5 * x[0]), cl.smolyak(10, 1))
        x = np.linspace(-1, 1, 999)
        np.testing.assert_allclose(wave(x[:, None]), np.cos(1.5 * x), atol=5e-6)
        one = cl.Series(cl.sparse(0, 100, domain=[(0, 1e3)] * 50 + [(0, 1e-3)] * 50), [1.0])
        np.testing.assert_allclose([cl.integral(one), cl.norm(one), cl.inner(one, one)], 1, 1e-4)


@pytest.mark.parametrize("name", ["OTL circuit", "wing weight", "five variables"])
@pytest.mark.parametrize("family", [cl.sparse, cl.smolyak])
def test_the_error_estimate(name, family):
    f, box = simulations.PROBLEMS[name]
    p = cl.interpolate(f, family(4, len(box), domain=box), batched=True)
    _, x = drawn(p.lattice, count=2000)
    assert 1 < cl.error_estimate(p) / abs(p(x) - f(x)).max() < 300


def test_extrema_among_many_local_ones():
    # Styblinski and Tang's function has 2^dim minima.
    modes = np.vstack([np.zeros((1, 30)), *(k * np.eye(30) for k in range(1, 5))])
    grid = cl.sparse(modes=modes, domain=[(-5, 5)] * 30)
    p = cl.interpolate(lambda x: (x**4 - 16 * x**2 + 5 * x).sum() / 2, grid)
    where, _ = cl.minimize(p)
    assert_close(where, np.full(30, np.roots([4, 0, -32, 5]).min()))
    assert_close(cl.maximize(p)[1], 125.0 * 30)


def test_an_extremum_of_variables_that_interact(rng):
    mixing, centre = rng.normal(size=(12, 9)), rng.uniform(-0.5, 0.5, 9)

    def lowest(shift):
        bowl = cl.interpolate(
            lambda x: ((mixing @ (x - shift * centre)) ** 2).sum(), cl.sparse(2, 9)
        )
        return cl.minimize(bowl)[0]

    for found in jax.jvp(lowest, (1.0,), (1.0,)):
        assert_close(found, centre)


@pytest.mark.parametrize("way", ["factorised", "joint", "pooled"])
def test_fit(way, monkeypatch):
    if way != "factorised":
        monkeypatch.setattr(inverse, "_MOST_DENSE_ENTRIES", 0)
    if way == "pooled":
        monkeypatch.setattr(precondition, "LARGEST_GRAM", 0)
    # Each way has its own number of points, and so its own program.
    _, x = drawn(TEN, count=300 + len(way))
    y = np.cos(x.sum(axis=1) / 3)
    assert_close(cl.fit(x, y, TEN).coefficients, np.linalg.lstsq(matrix(TEN, x), y)[0])


def test_regress_learns_which_variables_matter(rng):
    def f(x):
        return x[:, 2] ** 3 + x[:, 2] * x[:, 7] - x[:, 7] ** 2

    x, new = rng.uniform(-1, 1, (2, 200, 12))
    r = cl.regress(x, f(x) + 0.01 * rng.normal(size=200), cl.sparse(3, 12))
    errors = r.series(new) - f(new)
    assert errors.std() < 0.005
    assert np.mean(abs(errors) < 2 * r.std(new)) > 0.8
    with pytest.warns(UserWarning, match="The degree limits"):
        cl.regress(x, f(x), cl.sparse(2, 12))


@pytest.mark.quick
def test_files_and_pickles(tmp_path):
    p, x = drawn(TEN, 2)
    cl.save(tmp_path / "p.npz", p)
    assert cl.load(tmp_path / "p.npz") == p == pickle.loads(pickle.dumps(p))
    exported = jax.export.export(jax.jit(lambda p: p(x)))(p).serialize()
    assert_close(jax.export.deserialize(exported).call(p), p(x))
    stored = cl.load(FIXTURE)
    assert stored.lattice == cl.smolyak(2, 4, domain=UNEVEN)
    assert_close(stored([0.5, 2.0, -1.5, 0.25]), 0.5 * 2.0 - 1.5**3)


@pytest.mark.parametrize("damage", [lambda a: a[::-1], lambda a: a + 1, lambda a: a / 1])
def test_a_file_with_other_modes_is_refused(tmp_path, damage):
    arrays = dict(np.load(FIXTURE))
    np.savez(tmp_path / "p.npz", **arrays | {"degrees": damage(arrays["degrees"])})
    with pytest.raises(ValueError, match="damaged"):
        cl.load(tmp_path / "p.npz")


PLANE = cl.sparse(3, 2)
ZERO = cl.Series(PLANE, np.zeros(PLANE.size))
WALL = pde.Dirichlet(0.0)
WIDE = cl.Series(cl.sparse(0, 40), [1.0])
REFUSALS = [
    (lambda: cl.sparse(modes=[(0, 0), (1, 1), (1, 0)]), r"holds \(1, 1\), but not \(0, 1\)"),
    (lambda: cl.sparse(modes=np.eye(40)), r"holds T_1\(x_39\), but not"),
    (lambda: cl.sparse(modes=[(0,), (0,)]), "more than once"),
    (lambda: cl.sparse(modes=[(0,), (-1,)]), "integers from 0"),
    (lambda: cl.sparse(modes=[(0,), (0.5,)]), "integers from 0"),
    (lambda: cl.sparse(modes=[0, 1]), "a row for each mode"),
    (lambda: cl.sparse(3), "either a `degree` and a `dim`"),
    (lambda: cl.sparse(30, 30), "too large"),
    (lambda: cl.smolyak(5, 1000), "too large"),
    (lambda: cl.smolyak(40, 2), "too large"),
    (lambda: cl.sparse(10**6, 2), "degree of at most"),
    (lambda: cl.sparse(1, 1001), "at most 1,000 axes"),
    (lambda: ZERO**10**6, "degree of at most"),
    (lambda: cl.Series(cl.sparse(3, 12), np.ones(455)) ** 6, "too large"),
    (lambda: PLANE.periods, "sparse grid has no `periods`"),
    (lambda: cl.transform(PLANE, ZERO.coefficients, method="hfft"), "sparse grid"),
    (lambda: cl.lebesgue_constant(PLANE), "`lebesgue_constant` does not take a sparse"),
    (lambda: cl.Piecewise.from_series([ZERO]), "from_series` does not take a sparse"),
    (lambda: pde.solve(PLANE, 1.0, WALL), "`solve` does not take a sparse"),
    (lambda: pde.solve_equation(PLANE, print, WALL), "`solve_equation` does not take a sparse"),
    (lambda: pde.evolve(PLANE, print, WALL, 0.0, [0, 1]), "`evolve` does not take a sparse"),
    (lambda: pde.eigenmodes(PLANE, print, WALL, 1), "`eigenmodes` does not take a sparse"),
    (lambda: pde.Space(PLANE, WALL), "`Space` does not take a sparse"),
    (lambda: pde.residual(print, ZERO, WALL), "`residual` does not take a sparse"),
    (WIDE.to_dense, "`to_dense` gives an array"),
    (WIDE.on_grid, "`on_grid` gives an array"),
]


@pytest.mark.quick
@pytest.mark.parametrize(("call", "message"), REFUSALS)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError, AttributeError), match=message):
        call()


def test_calls_that_need_only_the_modes():
    circle = cl.interpolate(lambda x: jnp.stack([x @ x - 0.5, x[0] - x[1]]), PLANE)
    assert_close(cl.roots(circle), np.array([[-0.5, -0.5], [0.5, 0.5]]))
    _, x = drawn(PLANE)
    np.testing.assert_allclose(cl.tabulate(circle, 1e-8)(x), circle(x), atol=1e-7)
    axes = [np.linspace(-1, 1, 6)] * 2
    assert_close(cl.from_grid(axes, circle.on_grid(*axes), PLANE).coefficients, circle.coefficients)

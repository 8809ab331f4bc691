import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.polynomial import chebyshev

import chebylat as cl
from chebylat._cell.basis import terms_of
from chebylat._evaluate import evaluate, numpy_sums, patches, sorting
from chebylat._kernels.chebyshev import polynomials
from chebylat._lattice.lattice import cell_of
from tests.support import oracle
from tests.support.cases import FAMILIES, VARIETY, assert_close, each, random_points, random_series

pytestmark = pytest.mark.optimised

PATHS = pytest.mark.parametrize("path", ["fused", "contraction", "nonuniform"])


@each(VARIETY)
def test_points_and_grids_agree_with_the_dense_sum(lattice):
    p, x = random_series(lattice, 2), random_points(lattice)
    assert_close(p(x), oracle.evaluate(p, x))
    axes = [x[: 2 + axis, axis] for axis in range(lattice.dim)]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    expected = oracle.evaluate(p, grid.reshape(-1, lattice.dim))
    assert_close(p.on_grid(*axes), expected.reshape(*grid.shape[:-1], 2))


@pytest.mark.parametrize(
    ("lattice", "count"),
    [(cl.cartesian(900, 1), 140_000), (cl.hexagonal(200), 3000), (cl.bcc(24), 2500)],
    ids=repr,
)
def test_the_paths_of_large_series_agree_across_many_chunks(lattice, count, rng):
    c, x = random_series(lattice).coefficients, jnp.asarray(random_points(lattice, count))
    weights = jnp.asarray(rng.normal(size=count))

    def run(path):
        values, pull_back = jax.vjp(lambda c: evaluate(cell_of(lattice), c, x, path), c)
        return values, *pull_back(weights)

    direct, fast = (jax.jit(run, static_argnums=0)(path) for path in ("contraction", "nonuniform"))
    assert_close(fast[0], direct[0])
    assert_close(fast[1], direct[1])
    assert_close(fast[1] @ c, weights @ direct[0])


@PATHS
@pytest.mark.parametrize("lattice", [cl.hexagonal(9), cl.bcc(4)], ids=repr)
def test_first_and_second_derivatives_hold_on_the_boundary(lattice, path):
    p, x = random_series(lattice), random_points(lattice)

    def f(x):
        return evaluate(cell_of(lattice), p.coefficients, x, path)

    first, second = jax.jit(jax.vmap(lambda x: (jax.grad(f)(x), jax.hessian(f)(x))))(x)
    dense = np.asarray(p.to_dense())
    at_points = chebyshev.chebval2d if lattice.dim == 2 else chebyshev.chebval3d
    for i, j in np.ndindex(lattice.dim, lattice.dim):
        once = chebyshev.chebder(dense, axis=i)
        assert_close(first[:, i], at_points(*x.T, once))
        assert_close(second[:, i, j], at_points(*x.T, chebyshev.chebder(once, axis=j)))


@PATHS
def test_mixed_derivatives_in_coefficients_and_points(path):
    lattice = cl.hexagonal(5)
    c, x = random_series(lattice).coefficients, jnp.asarray(random_points(lattice, 4))

    def loss(c, x):
        return jnp.sum(evaluate(cell_of(lattice), c, x, path) ** 2)

    def plain(c, x):
        dense = cl.Series(lattice, c).to_dense()
        powers = [np.eye(n) for n in dense.shape]
        tables = [
            jnp.stack([jnp.polyval(chebyshev.cheb2poly(row)[::-1], x[:, i]) for row in rows])
            for i, rows in enumerate(powers)
        ]
        return jnp.sum(jnp.einsum("ab,am,bm->m", dense, *tables) ** 2)

    expected = jax.jit(jax.hessian(plain, (0, 1)))(c, x)
    for outer in (jax.jacfwd, jax.jacrev):
        found = jax.jit(outer(jax.grad(loss, (0, 1)), (0, 1)))(c, x)
        jax.tree.map(assert_close, found, expected)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 2e-13), (np.float32, 3e-5)])
def test_the_kernels_slope_is_right_on_the_faces_and_next_to_them(dtype, tolerance):
    dense = np.multiply.outer(0.5 ** np.arange(30), [[1, 0.3], [-0.2, 0.1]]).astype(dtype)
    p = cl.Series.from_dense(dense)
    x = random_points(p.lattice, 1100).astype(dtype)
    x[3:43, 0] = np.outer([-1, 1], 1 - np.logspace(-12, -1, 20)).ravel()

    def f(x):
        return evaluate(cell_of(p.lattice), p.coefficients, x, "nonuniform")

    slopes = [chebyshev.chebder(dense.astype(float), axis=axis) for axis in range(3)]
    expected = np.stack([chebyshev.chebval3d(*x.T.astype(float), slope) for slope in slopes], 1)
    assert_close(jax.jit(jax.vmap(jax.grad(f)))(x), expected, tolerance)


@pytest.mark.parametrize(("count", "points"), [(1, 3), (16, 300), (17, 300), (900, 4), (900, 9)])
def test_tables_of_polynomials_lose_only_a_rounding_error_per_degree(count, points):
    x = np.r_[1, -1, 1 - np.logspace(-9, 0, points - 2)]
    expected = np.cos(np.arange(count)[:, None] * np.arccos(x))
    assert_close(jax.jit(polynomials, static_argnums=1)(x, count), expected, 4e-16 * count)


def test_a_batch_whose_members_have_many_points_each():
    lattice = FAMILIES["hexagonal"]
    p, x = random_series(lattice, 2), random_points(lattice, 10_000).reshape(2, -1, 2)
    found = jax.vmap(lambda c, x: cl.Series(lattice, c)(x), (1, 0))(p.coefficients, x)
    assert_close(found, [oracle.evaluate(p, x[i])[:, i] for i in range(2)])


def test_an_exported_program_takes_any_number_of_points():
    lattice = cl.hexagonal(24)
    c = random_series(lattice).coefficients

    @jax.jit
    def all_three(c, x):
        values, pull_back = jax.vjp(lambda c, x: cl.Series(lattice, c)(x), c, x)
        return values, *pull_back(jnp.ones_like(values))

    points = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n, 2"), float)
    exported = jax.export.export(all_three)(c, points)
    dense = np.asarray(cl.Series(lattice, c).to_dense())
    for count in (3, 9001):
        x = random_points(lattice, count)
        values, in_coefficients, in_points = exported.call(c, x)
        assert_close(values, chebyshev.chebval2d(*x.T, dense))
        assert_close(in_points[:, 1], chebyshev.chebval2d(*x.T, chebyshev.chebder(dense, axis=1)))
        assert_close(in_coefficients @ c, values.sum())


@PATHS
def test_every_axis_of_a_call_can_be_symbolic(path):
    lattice = cl.bcc(4)
    p, x = random_series(lattice, 2), random_points(lattice, 12)
    specs = jax.export.symbolic_args_specs(
        (p.coefficients, x.reshape(3, 4, 3)), ["_, k", "m, n, _"]
    )
    exported = jax.export.export(jax.jit(lambda c, x: evaluate(cell_of(lattice), c, x, path)))(
        *specs
    )
    found = exported.call(p.coefficients, x.reshape(3, 4, 3))
    assert_close(found, oracle.evaluate(p, x).reshape(3, 4, 2))


def test_sorting_visits_each_point_once_and_keeps_their_order(rng):
    count = 2**17 + 1001  # two runs, which overlap
    x, weights = rng.uniform(-1, 1, (3, count)), rng.normal(size=(1, count))
    x[:, :2] = -1, 1

    def add(total, weights, x):
        return total + (weights * x).sum(axis=1)

    mapped = jax.jit(lambda x: sorting.map_sorted(jnp.negative, 2048, x))(x)
    folded = jax.jit(lambda *data: sorting.fold_sorted(add, jnp.zeros(3), 2048, *data))(weights, x)
    np.testing.assert_array_equal(mapped, -x)
    assert_close(folded, x @ weights[0])


def test_both_ways_to_add_patches_agree(rng):
    corners, vectors = rng.integers(4, size=(9, 2)), rng.normal(size=(2, 9, 4))
    arguments = jnp.ones((7, 8)), corners, [Partial(jnp.asarray, vector) for vector in vectors]
    expected = np.ones((7, 8))
    for (i, j), rows, columns in zip(corners, *vectors, strict=True):
        expected[i : i + 4, j : j + 4] += np.outer(rows, columns)
    assert_close(patches._all_at_once(*arguments), expected)
    assert_close(patches._one_by_one(*arguments), expected)


@pytest.mark.parametrize("axes", [(0, None), (None, 0), (0, 0)])
def test_vmap_over_series_points_or_both(axes):
    lattice = FAMILIES["hexagonal"]
    p, x = random_series(lattice, 4), random_points(lattice).reshape(4, 3, 2)
    table = oracle.evaluate(p, x.reshape(-1, 2)).reshape(4, 3, 4)
    batch = jax.vmap(cl.Series, (None, 1))(lattice, p.coefficients)
    first = cl.Series(lattice, p.coefficients[:, 0])
    found = jax.vmap(lambda p, x: p(x), axes)(
        first if axes[0] is None else batch, x[0] if axes[1] is None else x
    )
    expected = [
        table[0 if axes[1] is None else i, :, 0 if axes[0] is None else i] for i in range(4)
    ]
    assert_close(found, expected)


@pytest.mark.parametrize("shape", [(), (0,), (2, 0), (2, 3)])
def test_shapes(shape):
    p = random_series(cl.padua(3), 2, 4)
    assert p(np.zeros((*shape, 2))).shape == (*shape, 2, 4)


def test_a_point_outside_is_nan_and_spoils_no_other():
    p = cl.interpolate(lambda x: x[0] ** 3 * x[1], cl.padua(4, domain=[(0, 1), (0, 2)]))
    x = jnp.array([[0.5, 1], [1.001, 1], [np.nextafter(1, 2), 2], [np.nan, 1], [0.5, np.inf]])
    np.testing.assert_allclose(p(x), [0.125, np.nan, 2, np.nan, np.nan], rtol=1e-13)
    assert np.isnan(jax.grad(p)(x[1])).all()
    assert np.isnan(jax.hessian(p)(x[1])).all()
    assert np.isnan(jax.grad(lambda at: cl.integral(cl.restrict(p, 0, at)))(1.5))
    assert_close(p([[3, -2]], extrapolate=True), [-54.0])
    gradient = jax.grad(lambda p: jnp.nansum(p(x)))(p)
    assert_close(gradient.coefficients, jax.grad(lambda p: p(x[:3:2]).sum())(p).coefficients)
    np.testing.assert_allclose(p.on_grid([1, 2], [1]), [[1], [np.nan]])
    assert_close(p.on_grid([1, 2], [1], extrapolate=True), [[1.0], [8.0]])


def test_a_long_axis_on_a_grid():
    p = cl.interpolate(lambda x: jnp.cos(300 * x[0]) * x[1], cl.cartesian((600, 1), 2))
    x = np.linspace(-1, 1, 700)
    assert_close(p.on_grid(x, [0.5, 1]), np.outer(np.cos(300 * x), [0.5, 1]))


def test_dense_coefficients_are_numpys(rng):
    dense, x = rng.normal(size=(4, 1, 3)), rng.uniform(-1, 1, (5, 3))
    p = cl.Series.from_dense(dense)
    assert_close(p(x), chebyshev.chebval3d(*x.T, dense))
    assert_close(p.to_dense(), dense)
    vector = cl.Series.from_dense(dense[:, 0], domain=[(0, 2)])
    assert_close(vector(x[:, :1] + 1), chebyshev.chebval(x[:, 0], dense[:, 0]).T)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda p: p(np.zeros((2, 3))), ValueError, r"\(\.\.\., 2\); got \(2, 3\)"),
        (lambda p: p(0.5), ValueError, "must have shape"),
        (lambda p: p([1j, 0]), TypeError, "must be real"),
        (lambda p: p.on_grid([0.0]), ValueError, "takes 2 one-dimensional"),
        (lambda p: cl.Series.from_dense([1, 2])([0.1, 0.2]), ValueError, r"x\[\.\.\., None\]"),
        (lambda p: cl.Series.from_dense(1.0), ValueError, "non-empty axis"),
        (lambda p: cl.Series(p.lattice, np.ones(3)), ValueError, "must have shape"),
        (lambda p: jax.tree.map(lambda c: c[None], p)([0, 0]), ValueError, "jax.vmap"),
    ],
)
def test_bad_input_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call(random_series(cl.padua(3)))


@pytest.mark.parametrize("tabulate", [numpy_sums.quick_table, numpy_sums.careful_table])
@pytest.mark.parametrize("lattice", [cl.cartesian(9, 1), cl.hexagonal(6), cl.bcc(4)], ids=repr)
def test_the_twins_in_numpy_agree_with_jax(lattice, tabulate, rng):
    p, x = cl.Series(lattice, rng.normal(size=(lattice.size, 2))), random_points(lattice, 20)
    terms, coefficients = terms_of(cell_of(lattice)), np.asarray(p.coefficients)
    in_numpy = numpy_sums.ModeSum(terms.modes, terms.expand_in_numpy(coefficients), tabulate)
    assert_close(in_numpy(np.asarray(x), points_at_once=7), p(x))
    assert_close(terms.to_dense_in_numpy(coefficients), p.to_dense())

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.sharding import PartitionSpec as P
from scipy.interpolate import BSpline

import chebylat as cl
from chebylat._evaluate.angles import AngleGrid
from chebylat._evaluate.smoothing import Kernel
from chebylat._table import sizing
from tests.support import oracle
from tests.support.cases import BOX, FAMILIES, VARIETY, assert_close, random_points, random_series
from tests.test_devices import MODES, run_sharded


@pytest.fixture(scope="module")
def smooth():
    p = cl.interpolate(lambda x: jnp.sin(x[0] + x[1]) + x[0] ** 2, cl.padua(22, domain=BOX[:2]))
    return p, cl.tabulate(p, 1e-10)


@pytest.mark.parametrize(
    ("lattice", "value_shape", "dtype", "tol"),
    [
        (cl.cartesian(3000, 1), (), np.float64, 1e-7),
        (VARIETY["line"], (2, 3), np.complex64, 1e-3),
        (FAMILIES["octagonal"], (2,), np.complex128, 1e-12),
        (FAMILIES["bcc"], (), np.float32, 1e-2),
        (VARIETY["flat axis"], (), np.float64, 1e-9),
        (VARIETY["one node"], (), np.float64, 1e3),
        (VARIETY["D4"], (), np.float64, 1e-3),
    ],
    ids=repr,
)
def test_a_rough_series_keeps_its_tolerance(lattice, value_shape, dtype, tol):
    p = random_series(lattice, *value_shape, dtype=dtype)
    x = random_points(lattice, 300).astype(np.finfo(dtype).dtype)
    found, expected = cl.tabulate(p, tol)(x), oracle.evaluate(p, x.astype(float))
    assert (found.shape, found.dtype) == (expected.shape, dtype)
    assert abs(found - expected).max() <= tol


@settings(max_examples=8)
@given(st.integers(1, 40), st.integers(2, 12))
def test_the_bound_is_nearly_reached_by_one_mode(degree, digits):
    p, tol = cl.Series.from_dense(np.eye(41)[degree]), 10.0**-digits
    angles = np.linspace(0, np.pi, 2000)
    error = abs(cl.tabulate(p, tol)(np.cos(angles)[:, None]) - np.cos(degree * angles)).max()
    assert tol / 100 < error <= tol


@pytest.mark.parametrize("width", sizing._WIDTHS)
def test_a_table_is_scipys_spline_on_both_sides_of_each_knot(width, rng):
    steps = 7
    samples = np.pad(rng.normal(size=steps), width // 2, "symmetric")
    knots = (np.arange(steps + 2 * width) - width + 0.5) * np.pi / steps
    inner = np.cos(knots[width:-width])
    x = (inner[:, None] + np.arange(-9, 10) * np.spacing(inner)[:, None]).ravel()
    found = cl.Table(jnp.asarray(samples), ((-1.0, 1.0),), width, False)(x[:, None])
    assert_close(found, BSpline(knots, samples, width - 1)(np.arccos(x)), 1e-14)


def test_derivatives_hold_on_the_faces_and_next_to_them(smooth):
    p, near = smooth
    x = random_points(p.lattice, 20)
    x[3:15, 0] = 1.5 - 10.0 ** -np.arange(1, 13)
    x[15] = 0.75, -0.5
    first, second = jax.jit(jax.vmap(lambda x: (jax.grad(near)(x), jax.hessian(near)(x))))(x)
    cosine, sine = np.cos(x.sum(axis=1)), np.sin(x.sum(axis=1))
    assert_close(first, cosine[:, None] + x * [2, 0], 1e-7)
    assert_close(second, np.diag([2, 0]) - sine[:, None, None], 1e-4)


@pytest.mark.parametrize(
    ("lattice", "value_shape", "count", "tol"),
    [
        (VARIETY["line"], (), 1, 1e-9),
        (cl.padua(3), (300, 2), 8, 1e-9),
        (FAMILIES["bcc"], (3,), 1, 1e-6),
        (cl.cartesian(2, 4), (), 3, 1e-12),
    ],
    ids=repr,
)
def test_a_few_points_and_their_slopes(lattice, value_shape, count, tol):
    p, x = random_series(lattice, *value_shape), random_points(lattice)[:count]
    near = cl.tabulate(p, tol)
    values, slopes = jax.jit(lambda near, x: jax.jvp(near, (x,), (np.ones(x.shape),)))(near, x)
    assert abs(values - oracle.evaluate(p, x)).max() <= tol
    assert_close(slopes, oracle.evaluate(cl.gradient(p), x).sum(axis=-1), 1000 * tol)


def test_a_point_outside_is_nan_and_spoils_no_other(smooth):
    p, near = smooth
    x = np.array([[0.5, 1], [1.501, 1], [np.nextafter(1.5, 2), -2], [np.nan, 1], [0.5, np.inf]])
    assert np.isnan(near(x)).tolist() == [False, True, False, True, True]
    np.testing.assert_allclose(near(x), p(x), rtol=0, atol=1e-10)
    assert np.isnan(jax.grad(near)(x[1])).all()


def test_a_table_is_linear_in_its_leaf(smooth):
    p, near = smooth
    x = random_points(p.lattice)

    def loss(near):
        return jnp.sum(near(x) * x[:, 0]) + jax.vmap(jax.grad(near))(x).sum()

    value, gradient = jax.jit(jax.value_and_grad(loss))(near)
    assert_close(jnp.vdot(*jax.tree.leaves((gradient, near))), value)
    both = jax.tree.map(lambda samples: jnp.stack([samples, -samples]), near)
    found = jax.vmap(lambda near, x: near(x))(both, x[:2])
    assert_close(found, near(x)[:2] * np.array([1, -1]))


def test_a_traced_particle_circles(strict):
    field = cl.interpolate(lambda x: jnp.stack([-x[1], x[0]]), cl.padua(1))
    velocity = jax.jit(cl.tabulate(field, 1e-12))

    def step(x, _):
        return x + 0.01 * velocity(x), None

    end = jax.jit(lambda x: jax.lax.scan(step, x, length=100)[0])(jnp.array([0.5, 0]))
    assert_close(complex(*end), 0.5 * (1 + 0.01j) ** 100, 1e-11)


def test_single_precision():
    with jax.enable_x64(False):
        p = cl.interpolate(lambda x: jnp.exp(-x @ x), cl.hexagonal(16))
        x = random_points(p.lattice, 500).astype(np.float32)
        near = cl.tabulate(p, 2e-6)
        assert abs(near(x) - p(x)).max() <= 2e-6
        with pytest.raises(ValueError, match=r"below the rounding error.*Turn on x64"):
            cl.tabulate(p, 1e-7)
    assert near(x.astype(float)).dtype == np.float64


@MODES
def test_sharded_points_stay_sharded(smooth, mode):
    p, near = smooth
    x = random_points(p.lattice, 10_000)
    run_sharded(lambda near, x: jax.vmap(jax.grad(near))(x), mode, near, x)


def test_under_shard_map(smooth):
    p, near = smooth
    x, mesh = random_points(p.lattice), jax.make_mesh((4,), ("batch",))
    mapped = jax.shard_map(near, mesh=mesh, in_specs=P("batch"), out_specs=P("batch"))
    found = jax.jit(mapped)(jax.device_put(x, jax.NamedSharding(mesh, P("batch"))))
    assert_close(found, oracle.evaluate(p, x), 1e-10)


def test_a_pickle_names_only_the_public_class(smooth):
    p, near = smooth
    pickled, x = pickle.dumps(near), random_points(p.lattice)
    assert b"chebylat._" not in pickled
    np.testing.assert_array_equal(pickle.loads(pickled)(x), near(x))


def test_an_exported_program_takes_a_table_and_any_number_of_points(smooth):
    p, near = smooth
    both = jax.jit(lambda near, x: jax.vmap(jax.value_and_grad(near))(x))
    points = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n, 2"), float)
    exported, x = jax.export.export(both)(near, points), random_points(p.lattice, 3000)
    jax.tree.map(assert_close, exported.call(near, x), both(near, x))
    pytest.importorskip("flatbuffers")
    assert jax.export.deserialize(exported.serialize()).in_tree == exported.in_tree


def test_the_size_follows_the_coefficients_and_not_the_degree():
    def size(degree):
        p = cl.Series.from_dense(np.pad(np.ones((9, 2)), [(0, degree - 8), (0, degree - 1)]))
        modes, masses = p.lattice.modes, np.asarray(p.coefficients)[:, None]
        return sizing.Sizing(modes, masses, masses.dtype).choose(1e-6)

    assert size(10) == size(100)
    assert size(10).steps[0] > 4 * size(10).steps[1]


def test_modes_beyond_the_grid_count_in_full():
    rough = sizing.Sizing(np.array([[0], [50]]), np.array([[1.0], [0.25]]), np.dtype(float))
    assert rough.bound(AngleGrid((10,), Kernel(6))) == pytest.approx(0.25)


def spike(dim, degree):
    return cl.Series.from_dense(np.pad(np.ones((1,) * dim), (degree, 0)))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda p: cl.tabulate(p, 1e-17), ValueError, "below the rounding error"),
        (lambda p: cl.tabulate(0 * p, 0), ValueError, "below the rounding error"),
        (lambda p: cl.tabulate(p, -1), ValueError, "one finite number"),
        (lambda p: cl.tabulate(p, np.nan), ValueError, "one finite number"),
        (lambda p: cl.tabulate(p * np.nan, 1), ValueError, "NaN or infinite"),
        (lambda p: cl.tabulate(jnp.sin, 1), TypeError, "must be a Series"),
        (lambda p: jax.jit(lambda p: cl.tabulate(p, 1))(p), TypeError, "Call it once outside"),
        (lambda p: cl.tabulate(spike(5, 1), 1), ValueError, "1 to 4 dimensions"),
        (lambda p: cl.tabulate(spike(4, 25), 1e-13), ValueError, "limit is 1 GiB"),
        (lambda p: cl.tabulate(p, 1)(np.zeros(3)), ValueError, r"\(\.\.\., 2\); got \(3,\)"),
        (lambda p: cl.tabulate(p, 1)([1j, 0]), TypeError, "must be real"),
        (lambda p: cl.tabulate(p, 1)([2, 0], extrapolate=True), ValueError, "the series itself"),
    ],
)
def test_bad_input_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call(random_series(cl.padua(3)))

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
from hypothesis import given
from hypothesis import strategies as st
from numpy import cos, exp, pi, sin
from numpy.polynomial import chebyshev

import chebylat as cl
from tests.support import oracle
from tests.support.cases import FAMILIES, each, random_series

EPS = np.finfo(float).eps
precisions = pytest.mark.parametrize("dtype", [np.float64, np.float32])
seeds = given(seed=st.integers(0, 10_000))


def series(f, degree, dim=None, domain=None, dtype=np.float64):
    """`f` of [-1, 1]^dim, moved to `domain`. SciPy transforms it, so nothing is compiled."""
    dim = dim or f.__code__.co_argcount
    x = np.meshgrid(*[cos(pi * np.arange(degree + 1) / degree)] * dim, indexing="ij")
    values = np.stack(np.broadcast_arrays(x[0], *(f(*x) if dim > 1 else [f(*x)]))[1:], axis=-1)
    dense = scipy.fft.dctn(values, 1, axes=range(dim)) / degree**dim
    for axis in range(dim):
        np.moveaxis(dense, axis, 0)[[0, -1]] /= 2
    lattice = cl.cartesian(degree, dim, domain=domain)
    return cl.Series(lattice, dense.reshape(-1, dim).astype(dtype))


def assert_roots(p, expected, tolerance):
    """The roots are `expected`, given on [-1, 1]^dim, one to one and in order."""
    found, (low, high) = np.asarray(cl.roots(p)), np.transpose(p.lattice.domain)
    expected = np.reshape(expected, (-1, p.lattice.dim))
    assert (found.shape, found.dtype) == (expected.shape, p.coefficients.dtype)
    assert np.all(np.diff(found[:, 0]) >= 0)
    assert np.all((low.astype(found.dtype) <= found) & (found <= high.astype(found.dtype)))
    if len(found):
        distances = abs((2 * (found - low) / (high - low) - 1)[:, None] - expected).max(axis=2)
        assert sorted(distances.argmin(axis=0)) == list(range(len(found)))
        assert distances.min(axis=0).max() <= tolerance


def grid(*axes):
    return list(itertools.product(*axes))


def planted(rng, dim, count):
    """A system whose roots are where `count` planes of each of `dim` families cross."""
    normals = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    offsets = np.linspace(-1, 1, count) + rng.uniform(-0.5, 0.5, (dim, count)) / count
    mixing = np.linalg.qr(rng.normal(size=(dim, dim)))[0]

    def f(*x):
        heights = np.stack(x, axis=-1) @ normals.T
        factors = (heights[..., None] - offsets).prod(axis=-1)
        factors[..., 0] += x[0] * factors[..., 1]
        return np.moveaxis(factors @ mixing, -1, 0)

    crossings = np.array(grid(*offsets)) @ normals
    return f, crossings[abs(crossings).max(axis=1) <= 1]


@precisions
@seeds
def test_one_dimension_agrees_with_numpy(dtype, seed):
    rng = np.random.default_rng(seed)
    c = rng.normal(size=rng.integers(2, 150)).astype(dtype)
    z = chebyshev.chebroots(c.astype(float))
    p = cl.Series(cl.cartesian(len(c) - 1, 1), c)
    assert_roots(p, z[(z.imag == 0) & (abs(z) <= 1)].real, max(np.finfo(dtype).eps, 1e-12))


def test_thousands_of_roots():
    line, top = cl.cartesian(2000, 1), np.arange(2001) == 2000
    assert_roots(cl.Series(line, 1.0 * top), cos(pi * np.arange(0.5, 2000) / 2000), 4 * EPS)
    touching = cl.Series(line, 1.0 * top + top[::-1])
    assert_roots(touching, cos(pi * np.arange(1, 2000, 2) / 2000), 1e-9)
    assert_roots(series(lambda x: sin(500 * pi * x), 2000), np.linspace(-1, 1, 1001), 4 * EPS)


@pytest.mark.parametrize(("dim", "count"), [(2, 7), (3, 3), (4, 2)])
@seeds
def test_planted_roots(dim, count, seed):
    f, expected = planted(np.random.default_rng(seed), dim, count)
    assert_roots(series(f, count + 1, dim), expected, 1e-11)


@precisions
@seeds
def test_a_linear_system_has_its_root_on_any_cut_face_or_corner(dtype, seed):
    rng = np.random.default_rng(seed)
    dim = rng.integers(2, 5)
    matrix = rng.normal(size=(dim, dim))
    root = np.where(rng.random(dim) < 0.7, rng.integers(-2, 3, dim) / 2, rng.uniform(-1, 1, dim))
    p = series(
        lambda *x: np.tensordot(matrix, np.stack(x, -1) - root, (1, -1)), 1, dim, None, dtype
    )
    assert_roots(p, root, 8 * np.finfo(dtype).eps * np.linalg.cond(matrix))


@precisions
@pytest.mark.parametrize("domain", [(-1, 1), (0, 1e-30), (-1e30, 3e30), (1000, 1001)], ids=str)
def test_any_box_and_components_of_unlike_scale(domain, dtype):
    def f(x, y):
        return 1e25 * sin(2 * pi * x) * exp(y), 1e-25 * (y**3 - y)

    p = series(f, 32, domain=[domain, (-2, 5)], dtype=dtype)
    steps = max(map(abs, domain)) / (domain[1] - domain[0])
    assert_roots(p, grid(np.linspace(-1, 1, 5), [-1, 0, 1]), (16 + steps) * np.finfo(dtype).eps)


def test_rounded_nodes_of_a_far_off_box_lose_no_root():
    low, high, double = 1e6 + 0.1, 1e6 + 1.4, 1e6 + 0.5
    line = cl.cartesian(12, 1, domain=[(low, high)])
    p = cl.interpolate(lambda x: (x[0] - low) * (x[0] - high) * (x[0] - double) ** 2, line)
    assert_roots(p, [-1, 0.8 / 1.3 - 1, 1], 1e-4)


@seeds
def test_close_pairs_come_apart_and_near_misses_are_no_roots(seed):
    a = np.random.default_rng(seed).choice([-1, -5e-7, 0, 0.5, 1 - 1e-6, sin(seed)])
    b = a + 1e-6
    assert_roots(series(lambda x: (x - a) * (x - b) * exp(x / 2), 20), [a, b], 1e-8)
    pair = series(lambda x, y: ((x - a) * (x - b) + y - x / 2, (y - x / 2) * (2 + x)), 3)
    assert_roots(pair, [(a, a / 2), (b, b / 2)], 1e-8)
    assert_roots(series(lambda x: (x - a) ** 2 + 1e-13, 4), [], 0)


@precisions
@pytest.mark.parametrize("order", [2, 3, 4, 6])
@pytest.mark.parametrize("a", [-1, 0, 0.3])
def test_a_multiple_root_comes_once(a, order, dtype):
    p = series(lambda x: (x - a) ** order * exp(x / 2), 24, dtype=dtype)
    assert_roots(p, [a], (100 * np.finfo(dtype).eps) ** (1 / order))


SINGULAR = {
    "tangent circles": (
        lambda x, y: (x**2 + y**2 - 0.25, (x - 0.6) ** 2 + (y - 0.8) ** 2 - 0.25),
        [0.3, 0.4],
        1e-7,
    ),
    "touching a face": (lambda x, y: (x**2 + y**2 - 1, x - 1), [1, 0], 1e-7),
    "osculating": (
        lambda x, y: (y - x**2, (y - x**2) * (2 + x) + (x - 0.2) ** 3),
        [0.2, 0.04],
        1e-4,
    ),
    "monkey saddle": (lambda x, y: (x * y, x**2 - y**2), [0, 0], 1e-7),
    "one idle component": (lambda x, y: (x**2 + y**2, 0), [0, 0], 1e-7),
    "four squares": (lambda x, y, z, w: (x**2, y**2, (z - 1) ** 2, w**2), [0, 0, 1, 0], 1e-7),
}


@pytest.mark.parametrize(("f", "root", "tolerance"), SINGULAR.values(), ids=SINGULAR)
def test_a_singular_root_of_a_system_comes_once(f, root, tolerance):
    assert_roots(series(f, 3), root, tolerance)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: 1,
        lambda x: x - 1 - 1e-12,
        lambda x, y: (x + y, x + y + 1e-9),
        lambda x, y: (x - 3, 0),
        lambda x, y: (x**2 + y**2 - 0.5, (x**2 + y**2 - 0.5) * (x + 2) + 1e-7),
        lambda x, y, z: (x, y, z**2 + 0.01),
    ],
)
def test_no_roots(f):
    assert_roots(series(f, 3), [], 0)


def shared_factor(g):
    return lambda x, y: (g(x, y), g(x, y) * (x + 2))


NOT_ISOLATED = {
    "zero": (lambda x: 0, 3),
    "zero to rounding": (lambda x: x * exp(-100 * x**2), 150),
    "line": (lambda x, y: (x + y, 2 * x + 2 * y), 1),
    "across a corner": (lambda x, y: (x + y - 1.99, 2 * x + 2 * y - 3.98), 1),
    "a face": (shared_factor(lambda x, y: x - 1), 2),
    "circle": (shared_factor(lambda x, y: x**2 + y**2 - 0.5), 3),
    "tiny circle": (shared_factor(lambda x, y: x**2 + y**2 - 1e-11), 3),
    "waves": (lambda x, y: (sin(9 * x + y) * cos(4 * y), sin(9 * x + y) * cos(5 * x * y)), 40),
    "curve in space": (lambda x, y, z: (x**2 + y**2 + z**2 - 0.5, x + z, (x + z) * (2 + y)), 2),
    "solid": (lambda x, y, z, w: (x + y, x + y, x + y, 0), 1),
}


@pytest.mark.parametrize(("f", "degree"), NOT_ISOLATED.values(), ids=NOT_ISOLATED)
def test_roots_that_are_not_isolated_are_refused(f, degree):
    with pytest.raises(ValueError, match="not isolated"):
        cl.roots(series(f, degree))


@each(FAMILIES)
def test_every_family_has_the_roots_of_its_dense_coefficients(lattice):
    p = random_series(lattice, lattice.dim)
    found = np.asarray(cl.roots(p))
    assert abs(oracle.evaluate(p, found)).max() < 1e-11
    same = cl.roots(cl.Series.from_dense(p.to_dense(), domain=lattice.domain))
    np.testing.assert_allclose(found, same, rtol=0, atol=1e-12)


def test_critical_points_on_the_faces_survive_differentiation():
    p = cl.interpolate(lambda x: jnp.cos(3 * jnp.pi * x).sum(), cl.cartesian(60, 2))
    assert_roots(cl.gradient(p), grid(*[np.linspace(-1, 1, 7)] * 2), 1e-12)


def test_without_x64(strict):
    with jax.enable_x64(False):
        p = cl.interpolate(lambda x: jnp.sin(jnp.pi * x[0]), cl.cartesian(20, 1, domain=[(0, 4)]))
        assert isinstance(cl.roots(p), jax.Array)
        assert_roots(p, np.linspace(-1, 1, 5), 1e-6)
        assert_roots(cl.gradient(p), [-0.75, -0.25, 0.25, 0.75], 1e-6)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("p", "message"),
    [
        (random_series(cl.padua(2)), r"shape \(2,\).*gradient"),
        (random_series(cl.padua(2), 3), r"shape \(2,\)"),
        (random_series(cl.cartesian(2, 1), 2), "scalar"),
        (random_series(cl.cartesian(2, 1), dtype=complex), "real"),
        (random_series(cl.cartesian(1, 5), 5), "up to 4"),
        (cl.Series(cl.cartesian(1, 1), [1, np.nan]), "finite"),
        (cl.Series(cl.cartesian(1, 1), [np.inf, 1]), "finite"),
    ],
)
def test_bad_series_are_refused(p, message):
    with pytest.raises(ValueError, match=message):
        cl.roots(p)


def test_only_a_concrete_series_is_taken():
    with pytest.raises(TypeError, match="must be a Series"):
        cl.roots(np.sin)
    with pytest.raises(TypeError, match="cannot run under `jit`"):
        jax.jit(cl.roots)(random_series(cl.cartesian(2, 1)))

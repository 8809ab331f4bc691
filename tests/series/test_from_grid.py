"""`from_grid`, against SciPy's splines and Gauss-Chebyshev sums."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import xarray
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.cbook import get_sample_data
from scipy.interpolate import RectBivariateSpline, make_interp_spline

import chebylat as cl
from chebylat._gridded import spline
from tests.support.cases import VARIETY, assert_close, each, random_series

X = np.linspace(0, 1, 6)
Y = np.linspace(-2, 2, 5)
PLANE = cl.hexagonal(4, domain=[(0, 1), (-2, 2)])
VALUES = np.add.outer(X**2, Y)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


@given(st.integers(1, 7), st.integers(0, 999), st.booleans())
def test_it_is_the_spline_with_its_high_modes_cut_off(order, seed, banded):
    rng = np.random.default_rng(seed)
    x = np.cumsum(rng.uniform(0.3, 1, 24))
    x = 2.4 * (x - x[0]) / np.ptp(x) - 1.2
    y = rng.normal(size=24)
    nodes = np.cos(np.pi * (np.arange(2**17) + 0.5) / 2**17)
    expected = scipy.fft.dct(make_interp_spline(x, y, order)(nodes))[:13] / len(nodes)
    expected[0] /= 2
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(spline, "_MOST_ENTRIES", 0 if banded else 10**6)
        patch.setattr(spline, "_KNOTS_PER_INTERVAL", 10**6)
        p = cl.from_grid([x], y, cl.cartesian(12, 1), order=order)
    assert_close(p.coefficients, expected, 1e-8 if order == 1 else 1e-12)


@each(VARIETY)
def test_it_undoes_on_grid_on_every_lattice(lattice):
    p = random_series(lattice, 2, dtype=np.complex128)
    counts = np.maximum(p.terms()[0].max(axis=0) + 1, 16)
    waves = [np.cos(np.linspace(0, np.pi, n if lattice.dim > 3 else 12 * n)) for n in counts]
    axes = [
        low + (high - low) * (t + 1) / 2 for (low, high), t in zip(p.domain, waves, strict=True)
    ]
    found = cl.from_grid(axes, p.on_grid(*axes), lattice, order=11)
    assert_close(found.coefficients, p.coefficients, 1e-9)


def test_a_smooth_function_reaches_nine_digits(rng):
    x = np.linspace(-1, 1, 64)
    points = rng.uniform(-1, 1, (1000, 2))

    def f(x, y):
        return np.sin(3 * x + y) * np.exp(-x * y)

    p = cl.from_grid([x, x], f(x[:, None], x), cl.hexagonal(24), order=7)
    assert_close(p(points), f(*points.T), 1e-9)


def test_terrain_is_as_good_as_a_spline_or_a_fit():
    heights = get_sample_data("jacksboro_fault_dem.npz")["elevation"][:201, :201]
    seen, unseen = np.arange(0, 201, 2), np.arange(1, 200, 2)
    box = [(0, 200)] * 2

    def error(values):
        return rms(values - heights[1::2, 1::2])

    def on(lattice):
        return error(cl.from_grid([seen, seen], heights[::2, ::2], lattice).on_grid(unseen, unseen))

    cubic = RectBivariateSpline(seen, seen, heights[::2, ::2])(unseen, unseen)
    assert on(cl.hexagonal(200, domain=box)) < 1.05 * error(cubic)
    coarse = cl.hexagonal(16, domain=box)
    points = np.stack(np.meshgrid(seen, seen, indexing="ij"), axis=-1)
    assert on(coarse) < 1.05 * error(
        cl.fit(points, heights[::2, ::2], coarse).on_grid(unseen, unseen)
    )


def test_a_long_axis_beside_a_short_one():
    x = np.geomspace(1e-3, 1, 50_000)
    lattice = cl.cartesian((400, 1), 2, domain=[(1e-3, 1), (-2, 2)])
    values = np.cos(200 * x)[:, None] * Y

    def value(scale):
        return cl.from_grid([x, Y], scale * values, lattice)([0.3, 1.5])

    assert_close(jax.value_and_grad(value)(2.0), np.array([3, 1.5]) * np.cos(60), 1e-11)


@pytest.mark.quick
def test_it_is_linear_under_every_transformation(strict):
    def value(values):
        return cl.from_grid([X, Y], values, PLANE)(np.array([0.3, 0.5]))

    assert_close(jax.jit(jax.vmap(value))(np.stack([VALUES, -VALUES])), [0.59, -0.59])
    assert_close(np.sum(jax.grad(value)(VALUES) * VALUES), 0.59)
    assert np.isnan(jax.jit(value)(VALUES * np.nan))


@pytest.mark.parametrize("x64", [False, True])
def test_xarray_goes_in_as_it_is(x64):
    latitude = np.linspace(0.7, 0.1, 6, dtype=np.float32)
    depth = np.arange(6) * 10**10
    heights = (np.arange(6)[:, None] + 3 * np.arange(6)).astype(np.int16)
    field = xarray.DataArray(heights, {"latitude": latitude, "depth": depth})
    lattice = cl.padua(2, domain=[(0.1, 0.7), (0, 5e10)])
    with jax.enable_x64(x64):
        for axes in [field.latitude, field.depth], field.coords.values(), field.indexes.values():
            p = cl.from_grid(axes, field, lattice)
            assert_close(p([0.4, 1e10]), 5.5, 1e-6)
        assert p.coefficients.dtype == (np.float64 if x64 else np.float32)
    for axes in [field.latitude, field.depth], field.indexes.values():
        for wrong in field.T, field.T.to_pandas():
            with pytest.raises(ValueError, match="transposed"):
                cl.from_grid(axes, wrong, lattice)
        with pytest.raises(ValueError, match="reversed"):
            cl.from_grid(axes, field.sortby("latitude"), lattice)


@pytest.mark.parametrize("x", [np.geomspace(1e-12, 1e6, 73), 1e12 + np.arange(9.0)])
def test_coordinates_keep_their_digits(x):
    share = (x - x[0]) / np.ptp(x)
    p = cl.from_grid([x], share, cl.cartesian(3, 1, domain=[(x[0], x[-1])]))
    assert_close(p.coefficients, [0.5, 0.5, 0, 0])


@pytest.mark.quick
@pytest.mark.parametrize(
    ("axes", "values", "options", "message"),
    [
        ([X[[0, 2, 1, 3, 4, 5]], Y], VALUES, {}, r"axes\[0\]` is not sorted"),
        ([X, Y[[0, 1, 1, 3, 4]]], VALUES, {}, r"axes\[1\]` repeats"),
        ([X, Y], VALUES.T, {}, "looks transposed"),
        ([X, Y], VALUES, {"order": 5}, "too few points"),
        ([X, Y], VALUES, {"order": 0}, "`order`"),
        ([X, Y], VALUES, {"order": 16}, "at most 15"),
        ([0.99 * X, Y], VALUES, {}, "beyond the data"),
        (
            [X, Y],
            np.where(VALUES > 2.9, np.nan, VALUES),
            {},
            r"values\[5, 4\]` is nan.*`chebylat.fit`",
        ),
        ([X, Y], np.ma.masked_greater(VALUES, 2.9), {}, "masked.*`chebylat.fit`"),
        ([X * np.nan, Y], VALUES, {}, "must be finite"),
        ([X], VALUES, {}, "a list of 2 vectors"),
        (X, VALUES, {}, "a list of 2 vectors"),
        (np.meshgrid(X, Y), VALUES, {}, "a list of 2 vectors"),
    ],
)
def test_bad_data_are_refused(axes, values, options, message):
    with pytest.raises(ValueError, match=message):
        cl.from_grid(axes, values, PLANE, **options)


@pytest.mark.quick
def test_traced_axes_and_dates_are_refused():
    with pytest.raises(TypeError, match="must be concrete"):
        jax.jit(lambda x: cl.from_grid([x, Y], VALUES, PLANE))(jnp.asarray(X))
    with pytest.raises(TypeError, match="dates"):
        cl.from_grid([np.arange(6).astype("datetime64[D]"), Y], VALUES, PLANE)

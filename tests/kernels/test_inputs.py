"""Numbers that JAX would silently change: wide integers with x64 off, and half precision."""

import datetime
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import chebylat as cl
from tests.support.cases import assert_close

pytestmark = pytest.mark.quick

YEARS = np.arange(1960, 2021, 10)[:, None]
COUNTS = np.array([3031, 3695, 4444, 5316, 6149, 6986, 7841]) * 10**6
BIG = 10**10
LINE = cl.cartesian(1, 1, domain=[(0, 2 * BIG)])


class Column:
    """Like a column of a data frame: no array, but NumPy can read it."""

    def __init__(self, numbers):
        self.numbers = np.asarray(numbers)

    def __array__(self, dtype=None, copy=None):
        return np.asarray(self.numbers, dtype)


def made_with_x64(numbers):
    with jax.enable_x64(True):
        return jnp.asarray(numbers)


FORMS = {
    "int64": np.asarray,
    "uint64": lambda numbers: np.asarray(numbers, np.uint64),
    "big-endian": lambda numbers: np.asarray(numbers, ">i8"),
    "objects": lambda numbers: np.asarray(numbers, object),
    "Python": lambda numbers: np.asarray(numbers).tolist(),
    "column": Column,
    "JAX": made_with_x64,
}


@pytest.fixture
def single():
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS.keys())
def test_no_argument_wraps_a_wide_integer(form, single):
    ends = [2 * BIG, 0]
    p, one = cl.interpolate(form(ends), LINE), cl.Series(LINE, [1, 0])
    found = [
        p(form([BIG])),
        p.on_grid(form([BIG]))[0],
        cl.restrict(p, 0, form(BIG)),
        cl.transform(LINE, form(ends))[0],
        cl.inverse_transform(LINE, form([BIG, 0]))[0],
        cl.Series(LINE, form([BIG, 0])).values[0],
        cl.Series.from_dense(form([BIG, 0])).values[0],
        cl.interpolate(lambda _: form(BIG), LINE).values[0],
        cl.interpolate(lambda _: form([BIG, BIG]), LINE, batched=True).values[0],
        cl.apply(lambda _: form(BIG), one).values[0],
        (one * form(BIG)).values[0],
        (0 * one + form(BIG)).values[0],
        -(0 * one - form(BIG)).values[0],
        1 / (one / form(BIG)).values[0],
        cl.fit(form([[0], [2 * BIG]]), form([0, 2 * BIG]), LINE).coefficients[0],
    ]
    assert_close(found, np.full(len(found), BIG), 1e-6)
    # With equal weights and smoothing, the slope's coefficient is two thirds of the data's.
    damped = cl.fit([[0], [2 * BIG]], [-1, 1], LINE, weights=form([BIG, BIG]), smoothing=form(BIG))
    assert_close(damped.coefficients, [0, 2 / 3], 1e-6)


def test_a_fit_to_counts(single):
    p = cl.fit(YEARS, COUNTS, cl.cartesian(2, 1, domain=[(1960, 2020)]))
    assert_close(p(YEARS), np.polynomial.Polynomial.fit(YEARS[:, 0], COUNTS, 2)(YEARS[:, 0]), 1e-6)


@pytest.mark.parametrize("x64", [False, True])
@given(st.integers(-(10**30), 10**30) | st.sampled_from([2**31, -(2**31) - 1, 2**63, 2**64]))
def test_python_integers_of_any_size(x64, number):
    with jax.enable_x64(x64):
        for entries in ([number, 1], [number, jnp.ones(())], [number, Fraction(1)]):
            np.testing.assert_allclose(
                cl.Series(LINE, entries).coefficients, [float(number), 1], 1e-6
            )


def test_a_wide_integer_beside_a_traced_one(single):
    assert_close(jax.jit(lambda a: cl.Series(LINE, [BIG, a]))(1).coefficients, [BIG, 1], 1e-7)


@pytest.mark.parametrize("bad", [None, "12", [1, None], [[1], 2], np.zeros(2, "m8[s]"), print])
def test_what_is_no_array_of_numbers_is_refused(bad):
    with pytest.raises(TypeError, match="`coefficients` must be a rectangular array of numbers"):
        cl.Series(LINE, bad)


def test_an_integer_beyond_every_float_is_refused():
    with pytest.raises(ValueError, match="too large for float64"):
        cl.Series(LINE, [10**400, 0])


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_coarse_points_outside_the_box_are_not_clamped(dtype):
    lattice = cl.cartesian(1, 1, domain=[(100, 101)])
    p = cl.interpolate(lambda x: x[0], lattice)
    x = np.array([97, 99.5, 100, 100.5, 101, 101.5, 104]).astype(dtype)
    expected = [np.nan, np.nan, 100, 100.5, 101, np.nan, np.nan]
    for found in (p(x[:, None]), p.on_grid(x), jax.vmap(lambda at: cl.restrict(p, 0, at))(x)):
        np.testing.assert_allclose(found, expected)
    with pytest.raises(ValueError, match="`at` must lie within"):
        cl.restrict(p, 0, x[0])
    with pytest.raises(ValueError, match="4 of 7 are outside the domain"):
        cl.fit(x[:, None], x, lattice)
    fitted = cl.fit(x[2:5, None], x[2:5], lattice, weights=x[2:5], smoothing=dtype(0))
    assert_close(fitted.coefficients, [100.5, 0.5], 1e-6)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16, jnp.float32])
@given(st.floats(-50, 50), st.floats(0.01, 50))
def test_a_rounded_bound_is_inside_and_two_steps_beyond_it_are_not(dtype, low, width):
    p = cl.Series(cl.cartesian(1, 1, domain=[(low, low + width)]), [1.0, 0.0])
    bounds = np.array([low, low + width])
    steps = 2 * float(jnp.finfo(dtype).eps) * abs(bounds).max() + width / 30
    x = np.concatenate([bounds, bounds + steps * np.array([-1, 1])]).astype(dtype)
    np.testing.assert_array_equal(p(x[:, None]), [1, 1, np.nan, np.nan])


DATES = {
    "datetime64": np.array(["2020-01-01", "2021-01-01"], "M8[D]"),
    "timedelta64": np.array([0, 5], "m8[s]"),
    "objects": np.array([np.timedelta64(0, "s"), np.timedelta64(5, "s")], object),
    "datetime": [datetime.datetime(2020, 1, 1), datetime.datetime(2021, 1, 1)],
    "date": [datetime.date(2020, 1, 1), datetime.date(2021, 1, 1)],
    "mixed": [0.0, datetime.timedelta(5)],
    "column": Column(np.array([0, 5], "m8[s]")),
}


@pytest.mark.parametrize("dates", DATES.values(), ids=DATES.keys())
def test_dates_are_refused_with_the_way_to_convert_them(dates):
    p, last = cl.Series(LINE, [1, 0]), np.asarray(dates)[-1]
    for call in [
        lambda: p(np.asarray(dates)[:, None]),
        lambda: p.on_grid(dates),
        lambda: cl.restrict(p, 0, last),
        lambda: cl.cartesian(3, 1, domain=[dates]),
        lambda: cl.approximate(jnp.sum, [dates]),
        lambda: cl.interpolate(dates, LINE),
        lambda: cl.fit([[last], [last]], [0, 1], LINE),
        lambda: cl.fit([[0], [1]], dates, LINE),
        lambda: cl.pde.evolve(LINE, lambda t, x, u, *_: -u, None, 1.0, dates),
    ]:
        with pytest.raises(TypeError, match=r"dates or durations.*np\.timedelta64"):
            call()


@pytest.mark.parametrize("unit", [1e24, 1e-24])
def test_float32_data_whose_squares_leave_its_range(unit, single):
    line, x = cl.cartesian(4, 1), np.linspace(-1, 1, 20)[:, None]
    p = cl.interpolate(lambda x: unit * (x[0] ** 2 - 0.25), line)
    y = np.asarray(p(x))
    assert_close(cl.fit(x, y, line).coefficients, p.coefficients, 1e-5)
    for weights in (np.full(20, unit**-2), jnp.full(20, 1e38)):
        assert_close(cl.fit(x, y, line, weights=weights).coefficients, p.coefficients, 1e-5)
    assert_close(cl.norm(p), unit * np.sqrt(23 / 120), 1e-5)
    assert_close(cl.minimize(p)[1], -unit / 4, 1e-5)
    assert_close(cl.roots(p), [[-0.5], [0.5]], 1e-5)
    assert_close(cl.tabulate(p, unit / 1e4)(x), y, 2e-4)


@pytest.mark.filterwarnings("ignore:overflow encountered in cast")
def test_an_overflow_of_float32_is_named(single):
    for call in [
        lambda: cl.interpolate([1e50, 1.0], LINE),
        lambda: cl.apply(jnp.square, cl.Series(LINE, [1e24, 0])),
        lambda: cl.fit([[0], [1]], [1e50, 1.0], LINE),
        lambda: cl.pde.solve(cl.cartesian(4, 1), 1e50, cl.pde.Dirichlet(0.0)),
    ]:
        with pytest.raises(ValueError, match=r"overflowed float32.*x64"):
            call()


class NAType:
    """As pandas names the type of `pd.NA`."""


class Frame:
    columns = ("height", "site")

    def __array__(self, dtype=None, copy=None):
        return np.array([[1.0, "north"]], object)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([1.0, None], r"`None` at \[1\]"),
        ([jnp.ones(()), None], r"`None` at \[1\]"),
        (np.array([NAType(), 1.0]), r"`pd.NA` at \[0\]"),
        ([1.0, "n/a"], r"the text 'n/a' at \[1\]"),
        (Frame(), "the text 'north' in row 0 of the column 'site'"),
    ],
)
def test_an_entry_that_is_no_number_is_named(y, message):
    with pytest.raises(TypeError, match=f"`y` must .* got {message}"):
        cl.fit([[0.0], [1.0]], y, LINE)


@pytest.mark.skipif(np.longdouble().itemsize == 8, reason="It is float64 on this platform.")
@pytest.mark.parametrize("dtype", [np.longdouble, np.clongdouble])
def test_longdouble_is_named(dtype):
    with pytest.raises(TypeError, match=r"`longdouble`.*astype"):
        cl.Series(LINE, np.ones(2, dtype))

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.polynomial import chebyshev

import chebylat as cl
from tests.support import oracle
from tests.support.cases import BOX, assert_close, random_series
from tests.support.optimisation import PROBLEMS, rosenbrock

EPS = np.finfo(float).eps
EGG_BOX = cl.hexagonal(90, domain=[(0, 2), (-1, 1)])


def sampled(f, degree, box):
    lattice = cl.cartesian(degree, len(box), domain=box)
    values = f(*np.asarray(lattice.points).T)
    return cl.Series(lattice, cl.transform(lattice, values)), abs(values).max()


def free_slope(p, x):
    """The steepest slope on [-1, 1]^dim that no face holds back, by NumPy."""
    (low, high), slopes = np.transpose(p.lattice.domain), []
    for axis in range(len(x)):
        slope = chebyshev.chebder(np.asarray(p.to_dense()), axis=axis)
        for t in 2 * (x - low) / (high - low) - 1:
            slope = chebyshev.chebval(t, slope)
        slopes.append(0 if x[axis] == (low if slope > 0 else high)[axis] else abs(slope))
    return max(slopes)


def assert_global(f, degree, box, best):
    p, size = sampled(f, degree, box)
    x, value = map(np.asarray, cl.minimize(p))
    least = f(*np.array(best, float))
    assert f(*x) - least <= 4 * EPS * size
    assert abs(value - least) <= (8 + degree) * EPS * size
    assert free_slope(p, x) <= 4096 * degree * EPS * size


@pytest.mark.parametrize("problem", PROBLEMS.values(), ids=PROBLEMS)
def test_standard_problems_on_their_box_and_one_ten_times_as_wide(problem):
    assert_global(problem.f, problem.degree, problem.box, problem.best)
    if problem.wide_degree:
        box = np.array(problem.box, float)
        wide = box + 4.5 * np.ptp(box, axis=1)[:, None] * [-1, 1]
        assert_global(problem.f, problem.wide_degree, wide, problem.best)


@given(seed=st.integers(0, 10_000))
def test_valleys_anywhere_in_a_wide_box(seed):
    rng = np.random.default_rng(seed)
    for f, _, best, degree, _ in PROBLEMS.values():
        if (len(best), degree) == (2, 8):
            box = np.array(best)[:, None] + 10 ** rng.uniform(-1, 1.7, (2, 2)) * [-1, 1]
            assert_global(f, degree, box, best)


def test_a_steep_valley_that_leaves_through_a_face():
    def f(x, y):
        return rosenbrock(x, y, steepness=1e6)

    x = np.roots([2e6, 0, 1 - 2e6 * 0.64, -1]).max()
    assert_global(f, 8, [(-2, 2), (-1, 0.64)], [x, 0.64])


def test_beale_as_a_user_would_build_it():
    p = cl.approximate(lambda x: PROBLEMS["Beale"].f(*x), [(-10, 10)] * 2)
    x, value = cl.minimize(p)
    np.testing.assert_allclose([*x, value], [3, 0.5, 0], rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    "best", [(0.7312, -0.2189), (2, 0.4567), (0, -1), (1.9999, 0.99), (1e-7, 0.3)], ids=str
)
def test_the_best_of_a_hundred_nearly_equal_valleys(best):
    def f(x):
        d = x - jnp.array(best)
        return 3 - jnp.cos(30 * d[0]) * jnp.cos(25 * d[1]) + 1e-5 * d @ d

    p = cl.interpolate(f, EGG_BOX)
    x, value = cl.minimize(p)
    np.testing.assert_allclose(x, best, rtol=0, atol=1e-12)
    assert_close(value, 2.0)


def test_boundary_extrema_lie_exactly_on_it():
    p = cl.interpolate(lambda x: x[0] - x[2] - (x[1] - 0.3) ** 2, cl.bcc(3, domain=BOX[:3]))
    x, value = cl.maximize(p)
    assert (x[0], x[2]) == (1.5, 3)
    assert_close((x[1], value), (0.3, -1.5))
    x, value = cl.minimize(p * 1e-100)
    assert x.tolist() == [0, -2, 3.5]
    assert_close(value, -8.79e-100)


@pytest.mark.parametrize("lattice", [cl.cartesian(40, 1), cl.octagonal(12), cl.fcc(5)], ids=repr)
@settings(max_examples=8)
@given(seed=st.integers(0, 1000))
def test_no_search_by_scipy_does_better(lattice, seed):
    p = random_series(lattice, seed=seed)
    x, value = cl.minimize(p)
    assert_close(oracle.evaluate(p, x[None])[0], value)
    dense = np.asarray(p.to_dense())
    at = getattr(np.polynomial.chebyshev, ["chebval", "chebval2d", "chebval3d"][lattice.dim - 1])
    points = np.cos(np.random.default_rng(0).uniform(0, np.pi, (30_000, lattice.dim)))
    for start in points[at(*points.T, dense).argsort()[:6]]:
        found = scipy.optimize.minimize(lambda x: at(*x, dense), start, bounds=lattice.domain)
        assert value <= found.fun + 1e-12


@pytest.mark.parametrize(
    "f",
    [
        lambda x: 2.0,
        lambda x: 2 + (x[0] - x[1]) ** 2,
        lambda x: 2 + x[0] ** 4,
        lambda x: 2 + (x @ x - 0.5) ** 2,
        lambda x: 2 + (x[0] - 1) ** 4 + (x[1] + 1) ** 2,
    ],
)
def test_flat_minima(f):
    x, value = cl.minimize(cl.interpolate(f, cl.padua(4)))
    assert_close((f(x), value), (2.0, 2.0))


def test_extrema_under_vmap_and_two_derivatives():
    def least(a):
        p = cl.interpolate(lambda x: jnp.exp(x[0]) - a * x[0] + a * x[1], cl.cartesian((18, 1), 2))
        x, value = cl.minimize(p)
        return jnp.array([x[0], value])

    a = jnp.array([0.5, 2.0])
    first, second = jax.jit(jax.vmap(lambda a: jax.jvp(jax.jacrev(least), (a,), (1.0,))))(a)
    assert_close(first.T, [1 / a, -np.log(a) - 1], 1e-12)
    assert_close(second.T, [-1 / a**2, -1 / a], 1e-10)


def test_coefficients_that_are_not_finite_spoil_their_own_member_alone():
    lattice = cl.cartesian(2, 1)
    batch = np.array([[np.nan, 0, 1], [0, np.inf, 1], [0, 0, 1]])
    x, value = jax.vmap(lambda c: cl.minimize(cl.Series(lattice, c)))(batch)
    np.testing.assert_allclose(
        [x[:, 0], value], [[np.nan, np.nan, 0], [np.nan, np.nan, -1]], atol=EPS
    )


def test_the_other_extremum_compiles_nothing(caplog):
    p = random_series(cl.cartesian(40, 1))
    negated = -p
    x, value = cl.minimize(p)
    with jax.log_compiles():
        top = cl.maximize(negated)
    assert not caplog.records
    assert_close((top[0][0], top[1]), (x[0], -value))


def test_sharded_coefficients():
    p = random_series(cl.cartesian(3, 1))
    spread = jax.device_put(p, NamedSharding(jax.make_mesh((4,), ("i",)), P("i")))
    for result, expected in zip(cl.minimize(spread), cl.minimize(p), strict=True):
        assert_close(result, expected)


def test_single_precision(strict):
    with jax.enable_x64(False):
        x, value = cl.maximize(cl.interpolate(lambda x: jnp.sin(2 * x[0]), cl.cartesian(12, 1)))
    assert x.dtype == value.dtype == np.float32
    assert_close((x[0], value), (np.pi / 4, 1), 1e-5)


@pytest.mark.parametrize("p", [random_series(EGG_BOX, 2), random_series(EGG_BOX, dtype=complex)])
def test_only_real_scalars_have_extrema(p):
    with pytest.raises(ValueError, match="real scalar"):
        cl.minimize(p)

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import chebylat as cl
from tests.support.battery import Counted
from tests.support.cases import assert_close, random_points

LINE, SQUARE = [(-1, 1)], [(-1, 1)] * 2


def test_a_small_function_that_is_mostly_zero_is_not_taken_for_rounding_noise():
    p = cl.approximate(lambda x: 1e-15 * jnp.exp(x[0]) * jnp.eye(12), LINE)
    assert_close(p([1.0]), 1e-15 * np.e * np.eye(12))


@pytest.mark.parametrize(
    ("f", "domain"),
    [
        (lambda x: abs(x[:, 0] - 0.1), LINE),
        (lambda x: np.sign(x[:, 0] - 0.1), LINE),
        (lambda x: abs(x[:, 0] - x[:, 1] / 2), SQUARE),
    ],
)
def test_a_kink_or_a_jump_fails_within_the_budget(f, domain):
    counted = Counted(f)
    with pytest.raises(cl.ConvergenceError, match="kink") as caught:
        cl.approximate(counted, domain, tol=1e-8, max_points=3000, batched=True)
    failure = pickle.loads(pickle.dumps(caught.value))
    x = random_points(failure.best.lattice, 5000)
    error = abs(failure.best(x) - f(x)).max()
    assert sum(counted.calls) <= 3000
    assert error / 10 < failure.error < 100 * error


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_rounding_on_a_narrow_bump_is_not_taken_for_a_kink(dtype, rng):
    for centre, width in rng.uniform([-90, 0.15], [45, 0.6], (12, 2)).astype(dtype):

        def f(x, centre=centre, width=width):
            return np.exp(-(((x[:, 0].astype(dtype) - centre) / width) ** 2) / 2)

        p, x = cl.approximate(f, [(-100, 50)], batched=True), np.linspace(-3, 3, 50) + centre
        series = np.polynomial.Chebyshev(np.asarray(p.coefficients, float), domain=(-100, 50))
        assert p.lattice.size < 10_000
        assert_close(series(x), f(x[:, None]), 2000 * np.finfo(dtype).eps)


@pytest.mark.parametrize(
    ("f", "exact", "domain", "noise"),
    [
        (lambda x: 1 - np.cos(x), lambda x: x**2 / 2, [(0, 0.005)], 5e-3),
        (lambda x: 1 - np.cos(x), lambda x: x**2 / 2, [(0, 0.001)], 0.1),
        (lambda x: np.exp(x) - 1, np.expm1, [(0, 2e-5)], 1e-2),
        (lambda x: 3.7 * np.log(1 + x), lambda x: 3.7 * np.log1p(x), [(0, 1e-4)] * 3, 1e-3),
        (lambda x: np.exp(x).round(3), np.exp, SQUARE, 2e-4),
    ],
)
def test_a_plateau_of_noise_is_recognised(f, exact, domain, noise):
    counted = Counted(lambda x: f(x.sum(axis=1).astype(np.float32)))
    with jax.enable_x64(False):
        p = cl.approximate(counted, domain, batched=True)
        with pytest.raises(cl.ConvergenceError, match="too noisy"):
            cl.approximate(counted, domain, tol=noise / 100, batched=True)
    x = random_points(p.lattice, 100)
    assert sum(counted.calls) < 5000 and p.lattice.size <= 9 ** len(domain)
    assert_close(p(x), exact(np.asarray(x).sum(axis=1)), 2 * noise)


@pytest.mark.parametrize(
    ("f", "dim", "place"),
    [
        (lambda x: abs(x[:, 0] - 0.3), 1, r"\(0.3\)"),
        (lambda x: np.sqrt(1 + x[:, 0]), 1, r"\(-1\)"),
        (lambda x: np.sign(x[:, 1] + 0.25) + x[:, 0], 2, r"\(.*, -0.25\), along axis 1"),
        (lambda x: abs(x[:, 0] - 0.3) * np.cos(x[:, 1] + x[:, 2]), 3, r"\(0.3, .*along axis 0"),
    ],
)
def test_a_kink_stops_the_search_early_and_is_located(f, dim, place):
    f = Counted(f)
    with pytest.raises(cl.ConvergenceError, match=f"near {place}.*kink"):
        cl.approximate(f, LINE * dim, batched=True)
    assert sum(f.calls) < 50_000


@pytest.mark.parametrize("dim", [1, 2, 4])
def test_a_pole_does_not_inflate_the_tolerance(dim):
    with pytest.raises(cl.ConvergenceError, match="singularity"):
        cl.approximate(lambda x: 1 / (x.sum(axis=1) - 0.3137), LINE * dim, tol=1e-2, batched=True)


def test_a_steep_front_is_not_taken_for_a_jump():
    p = cl.approximate(lambda x: np.tanh(100 * (x[:, 0] - 0.3)), LINE, tol=1e-9, batched=True)
    assert_close(p([0.31]), np.tanh(1), 1.4e-9)


def test_noise_above_the_tolerance_fails_early_with_a_useful_series(rng):
    f = Counted(lambda x: np.exp(x.sum(axis=1)) + 1e-6 * rng.normal(size=len(x)))
    with pytest.raises(cl.ConvergenceError, match="noisy") as caught:
        cl.approximate(f, SQUARE, tol=1e-10, batched=True)
    x = rng.uniform(-1, 1, (100, 2))
    assert sum(f.calls) < 10_000 and 1e-6 < caught.value.error < 1e-4
    assert_close(caught.value.best(x), np.exp(x.sum(axis=1)), 1e-5)


def test_rounding_on_a_far_box_is_named_as_the_limit():
    with pytest.raises(cl.ConvergenceError, match=r"origin.*x64"):
        cl.approximate(lambda x: np.sin(x[:, 0]), [(1e9, 1e9 + 1)], tol=1e-13, batched=True)


@pytest.mark.parametrize("call", [cl.approximate, cl.cubature])
@pytest.mark.parametrize(
    ("low", "high", "kink", "place"),
    [
        (1, 1e4, 1, "1"),
        (1, 1e6, 30, "30"),
        (-1e5, -2.5, -2.5, "-2.5"),
        (1e9, 1e9 + 1, 1e9 + 0.3, "1000000000.3"),
    ],
)
def test_the_place_of_the_trouble_lies_in_the_box(call, low, high, kink, place):
    with pytest.raises(cl.ConvergenceError, match=rf"near \({place}\)"):
        call(lambda x: abs(x[:, 0] - kink) ** 0.1, [(low, high)], batched=True, max_points=20_000)

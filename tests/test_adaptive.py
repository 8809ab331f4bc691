import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from numpy.polynomial.chebyshev import Chebyshev

import chebylat as cl

from . import battery
from .battery import Counted
from .cases import BOX, FAMILIES, assert_close, each, random_points

LINE, SQUARE = [(-1, 1)], [(-1, 1)] * 2


def test_the_battery_meets_its_tolerance_with_few_samples():
    cases = battery.battery()
    errors, samples = np.transpose([battery.measure(case) for case in cases])
    assert len(cases) >= 40
    assert errors.max() <= 10
    assert np.median(samples) <= 2.5


@pytest.mark.parametrize("seed", range(4))
def test_the_estimate_is_near_the_error_and_seldom_below(seed):
    ratios = np.array(list(battery.estimate_ratios(battery.battery(seed))))
    assert len(ratios) > 100
    assert ratios.min() > 0.01 and ratios.max() < 100
    assert np.mean(ratios < 1) < 0.1


@pytest.mark.parametrize("dim", [4, 5, 8])
def test_more_dimensions(dim, rng):
    slope, x = rng.uniform(0.1, 0.3, dim) / dim, rng.uniform(-1, 1, (200, dim))
    p = cl.approximate(lambda x: np.exp(x @ slope), [(-1, 1)] * dim, tol=1e-7, batched=True)
    assert_close(p(x), np.exp(x @ slope), 1e-6)


def test_the_default_tolerance_is_rounding_and_axes_get_their_own_degree():
    def f(x):
        return jnp.sin(40 * x[0]) * jnp.exp(x[1] / 4)

    p = cl.approximate(f, BOX[:3])
    x = random_points(p.lattice, 200)
    assert p.lattice.domain == tuple(BOX[:3])
    assert_close(p(x), jax.vmap(f)(x), 1e-12)
    first, second, third = p.lattice.modes.max(axis=0)
    assert first > 2 * second and third <= 2


def test_single_precision(strict):
    with jax.enable_x64(False):
        p = cl.approximate(lambda x: jnp.cos(5 * x[0]), LINE)
        with pytest.raises(ValueError, match="x64"):
            cl.approximate(lambda x: jnp.cos(5 * x[0]), LINE, tol=1e-10)
    x = np.linspace(-1, 1, 50, dtype=np.float32)
    assert p.coefficients.dtype == np.float32
    assert_close(p(x[:, None]), np.cos(5 * x), 1e-5)


@pytest.mark.parametrize("degree", [(32,), (96,), (0, 24), (21, 12)])
def test_a_high_mode_that_aliases_to_a_low_one_is_found(degree):
    def f(x):
        return np.prod([Chebyshev.basis(n)(x[:, i]) for i, n in enumerate(degree)], axis=0)

    p = cl.approximate(f, LINE * len(degree), tol=1e-10, batched=True)
    x = random_points(p.lattice, 100)
    assert_close(p(x), f(x), 1e-9)


@pytest.mark.parametrize(
    ("f", "value"),
    [
        (lambda x: 0 * x[:, 0], 0),
        (lambda x: np.full(len(x), -3e80), -3e80),
        (lambda x: np.sin(x[:, 0] + x[:, 1]) ** 2 + np.cos(x[:, 0] + x[:, 1]) ** 2, 1),
        (lambda x: np.sin(x[:, 0] + x[:, 1]) ** 2 + np.cos(x[:, 0] + x[:, 1]) ** 2 - 1, 0),
    ],
)
def test_zero_constants_and_rounding_noise_end_at_once(f, value):
    f = Counted(f)
    p = cl.approximate(f, SQUARE, batched=True)
    assert p.lattice.size == 1 and sum(f.calls) < 200
    assert_close(p(np.zeros(2)), np.float64(value), 1e-14)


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


def test_progress_is_shown_on_request(capsys):
    for progress in (False, True):
        cl.approximate(lambda x: scipy.special.j0(x[:, 0]), LINE, batched=True, progress=progress)
        assert ("samples" in capsys.readouterr().err) == progress


@pytest.mark.parametrize(
    ("f", "domain", "options", "error", "message"),
    [
        (jnp.sum, (0, 1), {}, ValueError, "pair per axis"),
        (jnp.sum, LINE * 9, {}, ValueError, "at most 8 axes"),
        (jnp.sum, LINE, {"tol": -1}, ValueError, "`tol` must be"),
        (jnp.sum, LINE, {"tol": 1e-20}, ValueError, "x64"),
        (jnp.sum, LINE, {"max_points": 3}, ValueError, "at least 16"),
        (np.ones(3), LINE, {}, TypeError, "must be a function"),
        (lambda x, y: x, SQUARE, {}, TypeError, "one argument"),
        (lambda x: np.sin(np.asarray(x)), LINE, {}, TypeError, "batched=True"),
        (lambda x: jnp.log(x[0]), [(0, 1)], {}, ValueError, r"point \(0.0,\)"),
    ],
)
def test_bad_input_is_refused(f, domain, options, error, message):
    with pytest.raises(error, match=message):
        cl.approximate(f, domain, **options)


def test_choosing_a_lattice_under_jit_is_refused():
    with pytest.raises(TypeError, match="outside"):
        jax.jit(lambda a: cl.approximate(lambda x: a * x[0], LINE))(1.0)
    with pytest.raises(TypeError, match="outside"):
        jax.jit(lambda p: cl.truncate(p, 0.1))(cl.Series(cl.padua(1), np.ones(3)))


def test_the_estimate_is_traceable_and_homogeneous(strict):
    p = cl.interpolate(lambda x: jnp.exp(x.sum()), cl.hexagonal(6))
    slope = jax.jit(jax.grad(lambda a: cl.error_estimate(cl.Series(p.lattice, a * p.coefficients))))
    assert_close(slope(3.0), cl.error_estimate(p), 1e-9)


@each(FAMILIES)
def test_truncation_keeps_its_bound(lattice, rng):
    decay = np.exp(-4 * np.linalg.norm(lattice.modes, axis=1))
    p = cl.Series(lattice, decay[:, None] * rng.normal(size=(lattice.size, 2)) * (1 + 1j))
    q, x = cl.truncate(p, 1e-3), random_points(lattice, 50)
    assert q.lattice.size < lattice.size / 2
    assert 0 < abs(q(x) - p(x)).max() <= 1e-3
    assert cl.truncate(p, 0) is p

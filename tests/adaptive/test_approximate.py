import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from numpy.polynomial.chebyshev import Chebyshev

import chebylat as cl
from tests.support import battery
from tests.support.battery import Counted
from tests.support.cases import BOX, assert_close, random_points

LINE, SQUARE = [(-1, 1)], [(-1, 1)] * 2


def test_the_battery_meets_its_tolerance_with_few_samples():
    cases = [*battery.battery(7)[::2], *battery.models(7)[:7:2], *battery.many_dimensions(7)[:2]]
    errors, samples, fewest = np.transpose([battery.measure(case) for case in cases])
    ratios = (samples / fewest)[fewest >= 500]
    assert errors.max() <= 1.5
    assert len(ratios) >= 10 and np.median(ratios) <= 1.6 and ratios.max() <= 3


@pytest.mark.parametrize(
    ("name", "tol", "fewest"),
    [("OTL circuit", 1e-3, 364), ("Ishigami", 1e-4, 448), ("wing weight", 1e-3, 624)],
)
def test_engineering_models_take_few_samples_and_none_twice(name, tol, fewest):
    case = battery.model(name, tol)
    f = Counted(case)
    p = cl.approximate(f, case.domain, tol=tol, batched=True)
    assert battery.true_error(case, battery.dense_coefficients(p)) <= tol
    assert len(np.unique(f.points.round(9), axis=0)) == sum(f.calls) <= 1.6 * fewest


@pytest.mark.parametrize("budget", [16, 40, 150, 300, 400, 1000])
def test_a_tight_budget_gives_the_tolerance_or_an_error(budget):
    case = battery.model("OTL circuit", 1e-3)
    f = Counted(case)
    try:
        p, allowed = (
            cl.approximate(f, case.domain, tol=1e-3, max_points=budget, batched=True),
            1.5e-3,
        )
    except cl.ConvergenceError as failure:
        assert budget < 1000
        p, allowed = failure.best, 3 * failure.error / battery.largest_value(case)
    assert sum(f.calls) <= budget
    assert battery.true_error(case, battery.dense_coefficients(p)) <= allowed


def test_a_lattice_that_misses_is_mended(capsys):
    case = battery.model("OTL circuit", 1e-4)
    p = cl.approximate(case, case.domain, tol=1e-4, batched=True, progress=True)
    assert "mended" in capsys.readouterr().err.splitlines()[-1]
    assert battery.true_error(case, battery.dense_coefficients(p)) <= 1.5e-4


def test_the_search_does_not_circle_among_its_pilots():
    case = battery.many_dimensions(202)[8]
    p = cl.approximate(case, case.domain, tol=case.tol, batched=True)
    assert battery.true_error(case, battery.dense_coefficients(p)) <= 1.5 * case.tol


def test_start_finds_a_narrow_feature_on_a_slope():
    def f(x):
        return x.sum(axis=1) + np.exp(-(((x[:, 0] - 0.33) / 0.01) ** 2))

    p = cl.approximate(f, SQUARE, tol=1e-6, batched=True, start=(300, 1))
    assert_close(p([0.33, 0.5]), np.float64(1.83), 1.7e-6)
    assert cl.approximate(jnp.sum, SQUARE, start=9).lattice.euclidean_degree >= 9


@pytest.mark.parametrize("dim", [4, 5, 8])
def test_more_dimensions(dim, rng):
    slope, x = rng.uniform(0.1, 0.3, dim) / dim, rng.uniform(-1, 1, (200, dim))
    p = cl.approximate(lambda x: np.exp(x @ slope), [(-1, 1)] * dim, tol=1e-7, batched=True)
    assert_close(p(x), np.exp(x @ slope), 1e-7)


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
    assert_close(p(x), f(x), 1e-10)


@pytest.mark.parametrize(
    ("f", "value"),
    [
        (lambda x: 0 * x[:, 0], 0),
        (lambda x: np.full(len(x), -3e80), -3e80),
        (lambda x: np.sin(x[:, 0] + x[:, 1]) ** 2 + np.cos(x[:, 0] + x[:, 1]) ** 2, 1),
        (lambda x: np.sin(x[:, 0] + x[:, 1]) ** 2 + np.cos(x[:, 0] + x[:, 1]) ** 2 - 1, 0),
    ],
)
def test_zero_constants_and_rounding_noise_end_soon(f, value):
    f = Counted(f)
    p = cl.approximate(f, SQUARE, batched=True)
    assert p.lattice.size == 1 and sum(f.calls) < 3000
    assert_close(p(np.zeros(2)), np.float64(value), 1e-14)


@pytest.mark.parametrize(("dim", "x64"), [(1, False), (1, True), (2, False)])
def test_a_narrow_bump_is_not_taken_for_a_constant(dim, x64):
    def density(x):
        return jnp.exp(-jnp.sum((x - 0.6445) ** 2) / (2 * 0.19**2))

    with jax.enable_x64(x64):
        f = (lambda x: 1 + density(x)) if x64 else density
        p = cl.approximate(f, [(-100, 50), (0, 1)][:dim], tol=None if dim == 1 else 1e-3)
        assert_close(p(jnp.full(dim, 0.6445)), np.float32(1 + x64), 2e-3)


def test_progress_is_shown_on_request(capsys):
    for progress in (False, True):
        cl.approximate(lambda x: scipy.special.j0(x[:, 0]), LINE, batched=True, progress=progress)
        assert ("samples" in capsys.readouterr().err) == progress


@pytest.mark.quick
@pytest.mark.parametrize(
    ("f", "domain", "options", "error", "message"),
    [
        (jnp.sum, (0, 1), {}, ValueError, "pair per axis"),
        (jnp.sum, LINE * 9, {"sparse": False}, ValueError, "at most 8 axes"),
        (jnp.sum, LINE, {"tol": -1}, ValueError, "`tol` must be"),
        (jnp.sum, LINE, {"tol": 1e-20}, ValueError, "x64"),
        (jnp.sum, LINE, {"max_points": 3}, ValueError, "at least 16"),
        (jnp.sum, LINE, {"start": (1, 2)}, ValueError, "`start` must be one integer"),
        (jnp.sum, LINE, {"start": 99, "max_points": 99}, ValueError, "Lower `start`"),
        (jnp.sum, LINE, {"batch_size": 0}, ValueError, "`batch_size` must be at least 1"),
        (jnp.sum, LINE, {"checkpoint": 3}, TypeError, "`checkpoint` must be a string"),
        (np.ones(3), LINE, {}, TypeError, "must be a function"),
        (lambda x, y: x, SQUARE, {}, TypeError, "one argument"),
        (lambda x: np.sin(np.asarray(x)), LINE, {}, TypeError, "batched=True"),
        (lambda x: jnp.log(x[0]), [(0, 1)], {}, ValueError, r"point \(0.0,\)"),
    ],
)
def test_bad_input_is_refused(f, domain, options, error, message):
    with pytest.raises(error, match=message):
        cl.approximate(f, domain, **options)


@pytest.mark.quick
def test_choosing_a_lattice_under_jit_is_refused():
    with pytest.raises(TypeError, match="outside"):
        jax.jit(lambda a: cl.approximate(lambda x: a * x[0], LINE))(1.0)

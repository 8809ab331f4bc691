import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.chebyshev import Chebyshev, chebval2d

import chebylat as cl
from chebylat._lattice.lattice import nodes
from chebylat._lattice.walls import motifs_for
from chebylat._sampling import direct
from tests.support import battery
from tests.support.battery import Counted
from tests.support.cases import BOX, FAMILIES, assert_close, each, random_points

LINE, SQUARE = [(-1, 1)], [(-1, 1)] * 2


def test_the_battery_meets_its_tolerance_with_few_samples():
    cases = [*battery.battery(7)[::2], *battery.models(7)[:7:2], *battery.many_dimensions(7)[:2]]
    errors, samples, fewest = np.transpose([battery.measure(case) for case in cases])
    ratios = (samples / fewest)[fewest >= 500]
    assert errors.max() <= 1.5
    assert len(ratios) >= 10 and np.median(ratios) <= 1.6 and ratios.max() <= 3


@pytest.mark.parametrize(
    ("name", "tol", "fewest"),
    [("OTL circuit", 1e-3, 492), ("Ishigami", 1e-4, 750), ("wing weight", 1e-3, 624)],
)
def test_engineering_models_take_few_samples_and_none_twice(name, tol, fewest):
    case = battery.model(name, tol)
    f = Counted(case)
    p = cl.approximate(f, case.domain, tol=tol, batched=True)
    assert battery.true_error(case, battery.dense_coefficients(p)) <= 1.5 * tol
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


@given(st.integers(1, 5), st.integers(0, 2**32))
def test_small_lattices_are_interpolated_without_the_fast_transform(dim, seed):
    rng = np.random.default_rng(seed)
    motif = (motifs := motifs_for(dim))[rng.integers(len(motifs))]
    periods, scale = rng.integers(1, 3 + 8 // dim, (2, dim)).tolist()
    lattice = cl.Lattice(periods, motif, scale=scale)
    values = rng.normal(size=(lattice.size, 2)) * (1 + 1j)
    p = direct.interpolant(lattice, values)
    assert_close(direct.nodes_of(lattice), nodes(lattice))
    assert_close(direct.at_nodes(p), values)
    assert_close(direct.as_function(p)(nodes(lattice)), values)
    if dim == 2:
        assert_close(chebval2d(*nodes(lattice).T, battery.dense_coefficients(p)).T, values)


def test_long_axes_take_the_fast_transform():
    p = cl.approximate(lambda x: np.sin(2500 * x[:, 0]), LINE, tol=1e-8, batched=True)
    x = np.linspace(-1, 1, 512)
    assert_close(p(x[:, None]), np.sin(2500 * x), 1e-8)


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
    assert_close(p([0.33, 0.5]), np.float64(1.83), 3e-6)
    assert cl.approximate(jnp.sum, SQUARE, start=9).lattice.euclidean_degree >= 9


@pytest.mark.parametrize("batched", [False, True])
def test_batches_keep_to_their_size(batched):
    f = Counted(lambda x: np.cos(x.sum(axis=-1)))

    def traced(x):
        return jax.pure_callback(f, x[0], x, vmap_method="expand_dims")

    p = cl.approximate(f if batched else traced, SQUARE, batched=batched, batch_size=7)
    assert max(f.calls) == 7
    assert_close(p([0.3, 0.4]), np.cos(0.7))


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
def test_zero_constants_and_rounding_noise_end_soon(f, value):
    f = Counted(f)
    p = cl.approximate(f, SQUARE, batched=True)
    assert p.lattice.size == 1 and sum(f.calls) < 3000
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


@pytest.mark.parametrize(("dim", "x64"), [(1, False), (1, True), (2, False)])
def test_a_narrow_bump_is_not_taken_for_a_constant(dim, x64):
    def density(x):
        return jnp.exp(-jnp.sum((x - 0.6445) ** 2) / (2 * 0.19**2))

    with jax.enable_x64(x64):
        f = (lambda x: 1 + density(x)) if x64 else density
        p = cl.approximate(f, [(-100, 50), (0, 1)][:dim], tol=None if dim == 1 else 1e-3)
        assert_close(p(jnp.full(dim, 0.6445)), np.float32(1 + x64), 2e-3)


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
    assert_close(p([0.31]), np.tanh(1), 1e-8)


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

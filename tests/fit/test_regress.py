"""`regress`, against a Gaussian process in its dense form. Tests share shapes, to compile less."""

import pickle
import warnings

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.signal
import scipy.stats
from jax.sharding import AxisType

import chebylat as cl
from chebylat._cell.basis import terms_of
from chebylat._fit import gram, likelihood, prior
from chebylat._lattice.lattice import cell_of
from tests.support import oracle
from tests.support.cases import assert_close

pytestmark = pytest.mark.filterwarnings("error")

LATTICE = cl.hexagonal(10)
COUNT = 300
X, FRESH = np.random.default_rng(1).uniform(-1, 1, (2, COUNT, 2))
NOISE = np.random.default_rng(2).normal(size=COUNT)
ONES = np.ones(COUNT)


def surface(x):
    return np.sin(2 * x[..., 0] + 1) * np.exp(x[..., 1] / 2)


Y = surface(X) + 0.01 * NOISE


def regress(y, x=X, weights=ONES, lattice=LATTICE):
    return cl.regress(x, y, lattice, weights=weights)


def basis_at(x):
    return oracle.evaluate(cl.Series(LATTICE, np.eye(LATTICE.size)), x)


def rms(errors):
    return np.sqrt(np.mean(abs(np.asarray(errors)) ** 2))


@pytest.fixture(scope="module")
def fitted():
    return regress(Y)


def smoother_of(r):
    """The matrix from values to coefficients, for equal weights."""
    basis = basis_at(X)
    return np.linalg.solve(basis.T @ basis + COUNT * np.diag(r._smoother.penalties[0]), basis.T)


def test_it_is_the_most_likely_gaussian_process(rng):
    weights = rng.uniform(1, 50, COUNT)
    y = surface(X) + 0.2 * NOISE / np.sqrt(weights)
    r = regress(y, weights=weights)
    basis = basis_at(X)[:, 1:]
    contrasts = scipy.linalg.null_space(ONES[None])

    def covariance(variances):
        return (basis * variances) @ basis.T + np.diag(1 / weights)

    def deviance(variances):
        matrix = contrasts.T @ covariance(variances) @ contrasts
        misfit = y @ contrasts @ np.linalg.solve(matrix, y @ contrasts)
        return (COUNT - 2) * np.log(misfit) + np.linalg.slogdet(matrix)[1], misfit

    variances = 1 / (weights.sum() * np.asarray(r._smoother.penalties[0, 1:]))
    reached, misfit = deviance(variances)
    features = prior.features(LATTICE.modes[1:])
    best = scipy.optimize.minimize(
        lambda theta: deviance(np.exp(-features @ theta))[0],
        [0, 2, 0.5, 0.5],
        method="SLSQP",
        bounds=[(-12, 12), (0, 9), (0, 9), (0, 9)],
    )
    assert best.success and abs(reached - best.fun) < 0.2
    assert_close(r.noise, np.sqrt(misfit / (COUNT - 2)), 1e-9)

    # Ordinary kriging, which leaves the constant free.
    fresh = basis_at(FRESH)[:, 1:]
    system = np.block([[covariance(variances), ONES[:, None]], [ONES, 0]])
    right = np.vstack([(basis * variances) @ fresh.T, ONES])
    solution = np.linalg.solve(system, right)
    assert_close(r.series(FRESH), y @ solution[:-1], 1e-9)
    variance = fresh**2 @ variances - np.sum(solution * right, axis=0)
    widening = np.asarray(r.std(FRESH) / (r.noise * np.sqrt(variance)))
    assert np.ptp(widening) < 1e-7

    # Kass and Steffey's term, from finite differences of the dense model around our optimum.
    def fitted_values(step):
        matrix = contrasts.T @ covariance(variances * np.exp(-features @ step)) @ contrasts
        return y - contrasts @ np.linalg.solve(matrix, y @ contrasts) / weights

    def level(step):
        return deviance(variances * np.exp(-features @ step))[0]

    steps = 1e-3 * np.eye(4)
    slopes = np.array([fitted_values(h) - fitted_values(-h) for h in steps]) / 2e-3
    bends = [
        [level(g + h) - level(g - h) - level(h - g) + level(-g - h) for g in steps] for h in steps
    ]
    added = np.trace(np.linalg.solve(np.array(bends) / 8e-6, slopes * weights @ slopes.T))
    plain = weights @ np.asarray(r.std(X) / widening[0]) ** 2
    expected = scipy.stats.t.ppf(0.975, COUNT - 2) / 1.959964 * np.sqrt(1 + added / plain)
    assert widening[0] - 1 == pytest.approx(expected - 1, rel=0.3)


@pytest.mark.parametrize("noise", [1e-4, 1e-2, 0.1])
def test_the_noise_is_found_and_the_bands_cover(noise, rng):
    covered = []
    for _ in range(10):
        r = regress(surface(X) + noise * rng.normal(size=COUNT))
        errors = np.asarray(r.series(FRESH)) - surface(FRESH)
        assert abs(float(r.noise) / noise - 1) < 0.25
        assert rms(errors) < noise
        covered.append(abs(errors) < 1.96 * np.asarray(r.std(FRESH)))
    assert 0.88 < np.mean(covered) < 0.99


def test_a_fast_cycle_on_a_large_trend_is_not_taken_for_noise(rng):
    x = np.linspace(-1, 1, 360)
    y = 350 + 40 * x + 8 * x**2 + 3 * np.sin(30 * np.pi * x) + 0.3 * rng.normal(size=360)
    assert cl.regress(x[:, None], y, cl.cartesian(120, 1)).noise == pytest.approx(0.3, rel=0.25)


def test_points_on_a_circle_get_a_warning():
    ring = 0.9 * X / np.hypot(*X.T)[:, None]
    with pytest.warns(UserWarning, match="circle"):
        regress(surface(ring) + 0.01 * NOISE, ring)


def test_an_offset_whose_rounding_is_the_noise_gets_a_warning():
    with pytest.warns(UserWarning, match="far from zero"):
        regress(Y + 1e15)
    far = cl.hexagonal(10, domain=[(1e13 - 1, 1e13 + 1), (-1, 1)])
    with pytest.warns(UserWarning, match="far from zero"):
        regress(surface(X) + 1e-4 * NOISE, X + np.array([1e13, 0]), lattice=far)


def test_a_regression_in_place_of_its_series_gets_the_remedy(fitted):
    assert fitted.series.domain == LATTICE.domain
    with pytest.raises(TypeError, match="Pass its `series`"):
        cl.integral(fitted)


@pytest.mark.quick
def test_a_list_of_masked_rows_is_refused():
    with pytest.raises(TypeError, match=r"numpy\.ma\.stack"):
        regress(list(np.ma.masked_greater(np.stack([Y, Y], axis=1), 1)))


def test_the_bands_widen_in_a_hole(fitted):
    holed = regress(Y, weights=1.0 * (np.hypot(*X.T) > 0.6))
    inner = np.hypot(*FRESH.T) < 0.3
    deviations = np.asarray(holed.std(FRESH))
    assert np.all(deviations[inner] > 2 * np.asarray(fitted.std(FRESH))[inner])
    assert np.all(abs(holed.series(FRESH) - surface(FRESH))[inner] < 3 * deviations[inner])


def test_a_lattice_with_more_coefficients_than_points_costs_no_accuracy(fitted):
    finer = cl.hexagonal(20)
    assert finer.size > COUNT
    r = regress(Y, lattice=finer)
    errors = [oracle.evaluate(each.series, FRESH) - surface(FRESH) for each in (r, fitted)]
    assert rms(errors[0]) < 1.2 * rms(errors[1])
    assert_close(r.noise, fitted.noise, 0.01)
    # Here the data alone determine no series, and the penalties have a floor.
    exact = regress(surface(X), lattice=finer)
    assert rms(oracle.evaluate(exact.series, FRESH) - surface(FRESH)) < 1e-5


@hypothesis.given(
    seed=st.integers(0, 999),
    unit=st.sampled_from([1e-200, -1.0, 1e200]),
    offset=st.sampled_from([0, 1e6]),
    weight=st.sampled_from([1e-100, 7.0, 1e100]),
)
def test_units_and_the_order_of_samples_change_nothing(fitted, seed, unit, offset, weight):
    order = np.random.default_rng(seed).permutation(COUNT)
    lattice = cl.hexagonal(10, domain=[(999, 1001), (-1e-9, 1e-9)])
    r = regress(unit * (Y[order] + offset), X[order] * [1, 1e-9] + [1e3, 0], weight * ONES, lattice)
    coefficients = np.asarray(r.series.coefficients) / unit - offset * np.eye(LATTICE.size)[0]
    assert_close(coefficients, fitted.series.coefficients, 1e-7)
    assert_close(float(r.noise) / abs(unit) / np.sqrt(weight), fitted.noise, 1e-6)
    assert_close(r.std(FRESH * [1, 1e-9] + [1e3, 0]) / abs(unit), fitted.std(FRESH), 1e-6)


def test_exact_constant_and_repeated_data():
    coefficients = np.random.default_rng(0).normal(size=LATTICE.size) * (LATTICE.modes.sum(1) < 5)
    exact = regress(basis_at(X) @ coefficients)
    assert_close(exact.series.coefficients, coefficients, 1e-11)
    assert exact.noise < 1e-12
    for level in (0.0, 0.1):
        constant = regress(level * ONES)
        assert np.array_equal(constant.series.coefficients, level * np.eye(LATTICE.size)[0])
        assert constant.noise == 0 and np.all(constant.std(FRESH) < 1e-16)
    x = np.repeat(X[:60], 5, axis=0)
    repeated = regress(surface(x) + 0.01 * NOISE, x)
    assert_close(repeated.noise, 0.01, 0.15)
    assert rms(repeated.series(x) - surface(x)) < 0.005


def test_points_in_a_small_part_of_the_box_settle():
    with pytest.warns(UserWarning, match="`domain` that is tighter"):
        r = regress(surface(X) + 1e-4 * NOISE, X / 50)
    assert np.isfinite(r.series.coefficients).all()


def test_each_component_has_its_own_units_and_smoothing(fitted):
    phase = np.exp(0.7j)
    y = np.stack([1e-20 * phase * Y, 1e20 * (X[:, 0] + 0.3 * NOISE + 0.3j * NOISE[::-1])], axis=1)
    r = regress(y)
    assert_close(r.series.coefficients[:, 0], 1e-20 * phase * fitted.series.coefficients, 1e-9)
    assert_close(r.std(FRESH)[:, 0], 1e-20 * fitted.std(FRESH), 1e-9)
    assert_close(r.noise / np.array([1e-22, 0.3e20 * np.sqrt(2)]), [1, 1], 0.1)
    units = np.array([1e-20, 1e20])
    assert_close(r.refit(1j * y).coefficients / units, 1j * r.series.coefficients / units)


def test_a_masked_grid_is_its_unmasked_samples():
    hidden = np.arange(COUNT) % 7 == 0
    expected = regress(Y, weights=1.0 * ~hidden).series.coefficients
    x = np.where(hidden[:, None], np.nan, X).reshape(20, 15, 2)
    y = np.ma.masked_invalid(np.where(hidden, np.nan, Y).reshape(20, 15))
    r = cl.regress(x, y, LATTICE)
    for found in (r.series, r.refit(y), r.refit(y.data)):
        assert_close(found.coefficients, expected, 1e-9)
    with pytest.raises(ValueError, match=r"`y\[0, 1\]` is nan.*call `regress`"):
        r.refit(np.ma.masked_all((20, 15)))
    with pytest.raises(ValueError, match=r"shape \(20, 15\).*vmap"):
        r.refit(Y)


def test_refit_is_the_linear_smoother_under_transformations(fitted, strict):
    matrix = smoother_of(fitted)
    batch = np.stack([NOISE, 0 * Y, Y])

    @jax.jit
    def both(r, batch):
        slope = jax.grad(lambda y: r.refit(y).coefficients[3])
        return jax.vmap(r.refit)(batch).coefficients, jax.vmap(slope)(batch)

    coefficients, slopes = both(fitted, batch)
    assert_close(coefficients, batch @ matrix.T)
    assert_close(slopes, np.tile(matrix[3], (3, 1)))
    program = str(jax.make_jaxpr(fitted.refit)(Y))
    assert "cholesky" not in program and "callback" not in program


def test_std_under_transformations(fitted, strict):
    points = np.vstack([FRESH[:3], [[0, 1.5]]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(fitted.std)))(points)
    assert_close(values[:3], fitted.std(FRESH)[:3])
    step = np.array([1e-6, 0])
    difference = np.asarray(fitted.std(FRESH + step)) - np.asarray(fitted.std(FRESH - step))
    assert_close(slopes[:3, 0], difference[:3] / 2e-6, 1e-6)
    assert np.isnan(values[3]) and np.isnan(slopes[3]).all()
    assert fitted.std(np.zeros((0, 2))).shape == (0,)


def test_std_at_many_points_never_forms_their_matrix(fitted):
    points = jax.ShapeDtypeStruct((10**6, 2), float)
    compiled = jax.jit(jax.grad(lambda x: fitted.std(x).sum())).lower(points).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2e8  # the matrix would take 8e8


def test_sharded_samples_and_points(fitted):
    mesh = jax.make_mesh((4,), ("data",), (AxisType.Explicit,))
    x, y = jax.device_put((X, Y), jax.NamedSharding(mesh, jax.P("data")))
    r = regress(y, x)
    assert_close(r.refit(y).coefficients, fitted.series.coefficients)
    assert_close(r.std(x), fitted.std(X))


def test_single_precision(strict):
    y = 1e25 * (surface(X) + 1e-4 * NOISE)
    half = 1.0 * (X[:, 0] < 0)
    with pytest.warns(UserWarning, match="gap"):
        double = regress(y, weights=half)
    with jax.enable_x64(False), pytest.warns(UserWarning, match="gap"):
        r = regress(y, weights=1e-50 * half)
        found = [r.series.coefficients, r.refit(y).coefficients, r.std(X), r.noise]
        assert not jax.config.jax_enable_x64
    assert all(leaf.dtype == np.float32 for leaf in jax.tree.leaves([r, found]))
    for coefficients in found[:2]:
        difference = basis_at(X) @ (
            np.asarray(coefficients) - np.asarray(double.series.coefficients)
        )
        assert np.all(abs(difference) < np.asarray(double.std(X)))
    assert_close(found[3], 1e-25 * double.noise, 0.05)


@pytest.mark.quick
def test_a_factor_that_needs_float64_is_refused_without_it():
    with pytest.warns(UserWarning, match="gap"):
        r = regress(surface(X), weights=1.0 * (X[:, 0] < 0))
    with jax.enable_x64(False):
        rounded = jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), r)
        with pytest.raises(ValueError, match="needs more digits than float32"):
            rounded.refit(Y)


def test_it_pickles_under_its_public_name(fitted):
    stored = pickle.dumps(fitted)
    assert b"chebylat._" not in stored
    assert_close(pickle.loads(stored).std(FRESH), fitted.std(FRESH), 0)


@pytest.mark.parametrize("rough", [abs(X[:, 0]), np.cos(16 * X[:, 1])], ids=["kink", "wave"])
def test_a_degree_that_limits_the_fit_is_reported(rough):
    with pytest.warns(UserWarning, match="degree limits this fit.*higher degree") as caught:
        regress(rough + 1e-3 * NOISE)
    assert caught[0].filename == __file__


def test_points_on_a_line_are_reported():
    with pytest.warns(UserWarning, match="span only 1 of 2 dimensions"):
        regress(np.sin(X[:, 0]) + 0.01 * NOISE, X[:, [0, 0]])


@pytest.mark.quick
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": np.arange(COUNT) < 9}, "9 points of positive weight are too few"),
        ({"lattice": cl.hexagonal(90)}, "at most 5,600 coefficients"),
        ({"y": np.ones((COUNT, 99)), "lattice": cl.hexagonal(40)}, "1 to 63 components"),
        ({"y": np.where(Y > 1, np.nan, Y)}, "not finite.*weight of zero"),
        ({"x": 2 * X}, "outside the domain"),
        ({"weights": np.append(1e16, ONES[1:])}, "Cap the largest weights"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        regress(**{"y": Y} | options)


@pytest.mark.quick
def test_tracing_and_a_stalled_search_are_refused(monkeypatch):
    for traced in (regress, lambda _: regress(Y)):
        with pytest.raises(TypeError, match="cannot run under `jit`"):
            jax.jit(traced)(Y)
    monkeypatch.setattr(likelihood, "_MOST_STEPS", 1)
    with pytest.raises(ValueError, match="did not settle"):
        regress(Y)


def test_the_gram_matrix_by_chunks_of_points(monkeypatch):
    monkeypatch.setattr(gram, "_MOST_MOMENTS", 0)
    monkeypatch.setattr(gram, "CHUNK_ENTRIES", 2**12)
    terms = terms_of(cell_of(LATTICE))
    found = jax.jit(lambda x, weights: gram.gram_matrix(terms, x, weights))(X, jnp.asarray(Y**2))
    assert_close(found, (basis_at(X).T * Y**2) @ basis_at(X))


def sine(rng, count, noise=None):
    x = np.sort(rng.uniform(0, 10, count))
    return x[:, None], np.sin(x) + 0.1 * (rng.normal(size=count) if noise is None else noise)


WIDE_LINE = cl.cartesian(60, 1, domain=[(0, 10)])


@pytest.mark.parametrize("digits", [1, 16])
def test_a_copy_of_a_row_is_no_new_sample(digits, rng):
    x, y = sine(rng, 30)
    y = y.round(digits)
    for rows in np.repeat(np.arange(30), 2), rng.integers(30, size=30):
        r, once = (cl.regress(x[own], y[own], WIDE_LINE) for own in (rows, np.unique(rows)))
        assert_close(r.noise, once.noise, 1e-6)
        assert_close(r.std(x), once.std(x), 1e-6)
        assert_close(r.refit(y[rows])(x), once.series(x), 1e-6)
    with pytest.raises(ValueError, match=r"5 points .* without the copies"):
        cl.regress(np.tile(x[:5], (4, 1)), np.tile(y[:5], 4), WIDE_LINE)


def test_outcomes_that_agree_by_chance_all_count(rng):
    x = np.repeat(np.linspace(0, 10, 11), 200)
    r = cl.regress(x[:, None], 1.0 * (rng.random(len(x)) < 0.1 + 0.05 * x), WIDE_LINE)
    assert_close(r.series([[2.0], [8.0]]), [0.2, 0.5], 0.1)


def test_the_bands_of_a_dozen_points_cover(rng):
    t = np.linspace(0, 10, 50)
    covered = []
    with warnings.catch_warnings(action="ignore"):
        for _ in range(100):
            r = cl.regress(*sine(rng, 12), WIDE_LINE)
            covered.append(abs(r.series(t[:, None]) - np.sin(t)) < 1.96 * r.std(t[:, None]))
    assert 0.93 < np.mean(covered) < 0.98


@pytest.mark.parametrize("memory", [0.7, 0.95])
def test_correlated_noise_is_named_as_the_cause(memory, rng):
    x, y = sine(rng, 500, scipy.signal.lfilter([1], [1, -memory], rng.normal(size=500)))
    order = rng.permutation(500)
    with pytest.warns(UserWarning, match="noise is correlated") as caught:
        cl.regress(x[order], y[order], WIDE_LINE)
    assert len(caught) == 1 and caught[0].filename == __file__


def test_a_jump_is_not_taken_for_correlated_noise(rng):
    x, y = sine(rng, 500)
    with pytest.warns(UserWarning, match="degree limits"):
        cl.regress(x, y + 5 * (x[:, 0] > 4), WIDE_LINE)


@pytest.mark.parametrize("count", [30, 2000])
def test_a_wide_gap_is_named_with_its_place(count, rng):
    x, y = sine(rng, count)
    with pytest.warns(UserWarning, match=r"gap of about [456]\d% of the box, around \([45]"):
        cl.regress(x, y, WIDE_LINE, weights=1.0 * (abs(x[:, 0] - 5) > 2.5))


def test_exact_data_of_few_points_get_no_warning():
    x = np.linspace(-1, 1, 40)
    assert cl.regress(x[:, None], (x + 1) ** 3, cl.cartesian(5, 1)).noise < 1e-12


def test_one_start_that_settles_is_enough(fitted, monkeypatch):
    descend = likelihood._descend

    def stalling(problem, y, guess):
        return descend(problem, y, guess)._replace(settled=guess[1] > 0)

    monkeypatch.setattr(likelihood, "_descend", stalling)
    assert_close(regress(Y).noise, fitted.noise)


def test_draws_scatter_as_std_says(fitted, strict):
    r = regress(np.stack([1e-9 * Y, 1j * Y[::-1]], axis=1)[:, None])
    for own in fitted, r:
        draws = jax.jit(own.sample, static_argnums=1)(jax.random.key(0), 4000)
        assert draws.coefficients.shape == (LATTICE.size, 4000, *own.noise.shape)
        values = np.asarray(draws(FRESH[:20]))
        deviations = np.asarray(own.std(FRESH[:20]))
        assert np.all(abs(values.std(axis=1) / deviations - 1) < 0.06)
        assert np.all(
            abs(values.mean(axis=1) - np.asarray(own.series(FRESH[:20]))) < 0.1 * deviations
        )
    with pytest.raises(TypeError, match="`key` must be a key"):
        fitted.sample(0, 10)


def test_the_bands_of_a_slope_an_integral_and_a_peak_cover(rng):
    t = np.linspace(6, 10, 401)

    @jax.jit
    def quantities(r, key):
        draws = r.sample(key, 400)
        peaks = jnp.asarray(t)[draws.on_grid(t).argmax(axis=0)]
        return jnp.stack([cl.derivative(draws, 0)([3.0]), cl.integral(draws), peaks])

    truth = np.cos(3), 1 - np.cos(10), 2.5 * np.pi
    covered = []
    for seed in range(100):
        found = quantities(cl.regress(*sine(rng, 100), WIDE_LINE), jax.random.key(seed))
        low, high = np.quantile(found, [0.025, 0.975], axis=1)
        covered.append((low <= truth) & (truth <= high))
    assert np.all(np.mean(covered, axis=0) >= 0.9) and np.mean(covered) < 0.99


def test_copies_that_are_not_quite_alike_count_once(rng):
    x, y = sine(rng, 30)
    noise = float(cl.regress(x, y, WIDE_LINE).noise)
    twice = np.vstack([x, x.astype(np.float32)])
    rounded = np.append(y, (y + 273.15).astype(float) - 273.15)
    joined = np.column_stack([np.tile(y, 2), rng.normal(size=60)])
    replicated = np.vstack([x, x, x[3]]), np.r_[y, y, y[3] + 0.01].round(2)
    for data in (twice, rounded), (twice, joined), replicated:
        assert np.ravel(cl.regress(*data, WIDE_LINE).noise)[0] == pytest.approx(noise, rel=0.2)

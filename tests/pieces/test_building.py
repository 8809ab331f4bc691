import gc
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.backend import get_backend
from scipy.special import exprel, xlogy

import chebylat as cl
from benchmarks import trust
from chebylat._jax import programs
from tests.support import rough
from tests.support.rough import LINE, built, by_numpy, points_around, relative_error

EPS = np.finfo(float).eps
SQUARE = LINE * 2
# A tenth above the counts in docs/accuracy.md.
MOST_SAMPLES = {
    "a kink and a jump": 700,
    "√x": 2050,
    "a jump on a line": 1330,
    "a kink on a plane": 6500,
    "a cone": 54_000,
    "1/(1 + 10⁴r²)": 28_200,
    "Kepler's equation": 16_800,
    "a Black-Scholes call": 22_000,
    "1/(1 + 10³r²)": 222_000,
}


def cuts(p, axis=0):
    return np.unique(p.boxes[:, axis])[1:-1]


@pytest.mark.parametrize("name", rough.CASES)
def test_a_rough_function_is_within_tol_and_its_budget(name, rng):
    f, domain, tol, landmark = rough.CASES[name]
    p, count = built(f, domain, tol=tol)
    x = points_around(domain, landmark, rng)
    assert relative_error(p, f, x) <= tol
    assert p.errors.max() <= tol * abs(f(*x.T)).max()
    assert count <= MOST_SAMPLES[name]
    if " on a " in name:
        assert len(p.boxes) == 2
        assert cuts(p, -1) == pytest.approx([landmark[-1]], abs=8 * EPS)


@given(st.floats(-0.99, 0.99), st.sampled_from([0, 1]), st.floats(0.1, 10))
def test_a_jump_or_a_kink_is_located_to_rounding(place, power, size):
    def f(x):
        return np.cos(x) + np.where(x < place, 0, size * (x - place) ** power)

    p, count = built(f, LINE, tol=1e-13)
    assert abs(cuts(p) - place).min() <= (16 * EPS / min(size, 1) if power else 1e-30)
    assert len(p.boxes) <= 4 and count <= 1000


@pytest.mark.parametrize("place", [0.0, 0.3, 0.5])
@pytest.mark.parametrize("step", [np.greater, np.greater_equal])
def test_a_point_at_a_jump_gets_the_value_of_its_side(place, step):
    p, _ = built(lambda x: step(x, place) + x, LINE, tol=1e-13)
    x = place + np.array([-1e-16, 0, 2e-16])
    np.testing.assert_allclose(p(x[:, None]), step(x, place) + x, atol=1e-13)


def test_a_rectangle_and_a_value_at_one_point_need_few_pieces(rng):
    def f(x, y):
        return ((abs(x - 0.1) < 0.4) & (abs(y + 0.2) < 0.33)) * np.exp(x + y) + np.sign(y)

    p, _ = built(f, SQUARE, tol=1e-10)
    assert len(p.boxes) <= 12
    assert relative_error(p, f, rng.uniform(-1, 1, (2000, 2))) <= 1e-10


def test_a_kink_close_to_a_face_leaves_no_cascade():
    p, _ = built(lambda x: np.maximum(1e-7 - x, 0) + 1e-7 * x, [(0, 1)], tol=1e-13)
    assert cuts(p) == pytest.approx([1e-7], rel=1e-12)


def test_the_greeks_of_a_call_are_right_away_from_the_strike(rng):
    f, domain, tol, _ = rough.CASES["a Black-Scholes call"]
    p, _ = built(f, domain, tol=tol)
    x = rng.uniform([60, 0.05], [170, 1], (500, 2))
    d, spread = rough.moneyness(*x.T)
    gamma = np.exp(-(d**2) / 2) / (np.sqrt(2 * np.pi) * x[:, 0] * spread)
    np.testing.assert_allclose(by_numpy(cl.derivative(p, 0), x), rough.ndtr(d), atol=2e-4)
    np.testing.assert_allclose(by_numpy(cl.derivative(p, 0, 2), x), gamma, atol=5e-4)


def test_a_jump_on_a_circle_is_right_outside_the_marked_pieces(rng):
    p, _ = built(rough.disk, SQUARE, tol=1e-8, min_width=0.04)
    widths = np.ptp(p.boxes, axis=2)
    is_marked = np.asarray(p.errors) > 1e-8 * np.e
    assert widths.min() >= 0.04 and widths[is_marked].max() < 0.08
    angles = rng.uniform(0, 2 * np.pi, (6000, 1))
    radii = 0.4**0.5 + rng.choice([-1, 1], angles.shape) * 10 ** rng.uniform(-6, -1, angles.shape)
    x = radii * np.cos(angles - [0, np.pi / 2])
    errors = abs(by_numpy(p, x) - rough.disk(*x.T))
    for box, estimate in zip(p.boxes, np.asarray(p.errors), strict=True):
        inside = ((box[:, 0] <= x) & (x < box[:, 1])).all(axis=1)
        assert errors[inside].max(initial=0) <= max(2 * estimate, 1e-8)


def test_a_kept_piece_shows_a_miss_between_its_nodes():
    def f(x):
        return 1.0 + (abs(x - 0.1) < 0.04)

    p, _ = built(f, LINE, tol=1e-4, min_width=2)
    assert len(p.boxes) == 1 and p.errors[0] == pytest.approx(1)
    np.testing.assert_allclose(p(np.linspace(-1, 1, 41)[:, None]), 1, atol=1e-14)


def test_a_polynomial_keeps_the_lattice_that_it_fills():
    p, _ = built(lambda x, y: x * y - 0.25, SQUARE, tol=1e-10)
    assert p.coefficients.size <= 9 and p.errors[0] < 1e-14
    q, _ = built(lambda x, y: np.exp(x + y), SQUARE, tol=1e-4)
    assert q.errors[0] <= (p + q).errors[0] <= 2 * q.errors[0]
    assert cl.roots(1e-40 * cl.gradient(p))[0] == pytest.approx([0, 0], abs=1e-14)


@given(st.integers(0, 999))
def test_the_cell_between_two_corners_is_sampled(seed):
    low = np.random.default_rng(seed).uniform(-0.5, 0.4, 2)
    high = low + 0.03

    def f(x, y):
        return 1.0 * (x > low[0]) * (y > low[1]) + 1.0 * (x < high[0]) * (y < high[1])

    p, _ = built(f, SQUARE, tol=1e-4)
    assert by_numpy(p, (low + high)[None] / 2) == pytest.approx(2)


@pytest.mark.parametrize(
    ("f", "stable", "allowed"),
    [
        (lambda x: np.log((x + 3) / 4) / (x - 1), lambda x: np.log1p((x - 1) / 4) / (x - 1), 1e-12),
        (lambda x: (np.exp(x) - 1) / x, exprel, 1e-12),
        (lambda x: (np.exp(x - 0.3) - 1) / (x - 0.3), lambda x: exprel(x - 0.3), 1e-12),
        (lambda x: (1 - np.cos(x)) / x**2, lambda x: np.sinc(x / 2 / np.pi) ** 2 / 2, 1e-9),
    ],
)
def test_terms_that_cancel_at_a_point_need_no_tol(f, stable, allowed):
    p, count = built(f, LINE)
    assert relative_error(p, stable, np.linspace(-1, 1 - 1e-12, 1001)[:, None]) <= allowed
    assert count <= 1000


@pytest.mark.quick
def test_a_budget_that_ends_before_the_first_piece_is_named():
    def entropy(*x):
        return sum(own * np.log(own) + (1 - own) * np.log(1 - own) for own in x)

    with pytest.raises(cl.ConvergenceError, match="`max_points`") as caught:
        built(entropy, [(0, 1)] * 2, tol=1e-6, max_points=300)
    assert np.isnan(caught.value.best([0.5, 0.5]))


@pytest.mark.quick
def test_too_many_breaks_are_counted_before_they_are_built():
    with pytest.raises(ValueError, match=r"125,000,000 first pieces.*fewer `breaks`"):
        built(lambda *x: sum(x), [(0, 1)] * 3, breaks=[np.linspace(0, 1, 501)] * 3)


@pytest.mark.parametrize("moved", [0.6, 0.3001, 0.2999])
@pytest.mark.parametrize("dim", [1, 2])
def test_a_checkpoint_of_another_jump_is_refused(moved, dim, tmp_path):
    def run(place):
        return built(lambda *x: sum(x) + (x[-1] > place), LINE * dim, checkpoint=tmp_path / "run")

    assert run(0.3)[0] == run(0.3)[0]
    with pytest.raises(ValueError, match="another function"):
        run(moved)


def test_a_new_count_of_pieces_leaves_no_program_outside_our_cache(monkeypatch):
    def programs_after(count):
        p, _ = built(np.sin, LINE, tol=1e-4, breaks=np.linspace(-1, 1, count))
        p([0.5]), cl.integral(p)
        gc.collect()
        return len(get_backend().live_executables())

    monkeypatch.setattr(programs.OPERATORS, "capacity", 8)
    counts = list(map(programs_after, range(31, 39)))
    assert counts[-1] <= counts[3]


def test_min_width_on_one_axis_does_not_cut_the_other():
    p, _ = built(lambda x, y: np.sqrt(x) + y, [(0, 1)] * 2, tol=1e-8, min_width=1e-3)
    assert len(cuts(p, 1)) == 0 and 1e-3 <= cuts(p)[0] < 2e-3


@pytest.mark.parametrize(
    ("f", "dim"),
    [(np.exp, 1), (lambda x, y: np.sin(10 * x) * np.cos(7 * y), 2), (lambda *x: sum(x), 4)],
)
def test_a_smooth_function_costs_little_more_than_one_series(f, dim, rng):
    p, count = built(f, LINE * dim, tol=1e-10)
    assert count <= 3 * built(f, LINE * dim, cl.approximate, tol=1e-10)[1]
    assert relative_error(p, f, rng.uniform(-1, 1, (500, dim))) <= 1e-10
    assert p.errors.max() <= 1e-10 * dim


def test_a_narrow_bump_anywhere_in_the_box_is_found(rng):
    for centre in rng.uniform(-0.8, 0.8, (4, 2)):

        def f(x, y, centre=centre):
            return abs(x) + (np.maximum(abs(x - centre[0]), abs(y - centre[1])) < 0.175)

        p, _ = built(f, SQUARE, tol=1e-3)
        assert relative_error(p, f, centre[None]) <= 1e-3


def test_breaks_are_kept_and_never_sampled():
    f = rough.Counted(lambda x, y: np.where(10 * x > 3, y, 2.0))
    p = cl.piecewise(f, SQUARE, breaks=[[0.3, -1], [0.5]], tol=1e-10, batched=True)
    assert cuts(p, 0).tolist() == [0.3] and cuts(p, 1).tolist() == [0.5]
    assert 0.3 not in np.vstack(f.batches)[:, 0]
    assert by_numpy(p, np.array([[0.3, 0.25]])) == pytest.approx(0.25)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.where(x == 0.25, np.inf, np.sign(x - 0.25)),
        lambda x: np.where(abs(x - 0.3) < 1e-13, np.inf, abs(x - 0.3)),
        lambda x: np.sin(9 * x) / x,
        lambda x: (1 + x) * np.log(1 + x),
        np.vectorize(lambda x: np.expm1(float(x)).item() / float(x)),
    ],
)
def test_a_function_that_is_not_finite_on_a_cut_or_a_face_gets_a_result(f, rng):
    p, _ = built(f, LINE, tol=1e-10)
    assert relative_error(p, f, rng.uniform(-1, 1, (500, 1))) <= 1e-10


@pytest.mark.parametrize(
    ("f", "stable", "domain"),
    [
        (lambda x: (1 - np.cos(x)) / x**2, lambda x: np.sinc(x / 2 / np.pi) ** 2 / 2, [(0, 1)]),
        (lambda x: (x + 4) / (1 - np.exp(-x - 4)), lambda x: 1 / exprel(-x - 4), [(-10, 2)]),
        (lambda x, y: x * np.log(x) + y, lambda x, y: xlogy(x, x) + y, [(0, 1)] * 2),
    ],
)
def test_a_limit_is_found_without_the_rubbish_beside_it(f, stable, domain, rng):
    p, count = built(f, domain, tol=1e-8)
    landmark = [-4] if domain[0][0] else [0] * len(domain)
    assert relative_error(p, stable, rough.points_around(domain, landmark, rng)) <= 2e-8
    assert count <= 20_000


def test_a_staircase_is_noise_only_if_its_steps_are_too_many(rng):
    x = rng.uniform(-1, 1, (500, 1))
    p, count = built(lambda x: np.round(np.sin(x), 6), LINE)
    assert relative_error(p, np.sin, x) <= 1e-5 and count <= 20_000
    p, _ = built(lambda x: np.round(50 * x), LINE, tol=1e-10)
    assert relative_error(p, lambda x: np.round(50 * x), x) <= 1e-10


def noisy(size):
    rng = np.random.default_rng(0)
    return lambda x, *others: abs(x - 0.2) + size * rng.normal(size=x.shape)


@pytest.mark.parametrize(
    ("f", "dim", "options", "cause", "where", "most"),
    [
        (lambda x: 1 / (x - 0.3), 1, {}, "pole", 0.3, 1000),
        (lambda x: 1 / (x - 0.3) ** 2, 1, {"tol": None}, "pole", 0.3, 1000),
        (lambda x: np.log(1 + x), 1, {}, "unbounded", -1, 20_000),
        (lambda x, y: 1 / (x - 0.3), 2, {}, "pole", 0.3, 5000),
        (np.sqrt, 1, {}, "not finite", None, 200),
        (lambda x: abs(x) + np.where(abs(x - 0.6) < 0.04, np.nan, 0), 1, {}, "finite", 0.6, 900),
        (noisy(1e-5), 1, {}, "noisy", None, 3000),
        (lambda x: np.round(np.sin(x), 6), 1, {}, "noisy", None, 3000),
        (noisy(1e-5), 2, {}, "noisy", None, 10_000),
        (rough.disk, 2, {}, "jump .* no plane .* `min_width`", None, 100_000),
        (lambda x, y: abs(x - y), 2, {}, "kink .* no plane", None, 100_000),
        (lambda x, y: np.hypot(x - 0.3, y), 2, {"max_points": 5000}, "`max_points`", 0.3, 5000),
    ],
)
def test_a_refusal_is_quick_and_says_why_and_where(f, dim, options, cause, where, most):
    counted = rough.Counted(f)
    with pytest.raises(cl.ConvergenceError, match=cause) as caught:
        cl.piecewise(counted, LINE * dim, batched=True, **{"tol": 1e-8} | options)
    error = pickle.loads(pickle.dumps(caught.value))
    assert counted.count <= most
    assert isinstance(error.best, cl.Piecewise) and error.location.shape == (dim,)
    assert where is None or error.location[0] == pytest.approx(where, abs=0.1)


@pytest.mark.parametrize(("tol", "size"), [(None, 1e-6), (1e-8, 1e-10)])
def test_tolerable_noise_is_no_obstacle(tol, size, rng):
    p, count = built(noisy(size), LINE, tol=tol)
    assert relative_error(p, noisy(0), rng.uniform(-1, 1, (500, 1))) <= 20 * size
    assert count <= 10_000


def test_a_pole_that_min_width_sets_aside_does_not_spoil_the_rest(rng):
    p, _ = built(lambda x: 1 / x, [(0, 1)], tol=1e-10, min_width=0.01)
    assert relative_error(p, lambda x: 1 / x, rng.uniform(0.02, 1, (500, 1))) <= 1e-7
    # The piece that is set aside holds no value from right beside the pole.
    p, _ = built(lambda x: x**-0.5, [(0, 1)], tol=1e-10, min_width=1e-4)
    assert cl.integral(p) == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize("call", [cl.approximate, cl.cubature])
def test_the_other_calls_point_here_and_say_where(call):
    with pytest.raises(cl.ConvergenceError, match="piecewise") as caught:
        built(lambda x: np.sign(x - 1.3), [(1, 2)], call, tol=1e-12, max_points=5000)
    assert caught.value.location == pytest.approx([1.3], abs=0.01)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"breaks": [[2.0], []]}, "within"),
        ({"breaks": [[np.nan], []]}, "within"),
        ({"breaks": [[0.5]]}, "each of 2 axes"),
        ({"breaks": [[0.5, 0.5 + 1e-15], []]}, "too thin"),
        ({"min_width": 0}, "positive"),
        ({"min_width": [1, 1, 1]}, "each of 2 axes"),
        ({"tol": 1e-17}, "rounding"),
        ({"max_points": 20}, "Raise it to"),
        ({"domain": LINE * 5}, "up to 4"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        built(np.hypot, **{"domain": SQUARE} | options)


def test_a_function_of_one_point_that_is_called_batched_gets_the_remedy():
    with pytest.raises(IndexError, match=r"Use x\[:, 0\]"):
        cl.piecewise(lambda x: abs(x[0]) + x[1], SQUARE, batched=True)


def test_a_checkpoint_keeps_every_sample_and_none_is_asked_twice(tmp_path, capsys):
    f, domain, tol, _ = rough.CASES["a jump on a line"]
    options = {"tol": tol, "checkpoint": tmp_path / "samples", "batch_size": 100}
    counted = rough.Counted(f)
    p = cl.piecewise(counted, domain, batched=True, progress=True, **options)
    assert len(np.unique(np.vstack(counted.batches), axis=0)) == counted.count
    assert max(map(len, counted.batches)) <= 100
    assert "2 pieces done" in capsys.readouterr().err
    again, count = built(f, domain, **options)
    assert again == p and 8 < count < counted.count / 40


def test_float32_with_a_traced_complex_vector_in_awkward_units():
    def f(x):
        t = x[0] / 1e-6
        return 1e20 * jnp.array([jnp.abs(t - 0.3) + 1j, jnp.where(t < 0.7, jnp.exp(1j * t), 0)])

    with jax.enable_x64(False):
        p = cl.piecewise(f, [(0, 1e-6)], tol=1e-5)
        x = jnp.linspace(0, 1e-6, 333)[:, None]
        assert p.coefficients.dtype == np.complex64
        assert cuts(p) == pytest.approx([0.3e-6, 0.7e-6], rel=1e-5)
        np.testing.assert_allclose(p(x), jax.vmap(f)(x), atol=1e15, rtol=0)
        on_a_break, _ = built(lambda x: 1.0 * (x >= 0.7), [(0, 1)], breaks=[0.7])
        assert on_a_break([0.7]) == pytest.approx(1)


def test_one_case_of_each_quick_family_of_the_benchmark_is_right():
    families = [own for own in trust.families_of("piecewise") if "ellipse" not in own.name]
    outcomes = [trust.run_case(families, number) for number in range(len(families))]
    assert {outcome.verdict for outcome in outcomes} == {"right"}

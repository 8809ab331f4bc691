"""The check of `cubature`: what the marginals hide is integrated, or refused."""

import itertools
import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.legendre import leggauss
from scipy.special import erf, sici

import chebylat as cl
from chebylat._cubature import growth, marginals
from chebylat._cubature.check import second_rule
from chebylat._cubature.interpolant import interpolate
from chebylat._cubature.rule import Rule
from tests.support.cases import assert_close

UNIT = [(0, 1)]


def assert_right(f, domain, exact, tol, x64=True, **options):
    with jax.enable_x64(x64):
        value, error = cl.cubature(f, domain, tol=tol, **({"batched": True} | options))
    assert abs(float(value) - exact) <= float(error) <= 1.1 * (tol or 1e-6) * exact


def assert_right_or_refused(f, domain, exact, tol, x64):
    """A refusal must name the budget, or rounding where the points have float32's accuracy."""
    try:
        assert_right(f, domain, exact, tol, x64, max_points=40_000)
    except cl.ConvergenceError as refusal:
        is_coarse = not x64 or np.spacing(np.abs(domain).max()) > np.finfo(np.float32).eps
        assert "`max_points`" in str(refusal) or (is_coarse and "x64" in str(refusal))


def integral_of_a_pole(dim, gap):
    """Of 1 / (gap + Σ x) on the unit cube, as a difference of its dim-fold antiderivative."""
    sums = gap + np.array(list(itertools.product((0, 1), repeat=dim))).sum(axis=1)
    signs = (-1.0) ** np.rint(dim - sums + gap)
    return signs @ (sums ** (dim - 1) * np.log(sums)) / np.prod(np.arange(1, dim))


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(
    ("dim", "gap", "tol"), [(2, 0.01, 1e-3), (2, 0.001, 1e-4), (3, 0.01, 1e-4), (4, 0.01, 1e-4)]
)
def test_a_peak_in_any_corner_is_integrated(dim, gap, tol, x64):
    assert integral_of_a_pole(2, 0.01) == pytest.approx(1.337099, abs=1e-6)
    for corner in list(itertools.product((0, 1), repeat=dim))[:4]:
        exact = integral_of_a_pole(dim, gap)
        assert_right(
            lambda x, c=corner: 1 / (gap + abs(x - c).sum(axis=1)), UNIT * dim, exact, tol, x64
        )


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(("dim", "exact"), [(2, 2 * np.arcsinh(1)), (3, 1.1900386819897766)])
def test_a_singular_corner_is_integrated(dim, exact, x64):
    for tol in (1e-2, 1e-3, 1e-4)[: 5 - dim]:
        assert_right(lambda x: 1 / np.linalg.norm(x, axis=1), UNIT * dim, exact, tol, x64)


def test_a_kink_along_the_diagonal_is_not_hidden_by_its_smooth_marginals():
    assert_right(lambda x: x.max(axis=1), UNIT * 2, 2 / 3, 1e-3)


@pytest.mark.parametrize("tol", [None, 1e-6])
def test_a_decay_on_a_long_interval_is_integrated(tol):
    assert_right(lambda x: np.exp(-x[:, 0]), [(0, 1e6)], 1, tol)


@pytest.mark.parametrize(
    ("x64", "dim", "end"), [(False, 1, 300), (False, 2, 100), (True, 1, 1e4), (True, 2, 1e3)]
)
def test_a_large_bound_is_integrated_on_a_small_budget(x64, dim, end):
    options = {"tol": 1e-3, "x64": x64, "max_points": 40_000}
    assert_right(lambda x: np.exp(-x.sum(axis=1)), [(0, end)] * dim, 1, **options)
    assert_right(lambda x: -x[:, 0] * np.exp(x[:, 0]), [(-end, 0)] + UNIT * (dim - 1), 1, **options)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("dim", [1, 2, 3, 5])
@pytest.mark.parametrize("end", [1e3, 1e6, 1e9, 1e10, 1e18, 1e30])
def test_a_huge_bound_never_gives_zero(end, dim, x64):
    options = {"tol": 1e-3, "x64": x64}
    assert_right_or_refused(lambda x: np.exp(-x.sum(axis=1)), [(0, end)] * dim, 1, **options)
    assert_right_or_refused(
        lambda x: -x[:, 0] * np.exp(x[:, 0]), [(-end, 0)] + UNIT * (dim - 1), 1, **options
    )
    assert_right_or_refused(
        lambda x: np.exp(-np.pi * (x**2).sum(axis=1)), [(-end, 2 * end)] * dim, 1, **options
    )


@pytest.mark.parametrize(("x64", "end", "tol"), [(True, 1e5, 1e-9), (False, 5e3, 3e-5)])
@pytest.mark.parametrize("batched", [False, True])
def test_a_layer_on_a_background_is_integrated(x64, end, tol, batched):
    def f(x):
        return 1 + x[..., 0] / end + x.__array_namespace__().exp(-x[..., 0])

    assert_right(f, [(0, end)], 1.5 * end + 1, tol, x64, batched=batched)


@pytest.mark.parametrize(
    ("dim", "rate", "tol"), [(1, 8000, 1e-3), (2, 225, 1e-8), (2, 180, 1e-3), (3, 45, 1e-3)]
)
def test_a_bump_between_the_nodes_is_integrated(dim, rate, tol, rng):
    for centre in rng.uniform(-0.8, 0.8, (12, dim)):
        sides = erf(rate**0.5 * (1 - centre)) + erf(rate**0.5 * (1 + centre))
        exact = 2**dim / 3 + np.prod(sides * np.sqrt(np.pi / rate) / 2)

        def f(x, centre=centre):
            return x[:, 0] ** 2 + np.exp(-rate * ((x - centre) ** 2).sum(axis=1))

        assert_right(f, [(-1, 1)] * dim, exact, tol)


@pytest.mark.parametrize(("x64", "tol"), [(True, 1e-10), (False, 1e-4)])
@pytest.mark.parametrize("batched", [False, True])
def test_cancellation_at_a_face_is_not_taken_for_a_layer(x64, tol, batched):
    def f(x):
        return (1 - x.__array_namespace__().cos(x[..., 0])) / x[..., 0] ** 2

    assert_right(f, [(0, 3)], sici(3)[0] - (1 - np.cos(3)) / 3, tol, x64, batched=batched)


def test_the_check_holds_even_if_the_marginals_see_no_error(monkeypatch):
    monkeypatch.setattr(marginals, "error_of", lambda sizes: 0.0)
    assert_right(
        lambda x: 1 / (1 + 25 * x**2).prod(axis=1), UNIT * 2, (np.arctan(5) / 5) ** 2, 1e-9
    )


@pytest.mark.quick
def test_a_value_that_cannot_be_checked_is_refused():
    with pytest.raises(cl.ConvergenceError, match="no samples to check") as caught:
        cl.cubature(lambda x: x[:, 0], UNIT * 8, tol=0.1, batched=True, max_points=2592)
    assert caught.value.best == pytest.approx(0.5)


@given(st.lists(st.integers(2, 9), min_size=1, max_size=3), st.floats(1, 2))
def test_the_second_rule_shares_no_node_with_the_first(orders, room):
    rule = Rule(growth.first_rule(len(orders), np.inf).motif, tuple(orders), (1,) * len(orders))
    second = second_rule(rule, int(room * rule.size) + 1)
    assert second.size <= room * rule.size + 1
    assert abs(second.points()[:, None] - rule.points()).max(axis=2).min() > 1e-9
    assert_close(second.line(0, False)[0] + 2, leggauss(second.orders[0])[0] + 2)


@given(st.lists(st.tuples(st.integers(3, 5), st.integers(1, 3)), min_size=1, max_size=4))
def test_each_words_interpolant_reproduces_a_polynomial_on_each_panel(axes):
    orders, panels = zip(*axes, strict=True)
    rule = Rule(growth.first_rule(len(axes), np.inf).motif, orders, panels)

    def f(x):
        steps = np.floor((x + 1) / 2 * panels).sum(axis=1)
        return np.stack([(x + np.arange(len(axes))).prod(axis=1) ** 2, 1j * steps], axis=1)

    x = np.random.default_rng(0).uniform(-1, 1, (50, len(axes)))
    for values in interpolate(rule, f(rule.points()), x):
        assert_close(values, f(x))


def test_a_hidden_slab_refines_only_its_own_axis():
    def f(x):
        return x.mean(axis=1) + np.exp(-((100 * (x[:, 3] - 0.37)) ** 2))

    assert_right(f, UNIT * 5, 0.5 + np.pi**0.5 / 100, 1e-4, max_points=500_000)


def test_a_division_by_zero_next_to_a_face_is_ignored():
    def f(x):
        return np.array([math.sin(t) ** 2 / t**2 for t in x[:, 0].tolist()])

    assert_right(f, UNIT, sici(2)[0] - np.sin(1) ** 2, 1e-10)


@pytest.mark.parametrize("rate", [1e3, 1e4])
@pytest.mark.parametrize("batched", [False, True])
def test_a_layer_at_the_origin_is_not_noise_in_float32(rate, batched):
    def f(x):
        return 1 + rate * (np if batched else jax.numpy).exp(-rate * x[..., 0])

    assert_right(f, UNIT, 2, 1e-3, x64=False, batched=batched)

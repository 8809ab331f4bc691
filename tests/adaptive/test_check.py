"""The promise of `approximate`: what the search overlooks, the check finds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import chebylat as cl
from chebylat._adaptive.check import SeriesCheck
from chebylat._adaptive.peaks import Peak, PeakSearch
from chebylat._sampling.direct import as_function
from chebylat._sampling.sampler import Sampler
from tests.support.battery import Counted


def bump_on_a_product(centre, rate):
    def f(x):
        exp = x.__array_namespace__().exp
        return x.prod(axis=-1) + exp(-rate * ((x - centre) ** 2).sum(axis=-1))

    return f


def assert_within(p, f, centre, tol):
    """On [-1, 1]^dim, where the largest value is 1 to 2."""
    rng = np.random.default_rng(0)
    near = np.clip(centre + 0.1 * rng.normal(size=(200, len(centre))), -1, 1)
    x = np.vstack([centre, near, rng.uniform(-1, 1, near.shape)])
    assert abs(as_function(p)(x) - f(x)).max() <= 1.5 * tol * max(1, abs(f(x)).max())


@pytest.mark.parametrize("centre", [(0.3, -0.55), (-0.62, 0.71), (0.97, 0.93)], ids=str)
def test_a_bump_on_a_polynomial_is_resolved(centre):
    f = bump_on_a_product(np.array(centre), 225)
    assert_within(cl.approximate(f, [(-1, 1)] * 2, tol=1e-8, batched=True), f, centre, 1e-8)


@pytest.mark.parametrize(("dim", "rate"), [(1, 20_000), (2, 225), (3, 50), (5, 12), (8, 6)])
def test_a_bump_is_never_overlooked_wherever_it_lies(dim, rate, rng):
    for centre in rng.uniform(-0.9, 0.9, ({1: 20, 2: 20, 3: 4}.get(dim, 1), dim)):
        f = bump_on_a_product(centre, rate)
        # The budget holds the check, but not the bump.
        with pytest.raises(cl.ConvergenceError, match="`max_points`") as caught:
            cl.approximate(
                lambda x, f=f: f(x) - x.prod(axis=1) + x[:, 0],
                [(-1, 1)] * dim,
                tol=1e-8,
                batched=True,
                max_points=620,
            )
        assert caught.value.error > 1e-8


@pytest.mark.parametrize("dim", [1, 2, 3, 6])
def test_a_traced_function_is_checked_on_a_thousandth_of_the_box(dim, rng):
    sampler = Sampler(jnp.sum, [(-1, 1)] * dim, batched=False, max_points=40_000)
    points, _ = SeriesCheck(sampler, spoken_for=0).draw(looks_constant=False)
    half_side = 0.001 ** (1 / dim)
    for centre in rng.uniform(half_side - 1, 1 - half_side, (200, dim)):
        assert abs(points - centre).max(axis=1).min() < half_side


def test_a_traced_bump_on_two_thousandths_of_a_line_is_resolved():
    f = bump_on_a_product(np.array([0.123]), 2e6)
    assert_within(cl.approximate(f, [(-1, 1)], tol=1e-3), f, [0.123], 1e-3)


def test_a_narrow_bump_is_resolved_in_single_precision():
    f = bump_on_a_product(np.array([0.41, -0.27]), 400)
    with jax.enable_x64(False):
        p = cl.approximate(f, [(-1, 1)] * 2, tol=1e-3)
    assert_within(p, f, (0.41, -0.27), 1e-3)


def test_the_check_holds_even_if_the_search_sees_no_error(monkeypatch):
    monkeypatch.setattr(PeakSearch, "run", lambda *_: Peak(0.0, np.zeros(2)))

    def f(x):
        return np.cos(5 * x[:, 0] * x[:, 1])

    p = cl.approximate(f, [(-1, 1)] * 2, tol=1e-6, batched=True, start=2)
    assert_within(p, f, (0, 0), 1e-6)


@pytest.mark.parametrize("corner", [(0, 0), (0, 1), (1, 0), (1, 1)], ids=str)
def test_a_layer_in_a_corner_is_not_taken_for_zero(corner):
    with pytest.raises(cl.ConvergenceError, match="`max_points`") as caught:
        cl.approximate(
            lambda x: np.exp(-1e6 * abs(x - corner).sum(axis=1)),
            [(0, 1)] * 2,
            batched=True,
            max_points=5000,
        )
    assert caught.value.location == pytest.approx(corner, abs=0.05)


@pytest.mark.parametrize("seed", range(6))
def test_the_tip_of_a_cusp_is_within_the_tolerance(seed):
    centre = np.random.default_rng(seed).uniform(-1, 1, 1)

    def f(x):
        return abs(x[:, 0] - centre) ** 0.8

    assert_within(cl.approximate(f, [(-1, 1)], tol=3e-3, batched=True), f, centre, 3e-3)


def test_a_line_whose_decay_misleads_is_refined_and_not_refused(rng):
    for width, centre in rng.uniform([0.2, -0.5], [0.6, 0.5], (40, 2)):

        def f(x, width=width, centre=centre):
            return np.exp(-(((x[:, 0] - centre) / width) ** 2)) + 0.1 * np.cos(12 * x[:, 0])

        tol = 10 ** rng.uniform(-3.5, -2)
        assert_within(cl.approximate(f, [(-1, 1)], tol=tol, batched=True), f, [centre], tol)


@pytest.mark.parametrize("budget", [16, 100, 2000])
def test_a_small_budget_shrinks_the_check(budget):
    f = Counted(lambda x: 2 * x[..., 0])

    def traced(x):
        return jax.pure_callback(f, x[0], x, vmap_method="expand_dims")

    p = cl.approximate(traced, [(0, 1)], max_points=budget)
    assert budget / 4 < sum(f.calls) <= budget and p(jnp.array([0.3])) == pytest.approx(0.6)

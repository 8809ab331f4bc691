import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.legendre import leggauss, legvander

import chebylat as cl
from chebylat._cubature.quadrature import best_rule
from tests.support.cases import assert_close

pytestmark = pytest.mark.quick


def rule(most, dim, **options):
    return tuple(map(np.asarray, cl.quadrature(most, dim, **options)))


def tensor_gauss(count, dim):
    line, weights = leggauss(count)
    points = np.array(list(itertools.product(line, repeat=dim)))
    return points, functools.reduce(np.multiply.outer, [weights] * dim).ravel()


@given(st.integers(1, 8), st.floats(0, 1))
def test_a_rule_fits_its_budget_and_its_box(dim, share):
    most = int((500 if dim == 1 else 30_000) ** share)
    low = np.arange(dim) - 3.0
    points, weights = rule(most, dim, domain=np.column_stack([low, low + 0.5]))
    assert points.shape == (len(weights), dim) and most / 2.3 < len(weights) <= most
    assert weights.min() > 0 and np.all((low < points) & (points < low + 0.5))
    assert_close(weights.sum(), np.float64(0.5**dim))


# fmt: off
DEGREES = [
    (1, 10, 19), (2, 100, 19), (3, 8, 3), (3, 200, 9), (3, 1000, 15), (3, 4000, 25), (4, 2000, 11),
    (5, 5000, 9), (6, 4000, 7), (7, 13_000, 7), (8, 3000, 5), (8, 25_000, 5), (8, 42_000, 7),
]
# fmt: on


@pytest.mark.parametrize(("dim", "most", "degree"), DEGREES)
def test_a_rule_has_exactly_its_stated_degree(dim, most, degree):
    chosen = best_rule(most, dim)
    assert degree == 2 * min(chosen.orders) + (1 if len(chosen.motif) > 1 else -1)
    points, weights = rule(most, dim)
    tables = [legvander(x, degree + 1) for x in points.T]
    # The rules are symmetric, so odd degrees vanish.
    assert_close(np.sort(points, axis=0), -np.sort(points, axis=0)[::-1])
    errors = np.zeros(degree + 2)
    for axes in itertools.combinations_with_replacement(range(dim + 1), (degree + 1) // 2):
        k = 2 * np.bincount(axes, minlength=dim + 1)[:dim]
        moment = weights @ np.prod([t[:, n] for t, n in zip(tables, k, strict=True)], axis=0)
        errors[k.sum()] = max(errors[k.sum()], abs(moment / 2**dim - (k.sum() == 0)))
    assert errors[:-1].max() < 1e-14 and errors[-1] > 1e-7


def test_one_and_two_dimensions_have_gauss_legendre():
    for ours, theirs in zip(rule(49, 2), tensor_gauss(7, 2), strict=True):
        assert_close(ours, theirs)
    points, weights = rule(4100, 1)
    assert_close(weights @ np.cos(3000 * points[:, 0]) + 1, 1 + np.sin(3000) / 1500)


@pytest.mark.parametrize(("count", "share"), [(6, 1), (7, 1), (8, 1), (11, 1), (16, 1 / 3)])
def test_the_rule_beats_gauss_in_three_dimensions(count, share, rng):
    centres = rng.normal(size=(24, 3)) / 5
    turns = np.linalg.qr(rng.normal(size=(24, 3, 3)))[0] * [1, 0.9, 1.1]

    def integrals(points, weights):
        s = (((points - centres[:, None]) @ turns) ** 2).sum(axis=2)
        shapes = [1 / (1 + 3 * s), np.exp(-12 * s), np.sqrt(1 + 5 * s), np.log(1 + 4 * s)]
        return np.stack(shapes) @ weights

    exact = integrals(*tensor_gauss(36, 3))
    ours, theirs = (
        abs(integrals(*r(count ** (3 if r is rule else 1), 3)) - exact)
        for r in (rule, tensor_gauss)
    )
    assert np.median(ours / theirs) < share


def test_an_integral_is_differentiated_in_single_precision(strict):
    def integral(rate):
        points, weights = cl.quadrature(500, 3, domain=[(0, 1)] * 3)
        return weights @ jax.vmap(lambda x: jnp.exp(rate * x.sum()))(points)

    with jax.enable_x64(False):
        assert_close(jax.jit(jax.grad(integral))(1.0), np.float32(3 * (np.e - 1) ** 2), 1e-5)
        points, _ = rule(1000, 1, domain=[(1000, 1001)])
        assert 1000 < points.min() < points.max() < 1001


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: cl.quadrature(0, 2), ValueError, "at least 1"),
        (lambda: cl.quadrature(10.0, 2), TypeError, "integer"),
        (lambda: cl.quadrature(10, 9), ValueError, "from 1 to 8"),
        (lambda: cl.quadrature(10, 2, domain=[(0, 1)]), ValueError, "pair per axis"),
        (lambda: cl.quadrature(10, 2, domain=[(0, 1e200)] * 2), ValueError, "Scale"),
        (lambda: cl.quadrature(10**9, 3), ValueError, "at most 134,217,728 in 3-D"),
        (lambda: cl.quadrature(10**30, 1), ValueError, "at most 268,435,456 in 1-D"),
        (lambda: cl.quadrature(10**8, 8), ValueError, "at most 59,652,323 in 8-D"),
    ],
)
def test_bad_input_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()

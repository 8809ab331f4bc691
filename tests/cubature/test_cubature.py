import functools
import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.legendre import leggauss, legvander

import chebylat as cl
from chebylat._cubature.fixed import best_rule
from tests.support import genz
from tests.support.battery import Counted
from tests.support.cases import assert_close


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


@pytest.mark.parametrize("name", genz.SMOOTH + genz.ROUGH)
def test_the_error_covers_the_true_one(name, rng):
    for dim, tol in [*itertools.product((1, 2, 3), (1e-2, 1e-5, 1e-10, None)), (5, 1e-3), (8, 0.1)]:
        f, exact = genz.integrand(name, dim, rng, rng.uniform(0.3, 1.2))
        try:
            value, error = cl.cubature(f, [(0, 1)] * dim, tol=tol, batched=True, max_points=200_000)
            assert name in genz.SMOOTH or tol > 1e-6
            assert name == "oscillatory" or error <= 1.1 * (tol or 1e-12) * exact
        except cl.ConvergenceError as failure:
            assert name in genz.ROUGH
            value, error = failure.best, failure.error
        assert abs(float(value) - exact) <= error


@pytest.mark.parametrize("name", genz.SMOOTH)
def test_it_takes_far_fewer_samples_than_scipy(name, rng):
    ours, theirs = map(Counted, [genz.integrand(name, 3, rng)[0]] * 2)
    cl.cubature(ours, [(0, 1)] * 3, tol=1e-9, batched=True)
    scipy.integrate.cubature(theirs, [0] * 3, [1] * 3, rtol=1e-9)
    assert sum(ours.calls) <= 0.15 * sum(theirs.calls)
    assert len(np.unique(ours.points, axis=0)) == sum(ours.calls)


def test_each_axis_gets_its_own_order():
    f = Counted(lambda x: np.cos(900 * x[:, 0]) * np.exp(x[:, 1] + x[:, 2]))
    value, error = cl.cubature(f, [(0, 1)] * 3, tol=1e-9, batched=True)
    assert abs(value - np.sin(900) / 900 * (np.e - 1) ** 2) <= error < 2e-9
    assert sum(f.calls) < 100_000


@pytest.mark.parametrize("x64", [False, True])
def test_complex_tensors_and_integrals_that_cancel(x64, strict):
    with jax.enable_x64(x64):
        waves = jnp.array([[1j, 2j], [0j, 3j]])
        value, error = cl.cubature(
            lambda x: jnp.exp(waves * x.sum().astype(waves.dtype)), [(0, 2 * np.pi), (0, 1)]
        )
        assert value.dtype == waves.dtype and error.dtype == value.real.dtype
    missed = abs(np.asarray(value) - [[0, 0], [2 * np.pi, 0]]).max()
    assert missed <= float(error) < (1e-12 if x64 else 1e-3)


def test_constants_are_doubted_and_narrow_bumps_found():
    assert cl.cubature(lambda x: 0 * x[:, 0], [(0, 1)] * 2, batched=True) == (0, 0)
    for floor in (0, 1):
        value, error = cl.cubature(
            lambda x, c=floor: c + np.exp(-(((x[:, 0] - 7) / 0.1) ** 2)),
            [(-100, 50)],
            tol=1e-8,
            batched=True,
        )
        assert abs(value - 150 * floor - 0.1 * np.pi**0.5) <= error < 2e-6


@pytest.mark.parametrize(
    ("f", "dim", "message"),
    [
        (lambda x: x[:, 0] > 0.3, 1, r"near \(0.3\).*jump"),
        (lambda x: x.sum(axis=1) > 0.3, 3, "jump"),
        (lambda x: (1 + x[:, 0]) ** -0.5, 1, r"near \(-1\).*singularity"),
        (lambda x: np.log(1 - x[:, 1]) + x[:, 0], 2, r"near \(.*, 1\).*singularity"),
        (lambda x: 1 / np.linalg.norm(x - 0.3, axis=1), 2, "singularity"),
        (lambda x: np.linalg.norm(x - 0.3, axis=1) ** 0.5, 2, r"near \(0.3, 0.3\).*kink"),
        (lambda x: np.where(x[:, 0], 1, np.inf), 1, r"infinite at \(0\)"),
        (lambda x: np.exp(x.sum(axis=1)).round(4), 2, "too noisy"),
    ],
)
def test_trouble_is_named_early(f, dim, message):
    f = Counted(f)
    with pytest.raises(cl.ConvergenceError, match=message) as caught:
        cl.cubature(f, [(-1, 1)] * dim, tol=1e-9, batched=True)
    assert sum(f.calls) < 10**6 and abs(f.points).max() < 1
    assert pickle.loads(pickle.dumps(caught.value)).error > 0


def test_with_no_tolerance_it_stops_at_the_noise():
    f = Counted(lambda x: np.exp(x.sum(axis=1)).round(4))
    value, error = cl.cubature(f, [(0, 1)] * 2, batched=True)
    assert abs(value - (np.e - 1) ** 2) <= error < 1e-3 and sum(f.calls) < 10_000


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: cl.quadrature(0, 2), ValueError, "at least 1"),
        (lambda: cl.quadrature(10.0, 2), TypeError, "integer"),
        (lambda: cl.quadrature(10, 9), ValueError, "from 1 to 8"),
        (lambda: cl.quadrature(10, 2, domain=[(0, 1)]), ValueError, "pair per axis"),
        (lambda: cl.quadrature(10, 2, domain=[(0, 1e200)] * 2), ValueError, "Scale"),
        (lambda: cl.cubature(jnp.sum, [(0, np.inf)]), ValueError, "finite bounds"),
        (lambda: cl.cubature(jnp.sum, [(0, 1)], tol=1e-20), ValueError, "below the rounding"),
        (lambda: cl.cubature(jnp.sum, [(0, 1)] * 8, max_points=99), ValueError, "at least 2592"),
        (lambda: cl.cubature(jnp.log, [(-1, 2)]), ValueError, "not finite"),
        (
            lambda: jax.grad(lambda a: cl.cubature(lambda x: a * x[0], [(0, 1)])[0])(1.0),
            TypeError,
            "quadrature",
        ),
    ],
)
def test_bad_input_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()

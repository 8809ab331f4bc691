"""Pieces from series, and their marginals, slices and antiderivatives, against the series' own."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

import chebylat as cl
from tests.support.cases import assert_close, random_series
from tests.support.rough import built

FAMILIES = {1: lambda n, domain: cl.cartesian(n, 1, domain=domain), 2: cl.hexagonal, 3: cl.bcc}


def tiles(dim, rng, count=5):
    boxes = [np.array([(0, 1), (-2, 1), (3, 3.5)][:dim], float)]
    while len(boxes) < count:
        lower = boxes.pop(rng.integers(len(boxes)))
        upper, axis = lower.copy(), rng.integers(dim)
        lower[axis, 1] = upper[axis, 0] = lower[axis, 0] + rng.uniform(0.2, 0.8) * np.ptp(
            lower[axis]
        )
        boxes += [lower, upper]
    lattices = [FAMILIES[dim](2 + i % 2, domain=box) for i, box in enumerate(boxes)]
    return [random_series(own, 2, seed=i, dtype=np.complex128) for i, own in enumerate(lattices)]


def along(pieces, x, axis):
    """The integral up to a point, by Gauss's rule in each piece that its line crosses."""
    nodes, weights = np.polynomial.legendre.leggauss(6)
    total = 0
    for p in pieces:
        low, high = np.transpose(p.domain)
        length = min(x[axis], high[axis]) - low[axis]
        if length > 0 and np.delete((low <= x) & (x < high), axis).all():
            points = np.tile(x, (6, 1))
            points[:, axis] = low[axis] + length * (nodes + 1) / 2
            total += length / 2 * weights @ np.asarray(p(points))
    return total


@pytest.mark.parametrize("dim", [1, 2, 3])
@settings(max_examples=3)
@given(seed=st.integers(0, 999))
def test_each_operation_matches_the_series(dim, seed):
    rng = np.random.default_rng(seed)
    pieces = tiles(dim, rng)
    p = cl.Piecewise.from_series(pieces)
    axis = seed % dim
    x = np.array([rng.uniform(*np.transpose(own.domain)) for own in pieces])
    assert_close(p(x), [own(point) for own, point in zip(pieces, x, strict=True)])
    assert_close(cl.antiderivative(p, axis)(x), [along(pieces, point, axis) for point in x])
    if dim > 1:
        tops = np.where(np.arange(dim) == axis, p.domain[axis][1], x)
        rest = np.delete(x, axis, axis=1)
        assert_close(cl.integral(p, axis)(rest), [along(pieces, top, axis) for top in tops])
        assert_close(cl.integral(cl.integral(p, range(1, dim))), cl.integral(p))
        assert_close(cl.restrict(p, axis, x[0, axis])(rest[0]), p(x[0]))
    else:
        assert_close(cl.restrict(p, 0, x[0, 0]), p(x[0]))


def folded(x, y):
    return np.where(x < 0.25, x * y**2, np.where(y < 1, 1 - x**3, y))


@pytest.mark.parametrize("x64", [False, True])
def test_a_slice_on_a_cut_a_face_or_a_traced_place(x64):
    places = np.array([-1, 0.1, 0.25, 1])
    y = np.array([0, 0.5, 1, 2])
    expected = folded(places[:, None], y)
    with jax.enable_x64(x64):
        p, _ = built(folded, [(-1, 1), (0, 2)], tol=1e-4, breaks=[[0.25], []])

        def slice_at(place):
            return cl.restrict(p, 0, place)(y[:, None])

        assert len(cl.restrict(p, 0, 0.1).boxes) == 1
        assert_close(p.on_grid(places, y), expected, 1e-5)
        assert_close([slice_at(place) for place in places], expected, 1e-5)
        assert_close(jax.jit(jax.vmap(slice_at))(places), expected, 1e-5)
        assert_close(jax.jacrev(slice_at)(0.5), [-0.75, -0.75, 0, 0], 1e-4)
        assert np.isnan(jax.jit(slice_at)(1.5)).all()
        with pytest.raises(ValueError, match="must lie within"):
            slice_at(1.5)


def test_graded_pieces_give_a_continuous_antiderivative():
    p, _ = built(np.hypot, [(0, 1e-6)] * 2, tol=1e-7)
    x = np.array([[1, 1e-3], [0.3, 0.6], [1e-2, 1e-2]])
    a, b = x.T
    exact = (a * np.hypot(a, b) + b**2 * np.arcsinh(a / b)) / 2
    assert_close(cl.antiderivative(p, 0)(1e-6 * x), 1e-12 * exact, 1e-7)


def test_they_are_traced_and_differentiated(strict):
    left, right = (cl.cartesian(1, 2, domain=[ends, (0, 1)]) for ends in [(0, 1), (1, 3)])

    def total(a):
        pieces = [cl.interpolate(lambda x: a * x[1], right), cl.interpolate(jnp.prod, left)]
        p = cl.Piecewise.from_series(pieces)
        return cl.antiderivative(p, 0)([2.0, 0.5]) + cl.integral(p, 0)([1.0])

    assert_close(jax.jit(jax.value_and_grad(total))(2.0), [5.75, 2.5])


def test_exact_polynomials_have_their_roots():
    lines = [cl.cartesian(1, 1, domain=[ends]) for ends in [(0, 1), (1, 2), (2, 3)]]
    ends = [1.0, -1.0], [0.1, 1.0], [2.0, 0.1]
    p = cl.Piecewise.from_series(map(cl.interpolate, map(np.array, ends), lines))
    assert_close(cl.roots(p), [[0.5]])


@pytest.mark.quick
@pytest.mark.parametrize(
    ("boxes", "message"),
    [
        ([[(0, 1)], [(1.5, 2)]], "do not tile"),
        ([[(0, 1)], [(0.5, 2)]], "overlap"),
        ([[(0, 1)], [(0, 1)]], "overlap"),
        ([[(0, 1)], [(1, 2), (0, 1)]], "one dimension"),
        ([], "one or more"),
    ],
)
def test_boxes_that_do_not_tile_are_refused(boxes, message):
    pieces = [cl.Series(cl.cartesian(0, len(box), domain=box), [1.0]) for box in boxes]
    with pytest.raises(ValueError, match=message):
        cl.Piecewise.from_series(pieces)


def test_a_long_orbit_takes_a_few_times_the_samples_of_one_series():
    def orbit(days):
        angle = 2 * np.pi * days / 27.32
        return np.exp(1j * (angle + 0.11 * np.sin(0.9915 * angle) + 0.02 * np.sin(1.85 * angle)))

    counts = [
        built(orbit, [(0, 3652)], call, tol=1e-8)[1] for call in (cl.piecewise, cl.approximate)
    ]
    assert counts[0] < 5 * counts[1]


def test_a_spline_of_many_sizes_has_its_roots():
    knots = np.linspace(0, 10, 41)
    spline = CubicSpline(knots, np.cos(3 * knots) * np.exp(-knots))
    lines = [cl.cartesian(3, 1, domain=[ends]) for ends in itertools.pairwise(knots)]
    pieces = [cl.interpolate(spline(line.points[:, 0]), line) for line in lines]
    assert_close(cl.roots(cl.Piecewise.from_series(pieces))[:, 0], spline.roots(extrapolate=False))

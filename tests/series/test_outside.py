"""The two continuations beyond the box, and a series as plain terms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import chebylat as cl
from tests.support import oracle
from tests.support.cases import VARIETY, assert_close, each, random_points, random_series

BOX = [(0, 1), (-2, 1)]
POINTS = np.array([[0.5, 0], [1, -2], [1.5, 0.5], [-1, -3], [0.25, 1e6], [-1e9, 1]])


def f(x):
    return jnp.stack([x[0] ** 2 * x[1], 1j * x[1] ** 2 + x[0]])


def expected(x, kind):
    low, high = np.transpose(BOX)
    nearest = jnp.where(x < low, low, jnp.where(x > high, high, x))
    return f(nearest) + (kind == "linear") * jax.jacfwd(f)(nearest) @ (x - nearest)


def series():
    return cl.interpolate(f, cl.hexagonal(4, domain=BOX))


KINDS = {
    "series": series,
    "pieces": lambda: cl.piecewise(f, BOX, tol=1e-4, breaks=[[0.3], [0]]),
    "table": lambda: cl.tabulate(series(), 1e-12),
}


@pytest.mark.parametrize("kind", ["nearest", "linear"])
@pytest.mark.parametrize("name", KINDS)
def test_values_and_slopes_outside(name, kind):
    p = KINDS[name]()

    def with_slopes(function):
        return jax.jit(jax.vmap(lambda x: (function(x), jax.jacfwd(function)(x))))(POINTS)

    found = with_slopes(lambda x: p(x, extrapolate=kind))
    for ours, exact in zip(found, with_slopes(lambda x: expected(x, kind)), strict=True):
        for point, (own, truth) in enumerate(zip(ours, exact, strict=True)):
            assert abs(own - truth).max() < 1e-7 * max(1, abs(POINTS[point]).max())
    slopes = jax.grad(lambda p, x: p(x, extrapolate=kind).real.sum(), (0, 1))(p, POINTS)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))
    assert np.isnan(p([np.nan, 0], extrapolate=kind)).all()
    if name != "table":
        axes = [-1, 0, 2], [-2.5, 0.5]
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        assert_close(p.on_grid(*axes, extrapolate=kind), p(points, extrapolate=kind))


@pytest.mark.quick
def test_an_unknown_continuation_is_refused():
    with pytest.raises(ValueError, match='"nearest" or "linear"; got \'clip\''):
        series()([0, 0], extrapolate="clip")


def test_far_points_in_single_precision(strict):
    with jax.enable_x64(False):
        p = cl.interpolate(lambda x: 1e9 * x[0], cl.cartesian(2, 1, domain=[(1e-9, 3e-9)]))
        x = np.float32([[-3e38], [3e-9], [3e38]])
        assert_close(p(x, extrapolate="nearest"), [1, 3, 3], 1e-6)
        slopes = jax.vmap(jax.grad(lambda x: p(x, extrapolate="linear")))(np.float32([[-1], [1]]))
    assert_close(slopes, [[1e9], [1e9]], 1e-5)


@pytest.mark.parametrize("kind", ["nearest", "linear"])
def test_a_rejected_stage_outside_leaves_the_gradient_alone(kind):
    r = cl.interpolate(lambda y: jnp.expm1(y[0]), cl.cartesian(16, 1, domain=[(0, 1)]))

    def last(k):
        term = diffrax.ODETerm(lambda t, y, _: -k * r(y, extrapolate=kind)[None])
        control = diffrax.PIDController(1e-4, 1e-7)
        start = jnp.array([0.9])
        path = diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0, 5, 5.0, start, stepsize_controller=control
        )
        return path.ys[0, 0]

    exact = jax.grad(lambda k: -jnp.log1p(np.expm1(-0.9) * jnp.exp(-5 * k)))(1.0)
    assert_close(jax.grad(last)(1.0), exact, 1e-3)


@each(VARIETY)
def test_the_terms_add_up_to_the_series(lattice):
    p = random_series(lattice, 2, dtype=np.complex128)
    x = random_points(lattice)
    low, high = np.transpose(p.domain)
    angles = np.arccos(np.clip((2 * x - low - high) / (high - low), -1, 1))
    modes, coefficients = p.terms()
    assert len(np.unique(modes, axis=0)) == len(modes)
    assert_close(
        np.cos(angles[:, None] * modes).prod(axis=2) @ coefficients, oracle.evaluate(p, x), 1e-11
    )

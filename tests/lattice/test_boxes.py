"""The box is data: moving it compiles nothing, and costs no more digits than it must."""

import jax
import numpy as np
import pytest

import chebylat as cl
from tests.support.cases import assert_close

pytestmark = pytest.mark.quick

UNIT_POINTS = np.random.default_rng(0).uniform(0, 1, (12, 2))


def product(x):
    return x[0] * x[1]


def every_eager_call(domain):
    lattice, (low, high) = cl.hexagonal(2, domain=domain), np.transpose(domain)
    x = low + (high - low) * UNIT_POINTS
    p = cl.interpolate(product, lattice)
    field = cl.gradient(p)
    part = cl.padua(1, domain=np.transpose([low, (low + high) / 2]))
    return [
        (p(x), p(x, extrapolate=True), p.on_grid(*x.T), p.values, p.to_dense(), lattice.weights),
        (cl.laplacian(p), cl.hessian(p), cl.divergence(field), cl.curl(field), field[0]),
        (cl.integral(p), cl.integral(p, 0), cl.antiderivative(p, 0), cl.restrict(p, 0, low[0])),
        (cl.inner(p, p), cl.norm(p), p * p + p**2 / 2 - 1, cl.apply(product, field)),
        (cl.resample(p, part), cl.resample(p, cl.padua(1, domain=domain))),
        (cl.error_estimate(p), cl.lebesgue_constant(part)),
        cl.fit(x, x[:, 0], lattice, smoothing=0.1),
        (cl.minimize(p), cl.maximize(p), cl.roots(field)),
        # A table's size follows the coefficients, so these must be the same on each box.
        cl.tabulate(cl.Series(lattice, np.ones(lattice.size)), 1e-6)(x),
    ]


def test_no_eager_call_compiles_for_a_second_box(caplog):
    every_eager_call([(0.0, 1.5), (-2.0, 1.0)])
    with jax.log_compiles():
        every_eager_call([(1e3, 2e3), (0.0, 1e-3)])
        every_eager_call([(-1.0, 1.0), (-1.0, 1.0)])
        assert "Compiling" not in caplog.text
        jax.jit(lambda: 0)()
        assert "Compiling" in caplog.text


@pytest.mark.parametrize(
    ("x64", "low", "width"),
    [
        (True, 1.7e9, 64.0),
        (True, 0.0, 2.0**-400),
        (True, -(2.0**400), 2.0**401),
        (False, 2.0**14, 4.0),
        (False, 0.0, 2.0**-50),
    ],
)
def test_far_off_tiny_and_huge_boxes_lose_no_digits(x64, low, width):
    lattice = cl.cartesian(3, 1, domain=[(low, low + width)])
    cubic = np.polynomial.Chebyshev([0.3, -1, 0.5, 2], domain=[0, 1])
    t = np.arange(9) / 8  # so that the points are exact
    x = (low + width * t)[:, None]
    with jax.enable_x64(x64):
        p = cl.Series(lattice, cubic.coef)
        tolerance = 20 * np.finfo(p.coefficients.dtype).eps
        assert_close(p(x), cubic(t), tolerance)
        assert_close(cl.laplacian(p)(x), cubic.deriv(2)(t) / width**2, tolerance)
        assert_close(cl.antiderivative(p, 0)(x), cubic.integ(lbnd=0)(t) * width, tolerance)
        assert_close(cl.fit(x, cubic(t), lattice).coefficients, cubic.coef, tolerance)
        assert_close(cl.tabulate(p, 5 * tolerance)(x), cubic(t), 5 * tolerance)
        turns = cubic.deriv().roots()
        for search, turn in zip((cl.maximize, cl.minimize), turns, strict=True):
            at, value = search(p)
            assert_close(at, [low + width * turn], tolerance)
            assert_close(value, cubic(turn), tolerance)

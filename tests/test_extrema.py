import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import chebylat as cl

from . import oracle
from .cases import BOX, assert_close, random_series

EGG_BOX = cl.hexagonal(90, domain=[(0, 2), (-1, 1)])


@pytest.mark.parametrize(
    "best", [(0.7312, -0.2189), (2, 0.4567), (0, -1), (1.9999, 0.99), (1e-7, 0.3)], ids=str
)
def test_the_best_of_a_hundred_nearly_equal_valleys(best):
    def f(x):
        d = x - jnp.array(best)
        return 3 - jnp.cos(30 * d[0]) * jnp.cos(25 * d[1]) + 1e-5 * d @ d

    p = cl.interpolate(f, EGG_BOX)
    x, value = cl.minimize(p)
    np.testing.assert_allclose(x, best, rtol=0, atol=1e-10)
    assert_close(value, 2.0)


def test_boundary_extrema_lie_exactly_on_it():
    p = cl.interpolate(lambda x: x[0] - x[2] - (x[1] - 0.3) ** 2, cl.bcc(3, domain=BOX[:3]))
    x, value = cl.maximize(p)
    assert (x[0], x[2]) == (1.5, 3)
    assert_close((x[1], value), (0.3, -1.5))
    x, value = cl.minimize(p * 1e-100)
    assert x.tolist() == [0, -2, 3.5]
    assert_close(value, -8.79e-100)


@pytest.mark.parametrize("lattice", [cl.cartesian(40, 1), cl.octagonal(12), cl.fcc(5)], ids=repr)
@settings(max_examples=8)
@given(seed=st.integers(0, 1000))
def test_no_search_by_scipy_does_better(lattice, seed):
    p = random_series(lattice, seed=seed)
    x, value = cl.minimize(p)
    assert_close(oracle.evaluate(p, x[None])[0], value)
    dense = np.asarray(p.to_dense())
    at = getattr(np.polynomial.chebyshev, ["chebval", "chebval2d", "chebval3d"][lattice.dim - 1])
    points = np.cos(np.random.default_rng(0).uniform(0, np.pi, (30_000, lattice.dim)))
    for start in points[at(*points.T, dense).argsort()[:6]]:
        found = scipy.optimize.minimize(lambda x: at(*x, dense), start, bounds=lattice.domain)
        assert value <= found.fun + 1e-12


@pytest.mark.parametrize(
    "f", [lambda x: 2.0, lambda x: 2 + (x[0] - x[1]) ** 2, lambda x: 2 + x[0] ** 4]
)
def test_flat_minima(f):
    x, value = cl.minimize(cl.interpolate(f, cl.padua(4)))
    assert_close((f(x), value), (2.0, 2.0))


def test_extrema_under_vmap_and_two_derivatives():
    def least(a):
        p = cl.interpolate(lambda x: jnp.exp(x[0]) - a * x[0] + a * x[1], cl.cartesian((18, 1), 2))
        x, value = cl.minimize(p)
        return jnp.array([x[0], value])

    a = jnp.array([0.5, 2.0])
    first, second = jax.jit(jax.vmap(lambda a: jax.jvp(jax.jacrev(least), (a,), (1.0,))))(a)
    assert_close(first.T, [1 / a, -np.log(a) - 1], 1e-11)
    assert_close(second.T, [-1 / a**2, -1 / a], 1e-10)


def test_single_precision(strict):
    with jax.enable_x64(False):
        x, value = cl.maximize(cl.interpolate(lambda x: jnp.sin(2 * x[0]), cl.cartesian(12, 1)))
    assert x.dtype == value.dtype == np.float32
    assert_close((x[0], value), (np.pi / 4, 1), 1e-5)


@pytest.mark.parametrize("p", [random_series(EGG_BOX, 2), random_series(EGG_BOX, dtype=complex)])
def test_only_real_scalars_have_extrema(p):
    with pytest.raises(ValueError, match="real scalar"):
        cl.minimize(p)

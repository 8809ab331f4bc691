"""Many series at shared points: the whole basis, and the derivatives that go through it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import chebyshev

import chebylat as cl
from chebylat._evaluate import contraction
from tests.support import oracle
from tests.support.cases import VARIETY, assert_close, each, random_points, random_series

pytestmark = pytest.mark.optimised

SERIES = 150
LATTICE = cl.bcc(8, domain=[(1e3, 3e3), (-1e-4, 0), (0, 1)])
LAYOUTS = {
    "components": lambda lattice, c, x: cl.Series(lattice, c)(x),
    "stacked": lambda lattice, c, x: jax.vmap(lambda own: cl.Series(lattice, own)(x), 1, 1)(c),
    "point by point": lambda lattice, c, x: jax.vmap(cl.Series(lattice, c))(x),
}


def slopes_of(p, x):
    """(points, series, dim), by NumPy."""
    dense, reference = np.asarray(p.to_dense()), oracle.to_reference(p.lattice, x)
    widths = np.diff(p.domain).ravel() / 2
    parts = [chebyshev.chebder(dense, axis=axis) / width for axis, width in enumerate(widths)]
    return np.stack([chebyshev.chebval3d(*reference.T, part).T for part in parts], axis=-1)


@each(VARIETY)
def test_the_basis_of_every_kind_of_lattice(lattice):
    p, x = random_series(lattice, SERIES), random_points(lattice)
    assert_close(p(x), oracle.evaluate(p, x))


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS.keys())
def test_values_and_both_modes_of_derivative(layout, chunked, monkeypatch, rng):
    if chunked:
        monkeypatch.setattr(contraction, "_BASIS_BYTES", 1)
    p, x = random_series(LATTICE, SERIES), random_points(LATTICE, 150 + chunked)
    weights = rng.normal(size=(len(x), SERIES))
    move = rng.normal(size=x.shape) * np.diff(LATTICE.domain).ravel()

    @jax.jit
    def all_four(c, x):
        values, pull_back = jax.vjp(functools.partial(layout, LATTICE), c, x)
        _, change = jax.jvp(functools.partial(layout, LATTICE, c), (x,), (move,))
        return values, *pull_back(weights), change

    values, in_coefficients, in_points, change = all_four(p.coefficients, x)
    basis = oracle.evaluate(cl.Series(LATTICE, np.eye(LATTICE.size)), x)
    slopes = slopes_of(p, x)
    assert_close(values, basis @ p.coefficients)
    assert_close(in_coefficients, basis.T @ weights)
    assert_close(change, np.einsum("msa,ma->ms", slopes, move))
    for axis in range(3):
        assert_close(in_points[:, axis], (slopes[..., axis] * weights).sum(axis=1))


@jax.jit
def _by_point(p, x, weights):
    gradients = jax.vmap(jax.grad(lambda x, w: p(x) @ w))(x, weights)
    return gradients, jax.vmap(jax.jacfwd(p))(x), jax.vmap(jax.jacrev(p))(x)


@given(st.integers(0, 2**16))
def test_derivatives_at_one_point_can_be_mapped(seed):
    p, x = random_series(LATTICE, SERIES, seed=seed), random_points(LATTICE, 9, seed)
    weights = np.random.default_rng(seed).normal(size=(9, SERIES))
    gradients, forward, backward = _by_point(p, x, weights)
    slopes = slopes_of(p, x)
    for axis in range(3):
        assert_close(gradients[:, axis], (slopes[..., axis] * weights).sum(axis=1))
        assert_close(forward[..., axis], slopes[..., axis])
        assert_close(backward[..., axis], slopes[..., axis])


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_in_points_and_coefficients(outer, rng):
    lattice = cl.hexagonal(20)
    p, x = random_series(lattice, SERIES), random_points(lattice, 5)[-1]
    weights = rng.normal(size=SERIES)

    def loss(x, scale):
        return cl.Series(lattice, scale * p.coefficients)(x) @ weights

    hessian, mixed = jax.jit(outer(jax.grad(loss), (0, 1)))(x, 1.0)
    dense = np.asarray(p.to_dense()) @ weights
    for i, j in np.ndindex(2, 2):
        once = chebyshev.chebder(dense, axis=i)
        assert_close(mixed[i], chebyshev.chebval2d(*x, once), 1e-11)
        assert_close(hessian[i, j], chebyshev.chebval2d(*x, chebyshev.chebder(once, axis=j)), 1e-11)


def test_in_float32_a_point_outside_spoils_no_other():
    with jax.enable_x64(False):
        p = cl.Series(cl.bcc(8), np.ones((cl.bcc(8).size, SERIES), np.float32))
        x = jnp.array([[0.1, 0.2, 0.3], [0, 1.5, 0]])
        values = p(x)
        in_p, in_x = jax.grad(lambda p, x: jnp.nansum(p(x)), (0, 1))(p, x)
    assert values.dtype == in_x.dtype == np.float32
    assert np.isnan(values[1]).all() and np.isfinite(in_p.coefficients).all()
    assert_close(values[:1], oracle.evaluate(p, np.asarray(x[:1], float)), 1e-4)


@each(VARIETY)
def test_many_transforms_agree_with_one_at_a_time(lattice, rng):
    values = rng.normal(size=(lattice.size, 16))
    transform = functools.partial(cl.transform, lattice)

    @jax.jit
    def many(values):
        coefficients = transform(values)
        back = jax.vmap(functools.partial(cl.inverse_transform, lattice))(coefficients.T)
        return coefficients, back.T, *jax.linear_transpose(transform, values)(coefficients)

    coefficients, back, adjoint = many(values)
    assert_close(coefficients[:, 3], transform(values[:, 3]))
    assert_close(back, values, 1e-11)
    assert_close(np.vdot(adjoint, values), np.vdot(coefficients, coefficients))

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import chebyshev

import chebylat as cl
from tests.support import oracle
from tests.support.cases import (
    BOX,
    FAMILIES,
    VARIETY,
    assert_close,
    each,
    random_points,
    random_series,
)

pytestmark = pytest.mark.quick


@each(VARIETY)
def test_derivatives_equal_autodiff(lattice):
    p, x = random_series(lattice), random_points(lattice)
    gradient, autodiff = jax.jit(lambda p: (cl.gradient(p), jax.vmap(jax.grad(p))(x)))(p)
    assert_close(oracle.evaluate(gradient, x), autodiff)


@pytest.mark.parametrize("lattice", [cl.hexagonal(80), FAMILIES["octagonal"]], ids=repr)
@pytest.mark.parametrize(("axis", "order"), [(0, 0), (0, 1), (-1, 3), (0, 200)])
def test_derivatives_equal_numpys(lattice, axis, order):
    p = random_series(lattice)
    dense = np.asarray(p.to_dense())
    lower = chebyshev.chebder(dense, order, 2 / np.ptp(lattice.domain[axis]), axis=axis)
    expected = np.zeros_like(dense)
    expected[tuple(map(slice, lower.shape))] = lower
    assert_close(cl.derivative(p, axis, order).to_dense(), expected)


def test_vector_calculus_on_a_closed_form():
    def field(x):
        return jnp.array([x[0] * x[1] ** 2, x[1] * x[2] * x[0], x[2] ** 2 - x[0] ** 3])

    lattice = cl.bcc(3, domain=BOX[:3])
    p, x = cl.interpolate(field, lattice), random_points(lattice)
    jacobian, hessian = jax.vmap(jax.jacfwd(field))(x), jax.vmap(jax.hessian(field))(x)
    turn = jacobian - jacobian.swapaxes(1, 2)
    assert_close(cl.gradient(p)(x), jacobian)
    assert_close(cl.hessian(p)(x), hessian, 1e-11)
    assert_close(cl.laplacian(p)(x), np.einsum("mijj->mi", hessian), 1e-11)
    assert_close(cl.divergence(p)(x), np.einsum("mii->m", jacobian))
    assert_close(cl.curl(p)(x), turn[:, [2, 0, 1], [1, 2, 0]])
    flat = cl.interpolate(lambda x: jnp.array([-x[1], x[0] ** 2]), cl.padua(2))
    assert_close(cl.curl(flat)([0.3, 0.1]), 1.6)


@each(VARIETY)
def test_weights_are_exact_on_the_whole_basis(lattice):
    modes, combinations = oracle.basis(lattice.periods, lattice.motif, lattice.scale)
    line = [chebyshev.chebval(1, chebyshev.chebint(k, lbnd=-1)) for k in np.eye(modes.max() + 1)]
    volume = np.prod(np.ptp(lattice.domain, axis=1) / 2)
    exact = volume * np.array(line)[modes].prod(axis=1) @ combinations
    at_nodes = oracle.chebyshev(modes, oracle.nodes(lattice.periods, lattice.motif)) @ combinations
    assert_close(lattice.weights @ at_nodes, exact)
    p = random_series(lattice)
    assert_close(cl.integral(p), lattice.weights @ p.values)


def test_weights_are_positive_where_promised():
    assert cl.fcc(12).weights.min() > 0
    assert cl.cartesian(12, 2).weights.min() > 0


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda p: cl.derivative(p, 2), ValueError, "from -2 to 1 in 2-D; got 2"),
        (lambda p: cl.derivative(p, 0, -1), ValueError, "`order` must be at least 0"),
        (lambda p: cl.derivative(p, 0.0), TypeError, "must be an integer"),
        (lambda p: cl.gradient(p.coefficients), TypeError, "must be a Series"),
        (lambda p: cl.divergence(p), ValueError, r"vector field.*got \(\)"),
        (lambda p: cl.curl(cl.Series.from_dense([1, 2])), ValueError, "2 or 3 dimensions"),
    ],
)
def test_bad_input_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call(random_series(cl.padua(3)))

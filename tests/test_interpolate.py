import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import chebylat as cl

from .cases import assert_close, random_points

LATTICE = cl.hexagonal(20, domain=[(0, 1), (1, 2)])


def test_a_batched_function_gets_numpy_even_under_jit():
    def black_box(x):
        assert type(x) is np.ndarray
        assert x.shape == (LATTICE.size, 2)
        return scipy.special.j0(x[:, 0] * x[:, 1])

    x = random_points(LATTICE)
    values = jax.jit(lambda x: cl.interpolate(black_box, LATTICE, batched=True)(x))(x)
    assert_close(values, scipy.special.j0(x.prod(axis=1)))


def test_constants_lists_and_integers_are_accepted():
    assert_close(cl.interpolate(lambda x: 3, LATTICE)([0.5, 1.5]), 3.0)
    assert_close(cl.interpolate(lambda x: [x[1], 1], LATTICE)([0, 2]), [2.0, 1.0])
    assert_close(cl.interpolate([2, 1, 0], cl.cartesian(2, 1))([0.5]), 1.5)


def test_gradients_reach_what_the_function_closes_over():
    def total(a):
        return cl.integral(cl.interpolate(lambda x: jnp.exp(a * x[0]), LATTICE))

    assert_close(jax.jit(jax.grad(total))(2.0), (math.exp(2) + 1) / 4)


def test_a_traced_nan_propagates():
    p = jax.jit(lambda a: cl.interpolate(lambda x: jnp.log(a - x[0]), LATTICE))(0.5)
    assert np.isnan(p([0.1, 1.1]))


@pytest.mark.parametrize(
    ("f", "batched", "error", "message"),
    [
        (lambda x, y: x * y, False, TypeError, r"lambda x: f\(\*x\)"),
        (lambda x, y: x * y, True, TypeError, r"lambda x: f\(\*x.T\)"),
        (lambda x: np.exp(x[0]), False, TypeError, "batched=True"),
        (lambda x: math.exp(x[0]), False, TypeError, "batched=True"),
        (lambda x: 1.0 if x[0] > 0 else 0.0, False, TypeError, "jnp.where"),
        (lambda x: None, False, TypeError, "got NoneType"),
        (lambda x: x[0], True, ValueError, r"must return \(\d+, \*value_shape\); got \(2,\)"),
        (lambda x: 1 / (x[0] + x[1] - 3), False, ValueError, r"point \(1.0, 2.0\) is inf"),
        (np.full(LATTICE.size, np.nan), False, ValueError, r"point \(1.0, 2.0\) is nan"),
        (np.ma.masked_all(LATTICE.size), False, TypeError, "masked"),
    ],
)
def test_bad_input_is_refused(f, batched, error, message):
    with pytest.raises(error, match=message):
        cl.interpolate(f, LATTICE, batched=batched)

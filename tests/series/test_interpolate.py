import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats

import chebylat as cl
from tests.support.cases import assert_close, random_points

pytestmark = pytest.mark.quick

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


def test_bcc_matches_the_tensor_grid_with_a_third_fewer_samples():
    turns = scipy.stats.special_ortho_group.rvs(3, 4, random_state=0)
    centres = turns @ [-0.15, 0.15, 0]
    line, weights = np.polynomial.legendre.leggauss(48)
    grid = np.stack(np.meshgrid(line, line, line, indexing="ij"), axis=-1)

    def runge(x):
        return 1 / (1 + 3 * ((x[..., None, :] - centres) ** 2).sum(axis=-1))

    def norm(values):
        return np.einsum("i,j,k,ijkl->", weights, weights, weights, values**2) ** 0.5

    def error(lattice):
        values = cl.interpolate(runge, lattice, batched=True).on_grid(line, line, line)
        return norm(np.asarray(values) - runge(grid)) / norm(runge(grid))

    lattice, tensor_grid = cl.bcc(39), cl.cartesian(40, 3)
    assert (lattice.size, tensor_grid.size) == (46_341, 68_921)
    assert error(lattice) < 1.5 * error(tensor_grid) < 1.5e-10
    # A tensor grid with no more samples than the lattice is far behind.
    assert error(cl.cartesian(34, 3)) > 20 * error(lattice)

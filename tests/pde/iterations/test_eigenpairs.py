import jax
import jax.numpy as jnp
import numpy as np
import pytest

from chebylat.pde._eigenproblems.eigenpairs import all_eigenpairs
from chebylat.pde._eigenproblems.lobpcg import lobpcg
from tests.support.cases import assert_close

SIZE = 60
# A negative value, a triple one that the count splits, and a wide range.
VALUES = np.concatenate([[-3.0, 1, 1, 4, 4, 4], np.arange(3, SIZE - 3) ** 2.0])


def unitary(rng, dtype):
    parts = rng.normal(size=(2, SIZE, SIZE))
    return np.linalg.qr(parts[0] + 1j * parts[1] if dtype is complex else parts[0])[0]


def assert_lowest_pairs(found, matrix, count):
    values = found.values[:count]
    vectors = found.vectors[:count].T
    assert found.converged
    assert_close(values, VALUES[:count], 1e-12)
    assert_close(vectors.conj().T @ vectors, np.eye(count), 1e-13)
    assert_close(matrix @ vectors, vectors * values[None], 1e-9)


@pytest.mark.parametrize("dtype", [float, complex])
def test_lobpcg_finds_the_lowest_from_guesses_that_are_exact_but_higher(rng, dtype):
    basis = unitary(rng, dtype)
    matrix = jnp.asarray(basis * VALUES @ basis.conj().T)
    rough = jnp.asarray(basis / (abs(VALUES) * rng.uniform(1, 3, SIZE) + 5) @ basis.conj().T)
    solve = jax.jit(lambda guesses: lobpcg(matrix.dot, lambda _, v: rough @ v, guesses))
    assert_lowest_pairs(solve(basis.T[6:10]), matrix, 4)


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_whole_matrix_gives_every_pair(rng, dtype):
    basis = unitary(rng, dtype)
    matrix = jnp.asarray(basis * VALUES @ basis.conj().T)
    found = all_eigenpairs(matrix.dot, SIZE, 10, np.dtype(dtype))
    assert_lowest_pairs(found, matrix, 4)
    assert_close(found.values, VALUES, 1e-12)


def test_huge_eigenvalues_do_not_drown_the_lowest(rng):
    """Any matrix of this operator in the given basis has entries whose rounding is 1,000."""
    basis = jnp.asarray(unitary(rng, float))
    values = np.concatenate([VALUES[:20], np.geomspace(1e3, 1e19, SIZE - 20)])
    found = all_eigenpairs(lambda v: basis @ (values * (v @ basis)), SIZE, 10, np.dtype(float))
    assert found.converged
    assert_close(found.values[:6], VALUES[:6], 1e-11)

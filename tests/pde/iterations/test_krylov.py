import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chebylat.pde._linalg.krylov import solve_krylov
from chebylat.pde._linalg.vectors import norm
from tests.support.cases import assert_close

SIZE = 24


@functools.partial(jax.jit, static_argnums=4)
def solve(matrix, inverse, load, tolerance, cycle):
    found, _ = solve_krylov(matrix.dot, inverse.dot, load, lambda _: tolerance, cycle)
    return found


def system(seed, symmetric):
    """A matrix with badly scaled rows and columns, Jacobi's preconditioner, and a load."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(SIZE, SIZE)) / np.sqrt(SIZE)
    matrix = np.eye(SIZE) + (noise @ noise.T if symmetric else 0.6 * noise)
    scales = 10 ** rng.uniform(0, 0.5, SIZE)
    matrix = scales[:, None] * matrix * scales
    return matrix, np.diag(1 / np.diag(matrix)), rng.normal(size=SIZE)


@pytest.mark.parametrize("cycle", [0, 8, SIZE + 1], ids=["CG", "restarted", "GMRES"])
@given(seed=st.integers(0, 1000), size=st.sampled_from([1e-200, 1.0, 1e200]))
def test_the_solution_is_the_dense_one_at_any_size(cycle, seed, size):
    matrix, inverse, load = system(seed, symmetric=not cycle)
    found = solve(matrix, inverse, size * load, 1e-13, cycle)
    assert found.reduction <= 1e-13
    assert_close(found.solution / size, np.linalg.solve(matrix, load), 1e-11)


@pytest.mark.parametrize("cycle", [0, 8, SIZE + 1])
def test_the_reduction_is_that_of_the_true_preconditioned_residual(cycle):
    matrix, inverse, load = system(0, symmetric=not cycle)
    found = solve(matrix, inverse, load, 1e-4, cycle)
    residual = inverse @ (load - matrix @ found.solution)
    assert_close(found.reduction, np.linalg.norm(residual) / np.linalg.norm(inverse @ load), 1e-8)


def test_gmres_has_the_least_residual_of_its_krylov_space():
    matrix, _, load = system(1, symmetric=False)
    found = solve(matrix, np.eye(SIZE), load, 0.2, SIZE + 1)
    basis = load[:, None] / np.linalg.norm(load)
    for _ in range(int(found.iterations) - 1):
        basis = np.linalg.qr(np.column_stack([basis, matrix @ basis[:, -1]]))[0]
    assert found.iterations > 3
    assert_close(found.solution, basis @ np.linalg.lstsq(matrix @ basis, load)[0], 1e-11)


@pytest.mark.parametrize("cycle", [0, SIZE + 1])
def test_three_eigenvalues_take_three_iterations_and_no_load_takes_none(cycle):
    matrix = np.diag(np.resize([1.0, 2.0, 5.0], SIZE))
    assert solve(matrix, np.eye(SIZE), np.ones(SIZE), 1e-13, cycle).iterations == 3
    nothing = solve(matrix, np.eye(SIZE), np.zeros(SIZE), 1e-13, cycle)
    assert nothing.iterations == 0
    assert not nothing.solution.any()


def test_a_stagnating_gmres_gives_up_and_says_so():
    shift = np.roll(np.eye(SIZE), 1, axis=0)
    found = solve(shift, np.eye(SIZE), np.eye(SIZE)[0], 1e-13, 8)
    assert found.iterations < SIZE
    assert_close(found.reduction, 1.0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("entries", [[-5.0], [3.0, -4.0]])
def test_a_norm_neither_overflows_nor_underflows(dtype, entries):
    limits = np.finfo(dtype)
    for size in (0, limits.tiny, 1, limits.max / 8):
        found = jax.jit(norm)(jnp.array(entries, dtype) * dtype(size))
        np.testing.assert_allclose(found, 5 * size, rtol=2 * limits.eps)

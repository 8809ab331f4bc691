import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from chebylat.pde._linalg.newton import Linearisation, Method, NewtonOptions, Tolerance, newton
from chebylat.pde._linalg.roots import Problem, find_root, solve_linear
from chebylat.pde._linalg.units import driven_sizes
from tests.support.cases import assert_close

ROUNDING = Tolerance.rounding(np.dtype(float))
SECOND_DIFFERENCE = 121 * (2 * np.eye(10) - np.eye(10, k=1) - np.eye(10, k=-1))


def root_of(function, start, **options):
    """Newton's method with Jacobi's preconditioner, and one block for each unknown if asked."""

    def linearise(y):
        jacobian = jax.jacfwd(function)(y)
        coupling = jnp.log(abs(jacobian)) if "blocks" in options else None
        return Linearisation(function(y), jacobian.dot, 1 / jnp.diag(jacobian), coupling)

    start = jnp.asarray(start, float)
    settings = NewtonOptions(len(start) + 1, **options)
    return newton(linearise, jnp.multiply, jnp.ones_like(start), start, ROUNDING, settings)


def bratu(y, strength):
    return SECOND_DIFFERENCE @ y - strength * jnp.exp(y)


@pytest.mark.parametrize("dense", [False, True])
def test_a_root_is_scipys_and_none_is_claimed_past_the_fold(dense):
    @jax.jit
    def solve(strength):
        return root_of(lambda y: bratu(y, strength), np.zeros(10), dense=dense, probe=True)

    expected = scipy.optimize.fsolve(bratu, np.zeros(10), (3.0,), xtol=1e-13)
    found = solve(3.0)
    assert found.converged and found.regular
    assert_close(found.value, expected, 1e-13)
    assert not solve(4.0).converged


def test_the_line_search_tames_a_step_that_overshoots():
    found = root_of(lambda y: jnp.arctan(y - 1), [30.0])
    assert found.converged
    assert_close(found.value, [1.0], 1e-15)


def test_the_probe_sees_a_singular_jacobian_that_leaves_no_residual():
    nearly = SECOND_DIFFERENCE - np.linalg.eigvalsh(SECOND_DIFFERENCE)[0] * np.eye(10)
    found = root_of(lambda y: nearly @ y, np.zeros(10), method=Method.REFINEMENT, probe=True)
    assert found.converged and not found.regular


@jax.jit
def coupled_in(units, row_units):
    def function(y):
        u, v, w = y / units
        return row_units * jnp.stack([u - 2, jnp.exp(v) - u, w**3 + w - u**2 - 3 * jnp.exp(v)])

    return root_of(function, np.zeros(3), blocks=(1, 1, 1), probe=True)


@given(st.lists(st.integers(-40, 40), min_size=6, max_size=6))
def test_each_block_converges_in_any_units(decades):
    units, row_units = 10.0 ** np.reshape(decades, (2, 3))
    found = coupled_in(units, row_units)
    assert found.converged and found.regular
    np.testing.assert_allclose(found.value / units, [2, np.log(2), 2], rtol=1e-14)


def test_sizes_are_driven_along_chains_but_not_around_loops():
    with np.errstate(divide="ignore"):
        chain = np.log([[1.0, 0, 0], [10, 2, 0], [0, 6, 3]])
        oscillator = np.log([[1.0, 1e3], [1e9, 1]])
    assert_close(driven_sizes(chain, np.array([1.0, 0, 0])), [1, 5, 10], 1e-14)
    assert_close(driven_sizes(oscillator, np.array([1.0, 0])), [1, 1e3], 1e-14)


def slow_matrix(rng):
    """The identity, but for 40 scattered unknowns on which GMRES needs as many iterations."""
    places = np.sort(rng.permutation(100)[:40])
    matrix = np.eye(100) + rng.normal(size=(100, 100)) / 1000
    matrix[np.ix_(places, places)] = 100 * np.roll(np.eye(40), 1, axis=0)
    return jnp.asarray(matrix), tuple(places.tolist())


def test_a_slow_solve_turns_to_the_coarse_unknowns_and_so_does_its_transpose(rng):
    matrix, places = slow_matrix(rng)
    load = rng.normal(size=100)

    def solve(load):
        return solve_linear(matrix.dot, load, lambda v, _: v, NewtonOptions(16, coarse=places))

    solution, pull_back = jax.vjp(solve, load)
    assert_close(solution, np.linalg.solve(matrix, load), 1e-12)
    assert_close(pull_back(load)[0], np.linalg.solve(matrix.T, load), 1e-12)


def test_a_solver_that_stalls_owns_up(rng):
    matrix, _ = slow_matrix(rng)
    found = newton(
        lambda y: Linearisation(matrix @ y - np.arange(100), matrix.dot),
        lambda _, v: v,
        None,
        jnp.zeros(100),
        ROUNDING,
        NewtonOptions(16),
    )
    assert not (found.converged or found.solved)


class Bratu(Problem):
    strength: jax.Array

    def linearise(self, y):
        return Linearisation(*jax.linearize(functools.partial(bratu, strength=self.strength), y))

    def precondition(self, preconditioner, residual, transposed=False):
        return jnp.linalg.solve(SECOND_DIFFERENCE, residual)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_roots_derivative_is_the_implicit_one(mode):
    def solution(strength):
        return find_root(Bratu(NewtonOptions(11), None, strength), jnp.zeros(10), ROUNDING).value

    y = scipy.optimize.fsolve(bratu, np.zeros(10), (2.0,), xtol=1e-13)
    expected = np.linalg.solve(SECOND_DIFFERENCE - 2 * np.diag(np.exp(y)), np.exp(y))
    assert_close(jax.jit(mode(solution))(2.0), expected, 1e-12)

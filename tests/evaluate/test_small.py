"""Small series and batches: the fused sum, the turns of a batch, and the choice of a path."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import chebyshev

import chebylat as cl
from chebylat._cell.basis import terms_of
from chebylat._evaluate import evaluate, points
from chebylat._evaluate.contraction import Contraction
from chebylat._evaluate.fused import Fused, sum_terms
from chebylat._evaluate.nonuniform import NonUniform
from chebylat._evaluate.recurrence import polynomial_rows
from chebylat._jax.evaluation import Work
from chebylat._lattice.lattice import cell_of
from tests.support import oracle
from tests.support.cases import VARIETY, assert_close, each, random_points, random_series

pytestmark = pytest.mark.optimised

DIRECT = pytest.mark.parametrize("path", ["fused", "contraction"])
PATHS = pytest.mark.parametrize("path", ["fused", "contraction", "nonuniform"])
AWKWARD = ["hexagonal even", "octagonal odd", "fcc even", "D4", "flat axis", "one node"]
PLANE = cl.hexagonal(4)


def basis_at(lattice, x):
    """Each basis function at points of the lattice's domain, by the dense construction."""
    flat = oracle.evaluate(cl.Series(lattice, np.eye(lattice.size)), x.reshape(-1, lattice.dim))
    return flat.reshape(*x.shape[:-1], lattice.size)


def with_transpose(function):
    @jax.jit
    def both(c, x, weights):
        values, pull_back = jax.vjp(lambda c: function(c, x), c)
        return values, *pull_back(weights)

    return both


@DIRECT
@each({name: VARIETY[name] for name in AWKWARD})
def test_values_and_their_transpose_share_ties_as_the_dense_basis_does(lattice, path, rng):
    # The transpose takes these points in two rows, of which one is filled up.
    x, weights = random_points(lattice, 601), rng.normal(size=(601, 2))
    c, basis = random_series(lattice, 2).coefficients, basis_at(lattice, x)
    both = with_transpose(lambda c, x: evaluate(cell_of(lattice), c, x, path))
    values, shares = both(c, oracle.to_reference(lattice, x), weights)
    assert_close(values, basis @ c)
    assert_close(shares, basis.T @ weights)


@PATHS
@pytest.mark.parametrize(("members", "count"), [(101, 50), (12_001, 1)])
def test_a_batch_in_several_turns(members, count, path, rng):
    c, weights = rng.normal(size=(members, PLANE.size)), rng.normal(size=(members, count))
    x = rng.uniform(-1, 1, (members, count, 2))
    if path == "nonuniform":
        c, x, weights = c[:2101], x[:2101], weights[:2101]
    both = with_transpose(jax.vmap(lambda c, x: evaluate(cell_of(PLANE), c, x, path)))
    values, shares = both(c, x, weights)
    assert_close(values, np.einsum("mpk,mk->mp", basis_at(PLANE, x), c))
    assert_close(shares, np.einsum("mpk,mp->mk", basis_at(PLANE, x), weights))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("count", "orders"), [(400, (0, 1)), (24, (0,)), (41, (3, 0, 2, 1))])
def test_the_recurrence_loses_only_a_rounding_error_per_degree(count, orders, dtype):
    near = 1 - np.logspace(-9, 0, 60)
    x = np.r_[1, -1, near, -near].astype(dtype)
    # Operation by operation it needs no long compilation, and takes no help from fused arithmetic.
    rows = np.array(polynomial_rows(jnp.tile(x, (len(orders), 1)), count, orders))
    for place, order in enumerate(orders):
        series = chebyshev.chebder(np.eye(count, dtype=np.longdouble), order)
        expected = chebyshev.chebval(x.astype(np.longdouble), series).astype(float)
        assert_close(rows[:, place], expected, 2 * np.finfo(dtype).eps * count)


@DIRECT
def test_high_derivatives_beyond_the_box(path):
    dense = np.random.default_rng(0).normal(size=(27, 3))
    p = cl.Series.from_dense(dense)
    x = np.array([[-1.1, 2], [1, -1], [0.3, 1.5]])

    def f(x):
        return evaluate(cell_of(p.lattice), p.coefficients, x, path)

    found = jax.jit(jax.vmap(jax.jacfwd(jax.jacfwd(jax.grad(f)))))(x)
    for axes in np.ndindex(2, 2, 2):
        derivative = chebyshev.chebder(chebyshev.chebder(dense, 3 - sum(axes)), sum(axes), axis=1)
        assert_close(found[:, *axes], chebyshev.chebval2d(*x.T, derivative))


@jax.jit
def _jet(p, x):
    return p(x), jax.vmap(jax.jacfwd(p))(x), jax.vmap(jax.grad(lambda x: p(x).real.sum()))(x)


@given(st.integers(0, 2**16))
def test_many_complex_tensors_and_their_gradients_in_awkward_units(seed):
    lattice = cl.padua(3, domain=[(1e6, 3e6), (-1e-5, 0)])
    p = random_series(lattice, 2, 1, seed=seed, dtype=np.complex128)
    x = random_points(lattice, 9000, seed)
    x[-1, 1] = 1e-9
    values, slopes, summed = _jet(p, x)
    assert all(np.isnan(part[-1]).all() for part in (values, slopes, summed))
    assert_close(values[:-1], oracle.evaluate(p, x[:-1]))
    for axis, half_width in enumerate([1e6, 5e-6]):
        dense = chebyshev.chebder(np.asarray(p.to_dense()), axis=axis) / half_width
        expected = chebyshev.chebval2d(*oracle.to_reference(lattice, x[:-1]).T, dense)
        assert_close(slopes[:-1, ..., axis], np.moveaxis(expected, -1, 0))
        assert_close(summed[:-1, axis], expected.real.sum(axis=(0, 1)))


def test_a_long_sum_in_float32_keeps_its_digits():
    x = np.random.default_rng(0).uniform(0.5, 1, (10**6, 1)).astype(np.float32)
    with jax.enable_x64(False):
        p = cl.Series.from_dense(np.ones(4, np.float32))
        found = jax.jit(jax.grad(lambda p, x: (0.1 * p(x)).sum()))(p, x).coefficients
    assert_close(found, 0.1 * chebyshev.chebvander(x[:, 0].astype(float), 3).sum(axis=0), 1e-5)


def test_each_point_can_gather_coefficients_of_its_own(rng):
    c, x = rng.normal(size=(PLANE.size, 5)), random_points(PLANE)
    owner = rng.integers(5, size=len(x))

    @jax.jit
    def gathered(c, x):
        own = [row[owner][None] for row in c]
        return sum_terms(terms_of(cell_of(PLANE)), own, list(x.T[:, None]), ((0, 0),))[0]

    assert_close(gathered(c, x), np.einsum("mk,km->m", basis_at(PLANE, x), c[:, owner]))


def test_an_exported_batch_of_small_series_takes_any_sizes(rng):
    both = with_transpose(jax.vmap(lambda c, x: cl.Series(PLANE, c)(x)))
    c, weights = rng.normal(size=(3, PLANE.size)), rng.normal(size=(3, 700))
    x = rng.uniform(-1, 1, (3, 700, 2))
    specs = jax.export.symbolic_args_specs((c, x, weights), ["m, _", "m, n, _", "m, n"])
    values, shares = jax.export.export(both)(*specs).call(c, x, weights)
    assert_close(values, np.einsum("mpk,mk->mp", basis_at(PLANE, x), c))
    assert_close(shares, np.einsum("mpk,mp->mk", basis_at(PLANE, x), weights))


@pytest.mark.parametrize(
    ("lattice", "count", "order", "path", "algorithm"),
    [
        (PLANE, 1, 0, "auto", Fused),
        (cl.bcc(6), 10**6, 0, "direct", Fused),
        (cl.bcc(6), 10, 0, "auto", Contraction),
        (cl.cartesian(15, 1), 10**6, 5, "direct", Contraction),
        (cl.hexagonal(200), 10**6, 0, "auto", NonUniform),
        (cl.hexagonal(200), 10**6, 0, "direct", Contraction),
    ],
)
def test_a_long_program_is_written_only_where_it_pays(lattice, count, order, path, algorithm):
    work = Work((tuple(range(lattice.dim)) * order,), lattice.dim, 1, 1, count, 8, transposed=False)
    assert type(points._SeriesSource(cell_of(lattice), path).plan(work).evaluator) is algorithm


@pytest.mark.parametrize("lead", [(), (1000,)])
def test_for_cuda_a_small_series_has_no_loop_branch_or_product(lead):
    at_points = jnp.vectorize(lambda c, x: cl.Series(PLANE, c)(x), signature="(k),(m,d)->(m)")
    gradient = jax.grad(lambda c, x: jnp.sum(at_points(c, x) ** 2), (0, 1))
    x = np.zeros((*lead, 50 if lead else 50_000, 2))
    traced = jax.jit(gradient).trace(np.zeros((*lead, PLANE.size)), x)
    program = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert not re.search("stablehlo.(while|case|dot|gather|scatter|custom_call)", program)
    # No array has room for a number for each term and point.
    sizes = [np.prod(list(map(int, s.split("x")))) for s in re.findall(r"<([\dx]+)xf64", program)]
    assert 50_000 <= max(sizes) <= 3 * 50_000

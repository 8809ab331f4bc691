"""Lattices from binary codes, in up to eight dimensions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import chebylat as cl
from tests.support import oracle
from tests.support.cases import assert_close, random_points

pytestmark = pytest.mark.quick


@st.composite
def small_bravais_lattices(draw):
    dim = draw(st.sampled_from([1, 2, 3, 3, 4, 4, 5]))

    def per_axis(low, high):
        return st.lists(st.integers(low, high), min_size=dim, max_size=dim)

    generator = draw(st.lists(per_axis(0, 1), min_size=1, max_size=4))
    degree = draw(per_axis(0, 7 - dim))
    lattice = cl.bravais(generator, degree)
    if draw(st.booleans()):
        return lattice, degree
    return cl.Lattice(draw(per_axis(1, 8 - dim)), lattice.motif, scale=lattice.scale), [0] * dim


@settings(max_examples=30)
@given(small_bravais_lattices())
def test_random_codes_agree_with_dense_solves(case):
    lattice, degree = case
    x, modes = random_points(lattice), oracle.ellipsoid(degree)
    noise = np.random.default_rng(0).normal(size=lattice.size)
    polynomial = oracle.chebyshev(modes, oracle.nodes(lattice.periods, lattice.motif)).sum(axis=1)
    values = np.stack([noise, polynomial], axis=1)
    dense_modes, coefficients = oracle.interpolant(lattice, values)
    p = cl.interpolate(values, lattice)
    assert_close(oracle.evaluate(p, x), oracle.chebyshev(dense_modes, x) @ coefficients)
    assert_close(oracle.evaluate(p, x)[:, 1], oracle.chebyshev(modes, x).sum(axis=1))
    assert_close(p.values, values)


def test_the_code_alone_decides_the_lattice():
    assert cl.bravais([[1, 1, 1], [0, 0, 0], [1, 1, 1]], 9) == cl.bcc(9)
    assert cl.bravais([[1, 1, 0], [0, 1, 1]], 5) == cl.bravais([[1, 0, 1], [1, 1, 0], [0, 1, 1]], 5)
    assert cl.bravais(np.array([[True, True, False], [False, True, True]]), 5) == cl.fcc(5)
    assert cl.bravais([[0, 0]], 4) == cl.cartesian(4, 2)


@pytest.mark.parametrize(
    "degree", [[9], [9] * 2, [6] * 3, [5] * 4, [4] * 4, [4, 2, 5, 3, 0], [3] * 6, [4] * 7, [3] * 8]
)
def test_best_lattices_reproduce_random_polynomials(degree, rng):
    lattice = cl.best_lattice(degree, len(degree))
    modes, x = oracle.ellipsoid(degree), random_points(lattice)
    coefficients = rng.normal(size=len(modes))
    chunks = np.array_split(oracle.nodes(lattice.periods, lattice.motif), 8)
    values = np.concatenate([oracle.chebyshev(modes, part) @ coefficients for part in chunks])
    assert_close(
        cl.interpolate(values, lattice)(x), oracle.chebyshev(modes, x) @ coefficients, 1e-11
    )


@given(st.lists(st.integers(0, 9), min_size=1, max_size=8))
@settings(max_examples=200)
def test_best_lattices_never_exceed_the_tensor_grid(degree):
    assert cl.best_lattice(degree, len(degree)).size <= np.prod(np.add(degree, 1))


@pytest.mark.parametrize(
    ("dim", "degree", "share"), [(4, 16, 0.6), (5, 12, 0.45), (7, 6, 0.16), (8, 6, 0.07)]
)
def test_savings_in_many_dimensions(dim, degree, share):
    lattice = cl.best_lattice(degree, dim)
    assert lattice.size <= share * (degree + 1) ** dim
    assert lattice.euclidean_degree >= degree


def test_calculus_on_e8():
    def f(x):
        return x[0] ** 2 * x[3] * x[7] + jnp.prod(1 + x)

    lattice = cl.best_lattice(4, 8, domain=[(0, 1)] * 8)
    assert len(lattice.motif) == 16
    p, x = cl.interpolate(f, lattice), random_points(lattice)
    assert_close(cl.derivative(p, 3)(x), jax.vmap(jax.grad(f))(x)[:, 3])
    assert_close(lattice.weights @ jax.vmap(f)(lattice.points), 1 / 12 + 1.5**8)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: cl.bravais([[1, 2]], 3), ValueError, r"zeros and ones.*got \[\[1, 2\]\]"),
        (lambda: cl.bravais([[0.5, 0.5]], 3), ValueError, "zeros and ones"),
        (lambda: cl.bravais([1, 1], 3), ValueError, "one row per generator"),
        (lambda: cl.bravais([["1"]], 3), TypeError, "zeros and ones"),
        (lambda: cl.best_lattice(3, 9), ValueError, "from 1 to 8; got 9"),
        (lambda: cl.best_lattice(30, 8), ValueError, r"2\^31"),
    ],
)
def test_bad_input_is_refused(build, error, message):
    with pytest.raises(error, match=message):
        build()

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial import chebyshev, legendre

import chebylat as cl
from chebylat._cell.basis import terms_of
from chebylat._lattice import holding
from chebylat._lattice.lattice import cell_of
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

PAIRS = pytest.mark.parametrize(
    ("first", "second"),
    [
        ("hexagonal", "hexagonal"),
        ("padua", "octagonal"),
        ("cartesian", "hexagonal"),
        ("bcc", "fcc"),
        ("octagonal", "cartesian"),
    ],
)


def gauss_rule(lattice, count=24):
    nodes, weights = legendre.leggauss(count)
    index = np.array(list(np.ndindex((count,) * lattice.dim)))
    volume = np.prod(np.ptp(lattice.domain, axis=1) / 2)
    return oracle.to_box(lattice, nodes[index]), volume * weights[index].prod(axis=1)


@PAIRS
def test_sums_and_products_are_exact(first, second):
    p, q = random_series(FAMILIES[first]), random_series(FAMILIES[second], 2, seed=1, dtype=complex)
    x = random_points(p.lattice)
    a, b = oracle.evaluate(p, x)[:, None], oracle.evaluate(q, x)
    assert_close(oracle.evaluate(p - q, x), a - b)
    assert_close(oracle.evaluate(p * q, x), a * b)
    assert (q + p).lattice == (p - q).lattice


@each(FAMILIES)
def test_powers_are_exact(lattice):
    p, x = random_series(lattice), random_points(lattice)
    assert_close(oracle.evaluate(p**3, x), oracle.evaluate(p, x) ** 3)


@settings(max_examples=60)
@given(st.data())
def test_result_lattices_hold_every_mode(data):
    lattice = data.draw(st.sampled_from(list(VARIETY.values())))
    peers = [other for other in VARIETY.values() if other.dim == lattice.dim]
    other = data.draw(st.sampled_from(peers))
    other = cl.Lattice(other.periods, other.motif, scale=other.scale, domain=lattice.domain)
    axis = data.draw(st.integers(0, lattice.dim - 1))
    first, second = cell_of(lattice), cell_of(other)
    a, b = terms_of(first).modes, terms_of(second).modes
    needs = [
        (holding.for_product(first, second), (a[:, None] + b).reshape(-1, lattice.dim)),
        (holding.for_antiderivative(first, axis), a + np.eye(lattice.dim, dtype=int)[axis]),
    ]
    if lattice != other:
        needs.append((holding.for_sum(first, second), a if len(a) < len(b) else b))
    if lattice.dim > 1:
        needs.append((holding.without_axis(first, axis), np.delete(a, axis, axis=1)))
    for result, modes in needs:
        assert set(map(tuple, modes)) <= set(map(tuple, terms_of(result).pure_modes))


def test_results_stay_in_their_family_and_small():
    assert holding.for_product(cell_of(cl.padua(7)), cell_of(cl.padua(4))).size <= cl.padua(12).size
    assert holding.for_power(cell_of(cl.bcc(32)), 2).size < 8.5 * cl.bcc(32).size
    assert holding.for_sum(cell_of(cl.bcc(4)), cell_of(cl.bcc(9))) == cell_of(cl.bcc(9))


def test_constants_and_components(strict):
    p = random_series(FAMILIES["padua"], 2, dtype=np.float32)
    x = random_points(p.lattice)
    values = oracle.evaluate(p, x)
    shift = np.array([1, -2], np.float32)
    for result, expected in [
        (2 - p / 4, 2 - values / 4),
        (shift * p + shift, shift * values + shift),
        (jnp.float32(3) * -p, -3 * values),
        ((1j * p).imag - (+p).real + 1, np.ones_like(values)),
        (sum(p), values.sum(axis=1)),
        (p[::-1], values[:, ::-1]),
        (jax.jit(lambda i: p[i])(1), values[:, 1]),
        (p**1, values),
    ]:
        assert result.lattice == p.lattice
        assert result.coefficients.dtype == np.float32
        assert_close(oracle.evaluate(result, x), expected, 1e-6)
    assert_close(oracle.evaluate(p**0, x), np.ones_like(values))


@PAIRS
def test_resample_interpolates_on_the_other_lattice(first, second):
    p, lattice = random_series(FAMILIES[first]), FAMILIES[second]
    assert_close(cl.resample(p, lattice).values, oracle.evaluate(p, lattice.points))


@pytest.mark.parametrize("name", ["any offset", "octagonal per axis", "padua 1", "one node"])
def test_resample_folds_high_degrees_exactly(name):
    p, lattice = random_series(cl.hexagonal(40)), VARIETY[name]
    assert_close(cl.resample(p, lattice).values, oracle.evaluate(p, lattice.points))


@each(FAMILIES)
def test_resample_to_a_larger_lattice_or_a_sub_box_keeps_the_function(lattice):
    p = random_series(lattice)
    part = [(low + (high - low) / 3, high) for low, high in lattice.domain]
    for domain in (lattice.domain, part):
        larger = cl.best_lattice(12, lattice.dim, domain=domain)
        x = random_points(larger)
        assert_close(oracle.evaluate(cl.resample(p, larger), x), oracle.evaluate(p, x))


@pytest.mark.filterwarnings("ignore:The result of `apply` is not resolved")
def test_apply_works_at_the_nodes_of_the_first_lattice():
    p, q = random_series(FAMILIES["hexagonal"], 2), random_series(FAMILIES["padua"])
    result = cl.apply(lambda a, b: jnp.sin(a @ a) * b, p, q)
    a, b = (oracle.evaluate(series, p.lattice.points) for series in (p, q))
    assert result.lattice == p.lattice
    assert_close(result.values, np.sin((a * a).sum(axis=1)) * b, 1e-11)


@each(FAMILIES)
@pytest.mark.parametrize("axis", [0, -1])
def test_antiderivatives_marginals_and_slices(lattice, axis):
    p, x = random_series(lattice), random_points(lattice)
    low, high = lattice.domain[axis]
    dense = chebyshev.chebint(np.asarray(p.to_dense()), lbnd=-1, scl=(high - low) / 2, axis=axis)

    def expected(x):
        table = oracle.chebyshev(list(np.ndindex(dense.shape)), oracle.to_reference(lattice, x))
        return table @ dense.ravel()

    def at(coordinate):
        return np.where(np.arange(lattice.dim) == axis % lattice.dim, coordinate, x)

    @jax.jit
    def operations(p, at):
        return cl.antiderivative(p, axis), cl.integral(p, axis), cl.restrict(p, axis, at)

    antiderivative, marginal, cut = operations(p, low + 0.1)
    rest = np.delete(x, axis, axis=1)
    assert_close(oracle.evaluate(antiderivative, x), expected(x))
    assert_close(oracle.evaluate(marginal, rest), expected(at(high)))
    assert_close(oracle.evaluate(cut, rest), oracle.evaluate(p, at(low + 0.1)))


def test_removing_several_axes_or_the_last():
    p = cl.interpolate(lambda x: x[0] * x[1] ** 2 * x[2], cl.bcc(3, domain=BOX[:3]))
    line = cl.integral(p, (0, -1))
    assert line.lattice.domain == (BOX[1],)
    assert_close(cl.restrict(line, 0, -2), 4 * 1.125 * 1.625)
    assert_close(cl.integral(line, 0), cl.integral(p))
    assert_close(jax.hessian(lambda at: cl.restrict(line, 0, at))(1.0), 2 * 1.125 * 1.625)
    assert np.isnan(jax.jit(lambda at: cl.restrict(line, 0, at))(1.5))


@PAIRS
def test_inner_products_agree_with_gauss_quadrature(first, second):
    p = random_series(FAMILIES[first], 2, dtype=complex)
    q = random_series(FAMILIES[second], 2, seed=1)
    x, weights = gauss_rule(p.lattice, 12)
    a, b = oracle.evaluate(p, x), oracle.evaluate(q, x)
    assert_close(cl.inner(p, q), weights @ (a.conj() * b).sum(axis=1))
    assert_close(cl.norm(p), np.sqrt(weights @ (abs(a) ** 2).sum(axis=1)))


@pytest.mark.parametrize("degree", [500, 100_000])
def test_long_series_cost_no_square(degree):
    p = cl.Series.from_dense(np.eye(1, degree + 1, degree)[0])
    assert_close(cl.norm(p * 1e200), 1e200 * np.sqrt(1 - 1 / (4 * degree**2 - 1)))
    assert_close((p * p).coefficients[np.array([0, -1])], [0.5, 0.5])
    assert_close(cl.resample(p, cl.cartesian(degree // 2, 1)).coefficients[0], 1.0)


def test_algebra_is_differentiable():
    p, q = random_series(cl.padua(3)), random_series(cl.hexagonal(3), seed=1)
    gradient = jax.jit(jax.grad(lambda p: cl.integral(p * q + p**2) - cl.norm(p) ** 2))(p)
    x, weights = gauss_rule(p.lattice)
    basis = oracle.chebyshev(p.lattice.modes, x)
    assert_close(gradient.coefficients, (weights * oracle.evaluate(q, x)) @ basis)


ELSEWHERE = cl.padua(3, domain=[(0, 2), (0, 1)])


@pytest.mark.quick
@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda p: p + random_series(ELSEWHERE), ValueError, "share one domain"),
        (lambda p: p * random_series(cl.bcc(1)), ValueError, "share one domain"),
        (lambda p: p * np.ones(3), ValueError, r"\(2,\) and \(3,\) do not broadcast"),
        (lambda p: p * ["one"], TypeError, "array of numbers"),
        (lambda p: p - None, TypeError, "unsupported operand"),
        (lambda p: p / p, TypeError, "apply"),
        (lambda p: 1 / p, TypeError, "apply"),
        (lambda p: p**-1, ValueError, "apply"),
        (lambda p: p**0.5, TypeError, "apply"),
        (lambda p: p[2], IndexError, r"shape \(2,\)"),
        (lambda p: list(p[0]), TypeError, "scalar series"),
        (lambda p: cl.resample(p, ELSEWHERE), ValueError, "must lie within"),
        (lambda p: cl.resample(p, cl.bcc(1)), ValueError, "must lie within"),
        (lambda p: cl.apply(p, jnp.exp), TypeError, "a function and then series"),
        (lambda p: cl.apply(np.exp, p), TypeError, "cannot trace `fn`"),
        (lambda p: cl.apply(jnp.log, p), ValueError, "not finite"),
        (lambda p: cl.apply(jnp.add, p, random_series(ELSEWHERE)), ValueError, "one domain"),
        (lambda p: cl.integral(p, (0, -2)), ValueError, "at most once"),
        (lambda p: cl.antiderivative(p, 2), ValueError, "from -2 to 1"),
        (lambda p: cl.restrict(p, 0, 1.1), ValueError, r"within \(-1.0, 1.0\) on axis 0; got 1.1"),
        (lambda p: cl.restrict(p, 0, [0, 1]), ValueError, "one number"),
        (lambda p: cl.inner(p, p[0]), ValueError, "one shape"),
    ],
)
def test_bad_input_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call(random_series(cl.padua(3), 2))

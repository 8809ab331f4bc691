"""Requests that would hang or exhaust the memory are refused at once, with the limit."""

import math
import pickle

import jax
import numpy as np
import pytest
from numpy.polynomial import chebyshev

import chebylat as cl
from chebylat._cell import composite
from tests.support.cases import assert_close, random_series

pytestmark = pytest.mark.quick

LINE = cl.cartesian(4, 1)


@pytest.mark.parametrize(
    ("call", "limit"),
    [
        (lambda: cl.cartesian(2, 10**6), "at most 32 axes"),
        (lambda: cl.cartesian(0, 10**10), "at most 32 axes"),
        (lambda: cl.Lattice([2] * 10**5, [[0.0] * 10**5]), "at most 32 axes"),
        (lambda: cl.bravais(np.ones((1, 10**5)), 2), "at most 32 axes"),
        (lambda: cl.bravais(np.eye(8, 30), 1), "1,048,576"),
        (lambda: cl.cartesian(10**5000, 1), r"2\^31"),
        (lambda: cl.hexagonal((0, 10**30)), r"2\^31"),
        (lambda: cl.bcc(10**400), r"2\^31"),
        (lambda: cl.padua(10**400), r"2\^31"),
        (lambda: random_series(LINE) ** 10**400, r"2\^31"),
        (lambda: cl.octagonal(20_000), "268,435,456"),
        (lambda: cl.Lattice([1] * 20, [[0.25] * 20]), "268,435,456"),
        (lambda: cl.lebesgue_constant(cl.hexagonal(5000)), "at most 4,194,304 nodes"),
        (lambda: cl.lebesgue_constant(cl.cartesian(1, 20)), "In 20-D.*at most"),
        (lambda: cl.roots(random_series(cl.cartesian(10**6, 1))), "up to 100,000"),
    ],
)
def test_what_is_too_large_is_refused(call, limit):
    with pytest.raises(ValueError, match=limit):
        call()


def test_a_stored_lattice_opens_whatever_the_limits(monkeypatch, tmp_path):
    p = random_series(cl.octagonal(4))
    cl.save(tmp_path / "p.npz", p)
    monkeypatch.setattr(composite, "_MOST_ENTRIES", 1)
    assert cl.load(tmp_path / "p.npz") == pickle.loads(pickle.dumps(p)) == p


@pytest.mark.parametrize("order", [5, 10**9, 10**100])
def test_a_derivative_beyond_the_degree_is_zero(order):
    p = random_series(cl.cartesian(4, 2, domain=[(0, 1e-100), (0, 1)]), 2)
    assert_close(cl.derivative(p, 0, order).coefficients, np.zeros((25, 2)))


@pytest.mark.parametrize("degree", [30, 80])
def test_a_derivative_of_high_order_is_a_loop(degree):
    p = random_series(cl.cartesian(degree, 1, domain=[(0, 6)]))
    expected = chebyshev.chebder(np.asarray(p.coefficients), 20, 1 / 3)
    assert_close(cl.derivative(p, 0, 20).coefficients[:-20], expected)
    slope = jax.grad(lambda p: cl.derivative(p, 0, 20).coefficients[0])(p)
    assert_close(slope.coefficients[20], 2**19 * math.factorial(20) / 3**20)

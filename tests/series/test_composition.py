"""Functions of a series: the warning of `apply`, the hints, and NumPy on the left."""

import operator
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import chebylat as cl
from tests.support.cases import assert_close, random_series


def ramp(degree, low=0.0, high=10.0):
    return cl.interpolate(lambda x: x[0], cl.cartesian(degree, 1, domain=[(low, high)]))


UNRESOLVED = {
    "on two nodes": lambda: (jnp.sin, cl.approximate(lambda x: x[0], [(0, 10)])),
    "aliased to a constant": lambda: (jnp.square, ramp(1, -1, 1)),
    "small units": lambda: (lambda v: 1e-20 * jnp.sin(1e9 * v), ramp(4, 0, 1e-8)),
    "on an offset": lambda: (lambda v: 300 + jnp.sin(v), ramp(3)),
    "a small component": lambda: (lambda v: jnp.stack([1e9 * v, jnp.sin(v)]), ramp(3)),
    "complex": lambda: (lambda v: jnp.exp(1j * v), ramp(3)),
    "large": lambda: (lambda v: jnp.sin(900 * v), cl.interpolate(jnp.sum, cl.hexagonal(600))),
}
RESOLVED = {
    "smooth": lambda: (jnp.sin, ramp(16)),
    "just enough nodes": lambda: (jnp.square, ramp(2)),
    "linear in noise": lambda: (lambda v: 2 * v + 1, random_series(cl.bcc(4), 2)),
    "zero but for rounding": lambda: (lambda v: jnp.sin(v) ** 2 + jnp.cos(v) ** 2 - 1, ramp(9)),
    "a difference": lambda: (jnp.subtract, ramp(7, 1000, 1001), ramp(12, 1000, 1001)),
    "all but constant": lambda: (jnp.cos, ramp(1, -1e-3, 1e-3)),
    "a kink on a fine lattice": lambda: (jnp.abs, ramp(200, -1, 1)),
    "one node": lambda: (jnp.exp, ramp(0)),
    "no components": lambda: (lambda v: jnp.zeros(0), ramp(3)),
    "large": lambda: (jnp.sin, cl.interpolate(jnp.sum, cl.hexagonal(600))),
}


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("case", UNRESOLVED.values(), ids=UNRESOLVED.keys())
def test_apply_warns_of_what_it_plainly_cannot_hold(case, x64):
    with jax.enable_x64(x64), pytest.warns(UserWarning, match="not resolved.*approximate") as seen:
        cl.apply(*case())
    assert seen[0].filename == __file__


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("case", RESOLVED.values(), ids=RESOLVED.keys())
def test_apply_raises_no_false_alarm(case, x64, strict):
    with jax.enable_x64(x64), warnings.catch_warnings(action="error"):
        fn, first, *others = case()
        assert cl.apply(fn, first, *others).lattice == first.lattice


def test_a_traced_apply_is_the_pseudo_spectral_one_and_silent():
    p = ramp(1)
    with warnings.catch_warnings(action="error"):
        assert_close(jax.jit(lambda: cl.apply(jnp.sin, p))().values, np.sin([10, 0]))


@pytest.mark.parametrize(
    "compose",
    [abs, np.exp, np.abs, lambda p: np.maximum(p, 0), lambda p: np.ones(2) / p, lambda p: 2**p],
)
def test_a_composition_is_sent_to_approximate_first(compose):
    with pytest.raises(TypeError, match=r"no polynomial.*chebylat\.approximate.*chebylat\.apply"):
        compose(ramp(3))


def test_a_series_of_a_series_is_sent_to_approximate():
    with pytest.raises(TypeError, match="approximate"):
        ramp(3)(ramp(3))


@pytest.mark.parametrize("left", [np.float64(2), np.array([2, 3]), np.ma.array([2.0, 3.0])])
@pytest.mark.parametrize("operation", [operator.add, operator.sub, operator.mul])
def test_numpy_on_the_left_defers_to_the_series(left, operation):
    found = operation(left, ramp(3))
    assert isinstance(found, cl.Series)
    assert_close(found([4.0]), operation(np.asarray(left), 4.0))


def test_an_array_is_unequal_to_a_series_and_cannot_take_one_in_place():
    array, p = np.ones(2), ramp(3)
    assert not operator.eq(array, p)
    assert operator.ne(array, p)
    with pytest.raises(TypeError, match="in place"):
        array += p

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import chebylat as cl
from chebylat._sampling import direct
from tests.support.battery import Counted
from tests.support.cases import assert_close

LINE, SQUARE = [(-1, 1)], [(-1, 1)] * 2


@pytest.mark.parametrize("batched", [False, True])
def test_batches_keep_to_their_size(batched):
    f = Counted(lambda x: np.cos(x.sum(axis=-1)))

    def traced(x):
        return jax.pure_callback(f, x[0], x, vmap_method="expand_dims")

    p = cl.approximate(f if batched else traced, SQUARE, batched=batched, batch_size=7)
    assert max(f.calls) == 7
    assert_close(p([0.3, 0.4]), np.cos(0.7))


def cosine(size):
    return lambda x: size * x.__array_namespace__().cos(x.sum(axis=-1))


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize(
    ("x64", "size"), [(False, 1e24), (False, 1e37), (False, 1e-28), (True, 1e305), (True, 1e-290)]
)
def test_values_may_be_of_any_size_that_their_type_holds(x64, size, batched):
    with jax.enable_x64(x64):
        p = cl.approximate(cosine(size), SQUARE, tol=1e-5, batched=batched)
        value, _ = cl.cubature(cosine(size), SQUARE, tol=1e-5, batched=batched)
        assert float(p([0.3, 0.4])) / size == pytest.approx(np.cos(0.7), abs=1e-5)
    assert float(value) / size == pytest.approx(4 * np.sin(1) ** 2, rel=1e-5)


@pytest.mark.quick
@pytest.mark.parametrize("call", [cl.approximate, cl.cubature])
@pytest.mark.parametrize(
    ("size", "cause"), [(1e40, "overflows"), (1e-37, "underflows"), (1e-50, "underflows")]
)
def test_values_beyond_single_precision_are_refused_as_such(call, size, cause):
    with jax.enable_x64(False), pytest.raises(ValueError, match=f"{cause}.*x64"):
        call(cosine(size), SQUARE, tol=1e-5, batched=True)


@pytest.mark.quick
@pytest.mark.parametrize(("size", "side", "cause"), [(1e24, 1e9, "over"), (1e-24, 1e-12, "under")])
def test_an_integral_beyond_single_precision_is_refused_as_such(size, side, cause):
    with jax.enable_x64(False), pytest.raises(ValueError, match=f"integral {cause}flows.*x64"):
        cl.cubature(lambda x: size + 0 * x[:, 0], [(0, side)] * 2, batched=True)


@given(st.integers(1, 3), st.integers(0, 2**32), st.booleans())
def test_a_change_of_units_changes_no_result(dim, seed, x64):
    rng = np.random.default_rng(seed)
    slopes = rng.uniform(-2, 2, dim)
    sides = 10 ** rng.uniform(-4, 4, dim)
    lows = sides * rng.uniform(-2, 1, dim)
    size = 10 ** (rng.uniform(-1, 1) * (200 if x64 else 15))
    tol = 1e-8 if x64 else 1e-4

    def f(u):
        return np.exp(u @ slopes) / (2 + u[:, 0])

    def converted(x):
        return size * f((x - lows) / sides)

    boxes = [(0, 1)] * dim, np.column_stack([lows, lows + sides])
    with jax.enable_x64(x64):
        p, q = (
            cl.approximate(g, box, tol=tol, batched=True)
            for g, box in zip((f, converted), boxes, strict=True)
        )
        a, b = (
            cl.cubature(g, box, tol=tol, batched=True)[0]
            for g, box in zip((f, converted), boxes, strict=True)
        )
    x = rng.uniform(-1, 1, (100, dim))
    assert_close(direct.as_function(q)(x) / size, direct.as_function(p)(x), 2 * tol)
    assert float(b) / size / sides.prod() == pytest.approx(float(a), rel=tol)


def test_values_may_be_empty():
    def f(x):
        return np.zeros((len(x), 0))

    assert cl.approximate(f, SQUARE, batched=True).coefficients.shape == (1, 0)
    assert cl.cubature(f, SQUARE, batched=True)[0].shape == (0,)

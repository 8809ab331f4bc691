import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate

import chebylat as cl
from tests.support import genz
from tests.support.battery import Counted


@pytest.mark.parametrize("name", genz.SMOOTH + genz.ROUGH)
def test_the_error_covers_the_true_one(name, rng):
    for dim, tol in [*itertools.product((1, 2, 3), (1e-2, 1e-5, 1e-10, None)), (5, 1e-3), (8, 0.1)]:
        f, exact = genz.integrand(name, dim, rng, rng.uniform(0.3, 1.2))
        try:
            value, error = cl.cubature(f, [(0, 1)] * dim, tol=tol, batched=True, max_points=200_000)
            assert name in genz.SMOOTH or tol > 1e-6
            assert name == "oscillatory" or error <= 1.1 * (tol or 1e-12) * exact
        except cl.ConvergenceError as failure:
            assert name in genz.ROUGH
            value, error = failure.best, failure.error
        assert abs(float(value) - exact) <= error


@pytest.mark.parametrize("name", genz.SMOOTH)
def test_it_takes_far_fewer_samples_than_scipy(name, rng):
    ours, theirs = map(Counted, [genz.integrand(name, 3, rng)[0]] * 2)
    cl.cubature(ours, [(0, 1)] * 3, tol=1e-9, batched=True)
    scipy.integrate.cubature(theirs, [0] * 3, [1] * 3, rtol=1e-9)
    assert sum(ours.calls) <= 0.2 * sum(theirs.calls)
    assert len(np.unique(ours.points, axis=0)) == sum(ours.calls)


@pytest.mark.parametrize("waves", [70, 160, 300, 600, 900])
def test_each_axis_gets_its_own_order(waves):
    f = Counted(lambda x: np.cos(waves * x[:, 0]) * np.exp(x[:, 1] + x[:, 2]))
    value, error = cl.cubature(f, [(0, 1)] * 3, tol=1e-9, batched=True)
    assert abs(value - np.sin(waves) / waves * (np.e - 1) ** 2) <= error < 2e-9
    assert sum(f.calls) < 160_000


@pytest.mark.parametrize("x64", [False, True])
def test_complex_tensors_and_integrals_that_cancel(x64, strict):
    with jax.enable_x64(x64):
        waves = jnp.array([[1j, 2j], [0j, 3j]])
        value, error = cl.cubature(
            lambda x: jnp.exp(waves * x.sum().astype(waves.dtype)), [(0, 2 * np.pi), (0, 1)]
        )
        assert value.dtype == waves.dtype and error.dtype == value.real.dtype
    missed = abs(np.asarray(value) - [[0, 0], [2 * np.pi, 0]]).max()
    assert missed <= float(error) < (1e-12 if x64 else 1e-3)


def test_zero_is_integrated_and_a_narrow_bump_is_not_taken_for_a_constant():
    assert cl.cubature(lambda x: 0 * x[:, 0], [(0, 1)] * 2, batched=True) == (0, 0)
    for floor in (0, 1):
        value, error = cl.cubature(
            lambda x, c=floor: c + np.exp(-(((x[:, 0] - 7) / 0.1) ** 2)),
            [(-100, 50)],
            tol=1e-8,
            batched=True,
        )
        assert abs(value - 150 * floor - 0.1 * np.pi**0.5) <= error < 2e-6


@pytest.mark.parametrize(
    ("f", "dim", "message"),
    [
        (lambda x: x[:, 0] > 0.3, 1, r"near \(0.3\).*jump"),
        (lambda x: x.sum(axis=1) > 0.3, 3, "jump"),
        (lambda x: (1 + x[:, 0]) ** -0.5, 1, r"near \(-1\).*singularity"),
        (lambda x: np.log(1 - x[:, 1]) + x[:, 0], 2, r"near \(.*, 1\).*singularity"),
        (lambda x: 1 / np.linalg.norm(x - 0.3, axis=1), 2, "singularity"),
        (lambda x: np.linalg.norm(x - 0.3, axis=1) ** 0.5, 2, r"near \(0.3, 0.3\).*kink"),
        (lambda x: np.where(x[:, 0], 1, np.inf), 1, r"infinite at \(0\)"),
        (lambda x: np.exp(x.sum(axis=1)).round(4), 2, "too noisy"),
    ],
)
def test_trouble_is_named_early(f, dim, message):
    f = Counted(f)
    with pytest.raises(cl.ConvergenceError, match=message) as caught:
        cl.cubature(f, [(-1, 1)] * dim, tol=1e-9, batched=True)
    assert sum(f.calls) < 10**6 and abs(f.points).max() < 1
    assert pickle.loads(pickle.dumps(caught.value)).error > 0


def test_with_no_tolerance_it_stops_at_the_noise():
    f = Counted(lambda x: np.exp(x.sum(axis=1)).round(4))
    value, error = cl.cubature(f, [(0, 1)] * 2, batched=True)
    assert abs(value - (np.e - 1) ** 2) <= error < 1e-3 and sum(f.calls) < 10_000


@pytest.mark.quick
@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: cl.cubature(jnp.sum, [(0, np.inf)]), ValueError, "finite bounds"),
        (lambda: cl.cubature(jnp.sum, [(0, 1)], tol=1e-20), ValueError, "below the rounding"),
        (lambda: cl.cubature(jnp.sum, [(0, 1)] * 8, max_points=99), ValueError, "at least 2592"),
        (lambda: cl.cubature(jnp.log, [(-1, 2)]), ValueError, "not finite"),
        (
            lambda: jax.grad(lambda a: cl.cubature(lambda x: a * x[0], [(0, 1)])[0])(1.0),
            TypeError,
            "quadrature",
        ),
    ],
)
def test_bad_input_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()

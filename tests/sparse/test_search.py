"""`approximate` on sparse grids, and on a budget."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import chebylat as cl
from tests.support.simulations import PROBLEMS, cube, decaying


class Counted:
    def __init__(self, f):
        self.f = f
        self.count = 0

    def __call__(self, x):
        self.count += len(x)
        return self.f(x)


def error_of(p, f):
    x = np.random.default_rng(1).uniform(*np.transpose(p.domain), (4000, p.lattice.dim))
    return float(abs(p(x) - f(x)).max() / abs(f(x)).max())


def run(f, box, **options):
    """The relative error, and the samples that it took."""
    counted = Counted(f)
    p = cl.approximate(counted, box, **{"batched": True, "sparse": True} | options)
    return error_of(p, f), counted.count


@pytest.mark.parametrize(
    ("name", "tol", "most"),
    [
        ("OTL circuit", 1e-6, 3000),
        ("borehole", 1e-4, 5000),
        ("wing weight", 1e-4, 1500),
        ("decaying weights", 1e-3, 15_000),
        ("hidden terms", 1e-8, 2000),
    ],
)
def test_the_usual_problems(name, tol, most):
    error, count = run(*PROBLEMS[name], tol=tol)
    assert error < 1.5 * tol
    assert count <= most


def test_a_variable_that_does_not_matter_costs_a_few_samples():
    _, alone = run(*PROBLEMS["five variables"], tol=1e-6)
    error, count = run(*PROBLEMS["five of 100"], tol=1e-6)
    assert error < 1.5e-6
    assert count < alone + 5 * 95


def test_terms_that_no_surplus_shows():
    def f(x):
        corner = np.maximum(x[:, 3] - 0.4, 0) * np.maximum(x[:, 27] - 0.4, 0)
        return 500 * corner**4 + np.exp(x[:, 0])

    error, count = run(f, cube(40), tol=1e-3)
    assert error < 3e-3
    assert count < 3000


def test_a_lower_tolerance_reuses_the_samples(tmp_path):
    f, box = PROBLEMS["wing weight"]
    _, alone = run(f, box, tol=1e-5)
    counts = [
        run(f, box, tol=tol, checkpoint=tmp_path / "samples")[1] for tol in (1e-3, 1e-5, 1e-5)
    ]
    assert counts[0] + counts[1] <= alone + 2 * 152 + 8
    assert counts[2] == 8


@pytest.mark.parametrize("x64", [False, True])
def test_a_traced_function_of_many_axes_to_rounding(x64):
    def f(x):
        return jnp.stack([jnp.exp(1j * x[..., 0] * x[..., 8]), x[..., 4] ** 2], axis=-1)

    with jax.enable_x64(x64):
        p = cl.approximate(f, [(0, 1)] * 9)
        assert p.coefficients.dtype == (np.complex128 if x64 else np.complex64)
        assert error_of(p, f) < 1000 * np.finfo(p.coefficients.dtype).eps
    assert p.lattice.modes[:, [1, 2, 3, 5, 6, 7]].max() <= 2


@pytest.mark.parametrize("value", [0.0, 3e-200])
def test_a_constant(value):
    p = cl.approximate(lambda x: np.full(len(x), value), cube(20), batched=True, start=2)
    assert p.lattice.total_degree >= 2
    np.testing.assert_allclose(p(np.zeros(20)), value, rtol=1e-12)


def test_noise(rng):
    def f(x):
        return np.exp(x[:, 0] * x[:, 5])

    def noisy(x):
        return f(x) + 1e-6 * rng.normal(size=len(x))

    assert error_of(cl.approximate(noisy, cube(10), batched=True), f) < 1e-4
    with pytest.raises(cl.ConvergenceError, match="too noisy") as caught:
        cl.approximate(noisy, cube(10), batched=True, tol=1e-9)
    assert error_of(caught.value.best, f) < 1e-4


def test_more_runs_of_a_noisy_function_give_a_smaller_error():
    def f(x):
        return np.exp(x @ 0.6 ** np.arange(10))

    options = {"batched": True, "throw": False, "tol": 1e-6}
    few, many = (
        error_of(cl.approximate(lambda x: f(x).round(2), cube(10), max_points=n, **options), f)
        for n in (1000, 10_000)
    )
    assert many < few / 2


def test_a_jump_is_refused_with_its_place():
    with pytest.raises(cl.ConvergenceError, match="axis 4 needs a higher degree") as caught:
        cl.approximate(lambda x: np.sign(x[:, 4] - 0.3), cube(9), batched=True, tol=1e-3)
    assert abs(caught.value.location[4] - 0.3) < 0.02


@pytest.mark.parametrize("sparse", [False, True])
def test_a_failure_offers_the_other_way(sparse):
    options = {"batched": True, "tol": 1e-12, "max_points": 300, "sparse": sparse}
    with pytest.raises(cl.ConvergenceError, match=f"try `sparse={not sparse}`") as caught:
        cl.approximate(decaying, cube(5), **options)
    assert hasattr(caught.value.best.lattice, "periods") != sparse
    assert 0.1 < caught.value.error / error_of(caught.value.best, decaying) < 100


@pytest.mark.parametrize("sparse", [False, True])
def test_more_runs_give_a_smaller_error(sparse):
    budgets = 16, 120, 500, 2000
    runs = [
        run(*PROBLEMS["OTL circuit"], sparse=sparse, max_points=n, throw=False) for n in budgets
    ]
    assert all(count <= budget for (_, count), budget in zip(runs, budgets, strict=True))
    assert all(later < earlier / 3 for (earlier, _), (later, _) in itertools.pairwise(runs))


def test_noise_does_not_make_a_weak_axis_look_slow(rng):
    weights = np.geomspace(1, 1 / 26, 8) / 2

    def noisy(x):
        return np.exp(x @ weights) * (1 + 5e-4 * rng.normal(size=len(x)))

    p = cl.approximate(noisy, cube(8), batched=True, tol=1e-6, max_points=4000, throw=False)
    assert error_of(p, lambda x: np.exp(x @ weights)) < 5e-3


@pytest.mark.quick
def test_bad_options():
    with pytest.raises(ValueError, match="at most 8 axes"):
        cl.approximate(jnp.sum, cube(9), sparse=False)
    with pytest.raises(ValueError, match="at most 1,000 axes"):
        cl.approximate(jnp.sum, cube(1001))
    with pytest.raises(ValueError, match="too few"):
        cl.approximate(jnp.sum, cube(12), start=4, max_points=1000)
    with pytest.raises(TypeError, match="`sparse` must be"):
        cl.approximate(jnp.sum, cube(2), sparse="yes")

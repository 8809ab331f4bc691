"""Precision, compilation and autodiff: the promises that hold everywhere."""

import operator
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix as optx
import pytest
from jax.test_util import check_grads

import chebylat as cl
from tests.support import oracle
from tests.support.cases import FAMILIES, assert_close, random_points, random_series


def main_job(lattice, values, x):
    p = cl.interpolate(values, lattice)
    return p(x), p.values, cl.laplacian(p)(x), cl.integral(p), p.on_grid(*x.T), p.to_dense()


@pytest.mark.parametrize("name", ["padua", "octagonal"])
@pytest.mark.parametrize("dtype", [np.float32, np.complex64, np.complex128])
def test_results_follow_the_precision_of_the_input(name, dtype, strict):
    lattice = FAMILIES[name]
    values = np.asarray(random_series(lattice, 2, dtype=dtype).coefficients)
    x = random_points(lattice).astype(np.finfo(dtype).dtype)
    job = jax.jit(main_job)
    parts = [
        job(lattice, part.astype(float), x.astype(float)) for part in (values.real, values.imag)
    ]
    for result, real, imaginary in zip(job(lattice, values, x), *parts, strict=True):
        assert result.dtype == dtype
        assert_close(
            result, np.asarray(real) + 1j * np.asarray(imaginary), 50 * np.finfo(dtype).eps
        )


def test_precisions_mix_by_jaxs_rules():
    p = random_series(cl.padua(3), dtype=np.float32)
    assert p(np.zeros(2)).dtype == np.float64
    assert p(np.zeros(2, int)).dtype == np.float32
    assert cl.transform(p.lattice, np.ones(10, np.float16)).dtype == np.float32


def test_x64_can_be_switched_in_mid_process():
    lattice = cl.hexagonal(40)
    x = random_points(lattice, 20_000)
    for x64, dtype in ((False, np.float32), (True, np.float64), (False, np.float32)):
        with jax.enable_x64(x64):
            p = cl.interpolate(lambda x: jnp.exp(x[0] - x[1]), lattice)
            assert p(x).dtype == lattice.points.dtype == lattice.weights.dtype == dtype
            assert_close(p(x), np.exp(x[:, 0] - x[:, 1]), 30 * np.finfo(dtype).eps)
            slope = jax.grad(lambda p: p(x).mean())(p).coefficients
            assert_close(slope @ p.coefficients, p(x).mean(), 100 * np.finfo(dtype).eps)


def test_importing_changes_no_configuration_and_loads_no_matplotlib():
    program = (
        "import sys, jax; before = dict(jax.config.values); import chebylat;"
        "assert all(jax.config.values[key] == before[key] for key in before);"
        "assert 'matplotlib' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_forward_and_reverse_derivatives_to_second_order():
    lattice = cl.hexagonal(3, domain=FAMILIES["hexagonal"].domain)
    values, x = random_series(lattice).coefficients, random_points(lattice)[5:8]

    @jax.jit
    def job(values, coefficients, x):
        p, q = cl.interpolate(values, lattice), cl.Series(lattice, coefficients)
        return cl.derivative(p, 0)(x) * q(x) + cl.integral(q) * p.on_grid(*x.T)[0]

    check_grads(job, (values, values[::-1], jnp.asarray(x)), order=2, eps=1e-6)


def test_an_equal_lattice_is_not_traced_again():
    traced = []

    @jax.jit
    def integral(p):
        traced.append(p.lattice)
        return cl.integral(p)

    for domain in (None, [(-1, 1)] * 3, np.array([[-1.0, 1.0]] * 3)):
        integral(random_series(cl.bcc(3, domain=domain)))
    assert len(traced) == 1


def test_eager_calls_are_compiled_once(caplog):
    def job():
        lattice = cl.fcc(2)
        return main_job(lattice, np.ones(lattice.size), np.zeros((2, 3))), lattice.weights

    job()
    with jax.log_compiles():
        job()
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("name", [None, "on_grid"])
def test_a_compiled_series_can_be_called_within_a_trace(name):
    p, x = cl.Series(cl.cartesian(1, 1), [1.0, 2.0]), jnp.array([0.25])
    f = jax.jit(getattr(p, name) if name else p)
    assert jax.jit(lambda x: 2 * f(x))(x) == 3
    assert jax.lax.scan(lambda _, x: (None, f(x)), None, x[None])[1] == 1.5
    assert jax.jit(lambda p: jax.jit(p)(x) + jax.jit(p)(x))(p) == 3
    assert jax.jit(lambda f: f(x))(p.on_grid) == 1.5


def test_series_compare_by_value_within_a_trace_too():
    p = random_series(cl.padua(1))
    same, other = random_series(cl.padua(1)), random_series(cl.padua(1), seed=1)
    moved = random_series(cl.padua(1, domain=[(0, 1)] * 2))

    def compare():
        assert p == same and p != other and p != moved and p != 0

    compare()
    jax.jit(compare)()
    assert jax.jit(operator.eq)(p, same) and not jax.jit(operator.eq)(p, other)


def test_an_exported_program_takes_series_and_lattices():
    pytest.importorskip("flatbuffers")
    p = random_series(FAMILIES["octagonal"], 2)
    job = jax.jit(lambda p, lattice: cl.Series(lattice, 2 * p.coefficients))
    restored = jax.export.deserialize(jax.export.export(job)(p, p.lattice).serialize())
    assert restored.call(p, p.lattice) == 2 * p
    moved = cl.Series(cl.octagonal(6), p.coefficients)
    with pytest.raises(ValueError, match="pytree structure"):
        restored.call(moved, p.lattice)


def test_a_serialised_evaluation_takes_any_number_of_points():
    pytest.importorskip("flatbuffers")
    p = random_series(FAMILIES["hexagonal"], 2)
    points = jax.ShapeDtypeStruct(jax.export.symbolic_shape("m, 2"), float)
    data = jax.export.export(jax.jit(lambda p, x: p(x)))(p, points).serialize()
    x = random_points(p.lattice)
    for some in (x[:1], x):
        assert_close(jax.export.deserialize(data).call(p, some), oracle.evaluate(p, some))


def test_an_optax_step_moves_only_the_coefficients():
    lattice = FAMILIES["bcc"]
    p, x = random_series(lattice), random_points(lattice)
    assert jax.tree.leaves(p) == [p.coefficients]
    optimiser = optax.sgd(0.1)
    updates, _ = optimiser.update(jax.grad(lambda p: p(x).sum())(p), optimiser.init(p))
    stepped = optax.apply_updates(p, updates)
    basis = oracle.evaluate(cl.Series(lattice, np.eye(lattice.size)), x)
    assert stepped.lattice == lattice
    assert_close(stepped.coefficients, p.coefficients - 0.1 * basis.sum(axis=0))
    assert_close(jax.jit(p)(x), basis @ p.coefficients)


@pytest.mark.parametrize("solver", [optx.GaussNewton, optx.BFGS])
def test_a_series_can_be_the_unknown_of_optimistix(solver):
    target = random_series(cl.padua(2))
    found = optx.least_squares(
        lambda p, _: (p - target).values, solver(rtol=1e-12, atol=1e-12), 0 * target
    )
    assert_close(found.value.coefficients, target.coefficients, 1e-11)


@pytest.mark.parametrize("name", ["add", "sub", "mul", "truediv", "pow"])
def test_operators_leave_other_types_their_turn(name):
    other = type("Other", (), {f"__r{name}__": lambda *_: name})()
    assert getattr(operator, name)(random_series(cl.padua(1)), other) == name


def test_a_norm_penalty_can_be_trained_from_zero():
    zero = 0 * random_series(cl.padua(3))
    assert_close(jax.grad(lambda p: cl.norm(p) ** 2)(zero).coefficients, zero.coefficients)


def test_hunting_for_nans_finds_none_of_ours():
    p = cl.interpolate(lambda x: 2 * x[0], cl.cartesian(1, 1))
    with jax.debug_nans(True), jax.disable_jit():
        assert_close([p([0.25]), cl.restrict(p, 0, 0.25)], [0.5, 0.5])


@pytest.mark.quick
@pytest.mark.parametrize("bounds", [(1.7e9, 1.7e9 + 60), (0, 1e40), (0, 1e-40)])
def test_a_box_that_single_precision_cannot_resolve_is_refused(bounds):
    lattice = cl.cartesian(4, 1, domain=[bounds])
    calls = [
        lambda: cl.interpolate(jnp.sum, lattice),
        lambda: cl.approximate(jnp.sum, [bounds]),
        lambda: cl.Series(lattice, np.ones(5))([0.0]),
        lambda: cl.pde.solve(lattice, 1.0, cl.pde.Dirichlet(0.0)),
    ]
    for call in calls:
        with jax.enable_x64(False), pytest.raises(ValueError, match=r"cannot tell.*x64"):
            call()

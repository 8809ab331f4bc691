"""The PDE calls in JAX programs: closures, failures, exporting, sharding and moving boxes."""

import os
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import chebylat as cl
from chebylat import pde
from tests.support.cases import assert_close
from tests.support.equations import INSULATED, ZERO

LINE, MIDDLE = cl.cartesian(4, 1), np.zeros(1)


def rates(k):
    """Functions whose value, k, is hidden from a printed jaxpr."""
    table = np.full(3, k)

    def rate(x):
        return jnp.interp(x[0], np.linspace(-1, 1, 3), table)

    @jax.custom_jvp
    def custom(x):
        return rate(x)

    def on_host(x):
        shape = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(lambda: table[0], shape, vmap_method="sequential")

    custom.defjvp(lambda primals, _: (rate(*primals), 0.0))
    return {"jit": jax.jit(rate), "filter": eqx.filter_jit(rate), "rule": custom, "host": on_host}


@pytest.mark.parametrize("hidden_in", rates(1.0))
def test_a_function_never_runs_with_the_arrays_of_an_earlier_one(hidden_in):
    one = cl.Series(LINE, np.eye(5)[0])

    def nonlinearity(x, u, *derivatives):
        return rate(x) * u

    for k in (1.0, 100.0):
        rate = rates(k)[hidden_in]
        assert_close(pde.residual(nonlinearity, one, None), np.full(5, k))
        if hidden_in == "jit":
            assert_close(pde.solve(LINE, 1.0, INSULATED, nonlinearity=nonlinearity)(MIDDLE), 1 / k)


def stored(diffusion, throw=True):
    """The integral of (1 − x²) / (2 diffusion)."""
    return cl.integral(pde.solve(LINE, 1.0, ZERO, diffusion=diffusion, throw=throw))


@pytest.mark.parametrize(
    "function",
    [stored, jax.grad(stored), lambda a: jax.jvp(stored, (a,), (1.0,))[1]],
    ids=["value", "grad", "jvp"],
)
def test_a_compiled_failure_keeps_its_message_and_has_the_documented_types(function):
    compiled = jax.jit(function)
    with pytest.raises(RuntimeError, match="must be positive"):
        compiled(-1.0).block_until_ready()
    assert_close(abs(compiled(1.0)), 2 / 3)
    with pytest.raises((RuntimeError, ValueError), match="must be positive"):
        compiled(-1.0).block_until_ready()


def test_a_nan_later_in_the_loss_is_no_failure():
    assert np.isnan(jax.jit(jax.grad(lambda a: jnp.sqrt(-stored(a))))(1.0))


def steady(k):
    return stored(k, throw=False)


def general(k):
    u = pde.solve_equation(LINE, lambda x, u, _, hess: k * hess[0, 0] + 1, ZERO, throw=False)
    return cl.integral(u)


def transient(k):
    u = pde.evolve(LINE, lambda t, x, u, *_: 1 / k + 0 * u, None, 0.0, [0, 1 / 3], throw=False)
    return cl.integral(u[-1])


def spectral(k):
    values, _ = pde.eigenmodes(LINE, lambda x, u, _, h: u / k - h[0, 0], INSULATED, 1, throw=False)
    return 2 * values[0] / 3


def losses(k):
    space = pde.Space(LINE, pde.Dirichlet(1 / k))
    y = space.project(1 / k)
    inside = space.residual(lambda x, u, _, hess: hess[0, 0] + k * u - 1, y).sum()
    return inside + 2 * pde.residual(lambda x, u, *_: u, space.series(y), None)[0] / 3


# Each is 2 / (3 k).
CALLS = pytest.mark.parametrize("call", [steady, general, transient, spectral, losses])
MEMBERS = np.arange(1.0, 5.0)


@CALLS
def test_without_throw_a_program_and_its_gradient_export(call):
    exported = jax.export.export(jax.jit(jax.value_and_grad(call)))(2.0)
    assert "callback" not in exported.mlir_module()


@pytest.mark.parametrize("call", [steady, general, transient, spectral, losses])
@pytest.mark.parametrize("way", ["auto", "explicit", "shard_map"])
def test_a_sharded_batch_in_value_and_gradient(call, way):
    kind = AxisType.Auto if way == "auto" else AxisType.Explicit
    mesh, batched = jax.make_mesh((4,), ("batch",), axis_types=(kind,)), jax.vmap(call)
    if way == "shard_map":
        batched = jax.shard_map(batched, mesh=mesh, in_specs=P("batch"), out_specs=P("batch"))

    @jax.jit
    def job(members):
        values, pull_back = jax.vjp(batched, members)
        return values, *pull_back(jnp.ones_like(values))

    with jax.set_mesh(mesh):
        values, slopes = job(jax.device_put(MEMBERS, NamedSharding(mesh, P("batch"))))
    assert len(values.addressable_shards[0].data) == 1
    assert_close(values, 2 / (3 * MEMBERS), 1e-9)
    assert_close(slopes, -2 / (3 * MEMBERS**2), 1e-9)


@pytest.mark.parametrize("manual", [False, True])
def test_a_solve_that_may_raise_runs_on_a_mesh_that_is_not_set(manual):
    mesh, batched = jax.make_mesh((4,), ("batch",)), jax.vmap(stored)
    if manual:
        batched = jax.shard_map(batched, mesh=mesh, in_specs=P("batch"), out_specs=P("batch"))
    members = jax.device_put(MEMBERS, NamedSharding(mesh, P("batch")))
    assert_close(jax.jit(batched)(members), 2 / (3 * MEMBERS))


def test_no_eager_call_compiles_for_a_second_box(caplog):
    def operator(x, u, grad, hess):
        return u - hess[0, 0]

    def every_call(low, high):
        line, data = cl.cartesian(4, 1, domain=[(low, high)]), pde.Dirichlet(jnp.sum)
        u, space = pde.solve(line, 1.0, data), pde.Space(line, data)
        pde.solve_equation(line, operator, data, guess=u)
        pde.evolve(line, lambda t, x, u, grad, hess: hess[0, 0], data, u, [0, 1])
        pde.eigenmodes(line, operator, ZERO, 1)
        pde.residual(operator, space.series(space.project(u)), data)
        space.residual(operator, space.zeros())

    every_call(0.0, 1.0)
    with jax.log_compiles():
        every_call(100.0, 103.0)
    assert "Compiling" not in caplog.text


def test_without_throw_a_second_process_finds_the_solve_in_the_persistent_cache(tmp_path):
    program = (
        "import jax, chebylat as cl\n"
        "jax.monitoring.register_event_listener(lambda event, **_: print(event))\n"
        "line, zero = cl.cartesian(4, 1), cl.pde.Dirichlet(0.0)\n"
        "jax.jit(lambda a: cl.pde.solve(line, 1.0, zero, diffusion=a, throw=False))(1.0)"
    )
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    command = [sys.executable, "-c", program]
    first, second = (subprocess.check_output(command, env=environment, text=True) for _ in "12")
    assert "cache_misses" in first
    assert "cache_hits" in second
    assert "cache_misses" not in second

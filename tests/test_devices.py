"""Several devices, and a GPU that is not at hand."""

import functools
import re

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import chebylat as cl
from tests.support.cases import assert_close, random_points, random_series

MODES = pytest.mark.parametrize("mode", [AxisType.Auto, AxisType.Explicit])
# A case for each algorithm.
TRANSFORMED = [cl.bcc(4), cl.octagonal(5), cl.hexagonal((256, 12)), cl.cartesian(600, 1)]
EVALUATED = [(cl.bcc(5), 8000), (cl.hexagonal(200), 8000)]


def run_sharded(function, mode, *arguments, sharded_result=True):
    """Check a function against itself on one device, with its last argument sharded."""
    mesh = jax.make_mesh((4,), ("batch",), axis_types=(mode,))
    *whole, last = arguments
    shards = jax.device_put(last, NamedSharding(mesh, P("batch")))
    with jax.set_mesh(mesh):
        compiled = jax.jit(function).lower(*whole, shards).compile()
        result = compiled(*whole, shards)
    assert not re.search("all-gather|all-to-all|collective-permute", compiled.as_text())
    if sharded_result:
        assert result.sharding.is_equivalent_to(NamedSharding(mesh, P("batch")), result.ndim)
    assert_close(result, jax.jit(function)(*arguments))


@MODES
@pytest.mark.parametrize("lattice", TRANSFORMED, ids=repr)
def test_a_sharded_batch_stays_sharded(lattice, mode, rng):
    def there_and_back(values):
        return cl.inverse_transform(lattice, cl.transform(lattice, values) ** 2)

    run_sharded(jax.vmap(there_and_back), mode, rng.normal(size=(8, lattice.size)))


@MODES
@pytest.mark.parametrize(("lattice", "count"), EVALUATED, ids=repr)
def test_sharded_points_stay_sharded(lattice, count, mode):
    c, x = np.asarray(random_series(lattice).coefficients), random_points(lattice, count)
    series = functools.partial(cl.Series, lattice)
    run_sharded(lambda c, x: series(c)(x), mode, c, x)
    run_sharded(lambda c, x: jax.vmap(jax.grad(series(c)))(x), mode, c, x)
    run_sharded(jax.grad(lambda c, x: series(c)(x).sum()), mode, c, x, sharded_result=False)


@MODES
@pytest.mark.parametrize(("lattice", "count"), EVALUATED, ids=repr)
def test_a_sharded_batch_of_series_is_evaluated_in_place(lattice, count, mode, rng):
    mapped = jax.vmap(lambda x, c: cl.derivative(cl.Series(lattice, c), 0)(x), (None, 0))
    run_sharded(mapped, mode, random_points(lattice, count), rng.normal(size=(4, lattice.size)))


@pytest.mark.parametrize(("lattice", "count"), EVALUATED, ids=repr)
def test_evaluation_under_shard_map(lattice, count):
    p, x = random_series(lattice), random_points(lattice, count)
    mesh = jax.make_mesh((4,), ("batch",), axis_types=(AxisType.Auto,))
    mapped = jax.shard_map(
        lambda p, x: p(x), mesh=mesh, in_specs=(P(), P("batch")), out_specs=P("batch")
    )
    found, expected = (
        jax.jit(jax.value_and_grad(lambda p, f=f: (f(p, x) ** 2).sum()))(p)
        for f in (mapped, lambda p, x: p(x))
    )
    jax.tree.map(assert_close, found, expected)


@pytest.mark.parametrize(("lattice", "count"), [*EVALUATED, (cl.octagonal(300), 10)], ids=repr)
def test_everything_lowers_for_cuda_in_full_precision(lattice, count):
    def loss(values, x):
        p = cl.interpolate(values, lattice)
        return (p(x) ** 2).sum() + cl.laplacian(p).values.sum() + p.on_grid(*x[:3].T).sum()

    shapes = [jax.ShapeDtypeStruct(s, np.float32) for s in [(lattice.size,), (count, lattice.dim)]]
    both = jax.jit(jax.value_and_grad(loss, (0, 1)))
    program = jax.export.export(both, platforms=["cuda"])(*shapes).mlir_module()
    assert "callback" not in program
    assert "custom_call" not in program
    products = [line for line in program.splitlines() if "stablehlo.dot" in line]
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)

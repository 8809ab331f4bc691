"""Several devices, and a GPU that is not at hand."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import chebylat as cl
from chebylat import pde
from tests.support.cases import assert_close, random_points, random_series
from tests.support.equations import ZERO

MODES = pytest.mark.parametrize("mode", [AxisType.Auto, AxisType.Explicit])
# A case for each algorithm.
TRANSFORMED = [cl.bcc(4), cl.octagonal(5), cl.hexagonal((256, 12)), cl.cartesian(600, 1)]
EVALUATED = [(cl.hexagonal(3), 40_000), (cl.bcc(8), 8000), (cl.hexagonal(200), 8000)]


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


def assert_lowers_for_cuda(loss, *shapes, libraries=()):
    """In value and gradient, with no call to the host, and to none but the given `libraries`."""
    arguments = [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes]
    both = jax.jit(jax.value_and_grad(loss, range(len(shapes))))
    program = both.trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in program
    assert all(name.startswith(libraries) for name in re.findall(r"custom_call @([\w.]+)", program))
    products = [line for line in program.splitlines() if "stablehlo.dot" in line]
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.parametrize(("lattice", "count"), [*EVALUATED, (cl.octagonal(300), 10)], ids=repr)
def test_transforms_and_evaluation_lower_for_cuda_in_full_precision(lattice, count):
    def loss(values, x):
        p = cl.interpolate(values, lattice)
        return (p(x) ** 2).sum() + cl.laplacian(p).values.sum() + p.on_grid(*x[:3].T).sum()

    assert_lowers_for_cuda(loss, (lattice.size,), (count, lattice.dim))


def algebra(p):
    q = cl.apply(jnp.sin, cl.resample(p * p + 1, p.lattice))
    slices = cl.restrict(cl.antiderivative(q, 0), 1, 0.5)
    return cl.norm(q) + cl.inner(p, q) + cl.integral(slices) + cl.error_estimate(q)


def fitted(p, lattice, count):
    x = random_points(lattice, count).astype(np.float32)
    return cl.norm(cl.fit(x, p(x), lattice, smoothing=0.1))


def equation(p):
    return lambda x, u, grad, hess: p(x) * u - jnp.trace(hess)


def trained(p):
    space = pde.Space(p.lattice, ZERO)
    return (space.residual(equation(p), space.project(p)) ** 2).sum()


def evolved(p):
    def rate(t, x, u, grad, hess):
        return jnp.trace(hess) + jnp.sin(t) * p(x) - u**3

    return cl.norm(pde.evolve(p.lattice, rate, ZERO, p, [0.0, 1.0], throw=False))


PLANE = cl.hexagonal(6)
CALLS = {
    "algebra": algebra,
    "fit by QR": lambda p: fitted(p, PLANE, 100),
    "fit by LSMR": lambda p: fitted(p, cl.hexagonal(40), 10_000),
    "minimize": lambda p: sum(map(jnp.sum, cl.minimize(p))),
    "solve": lambda p: cl.norm(pde.solve(PLANE, p, ZERO, reaction=p, throw=False)),
    "solve_equation": lambda p: cl.norm(pde.solve_equation(PLANE, equation(p), ZERO, throw=False)),
    "evolve": evolved,
    "eigenmodes": lambda p: pde.eigenmodes(PLANE, equation(p), ZERO, 2, throw=False)[0].sum(),
    "residual": lambda p: (pde.residual(equation(p), p, ZERO) ** 2).sum(),
    "Space": trained,
}
# cuSOLVER, cuBLAS, and what XLA itself expands.
CUDA_LIBRARIES = ("cu", "mhlo.topk")


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS.keys())
def test_every_traced_call_lowers_for_cuda_in_full_precision(call):
    with jax.enable_x64(False):
        assert_lowers_for_cuda(
            lambda c: call(cl.Series(PLANE, c)), (PLANE.size,), libraries=CUDA_LIBRARIES
        )


def test_a_table_lowers_for_cuda_in_full_precision():
    with jax.enable_x64(False):
        table = cl.tabulate(cl.interpolate(jnp.sum, PLANE), 1e-3)
        assert_lowers_for_cuda(lambda x: table(x).sum() + table(x[0]), (100, 2))


@MODES
@pytest.mark.parametrize("count", [4, 12])
def test_a_gradient_in_the_points_sums_over_sharded_components(count, mode):
    lattice = cl.hexagonal(3)
    c, x = random_series(lattice, count).coefficients, random_points(lattice)
    mesh = jax.make_mesh((4,), ("batch",), axis_types=(mode,))
    gradient = jax.jit(jax.grad(lambda x, c: (cl.Series(lattice, c)(x) ** 2).sum()))
    with jax.set_mesh(mesh):
        found = gradient(x, jax.device_put(c, NamedSharding(mesh, P(None, "batch"))))
    assert_close(found, gradient(x, c))


def lowered(function, *shapes, platforms=("cuda",)):
    arguments = [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes]
    with jax.enable_x64(False):
        return jax.jit(function).trace(*arguments).lower(lowering_platforms=platforms).as_text()


def trip_counts(program):
    """How often each loop of a lowered program runs."""
    tests = re.findall(r"stablehlo.while.*?cond \{(.*?)\} do", program, re.DOTALL)
    return [int(re.search(r"dense<(\d+)> : tensor<i", test)[1]) for test in tests]


def with_gradients(evaluation):
    return jax.value_and_grad(lambda c, x: (evaluation(c, x) ** 2).sum(), (0, 1))


def on(lattice):
    return lambda c, x: cl.Series(lattice, c)(x)


@pytest.mark.parametrize(
    ("lattice", "components", "count"),
    [
        (cl.hexagonal(32), (), 10**5),
        (cl.hexagonal(512), (), 10**6),
        (cl.bcc(32), (), 10**5),
        (cl.bcc(16), (1000,), 10**4),
        (cl.hexagonal(512), (20,), 10**5),
    ],
    ids=repr,
)
def test_for_cuda_work_that_fits_in_memory_has_no_loop_or_branch(lattice, components, count):
    shapes = (lattice.size, *components), (count, lattice.dim)
    program = lowered(with_gradients(on(lattice)), *shapes)
    assert not re.search("stablehlo.(while|case|sort)", program)


@pytest.mark.parametrize(
    ("lattice", "components", "count"),
    [(cl.bcc(32), (), 10**7), (cl.hexagonal(32), (), 10**7), (cl.bcc(16), (1000,), 10**6)],
    ids=repr,
)
def test_for_cuda_a_loop_keeps_its_arrays_to_about_a_gibibyte(lattice, components, count):
    shapes = (lattice.size, *components), (count, lattice.dim)
    program = lowered(with_gradients(on(lattice)), *shapes)
    assert 1 < max(trip_counts(program)) <= 100
    arrays = {tuple(map(int, s.split("x"))) for s in re.findall(r"<([\dx]+)xf32", program)}
    work_arrays = [shape for shape in arrays if count not in shape]
    assert 2**26 < max(4 * np.prod(shape) for shape in work_arrays) <= 2**30


@pytest.mark.parametrize("count", [4095, 4096])
def test_for_cuda_a_batch_is_cut_by_its_memory_alone(count):
    lattice = cl.hexagonal(32)
    shapes = (1000, lattice.size), (1000, count, 2)
    assert all(trips <= 4 for trips in trip_counts(lowered(jax.vmap(on(lattice)), *shapes)))


def test_an_export_for_two_platforms_gives_each_its_own_plan():
    lattice = cl.hexagonal(32)
    shapes = (lattice.size,), (10**5, 2)

    def products(*platforms):
        program = lowered(on(lattice), *shapes, platforms=platforms)
        return set(re.findall(r"dot_general.*-> (tensor<\w+>)", program))

    assert products("cpu") != products("cuda")
    assert products("cpu", "cuda") == products("cpu") | products("cuda")
    c, x = random_series(lattice).coefficients, random_points(lattice, 10**4)
    exported = jax.export.export(jax.jit(on(lattice)), platforms=("cuda", "cpu"))(c, x)
    assert_close(exported.call(c, x), on(lattice)(c, x))


def test_data_on_one_of_several_devices_take_the_fft():
    lattice = cl.cartesian(600, 1)
    assert jax.device_count() > 1
    assert "stablehlo.fft" in lowered(functools.partial(cl.transform, lattice), (lattice.size,))


def skewed(x, u, grad, hess):
    return jnp.trace(hess) + jnp.array([1.0, 2.0]) @ grad + x @ x


USERS_PRODUCTS = {
    "residual": lambda p: pde.residual(skewed, p, pde.Dirichlet(lambda x: x @ x)).sum(),
    "solve_equation": lambda p: cl.norm(p + pde.solve_equation(PLANE, skewed, ZERO, throw=False)),
    "interpolate": lambda p: cl.inner(p, cl.interpolate(lambda x: x @ x, PLANE)),
    "apply": lambda p: cl.norm(cl.apply(lambda g: g @ g, cl.gradient(p))),
}


@pytest.mark.parametrize("call", USERS_PRODUCTS.values(), ids=USERS_PRODUCTS.keys())
def test_a_product_in_a_users_function_keeps_full_precision(call):
    with jax.enable_x64(False):
        assert_lowers_for_cuda(
            lambda c: call(cl.Series(PLANE, c)), (PLANE.size,), libraries=CUDA_LIBRARIES
        )


def test_a_precision_that_the_user_chose_stays():
    with jax.default_matmul_precision("tensorfloat32"):
        program = lowered(lambda c: USERS_PRODUCTS["residual"](cl.Series(PLANE, c)), (PLANE.size,))
    assert "precision = [HIGH, HIGH]" in program


@MODES
def test_the_gradient_of_many_components_keeps_sharded_points_in_place(mode):
    lattice = cl.bcc(8)
    c, x = np.asarray(random_series(lattice, 200).coefficients), random_points(lattice, 400)
    run_sharded(jax.grad(lambda c, x: (on(lattice)(c, x) ** 2).sum(), 1), mode, c, x)


@MODES
def test_many_small_transforms_stay_sharded(mode, rng):
    lattice = cl.bcc(4)
    run_sharded(
        jax.vmap(lambda v: cl.transform(lattice, v)), mode, rng.normal(size=(64, lattice.size))
    )

"""Every public function that can be traced, under each way to shard."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.core import eval_jaxpr
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import chebylat as cl
from chebylat._fit import inverse
from chebylat._jax.sharding import jit_anywhere, trace_anywhere
from chebylat._lattice.partition import Partition
from tests.support.cases import BOX, assert_close, random_points, random_series

LATTICE = cl.hexagonal(2, domain=BOX[:2])
SMALLER = cl.padua(1, domain=BOX[:2])
P0 = random_series(LATTICE)
X = random_points(LATTICE, 24)
Y = np.sin(X.sum(axis=1))
TABLE = cl.tabulate(P0, 1e-6)
HALVES = Partition(cl.cartesian(2, 1), np.array([[[-1, 0]], [[0, 1]]]))
PIECES = cl.Piecewise(HALVES, np.array([[0.5, -0.5, 0.1], [0.2, 0.1, 0.4]]))
MEMBERS = np.random.default_rng(0).uniform(0.5, 1, (4, 3))


def series(shared, own):
    return cl.Series(LATTICE, shared * own[0] * np.asarray(P0.coefficients) + own[1])


def construction(shared, own):
    p = cl.interpolate(lambda x: jnp.sin(shared * own[:2] @ x), LATTICE)
    fixed = cl.interpolate(np.ones(LATTICE.size), LATTICE)
    values = cl.inverse_transform(LATTICE, cl.transform(LATTICE, p.values**2))
    dense = cl.Series.from_dense(p.to_dense(), domain=LATTICE.domain)
    return values * LATTICE.weights, dense, cl.apply(jnp.add, p, fixed), cl.error_estimate(p)


def evaluation(shared, own):
    p, part = series(shared, own), cl.padua(1, domain=[(0, 1), (0, 1)])
    on_grid = p.on_grid(own, X[:2, 1])
    return p(own[:2]), on_grid, cl.resample(p, SMALLER), cl.resample(p, part)


def calculus(shared, own):
    p = series(shared, own)
    field = cl.gradient(p)
    derivatives = cl.derivative(p, 0), cl.hessian(p), cl.laplacian(p), cl.divergence(field)
    integrals = cl.integral(p), cl.integral(p, 0), cl.antiderivative(p, 1), cl.inner(p, P0)
    return derivatives, cl.curl(field), integrals, cl.norm(p), cl.restrict(p, 0, own[2])


def algebra(shared, own):
    p = series(shared, own)
    return (p * P0 - p**2 + own)[1] / own[2], (1j * p).imag


def fit(shared, own):
    return cl.fit(X, shared * Y + own[0], SMALLER, weights=own[1] + Y**2, smoothing=own[2])


def extrema(shared, own):
    # The least value lies inside the box, and the greatest on a face.
    p = cl.Series(cl.cartesian(2, 1, domain=BOX[:1]), own * shared)
    return cl.minimize(p), cl.maximize(p)


def table(shared, own):
    scaled = jax.tree.map(lambda samples: own[2] * samples, TABLE)
    return TABLE(shared * own[:2]), scaled(shared * np.ones(2))


def pieces(shared, own):
    p = shared * PIECES + own[0]
    at = own[2:] - 0.7
    return p(at), cl.gradient(p)(at), cl.integral(p), cl.norm(p), cl.minimize(p)


def data(shared, own):
    axes = [np.linspace(*bounds, 3) for bounds in LATTICE.domain]
    p = cl.from_grid(axes, shared * jnp.outer(own, own), LATTICE, order=2)
    halves = [cl.resample(p, cl.padua(1, domain=[ends, (0, 1)])) for ends in [(0, 0.7), (0.7, 1)]]
    q = cl.Piecewise.from_series(halves)
    along = cl.antiderivative(q, 0), cl.integral(q, 1), cl.restrict(q, 0, own[0])
    return p.terms()[1], p(3 * own[:2], extrapolate="linear"), q.on_grid(own, own), along


def sparse(shared, own):
    grid = cl.sparse([2, 2, *[1] * 7], 9)
    p = cl.interpolate(lambda x: jnp.sin(shared * own @ x[:3]), grid)
    x = jnp.tile(own, 3)
    slopes = jax.grad(p)(x), cl.gradient(p), cl.laplacian(p), cl.derivative(p, 0)
    integrals = cl.integral(p), cl.integral(p, (0, 2)), cl.norm(p), cl.restrict(p, 1, own[0])
    return p(x), slopes, integrals, p * p + 1, cl.resample(p, cl.sparse(1, 9)), cl.error_estimate(p)


def closure(shared, own):
    traced = trace_anywhere(lambda u: jnp.interp(u, np.arange(3.0), own) + shared, np.float64(0))

    @jit_anywhere
    def iterate(consts):
        return jax.lax.fori_loop(
            0, 3, lambda _, u: eval_jaxpr(traced.jaxpr, consts, u)[0] / 2, np.float64(1)
        )

    return iterate(traced.consts)


# Each row takes a number that the devices share, and three from [0.5, 1] that are a member's own.
# It returns any pytree of real arrays.
ROWS = [
    construction,
    evaluation,
    calculus,
    algebra,
    fit,
    extrema,
    table,
    pieces,
    data,
    sparse,
    closure,
]


def mesh_of(axis_type):
    return jax.make_mesh((4,), ("batch",), axis_types=(axis_type,))


def by_rows(array, mesh):
    return jax.device_put(array, NamedSharding(mesh, P("batch")))


def with_derivatives(batched, forward=True):
    def job(*arguments):
        values, pull_back = jax.vjp(batched, *arguments)
        changes = jax.jvp(batched, arguments, arguments)[1] if forward else None
        return values, pull_back(values), changes

    return jax.jit(job)


@functools.cache
def on_one_device(row):
    return with_derivatives(jax.vmap(row, (None, 0)))(0.9, MEMBERS)


@pytest.mark.parametrize("way", ["auto", "explicit", "shard_map"])
@pytest.mark.parametrize("row", ROWS, ids=lambda row: row.__name__)
def test_a_sharded_batch_in_value_and_derivatives(row, way):
    mesh = mesh_of(AxisType.Auto if way == "auto" else AxisType.Explicit)
    batched = jax.vmap(row, (None, 0))
    if way == "shard_map":
        batched = jax.shard_map(
            batched, mesh=mesh, in_specs=(P(), P("batch")), out_specs=P("batch")
        )
    members = by_rows(MEMBERS, mesh)
    # Setting the mesh changes only how a program is traced, so one of the two need not run.
    jax.jit(batched).lower(0.9, members)
    with jax.set_mesh(mesh):
        found = with_derivatives(batched)(0.9, members)
    for values in jax.tree.leaves(found[0]):
        assert len(values.addressable_shards[0].data) == 1
    for result, expected in zip(*map(jax.tree.leaves, (found, on_one_device(row))), strict=True):
        np.testing.assert_allclose(result, expected, rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize(
    ("axis_type", "iterative"),
    [(AxisType.Auto, False), (AxisType.Explicit, False), (AxisType.Explicit, True)],
)
def test_a_fit_to_sharded_points(axis_type, iterative, monkeypatch):
    x, y = X[iterative * 4 :], Y[iterative * 4 :]  # a shape of its own, and so a program
    basis = cl.Series(SMALLER, np.eye(SMALLER.size))(x)
    if iterative:
        monkeypatch.setattr(inverse, "_MOST_DENSE_ENTRIES", 0)
    data = [by_rows(array, mesh_of(axis_type)) for array in (x, y)]
    assert_close(cl.fit(*data, SMALLER).coefficients, np.linalg.pinv(basis) @ y)
    slope = jax.jit(jax.grad(lambda y, x: cl.fit(x, y, SMALLER).coefficients[0]))(*data[::-1])
    assert_close(slope, np.linalg.pinv(basis)[0])


@pytest.mark.parametrize("is_set", [False, True])
def test_values_that_are_split_by_node_or_by_component(is_set):
    lattice, mesh = cl.cartesian((3, 1), 2), mesh_of(AxisType.Explicit)
    values = np.random.default_rng(0).normal(size=(lattice.size, 4))

    def job(values):
        p = cl.interpolate(values, lattice)
        return (
            p(np.zeros(2)),
            cl.integral(p * p),
            cl.laplacian(p).values,
            cl.norm(p),
            cl.error_estimate(p),
        )

    expected = job(values)
    with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
        for spec in (P("batch"), P(None, "batch")):
            found = (jax.jit(job) if is_set else job)(
                jax.device_put(values, NamedSharding(mesh, spec))
            )
            jax.tree.map(assert_close, found, expected)


@pytest.mark.parametrize("lattice", [cl.bcc(24), cl.octagonal(70), cl.cartesian(600, 1)], ids=repr)
def test_the_algorithms_of_large_lattices_have_sharded_types(lattice):
    def job(values):
        p = cl.interpolate(values, lattice)
        on_grid = p.on_grid(*np.zeros((lattice.dim, 2)))
        return cl.antiderivative(cl.derivative(p, 0), 0), p.to_dense(), on_grid, cl.norm(p)

    members = by_rows(np.ones((4, lattice.size)), mesh_of(AxisType.Explicit))
    values, slopes, _ = with_derivatives(lambda _, v: jax.vmap(job)(v), False).eval_shape(
        0.9, members
    )
    assert all(part.sharding.spec[0] == "batch" for part in jax.tree.leaves((values, slopes[1])))


@pytest.mark.parametrize("count", [2, 300])
def test_each_member_can_have_a_grid_of_its_own(count):
    def job(c, x):
        return cl.Series.from_dense(c).on_grid(x)

    c, x = np.random.default_rng(0).uniform(-1, 1, (4, 40)), np.linspace(-1, MEMBERS[:, 0], count).T
    mesh = mesh_of(AxisType.Explicit)
    found = jax.jit(jax.vmap(job))(by_rows(c, mesh), by_rows(x, mesh))
    assert found.sharding.spec[0] == "batch"
    assert_close(found, list(map(np.polynomial.chebyshev.chebval, x, c)))


def test_constants_of_a_lattice_under_a_mesh():
    expected, mesh = cl.lebesgue_constant(SMALLER), mesh_of(AxisType.Explicit)

    def scaled(members):
        return members * cl.lebesgue_constant(SMALLER)

    with jax.set_mesh(mesh):
        for job in (scaled, jax.shard_map(scaled, out_specs=P("batch"))):
            assert_close(jax.jit(job)(by_rows(MEMBERS, mesh)), MEMBERS * expected)


def test_without_a_mesh_the_program_is_plain():
    assert "sealed" not in str(jax.make_jaxpr(fit)(0.9, MEMBERS[0]))

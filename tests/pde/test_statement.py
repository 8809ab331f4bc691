"""Reading a user's equation: what it depends on, what keys its compilation, and what is refused."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.scipy.special import xlogy

import chebylat as cl
from chebylat import pde
from chebylat.pde._tracing.code import RULE_DEPTH
from chebylat.pde._tracing.dependence import dependence_of, reads_time
from chebylat.pde._tracing.equation import trace_square
from chebylat.pde._tracing.program import trace
from tests.support.cases import assert_close
from tests.support.equations import INSULATED, ZERO

SCALAR = jax.ShapeDtypeStruct((), float)
VECTOR = jax.ShapeDtypeStruct((4,), float)
LINE = cl.cartesian(12, 1, domain=[(0, 1)])
HALF = np.array([0.5])


def through_a_ref(v, i, j):
    ref = jax.new_ref(jnp.ones(4))
    ref[i] += v[j]
    return ref[...]


def through_a_ref_in_a_loop(v, i, j):
    ref = jax.new_ref(jnp.ones(4))
    lax.fori_loop(0, 2, lambda _, __: jax.jit(ref.__setitem__, static_argnums=0)(i, v[j]), None)
    return ref[...]


# Maps of a vector of four, with two indices to choose.
STAGES = [
    lambda v, i, j: v.at[i].set(v[j]),
    lambda v, i, j: v.at[i].set(2.0),
    lambda v, i, j: v.at[i].add(v[j]),
    lambda v, i, j: v.at[i].max(v[j]),
    lambda v, i, j: v.at[i].multiply(v[j]),
    lambda v, i, j: v.at[i].apply(jnp.negative),
    lambda v, i, j: v.at[np.array([i, j])].apply(jnp.sin),
    lambda v, i, j: v.at[np.array([i, j])].set(v[:2]),
    lambda v, i, j: v.at[np.array([i, j])].add(v[2:]),
    lambda v, i, j: v.at[np.array([i, j + 2, -1, 0])].get(mode="fill", fill_value=2.0),
    lambda v, i, j: v.at[np.array([i, j + 2])].set(v[:2], mode="drop"),
    lambda v, i, j: lax.dynamic_update_slice(v, lax.dynamic_slice(v, [i], [2]), [j]),
    lambda v, i, j: jnp.roll(v, i)[::-1],
    lambda v, i, j: jnp.pad(v[1:], (1, 0), constant_values=v[i]),
    lambda v, i, j: jnp.concatenate(jnp.split(v, [i])[::-1]),
    lambda v, i, j: v.reshape(2, 2).T.ravel() * (np.arange(4) != i),
    lambda v, i, j: np.tri(4, k=i - j) @ v,
    lambda v, i, j: jnp.einsum("ab,ab->a", jnp.outer(v, v), np.eye(4, k=i)),
    lambda v, i, j: jnp.trace(jnp.diag(v)[i:, i:]) * jnp.ones(4),
    lambda v, i, j: jnp.where(np.arange(4) < i, v, v[j]),
    lambda v, i, j: jnp.where(v[i] > 0, jnp.tanh(v), v[j]),
    lambda v, i, j: lax.cond(v[i] > v[j], lambda: v[::-1], lambda: v.at[j].set(0.0)),
    lambda v, i, j: lax.scan(lambda carry, entry: (entry, carry), v[i], v)[1],
    lambda v, i, j: jnp.sort(v) + jnp.cumsum(v)[i],
    lambda v, i, j: jax.checkpoint(jax.nn.softplus)(v),
    through_a_ref,
    through_a_ref_in_a_loop,
]
INDEX = st.integers(0, 3)


def check_against_the_dense_jacobian(stages):
    def function(v):
        return functools.reduce(lambda v, stage: stage[0](v, *stage[1:]), stages, v)

    program = trace(function, "f", VECTOR)
    labels = dependence_of(program, [], [np.array([2, 4, 8, 16], object)]).results[0] >> 1
    found = np.array([[bool(row >> column & 1) for column in range(4)] for row in labels])
    v = jnp.array([0.3, -0.7, 1.1, 0.5])
    assert_close(program(v), function(v))
    # By differences, since JAX has no derivative of `.apply`.
    jacobian = np.stack([function(v + step) - function(v) for step in np.eye(4)], axis=1)
    assert np.all(found | (jacobian == 0))


@pytest.mark.parametrize("stage", STAGES)
def test_no_operation_hides_a_dependence(stage):
    check_against_the_dense_jacobian([(stage, 1, 2)])


@pytest.mark.parametrize("stage", [through_a_ref, through_a_ref_in_a_loop])
def test_references_that_stay_hide_no_dependence(stage, monkeypatch):
    monkeypatch.setattr("chebylat.pde._tracing.program._without_references", lambda jaxpr: jaxpr)
    check_against_the_dense_jacobian([(stage, 1, 2)])


@pytest.mark.parametrize(("indices", "slopes"), [([0], [1 / 8, 1]), ([0, 0, 5], [1 / 32, 1])])
def test_apply_at_has_a_derivative(indices, slopes):
    pair = jax.ShapeDtypeStruct((2,), float)
    program = trace(lambda v: v.at[np.array(indices)].apply(jnp.sqrt).sum(), "f", pair)
    assert_close(jax.grad(program)(jnp.array([16.0, -1.0])), slopes)


@settings(max_examples=40)
@given(st.lists(st.tuples(st.sampled_from(STAGES), INDEX, INDEX), min_size=1, max_size=3))
def test_no_chain_of_operations_hides_a_dependence(stages):
    check_against_the_dense_jacobian(stages)


def test_a_term_that_is_applied_or_stored_counts():
    def applied(x, u, grad, hess):
        return hess[0, 0] + 1 + 5 * grad.at[0].apply(jnp.negative)[0]

    def stored(x, u, grad, hess):
        total = jax.new_ref(hess[0, 0] + 1)
        total[...] += -5 * grad[0]
        return total[...]

    u, x = cl.interpolate(lambda x: x[0] ** 2, LINE), LINE.points[:, 0]
    exact = (0.5 - np.expm1(2.5) / np.expm1(5)) / 5
    for equation in (applied, stored):
        assert_close(pde.residual(equation, u, None), 3 - 10 * x)
        assert_close(pde.solve_equation(LINE, equation, ZERO)(HALF), exact, 1e-7)


def traced(rate, dim=2):
    return trace_square(rate, "rate", (), dim, np.dtype(float), timed=True)


def test_only_what_is_used_is_read():
    def printing(t, x, u, grad, hess):
        jax.debug.print("{}", hess)
        return lax.cond(x[0] > 0, lambda: grad[0], lambda: 0 * grad[1])

    assert [term.orders for term in traced(printing).reads] == [(1, 0)]
    laplacian = traced(lambda t, x, u, grad, hess: jnp.trace(hess))
    assert [term.orders for term in laplacian.reads] == [(0, 2), (2, 0)]


def test_whether_the_time_is_read():
    assert traced(lambda t, x, u, *_: jnp.where(t > 1, u, 0)).reads_time
    assert not traced(lambda t, x, u, *_: u + x[0] + 0 * t).reads_time
    assert reads_time(trace(lambda t: [1.0, jnp.sin(t)], "boundary", SCALAR))
    assert not reads_time(trace(lambda t: [1.0, jnp.ones(2)], "boundary", SCALAR))


def with_slope(slope, value=jnp.sin):
    function = jax.custom_jvp(lambda u: value(u))
    function.defjvp(lambda primals, tangents: (function(*primals), slope(*primals) * tangents[0]))
    return function


SWEPT = {
    "factor": lambda k, u: k * u,
    "power": lambda k, u: u ** (1.0 * k),
    "array": lambda k, u: jnp.array([1, k]) @ jnp.array([u, u**2]),
    "where": lambda k, u: jnp.where(u > k, 1, k) * u,
    "jit": lambda k, u: jax.jit(lambda u: jax.jit(lambda u: k * u)(u) * np.full(2, k).sum())(u),
    "cond": lambda k, u: lax.cond(u > 0, lambda: k * u**2, lambda: u + k),
    "while": lambda k, u: lax.while_loop(lambda v: v < 10 * k, lambda v: k * v + u, u),
    "scan": lambda k, u: lax.scan(lambda v, w: (k * v + w * u, v), u, jnp.ones(3))[1].sum(),
    "checkpoint": lambda k, u: jax.checkpoint(lambda u: jnp.sin(k * u))(u),
    "relu": lambda k, u: jax.nn.relu(k * u) + jax.nn.softplus(u),
    "xlogy": lambda k, u: xlogy(k * u, u),
    "rule": lambda k, u: with_slope(lambda u: k * u)(u),
}


@pytest.mark.parametrize("name", SWEPT)
@pytest.mark.parametrize("number", [float, np.float64, int])
def test_numbers_are_data(name, number):
    functions = [functools.partial(SWEPT[name], number(k)) for k in (2, 3)]
    programs = [trace(function, "f", SCALAR) for function in functions]
    assert jax.tree.structure(programs[0]) == jax.tree.structure(programs[1])
    for program, function in zip(programs, functions, strict=True):
        found = value_and_slope(program, 0.7)
        assert_close(np.array(found), np.array(jax.jvp(function, (0.7,), (1.0,))))


@jax.jit
def value_and_slope(program, u):
    return jax.jvp(program, (u,), (1.0,))


def test_rules_that_differ_in_any_derivative_share_nothing():
    @functools.partial(jax.jit, static_argnums=1)
    def derivative(program, order):
        return functools.reduce(lambda f, _: jax.grad(f), range(order), program)(0.5)

    for order in range(1, RULE_DEPTH + 1):
        for slope in (jnp.cos, jnp.exp):
            function = functools.reduce(lambda f, _: with_slope(f), range(order), slope)
            assert_close(derivative(trace(function, "f", SCALAR), order), slope(0.5))
    with pytest.raises(NotImplementedError, match="followed for 4 derivatives"):
        derivative(trace(jax.nn.softplus, "f", SCALAR), RULE_DEPTH + 1)


def test_a_rule_that_cannot_be_traced_waits_until_it_is_needed():
    def refuse(u):
        raise LookupError("no slope")

    program = trace(with_slope(refuse), "f", SCALAR)
    assert_close(program(0.5), np.sin(0.5))
    with pytest.raises(LookupError, match="no slope"):
        jax.grad(program)(0.5)


def test_a_constant_exponent_gets_no_tangent():
    program = trace(lambda u: u**3.0, "f", SCALAR)
    still = jax.tree.map(jnp.zeros_like, program)
    assert_close(jax.jvp(lambda f, u: f(u), (program, -2.0), (still, 1.0))[1], 12.0)


def test_a_sweep_compiles_once(caplog):
    def sweep(k):
        def source(x):
            return jax.jit(lambda x: lax.cond(x > 2, lambda: x, lambda: 2 * k))(x[0])

        def equation(x, u, grad, hess):
            return hess[0, 0] + 2 * k + jax.nn.relu(-u - 10) + xlogy(u - u, 2.0)

        def moving(t):
            return pde.Dirichlet(lambda x: k * t)

        assert_close(pde.solve(LINE, source, pde.Dirichlet(lambda x: k))(HALF), 1.25 * k)
        assert_close(pde.solve_equation(LINE, equation, pde.Dirichlet(k))(HALF), 1.25 * k)
        u = pde.evolve(LINE, lambda t, x, u, grad, hess: hess[0, 0] + k, moving, 0.0, [0, 1])
        assert_close(u(HALF)[-1], k, 1e-8)
        values, _ = pde.eigenmodes(LINE, lambda x, u, _, hess: k * u - hess[0, 0], INSULATED, 1)
        assert_close(values[0], k, 1e-10)

    sweep(0.5)
    with jax.log_compiles():
        sweep(1.0)
        sweep(2.5)
    assert "Compiling" not in caplog.text


def test_a_zero_in_a_sweep_drops_its_term_and_no_other_value_does():
    u = cl.interpolate(lambda x: x[0] ** 2, LINE)
    for k in (0.0, 3.0, 0.0):
        found = pde.residual(lambda x, u, _, hess, k=k: k * hess[0, 0] + 1, u, None)
        assert_close(found, np.full(LINE.size, 2 * k + 1), 1e-10)


def test_data_may_branch_on_what_they_close_over():
    scale = jnp.array(2.0)
    u = pde.solve(LINE, lambda x: scale if jnp.abs(scale) > 1 else x[0], ZERO)
    assert_close(u(HALF), 0.25)


HBAR, MASS = 1.054571817e-34, 9.1093837e-31
OUT_OF_RANGE = [
    lambda x, u, _, hess: -(HBAR**2) / (2 * MASS) * hess[0, 0],
    lambda x, u, _, hess: -(HBAR**2) * jnp.trace(hess) / (2 * MASS),
    lambda x, u, _, hess: -jnp.trace(hess) * HBAR / (2 * MASS) * HBAR,
    lambda x, u, _, hess: -(jnp.asarray(HBAR) ** 2) / (2 * MASS) * hess[0, 0],
    lambda x, u, _, hess: -jnp.array([1e-50, 1.0])[0] * hess[0, 0],
    lambda x, u, _, hess: -1e-50 * (1 + x[0]) * hess[0, 0],
    lambda x, u, _, hess: jnp.where(x[0] > 0, 1e-50, 0) * u - hess[0, 0],
    lambda x, u, _, hess: lax.cond(x[0] > 0, lambda: 1e-50 * u, lambda: u) - hess[0, 0],
    lambda x, u, _, hess: 1e-50j * u - hess[0, 0],
    lambda x, u, _, hess: -1e50 * hess[0, 0],
    lambda x, u, _, hess: -hess[0, 0] / 1e-50,
]


@pytest.mark.quick
@pytest.mark.filterwarnings("ignore:overflow encountered in cast")
@pytest.mark.parametrize("operator", OUT_OF_RANGE)
def test_a_coefficient_beyond_float32_is_refused(operator):
    well = cl.cartesian(12, 1, domain=[(0, 1e-9)])
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"flows in float32.*x64.*units"):
        pde.eigenmodes(well, operator, ZERO, 2)


def test_zeros_guards_and_wide_units_pass_in_float32():
    def equation(x, u, grad, hess):
        guarded = u / (abs(u) + 1e-300) + jnp.maximum(u, 1e-50) + jnp.finfo(u.dtype).tiny * u
        return 1e-30 * hess[0, 0] + 0 * grad[0] + guarded + (u / 1e24) ** 2

    with jax.enable_x64(False):
        found = trace_square(equation, "equation", (), 1, np.dtype(np.float32))
    assert [term.orders for term in found.reads] == [(0,), (2,)]


WEIGHTS = np.array([1.0, 2.0])
DIAGONALS = [
    lambda hess: WEIGHTS @ jnp.diag(hess),
    lambda hess: hess.diagonal().sum(),
    lambda hess: jnp.sum(-2.5 * jnp.eye(2) * hess),
    lambda hess: jnp.vdot(jnp.diagflat(WEIGHTS) / 3, hess),
    lambda hess: jnp.triu(jnp.tril(hess)).sum(),
    lambda hess: jnp.take(hess, 3 * jnp.arange(2)).sum(),
]


@pytest.mark.parametrize("diagonal", DIAGONALS)
def test_a_diagonal_holds_no_mixed_derivative(diagonal):
    def equation(x, u, grad, hess):
        return diagonal(hess)

    assert [t.orders for t in traced(lambda t, *jet: equation(*jet)).reads] == [(0, 2), (2, 0)]
    u = cl.interpolate(lambda x: x[0] ** 2 + x[0] * x[1] + 3 * x[1] ** 2, cl.cartesian(2, 2))
    assert_close(
        pde.residual(equation, u, None), np.full(9, diagonal(jnp.array([[2.0, 1], [1, 6]])))
    )


SWITCHED_OFF = [
    lambda k, x, u: k * jnp.log(u),
    lambda k, x, u: k / u,
    lambda k, x, u: k * u * jnp.log(u) / x[0],
    lambda k, x, u: jax.jit(lambda k: -k * jnp.sqrt(u - 1))(jnp.asarray(k)),
    lambda k, x, u: jnp.array([k, 1]) @ jnp.array([jnp.log(u), u]) - u,
    lambda k, x, u: jnp.sum(jnp.array([k, 1]) * jnp.array([1 / u, u])) - u,
    lambda k, x, u: lax.cond(x[0] < 2, lambda: k * jnp.log(u), lambda: 0.0),
]


@pytest.mark.parametrize("term", SWITCHED_OFF)
def test_a_term_with_a_factor_of_zero_drops_out_wherever_it_is_undefined(term):
    def equation(x, u, grad, hess):
        return hess[0, 0] + term(0.0, x, u) + 1

    u = pde.solve_equation(LINE, equation, ZERO)
    assert_close(u(HALF), 0.125)
    assert abs(pde.residual(equation, u, ZERO)).max() < 1e-10


def test_an_array_that_changes_in_place_is_read_anew():
    scales = np.ones(2)

    def equation(x, u, grad, hess):
        def solve(_, load):
            return jax.jit(lambda load: load / scales)(load)

        return lax.custom_linear_solve(lambda v: scales * v, jnp.full(2, u), solve)[0]

    u = cl.Series(cl.cartesian(0, 1), np.ones(1))
    for scale in 1.0, 4.0, 1.0:
        scales[:] = scale
        assert_close(pde.residual(equation, u, None), [1 / scale])


def test_the_settings_within_an_equation_key_its_program():
    u = cl.Series(cl.cartesian(0, 1), np.ones(1))
    for setting in True, False:

        def equation(x, u, grad, hess, setting=setting):
            with jax.threefry_partitionable(setting):
                return u + jax.random.uniform(jax.random.key(0), (3,))[0]

        assert_close(pde.residual(equation, u, None)[0], equation(0, 1, 0, 0))

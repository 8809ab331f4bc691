import jax
import jax.numpy as jnp
import numpy as np
import pytest

import chebylat as cl
from chebylat.pde import Dirichlet, Neumann, Periodic, residual
from chebylat.pde._tracing.equation import trace_equation
from tests.support import manufactured
from tests.support.cases import assert_close, each, random_points, random_series
from tests.support.manufactured import boundary, error, interpolation_error, source


def gauss_newton(defects, start, steps):
    linearised = jax.jit(lambda c: (defects(c), jax.jacfwd(defects)(c)))
    for _ in range(steps):
        values, jacobian = map(np.asarray, linearised(start))
        step = np.linalg.lstsq(jacobian.reshape(len(values), -1), values)[0]
        start = start - step.reshape(start.shape)
    return start


@each(manufactured.families(plane=24, solid=8))
@pytest.mark.parametrize("kinds", ["D", "DNR"])
def test_the_minimiser_is_as_accurate_as_the_interpolant(lattice, kinds):
    load, faces = source(), boundary(lattice.dim, kinds)

    def defects(c):
        return residual(
            lambda x, u, _, hess: jnp.trace(hess) + load(x), cl.Series(lattice, c), faces
        )

    u = cl.Series(lattice, gauss_newton(defects, np.zeros(lattice.size), 1))
    assert error(u) < 30 * interpolation_error(lattice)


def test_a_nonlinear_system():
    lattice = cl.hexagonal(12)

    def solution(x):
        return jnp.stack([jnp.sin(x[0] + x[1] / 2), jnp.exp(x[0] * x[1] / 3)])

    def burgers(u, grad, hess):
        return grad @ u - jnp.trace(hess, axis1=1, axis2=2)

    def equation(x, *u):
        wanted = solution(x), jax.jacfwd(solution)(x), jax.hessian(solution)(x)
        return burgers(*u) - burgers(*wanted)

    def defects(c):
        return residual(equation, cl.Series(lattice, c), Dirichlet(solution))

    u = cl.Series(lattice, gauss_newton(defects, np.zeros((lattice.size, 2)), 6))
    x = random_points(lattice, 100)
    assert_close(u(x), jax.vmap(solution)(x), 1e-10)


def test_it_traces_once_and_is_differentiable_in_what_the_equation_closes_over():
    u, traces = random_series(cl.padua(5)), []

    def loss(u, k):
        traces.append(k)
        return residual(lambda x, u, grad, _: k**2 * u + grad[1], u, Dirichlet(0.0))[:21].sum()

    gradient = jax.jit(jax.grad(loss, (0, 1)))
    for k in (1.0, 2.0):
        in_series, in_k = gradient(u, k)
        assert_close(in_k, 2 * k * u.values.sum())
        whole = (k**2 * u.values + cl.derivative(u, 1).values).sum()
        assert_close(in_series.coefficients @ u.coefficients, whole)
    assert len(traces) == 1


def test_unused_derivatives_cost_nothing():
    def operations(equation):
        program = jax.jit(lambda u: residual(equation, u, Dirichlet(0.0)))
        return program.lower(random_series(cl.bcc(8))).compile().cost_analysis()["flops"]

    none = operations(lambda x, u, grad, hess: u)
    one = operations(lambda x, u, grad, hess: u + hess[0, 0])
    three = operations(lambda x, u, grad, hess: u + jnp.trace(hess))
    six = operations(lambda x, u, grad, hess: u + hess.sum())
    assert one - none < (six - none) / 3
    assert three < 0.8 * six


@pytest.mark.parametrize(
    "equation",
    [
        lambda x, u, grad, hess: hess,
        lambda x, u, grad, hess: hess[1, 0, -1] * grad[0, 1] + u[1],
        lambda x, u, grad, hess: jnp.trace(hess[0], offset=1) + jnp.diag(hess[1]),
        lambda x, u, grad, hess: hess[:, jnp.array([0, 1]), jnp.array([1, 1])].T,
        lambda x, u, grad, hess: grad[0, (x[0] > 0).astype(int)],
        lambda x, u, grad, hess: jnp.where(x[0] > 0, hess[0, 0, 0], grad[1, 1]),
        lambda x, u, grad, hess: jnp.where(jnp.eye(2, dtype=bool), x[0], hess[0])[0],
        lambda x, u, grad, hess: jax.lax.cond(u[0] > 0, lambda: grad[0], lambda: hess[0, 1]),
    ],
)
def test_whatever_the_equation_reads_is_there(equation):
    u = random_series(cl.padua(4), 2)
    arguments = u.lattice.points, u.values, cl.gradient(u).values, cl.hessian(u).values
    expected = jax.vmap(equation)(*arguments).ravel()
    assert_close(residual(equation, u, Dirichlet(0.0))[: len(expected)], expected)


def test_each_form_of_boundary_measures_its_own_defect():
    def rows(boundary):
        return residual(lambda x, u, grad, hess: hess.sum(), u, boundary)[line.size :]

    line = cl.cartesian(3, 1, domain=[(0, 1)])
    u = cl.interpolate(
        lambda x: jnp.stack([1 + x[0] ** 3 - x[0] ** 2, 2 * x[0] * (1 - x[0])]), line
    )
    clamped = {(0, 0): (Dirichlet(1.0), Neumann(0.0)), (0, 1): None}
    assert rows(None).shape == (0,)
    assert_close(rows([clamped, Dirichlet(0.0)]), np.zeros(4))
    assert list(abs(rows([None, clamped])) > 1e-9) == [True, True]
    assert list(abs(rows([None, Periodic()])) > 1e-9)[-2:] == [False, True]
    with pytest.raises(ValueError, match="list of length 3"):
        rows([None] * 3)


def test_third_and_fourth_derivatives():
    u = random_series(cl.padua(6))
    rows = residual(
        lambda x, u, grad, hess, third, fourth: third[0, 1, 0] + fourth[1, 1, 1, 1], u, None
    )
    expected = cl.gradient(cl.hessian(u))[0, 1, 0] + cl.hessian(cl.hessian(u))[1, 1, 1, 1]
    assert_close(rows, expected.values)


@pytest.mark.quick
def test_bad_input_is_refused():
    u = random_series(cl.padua(3))
    with pytest.raises(TypeError, match=r"equation\(x, u, grad, hess\)"):
        residual(lambda x, u: u, u, Dirichlet(0.0))
    with pytest.raises(ValueError, match="missing the faces"):
        residual(lambda x, u, grad, hess: u, u, {(0, 0): Dirichlet(0.0)})
    with pytest.raises(ValueError, match=r"must have shape \(\)"):
        residual(lambda x, u, grad, hess: u, u, Dirichlet(lambda x: x))


SUMS = {
    "trace": (lambda x, u, g, h: jnp.trace(h) + jnp.exp(u), 2),
    "written out": (lambda x, u, g, h: x[0] * (h[0, 0] + 2.0 + h[1, 1] + u), 1),
    "one of them alone": (lambda x, u, g, h: jnp.trace(h) * h[0, 0], 2),
    "twice": (lambda x, u, g, h: h.sum(), 3),
    "weighted": (lambda x, u, g, h: h[0, 0] + 3 * h[1, 1], 2),
    "an argument and its sum": (lambda x, u, g, h: jnp.sin(g).sum() + (g.sum() + u) ** 2, 3),
    "chosen by the point": (lambda x, u, g, h: jnp.where(x > 0, g, 0).sum(), 2),
    "chosen by a constant": (lambda x, u, g, h: jnp.where(np.array([True, False]), g, 5).sum(), 1),
    "rounded": (lambda x, u, g, h: g.astype(int).sum().astype(float), 2),
    "within a call": (jax.jit(lambda x, u, g, h: (jnp.trace(h), u * u)), 3),
    "the whole result": (lambda x, u, g, h: jnp.stack([g.sum() + 1, u]), 2),
}


@pytest.mark.parametrize(("equation", "transforms"), SUMS.values(), ids=SUMS.keys())
def test_derivatives_that_are_only_summed_share_a_transform(equation, transforms):
    u = random_series(cl.hexagonal(4, domain=[(-1, 2), (0, 0.5)]))
    x = u.lattice.points
    jet = jax.jit(jax.vmap(lambda x: (u(x), jax.grad(u)(x), jax.hessian(u)(x))))(x)
    expected = jax.vmap(lambda *one: jnp.asarray(equation(*one)))(x, *jet)
    assert_close(residual(equation, u, None), expected.ravel(), 1e-11)
    assert len(trace_equation(equation, "equation", (), 2, np.dtype(float)).groups) == transforms

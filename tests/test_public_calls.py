"""A value and a gradient of every public call, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import chebylat as cl
from chebylat import pde
from tests.support.cases import PUBLIC_NAMES

pytestmark = pytest.mark.quick

A = 1.5
UNIT = [(0, 1)]
PLANE = cl.hexagonal(4, domain=UNIT * 2)
LINE = cl.cartesian(12, 1, domain=UNIT)
X = jnp.array([0.5, 0.25])
MIDDLE = jnp.array([0.5])
ZERO = pde.Dirichlet(0.0)


def p(a):
    return cl.interpolate(lambda x: a * x[0] ** 2 * x[1], PLANE)


def field(a):
    return p(a) * jnp.array([1.0, 2.0])


def parabola(a):
    return cl.interpolate(lambda x: a * x[0] * (1 - x[0]), LINE)


def line_with(condition):
    return pde.solve(LINE, 0.0, {(0, 0): ZERO, (0, 1): condition})(MIDDLE)


def on_each(family, *arguments):
    def value(a):
        lattice = family(*arguments)
        return cl.interpolate(lambda x: a * x[0] * x[-1], lattice)(jnp.full(lattice.dim, 0.5))

    return value, lambda a: a / 4


def weighted_sum(a):
    points, weights = cl.quadrature(100, 2, domain=UNIT * 2)
    return weights @ jnp.exp(a * points[:, 0])


def fitted(a):
    x = np.linspace(0, 1, 40)[:, None]
    return cl.fit(x, a * x[:, 0] ** 2, LINE)(MIDDLE)


def periodic(a):
    ring = cl.cartesian(24, 1, domain=[(0, 2 * np.pi)])
    return pde.solve(ring, lambda x: jnp.cos(x[0]), pde.Periodic(), reaction=a)(jnp.zeros(1))


def evolved(a):
    def heat(t, x, u, grad, hess):
        return a * hess[0, 0]

    return pde.evolve(LINE, heat, ZERO, lambda x: jnp.sin(np.pi * x[0]), [0, 0.1])[-1](MIDDLE)


def trained(a):
    space = pde.Space(LINE, ZERO)
    y = space.project(parabola(a))
    defects = space.residual(lambda x, u, grad, hess: hess[0, 0] + 2 * a, y)
    return space.series(y)(MIDDLE) + defects.sum()


# Each call as a function of a number, and its closed form.
TRACED = {
    "Lattice": on_each(cl.Lattice, (8, 8), [(0.5, 0.5)]),
    "bcc": on_each(cl.bcc, 2),
    "best_lattice": on_each(cl.best_lattice, 2, 4),
    "bravais": on_each(cl.bravais, [[1, 1]], 2),
    "cartesian": on_each(cl.cartesian, 2, 1),
    "fcc": on_each(cl.fcc, 2),
    "hexagonal": on_each(cl.hexagonal, 2),
    "octagonal": on_each(cl.octagonal, 3),
    "padua": on_each(cl.padua, 2),
    "smolyak": on_each(cl.smolyak, 2, 3),
    "sparse": on_each(cl.sparse, 2, 9),
    "Series": (lambda a: (p(a) * p(a) + 1)(X), lambda a: a**2 / 256 + 1),
    "antiderivative": (lambda a: cl.antiderivative(p(a), 0)(X), lambda a: a / 96),
    "apply": (lambda a: cl.apply(jnp.square, parabola(a))(MIDDLE), lambda a: a**2 / 16),
    "curl": (lambda a: cl.curl(field(a))(X), lambda a: a / 4),
    "derivative": (lambda a: cl.derivative(p(a), 0)(X), lambda a: a / 4),
    "divergence": (lambda a: cl.divergence(field(a))(X), lambda a: 3 * a / 4),
    "fit": (fitted, lambda a: a / 4),
    "from_grid": (
        lambda a: cl.from_grid([np.arange(4)], a * np.arange(4.0) ** 2, LINE)(MIDDLE),
        lambda a: a / 4,
    ),
    "gradient": (lambda a: cl.gradient(p(a))(X)[1], lambda a: a / 4),
    "hessian": (lambda a: cl.hessian(p(a))(X)[0, 1], lambda a: a),
    "inner": (lambda a: cl.inner(p(a), p(1.0)), lambda a: a / 15),
    "integral": (lambda a: cl.integral(p(a)), lambda a: a / 6),
    "interpolate": (lambda a: p(a)(X), lambda a: a / 16),
    "inverse_transform": (
        lambda a: cl.inverse_transform(LINE, a * jnp.ones(13))[0],
        lambda a: 13 * a,
    ),
    "laplacian": (lambda a: cl.laplacian(p(a))(X), lambda a: a / 2),
    "maximize": (lambda a: cl.maximize(parabola(a))[1], lambda a: a / 4),
    "minimize": (lambda a: cl.minimize(-parabola(a))[1], lambda a: -a / 4),
    "norm": (lambda a: cl.norm(p(a)), lambda a: a / 15**0.5),
    "quadrature": (weighted_sum, lambda a: jnp.expm1(a) / a),
    "resample": (lambda a: cl.resample(p(a), cl.padua(3, domain=UNIT * 2))(X), lambda a: a / 16),
    "restrict": (lambda a: cl.restrict(p(1.0), 1, a / 2)(MIDDLE), lambda a: a / 8),
    "transform": (lambda a: cl.transform(LINE, a * LINE.points[:, 0])[1], lambda a: a / 2),
    "pde.Dirichlet": (lambda a: line_with(pde.Dirichlet(a)), lambda a: a / 2),
    "pde.Flux": (lambda a: line_with(pde.Flux(lambda x, u: 1 - a * u)), lambda a: 0.5 / (1 + a)),
    "pde.Neumann": (lambda a: line_with(pde.Neumann(a)), lambda a: a / 2),
    "pde.Robin": (lambda a: line_with(pde.Robin(a, 1.0)), lambda a: 0.5 / (1 + a)),
    "pde.Periodic": (periodic, lambda a: 1 / (1 + a)),
    "pde.Space": (trained, lambda a: a / 4),
    "pde.eigenmodes": (
        lambda a: pde.eigenmodes(LINE, lambda x, u, g, h: -a * h[0, 0], ZERO, 1)[0][0],
        lambda a: a * np.pi**2,
    ),
    "pde.evolve": (evolved, lambda a: jnp.exp(-0.1 * np.pi**2 * a)),
    "pde.residual": (
        lambda a: pde.residual(lambda x, u, g, h: h[0, 0] ** 2, parabola(a), ZERO)[3],
        lambda a: 4 * a**2,
    ),
    "pde.solve": (lambda a: pde.solve(LINE, 2.0, ZERO, diffusion=a)(MIDDLE), lambda a: 0.25 / a),
    "pde.solve_equation": (
        lambda a: pde.solve_equation(LINE, lambda x, u, g, h: a * h[0, 0] + 2, ZERO)(MIDDLE),
        lambda a: 0.25 / a,
    ),
}


@pytest.mark.parametrize(("call", "closed_form"), TRACED.values(), ids=TRACED.keys())
def test_a_traced_call(call, closed_form):
    found = jax.jit(jax.value_and_grad(call))(A)
    np.testing.assert_allclose(found, jax.value_and_grad(closed_form)(A), rtol=1e-7)


def cube(x):
    return x[0] ** 3


def regression():
    x = np.linspace(0, 1, 40)[:, None]
    return cl.regress(x, x[:, 0] ** 3, cl.cartesian(5, 1, domain=UNIT)).series


def reloaded():
    cl.save("cube.npz", cl.interpolate(cube, LINE))
    return cl.load("cube.npz")


# Calls that cannot be traced, each of which gives a function that is x³ near ½.
EAGER = {
    "approximate": lambda: cl.approximate(cube, UNIT, tol=1e-10),
    "piecewise Piecewise": lambda: cl.piecewise(lambda x: cube(x) + (x[0] > 0.8), UNIT, tol=1e-10),
    "regress Regression": regression,
    "pde.refine": lambda: cl.pde.refine(
        lambda own: cl.interpolate(cube, own), cl.cartesian(4, len(UNIT), domain=UNIT), tol=1e-10
    ),
    "save load": reloaded,
    "tabulate Table": lambda: cl.tabulate(cl.interpolate(cube, LINE), 1e-12),
    "truncate": lambda: cl.truncate(cl.interpolate(cube, LINE), 1e-10),
}


@pytest.mark.parametrize("make", EAGER.values(), ids=EAGER.keys())
def test_the_result_of_an_eager_call(make, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    value, slope = jax.jit(jax.value_and_grad(make()))(MIDDLE)
    np.testing.assert_allclose([value, *slope], [1 / 8, 3 / 4], rtol=1e-7)


def location_of_a_jump():
    with pytest.raises(cl.ConvergenceError) as caught:
        cl.approximate(lambda x: np.sign(x[:, 0] - 0.3), UNIT, batched=True)
    return caught.value.location[0].round(3)


NUMBERS = {
    "ConvergenceError": (location_of_a_jump, 0.3),
    "AccuracyWarning": (lambda: issubclass(cl.AccuracyWarning, UserWarning) * 1, 1),
    "cubature": (lambda: cl.cubature(lambda x: x[:, 0] ** 3, UNIT, batched=True)[0], 1 / 4),
    "lebesgue_constant": (lambda: round(float(cl.lebesgue_constant(cl.cartesian(2, 1))), 2), 1.25),
    "roots": (lambda: cl.roots(parabola(1.0) - 3 / 16).ravel(), [1 / 4, 3 / 4]),
}


@pytest.mark.parametrize(("call", "expected"), NUMBERS.values(), ids=NUMBERS.keys())
def test_a_call_that_gives_numbers(call, expected):
    np.testing.assert_allclose(call(), expected, rtol=1e-10)


def test_every_public_name_is_here():
    """The plots and the estimate have no closed form. Their own quick tests cover them."""
    here = " ".join([*TRACED, *EAGER, *NUMBERS, "error_estimate"]).split()
    assert set(here) == {name for name in PUBLIC_NAMES if not name.startswith("plot.")}

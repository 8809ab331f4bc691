import functools
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import chebylat as cl
from chebylat.pde import Dirichlet, Periodic, Robin, Space
from tests.support.cases import BOX, assert_close, random_points
from tests.support.equations import (
    CLAMPED,
    INSULATED,
    ZERO,
    distance,
    faces,
    laplacian,
    solved_by,
    stokes,
)
from tests.support.manufactured import boundary, error, exact, interpolation_error


def operator(x, u, grad, hess):
    stiffness = 1 + 0.3 * jnp.sin(x[0] + x[1])
    return -stiffness * laplacian(hess) + 0.3 * hess[0, 1] + 2 * grad[0] + u**3


EQUATION = solved_by(exact, operator)


def train(loss, start, steps, optimiser=None):
    optimiser = optimiser or optax.lbfgs()

    def step(_, carry):
        y, state = carry
        value, grad = jax.value_and_grad(loss)(y)
        updates, state = optimiser.update(grad, state, y, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(y, updates), state

    return jax.jit(lambda y: jax.lax.fori_loop(0, steps, step, (y, optimiser.init(y)))[0])(start)


def loss_of(space, equation=EQUATION):
    return lambda y: jnp.sum(space.residual(equation, y) ** 2)


@pytest.mark.parametrize(
    ("lattice", "kinds"),
    [
        (cl.hexagonal(24, domain=BOX[:2]), "DNR"),
        (cl.hexagonal(96, domain=BOX[:2]), "D"),
        (cl.bcc(12, domain=BOX[:3]), "DDRND"),
    ],
    ids=["hexagonal 24", "hexagonal 96", "bcc"],
)
def test_lbfgs_reaches_the_interpolant_in_100_steps(lattice, kinds):
    space = Space(lattice, boundary(lattice.dim, kinds))
    u = space.series(train(loss_of(space), space.zeros(), 100))
    assert error(u) < max(10 * interpolation_error(lattice), 1e-12)


def test_adam_in_single_precision():
    with jax.enable_x64(False):
        space = Space(cl.hexagonal(24, domain=BOX[:2]), boundary(2, "DNR"))
        adam = optax.adam(optax.cosine_decay_schedule(0.01, 2000))
        u = space.series(train(loss_of(space), space.zeros(), 2000, adam))
        assert u.coefficients.dtype == np.float32
        assert error(u) < 1e-4


def poisson(x, u, grad, hess):
    return laplacian(hess)


def plate(x, u, grad, hess, third, fourth):
    return jnp.einsum("iijj", fourth)


@pytest.mark.parametrize(
    ("equation", "conditions"),
    [(poisson, faces([ZERO, Robin(2.0, 0.0)], Periodic())), (plate, CLAMPED)],
    ids=["Poisson", "plate"],
)
def test_the_condition_number_does_not_grow(equation, conditions):
    def condition(degree):
        space = Space(cl.hexagonal(degree), conditions)
        residual = functools.partial(space.residual, equation)
        return np.linalg.cond(jax.jit(jax.jacfwd(residual))(space.zeros()))

    assert condition(32) < 1.5 * condition(12) < 15


def test_a_diffusion_field_trained_with_u_is_as_good_as_through_solve(rng):
    lattice, coarse = cl.hexagonal(14), cl.padua(3)
    truth = cl.interpolate(lambda x: 0.4 * x[0] - 0.3 * x[1] ** 2 + 0.2 * x[0] * x[1], coarse)
    sensors, space = rng.uniform(-1, 1, (200, 2)), Space(lattice, ZERO)

    @jax.jit
    def solution(field):
        return cl.pde.solve(lattice, 4.0, ZERO, diffusion=lambda x: jnp.exp(field(x)), throw=False)

    readings = solution(truth)(sensors) + 0.003 * rng.normal(size=200)

    def misfit(u):
        return jnp.mean((u(sensors) - readings) ** 2)

    def joint(parameters):
        y, field = parameters

        def equation(x, u, grad, hess):
            level, slope = jax.value_and_grad(field)(x)
            return laplacian(hess) + slope @ grad + 4 * jnp.exp(-level)

        return misfit(space.series(y)) + loss_of(space, equation)(y)

    _, together = train(joint, (space.zeros(), 0 * truth), 300)
    through_solve = train(lambda field: misfit(solution(field)), 0 * truth, 60)
    assert cl.norm(together - truth) < 1.2 * cl.norm(through_solve - truth) < 0.05 * cl.norm(truth)


ON_FACES = Space(
    cl.fcc((5, 6, 4), domain=BOX[:3]),
    faces(Periodic(), [Dirichlet(lambda x: x[2] ** 2), INSULATED], None),
)


@given(st.integers(0, 2**31))
def test_every_series_meets_the_essential_conditions_and_projects_back(seed):
    y = np.random.default_rng(seed).normal(size=ON_FACES.zeros().shape)
    u, x = ON_FACES.series(y), jnp.asarray(random_points(ON_FACES.lattice, seed=seed))
    assert_close(u(x.at[:, 1].set(-2)), x[:, 2] ** 2)
    assert_close(u(x.at[:, 0].set(0)), u(x.at[:, 0].set(1.5)))
    assert_close(ON_FACES.project(u), y, 1e-10)


def test_the_residual_of_a_system_vanishes_at_its_solution():
    def flow(x):
        return jnp.stack([1 - x[1] ** 2, x[0] ** 2, 2 * x[1] - 2 * x[0]])

    walls = [Dirichlet(lambda x: flow(x)[0]), Dirichlet(lambda x: flow(x)[1]), None]
    space = Space(cl.hexagonal(6), walls)
    y = space.project(flow)
    assert distance(space.series(y), flow) < 1e-12
    assert space.residual(stokes, y).shape == y.shape
    assert abs(space.residual(stokes, y)).max() < 1e-12 < abs(space.residual(stokes, 0 * y)).max()


def test_a_space_from_traced_data_is_differentiable_and_may_be_complex():
    def centre(g):
        space = Space(cl.cartesian(4, 1), Dirichlet(lambda x: g * (1 + x[0])))
        return space.series(space.project(lambda x: g * (1 + x[0])))(jnp.zeros(1))

    assert_close(jax.jit(jax.vmap(jax.grad(centre)))(jnp.arange(2.0)), np.ones(2))
    assert_close(jax.jit(centre)(2j), 2j)


@pytest.mark.quick
def test_bad_input_is_refused():
    space = Space(cl.cartesian(4, 1), ZERO)
    with pytest.raises(ValueError, match=r"shape \(3,\), like `space.zeros\(\)`"):
        space.series(np.zeros(5))
    with pytest.raises(ValueError, match="too few"):
        space.residual(plate, space.zeros())
    with pytest.raises(ValueError, match="Raise the degree"):
        Space(cl.cartesian(1, 1), ZERO)


@pytest.mark.quick
@pytest.mark.parametrize("name", ["space.pickle", "space-release-3.pickle"])
def test_a_released_pickle_opens(name):
    """It names the private classes inside a space, some of which have moved."""
    space = pickle.loads((Path(__file__).parents[1] / "fixtures" / name).read_bytes())
    fresh = Space(cl.hexagonal(4), faces([Dirichlet(1.0), Robin(1.0, 2.0)], Periodic()))
    y = np.cos(np.arange(len(fresh.zeros())))

    def poisson(x, u, grad, hess):
        return laplacian(hess)

    assert_close(space.series(y).coefficients, fresh.series(y).coefficients)
    assert_close(space.residual(poisson, y), fresh.residual(poisson, y))

import jax.numpy as jnp
import numpy as np
import pytest

import chebylat as cl
from chebylat.pde import Dirichlet, evolve
from chebylat.pde._stepping.inflow import _count_above
from tests.support.equations import ZERO, distance, faces

LINE = cl.cartesian(12, 1, domain=[(0, 1)])


def transport(speed, acceleration):
    def exact(t, x):
        return jnp.sin(x[0] - speed * t - acceleration * t**2 / 2)

    def rate(t, x, u, grad, hess):
        return -(speed + acceleration * t) * grad[0]

    def boundary(t):
        return faces([Dirichlet(lambda x: exact(t, x)), None])

    u = evolve(LINE, rate, boundary, lambda x: exact(0, x), [0, 1])
    return distance(u[-1], lambda x: exact(1, x))


def test_data_on_the_inflow_are_carried_through():
    assert transport(1.0, 0.5) < 1e-8


@pytest.mark.parametrize(
    ("speed", "acceleration", "time"), [(-1.0, 0.0, "0.0"), (1.0, -2.0, "0.5")]
)
def test_an_inflow_without_data_is_refused_when_it_begins(speed, acceleration, time):
    with pytest.raises(ValueError, match=rf"At t = {time}\d* the flow enters"):
        transport(speed, acceleration)


def test_one_component_cannot_make_up_for_another():
    def counterflow(t, x, u, grad, hess):
        return jnp.stack([grad[0, 0], -grad[1, 0]])

    with pytest.raises(ValueError, match="the flow enters"):
        evolve(LINE, counterflow, [faces([ZERO, None]), faces([None, ZERO])], 0.0, [0, 1])


def test_sound_needs_one_condition_at_each_end():
    def sound(t, x, u, grad, hess):
        return grad[::-1, 0]

    def standing(t, x):
        return jnp.sin(np.pi * (jnp.array([0, 0.5]) + x[0])) * jnp.cos(
            np.pi * (t - np.array([0, 0.5]))
        )

    u = evolve(LINE, sound, [ZERO, None], lambda x: standing(0, x), [0, 0.3], tol=1e-6)
    assert distance(u[-1], lambda x: standing(0.3, x)) < 1e-6


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_characteristics_are_counted_as_an_eigensolver_counts_them(rng, dtype):
    speeds = rng.choice([-2, -1, 0, 0, 0.5, 1], (200, 4))
    vectors = np.linalg.qr(rng.normal(size=(200, 4, 4)))[0] * 10 ** rng.uniform(-5, 5, (200, 4, 1))
    matrices = vectors * speeds[:, None] @ np.linalg.inv(vectors)
    found = _count_above(jnp.asarray(matrices, dtype), dtype(1e-6))
    np.testing.assert_array_equal(found, (speeds > 0).sum(axis=1))

"""Third derivatives on the general path, where short waves are fast and nothing damps them."""

import jax.numpy as jnp
import numpy as np
import pytest

import chebylat as cl
from chebylat.pde import Periodic
from chebylat.pde._failures import SUCCESS
from chebylat.pde._stepping.evolve import attempt
from tests.support.equations import history_error


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_a_soliton_that_is_barely_resolved_neither_stalls_nor_blows_up(sign):
    def soliton(t, x):
        return 2 / jnp.cosh(sign * x[0] - 4 - 4 * t) ** 2

    def rate(t, x, u, grad, hess, third, fourth):
        return -sign * (6 * u * grad[0] + third[0, 0, 0])

    line = cl.cartesian(160, 1, domain=[(-16, 16)])
    times = np.array([0.0, 0.001, 1.0])
    outcome = attempt(line, rate, Periodic(), lambda x: soliton(0.0, x), times, 1e-6)
    assert outcome.status == SUCCESS
    assert outcome.work < 200
    assert history_error(cl.Series(line, outcome.result), times, soliton) < 2e-5

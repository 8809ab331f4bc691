"""Conditions under which the matrix has eigenvalues that the operator lacks."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import jn_zeros

import chebylat as cl
from chebylat.pde import Periodic, eigenmodes, solve_equation
from tests.support.cases import assert_close
from tests.support.equations import CLAMPED, ZERO, faces

LINE = cl.cartesian(24, 1)
RADIUS = cl.cartesian(20, 1, domain=[(0, 1e-3)])


@pytest.mark.parametrize(
    ("operator", "boundary"),
    [
        (lambda x, u, grad, hess: hess[0, 0], faces([CLAMPED, None])),
        (lambda x, u, grad, hess: (2 + x[0]) * 1j * grad[0], faces([None, ZERO])),
        (lambda x, u, grad, hess: grad[::-1, 0], [faces([ZERO, None])] * 2),
    ],
)
def test_an_initial_value_problem_has_no_eigenvalue(operator, boundary):
    with pytest.raises(ValueError, match="There is no eigenvalue"):
        eigenmodes(LINE, operator, boundary, 1, near=0.0)


def test_a_system_with_a_condition_at_each_end_has():
    boundary = [faces([ZERO, None]), faces([None, ZERO])]
    values, _ = eigenmodes(LINE, lambda x, u, grad, hess: grad[::-1, 0], boundary, 1, near=0.7j)
    assert_close(values, [1j * np.pi / 4], 1e-9)


def test_legendres_equation_takes_no_condition():
    def legendre(x, u, grad, hess):
        return (x[0] ** 2 - 1) * hess[0, 0] + 2 * x[0] * grad[0]

    with pytest.raises(ValueError, match="Write `None`"):
        eigenmodes(LINE, legendre, ZERO, 3)
    assert_close(eigenmodes(LINE, legendre, None, 3)[0], [0, 2, 6], 1e-9)


def polar(x, u, grad, hess, order=0):
    return order**2 * u - x[0] ** 2 * hess[0, 0] - x[0] * grad[0] - jnp.trace(hess[1:, 1:])


def area(x, u, grad, hess):
    return x[0] ** 2 * u


def test_an_axis_is_held_only_by_modes_that_vanish_there():
    with pytest.raises(ValueError, match="Write `None`"):
        eigenmodes(RADIUS, polar, ZERO, 1, mass=area, near=0.0)
    values, _ = eigenmodes(RADIUS, lambda *jet: polar(*jet, 1), ZERO, 1, mass=area, near=0.0)
    assert_close(values, 1e6 * jn_zeros(1, 1) ** 2, 1e-9)
    half_disk = cl.hexagonal(16, domain=[(0, 1), (0, np.pi)])
    assert_close(eigenmodes(half_disk, polar, ZERO, 1, mass=area, near=0.0)[0], values / 1e6, 1e-7)
    with pytest.raises(ValueError, match="Write `None`"):
        eigenmodes(half_disk, polar, faces(ZERO, Periodic()), 1, mass=area, near=0.0)


@pytest.mark.parametrize("degree", [24, 25])
def test_an_odd_derivative_on_a_ring_has_no_second_constant(degree):
    ring = cl.cartesian(degree, 1, domain=[(0, 2 * np.pi)])
    values, _ = eigenmodes(ring, lambda x, u, grad, hess: grad[0] + u, Periodic(), 3, near=1 + 0.1j)
    assert_close(values, [1, 1 + 1j, 1 - 1j], 1e-9)
    u = solve_equation(ring, lambda x, u, grad, hess: grad[0] - jnp.cos(x[0]), Periodic())
    assert_close(u([1.0]), np.sin(1), 1e-9)


def test_nor_has_it_on_a_lattice_whose_lines_differ_in_length():
    pipe = cl.hexagonal(20, domain=[(0, 2 * np.pi), (0, np.pi)])
    boundary = faces(Periodic(), ZERO)
    values, _ = eigenmodes(
        pipe, lambda x, u, g, hess: g[0] - hess[1, 1], boundary, 3, near=1 + 0.1j
    )
    assert_close(values, [1, 1 + 1j, 1 - 1j], 1e-7)

"""`eigenmodes` with a mass, and without `near`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.special import jv, yv

import chebylat as cl
from chebylat.pde import Periodic, eigenmodes
from tests.support.cases import assert_close
from tests.support.equations import CLAMPED, ZERO, faces, laplacian

LINE = cl.cartesian(30, 1, domain=[(0, 1)])
WAVES = np.pi * np.arange(1, 4)


def annulus_frequencies(orders):
    """The lowest between the radii 1 and 2, for each number of waves around it."""

    def mismatch(k, order):
        first, second = (bessel(order, [k, 2 * k]) for bessel in (jv, yv))
        return first[0] * second[1] - first[1] * second[0]

    return np.array([scipy.optimize.brentq(mismatch, 3, 5, (order,)) for order in orders])


def tension(x, u, grad, hess):
    return -laplacian(hess)


def string(taper, unit=1.0):
    """Its values are (π n (1 + taper))², and its modes (1 + taper x) sin(π n y), for a y(x)."""

    def density(x, u, grad, hess):
        return unit * u / (1 + taper * x[0]) ** 4

    return eigenmodes(LINE, tension, ZERO, 3, mass=density)


def first_mode(taper, x):
    stretch = 1 + taper * x
    return jnp.sqrt(2 * (1 + taper)) * stretch * jnp.sin(np.pi * (1 + taper) * x / stretch)


@pytest.mark.parametrize("unit", [1.0, 1e-40, 1e40])
def test_a_string_of_varying_density_in_any_unit(unit):
    values, modes = string(1.0, unit)
    assert_close(values * unit, (2 * WAVES) ** 2, 1e-12)
    density = cl.interpolate(lambda x: unit / (1 + x[0]) ** 4, LINE)
    assert_close(cl.integral(density * (modes[:, None] * modes[None])), np.eye(3), 1e-11)


def test_derivatives_in_the_mass_keep_the_modes_normalised():
    def found(taper):
        values, modes = string(taper)
        return jnp.stack([values[0], abs(modes[0](jnp.array([0.3])))])

    def exact(taper):
        return jnp.stack([(np.pi * (1 + taper)) ** 2, first_mode(taper, 0.3)])

    np.testing.assert_allclose(jax.jacrev(found)(0.5), jax.jacrev(exact)(0.5), rtol=1e-10)


def test_a_membrane_of_varying_density():
    """With the density exp 2x, it is the image of half an annulus."""
    lattice = cl.hexagonal((24, 28), domain=[(0, np.log(2)), (0, np.pi)])
    values, _ = eigenmodes(
        lattice, tension, ZERO, 4, mass=lambda x, u, grad, hess: jnp.exp(2 * x[0]) * u
    )
    assert_close(values, annulus_frequencies(range(1, 5)) ** 2, 1e-11)


def test_an_annulus_in_polar_coordinates():
    def operator(x, u, grad, hess):
        return -x[0] * hess[0, 0] - grad[0] - hess[1, 1] / x[0]

    lattice = cl.cartesian((16, 22), 2, domain=[(1, 2), (0, 2 * np.pi)])
    boundary = faces(ZERO, Periodic())
    values, _ = eigenmodes(lattice, operator, boundary, 5, mass=lambda x, u, grad, hess: x[0] * u)
    assert_close(values, annulus_frequencies([0, 1, 1, 2, 2]) ** 2, 1e-10)


def test_the_buckling_of_a_column():
    loads, _ = eigenmodes(LINE, lambda x, u, g, h, t, f: f[0, 0, 0, 0], CLAMPED, 3, mass=tension)
    odd = scipy.optimize.brentq(lambda k: np.tan(k) - k, 4, 4.6)
    assert_close(loads, 4 * np.array([np.pi, odd, 2 * np.pi]) ** 2, 1e-12)


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-12), (False, 1e-5)])
def test_hydrogen_from_its_centre(x64, tolerance):
    def operator(x, u, grad, hess):
        return -(x[0] ** 2) * hess[0, 0] / 2 - x[0] * grad[0] - x[0] * u

    with jax.enable_x64(x64):
        lattice = cl.cartesian(64, 1, domain=[(0, 90)])
        boundary = faces([None, ZERO])
        values, _ = eigenmodes(
            lattice, operator, boundary, 3, mass=lambda x, u, grad, hess: x[0] ** 2 * u
        )
    assert_close(values, -0.5 / np.arange(1, 4) ** 2, tolerance)


def test_a_number_for_each_component_or_a_matrix():
    def lowest(shared):
        def mass(x, u, grad, hess):
            return jnp.array([[1, shared], [shared, 1]]) @ u

        return eigenmodes(LINE, tension, [ZERO, ZERO], 2, mass=mass)[0]

    assert_close(lowest(0.5), np.pi**2 / np.array([1.5, 0.5]), 1e-12)
    with pytest.raises(ValueError, match="indefinite"):
        lowest(1.5)
    values, _ = eigenmodes(LINE, tension, [ZERO, ZERO], 2, mass=[1, 2])
    assert_close(values, np.pi**2 / np.array([2, 1]), 1e-12)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ((-0.01, 1, 0, 0, 0), "must be positive.*pass `near`"),
        ((-20, 0, 0, -1, 0), "must be positive"),
        ((0, 0, 0, 1, 0), "must be positive"),
        ((1, 0, 0.1, -1, 0), "not self-adjoint.*`near`.*`mass`"),
        ((1, 0, 0, -1, 1), "`mass` must be linear"),
        ((np.nan, 0, 0, -1, 0), "`mass` must be linear"),
    ],
)
def test_bad_masses_are_refused(terms, message):
    def mass(x, u, grad, hess):
        return jnp.array(terms, float) @ jnp.stack([u, x[0] * u, grad[0], hess[0, 0], u**2])

    with pytest.raises(ValueError, match=message):
        eigenmodes(LINE, tension, ZERO, 2, mass=mass)


def test_a_constraint_needs_near():
    with pytest.raises(ValueError, match="pass `near`"):
        eigenmodes(LINE, tension, [ZERO, ZERO], 2, mass=[1, 0])

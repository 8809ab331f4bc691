"""The compiled program that finds the modes of any form whose eigenvalues are nearest a number."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex

from ..._jax.arrays import nan_unless
from .._failures import SUCCESS, Failure, Outcome, status_of
from .._linalg.vectors import Scalar
from .._space.forms import Linear, own_orders
from .._space.galerkin import Galerkin
from .._space.posedness import free_constants, looks_elliptic
from .._space.separable import Separable, derivative_terms
from .._space.setting import Setting
from .checks import linear_sides
from .eigenpairs import Rows
from .eigentriples import nearest_triples
from .pencil import (
    Eigenproblem,
    coefficients_on_box,
    divided,
    own_sizes,
    shifted,
    unit_mass,
    with_fixed_phase,
)
from .shift_invert import is_whole
from .shifted import Pencil

# These steer the work. They are tuned, and judged by `benchmarks/eigenmodes.py`.
# A − σ M is factorised up to the first number of unknowns, and beyond it on so many coarse ones.
# A separable preconditioner suits an elliptic scalar far better than anything else.
_ELLIPTIC_SIZES = 2000, 400
_OTHER_SIZES = 5000, 1500
# The first shift, in units of the eigenvalues. It is irrational, so it hits none of them.
_FIRST_SHIFT = -1 / np.e


def _units(space: Galerkin, operator: Linear, mass: Linear) -> tuple[Scalar, Scalar]:
    """The orders of magnitude of the mass, and of the gaps between the first eigenvalues."""
    masses = own_sizes(space, mass.strong())
    stiffnesses = own_sizes(space, derivative_terms(operator.strong()))
    ratios = stiffnesses / jnp.where(masses > 0, masses, 1)
    least = jnp.where((masses > 0) & (ratios > 0), ratios, np.inf).min()
    return jnp.where(masses.max() > 0, masses.max(), 1), jnp.where(least < np.inf, least, 1)


def _pencil(
    setting: Setting, space: Galerkin, operator: Linear, mass: Linear, count: int
) -> Pencil:
    layout = setting.layout
    both = lax.stop_gradient(shifted(operator, mass, _FIRST_SHIFT))
    terms = both.strong()
    free = free_constants(lax.stop_gradient(space), terms, jnp.bool_(True))
    most, coarse = _ELLIPTIC_SIZES if looks_elliptic(layout, both) else _OTHER_SIZES
    if layout.size <= most or is_whole(layout.size, count):
        return Pencil(space, operator, mass, free)
    orders = [own_orders(terms, i, layout.cell.dim) for i in range(len(layout.ends))]
    real = space.half_widths.dtype
    separable = Separable.for_orthonormal(lax.stop_gradient(setting), orders, terms, real)
    return Pencil(space, operator, mass, free, separable, coarse)


def _normalised(space: Galerkin, vectors: Rows) -> Complex[Array, "size count ..."]:
    """The coefficients of modes of norm 1 on the box, whose first large one is positive."""
    vectors /= lax.stop_gradient(abs(vectors).max(axis=1, keepdims=True))
    modes = coefficients_on_box(space, vectors / jnp.linalg.norm(vectors, axis=1, keepdims=True))
    return with_fixed_phase(modes.reshape(len(modes), -1)).reshape(modes.shape).swapaxes(0, 1)


def find_nearest(setting: Setting, problem: Eigenproblem, near: Array, count: int) -> Outcome:
    """The eigenvalues, and the coefficients of modes of norm 1 on the box."""
    dtype = np.result_type(problem.dtype, np.complex64 if jnp.iscomplexobj(near) else np.float32)
    space = problem.space(setting)
    operator, mass, failed = linear_sides(space, problem)
    near = lax.stop_gradient(near).astype(dtype)
    failed[Failure.NEAR] = ~jnp.isfinite(near)

    mass = unit_mass(space) if mass is None else mass
    mass_unit, unit = _units(*lax.stop_gradient((space, operator, mass)))
    # A NaN ends the iteration at once on a problem that is refused anyway.
    unit += nan_unless(status_of(failed) == SUCCESS, unit.dtype)
    operator = divided(divided(shifted(operator, mass, near), mass_unit), unit)
    mass = divided(mass, mass_unit)
    pencil = _pencil(setting, space, operator, mass, count)

    shift = jnp.asarray(_FIRST_SHIFT, dtype)
    triples, report = nearest_triples(pencil, near / unit, shift, count)
    status = jnp.where(status_of(failed) == SUCCESS, report.status, status_of(failed))
    result = near + unit * triples.values[:count], _normalised(space, triples.right[:count])
    return Outcome(result, status, report.iterations)

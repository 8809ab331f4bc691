"""Eigenfunctions on one axis, for a second or fourth derivative with a variable coefficient.

With the energy matrix K and the mass matrix M of an axis, they solve K v = λ M v. Either matrix
alone can be singular or badly conditioned, so the problem is reduced by the Cholesky factor of
their sum, M + K = L Lᵀ, to the symmetric one

    L⁻¹ M L⁻ᵀ w = w / (1 + λ),    v = L⁻ᵀ w.

The lowest λ are then the largest eigenvalues, which are the accurate ones. See Golub and Van Loan,
*Matrix Computations* (2013), section 8.7.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from ..._jax.arrays import like, matmul, pad_to
from .basis import Basis
from .interval import Interval

Profile = Float[Array, " nodes"]
AxisMatrix = Float[Array, "count count"]


class Medium(NamedTuple):
    """The energy ∫ stiffness (Dᵈu)² + Σ robin u² and the mass ∫ density u², on an axis of a box.

    Attributes:
        robin: The weight of u² at each end.
        edge: The wave number at which the other axes act, near the edge of the set of modes.
    """

    half_width: Float[Array, ""]
    stiffness: Profile
    density: Profile
    robin: Float[Array, " 2"]
    edge: Float[Array, ""]


class Eigenbasis(eqx.Module):
    """The eigenfunctions of a medium's energy over its mass.

    Attributes:
        vectors: Their coefficients, from the lowest, orthonormal in that mass.
        waves: Their wave numbers, the 2d-th roots of the eigenvalues.
        lowest: The quadrature weights times the square of the lowest.
        stiffness: The mean of the medium's stiffness in those weights.
    """

    vectors: Float[Array, "count free"]
    waves: Float[Array, " free"]
    lowest: Profile
    stiffness: Float[Array, ""]


class _PaddedBasis(NamedTuple):
    """An axis's static basis, padded with zeros to the size of the longest axis.

    Attributes:
        values: The free functions at the nodes.
        slopes: Their d-th derivatives, over `wave_unit`ᵈ so that they are of about the same size.
        ends: Their values at the two ends.
        fixed: The identity on the functions that are not free, and on the padding.
        wave_unit: That of the interval.
        order: The order of the operator, 2d.
    """

    values: Any
    slopes: Any
    ends: Any
    weights: Any
    fixed: Any
    wave_unit: Any
    order: Any


def _tables(interval: Interval, nodes: int, count: int) -> _PaddedBasis:
    more_nodes = 0, nodes - len(interval.weights)
    more_functions = 0, count - interval.count

    def derivative(order: int) -> np.ndarray:
        table = interval.table(order) * interval.free / interval.wave_unit**order
        return np.pad(table, [more_nodes, more_functions])

    values = derivative(0)
    return _PaddedBasis(
        values=values,
        slopes=derivative(interval.stiffness),
        ends=values[[0, len(interval.weights) - 1]],
        weights=np.pad(interval.weights, more_nodes),
        fixed=np.diag(np.pad(~interval.free, more_functions, constant_values=True)),
        wave_unit=np.array(interval.wave_unit),
        order=np.array(2 * interval.stiffness),
    )


def _diagonalise(
    rebase: bool, tables: _PaddedBasis, medium: Medium
) -> tuple[Eigenbasis, AxisMatrix, AxisMatrix]:
    """One axis's eigenbasis, and the change from the new graded basis to the static, and back."""
    wave_unit = tables.wave_unit / medium.half_width
    mass_weights = tables.weights * medium.density
    mass = matmul(tables.values.T * mass_weights, tables.values)
    # The energy is a weighted sum of squares: of the slopes, and of the values at the ends.
    energy_rows = jnp.concatenate([tables.slopes, tables.ends])
    robin = medium.robin / wave_unit**tables.order
    energy_weights = jnp.concatenate([tables.weights * medium.stiffness, robin])
    energy = matmul(energy_rows.T * energy_weights, energy_rows)

    sums = [mass + energy]
    if rebase:
        sums.append(mass + (wave_unit / medium.edge) ** tables.order * energy)
    factors = lax.linalg.cholesky(jnp.stack(sums) + tables.fixed, symmetrize_input=False)
    identity = np.eye(len(tables.fixed), dtype=factors.dtype)
    inverses = solve_triangular(factors, jnp.broadcast_to(identity, factors.shape), lower=True)
    # With this sign the lowest modes come first, and the functions that are not free come last.
    reduced = tables.fixed - matmul(matmul(inverses[0], mass), inverses[0].T)
    vectors = matmul(inverses[0].T, lax.linalg.eigh(reduced, symmetrize_input=False)[0])

    # Rayleigh quotients stay positive and accurate where the eigenvalues themselves would not.
    squares = matmul(tables.values, vectors) ** 2
    masses = matmul(mass_weights, squares)
    masses = jnp.where(masses > 0, masses, 1)
    quotients = matmul(energy_weights, matmul(energy_rows, vectors) ** 2) / masses
    # This keeps the root differentiable for a constant.
    quotients += float(np.finfo(mass.dtype).eps) ** 2
    waves = wave_unit * quotients ** (1 / tables.order)

    vectors = vectors * lax.rsqrt(masses)
    if rebase:
        vectors = matmul(factors[1].T, vectors)
    lowest = tables.weights * squares[:, 0] / masses[0]
    eigenbasis = Eigenbasis(vectors, waves, lowest, matmul(lowest, medium.stiffness))
    return eigenbasis, inverses[-1].T, factors[-1].T


def diagonalise(
    bases: Sequence[Basis], media: Sequence[Medium], rebase: bool
) -> tuple[list[Eigenbasis], list[Basis]]:
    """The eigenbasis of each static basis, and the basis that its vectors are in.

    With `rebase`, that is the graded basis which is orthonormal in the energy plus `edge`^2d times
    the mass. In it the modes that a lattice lacks couple only weakly to those that it has, which is
    what lets the inverse on the bounding box stand for the inverse on the lattice.
    """
    # As one padded batch, all the axes and components are compiled once.
    longest = max(basis.interval.count for basis in bases)
    nodes = max(len(basis.interval.weights) for basis in bases)

    def padded(medium: Medium) -> Medium:
        return medium._replace(
            stiffness=pad_to(medium.stiffness, [nodes]),
            density=pad_to(medium.density, [nodes]),
        )

    each = [_tables(basis.interval, nodes, longest) for basis in bases]
    tables = jax.tree.map(lambda *parts: like(np.stack(parts), media[0].half_width), *each)
    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *map(padded, media))
    # XLA would fold the products of constant media, far more slowly than it runs them.
    stacked = lax.optimization_barrier(stacked)
    batch = jax.vmap(functools.partial(_diagonalise, rebase))
    found, to_static, from_static = batch(tables, stacked)

    eigenbases = []
    new_bases = []
    for i, basis in enumerate(bases):
        count = basis.interval.count
        free = int(basis.interval.free.sum())
        eigenbases.append(
            Eigenbasis(
                vectors=found.vectors[i, :count, :free],
                waves=found.waves[i, :free],
                lowest=found.lowest[i, : len(basis.interval.weights)],
                stiffness=found.stiffness[i],
            )
        )
        if rebase:
            basis = basis.changed(to_static[i, :count, :count], from_static[i, :count, :count])
        new_bases.append(basis)
    return eigenbases, new_bases

"""Eigenfunctions on one axis, for a second or fourth derivative with a variable coefficient."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from ..._kernels.arrays import like, matmul, pad_to
from .basis import Basis
from .interval import Interval

Profile = Float[Array, " nodes"]


class Medium(NamedTuple):
    """The energy ∫ stiff (Dᵈu)² + Σ robin u² and the mass ∫ heavy u², on an axis of a box.

    Attributes:
        robin: The weight of u² at each end.
        edge: The wave number at which the other axes act, near the edge of the set of modes.
    """

    half_width: Float[Array, ""]
    stiff: Profile
    heavy: Profile
    robin: Float[Array, " 2"]
    edge: Float[Array, ""]


class Line(eqx.Module):
    """The eigenfunctions of a medium's energy over its mass.

    Attributes:
        vectors: Their coefficients, from the lowest, orthonormal in that mass.
        waves: Their wave numbers, the 2d-th roots of the eigenvalues.
        lowest: The quadrature weights times the square of the lowest.
        stiffness: The mean of `stiff` in those weights.
    """

    vectors: Float[Array, "count free"]
    waves: Float[Array, " free"]
    lowest: Profile
    stiffness: Float[Array, ""]


def _tables(line: Interval, count: int) -> list[np.ndarray]:
    """The free functions and their scaled derivatives, padded to `count` functions."""
    more, d = count - line.count, line.stiffness
    values, slopes = (np.pad(line.table(k) * line.free / line.count**k, (0, more)) for k in (0, d))
    fixed = np.diag(np.pad(~line.free, (0, more), constant_values=True))
    ends, weights = values[[0, line.count]], np.pad(line.weights, (0, more))
    return [values, slopes, ends, weights, fixed, np.array(line.count), np.array(2 * d)]


def _diagonalise(rebase: bool, tables: Sequence[Array], medium: Medium) -> tuple:
    values, slopes, ends, weights, fixed, count, order = tables
    unit = count / medium.half_width
    heavy, stiff, robin = weights * medium.heavy, weights * medium.stiff, medium.robin / unit**order
    rows, shares = jnp.concatenate([slopes, ends]), jnp.concatenate([stiff, robin])
    mass, energy = matmul(values.T * heavy, values), matmul(rows.T * shares, rows)
    # The functions that are not free stay apart, with an eigenvalue that sorts them out.
    edge = (unit / medium.edge) ** order
    matrices = jnp.stack([mass + energy, mass + edge * energy][: 1 + rebase]) + fixed
    factors = lax.linalg.cholesky(matrices, symmetrize_input=False)
    identity = jnp.broadcast_to(np.eye(len(fixed), dtype=fixed.dtype), factors.shape)
    inverses = solve_triangular(factors, identity, lower=True)
    reduced = fixed - matmul(matmul(inverses[0], mass), inverses[0].T)
    vectors = matmul(inverses[0].T, lax.linalg.eigh(reduced, symmetrize_input=False)[0])
    # Rayleigh quotients stay positive and accurate where the eigenvalues themselves would not.
    squares = matmul(values, vectors) ** 2
    masses = matmul(heavy, squares)
    masses = jnp.where(masses > 0, masses, 1)
    quotients = matmul(shares, matmul(rows, vectors) ** 2) / masses
    # The floor keeps the root differentiable for a constant.
    waves = unit * (quotients + float(np.finfo(mass.dtype).eps) ** 2) ** (1 / order)
    lowest, vectors = weights * squares[:, 0] / masses[0], vectors * lax.rsqrt(masses)
    vectors = matmul(factors[1].T, vectors) if rebase else vectors
    return Line(vectors, waves, lowest, matmul(lowest, medium.stiff)), inverses[-1].T, factors[-1].T


def diagonalise(
    bases: Sequence[Basis], media: Sequence[Medium], rebase: bool
) -> list[tuple[Line, Basis]]:
    """The line of each static basis, and the basis that its vectors are in.

    With `rebase`, that is the graded basis which is orthonormal in the energy plus `edge`^2d times
    the mass. In it the modes that a lattice lacks couple only weakly to those that it has, which is
    what lets the inverse on the bounding box stand for the inverse on the lattice.
    """
    # As one padded batch, all the axes and components are compiled once.
    count, example = max(basis.interval.count for basis in bases), media[0].half_width
    tables = zip(*(_tables(basis.interval, count) for basis in bases), strict=True)
    padded = [
        medium._replace(
            stiff=pad_to(medium.stiff, [count + 1]), heavy=pad_to(medium.heavy, [count + 1])
        )
        for medium in media
    ]
    # XLA would fold the products of constant media, far more slowly than it runs them.
    stacked = lax.optimization_barrier(jax.tree.map(lambda *parts: jnp.stack(parts), *padded))
    batch = jax.vmap(functools.partial(_diagonalise, rebase))
    lines, to_static, from_static = batch([like(np.stack(t), example) for t in tables], stacked)
    results = []
    for i, basis in enumerate(bases):
        n, free = basis.interval.count, int(basis.interval.free.sum())
        vectors, waves = lines.vectors[i, :n, :free], lines.waves[i, :free]
        line = Line(vectors, waves, lines.lowest[i, : n + 1], lines.stiffness[i])
        own = basis.changed(to_static[i, :n, :n], from_static[i, :n, :n]) if rebase else basis
        results.append((line, own))
    return results

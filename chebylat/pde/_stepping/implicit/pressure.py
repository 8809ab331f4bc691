"""Eigenfunctions for a multiplier such as a pressure, on which its Schur complement is a number.

In a short step of a flow, that complement is D Dᵀ, for the divergence D between the two spaces. It
is the sum over the axes of Eₐ ⊗ B ⊗ …, where Eₐ comes from the normal velocity along axis a, and B
from a tangential one along each other axis. So the eigenvectors of E v = k² B v diagonalise it
exactly, as in Fischer, *An overlapping Schwarz method for spectral element solution of the
incompressible Navier-Stokes equations* (1997).
"""

import functools

import numpy as np
from jaxtyping import Array, Float

from ...._jax.arrays import like
from ..._space.eigenbases import Eigenbasis
from ..._space.interval import Ends, interval
from ..._space.layout import Layout
from ..._tracing.terms import Term


@functools.lru_cache(maxsize=16)
def _eigenpairs(
    count: int, trim: int, own: Ends, normal: Ends, tangential: Ends
) -> tuple[np.ndarray, np.ndarray]:
    """The wave numbers on [-1, 1], and the vectors in the basis that is orthonormal in L²."""
    pressure = interval(count, own, 0)
    kept = pressure.free & (np.arange(count) < count - trim)

    def seen_by(ends: Ends, order: int) -> np.ndarray:
        velocity = interval(count, ends, 0)
        test = velocity.table(0)[:, velocity.free].T * velocity.weights
        return test @ pressure.table(order)[:, kept]

    _, sizes, rotation = np.linalg.svd(seen_by(tangential, 0), full_matrices=False)
    whitening = rotation.T / sizes
    _, waves, rotation = np.linalg.svd(seen_by(normal, 1) @ whitening)
    waves = np.pad(waves, (0, len(rotation) - len(waves)))
    # A constant has no slope, and must not seem to have one.
    waves = np.where(waves > np.finfo(float).eps ** 0.5, waves, 0)
    return waves[::-1], np.eye(count)[:, kept] @ whitening @ rotation[::-1].T


def multiplier_lines(
    layout: Layout, i: int, constraint: tuple[Term, ...], half_widths: Float[Array, " dim"]
) -> list[Eigenbasis]:
    """The eigenbasis along each axis of multiplier i, whose row reads these terms."""

    def line(axis: int) -> Eigenbasis:
        own = layout.ends[i][axis]
        normal = [layout.ends[j][axis] for j, orders in constraint if orders[axis]]
        tangential = [layout.ends[j][axis] for j, orders in constraint if not orders[axis]]
        count = layout.box[axis]
        trim = layout.trims[i][axis]
        waves, vectors = _eigenpairs(count, trim, own, [*normal, own][0], [*tangential, own][0])
        weights = interval(count, own, 0).weights
        waves, vectors, weights, one = (like(a, half_widths) for a in (waves, vectors, weights, 1))
        return Eigenbasis(vectors, waves / half_widths[axis], weights, one)

    return list(map(line, range(layout.cell.dim)))

"""Units for the blocks of a system, in which a norm of the whole vector weighs them all fairly.

Let Mᵢⱼ be the order of magnitude of the Jacobian's block (i, j). A block j of size aⱼ then drives
block i to about Gᵢⱼ aⱼ, with Gᵢⱼ = Mᵢⱼ / Mᵢᵢ. The *driven size* of a block is the largest that it
gets from itself or along any chain of such couplings. In these units no block of the Jacobian
outweighs the diagonal of its row, whatever units the user chose. This is the max-plus scaling of
Schneider and Schneider, *Max-balancing weighted directed graphs and matrix scaling* (1991), in its
simplest form. All of it is done on logarithms, so nothing overflows.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .vectors import PerBlock

# log Mᵢⱼ, which is −∞ where row i does not depend on block j.
Coupling = Float[Array, "blocks blocks"]


class Units(NamedTuple):
    """The driven sizes, which may be zero, and positive units for the unknowns and the rows."""

    driven: PerBlock
    unknowns: PerBlock
    rows: PerBlock


def _product(left: Coupling, right: Coupling) -> Coupling:
    """The matrix product with max for plus and plus for times."""
    return (left[:, :, None] + right[None]).max(axis=1)


def _diagonal(coupling: Coupling) -> PerBlock:
    """log Mᵢᵢ. A constraint has none, so its Schur complement Mᵢⱼ Mⱼᵢ / Mⱼⱼ stands in."""
    own = jnp.diagonal(coupling)
    present = own > -np.inf
    schur = jnp.where(present[None], coupling + coupling.T - own[None], -np.inf).max(axis=1)
    diagonal = own
    for stand_in in (schur, coupling.max(axis=1), 0):
        diagonal = jnp.where(diagonal > -np.inf, diagonal, stand_in)
    return diagonal


def _chains(coupling: Coupling) -> Coupling:
    """The logarithm of the largest product of G along a chain from block j to block i."""
    count = len(coupling)
    is_diagonal = np.eye(count, dtype=bool)
    links = jnp.where(is_diagonal, -np.inf, coupling - _diagonal(coupling)[:, None])

    def longer(power: Coupling, _: None) -> tuple[Coupling, Coupling]:
        return _product(links, power), power

    # Entry k holds the chains of k + 1 links.
    _, powers = lax.scan(longer, links, length=count)
    lengths = np.arange(1, count + 1, dtype=coupling.dtype)[:, None, None]
    # A loop that amplifies would drive without end, so its mean factor is taken off every link.
    loop = jnp.where(is_diagonal[None], powers / lengths, -np.inf).max(initial=0)
    return jnp.where(is_diagonal, 0, (powers - lengths * loop).max(axis=0))


def driven_sizes(coupling: Coupling, sizes: PerBlock) -> PerBlock:
    """How large each block is, or the others could make it."""
    return jnp.exp((_chains(coupling) + jnp.log(sizes)[None]).max(axis=1))


def units_for(coupling: Coupling, sizes: PerBlock) -> Units:
    precision = np.finfo(sizes.dtype)
    chains = _chains(coupling)
    driven = (chains + jnp.log(sizes)[None]).max(axis=1)
    live = driven > -np.inf
    # A block that stays zero gets a unit at which it is negligible to those that it drives. Pivots
    # then never mix it with them, so it stays zero exactly.
    felt_at = jnp.where(live[:, None], driven[:, None] - chains, np.inf).min(axis=0)
    negligible = jnp.where(felt_at < np.inf, felt_at + float(np.log(precision.eps)) / 2, 0)
    unknowns = jnp.where(live, driven, negligible)

    def in_range(logarithms: PerBlock) -> PerBlock:
        """Far enough from underflow and overflow for the digits of a vector to fit beside it."""
        limit = -float(np.log(precision.tiny / precision.eps))
        return jnp.exp(jnp.clip(logarithms, -limit, limit))

    return Units(jnp.exp(driven), in_range(unknowns), in_range(unknowns + _diagonal(coupling)))

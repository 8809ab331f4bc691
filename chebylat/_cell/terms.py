"""A lattice's basis functions as sums of plain Chebyshev modes."""

from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._kernels.arrays import SMALL, like, put, take


@dataclass(frozen=True, eq=False)
class Terms:
    """Basis function `owners[t]` holds `weights[t]` × T_`modes[t]`. No mode appears twice.

    The first `size` terms are the first mode of each basis function, in coefficient order. The
    rest are the other modes of ties. A basis function without a tie has the single weight 1.
    """

    size: int
    modes: Int[np.ndarray, "terms dim"]
    owners: Int[np.ndarray, " terms"]
    weights: Float[np.ndarray, " terms"]

    def __post_init__(self) -> None:
        for table in (self.modes, self.owners, self.weights):
            table.flags.writeable = False

    @cached_property
    def box(self) -> tuple[int, ...]:
        """The shape of the smallest dense array of coefficients that holds every mode."""
        return tuple(int(column.max()) + 1 for column in self.modes.T)

    @cached_property
    def tied(self) -> Int[np.ndarray, " ties"]:
        """The basis functions that have several modes."""
        return np.unique(self.owners[self.size :])

    @property
    def pure_modes(self) -> Int[np.ndarray, "pure dim"]:
        """The modes that the lattice reproduces exactly: those in no tie."""
        return np.delete(self.modes[: self.size], self.tied, axis=0)

    def expand(self, coefficients: Float[Array, " size"]) -> Float[Array, " terms"]:
        """The plain Chebyshev coefficient of each term."""
        if not len(self.tied):
            return coefficients
        others = take(coefficients, self.owners[self.size :])
        if self.size <= SMALL:
            return jnp.concatenate([coefficients, others]) * like(self.weights, others)
        joined = jnp.concatenate([coefficients, others * like(self.weights[self.size :], others)])
        firsts = take(coefficients, self.tied) * like(self.weights[self.tied], others)
        return put(joined, self.tied, firsts)

    def collapse(self, terms: Float[Array, " terms"]) -> Float[Array, " size"]:
        """Undo `expand`, for a polynomial that the basis spans."""
        leading = terms[: self.size]
        if not len(self.tied):
            return leading
        if self.size <= SMALL:
            return leading / like(self.weights[: self.size], leading)
        whole = take(leading, self.tied) / like(self.weights[self.tied], leading)
        return put(leading, self.tied, whole)

    def to_dense(self, coefficients: Float[Array, " size"]) -> Float[Array, "*box"]:
        """The plain Chebyshev coefficients, in an array of shape `box`."""
        places = np.asarray(np.ravel_multi_index(tuple(self.modes.T), self.box))
        empty = jnp.zeros_like(coefficients, shape=int(np.prod(self.box)))
        return put(empty, places, self.expand(coefficients)).reshape(self.box)


def tie_weights(modes: Int[np.ndarray, "... dim"]) -> Float[np.ndarray, "..."]:
    """The reciprocal of each mode's squared Chebyshev norm.

    Sharing a place in these proportions gives the basis function of least norm.
    """
    return 2.0 ** np.count_nonzero(modes, axis=-1)

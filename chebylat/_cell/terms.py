"""A lattice's basis functions as sums of plain Chebyshev modes.

Modes of equal norm that agree on the nodes, up to sign, are a *tie*: they share one coefficient.
To *expand* coefficients is to give each mode its share, plain[t] = weights[t] × c[owners[t]].
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from .._jax.arrays import SMALL, like, put, take

Modes = Int[np.ndarray, "n axes"]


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
        # Few functions are tied, so a large series multiplies only those.
        joined = jnp.concatenate([coefficients, others * like(self.weights[self.size :], others)])
        firsts = take(coefficients, self.tied) * like(self.weights[self.tied], others)
        return put(joined, self.tied, firsts)

    def expand_in_numpy(
        self, coefficients: Inexact[np.ndarray, "size *value"]
    ) -> Inexact[np.ndarray, "terms *value"]:
        """`expand`, for code that must not wait for a compilation."""
        weights = self.weights.astype(np.finfo(coefficients.dtype).dtype)
        return (coefficients[self.owners].T * weights).T

    def lay_out(
        self, coefficients: Float[Array, " size"], layouts: Sequence[Int[np.ndarray, "..."]]
    ) -> list[Float[Array, "..."]]:
        """`expand(coefficients)[layout]` for each layout, in which one past the last term is zero.

        Folding the expansion into the gather leaves one kernel to compile per layout, where
        `expand` and a gather are several. That shortens the first evaluation of every series.
        """
        count = len(self.modes)
        shared = np.concatenate([self.tied, np.arange(self.size, count)])
        shares = take(coefficients, self.owners[shared]) * like(self.weights[shared], coefficients)
        pool = jnp.concatenate([coefficients, shares, jnp.zeros(1, coefficients.dtype)])
        places = np.arange(count + 1, dtype=np.int32)
        places[shared] = self.size + np.arange(len(shared))
        places[count] = len(pool) - 1
        return [take(pool, places[layout]) for layout in layouts]

    def dense_layout(self) -> Int[np.ndarray, "*box"]:
        """The layout that puts each term at its mode. Unlike `to_dense`, it tables the box."""
        layout = np.full(self.box, len(self.modes), np.int32)
        layout[tuple(self.modes.T)] = np.arange(len(self.modes))
        return layout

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

    def to_dense_in_numpy(
        self, coefficients: Inexact[np.ndarray, "size *value"]
    ) -> Inexact[np.ndarray, "..."]:
        """`to_dense`, with any value axes after those of the box."""
        dense = np.zeros(self.box + coefficients.shape[1:], coefficients.dtype)
        dense[tuple(self.modes.T)] = self.expand_in_numpy(coefficients)
        return dense


def tie_weights(modes: Int[np.ndarray, "... dim"]) -> Float[np.ndarray, "..."]:
    """The reciprocal of each mode's squared Chebyshev norm.

    Sharing a place in these proportions gives the basis function of least norm.
    """
    return 2.0 ** np.count_nonzero(modes, axis=-1)

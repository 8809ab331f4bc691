"""Moving a polynomial, unchanged, to a cell that reproduces all of its modes."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._jax.arrays import take
from .basis import terms_of
from .cell import Cell
from .staircase import distinct_modes


def find(
    wanted: Int[np.ndarray, "n dim"], modes: Int[np.ndarray, "m dim"]
) -> Int[np.ndarray, " n"]:
    """The row of `modes` that equals each wanted mode, or `len(modes)` for none."""
    distinct, places = distinct_modes(np.concatenate([modes, wanted]))
    rows = np.full(len(distinct), len(modes), np.int32)
    rows[places[: len(modes)]] = np.arange(len(modes))
    return rows[places[len(modes) :]]


def collect(
    wanted: Int[np.ndarray, "n dim"], modes: Int[np.ndarray, "m dim"], plain: Float[Array, " m"]
) -> Float[Array, " n"]:
    """The coefficient of each wanted mode in Σ plain × T_modes."""
    return take(jnp.pad(plain, (0, 1)), find(wanted, modes))


@functools.lru_cache(maxsize=256)
def holds(target: Cell, source: Cell) -> bool:
    """Whether `embed` applies."""
    if target == source or target.size < source.size:
        return target == source
    pure = terms_of(target).pure_modes
    return bool(np.all(find(terms_of(source).modes, pure) < len(pure)))


def embed(source: Cell, target: Cell, coefficients: Float[Array, " size"]) -> Float[Array, " more"]:
    if source == target:
        return coefficients
    terms = terms_of(source)
    return collect(terms_of(target).modes[: target.size], terms.modes, terms.expand(coefficients))

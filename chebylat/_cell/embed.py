"""Moving a polynomial, unchanged, to a cell that reproduces all of its modes."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._jax.arrays import take
from .basis import terms_of
from .cell import Cell
from .sparse import widened
from .staircase import find
from .terms import Modes


def collect(
    wanted: Int[np.ndarray, "n dim"], modes: Int[np.ndarray, "m dim"], plain: Float[Array, " m"]
) -> Float[Array, " n"]:
    """The coefficient of each wanted mode in Σ plain × T_modes."""
    return take(jnp.pad(plain, (0, 1)), find(wanted, modes))


def _comparable(source: Cell, target: Cell) -> Sequence[Modes]:
    """The terms of two cells, in one form."""
    if source.sparse and target.sparse:
        return widened(source.sparse.factors, target.sparse.factors)
    return terms_of(source).modes, terms_of(target).modes


@functools.lru_cache(maxsize=256)
def holds(target: Cell, source: Cell) -> bool:
    """Whether `embed` applies."""
    if target == source or target.size < source.size:
        return target == source
    wanted, modes = _comparable(source, target)
    pure = modes if target.sparse else terms_of(target).pure_modes
    return bool(np.all(find(wanted, pure) < len(pure)))


def embed(source: Cell, target: Cell, coefficients: Float[Array, " size"]) -> Float[Array, " more"]:
    if source == target:
        return coefficients
    modes, wanted = _comparable(source, target)
    plain = coefficients if source.sparse else terms_of(source).expand(coefficients)
    return collect(wanted[: target.size], modes, plain)

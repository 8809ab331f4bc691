"""The interpolants of a batch of pieces, and what their last coefficients say."""

import functools
import math

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from .._accuracy.spectrum import magnitudes
from .._cell.cell import Cell
from .._jax.arrays import columnwise, like
from .._jax.compiling import jit_quickly
from .._lattice.lattice import Lattice, cell_of
from .._sampling.direct import nodes_of
from .._sampling.sampler import Sampler
from .._transform import to_coefficients, to_values
from .._transform.tail import shells_of, tail_error
from .pieces import Fitted, Pieces
from .probe import probe

# One compiled program takes so many values at once, in at most so many pieces.
_VALUES_AT_ONCE = 2**16
_PIECES_AT_ONCE = 64


def _outer_modes(cell: Cell) -> Bool[np.ndarray, " size"]:
    """The modes in the outer shell of any axis."""
    return (np.asarray(shells_of(cell))[:, 0] == 0).any(axis=0)


@jit_quickly
def _transformed(cell: Cell, values: Inexact[Array, "count size components"]) -> tuple[Array, ...]:
    def one(values: Array) -> tuple[Array, ...]:
        coefficients = columnwise(functools.partial(to_coefficients, cell), values)
        last = coefficients * like(_outer_modes(cell)[:, None], coefficients)
        detail = abs(columnwise(functools.partial(to_values, cell), last)).sum(axis=1)
        return coefficients, tail_error(cell, coefficients), detail.argmax()

    return jax.vmap(one)(values)


class Interpolator:
    """One lattice, on any pieces.

    Attributes:
        scale: The largest magnitude at a node inside a piece. A face may lie right beside a pole,
            whose value would make every error look small.
    """

    def __init__(self, f: Sampler, lattice: Lattice) -> None:
        self.f = f
        self.lattice = lattice
        self.scale = 0.0
        self._nodes = nodes_of(lattice)
        self._degree = lattice.euclidean_degree

    def __call__(self, pieces: Pieces) -> Fitted:
        points, values = probe(self.f, pieces, pieces.spread(self._nodes), self._degree)
        inside = values[:, (abs(self._nodes) < 1).all(axis=1)]
        self.scale = max(self.scale, float(abs(inside).max(initial=0)))
        coefficients, estimates, roughest = self._transform(values)
        return Fitted(
            boxes=pieces.boxes,
            margins=pieces.margins,
            worst_points=pieces.worst_points,
            stalls=pieces.stalls,
            coefficients=coefficients,
            estimates=estimates,
            measured=np.zeros(len(pieces)),
            roughest=points[np.arange(len(pieces)), roughest],
        )

    def _transform(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """In chunks of one length, so that it compiles once."""
        columns = values.reshape(*values.shape[:2], math.prod(values.shape[2:]))
        length = int(np.clip(_VALUES_AT_ONCE // max(columns[0].size, 1), 1, _PIECES_AT_ONCE))
        padded = np.pad(columns, [(0, -len(values) % length), (0, 0), (0, 0)])
        chunks = np.split(padded, len(padded) // length)
        results = [_transformed(cell_of(self.lattice), chunk) for chunk in chunks]
        parts = [np.concatenate(part)[: len(values)] for part in zip(*results, strict=True)]
        return parts[0].reshape(values.shape), parts[1].astype(float), parts[2]


def sizes_of(pieces: Fitted) -> Float[np.ndarray, "count size"]:
    """The magnitude of each coefficient, the largest of its components."""
    shape = pieces.coefficients.shape
    return magnitudes(pieces.coefficients.reshape(shape[0] * shape[1], *shape[2:])).reshape(
        shape[:2]
    )

"""From samples along one axis to the first Chebyshev coefficients of the spline through them.

With the B-splines B_j on not-a-knot knots, the spline Σ a_j B_j meets the samples y if C a = y, for
the banded matrix C_ij = B_j(x_i). That is totally positive, so C = L U needs no pivots (de Boor,
*A Practical Guide to Splines*, chapter XIII). With x = cos θ, the coefficient of T_k is

    c_k = (2 / π) ∫ Σ a_j B_j(cos θ) cos kθ dθ  over (0, π),  or half of that for k = 0.

Gauss rules between the knots take these integrals to rounding, so no higher mode is aliased. A
short axis gets the whole map as one matrix. A long one keeps its banded factors.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._cell.cell import Cell
from .._evaluate import evaluate
from .._jax.arrays import PRECISION, matmul, take, transpose
from .._lattice.box import centres, from_reference, half_widths

Coordinates = Float[np.ndarray, " n"]
Bounds = tuple[float, float]
Lines = Float[Array, "before n after"]

# These bound time and memory: the entries of a matrix, and those of a table that exist at once.
_MOST_ENTRIES = 2**24
_CHUNK_ENTRIES = 2**22
# Knots that are uniform in x lie far apart in θ near the faces. So the angle gets an interval for
# every so many of them too.
_KNOTS_PER_INTERVAL = 8


class DenseProjection(NamedTuple):
    matrix: Float[np.ndarray, "count n"]

    def __call__(self, count: int, lines: Lines) -> Float[Array, "before count after"]:
        matrix = jnp.asarray(self.matrix).astype(lines.dtype)
        if lines.shape[2] == 1:
            return matmul(lines[..., 0], matrix.T)[..., None]
        copies = lax.broadcast(matrix, lines.shape[:1])
        return lax.dot_general(copies, lines, (((2,), (1,)), ((0,), (0,))), PRECISION)


class BandedProjection(NamedTuple):
    """The factors of C, and the rule of the integrals.

    Attributes:
        lower: Row i of L, from the column i − order to its diagonal.
        upper: The same for U with its rows and columns reversed.
        firsts: The first B-spline that does not vanish at each node.
        weights: That one and the next ones there, times the node's weight.
    """

    lower: Float[np.ndarray, "n order+1"]
    upper: Float[np.ndarray, "n order+1"]
    nodes: Float[np.ndarray, " m"]
    firsts: Int[np.ndarray, " m"]
    weights: Float[np.ndarray, "m order+1"]

    def __call__(self, count: int, lines: Lines) -> Float[Array, "before count after"]:
        line = Cell((max(1, 2 * count - 2),), ((0.0,),), (1,))
        tables = self.lower, self.upper, self.nodes, self.weights
        lower, upper, nodes, weights = (jnp.asarray(own).astype(lines.dtype) for own in tables)
        sums = transpose(lambda c: evaluate(line, c, nodes[:, None]), jnp.zeros(count, lines.dtype))

        def project(samples: Float[Array, " n"]) -> Float[Array, " count"]:
            spline = _substituted(upper, _substituted(lower, samples)[::-1])[::-1]
            terms = (take(spline, self.firsts + j) * weights[:, j] for j in range(weights.shape[1]))
            return sums(functools.reduce(jnp.add, terms)).at[0].multiply(0.5)

        rows = lax.collapse(lines.swapaxes(1, 2), 0, 2)
        found = lax.map(project, rows, batch_size=max(1, _CHUNK_ENTRIES // len(nodes)))
        return found.reshape(lines.shape[0], lines.shape[2], count).swapaxes(1, 2)


Projection = DenseProjection | BandedProjection


def _substituted(bands: Float[Array, "n order+1"], load: Float[Array, " n"]) -> Float[Array, " n"]:
    """The solution of a lower triangular system."""

    def advance(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        band, given = row
        found = (given - jnp.sum(band[:-1] * last)) / band[-1]
        return jnp.append(last[1:], found), found

    return lax.scan(advance, jnp.zeros_like(bands[0, 1:]), (bands, load))[1]


def _knots(x: Coordinates, order: int) -> Coordinates:
    """At the samples for an odd order, and between them for an even one, as SciPy has them."""
    places = x if order % 2 else x[1:] / 2 + x[:-1] / 2
    skipped = (order + 1) // 2
    return np.concatenate([[x[0]] * (order + 1), places[skipped:-skipped], [x[-1]] * (order + 1)])


def _rule(knots: Coordinates, order: int, count: int) -> tuple[Coordinates, Coordinates]:
    """Angles, and weights that add up to 2, for a spline times cos kθ with any k below `count`."""
    # The spline's own powers of cos θ are waves too.
    waves = count + order
    intervals = max(waves, len(knots) // _KNOTS_PER_INTERVAL)
    ends = np.union1d(np.arccos(knots.clip(-1, 1)), np.linspace(0, np.pi, intervals + 1))
    # On a width h, a polynomial of degree d − 1 is off cos kθ by about (k h / 4)^d / d!.
    quarter = waves * np.pi / intervals / 4
    spare = next(d for d in itertools.count(1) if 1 + quarter**d / math.factorial(d) == 1)
    nodes, weights = np.polynomial.legendre.leggauss(math.ceil((order + spare) / 2))
    halves = np.diff(ends)[:, None] / 2
    return (ends[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel() * 2 / np.pi


def _bands(factor: Any, offsets: range) -> Float[np.ndarray, "n order+1"]:
    """Diagonals of a sparse triangular matrix as columns, each entry in its own row."""
    return np.column_stack([np.pad(factor.diagonal(k), (max(-k, 0), max(k, 0))) for k in offsets])


def _built(x: Coordinates, bounds: Bounds, order: int, count: int, dense: bool) -> Projection:
    # These take a while to import, and nothing else needs them.
    from scipy.interpolate import BSpline
    from scipy.sparse.linalg import splu

    # Counted from where they are nearest to zero, the coordinates keep all their digits.
    origin = np.clip(0, x[0], x[-1])
    x = x - origin
    domain = ((bounds[0] - origin, bounds[1] - origin),)
    knots = _knots(x, order)
    factors = splu(BSpline.design_matrix(x, knots, order).tocsc(), "NATURAL", diag_pivot_thresh=0)
    angles, weights = _rule((knots - centres(domain)) / half_widths(domain), order, count)
    nodes = np.cos(angles)
    splines = BSpline.design_matrix(
        from_reference(domain[0], nodes), knots, order, extrapolate=True
    )
    if not dense:
        return BandedProjection(
            lower=_bands(factors.L, range(-order, 1)),
            upper=_bands(factors.U, range(order, -1, -1))[::-1],
            nodes=nodes,
            firsts=splines.indices[:: order + 1].astype(np.int32),
            weights=splines.data.reshape(-1, order + 1) * weights[:, None],
        )
    blocks = np.array_split(np.arange(count), math.ceil(count * len(angles) / _CHUNK_ENTRIES))
    moments = [splines.T @ (weights[:, None] * np.cos(np.outer(angles, k))) for k in blocks]
    matrix = factors.solve(np.hstack(moments), "T").T
    matrix[0] /= 2
    return DenseProjection(np.ascontiguousarray(matrix))


@functools.lru_cache(maxsize=8)
def _cached(x: bytes, bounds: Bounds, order: int, count: int, _x64: bool) -> Projection:
    # JAX 0.10.0 remembers an array's type, so each setting of x64 needs an array of its own.
    return _built(np.frombuffer(x).copy(), bounds, order, count, dense=True)


def projection_for(x: Coordinates, bounds: Bounds, order: int, count: int) -> Projection:
    """Onto `count` coefficients, from samples at ascending coordinates that cover `bounds`."""
    if count * (count + len(x)) <= _MOST_ENTRIES:
        return _cached(x.tobytes(), bounds, order, count, jnp.result_type(float) == np.float64)
    return _built(x, bounds, order, count, dense=False)

"""The roots of a piecewise function.

Two pieces agree on their cut only to within their errors. So each is searched for the places where
it is zero to within its own error, and places that touch across a cut are one root.
"""

import jax
import numpy as np
from jaxtyping import Float

from .._cell.basis import terms_of
from .._lattice.box import centres, from_reference, half_widths
from .._lattice.lattice import cell_of
from .._lattice.partition import Partition
from .._series.piecewise import Piecewise
from .polish import Points, polish, touching_groups
from .subdivision import subdivide
from .system import MARGIN, PolynomialSystem

# A piece whose measured error is above this share of its variation has no shape to find roots in.
# A choice: a kink leaves about 1 / degree, and a jump or a pole about 1.
_MOST_ERROR = 1e-2
# Below this degree, which is the least that `piecewise` chooses, the last coefficients tell no
# error. Such pieces are exact polynomials, as those of a spline are.
_LEAST_TELLING_DEGREE = 8


def _unresolved(partition: Partition, piece: int) -> ValueError:
    return ValueError(
        f"The piece {partition.lattice_of(piece).domain} may hold a root, but it is not resolved, "
        "as when `min_width` keeps a pole or a jump in it. Lower `min_width`, or take "
        "`roots(p.piece(i))` of the pieces whose `errors` are small."
    )


def _roots_of_piece(
    partition: Partition, piece: int, coefficients: np.ndarray, errors: np.ndarray
) -> tuple[Points, Points]:
    """Its roots, and how far each is uncertain."""
    lattice = partition.lattice_of(piece)
    domain = lattice.domain
    system = PolynomialSystem.of(terms_of(cell_of(lattice)), coefficients, domain, errors)
    try:
        reference, widths = polish(system, *subdivide(system))
    except ValueError as error:
        # Even a double root is known only to half the digits, so such a piece is one point.
        if np.all(
            half_widths(domain) <= np.sqrt(system.eps) * half_widths(partition.lattice.domain)
        ):
            return centres(domain)[None], half_widths(domain)[None] * MARGIN
        raise ValueError(
            f"{error} That is on the piece {domain}, whose estimated error of {errors.max():.1e} "
            "stands for rounding. If `min_width` has left it not resolved, that is why: take "
            "`roots(p.piece(i))` of the other pieces."
        ) from None
    points = np.column_stack(list(map(from_reference, domain, reference.T)))
    return points, (widths + system.slack) * half_widths(domain)


def roots_of_pieces(
    partition: Partition, stack: Float[np.ndarray, "count size dim"]
) -> Float[np.ndarray, "roots dim"]:
    components = Piecewise(partition, jax.device_put(stack))
    errors = np.column_stack([component.errors for component in components])
    terms = terms_of(cell_of(partition.lattice))
    is_measured = (
        partition.measured.errors > 0 if partition.measured else np.zeros(len(stack), bool)
    )
    if min(terms.box) <= _LEAST_TELLING_DEGREE:
        errors[~is_measured] = 0
    sizes = abs(terms.expand_in_numpy(stack.swapaxes(0, 1).astype(float)))
    varies = terms.modes.any(axis=1)
    # Since |T_k| ≤ 1, a function whose constant outweighs its other coefficients has no root.
    may_vanish = sizes[~varies][0] <= MARGIN * (sizes[varies].sum(axis=0) + errors)
    last_points = partition.last_points(stack.dtype)
    found = [np.empty((2, 0, partition.lattice.dim))]
    with np.errstate(all="ignore"):
        for piece in np.flatnonzero(may_vanish.all(axis=1)).tolist():
            points, radii = _roots_of_piece(partition, piece, stack[piece], errors[piece])
            has_no_shape = np.any(errors[piece] > _MOST_ERROR * sizes[varies, piece].sum(axis=0))
            if len(points) and is_measured[piece] and has_no_shape:
                raise _unresolved(partition, piece)
            found.append(np.stack([np.minimum(points, last_points[piece]), radii]))
    points, radii = np.concatenate(found, axis=1)
    if len(points):
        labels = touching_groups(points - radii, points + radii)
        # Of each group, the one that is known best.
        order = np.lexsort([radii.prod(axis=1), labels])
        points = points[order[np.unique(labels[order], return_index=True)[1]]]
    return points.astype(stack.dtype)

"""The best rule within a number of nodes.

Each code offers its largest rule. The one chosen has the least error on a model function, whose
Legendre coefficients fall like exp(−rate ‖k‖_power).
"""

import bisect
import functools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.arrays import working_dtype
from .._kernels.inputs import X64_REMEDY
from .._lattice.arguments import DomainLike, check_domain, integer
from .._lattice.box import check_resolved, from_reference, half_widths
from .._lattice.codes import MOST_DIM
from .._lattice.periods import Motif
from .._lattice.walls import motifs_for, walls_of
from .rule import Rule, shifted

# The eigenvalues of a longer rule would take seconds.
_LONGEST = 2048
# The model's numbers were tuned on benchmarks/integration.py. They decide which nodes a call
# returns, which is a promise, so they are no longer open to tuning.
_RATE = 1.0
_POWER = 1.2
# The most coordinates and weights of a rule. They fill 4 GiB in float64, and more to build.
_MOST_ENTRIES = 2**29


def _largest(motif: Motif, most: int) -> Rule | None:
    """The code's largest rule of `most` nodes. Its orders differ by one at most."""
    dim = len(motif[0])

    def rule(total: int) -> Rule:
        counts = tuple(-(-(total - axis) // dim) for axis in range(dim))
        return Rule.of(motif, counts, _LONGEST)

    totals = range(dim, dim * (math.ceil(most ** (1 / dim)) + 1))
    fitting = bisect.bisect_right(totals, most, key=lambda total: rule(total).size)
    return rule(totals[fitting - 1]) if fitting else None


def _log_error(rule: Rule) -> float:
    """The first degrees that a rule misses lie along the reciprocal vectors of its code."""
    periods = 2.0 * np.multiply(rule.orders, rule.panels)
    squares = [
        len(axes) * math.log(2) - 2 * _RATE * n * np.linalg.norm(periods[list(axes)], _POWER)
        for axes, n in walls_of(rule.motif)
    ]
    return float(np.logaddexp.reduce(squares)) / 2


@functools.lru_cache(maxsize=256)
def best_rule(most: int, dim: int) -> Rule:
    # In 2-D the code gains nothing on Gauss, and in 3-D FCC nothing on BCC.
    motifs = motifs_for(dim)[: {2: 1, 3: 2}.get(dim)]
    rules = (_largest(shifted(motif), most) for motif in motifs)
    return min(filter(None, rules), key=_log_error)


def quadrature(
    max_points: int, dim: int, *, domain: DomainLike = None
) -> tuple[Float[Array, "size dim"], Float[Array, " size"]]:
    """The most accurate rule for smooth functions within `max_points` nodes.

    It averages products of Gauss and anti-Gauss rules over the words of a lattice's code, or is
    tensor Gauss-Legendre where that is better. The integral of f is about
    `weights @ jax.vmap(f)(points)`, which JAX can differentiate.

    Args:
        max_points: The most nodes, up to 2²⁹ / (dim + 1).
        dim: The number of axes, from 1 to 8.
        domain: One `(low, high)` per axis. The default is [-1, 1]^dim.

    Returns:
        The points, which lie inside the box, and their weights, which are positive.

    Examples:
        >>> points, weights = cl.quadrature(200, 3, domain=[(0, 1)] * 3)
        >>> print(f"{weights @ points.prod(axis=1):.4f}")
        0.1250
    """
    most = integer(max_points, "max_points", 1)
    dim = integer(dim, "dim", 1)
    if dim > MOST_DIM:
        raise ValueError(
            f"`dim` must be from 1 to {MOST_DIM}; got {dim}. Beyond, use `smolyak(...).weights` or "
            "Sobol points."
        )
    if most > (limit := _MOST_ENTRIES // (dim + 1)):
        raise ValueError(
            f"`max_points` may be at most {limit:,} in {dim}-D, where the rule fills 4 GiB; got "
            f"{most:,}. Lower it, or split the box and add up the parts."
        )
    domain = check_domain(domain, dim)
    dtype = working_dtype()
    check_resolved(domain, dtype)
    rule = best_rule(most, dim)
    limits = np.finfo(dtype)
    with np.errstate(over="ignore"):
        weights = functools.reduce(np.multiply, 2 * half_widths(domain), rule.weights())
    if not float(limits.tiny) <= weights.min() <= weights.max() <= float(limits.max):
        remedy = f"{X64_REMEDY}, or scale" if limits.bits < 64 else "Scale"
        raise ValueError(f"{dtype} cannot hold the weights on this box. {remedy} the variables.")
    points = np.column_stack(list(map(from_reference, domain, rule.points().T))).astype(dtype)
    # Rounding must not put a node on a face, where the function may be singular.
    low, high = np.array(domain, dtype).T
    points = np.clip(points, np.nextafter(low, high), np.nextafter(high, low))
    return jnp.asarray(points), jnp.asarray(weights.astype(dtype))

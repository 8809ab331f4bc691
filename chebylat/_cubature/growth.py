"""The next rule, from the Gauss nodes that each axis seems to need."""

import numpy as np
from jaxtyping import Float

from .rule import Rule, rule_within, shifted

# Tuned, and judged by the samples in benchmarks/integration.py.
# The first order, by dimension. Beyond, it is the least, 2.
_FIRST_ORDER = {1: 8, 2: 5, 3: 4, 4: 3, 5: 3}
_LEAST_ORDER = 2
# No step multiplies the nodes by much more than this. Each axis's factor has bounds of its own.
_MOST_GROWTH = 12
_AXIS_GROWTH = (1.5, 3)
# An axis that grows at all grows by one node, and one for every so many that it has.
_LEAST_STEP = 10
# A need that is far off is approached no nearer than this factor, where it is predicted again.
_APPROACH = 1.7
# An axis that seems to need this many times its nodes is far from resolved.
_UNRESOLVED = 4
# A rule that shrinks some axes must still be this many times as large, so that refinement ends.
_LEAST_GROWTH = 1.05


def first_rule(dim: int, most: float) -> Rule | None:
    """The rule of the two complementary words to start from, if one has at most `most` nodes."""
    motif = shifted(((0.0,) * dim, (0.5,) * dim))
    return rule_within(motif, np.full(dim, _FIRST_ORDER.get(dim, _LEAST_ORDER)), most, _LEAST_ORDER)


def smallest_size(dim: int) -> int:
    motif = shifted(((0.0,) * dim, (0.5,) * dim))
    return Rule(motif, (_LEAST_ORDER,) * dim, (1,) * dim).size


def next_rule(rule: Rule, wanted: Float[np.ndarray, " dim"], most: float) -> Rule | None:
    """A step towards `wanted` nodes per axis, unless no larger rule has at most `most` in all."""
    counts = rule.counts
    growing = wanted > counts
    least = counts + 1 + counts // _LEAST_STEP
    factor = np.clip(_MOST_GROWTH ** (1 / max(1, growing.sum())), *_AXIS_GROWTH)
    approach = np.minimum(wanted / _APPROACH, factor * counts)
    steps = np.where(wanted > factor * counts, approach, wanted)
    steps = np.where(growing, np.maximum(np.ceil(steps), least), counts)
    if np.any(wanted > _UNRESOLVED * counts):
        # While one axis is far from resolved, the others give back what they do not need.
        needed = np.minimum(counts, np.ceil(wanted) + 1).clip(_LEAST_ORDER)
        lean = rule_within(rule.motif, np.where(growing, steps, needed), most, _LEAST_ORDER)
        if lean is not None and lean.size > _LEAST_GROWTH * rule.size:
            return lean
    larger = rule_within(rule.motif, steps if growing.any() else least, most, _LEAST_ORDER)
    return larger if larger is not None and larger.size > rule.size else None

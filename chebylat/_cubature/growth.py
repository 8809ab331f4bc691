"""The first rule of `cubature`, and each next one."""

import numpy as np
from jaxtyping import Bool

from .rule import Rule, rule_within, shifted

# Tuned, and judged by the samples in benchmarks/integration.py.
# The first order, by dimension. Beyond, it is the least, 2.
_FIRST_ORDER = {1: 8, 2: 5, 3: 4, 4: 3, 5: 3}
_LEAST_ORDER = 2


def first_rule(dim: int, most: float) -> Rule | None:
    """The rule of the two complementary words to start from, if one has at most `most` nodes."""
    motif = shifted(((0.0,) * dim, (0.5,) * dim))
    return rule_within(motif, np.full(dim, _FIRST_ORDER.get(dim, _LEAST_ORDER)), most, _LEAST_ORDER)


def smallest_size(dim: int) -> int:
    motif = shifted(((0.0,) * dim, (0.5,) * dim))
    return Rule(motif, (_LEAST_ORDER,) * dim, (1,) * dim).size


def next_rule(rule: Rule, axes: Bool[np.ndarray, " dim"], most: float) -> Rule | None:
    """About twice the nodes, by more along `axes`, unless no larger rule has at most `most`."""
    counts = rule.counts
    grown = np.maximum(counts + 1, np.rint(counts * 2 ** (1 / axes.sum())))
    larger = rule_within(rule.motif, np.where(axes, grown, counts), most, _LEAST_ORDER)
    return larger if larger is not None and larger.size > rule.size else None

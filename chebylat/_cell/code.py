"""Bravais lattices, whose motif is a binary linear code or a shift of one.

An offset in {0, ½}^dim is a *word*, stored as an integer with bit i for axis i. Within the class
of residues r, *flipping* axis i turns r_i into period_i − r_i, and changes the mode's sign on the
sub-grids whose word has bit i. So a set of flips acts on the code as a Walsh function, named by
its *syndrome*, and the basis holds the flips of least norm for each syndrome.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Int

from .._jax.arrays import along
from .cell import Cell, norm_weights
from .terms import Terms, tie_weights


def to_word(bits: Iterable[float]) -> int:
    return sum(1 << axis for axis, bit in enumerate(bits) if bit)


def span(words: Iterable[int], most: float = math.inf) -> list[int]:
    """All sums of `words`, stopping once there are more than `most`.

    Bit j of a sum's index says whether it takes the j-th independent word.
    """
    sums = [0]
    for word in words:
        if len(sums) <= most and word not in sums:
            sums += [word ^ other for other in sums]
    return sums


@dataclass(frozen=True)
class Code:
    """A motif as the words `shift ^ words[message]`, where `grids[message]` is each one's place."""

    dim: int
    shift: int
    words: tuple[int, ...]
    grids: tuple[int, ...]

    @property
    def rank(self) -> int:
        return len(self.words).bit_length() - 1

    def syndrome(self, flips: Sequence[int]) -> int:
        return to_word(sum(self.words[1 << j] >> i for i in flips) % 2 for j in range(self.rank))

    def flip_sets(self, most: int) -> Iterator[tuple[int, ...]]:
        """Every set of at most `most` axes."""
        for count in range(most + 1):
            yield from itertools.combinations(range(self.dim), count)


@functools.lru_cache(maxsize=256)
def code_of(motif: tuple[tuple[float, ...], ...]) -> Code | None:
    """The motif as a code, or `None` if the lattice is composite."""
    if any(offset not in (0.0, 0.5) for point in motif for offset in point):
        return None
    places = {to_word(point): place for place, point in enumerate(motif)}
    shift = 0 if 0 in places else next(iter(places))
    words = span((word ^ shift for word in places), len(motif))
    if len(words) != len(motif):
        return None
    return Code(len(motif[0]), shift, tuple(words), tuple(places[shift ^ word] for word in words))


def _parity(words: Int[np.ndarray, "..."]) -> Int[np.ndarray, "..."]:
    return np.bitwise_count(words).astype(int) & 1


def _storage(cell: Cell, code: Code) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where the Walsh-Hadamard transform leaves each syndrome's coefficient.

    A sub-grid cannot see a class whose residue is half the period on an axis where its word has
    a bit. The sub-grids that remain are a subcode, told apart by its *pivot* bits of the message,
    and each of them stores the Walsh function of its own pivot bits.

    Returns:
        For each class, its kind: the set of axes on which it is at half the period. For each kind
        and syndrome, the sub-grid that stores it (−1 for none), and the parity of its sign there.
    """
    even = [axis for axis, period in enumerate(cell.periods) if period % 2 == 0]
    kinds = np.zeros(cell.classes, np.int32)
    halved = np.zeros(1, int)
    for bit, axis in enumerate(even):
        kinds[(slice(None),) * axis + (-1,)] |= 1 << bit
        halved = np.concatenate([halved, halved | 1 << axis])

    words = np.array(code.words)
    messages = np.arange(len(code.words))
    in_subcode = (words & halved[:, None]) == 0
    present = ((words ^ code.shift) & halved[:, None]) == 0
    leading_bits = np.array([1 << message.bit_length() >> 1 for message in range(len(words))])
    pivots = np.bitwise_or.reduce(in_subcode * leading_bits, axis=1)[:, None]

    def by_pivot_bits(members: np.ndarray, missing: int) -> np.ndarray:
        table = np.full(members.shape, missing)
        kind, message = np.nonzero(members)
        table[kind, message & pivots[kind, 0]] = message
        return table

    generators = by_pivot_bits(in_subcode, 0)
    reduced = np.zeros_like(generators)
    for j in range(code.rank):
        reduced |= _parity(generators[:, [1 << j]] & messages) << j
    stored = np.take_along_axis(by_pivot_bits(present, -1), reduced, axis=1)
    grids = np.where(stored < 0, -1, np.array(code.grids)[stored])
    return kinds.ravel(), grids, _parity((messages ^ reduced) & stored)


def _shortest_flips(cell: Cell, code: Code) -> list[tuple[tuple[int, ...], np.ndarray]]:
    """Each set of flips, with the classes in which no other of its syndrome has a lesser norm."""
    weights = norm_weights(cell.scale, cell.periods)
    # A flip adds (P − r)² − r² = P (P − 2r) to the squared norm.
    growth = [
        along(period * (period - 2 * np.arange(count)).astype(weights.dtype) * weight, i, cell.dim)
        for i, (period, count, weight) in enumerate(
            zip(cell.periods, cell.classes, weights, strict=True)
        )
    ]
    by_syndrome: dict[int, list[tuple[int, ...]]] = {}
    for flips in code.flip_sets(code.rank):
        # A set with a part of zero syndrome is longer than the same set without that part.
        if len(span(code.syndrome([axis]) for axis in flips)) == 1 << len(flips):
            by_syndrome.setdefault(code.syndrome(flips), []).append(flips)

    shortest = []
    nothing = np.zeros((1,) * cell.dim, weights.dtype)
    for rivals in by_syndrome.values():
        costs = [sum((growth[axis] for axis in flips), nothing) for flips in rivals]
        least = functools.reduce(np.minimum, costs)
        for flips, cost in zip(rivals, costs, strict=True):
            # Flipping half the period changes nothing; the set without that flip has the mode.
            wins = functools.reduce(np.logical_and, (growth[i] > 0 for i in flips), cost == least)
            shortest.append((flips, np.flatnonzero(np.broadcast_to(wins, cell.classes))))
    return sorted(shortest, key=lambda entry: [axis in entry[0] for axis in range(cell.dim)])


@functools.lru_cache(maxsize=16)
def bravais_basis(cell: Cell, code: Code) -> tuple[Terms, Bool[np.ndarray, " size"]]:
    """The basis, and which of its functions are minus the Walsh function stored in their place."""
    kinds, grids, parities = _storage(cell, code)
    positions = cell.positions()
    residues = np.indices(cell.classes, np.int32).reshape(cell.dim, -1)

    leading = np.empty((cell.dim, cell.size), np.int32)
    negated = np.zeros(cell.size, bool)
    found = np.zeros(cell.size, bool)
    modes = [leading]
    owners = [np.arange(cell.size, dtype=np.int32)]
    signs = [np.ones(cell.size)]
    for flips, classes in _shortest_flips(cell, code):
        syndrome = code.syndrome(flips)
        classes = classes[grids[:, syndrome][kinds[classes]] >= 0]
        kind = kinds[classes]
        owner = positions[grids[:, syndrome][kind], classes]
        mode = residues[:, classes]
        for axis in flips:
            mode[axis] = cell.periods[axis] - mode[axis]
        odd = (parities[:, syndrome] != sum(code.shift >> axis for axis in flips) % 2)[kind]

        # The flips come in the lexicographic order of their modes, so the first to arrive leads.
        first = ~found[owner]
        found[owner] = True
        leading[:, owner[first]] = mode[:, first]
        negated[owner[first]] = odd[first]
        modes.append(mode[:, ~first])
        owners.append(owner[~first])
        signs.append(np.where(odd[~first] == negated[owner[~first]], 1.0, -1.0))

    modes = np.concatenate(modes, axis=1).T
    owners = np.concatenate(owners)
    shares = tie_weights(modes)
    weights = np.concatenate(signs) * shares / np.bincount(owners, shares)[owners]
    return Terms(cell.size, modes, owners, weights), negated

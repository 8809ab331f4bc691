"""Equal boxes within [-1, 1]^dim, each with the system expanded anew on it."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int

# The rows of the halving matrix that exist at once.
_BLOCK = 256
# Derived: addresses are int64.
_ADDRESSES = 2**62
# Smaller entries count for nothing, and would slow the products down once they are subnormal.
_NEGLIGIBLE = 1e-100


def _upper_half(count: int) -> Iterator[Float[np.ndarray, "block degrees"]]:
    """The coefficients of each T_k((t + 1) / 2), a block of rows at a time, to bound the memory."""
    # Near t = 1 the recurrence errs by k^1.5 eps, so use what further digits the platform has.
    before, row = np.zeros((2, count + 2), np.longdouble)
    before[:2] = 0.5
    row[0] = 1
    for start in range(0, count, _BLOCK):
        stop = min(start + _BLOCK, count)
        block = np.empty((stop - start, stop))
        for k in range(start, stop):
            block[k - start] = row[:stop]
            # T_(k+1) = (t + 1) T_k − T_(k−1), where t T_j is the mean of its two neighbours.
            before[: k + 2] = row[: k + 2] - before[: k + 2] + row[1 : k + 3] / 2
            before[1 : k + 2] += row[: k + 1] / 2
            before[1] += row[0] / 2
            before, row = row, before
        yield np.where(abs(block) > _NEGLIGIBLE, block, 0)


@functools.cache
def _first_block() -> Float[np.ndarray, "block block"]:
    return next(_upper_half(_BLOCK))


def _halves(lines: Float[np.ndarray, "before n after"]) -> Float[np.ndarray, "before 2 n after"]:
    """The coefficients on the lower and the upper half of the middle axis."""
    before, count, after = lines.shape
    signs = (-1.0) ** np.arange(count)
    if count <= _BLOCK:
        upper = _first_block()[:count, :count].T
        both = np.concatenate([upper * signs * signs[:, None], upper])
        return (both @ lines).reshape(before, 2, count, after)
    columns = np.stack([lines * signs[:, None], lines], axis=1).transpose(2, 0, 1, 3)
    columns = columns.reshape(count, -1)
    total = np.zeros_like(columns)
    for block in _upper_half(count):
        stop = block.shape[1]
        total[:stop] += block.T @ columns[stop - len(block) : stop]
    halves = total.reshape(count, before, 2, after).transpose(1, 2, 0, 3)
    halves[:, 0] *= signs[:, None]
    return halves


@functools.lru_cache(maxsize=16)
def steepness(box: tuple[int, ...]) -> Float[np.ndarray, " modes"]:
    """Markov's bound on each mode's slopes, summed over the axes: |T_k′| ≤ k² on [-1, 1]."""
    return sum(k.astype(float) ** 2 for k in np.indices(box, sparse=True)).ravel()  # pyright: ignore[reportAttributeAccessIssue]


@dataclass(frozen=True, eq=False)
class PieceBatch:
    """The boxes are on the last axis of each array, which makes every step a long loop.

    Attributes:
        coefficients: Of each component, in the box's own coordinates.
        dropped: A bound on the value and the slope of what was cut from each component.
        centres: The middle of each box.
        addresses: The halves that led to each box, as binary digits. The boxes within one have the
            `span` addresses from its own on.
        half_widths: The same for all boxes.
    """

    coefficients: Float[np.ndarray, "dim *box m"]
    dropped: Float[np.ndarray, "dim m"]
    centres: Float[np.ndarray, "dim m"]
    addresses: Int[np.ndarray, " m"]
    half_widths: Float[np.ndarray, " dim"]

    @staticmethod
    def whole(dense: Float[np.ndarray, "dim *box"]) -> "PieceBatch":
        zeros = np.zeros((len(dense), 1))
        return PieceBatch(
            dense[..., None], zeros, zeros, np.zeros(1, np.int64), np.ones(len(dense))
        )

    def __len__(self) -> int:
        return self.centres.shape[1]

    def __getitem__(self, kept: Bool[np.ndarray, " m"]) -> "PieceBatch":
        if kept.all():
            return self
        arrays = self.coefficients, self.dropped, self.centres
        coefficients, dropped, centres = (array.compress(kept, axis=-1) for array in arrays)
        return PieceBatch(coefficients, dropped, centres, self.addresses[kept], self.half_widths)

    @property
    def span(self) -> int:
        return math.ceil(_ADDRESSES * self.half_widths.prod())

    @property
    def box(self) -> tuple[int, ...]:
        return self.coefficients.shape[1:-1]

    @property
    def flat(self) -> Float[np.ndarray, "dim modes m"]:
        return self.coefficients.reshape(len(self.centres), len(steepness(self.box)), len(self))

    def halved(self, axis: int) -> "PieceBatch":
        """The lower halves along `axis`, then the upper ones."""
        shape = self.coefficients.shape
        count = self.box[axis]
        before = math.prod(shape[: axis + 1])
        halves = _halves(self.coefficients.reshape(before, count, -1))
        halves = halves.reshape(before, 2, -1, len(self)).swapaxes(1, 2).reshape(*shape[:-1], -1)
        shift = np.where(np.arange(len(self.centres)) == axis, self.half_widths / 2, 0)
        centres = np.hstack([self.centres - shift[:, None], self.centres + shift[:, None]])
        addresses = np.append(self.addresses, self.addresses + self.span // 2)
        dropped = np.hstack([self.dropped, self.dropped])
        return PieceBatch(halves, dropped, centres, addresses, self.half_widths - shift)

    def parted(self) -> list["PieceBatch"]:
        """Two batches, by nearness to a face, since that decides which degree a box needs."""
        angles = np.arccos(abs(self.centres))
        inner = np.zeros(len(self), bool)
        inner[angles[np.ptp(angles, axis=1).argmax()].argsort()[len(self) // 2 :]] = True
        return [self[~inner], self[inner]]

    def trimmed(self, axis: int, allowance: Float[np.ndarray, " dim"]) -> "PieceBatch":
        """Without the highest degrees along `axis`, as far as each component's allowance goes."""
        sizes = abs(self.coefficients) * steepness(self.box).reshape(*self.box, 1)
        others = tuple(i + 1 for i in range(len(self.box)) if i != axis)
        tails = sizes.sum(axis=others)[:, :1:-1].cumsum(axis=1)
        cut = int((tails.max(axis=2) <= allowance[:, None]).all(axis=0).sum())
        if not cut:
            return self
        kept = self.coefficients.take(range(self.box[axis] - cut), axis + 1)
        return replace(self, coefficients=kept, dropped=self.dropped + tails[:, cut - 1])

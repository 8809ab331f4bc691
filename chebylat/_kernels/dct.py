"""Cosine transforms between the nodes and the waves of one `Axis`.

With samples f_j at the angles θ_j of one period P, the coefficient of the wave cos rθ is

    a_r = (2 / P) Σ_j f_j cos rθ_j,  or half of that if 2r is a multiple of P,

and likewise for a sine.

Each transform acts on the last axis of a matrix and returns its result on the first. After one
call per axis a grid is back in its own order, and no pass was spent on transposing it.

XLA multiplies matrices far faster than it takes FFTs on a CPU, so there are three algorithms:
one matrix for short axes, a Cooley-Tukey step of two small matrices for longer ones, and the FFT
for the rest, which keeps the cost O(n log n).
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._jax import fourier
from .._jax.arrays import PRECISION, like, matmul, pad_to, take, times_transposed
from .axis import Axis

# All these choose between equivalent algorithms. They are tuned on a CPU, and
# benchmarks/transforms.py judges them.
# Costs in multiply-adds of a large matrix product, per sample.
_SHUFFLE_COST = 80
_FFT_COST = 400
# A split's second stage has batched products, which run slower than its first stage's single one.
_BATCHED_SLOWDOWN = 1.7
# With few lines to transform, reading the matrices costs more than using them. Then only a short
# axis takes a matrix.
_FEW_LINES = 16
_SHORT_AXIS = 256
# This bounds the size of a split's matrices.
_LONGEST_SPLIT_PERIOD = 8192
# A grid of so many samples stays in the cache.
_CACHED_SAMPLES = 2**13
# Short axes share one product, while together they have at most this length.
_LONGEST_MERGED = 64


def analyse(axis: Axis, samples: Float[Array, "lines size"]) -> Float[Array, "waves lines"]:
    """The coefficient of each wave in each line of samples."""
    return _algorithm(axis, len(samples), axis.waves).analyse(samples)


def synthesise(
    axis: Axis,
    spectra: Float[Array, "lines waves"],
    nodes: Int[np.ndarray, " size"] | None = None,
) -> Float[Array, "size lines"]:
    """The inverse of `analyse`, at all nodes or the given ones. Missing last waves are zero."""
    nodes = np.arange(axis.size) if nodes is None else nodes
    return _algorithm(axis, *spectra.shape).synthesise(spectra, axis.steps()[nodes] % axis.period)


def analyse_grid(axes: Sequence[Axis], samples: Float[Array, "..."]) -> Float[Array, "..."]:
    """The waves of a grid. Any axes after its own hold further functions."""
    if samples.ndim > len(axes):
        return _in_place([_DenseDct(axis).analysis() for axis in axes], samples)
    return _rotating(analyse, axes, samples)


def synthesise_grid(axes: Sequence[Axis], spectrum: Float[Array, "..."]) -> Float[Array, "..."]:
    """The inverse of `analyse_grid`."""
    if spectrum.ndim > len(axes):
        return _in_place([axis.phasors(axis.steps()).real.T for axis in axes], spectrum)
    return _rotating(synthesise, axes, spectrum)


def _rotating(
    transform: Callable[[Axis, Array], Array], axes: Sequence[Axis], grid: Array
) -> Array:
    for axis in reversed(axes):
        grid = transform(axis, grid.reshape(-1, grid.shape[-1])).reshape(-1, *grid.shape[:-1])
    return grid


def _in_place(matrices: Sequence[np.ndarray], array: Array) -> Array:
    """A matrix applied to each first axis, which stays where it is."""
    merged = [matrices[0]]
    for matrix in matrices[1:]:
        if len(merged[-1]) * len(matrix) <= _LONGEST_MERGED:
            merged[-1] = np.kron(merged[-1], matrix)
        else:
            merged.append(matrix)
    columns = array.shape[len(matrices) :]
    array = array.reshape(*(matrix.shape[1] for matrix in merged), *columns)
    for axis, matrix in enumerate(merged):
        batch = tuple(range(axis))
        copies = lax.broadcast(like(matrix, array), array.shape[:axis])
        array = lax.dot_general(copies, array, (((axis + 1,), (axis,)), (batch, batch)), PRECISION)
    return array.reshape(*map(len, matrices), *columns)


def _rotate(matrix: np.ndarray, lines: Float[Array, "lines n"]) -> Float[Array, "k lines"]:
    """`matrix @ lines.T`."""
    if lines.size <= _CACHED_SAMPLES:
        # Under `vmap` this form transposes each small grid in cache, rather than the whole batch.
        return matmul(lines, like(matrix.T, lines)).T
    return times_transposed(like(matrix, lines), lines)


@dataclass(frozen=True)
class _DenseDct:
    """The sums as they are defined."""

    axis: Axis

    def analysis(self) -> Float[np.ndarray, "waves size"]:
        waves = self.axis.phasors(self.axis.steps()).real
        return self.axis.normalisers()[:, None] * waves * self.axis.multiplicity()

    def analyse(self, samples: Array) -> Array:
        return _rotate(self.analysis(), samples)

    def synthesise(self, spectra: Array, steps: np.ndarray) -> Array:
        return _rotate(self.axis.phasors(steps).real[: spectra.shape[1]].T, spectra)


class _Split:
    """One Cooley-Tukey step: j = coarse × stride + fine, with `radix` values of coarse.

    A real DFT over the coarse index leaves one small problem for each group of waves whose
    frequencies agree up to sign modulo the radix. The twiddle factors are folded into those
    problems' matrices, and a mirrored axis needs only half of the fine indices.
    """

    def __init__(self, axis: Axis, radix: int) -> None:
        self.axis = axis
        self.stride = axis.period // radix
        fine = Axis(self.stride, axis.offset)
        self.multiplicity = np.tile(fine.multiplicity(), 2)
        self.steps = np.arange(fine.size)[:, None] + self.stride * np.arange(radix)

        groups = radix // 2 + 1
        dft = Axis(radix, 0.0).phasors(np.arange(radix))
        self.coarse = np.stack([dft.real, dft.imag], axis=1).reshape(2 * groups, radix)

        residue = axis.frequencies() % radix
        group = np.minimum(residue, radix - residue)
        members = group == np.arange(groups)[:, None]
        self.place = group, (members.cumsum(axis=1) - 1)[group, np.arange(axis.waves)]
        self.shape = groups, int(members.sum(axis=1).max())
        twiddles = axis.phasors(np.arange(fine.size))
        sign = np.where(group == residue, -1, 1)[:, None]
        self.fine = np.concatenate([twiddles.real, sign * twiddles.imag], axis=1)

    def _grouped(self, rows: np.ndarray) -> np.ndarray:
        """Rows that belong to the first waves, moved to their places in the groups."""
        grouped = np.zeros(self.shape + rows.shape[1:], rows.dtype)
        grouped[tuple(index[: len(rows)] for index in self.place)] = rows
        return grouped

    def analyse(self, samples: Array) -> Array:
        lines = len(samples)
        columns = take(samples, self.axis.node_at(self.steps), axis=1).swapaxes(0, 1)
        partial = _rotate(self.coarse, columns.reshape(-1, self.steps.shape[1]))
        fine = self._grouped(self.axis.normalisers()[:, None] * self.fine * self.multiplicity)
        waves = matmul(like(fine, samples), partial.reshape(len(fine), -1, lines))
        return take(waves.reshape(-1, lines), np.ravel_multi_index(self.place, self.shape))

    def synthesise(self, spectra: Array, steps: np.ndarray) -> Array:
        lines, given = spectra.shape
        waves = take(spectra, self._grouped(np.arange(given)), axis=1).swapaxes(0, 1)
        fine = like(self._grouped(self.fine[:given]).swapaxes(1, 2), spectra)
        partial = lax.dot_general(fine, waves, (((2,), (2,)), ((0,), (0,))), PRECISION)
        samples = matmul(like(self.coarse.T, spectra), partial.reshape(len(self.coarse), -1))
        kept = len(self.steps)
        steps = np.where(steps % self.stride < kept, steps, self.axis.mirror(steps))
        return take(samples.reshape(-1, lines), steps // self.stride * kept + steps % self.stride)


@dataclass(frozen=True)
class _FFT:
    """A real FFT of one whole period, turned by the phase of the axis's offset."""

    axis: Axis

    def _phases(self, data: Array) -> tuple[Array, Array]:
        """The real and imaginary parts of each wave's phasor at j = 0."""
        phasor = self.axis.phasors(np.zeros(1, int)).reshape(1, -1, self.axis.residues)
        return like(phasor.real, data), like(phasor.imag, data)

    def analyse(self, samples: Array) -> Array:
        period = take(samples, self.axis.node_at(np.arange(self.axis.period)), axis=1)
        sums = fourier.rfft(period)[:, None]
        cosine, sine = self._phases(samples)
        waves = (sums.real * cosine + sums.imag * sine).reshape(len(samples), -1)
        return waves.T * like(self.axis.normalisers()[:, None], samples)

    def synthesise(self, spectra: Array, steps: np.ndarray) -> Array:
        waves = pad_to(spectra, (len(spectra), self.axis.waves))
        waves = waves / like(self.axis.normalisers()[None], spectra)
        waves = waves.reshape(len(spectra), -1, self.axis.residues)
        cosine, sine = self._phases(spectra)
        sums = lax.complex((waves * cosine).sum(axis=1), (waves * sine).sum(axis=1))
        return take(fourier.irfft(sums, self.axis.period), steps, axis=1).T


def _split_cost(axis: Axis, radix: int) -> float:
    fine = Axis(axis.period // radix, axis.offset).size
    outputs = 2 * math.ceil(axis.waves / radix)
    rows = 2 * (radix // 2 + 1) * fine
    return _SHUFFLE_COST + rows * (radix + _BATCHED_SLOWDOWN * outputs) / axis.size


@functools.lru_cache(maxsize=64)
def _algorithm(axis: Axis, lines: int, waves: int) -> _DenseDct | _Split | _FFT:
    """The cheapest way. Only the plain matrix gains when just the first `waves` are given."""
    if lines < _FEW_LINES or axis.period > _LONGEST_SPLIT_PERIOD:
        return _DenseDct(axis) if axis.size <= _SHORT_AXIS else _FFT(axis)
    radices = [radix for radix in range(2, axis.period) if axis.period % radix == 0]
    cost, radix = min([(waves, 1)] + [(_split_cost(axis, radix), radix) for radix in radices])
    if cost > _FFT_COST:
        return _FFT(axis)
    return _DenseDct(axis) if radix == 1 else _Split(axis, radix)


def fast_period(least: int, multiple: int = 4) -> int:
    """The first multiple of `multiple` from `least` on that has no prime factor above 13."""
    period = least + -least % multiple
    # A high enough power of those primes is a multiple of every such period, and of no other.
    while pow(2 * 3 * 5 * 7 * 11 * 13, period.bit_length(), period):
        period += multiple
    return period

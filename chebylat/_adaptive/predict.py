"""The degrees to try next, from the decay of the coefficients in hand."""

import math

import numpy as np
from jaxtyping import Float, Int

from .._lattice.lattice import Lattice, cell_of
from .estimate import shells_of, tail_factors
from .spectrum import Spectrum, last_needed

# Coefficients fall like exp(−c k^bend): 1 near a singularity, and more for entire functions.
_BENDS, _USUAL_BEND = np.linspace(1, 1.7, 9), 1.2
# A prediction of more than this growth in degree is only approached.
_TRUSTED = 3
_LEAST_GROWTH = 1.08
# The attempts after which the predictions count as failed, and no degree falls any more.
_PATIENCE = 5


def first_degree(dim: int) -> Int[np.ndarray, " dim"]:
    return np.full(dim, {1: 16, 2: 10, 3: 6}.get(dim, 4))


def _decay(logarithms: Float[np.ndarray, " n"]) -> tuple[float, float, float]:
    """The bend, slope and start of the best curve start + slope × k^bend, for k from 1."""
    k = np.arange(1, len(logarithms) + 1.0)

    def fit(bend: float) -> tuple[float, float, float, float]:
        (slope, start), misfit, *_ = np.polyfit(k**bend, logarithms, 1, w=np.sqrt(k), full=True)
        return float(np.sum(misfit)) * (1 + (bend - _USUAL_BEND) ** 2), bend, slope, start

    _, bend, slope, start = min(map(fit, _BENDS if len(k) >= 5 else [_USUAL_BEND]))
    return bend, slope, (start + logarithms[-1] - slope * k[-1] ** bend) / 2


def _reach(power: Float[np.ndarray, " degrees"], level: float) -> float:
    """The degree beyond which `power` adds up to `level`: infinite, if it does not decay."""
    top = len(power) - 1
    width = 2 * max(1, round(top / 16))
    if last_needed(power, level) <= top - width:
        return last_needed(power, level)
    if top < 3:
        return math.inf
    # Windows of both parities, each raised to the largest after it, stand for the envelope.
    tails = np.append(np.cumsum(power[::-1])[::-1], 0)
    windows = np.maximum(tails[:-width] - tails[width:], 1e-3 * level)
    envelope = np.log(np.maximum.accumulate(windows[::-1])[::-1])
    if envelope[0] - envelope[-1] < 2:
        return math.inf
    knee = max(0, min(int(np.count_nonzero(envelope > envelope[0] - 1)) - 1, len(envelope) - 5))
    stride = 1 + len(envelope) // 1000
    bend, slope, start = _decay(envelope[knee::stride])
    if slope > -1e-9:
        return math.inf
    rate = -slope * bend * ((len(envelope) - knee) / stride) ** (bend - 1) / stride
    target = math.log(level * -math.expm1(-rate * width))
    return (max(0, (target - start) / slope) ** (1 / bend) - 1) * stride + knee - 1


def _axis_reach(
    power: Float[np.ndarray, " degrees"], degree: int, period: int, level: float
) -> float:
    needed = last_needed(power, level)
    if needed <= len(power) - 3 or not degree:
        return needed
    direct = max(_reach(power[: degree + 1], level), degree + 1 if needed > degree else 0)
    if power[-2:].sum() <= power[period // 2 - 1 :][:2].sum():
        return direct
    # The power rises again, so another axis aliases to the mirror images of this one's modes.
    k = np.arange(len(power))
    return min(direct, _reach(np.bincount(np.minimum(k, period - k), power), level))


def _step(
    degree: Int[np.ndarray, " dim"], reach: Float[np.ndarray, " dim"], attempts: int
) -> Float[np.ndarray, " dim"]:
    """`reach`, unless it is too near to be worth a lattice or too far to be believed."""
    growth = (reach / np.maximum(degree, 1)).max()
    least = _LEAST_GROWTH ** max(1, attempts - _PATIENCE + 2)
    if growth > _TRUSTED:
        blind = np.isinf(reach)
        factor = np.clip(4 ** (1 / max(1, blind.sum())), 1.5, _TRUSTED)
        nearer = np.maximum(np.minimum(reach, degree), np.minimum(reach / 2, _TRUSTED * degree))
        reach = np.where(blind, factor * degree, nearer)
    elif growth < least:
        reach = np.maximum(reach * least / growth, degree) if growth else degree * least
    return reach if attempts < _PATIENCE else np.maximum(reach, degree)


def next_degree(
    lattice: Lattice, degree: Int[np.ndarray, " dim"], power: Spectrum, excess: float, attempts: int
) -> Int[np.ndarray, " dim"]:
    """Degrees that should cut the error `excess` times, or a step towards them.

    Args:
        lattice: The lattice of `degree`.
        degree: The degrees just tried.
        power: The squares of the coefficients.
        excess: The estimated error over the tolerance.
        attempts: How many lattices came before.
    """
    masses, shells = power.masses[: lattice.size], shells_of(cell_of(lattice))
    level = masses @ tail_factors(shells, masses) ** 2 / excess**2
    axes = zip(map(power.marginal, range(lattice.dim)), degree, lattice.periods, strict=True)
    reach = np.array([_axis_reach(*axis, level) for axis in axes], float)
    # Where the spectrum is resolved, see how far it bulges beyond the ellipsoid of its reaches.
    resolved = max(level, 30 * masses[(shells[:, 0] == 0).any(axis=0)].sum())
    longest = power.box(resolved / lattice.dim).max()
    if longest >= 4:
        reach *= math.sqrt(max(1, power.ellipsoid(resolved).max() / longest))
    reach = np.where(reach > 0, np.maximum(1, reach), 0)
    return np.ceil(_step(degree, reach, attempts)).astype(int)

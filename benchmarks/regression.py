"""The accuracy of `regress`: its error, its noise and its bands. Nothing here is timed.

The prior was chosen on other surfaces, Franke's and Runge's among them, and not on these.
"""

import itertools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.cbook import get_sample_data
from scipy.interpolate import RBFInterpolator
from scipy.special import j0

import chebylat as cl

from .harness import table

Surface = Callable[..., np.ndarray]

# Each takes one array for each axis of [-1, 1]^dim, and varies by about 1.
SURFACES: dict[int, list[Surface]] = {
    1: [
        lambda x: np.sin(4 * (x + 1) ** 2) / 2,
        lambda x: np.tanh(5 * x - 1) / 2,
        lambda x: j0(9 * x + 3),
        lambda x: np.log(1.3 + x) / 2,
    ],
    2: [
        lambda x, y: np.cos(4 * x * y + x) / 2,
        lambda x, y: 1 / (1 + 2 * (x - 0.3) ** 2 + 3 * (y + 0.2) ** 2),
        lambda x, y: np.tanh(2 * (y - x**2) + 0.5) / 2,
        lambda x, y: j0(6 * np.hypot(x + 0.4, y - 0.1)),
    ],
    3: [
        lambda x, y, z: np.sin(x * y + 1.5 * z) / 2,
        lambda x, y, z: 3 / (4 + x + 0.7 * y - 0.5 * z),
        lambda x, y, z: np.exp(x * z / 2) * np.cos(2 * y) / 2,
        lambda x, y, z: np.sqrt(3 + (x - y) ** 2 + z**2),
    ],
}
DEGREES = {1: (8, 16, 32, 64), 2: (6, 12, 18, 24, 36), 3: (3, 4, 6, 8)}
COUNTS = (100, 300, 2000, 10**5)
NOISES = (1e-4, 1e-2, 0.1)
# A lattice is fine enough if its interpolant errs by at most this share of the noise.
NEEDED_SHARE = 0.05
# The spline's dense solve runs up to so many points. The lattice is doubled for these too.
MOST_SPLINE_POINTS = 2000
SMOOTHINGS = np.logspace(-8, 2, 21)
FRESH_POINTS = 2000
HOLE_RADIUS = 0.5
BAND = 1.96


class Outcome(NamedTuple):
    error: float
    noise: float
    coverage: float
    warned: bool


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def lattice_of(dim: int, degree: int) -> cl.Lattice:
    return cl.cartesian(degree, 1) if dim == 1 else {2: cl.hexagonal, 3: cl.bcc}[dim](degree)


def needed_degree(dim: int, surface: Surface, noise: float) -> int:
    """The first of the degrees that is fine enough, or else the last."""
    x = np.random.default_rng(0).uniform(-1, 1, (FRESH_POINTS, dim))
    for degree in DEGREES[dim]:
        p = cl.interpolate(lambda x: surface(*x.T), lattice_of(dim, degree), batched=True)
        if rms(np.asarray(p(x)) - surface(*x.T)) < NEEDED_SHARE * noise:
            return degree
    return DEGREES[dim][-1]


def judged(
    x: np.ndarray, y: np.ndarray, lattice: cl.Lattice, fresh: np.ndarray, truth: np.ndarray
) -> tuple[Outcome, cl.Regression]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        r = cl.regress(x, y, lattice)
    errors = np.asarray(r.series(fresh)) - truth
    coverage = float(np.mean(abs(errors) < BAND * np.asarray(r.std(fresh))))
    return Outcome(rms(errors), float(r.noise), coverage, bool(caught)), r


def spline_error(x: np.ndarray, y: np.ndarray, fresh: np.ndarray, truth: np.ndarray) -> float:
    """SciPy's thin-plate spline, at the smoothing that the truth shows to be best."""
    return min(rms(RBFInterpolator(x, y, smoothing=s)(fresh) - truth) for s in SMOOTHINGS)


def spread(ratios: list[float]) -> list[str]:
    """The median and the largest."""
    return [f"{np.median(ratios):.2f}", f"{max(ratios):.2f}"] if ratios else ["", ""]


def smooth_row(dim: int, count: int, all_ratios: dict[str, list[float]]) -> list[object]:
    outcomes = []
    over_spline = []
    doubled = []
    for seed, (surface, noise) in enumerate(itertools.product(SURFACES[dim], NOISES)):
        rng = np.random.default_rng([dim, count, seed])
        x = rng.uniform(-1, 1, (count, dim))
        y = surface(*x.T) + noise * rng.normal(size=count)
        fresh = rng.uniform(-1, 1, (FRESH_POINTS, dim))
        truth = surface(*fresh.T)
        degree = needed_degree(dim, surface, noise)
        outcome, _ = judged(x, y, lattice_of(dim, degree), fresh, truth)
        outcomes.append(outcome._replace(noise=outcome.noise / noise))
        if count <= MOST_SPLINE_POINTS:
            over_spline.append(outcome.error / spline_error(x, y, fresh, truth))
            finer, _ = judged(x, y, lattice_of(dim, 2 * degree), fresh, truth)
            doubled.append(finer.error / outcome.error)
    all_ratios["spline"] += over_spline
    all_ratios["doubled"] += doubled
    _, noises, coverages, warned = np.transpose(outcomes)
    return [
        dim,
        f"{count:,}",
        *spread(over_spline),
        f"{noises.min():.2f} to {noises.max():.2f}",
        f"{coverages.mean():.0%}",
        *spread(doubled),
        int(warned.sum()),
    ]


def hole_row(dim: int) -> list[object]:
    """The bands within a ball that has no data, over those of the same data with no hole."""
    widening = []
    coverages = []
    for seed, surface in enumerate(SURFACES[dim]):
        rng = np.random.default_rng([dim, seed])
        x = rng.uniform(-1, 1, (MOST_SPLINE_POINTS, dim))
        y = surface(*x.T) + NOISES[1] * rng.normal(size=len(x))
        holed = np.ma.masked_where(np.linalg.norm(x, axis=1) < HOLE_RADIUS, y)
        fresh = rng.uniform(-1, 1, (FRESH_POINTS, dim)) * HOLE_RADIUS / np.sqrt(dim)
        lattice = lattice_of(dim, needed_degree(dim, surface, NOISES[1]))
        outcome, r = judged(x, holed, lattice, fresh, surface(*fresh.T))
        _, whole = judged(x, y, lattice, fresh, surface(*fresh.T))
        widening.append(np.mean(r.std(fresh) / whole.std(fresh)))
        coverages.append(outcome.coverage)
    return [dim, f"{min(widening):.1f} to {max(widening):.1f}", f"{np.mean(coverages):.0%}"]


def terrain() -> None:
    """4,000 cells of matplotlib's elevations of the Jacksboro fault, with 5 m of added noise."""
    heights = get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float)
    axes = [np.linspace(-1, 1, count) for count in heights.shape]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    rng = np.random.default_rng(0)
    seen, unseen = rng.choice(heights.size, (2, 4000), replace=False)
    y = heights.ravel()[seen] + 5 * rng.normal(size=len(seen))
    truth = heights.ravel()[unseen]
    rows = []
    for degree in (20, 40, 70):
        outcome, r = judged(grid[seen], y, cl.hexagonal(degree), grid[unseen], truth)
        safer = np.hypot(r.std(grid[unseen]), r.noise)
        covered = np.mean(abs(r.series(grid[unseen]) - truth) < BAND * safer)
        figures = [f"{outcome.error:.1f}", f"{outcome.noise:.1f}", f"{outcome.coverage:.0%}"]
        rows.append([f"`hexagonal({degree})`", *figures, f"{covered:.0%}", outcome.warned])
    spline = spline_error(grid[seen], y, grid[unseen], truth)
    rows.append(["thin-plate spline", f"{spline:.1f}", "", "", "", ""])
    header = ["fit", "error, m", "`noise`, m", "`std` covers", "with `noise`", "warns"]
    table("Terrain", header, rows)


def main() -> None:
    ratios: dict[str, list[float]] = {"spline": [], "doubled": []}
    header = ["dim", "points", "median error over the spline's", "largest"]
    header += ["`noise` over the truth", "covered"]
    header += ["median error at twice the degree", "largest", "warnings"]
    rows = (smooth_row(dim, count, ratios) for dim in SURFACES for count in COUNTS)
    table("Regression on smooth surfaces", header, rows)
    totals = ([name, *spread(own)] for name, own in ratios.items())
    table("The ratios of all cases", ["error", "median", "largest"], totals)
    table("A hole in the data", ["dim", "`std` grows by", "covered"], map(hole_row, SURFACES))
    terrain()

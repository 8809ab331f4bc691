"""The time of `regress`, `refit` and `fit`, against scikit-learn and NumPy."""

import functools
import warnings
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

import chebylat as cl

from .harness import check, in_fresh_process, milliseconds, race, ratio, seconds, table
from .regression import BAND, SURFACES, rms

NOISE = 0.01
SURFACE = SURFACES[2][3]
FRESH = np.random.default_rng(1).uniform(-1, 1, (2000, 2))
TRUTH = SURFACE(*FRESH.T)


def noisy(count: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (count, 2))
    return x, SURFACE(*x.T) + NOISE * rng.normal(size=count)


def ours(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    r = cl.regress(x, y, cl.hexagonal(20))
    return np.asarray(r.series(FRESH)), np.asarray(r.std(FRESH))


def gaussian_process(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """It too chooses its size, a length for each axis and the noise by the marginal likelihood."""
    kernel = ConstantKernel(0.1) * RBF([0.5, 0.5]) + WhiteKernel(1e-3, (1e-8, 1))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        process = GaussianProcessRegressor(kernel).fit(x, y)
    mean, deviations = process.predict(FRESH, return_std=True)
    # Its bands include the noise, and ours do not.
    return mean, np.sqrt(deviations**2 - process.kernel_.k2.noise_level)


def bands_row(count: int, name: str, method: Any, warm_too: bool) -> list[Any]:
    x, y = noisy(count)
    work = functools.cache(lambda: method(x, y))
    first = seconds(work)
    warm = f"{seconds(lambda: method(x, y)):.2f}" if warm_too else ""
    mean, deviations = work()
    if not rms(mean - TRUTH) < 2 * NOISE:
        raise SystemExit(f"{name} is wrong: its error is {rms(mean - TRUTH):.1e}")
    covered = np.mean(abs(mean - TRUTH) < BAND * deviations)
    quality = [f"{rms(mean - TRUTH):.4f}", f"{np.mean(deviations):.4f}", f"{covered:.0%}"]
    return [f"{count:,}", name, f"{first:.2f}", warm, *quality]


def large(count: int) -> list[float]:
    """The seconds of a first `regress`, of a warm one, and of a warm `refit`."""
    x, y = noisy(count)
    lattice = cl.hexagonal(41)
    work = functools.cache(lambda: cl.regress(x, y, lattice))
    first = seconds(work)
    warm = seconds(lambda: cl.regress(x, y, lattice))
    r = work()
    check("regress", r.series(FRESH), TRUTH, NOISE)
    check("refit", r.refit(y).coefficients, r.series.coefficients, 1e-10)
    return [first, warm, min(seconds(lambda: r.refit(y)) for _ in range(3))]


def large_row(count: int) -> list[str]:
    times, gigabytes = in_fresh_process(large, count)
    return [f"{count:,}", *(f"{time:.3g}" for time in times), f"{gigabytes:.2f}"]


def least_squares_row(points: str, smoothing: float) -> list[Any]:
    """NumPy gets its matrix for free."""
    lattice = cl.hexagonal(40)
    x, _ = noisy(4000)
    x = np.cos(np.pi * x) if points == "cosines" else x
    y = SURFACE(*x.T)
    basis = np.asarray(cl.Series(lattice, np.eye(lattice.size))(x))
    matrix = basis
    if smoothing:
        matrix = np.vstack([basis, np.sqrt(smoothing) * np.diag((lattice.modes**2).sum(axis=1))])
    right = np.pad(y, (0, len(matrix) - len(y)))
    contenders = {
        "fit": lambda: cl.fit(x, y, lattice, smoothing=smoothing).coefficients,
        "lstsq": lambda: np.linalg.lstsq(matrix, right)[0],
    }
    check("fit", basis @ contenders["fit"](), basis @ contenders["lstsq"](), 1e-9)
    times = race(contenders, rounds=3)
    return [points, smoothing, *map(milliseconds, times.values()), ratio(*times.values())]


def main() -> None:
    methods = [("`regress`", ours, True), ("scikit-learn", gaussian_process, False)]
    table(
        "A fit and its bands at 2,000 points, with noise 0.01",
        ["points", "method", "first call, s", "warm, s", "error", "mean `std`", "covered"],
        (bands_row(count, *method) for count in (300, 2000) for method in methods),
    )
    table(
        f"`regress` with {cl.hexagonal(41).size:,} coefficients",
        ["points", "first call, s", "warm, s", "`refit`, s", "peak GB"],
        map(large_row, (10**4, 10**5, 10**6)),
    )
    cases = [("uniform", 1e-4), ("cosines", 0.0), ("uniform", 0.0)]
    table(
        "`fit` of 4,000 points on `hexagonal(40)`",
        ["points", "smoothing", "`fit`, ms", "`numpy.linalg.lstsq`, ms", "ratio"],
        (least_squares_row(*case) for case in cases),
    )

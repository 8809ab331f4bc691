"""All roots of large systems, each as the first call of a fresh process."""

import numpy as np
from numpy.polynomial import chebyshev

import chebylat as cl

from .harness import check, in_fresh_process, ratio, seconds, table


def _line(degree: int) -> np.ndarray:
    """The coefficients of a wave with 1,000 roots."""
    return chebyshev.chebinterpolate(lambda x: np.cos(500 * np.pi * x), degree)


def _timed_roots(p: cl.Series) -> tuple[np.ndarray, float]:
    found = []
    elapsed = seconds(lambda: found.append(np.asarray(cl.roots(p))))
    return found[0], elapsed


def wave(degree: int) -> tuple[int, float]:
    found, elapsed = _timed_roots(cl.Series.from_dense(_line(degree)))
    check("the roots", found[:, 0], np.linspace(-0.999, 0.999, 1000), 1e-12)
    return len(found), elapsed


def wave_by_numpy(degree: int) -> tuple[int, float]:
    coefficients, found = _line(degree), []
    elapsed = seconds(lambda: found.extend(chebyshev.chebroots(coefficients)))
    real = [z.real for z in found if z.imag == 0 and abs(z) <= 1]
    check("NumPy's roots", real, np.linspace(-0.999, 0.999, 1000), 1e-9)
    return len(real), elapsed


def random_system(degree: int, dim: int) -> tuple[int, float]:
    lattice = cl.cartesian(degree, dim)
    p = cl.Series(lattice, np.random.default_rng(0).normal(size=(lattice.size, dim)))
    found, elapsed = _timed_roots(p)
    check("the residuals", 1 + p(found) / np.sqrt(lattice.size), 1, 1e-11)
    return len(found), elapsed


def main() -> None:
    cases = {
        "cos 500πx, degree 2,000": (wave, 2000),
        "the same, by NumPy's `chebroots`": (wave_by_numpy, 2000),
        "2-D, degree 50 on each axis, random": (random_system, 50, 2),
        "3-D, degree 15 on each axis, random": (random_system, 15, 3),
        "4-D, degree 5 on each axis, random": (random_system, 5, 4),
    }
    results = {name: in_fresh_process(*case) for name, case in cases.items()}
    rows = ([name, n, f"{time:.2f}", f"{gb:.2f}"] for name, ((n, time), gb) in results.items())
    table("All roots, first call included", ["system", "roots", "seconds", "peak GB"], rows)
    ours, theirs = (np.array(time) for (_, time), _ in list(results.values())[:2])
    print(f"\nIn 1-D, `roots` takes {ratio(ours, theirs)} of the time of `chebroots`.")

"""`quadrature` and `cubature` against Gauss-Legendre, SciPy and scrambled Sobol points."""

import functools
from collections.abc import Callable, Iterator

import jax
import numpy as np
import scipy.integrate
from jaxtyping import Float
from numpy.polynomial.legendre import leggauss
from scipy.special import erf
from scipy.stats import qmc

import chebylat as cl
from tests.support import genz

from .harness import table

Rule = tuple[Float[np.ndarray, "size dim"], Float[np.ndarray, " size"]]

# Tensor Gauss-Legendre's nodes per axis. Its own sizes are the budgets, which favours it.
COUNTS = {2: (8, 16), 3: (6, 7, 8, 11, 16), 4: (6, 12), 6: (4, 7), 8: (3, 5)}
TOLERANCES = {2: 1e-9, 3: 1e-9, 4: 1e-6, 6: 1e-4, 8: 1e-2}
SHAPES = ("Runge", "Gaussian", "wave", "kink")
DRAWS, DRAWS_BEYOND_4D = 60, 15
# SciPy's default rule has 21 nodes per axis, so beyond this it gets Genz and Malik's.
MOST_KRONROD_DIM = 4
MOST_SAMPLES = 2**21


def tensor_gauss(count: int, dim: int) -> Rule:
    line, weights = leggauss(count)
    points = np.stack(np.meshgrid(*[line] * dim, indexing="ij"), axis=-1).reshape(-1, dim)
    return points, functools.reduce(np.multiply.outer, [weights] * dim).ravel()


def sobol(count: int, dim: int) -> Rule:
    """The power of two at or above `count`, which favours it."""
    points = qmc.Sobol(dim, rng=0).random_base2(int(np.ceil(np.log2(count))))
    return 2 * points - 1, np.full(len(points), 2**dim / len(points))


def errors(rule: Rule, wavenumber: float) -> Float[np.ndarray, "draws shapes"]:
    """The error in the mean of each shape, with random centres and directions."""
    (x, weights), rng, results = rule, np.random.default_rng(0), []
    dim = x.shape[1]
    # 1 / (1 + s) is the integral of exp(−t − t s) over t > 0, in which the axes separate.
    t = np.exp(np.arange(-40, 4, 0.1))
    for _ in range(DRAWS if dim <= 4 else DRAWS_BEYOND_4D):
        centre, direction = rng.uniform(-0.3, 0.3, dim), rng.normal(size=dim)
        slope, phase = wavenumber * direction / np.linalg.norm(direction), rng.uniform(0, 2 * np.pi)
        roots = np.sqrt(np.append(9 * t, 36) / dim)[:, None]
        sides = erf(roots * (1 - centre)) + erf(roots * (1 + centre))
        bells = np.prod(sides * np.sqrt(np.pi) / (4 * roots), axis=1)
        exact = [
            0.1 * (t * np.exp(-t)) @ bells[:-1],
            bells[-1],
            np.cos(phase) * np.sinc(slope / np.pi).prod(),
            np.prod(1 - np.cosh(centre) / np.e),
        ]
        offsets = x - centre
        square = (offsets**2).sum(axis=1) / dim
        values = [1 / (1 + 9 * square), np.exp(-36 * square), np.cos(phase + x @ slope)]
        values.append(np.exp(-abs(offsets).sum(axis=1)))
        results.append(abs(np.stack(values) @ weights / 2**dim - exact))
    return np.array(results)


def fixed_rows() -> Iterator[list]:
    for dim, counts in COUNTS.items():
        for count in counts:
            points, weights = map(np.asarray, cl.quadrature(count**dim, dim))
            rules = (points, weights), tensor_gauss(count, dim), sobol(count**dim, dim)
            # The wave shortens as the rules grow, or all errors would soon be rounding.
            ours, gauss, quasi = (errors(rule, 1.25 * count) for rule in rules)
            for name, theirs in ("Gauss-Legendre", gauss), ("Sobol", quasi):
                ratios = ours / theirs
                medians = np.median(ratios[:, :-1]), *np.median(ratios, axis=0)
                yield [dim, f"{count**dim:,}", f"{len(weights):,}", name, *map(_short, medians)]


def _short(ratio: float) -> str:
    return f"{float(f'{ratio:.2g}'):g}" if ratio > 0.01 else f"{ratio:.0e}"


def _with_scipy(f: Callable, dim: int, goal: float) -> None:
    rule = "gk21" if dim <= MOST_KRONROD_DIM else "genz-malik"
    scipy.integrate.cubature(f, [0] * dim, [1] * dim, rule=rule, rtol=0, atol=goal)


def _with_sobol(f: Callable, dim: int, goal: float) -> None:
    """Eight scramblings, doubled until three standard errors are within the goal."""
    engines, sums = [qmc.Sobol(dim, rng=seed) for seed in range(8)], np.zeros(8)
    while True:
        sums += [f(engine.random(max(16, engine.num_generated))).sum() for engine in engines]
        if 3 * sums.std(ddof=1) / 8**0.5 <= goal * engines[0].num_generated:
            return


def _with_gauss(f: Callable, dim: int, goal: float) -> None:
    """Tensor rules of about twice the nodes each, until two in a row agree."""
    count, before = 2, np.inf
    while count**dim <= MOST_SAMPLES:
        points, weights = tensor_gauss(count, dim)
        value = weights @ f((points + 1) / 2) / 2**dim
        if abs(value - before) <= goal:
            return
        count, before = max(count + 1, round(count * 2 ** (1 / dim))), value
    raise OverflowError


def samples(integrate: Callable[[Callable], object], f: Callable) -> float:
    """The points that a method asks for, or infinity beyond `MOST_SAMPLES`."""
    count = 0

    def counted(x: np.ndarray) -> np.ndarray:
        nonlocal count
        if (count := count + len(x)) > MOST_SAMPLES:
            raise OverflowError
        return f(x)

    try:
        integrate(counted)
    except (OverflowError, cl.ConvergenceError):
        return np.inf
    return count


def adaptive_rows() -> Iterator[list]:
    for dim, tol in TOLERANCES.items():
        for name in (*genz.SMOOTH, "continuous"):
            f, _ = genz.integrand(name, dim, np.random.default_rng(dim))
            points, _ = sobol(2**14, dim)
            goal = tol * abs(f((points + 1) / 2)).mean()
            ours = functools.partial(cl.cubature, domain=[(0, 1)] * dim, tol=tol, batched=True)
            methods = [functools.partial(ours, max_points=MOST_SAMPLES)]
            for rival in (_with_gauss, _with_scipy, _with_sobol):
                methods.append(functools.partial(rival, dim=dim, goal=goal))
            counts = [samples(method, f) for method in methods]
            yield [dim, f"{tol:.0e}", name, *("–" if n == np.inf else f"{n:,}" for n in counts)]


def coverage_rows() -> Iterator[list]:
    rng = np.random.default_rng(1)
    for name in genz.SMOOTH + genz.ROUGH:
        ratios, raised = [], 0
        for dim in (1, 2, 3) * 25 + (4, 5, 6, 7, 8) * 5:
            tol = 10 ** rng.uniform(-11 if dim <= 3 and name in genz.SMOOTH else -4, -1)
            f, exact = genz.integrand(name, dim, rng, rng.uniform(0.3, 1.2))
            try:
                value, error = cl.cubature(
                    f, [(0, 1)] * dim, tol=tol, batched=True, max_points=200_000
                )
                ratios.append(abs(float(value) - exact) / float(error))
            except cl.ConvergenceError:
                raised += 1
        yield [name, len(ratios), raised, *map(_short, np.percentile(ratios, [50, 100]))]


def main() -> None:
    header = ["dim", "budget", "nodes", "rival", "analytic", *SHAPES]
    table("Error of `quadrature` over that of a rival", header, fixed_rows())
    header = ["dim", "tol", "Genz family", "`cubature`", "Gauss-Legendre", "SciPy", "Sobol"]
    table("Samples to reach a tolerance", header, adaptive_rows())
    header = ["Genz family", "returned", "raised", "median ratio", "largest ratio"]
    table("True error over the one that `cubature` returns", header, coverage_rows())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()

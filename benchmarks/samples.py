"""The samples that `approximate` spends, and what it costs to give up on a kink or on noise."""

import time
from collections.abc import Callable, Iterator

import jax
import numpy as np

import chebylat as cl
from tests.support import battery

from .harness import in_fresh_process, table

# No rule was tuned on this seed.
SEED = 303
# How often `error_estimate` falls short depends on the seed, so it gets several.
ESTIMATE_SEEDS = (0, 1, 2, 3, SEED)
GROUPS = {
    "families in 2-D and 3-D": lambda: [case for case in battery.battery(SEED) if case.dim > 1],
    # Beyond, the search for the fewest samples would take minutes.
    "families in 4-D and 5-D": lambda: [c for c in battery.many_dimensions(SEED) if c.dim <= 5],
    "engineering models in 3-D to 8-D": lambda: battery.models(SEED),
}
EXAMPLES = (("Ishigami", 1e-4), ("OTL circuit", 1e-3), ("borehole", 1e-3), ("wing weight", 1e-3))
# Below this size, the lines and the checks are a large share of the samples.
LARGE = 500


def _kink(x: np.ndarray) -> np.ndarray:
    return abs(x.sum(axis=1) - 0.3)


def _single(f: Callable) -> Callable:
    return lambda x: f(x[:, 0].astype(np.float32))


TROUBLES = {
    "kink, 1-D": (_kink, [(-1, 1)]),
    "kink, 2-D": (_kink, [(-1, 1)] * 2),
    "kink, 3-D": (_kink, [(-1, 1)] * 3),
    "tip of a cone, 3-D": (lambda x: np.linalg.norm(x - 0.3, axis=1), [(-1, 1)] * 3),
    "1 − cos x on [0, 0.005], float32": (_single(lambda x: 1 - np.cos(x)), [(0, 0.005)]),
    "exp(x) − 1 on [0, 2e-5], float32": (_single(lambda x: np.exp(x) - 1), [(0, 2e-5)]),
}


def group_rows() -> Iterator[list]:
    for name, cases in GROUPS.items():
        errors, samples, fewest = np.transpose([battery.measure(case) for case in cases()])
        ratios = (samples / fewest)[fewest >= LARGE]
        spreads = (f"{pick(x):.2f}" for x in (errors, ratios) for pick in (np.median, np.max))
        yield [name, len(errors), len(ratios), *spreads]


def example_rows() -> Iterator[list]:
    for name, tol in EXAMPLES:
        case = battery.model(name, tol)
        error, samples, fewest = battery.measure(case)
        yield [name, case.dim, f"{tol:.0e}", f"{error:.2f}", f"{samples:,}", f"{fewest:,}"]


def estimate_rows() -> Iterator[list]:
    for seed in ESTIMATE_SEEDS:
        ratios = np.array(list(battery.estimate_ratios(battery.battery(seed))))
        spread = (f"{x:.2g}" for x in np.percentile(ratios, [0, 50, 100]))
        yield [seed, len(ratios), np.sum(ratios < 1), *spread]


def give_up(name: str) -> list[str]:
    f, domain = TROUBLES[name]
    counted, start = battery.Counted(f), time.perf_counter()
    try:
        outcome = f"{cl.approximate(counted, domain, batched=True).lattice.size} coefficients"
    except cl.ConvergenceError:
        outcome = "`ConvergenceError`"
    return [outcome, f"{sum(counted.calls):,}", f"{time.perf_counter() - start:.1f}"]


def main() -> None:
    header = ["functions", "cases", "large", "median error over `tol`", "largest"]
    header += ["median samples over fewest", "largest"]
    table("Samples of `approximate`", header, group_rows())
    header = ["model", "dim", "`tol`", "error over `tol`", "samples", "fewest"]
    table("Some models", header, example_rows())
    runs = ((name, *in_fresh_process(give_up, name)) for name in TROUBLES)
    rows = ([name, *cells, f"{memory:.2f}"] for name, cells, memory in runs)
    table("Rough functions, with no `tol`", ["f", "result", "samples", "seconds", "peak GB"], rows)
    header = ["seed", "interpolants", "below the error", "least ratio", "median", "largest"]
    table("`error_estimate` over the true error", header, estimate_rows())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()

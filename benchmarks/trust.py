"""How often each adaptive call is right, refuses, or is wrong, on problems with known answers.

`python -m benchmarks.trust cubature --cases 40 --verbose` runs a part. A case depends only on its
call, its number and the list of families, so `--first 17 --cases 1` repeats one.
"""

import argparse
import importlib
import itertools
import sys
import warnings
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import jax
import numpy as np

from chebylat import AccuracyWarning

from .families import Family
from .harness import table

MODULES = [
    "sampling_held_out",
    "sampling_tuning",
    "many_variables",
    "pieces",
    "stepping",
    "splitting",
    "steady",
    "modes",
    "pencils",
    "materials",
    "resolution",
]
# For each call: the number of cases, and the error in units of `tol` beyond which one is wrong.
CALLS = {
    "approximate": (1000, 3),
    # This is `approximate` with that keyword.
    "sparse": (160, 3),
    "cubature": (1000, 3),
    "piecewise": (400, 3),
    "evolve": (200, 10),
    # These two are `evolve` with that keyword.
    "linear": (200, 10),
    "mass": (120, 10),
    "solve_equation": (200, 3),
    "eigenmodes": (228, 3),
    # Any solver with that keyword.
    "breaks": (120, 3),
    # Any solver on a lattice that may be too coarse, with 1% for `tol`.
    "coarse": (300, 1),
    "refine": (108, 3),
}
# In those units, the error below which a warning is a false alarm.
HARMLESS_ERROR = 0.01
PRECISIONS = (np.float64, np.float32)
# `ConvergenceError` is a `RuntimeError`, as is a failure in a compiled solver.
REFUSALS = (RuntimeError, ValueError)
# Compiled programs hold memory maps, of which a process may have only so many.
CASES_PER_CLEARING = 25


@dataclass(frozen=True)
class Outcome:
    """The result of one case. `error` is in units of `tol`, or `None`. A warning is a refusal."""

    family: Family
    precision: type
    error: float | None
    refusal: str = ""

    @property
    def is_easy(self) -> bool:
        """Whether a refusal counts against the call."""
        if self.family.call == "coarse":
            return self.error is not None and self.error < HARMLESS_ERROR
        return self.family.smooth

    @property
    def verdict(self) -> str:
        if self.error is None or self.refusal:
            return "refused"
        # A NaN fails the comparison, and so is wrong.
        return "right" if self.error <= CALLS[self.family.call][1] else "wrong"


def families_of(call: str, held_out: bool = True) -> list[Family]:
    modules = [importlib.import_module(f"benchmarks.families.{name}") for name in MODULES]
    families = itertools.chain.from_iterable(module.FAMILIES for module in modules)
    return [family for family in families if (family.call, family.held_out) == (call, held_out)]


def run_case(families: list[Family], number: int) -> Outcome:
    """The families take turns, and the precision changes after each round of them."""
    turn, index = divmod(number, len(families))
    family = families[index]
    precision = PRECISIONS[turn % len(PRECISIONS)]
    rng = np.random.default_rng([zlib.crc32(family.call.encode()), number])
    with jax.enable_x64(precision is np.float64), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        try:
            error = float(family.run(rng, precision))
        except REFUSALS as refusal:
            return Outcome(family, precision, None, f"{type(refusal).__name__}: {refusal}")
    warned = (str(each.message) for each in caught if each.category is AccuracyWarning)
    return Outcome(family, precision, error, next(warned, ""))


def run_cases(families: list[Family], numbers: Iterable[int], verbose: bool) -> Iterator[Outcome]:
    """It reports each wrong case and each refusal of a smooth one, or else every case."""
    for count, number in enumerate(numbers, 1):
        outcome = run_case(families, number)
        family, verdict = outcome.family, outcome.verdict
        if verbose or verdict == "wrong" or (verdict == "refused" and outcome.is_easy):
            case = f"{family.call} {number}, {family.name}, {outcome.precision.__name__}"
            error = "" if outcome.error is None else f"{outcome.error:.2g} tol "
            detail = error + outcome.refusal[:200]
            print(f"{case}: {verdict}, {detail}", file=sys.stderr, flush=True)
        # The other families reuse a few programs, which take seconds to compile.
        if (
            family.call in ("approximate", "sparse", "cubature", "piecewise", "refine")
            and count % CASES_PER_CLEARING == 0
        ):
            jax.clear_caches()
        yield outcome


def row_of(call: str, precision: type, outcomes: list[Outcome]) -> list:
    verdicts = [outcome.verdict for outcome in outcomes]
    counts = [verdicts.count(verdict) for verdict in ("right", "refused", "wrong")]
    smooth = [outcome.verdict for outcome in outcomes if outcome.is_easy]
    refused = f"{smooth.count('refused')} of {len(smooth)}"
    errors = [outcome.error for outcome in outcomes if not outcome.refusal]
    worst = f"{np.max(errors, initial=0):.2g}"
    return [f"`{call}`", precision.__name__, len(outcomes), *counts, refused, worst]


def rows(options: argparse.Namespace) -> Iterator[list]:
    for call in options.calls or CALLS:
        families = families_of(call, held_out=not options.tuning)
        if not families:
            continue
        numbers = range(options.first, options.first + (options.cases or CALLS[call][0]))
        numbers = [n for n in numbers if options.family in families[n % len(families)].name]
        # Cases that share a compiled program run together.
        numbers.sort(key=lambda n: n % (len(families) * len(PRECISIONS)))
        outcomes = list(run_cases(families, numbers, options.verbose))
        for precision in PRECISIONS:
            yield row_of(call, precision, [o for o in outcomes if o.precision is precision])


def main(arguments: Iterable[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("calls", nargs="*", metavar="call", help=f"any of {list(CALLS)}")
    parser.add_argument("--cases", type=int, help="how many of each call")
    parser.add_argument("--first", type=int, default=0, help="the number of the first case")
    parser.add_argument("--family", default="", help="skip families whose name lacks this")
    parser.add_argument("--tuning", action="store_true", help="run the families used in tuning")
    parser.add_argument("--verbose", action="store_true", help="report every case")
    options = parser.parse_args(list(arguments))
    if not set(options.calls) <= set(CALLS):
        parser.error(f"the calls are {list(CALLS)}; got {options.calls}")
    header = ["call", "precision", "cases", "right", "refused", "wrong"]
    header += ["smooth ones refused", "largest error over `tol`"]
    table("Right, refused and wrong", header, rows(options))


if __name__ == "__main__":
    main(sys.argv[1:])

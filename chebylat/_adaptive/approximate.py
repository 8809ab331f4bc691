"""From a function and a tolerance to a series, with no degree to choose."""

import math
import sys
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from .._kernels.arrays import X64_REMEDY
from .._lattice.arguments import MOST_NODES, DomainLike, check_domain, integer
from .._lattice.codes import MOST_DIM, best_lattice
from .._lattice.lattice import Lattice, nodes
from .._series.coefficients import transform
from .._series.series import Series
from .budget import degree_within, lattice_within
from .estimate import shell_width, tail_error
from .failure import ConvergenceError
from .predict import first_degree, next_degree
from .sampler import Sampler, is_cancellation
from .spectrum import Spectrum, spectrum_of
from .truncate import check_tolerance, project
from .witnesses import Witnesses

# `tail_error` is usually a few times too high, so it may exceed the tolerance by this factor.
_SLACK = 5
# What the estimate makes of noise, over the noise's own size.
_NOISE_GAIN = 16
_FEWEST_POINTS = 16


class _Search:
    """Ever larger lattices on [-1, 1]^dim. Its errors are absolute."""

    def __init__(self, f: Sampler, tol: float | None, progress: bool) -> None:
        self.f, self.tol, self.progress = f, tol, progress
        self.witnesses = Witnesses(f)
        self.tried: list[tuple[float, Series]] = []
        if tol is not None and tol < f.eps:
            remedy = (
                f"{X64_REMEDY}, or raise `tol`" if f.eps > 1e-10 else "Even with x64, raise `tol`"
            )
            raise ValueError(
                f"`tol` is {tol:g}, below the rounding error of the function's values, "
                f"{f.eps:.1e}. {remedy}."
            )

    def run(self) -> Series:
        f, witnesses = self.f, self.witnesses
        degree = degree_within(first_degree(f.dim), f.budget)
        least, sampled = np.zeros_like(degree), {}
        while True:
            lattice = best_lattice(degree.tolist(), f.dim)
            # Nearby degrees can share their nodes, and differ only in the basis.
            if (grids := (lattice.periods, lattice.motif)) not in sampled:
                sampled[grids] = f(nodes(lattice))
            values = sampled[grids]
            if is_cancellation(np.concatenate([values, witnesses.values])):
                return Series(best_lattice(0, f.dim), np.zeros_like(values[:1]))
            p = Series(lattice, transform(lattice, values))
            error, power = float(tail_error(p)), spectrum_of(p, f.scale).squared()
            goal = (self.tol or self._rounding(power)) * f.scale
            if error > _SLACK * goal and self._has_met_noise(error, power):
                goal = self._goal_in_noise(p, error)
            if error <= _SLACK * goal:
                p = self._trimmed(p, goal / 4)
                misses = witnesses.errors(p)
                error = max(error, misses.max())
                if error <= _SLACK * goal:
                    self._record(p, error)
                    return p
                blamed = witnesses.unresolved_axes(misses, degree)
                least = np.where(blamed, np.maximum(2 * degree + 1, first_degree(f.dim)), least)
                wanted = degree
            else:
                wanted = next_degree(lattice, degree, power, error / goal, len(self.tried))
            self._record(p, error)
            witnesses.remember(nodes(lattice), values)
            wanted = np.maximum(wanted, least)
            allowed = degree_within(wanted, f.budget)
            if np.any(allowed < wanted) and allowed.max() <= degree.max():
                self._fail(
                    f"after {f.count:,} samples, `max_points` leaves no room for a larger lattice. "
                    "If the function has a kink, a jump or a singularity, split the box there. "
                    "Otherwise raise `tol` or `max_points`."
                )
            degree = allowed

    def _rounding(self, power: Spectrum) -> float:
        """The relative error that rounding of the points and values leaves in a series."""
        f = self.f
        marginals = map(power.marginal, range(f.dim))
        slopes = np.sqrt([m @ np.arange(len(m), dtype=float) ** 2 for m in marginals])
        slopes /= math.sqrt(power.masses.sum()) or 1
        return min(2e-3, _NOISE_GAIN * float(f.eps + slopes @ f.resolution))

    def _has_met_noise(self, error: float, power: Spectrum) -> bool:
        """Whether the error has stopped falling, at a level that noise explains."""
        if not self.tried or error < self.tried[-1][0] / 2:
            return False
        rounding = _SLACK * self._rounding(power) * self.f.scale
        return error <= rounding or error <= _SLACK * _NOISE_GAIN * self.witnesses.noise

    def _goal_in_noise(self, p: Series, error: float) -> float:
        """With no `tol`, a floor near the dtype's own is as good as it gets."""
        if self.tol is None and error <= self.f.eps ** (2 / 3) * self.f.scale:
            return error
        self._record(p, error)
        remedy = f"{X64_REMEDY}, or raise `tol`" if self.f.eps > 1e-10 else "Raise `tol`"
        self._fail(
            "the samples are too noisy. The noise is the function's own, or else rounding, which "
            "grows with its slope and with the box's distance from the origin, even with x64. "
            f"{remedy}, or use `chebylat.fit`."
        )

    def _trimmed(self, p: Series, budget: float) -> Series:
        """`p` on a lattice that is much smaller, if one will do, with a shell to spare."""
        spectrum = spectrum_of(p).above(self.f.eps * self.f.scale)
        needed = np.ceil(spectrum.ellipsoid(budget)).astype(int).tolist()
        degree = [n and n + shell_width(n) for n in needed]
        lattice = lattice_within(degree, int(0.7 * p.lattice.size))
        return p if lattice is None else project(p, lattice)

    def _record(self, p: Series, error: float) -> None:
        self.tried.append((error, p))
        if self.progress:
            print(
                f"approximate: {self.f.count:,} samples, periods {p.lattice.periods}, relative "
                f"error about {error / (self.f.scale or 1):.1e}",
                file=sys.stderr,
                flush=True,
            )

    def _fail(self, reason: str) -> NoReturn:
        # An early lattice can miss a feature altogether, and flatter itself.
        error, p = min(self.tried[-3:], key=lambda attempt: attempt[0])
        error = max(error, float(self.witnesses.errors(p).max()))
        raise ConvergenceError(
            f"The relative error is about {error / self.f.scale:.1e}, above "
            f"{'rounding' if self.tol is None else f'tol={self.tol:g}'}: {reason} This error's "
            "`best` attribute holds the best series found.",
            _on_box(p, self.f.domain),
            error,
        )


def _on_box(p: Series, domain: DomainLike) -> Series:
    old = p.lattice
    return Series(Lattice(old.periods, old.motif, scale=old.scale, domain=domain), p.coefficients)


def approximate(
    f: Callable,
    domain: DomainLike,
    *,
    tol: Any = None,
    max_points: int = 2**24,
    batched: bool = False,
    progress: bool = False,
) -> Series:
    """A series within about `tol` of `f`, on a lattice with a degree per axis that suit it.

    Each lattice's coefficients predict the next one. The result is checked off the nodes. This runs
    on the host, so call it outside `jax.jit`.

    Args:
        f: A smooth function of one point of shape `(dim,)`.
        domain: One `(low, high)` per axis, for 1 to 8 axes.
        tol: The error allowed, relative to max |f|. The default is the rounding error of the
            samples, some 10 to 1,000 eps of their dtype, and more on a box far from the origin.
        max_points: The most samples to take, in all.
        batched: Call `f` untraced, on float64 NumPy arrays of shape `(m, dim)`.
        progress: Report each lattice tried on standard error.

    Raises:
        ConvergenceError: If noise or `max_points` keeps the error above `tol`.
        ValueError: If a sample is not finite, or `tol` is below the rounding error of its dtype.
    """
    domain = check_domain(domain)
    if len(domain) > MOST_DIM:
        raise ValueError(
            f"`domain` may have at most {MOST_DIM} axes; got {len(domain)}. Beyond, interpolate on "
            "a `chebylat.bravais` lattice."
        )
    budget = min(integer(max_points, "max_points", _FEWEST_POINTS), MOST_NODES)
    tol = None if tol is None else check_tolerance(tol)
    return _on_box(_Search(Sampler(f, domain, batched, budget), tol, progress).run(), domain)

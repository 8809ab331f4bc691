"""`breaks` against scikit-fem's quadratic elements on a fitted mesh, and with many blocks.

Each side takes its fewest unknowns that reach the error. A mesh is ready before the clock starts,
and scikit-fem's time is that of assembling and solving.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import skfem
from skfem.helpers import dot, grad

import chebylat as cl
from chebylat.pde import Dirichlet, Flux, solve

from .harness import milliseconds, race, ratio, seconds, table

UNIT = [(0, 1)] * 2
CENTRE = np.array([0.4, 0.55])
PATCH_BREAKS = [[0.35, 0.45], [0.5, 0.6]]
# At the patch's centre, by its sine series; and the effective conductivity, by Keller's theorem.
EXACT = {"patch": 0.4301512118, "chequerboard": 2.0}
# The number of unknowns, the work to time, and the answer that its result gives.
Candidate = tuple[int, Callable, Callable]


def chequers(x: Any) -> Any:
    return 4.0 - 3.0 * ((x[0] < 0.5) == (x[1] < 0.5))


def heater(x: Any) -> Any:
    return 100.0 * (abs(x[0] - CENTRE[0]) < 0.05) * (abs(x[1] - CENTRE[1]) < 0.05)


def graded(levels: int, factor: float) -> np.ndarray:
    distances = 0.5 * factor ** np.arange(1, levels + 1)
    return np.sort(np.concatenate([0.5 - distances, [0.5], 0.5 + distances]))


def our_patch() -> Iterator[Candidate]:
    for degree in itertools.count(4):
        lattice = cl.cartesian(degree, 2, domain=UNIT)
        run = jax.jit(
            lambda a, own=lattice: solve(
                own, heater, Dirichlet(0.0), diffusion=a, breaks=PATCH_BREAKS
            )
        )
        yield (3 * degree + 1) ** 2, functools.partial(run, 1.0), lambda u: u(CENTRE)


def our_chequerboard() -> Iterator[Candidate]:
    faces = {(0, 0): Dirichlet(0.0), (0, 1): Dirichlet(1.0), (1, 0): Flux(0.0), (1, 1): Flux(0.0)}

    def conductivity(u: cl.Piecewise) -> float:
        totals = cl.antiderivative(u, 1).on_grid([0, 0.5, 1], [0, 0.5, 1])
        return np.sum(np.diff(np.diff(totals, axis=0), axis=1) * [[1, 4], [4, 1]])

    def run(degree: int, a: Any) -> cl.Piecewise:
        lattice, breaks = cl.cartesian(degree, 2, domain=UNIT), [graded(degree, 0.2)] * 2
        return solve(lattice, 0.0, faces, diffusion=lambda x: a * chequers(x), breaks=breaks)

    for degree in itertools.count(3):
        work = functools.partial(jax.jit(run, static_argnums=0), degree, 1.0)
        yield (2 * (degree + 1) * degree + 1) ** 2, work, conductivity


def elements(cuts: Iterable, parts: int) -> skfem.Basis:
    axes = (
        np.interp(np.arange((len(own) + 1) * parts + 1) / parts, range(len(own) + 2), [0, *own, 1])
        for own in cuts
    )
    return skfem.Basis(skfem.MeshQuad.init_tensor(*axes), skfem.ElementQuad2(), intorder=4)


def their_patch() -> Iterator[Candidate]:
    stiffness = skfem.BilinearForm(lambda u, v, _: dot(grad(u), grad(v)))
    load = skfem.LinearForm(lambda v, w: heater(w.x) * v)

    def work(basis: skfem.Basis, held: Any) -> np.ndarray:
        return skfem.solve(*skfem.condense(stiffness.assemble(basis), load.assemble(basis), D=held))

    for parts in itertools.count(2):
        basis = elements(PATCH_BREAKS, parts)
        probe = basis.probes(CENTRE[:, None])
        yield basis.N, functools.partial(work, basis, basis.get_dofs()), probe.dot


def their_chequerboard() -> Iterator[Candidate]:
    stiffness = skfem.BilinearForm(lambda u, v, w: chequers(w.x) * dot(grad(u), grad(v)))

    def work(basis: skfem.Basis, held: Any) -> float:
        matrix = stiffness.assemble(basis)
        u = skfem.solve(*skfem.condense(matrix, x=basis.doflocs[0].copy(), D=held))
        return u @ matrix @ u

    for levels in itertools.count(2):
        basis = elements([graded(levels, 0.4 + levels / 200)] * 2, 1)
        yield basis.N, functools.partial(work, basis, basis.get_dofs(lambda x: x[0] % 1 == 0)), abs


def first_within(candidates: Iterator[Candidate], exact: float) -> Iterator[Candidate]:
    """The first that reaches 1e-4, and then the first that reaches 1e-6."""
    for error in (1e-4, 1e-6):
        yield next(own for own in candidates if abs(own[2](own[1]()) - exact) < error)


def against_elements() -> Iterator[list]:
    sides = [(our_patch, their_patch), (our_chequerboard, their_chequerboard)]
    for (name, exact), pair in zip(EXACT.items(), sides, strict=True):
        found = (first_within(side(), exact) for side in pair)
        for error, ours, theirs in zip(("1e-4", "1e-6"), *found, strict=True):
            times = race({"ours": ours[1], "theirs": theirs[1]}, rounds=5)
            sizes = f"{ours[0]:,}", f"{theirs[0]:,}"
            yield [name, error, *sizes, milliseconds(times["ours"]), ratio(*times.values())]


def with_more_blocks() -> Iterator[list]:
    def run(blocks: tuple[int, int], a: Any) -> cl.Piecewise:
        def layers(x: Any) -> Any:
            return 1 + a * (jnp.floor(blocks[0] * x[0]) % 2)

        lattice, breaks = cl.cartesian(8, 2, domain=UNIT), [np.arange(1, n) / n for n in blocks]
        return solve(lattice, 1.0, Dirichlet(0.0), diffusion=layers, breaks=breaks)

    for blocks in [(3, 3), (9, 10), (4, 1), (40, 1)]:
        work = functools.partial(jax.jit(run, static_argnums=0), blocks, 99.0)
        yield [blocks, f"{seconds(work):.1f}", milliseconds(race({"": work})[""])]


def main() -> None:
    header = ["problem", "error", "unknowns", "scikit-fem's", "ms", "over scikit-fem"]
    table("Materials", header, against_elements())
    table("Layers of degree 8", ["blocks", "first call, s", "ms"], with_more_blocks())

"""The wait for a first result, in a fresh process."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import chebylat as cl

from .harness import check, in_fresh_process, table

ROUNDS = 3
LATTICES = {2: ("hexagonal", 32), 3: ("bcc", 16)}
# Where phases nest, the later one here takes the time: lowering traces too.
PHASES = ["jaxpr_trace_duration", "jaxpr_to_mlir_module_duration", "backend_compile_duration"]

# A case prepares its input on the host, and returns the calls to time with their right result.
Case = tuple[Callable[[], Any], Any]


def bell(x: jax.Array) -> jax.Array:
    return jnp.exp(-x @ x)


def _points(dim: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(-1, 1, (1000, dim))


def everyday(lattice: cl.Lattice) -> Case:
    x = _points(lattice.dim)

    def calls() -> Any:
        p = cl.interpolate(bell, lattice)
        results = p(x), cl.integral(p), cl.laplacian(p), p * p, cl.error_estimate(p)
        return jax.block_until_ready(results)[0]

    return calls, np.exp(-(x**2).sum(axis=1))


def minimize(lattice: cl.Lattice) -> Case:
    # T_1 + T_2 along each axis, whose least value is −9/8.
    degrees = lattice.modes.sum(axis=1)
    present = (np.count_nonzero(lattice.modes, axis=1) == 1) & (degrees <= 2)
    p = cl.Series(lattice, present.astype(float))
    return lambda: cl.minimize(p)[1], -9 / 8 * lattice.dim


def solve(lattice: cl.Lattice) -> Case:
    def source(x: jax.Array) -> jax.Array:
        return lattice.dim * (np.pi / 2) ** 2 * jnp.cos(np.pi / 2 * x).prod()

    def calls() -> Any:
        return np.asarray(cl.pde.solve(lattice, source, cl.pde.Dirichlet(0.0)).coefficients)[0]

    # The mean of cos(πx / 2) over the angles is the Bessel function J_0(π / 2).
    return calls, 0.4720012157682347**lattice.dim


def approximate(lattice: cl.Lattice) -> Case:
    def calls() -> Any:
        return np.asarray(cl.approximate(bell, lattice.domain, tol=1e-10).coefficients)[0]

    # That of exp(−x²) is I_0(½) / √e.
    return calls, (np.i0(0.5) / np.sqrt(np.e)) ** lattice.dim


CASES = {
    "everyday": "`interpolate`, evaluation, `integral`, `laplacian`, product, `error_estimate`",
    "minimize": "`minimize`",
    "solve": "`pde.solve`",
    "approximate": "`approximate`",
}


def measure(case: str, dim: int) -> list[float]:
    """Seconds in all, then in each phase."""
    jax.config.update("jax_enable_compilation_cache", False)
    # JAX's own start-up is no part of a lattice's cost.
    jax.jit(lambda x: x @ x)(np.eye(2)).block_until_ready()
    family, degree = LATTICES[dim]
    calls, expected = globals()[case](getattr(cl, family)(degree))
    spans = []
    jax.monitoring.register_event_time_span_listener(lambda *span, **_: spans.append(span))
    start = time.time()
    result = jax.block_until_ready(calls())
    ticks = np.arange(start, time.time(), 1e-4)
    phase = np.zeros(len(ticks), int)
    for number, name in enumerate(PHASES, 1):
        for event, begin, end in spans:
            if event.endswith(name):
                phase[slice(*np.searchsorted(ticks, [begin, end]))] = number
    check(case, result, expected, 1e-6)
    return [1e-4 * len(ticks), *1e-4 * np.bincount(phase, minlength=4)[1:]]


def _row(case: str, dim: int) -> list[str]:
    runs = sorted(in_fresh_process(measure, case, dim)[0] for _ in range(ROUNDS))
    lattice = "{} {}".format(*LATTICES[dim])
    return [CASES[case], lattice, *(f"{figure:.2f}" for figure in runs[ROUNDS // 2])]


def main() -> None:
    table(
        "First calls in a fresh process",
        ["calls", "lattice", "in all, s", "tracing, s", "lowering, s", "compiling, s"],
        (_row(case, dim) for case in CASES for dim in LATTICES),
    )

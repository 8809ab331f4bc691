"""The Allen-Cahn equation in 2-D, against finite differences in SciPy's BDF method."""

import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.integrate import solve_ivp

import chebylat as cl

from .harness import check, milliseconds, seconds, table

DIFFUSION, END, SQUARE = 0.01, 4.0, [(0, 1), (0, 1)]
_PATIENCE_SECONDS = 60


def initial(x: Any, backend: Any = jnp) -> Any:
    first, second = backend.cos(np.pi * x[0]), backend.cos(2 * np.pi * x[1])
    return 0.3 * first + 0.2 * first * second + 0.1 * second


def spectral(degree: int, tol: float, one: Any = 1.0) -> cl.Series:
    def rate(t: Any, x: Any, u: Any, grad: Any, hess: Any) -> jax.Array:
        return DIFFUSION * jnp.trace(hess) + one * u - u**3

    lattice = cl.hexagonal(degree, domain=SQUARE)
    return cl.pde.evolve(lattice, rate, cl.pde.Neumann(0.0), initial, [0, END], tol=tol)[-1]


def finite_differences(count: int, reference: cl.Series) -> tuple[float, float]:
    """The seconds and the error, for second-order differences at the centres of count² cells."""
    line = (np.arange(count) + 0.5) / count
    second = scipy.sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (count, count), format="lil")
    second[0, 0] = second[-1, -1] = -1
    matrix = (DIFFUSION * count**2 * scipy.sparse.kronsum(second, second)).tocsc()
    start = time.perf_counter()
    u = solve_ivp(
        lambda t, u: matrix @ u + u - u**3,
        (0, END),
        initial(np.meshgrid(line, line, indexing="ij"), np).ravel(),
        "BDF",
        [END],
        jac=lambda t, u: matrix + scipy.sparse.diags(1 - 3 * u**2),
        rtol=1e-7,
        atol=1e-7,
    ).y[:, 0]
    return time.perf_counter() - start, float(abs(u - reference.on_grid(line, line).ravel()).max())


def rows() -> Iterator[list]:
    reference, line = spectral(72, 1e-10), np.linspace(0, 1, 101)
    program = jax.jit(lambda one: spectral(40, 1e-7, one))
    first = seconds(lambda: program(1.0))
    warm = np.array([seconds(lambda: program(1.0)) for _ in range(5)])
    found, expected = (u.on_grid(line, line) for u in (program(1.0), reference))
    check("the final state", found, expected, 1e-6)
    error = abs(found - expected).max()
    yield ["`evolve`, hexagonal 40", milliseconds(warm), f"{first:.1f}", f"{error:.0e}", 1]
    for count in (64, 128, 256, 384, 512):
        elapsed, error = finite_differences(count, reference)
        if elapsed > _PATIENCE_SECONDS:
            return
        factor = f"{elapsed / np.median(warm):.1f}"
        yield [f"`solve_ivp`, {count}² cells", milliseconds(elapsed), "", f"{error:.0e}", factor]


def main() -> None:
    table("Allen-Cahn", ["method", "ms", "first call, s", "error", "over `evolve`"], rows())

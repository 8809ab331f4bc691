"""Evaluation at scattered points, beside peers on the tensor grid of the same Euclidean degree."""

import functools
from collections.abc import Callable, Iterator

import chebyshevnd
import finufft
import jax
import jax.numpy as jnp
import minterpy
import numpy as np
from numpy.polynomial import chebyshev

import chebylat as cl

from .harness import CORES, check, milliseconds, race, ratio, table

RNG = np.random.default_rng(0)
POINTS = 10**5
CASES = [(cl.hexagonal, n) for n in (32, 128, 512)] + [(cl.bcc, n) for n in (16, 32, 64)]


def shared_polynomial(family: Callable, degree: int, dtype: type) -> tuple[cl.Series, np.ndarray]:
    """One random polynomial of a Euclidean degree, on our lattice and as a dense array."""
    lattice = family(degree)
    inside = (lattice.modes**2).sum(axis=1) <= degree**2
    p = cl.Series(lattice, (RNG.normal(size=lattice.size) * inside).astype(dtype))
    return p, np.asarray(p.to_dense())[(slice(degree + 1),) * lattice.dim]


def with_finufft(dense: np.ndarray, x: np.ndarray) -> Callable[[], np.ndarray]:
    """FINUFFT's type 2 transform with its planning, of Fourier coefficients made beforehand."""
    k = abs(np.arange(1 - len(dense), len(dense)))
    fourier = dense[np.ix_(*[k] * dense.ndim)] / functools.reduce(
        np.multiply.outer, [np.where(k, 2, 1)] * dense.ndim
    )
    fourier = fourier.astype(np.result_type(dense.dtype, np.complex64))
    eps = 1e-12 if dense.dtype == np.float64 else 1e-4
    nufft = finufft.nufft2d2 if dense.ndim == 2 else finufft.nufft3d2
    return lambda: nufft(*np.arccos(x.T, order="C"), fourier, eps=eps, nthreads=CORES).real


def finufft_row(family: Callable, degree: int, dtype: type) -> list:
    p, dense = shared_polynomial(family, degree, dtype)
    x = RNG.uniform(-1, 1, (POINTS, dense.ndim)).astype(dtype)
    on_device, weights = jnp.asarray(x), jnp.asarray(RNG.normal(size=POINTS), dtype)
    in_points = jax.jit(lambda p, x: jax.vmap(jax.value_and_grad(p))(x))
    in_coefficients = jax.jit(jax.grad(lambda p, x: weights @ p(x)))
    mapped = jax.jit(lambda p, x: jax.vmap(p)(x))
    work = {
        "ours": lambda: p(on_device),
        "finufft": with_finufft(dense, x),
        "points": lambda: in_points(p, on_device),
        "coefficients": lambda: in_coefficients(p, on_device).coefficients,
        "vmap": lambda: mapped(p, on_device),
    }
    tolerance, values = 1e-11 if dtype is np.float64 else 2e-3, work["ours"]()
    check("evaluation", values, work["finufft"](), tolerance)
    check("vmap", work["vmap"](), values, tolerance)
    check("the gradient in the points", work["points"]()[1], cl.gradient(p)(x), tolerance)
    pairing = work["coefficients"]() @ p.coefficients
    check("the gradient in the coefficients", pairing, weights @ values, 10 * tolerance)
    times = race(work, rounds=5)
    return [
        f"{family.__name__} {degree}",
        milliseconds(times["ours"]),
        ratio(times["ours"], times["finufft"]),
        *(ratio(times[name], times["ours"]) for name in ("points", "coefficients", "vmap")),
    ]


def against_polynomial_libraries() -> Iterator[list]:
    """Slow peers evaluate a share of the points, and their time is scaled up."""
    p, dense = shared_polynomial(cl.bcc, 32, np.float64)
    x = RNG.uniform(-1, 1, (POINTS, 3))
    on_device = jnp.asarray(x)
    roots = chebyshevnd.chebyshev_nodes(33, -1, 1)
    clenshaw = chebyshevnd.ChebyshevInterpolant3D(chebyshev.chebgrid3d(roots, roots, roots, dense))
    newton = minterpy.interpolate(lambda x: np.asarray(p(x)), 3, 32, 2.0)
    peers = {
        "`numpy.polynomial.chebyshev.chebval3d`": (
            lambda x: chebyshev.chebval3d(*x.T, dense),
            5000,
        ),
        "chebyshevnd": (lambda x: [clenshaw.evaluate(*point) for point in x], 5000),
        "minterpy": (newton, 2000),
    }
    for name, (peer, share) in peers.items():
        check(name, peer(x[:50]), p(x[:50]), 1e-8)
        times = race({"ours": lambda: p(on_device), name: functools.partial(peer, x[:share])}, 3)
        theirs = times[name] * POINTS / share
        yield [name, milliseconds(theirs), ratio(times["ours"], theirs)]


def main() -> None:
    header = ["lattice", "ms", "over FINUFFT"]
    others = "with the gradient in x", "gradient in c", "`vmap(p)`"
    header += [f"{name}, over the value" for name in others]
    for dtype in (np.float64, np.float32):
        rows = (finufft_row(*case, dtype) for case in CASES)
        table(f"Evaluation at 10⁵ points, {dtype.__name__}", header, rows)
    header = ["peer", "its ms", "ours over it"]
    table("Evaluation at 10⁵ points, bcc 32, float64", header, against_polynomial_libraries())

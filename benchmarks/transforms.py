"""Transforms and derivatives, beside DCTs on the tensor grid of the same Euclidean degree."""

import functools
import math
from collections.abc import Iterator

import ducc0
import jax
import jax.numpy as jnp
import jax.scipy.fft
import numpy as np
import scipy.fft

import chebylat as cl

from .harness import CORES, check, milliseconds, race, ratio, table

RNG = np.random.default_rng(0)


def padua(degree: int) -> cl.Lattice:
    """The smallest Padua lattice of a Euclidean degree."""
    return cl.padua(max(k + math.isqrt(degree**2 - k**2) for k in range(degree + 1)))


# Family, degree and batch.
CASES = [
    *((family, degree, ()) for family in (cl.bcc, cl.fcc) for degree in (32, 64, 128)),
    *((family, degree, ()) for family in (cl.hexagonal, padua) for degree in (256, 1024)),
    (cl.bcc, 16, (256,)),
    (cl.hexagonal, 32, (1024,)),
]


def checked_pair(lattice: cl.Lattice, dtype: type, batch: tuple = (), method: str = "auto") -> dict:
    """The transform and its inverse, ready to time, once they agree with direct evaluation."""
    forward = functools.partial(cl.transform, lattice, method=method)
    inverse = functools.partial(cl.inverse_transform, lattice, method=method)
    if batch:
        forward, inverse = jax.jit(jax.vmap(forward)), jax.jit(jax.vmap(inverse))
    values = jnp.asarray(RNG.normal(size=(*batch, lattice.size)), dtype)
    coefficients = forward(values)
    eps = np.finfo(dtype).eps
    check("the round trip", inverse(coefficients), values, 200 * eps)
    some = RNG.integers(lattice.size, size=16)
    series = cl.Series(lattice, coefficients.reshape(-1, lattice.size)[0].astype(float))
    check("the transform", series(lattice.points[some]), values.ravel()[some], 200 * eps + 1e-10)
    return {"forward": lambda: forward(values), "inverse": lambda: inverse(coefficients)}


def checked_peers(degree: int, dim: int, dtype: type, batch: tuple) -> dict:
    grid = RNG.normal(size=batch + (degree + 1,) * dim).astype(dtype)
    axes, on_device = tuple(range(len(batch), grid.ndim)), jnp.asarray(grid)
    # JAX has only the DCT-II, which does the same job on the grid of the first kind.
    jax_dct = jax.jit(functools.partial(jax.scipy.fft.dctn, axes=axes))
    peers = {
        "scipy": lambda: scipy.fft.dctn(grid, type=1, axes=axes, workers=CORES),
        "ducc0": lambda: ducc0.fft.dct(grid, type=1, axes=axes, nthreads=CORES),
        "jax": lambda: jax_dct(on_device),
    }
    tolerance = 200 * np.finfo(dtype).eps
    check("ducc0", peers["ducc0"](), peers["scipy"](), tolerance)
    check("JAX's DCT", peers["jax"](), scipy.fft.dctn(grid, axes=axes), tolerance)
    return peers


def against_peers(dtype: type) -> Iterator[list]:
    for family, degree, batch in CASES:
        lattice = family(degree)
        ours = checked_pair(lattice, dtype, batch)
        times = race(ours | checked_peers(degree, lattice.dim, dtype, batch))
        name = f"{''.join(f'{n} × ' for n in batch)}{family.__name__} {degree}"
        for way in ours:
            ratios = (ratio(times[way], times[peer]) for peer in ("scipy", "jax", "ducc0"))
            yield [name, way, milliseconds(times[way]), *ratios]


def against_ourselves() -> Iterator[list]:
    def compare(name: str, first: dict, second: dict) -> list:
        times = race(first | {f"other {way}": work for way, work in second.items()})
        ratios = (ratio(times[way], times[f"other {way}"]) for way in first)
        return [name, milliseconds(times["forward"]), *ratios]

    for degree in (256, 1024):
        pair = (checked_pair(family(degree), np.float64) for family in (cl.octagonal, cl.hexagonal))
        yield compare(f"octagonal over hexagonal, {degree}", *pair)
    for degree in (16, 64, 256, 1024):
        pair = (checked_pair(padua(degree), np.float64, (), method) for method in ("hfft", "ilfft"))
        yield compare(f"HFFT over ILFFT, padua {degree}", *pair)


def derivative_row(family: type, degree: int) -> list:
    lattice = family(degree)
    p = cl.Series(lattice, RNG.normal(size=lattice.size))
    x = RNG.uniform(-1, 1, lattice.dim)
    axes = range(lattice.dim)
    check("the derivative", [cl.derivative(p, axis)(x) for axis in axes], jax.grad(p)(x), 1e-11)
    work = {axis: functools.partial(cl.derivative, p, axis) for axis in axes}
    times = race(work | {"transform": lambda: cl.transform(lattice, p.coefficients)})
    slowest = max((times[axis] for axis in axes), key=np.median)
    return [
        f"{family.__name__} {degree}",
        milliseconds(slowest),
        ratio(slowest, times["transform"]),
    ]


def main() -> None:
    for dtype in (np.float64, np.float32):
        header = ["lattice", "direction", "ms", "over SciPy", "over JAX", "over ducc0"]
        table(f"Transforms in {dtype.__name__}", header, against_peers(dtype))
    header = ["work", "forward, ms", "ratio, forward", "ratio, inverse"]
    table("Our transforms against each other", header, against_ourselves())
    cases = [(cl.bcc, 32), (cl.bcc, 64), (cl.bcc, 128), (cl.fcc, 64)]
    cases += [(cl.hexagonal, 256), (cl.hexagonal, 1024)]
    rows = (derivative_row(*case) for case in cases)
    table(
        "A partial derivative, along the slowest axis",
        ["lattice", "ms", "over our transform"],
        rows,
    )

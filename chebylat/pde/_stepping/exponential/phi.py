"""The functions φₖ(z) = Σⱼ zʲ / (j + k)! of exponential methods, of numbers and of small matrices.

φ₀ is the exponential, and φₖ = 1 / k! + z φₖ₊₁. That recurrence is stable downwards for a small z,
from a Taylor series, and upwards for a large one. A matrix is halved until it is small, and then

    2ᵏ φₖ(2z) = φ₀(z) φₖ(z) + Σⱼ₌₁ᵏ φⱼ(z) / (k − j)!

doubles it again: Skaflestad and Wright, *The scaling and modified squaring method for matrix
functions related to the exponential* (2009).
"""

import itertools
from math import factorial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from ...._jax.arrays import like, nan_unless, select
from ..._compiling import promoting
from .stiff import Symbol

# φ₀ to φ₃.
Phi = tuple[Symbol, Symbol, Symbol, Symbol]

# A budget. A step that needs more gives NaN, and is tried again shorter.
_MOST_DOUBLINGS = 64


def _product(left: Symbol, right: Symbol) -> Symbol:
    return left * right if left.ndim == 1 else (left[:, :, None] * right[None]).sum(axis=1)


def _one(z: Symbol) -> Symbol:
    return like(1 if z.ndim == 1 else np.eye(len(z))[..., None], z)


def _by_series(z: Symbol) -> Phi:
    """For a z of size at most 1."""
    one = _one(z)
    eps = np.finfo(z.dtype).eps
    last = next(k for k in itertools.count() if factorial(3) / factorial(k + 1) < eps / 2)
    phi = [one / factorial(last)]
    for k in reversed(range(last)):
        phi.insert(0, one / factorial(k) + _product(z, phi[0]))
    return phi[0], phi[1], phi[2], phi[3]


def doubled(phi: Phi) -> Phi:
    """The functions of 2z, from those of z."""

    def order(k: int) -> Symbol:
        rest = sum(phi[j] / factorial(k - j) for j in range(1, k + 1))
        return (_product(phi[0], phi[k]) + rest) / 2**k

    return order(0), order(1), order(2), order(3)


def _of_numbers(z: Inexact[Array, " unknowns"]) -> Phi:
    is_small = abs(z.real) + abs(z.imag) < 1
    inverse = 1 / jnp.where(is_small, 1, z)
    upwards = [jnp.exp(z)]
    for k in range(3):
        upwards.append((upwards[k] - 1 / factorial(k)) * inverse)
    return select(is_small, _by_series(jnp.where(is_small, z, 0)), tuple(upwards))


def _radius(z: Inexact[Array, "row column modes"]) -> Float[Array, " modes"]:
    """A bound on the norm of each matrix in the best units for its components, which is all that
    the series needs: their number, times the largest geometric mean of entries along a cycle."""
    links = jnp.log(abs(lax.stop_gradient(z)))
    chains = links
    means = []
    for length in range(1, len(z) + 1):
        means.append(jnp.diagonal(chains).max(axis=1) / length)
        chains = (chains[:, :, None] + links[None]).max(axis=1)
    return len(z) * jnp.exp(jnp.stack(means).max(axis=0))


def _double_where(phi: Phi, wanted: Array) -> Phi:
    """With φ₀ − I in place of φ₀. Beside a 1, a slow component's decay would be rounded away."""
    change, first, second, third = select(wanted, phi, (0, 0, 0, 0))
    higher = doubled((change + _one(change), first, second, third))[1:]
    return select(wanted, (2 * change + _product(change, change), *higher), phi)


@jax.custom_jvp
def _doubled_often(phi: Phi, counts: Int[Array, " modes"]) -> Phi:
    return lax.fori_loop(0, counts.max(), lambda k, phi: _double_where(phi, k < counts), phi)


@_doubled_often.defjvp
@promoting
def _differentiate(primals: Any, tangents: Any) -> tuple[Phi, Phi]:
    """Reverse mode needs a loop of a fixed length."""
    phi, counts = primals

    def once(k: Array, phi: Phi) -> Phi:
        wanted = k < counts
        return lax.cond(wanted.any(), _double_where, lambda phi, _: phi, phi, wanted)

    return jax.jvp(lambda phi: lax.fori_loop(0, _MOST_DOUBLINGS, once, phi), (phi,), tangents[:1])


def phi_functions(z: Symbol) -> Phi:
    if z.ndim == 1:
        return _of_numbers(z)
    counts = jnp.maximum(jnp.ceil(jnp.log2(_radius(z))), 0)
    reachable = counts <= _MOST_DOUBLINGS
    counts = jnp.where(reachable, counts, 0).astype(jnp.int32)
    scale = jnp.ldexp(jnp.ones_like(z.real, shape=len(counts)), -counts)
    small = z * (scale + nan_unless(reachable, scale.dtype))
    _, *rest = _by_series(small)
    change, *rest = _doubled_often((_product(small, rest[0]), *rest), counts)
    return change + _one(z), rest[0], rest[1], rest[2]

"""Whether a user's operator, such as a mass, is linear in u."""

from collections.abc import Iterable

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .. import _tolerances as tolerances
from .._failures import Failure
from .discretisation import Grid
from .forms import Linear, Strong


def anywhere(flags: Iterable[Array]) -> Bool[Array, ""]:
    return jnp.stack([jnp.bool_(False), *(jnp.any(flag) for flag in flags)]).any()


def linearised_at_zero(space: Grid, form: Strong) -> Linear:
    zero = jnp.zeros((), form.equation.dtype)
    return form.linearised(space, dict.fromkeys(form.reads, zero))


def is_linear(space: Grid, form: Strong, linear: Linear) -> Bool[Array, ""]:
    """Whether it is affine, has no source, and does not read the conjugate of u.

    `linear` is its derivative at zero.
    """
    dtype = form.equation.dtype
    sources = form(space, {term: jnp.zeros((), dtype) for term in form.reads})
    conjugates = [
        abs(mirrored) > tolerances.same_coefficient(dtype) * abs(linear.factors[pair])
        for pair, mirrored in linear.mirrored.items()
    ]
    return form.is_affine(space) & ~anywhere([*(f != 0 for f in sources.values()), *conjugates])


def mass_faults(space: Grid, mass: Strong, linear: Linear) -> dict[Failure, Array]:
    """What is wrong with a mass, whose derivative at zero is `linear`."""
    finite = ~anywhere(~jnp.isfinite(field) for field in linear.factors.values())
    return {Failure.MASS: ~(finite & is_linear(space, mass, linear))}

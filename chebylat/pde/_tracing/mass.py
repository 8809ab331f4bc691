"""A user's mass, and the other operators of one problem, traced in one type."""

from collections.abc import Callable, Container, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._jax.arrays import working_dtype
from ..._kernels.inputs import as_numbers
from .equation import Equation, trace_square


def mass_function(mass: Any, shape: tuple[int, ...]) -> Callable:
    """The mass as a function of one point, if it is given as a number for each component."""
    if callable(mass):
        return mass
    numbers = as_numbers(mass, "mass")
    if np.shape(numbers) not in ((), shape):
        raise ValueError(
            f"`mass` must be one number for each component, so of shape {shape}, or a function "
            f"`(x, u, grad, hess)`; got shape {np.shape(numbers)}."
        )

    def scale(x: Array, u: Array, grad: Array, hess: Array) -> Array:
        if not isinstance(mass, list | tuple):
            return numbers * u
        # One by one, so that a zero is known to be one even beside a traced number.
        return jnp.stack([entry * u[i] for i, entry in enumerate(mass)])

    return scale


def trace_together(
    functions: Mapping[str, Callable],
    shape: tuple[int, ...],
    dim: int,
    dtype: np.dtype,
    timed: Container[str] = (),
    flux: Callable | None = None,
) -> dict[str, Equation]:
    """Functions by their names, in the widest type that any needs. The first has the flux."""
    equations = {
        name: trace_square(own, name, shape, dim, dtype, None if i else flux, timed=name in timed)
        for i, (name, own) in enumerate(functions.items())
    }
    dtypes = {equation.dtype for equation in equations.values()}
    if len(dtypes) == 1:
        return equations
    return trace_together(functions, shape, dim, working_dtype(*dtypes), timed, flux)


def constraints_of(mass: Equation) -> list[int]:
    """The rows in which the mass is zero."""
    return [row for row, terms in enumerate(mass.couplings) if not terms]

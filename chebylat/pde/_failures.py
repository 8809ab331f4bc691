"""The ways in which a solve fails, raised as Python errors or from inside a compiled program."""

import enum

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact, Int

from .._kernels.arrays import is_concrete


class Failure(enum.Enum):
    """An error's type and message. Causes come before the failures that follow from them."""

    NOT_FINITE = (
        ValueError,
        "The source, a coefficient, the boundary data or the guess is not finite. Each must be "
        "finite on the closed box: call `solve` outside `jax.jit` to see which, and where.",
    )
    DIFFUSION = (
        ValueError,
        "`diffusion` must be positive on the closed box, or the equation is not elliptic. Mind the "
        "sign in −∇·(a∇u), and write an unknown diffusion as an exponential.",
    )
    CONTRAST = (
        ValueError,
        "The smallest `diffusion` is lost in the rounding error of the largest, and so would the "
        "solution be. Use float64, or lower the contrast.",
    )
    RESONANCE = (
        ValueError,
        "The operator is singular: minus `reaction` is one of its eigenvalues, so there is no "
        "unique solution. Change the reaction, the box or a boundary condition.",
    )
    LINEAR = (
        RuntimeError,
        "The linear solve did not converge to a trustworthy answer. The operator is singular or "
        "nearly so: advection, above all from a Neumann face, a negative reaction or the contrast "
        "in the diffusion is too strong. Check that the problem has one solution, then raise the "
        "degree or use float64.",
    )
    NEWTON = (
        RuntimeError,
        "Newton's method did not converge. There may be no solution, or none near the start, or "
        "the linearised equation is singular there. Pass a closer `guess`, such as the solution "
        "for a weaker nonlinearity, or raise the degree. `nonlinearity` must also have a finite "
        "derivative: for |grad|, write `sqrt(grad @ grad + 1e-12)`.",
    )
    INCOMPATIBLE = (
        ValueError,
        "The data are incompatible. With Neumann faces only and no reaction, the integrals of the "
        "source over the box and of diffusion × g over the boundary must sum to zero (with "
        "advection, a weighted sum must). Shift the source by a constant, or add a reaction or a "
        "Dirichlet face. If they do balance, raise the degree to resolve them.",
    )


def status_of(failed: dict[Failure, Bool[Array, ""]]) -> Int[Array, ""]:
    """The place of the first failure, or −1 for none."""
    flags = jnp.stack([jnp.asarray(failed.get(failure, False)) for failure in Failure])
    return jnp.where(flags.any(), flags.argmax(), -1)


def checked(result: Inexact[Array, "..."], status: Int[Array, ""]) -> Inexact[Array, "..."]:
    """`result`, unless `status` names a failure."""
    if is_concrete(status):
        if int(status) >= 0:
            kind, message = list(Failure)[int(status)].value
            raise kind(message)
        return result
    messages = [failure.value[1] for failure in Failure]
    # As a factor the check is part of every derivative too, so it cannot be dropped as dead code.
    return result * eqx.branched_error_if(jnp.ones((), result.dtype), status >= 0, status, messages)

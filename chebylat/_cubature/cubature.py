"""An integral to a tolerance."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Inexact

from .._accuracy.tolerance import check_tolerance
from .._lattice.arguments import DomainLike
from .._sampling.cache import Points, Values
from .._sampling.sampler import NotFiniteError, Sampler
from .refinement import RuleRefinement


class _Interior(Sampler):
    """It keeps off the faces, where an integrand may be singular."""

    def __call__(self, reference: Points) -> Values:
        edge = 1 - 2 * self.resolution
        return super().__call__(np.clip(reference, -edge, edge))


def cubature(
    f: Callable,
    domain: DomainLike,
    *,
    tol: Any = None,
    max_points: int = 2**24,
    batched: bool = False,
) -> tuple[Inexact[Array, "*value"], Float[Array, ""]]:
    """The integral of a smooth function over a box, and a cautious estimate of its error.

    It raises each axis's order until the estimate is within `tol`. A second rule and scattered
    samples, which are no part of it, must then bear the value out. It never samples the faces.
    This runs on the host. Under `jax.jit` or `jax.grad`, use `quadrature`.

    Args:
        f: A smooth function of one point of shape `(dim,)`, with real or complex values of any
            shape.
        domain: One `(low, high)` per axis, for 1 to 8 axes.
        tol: The error allowed, relative to the integral of |f|, which is the largest component at
            each point. The default is the noise of the samples: their own, or else rounding.
        max_points: The most samples to take, in all. The check takes about half of them.
        batched: Call `f` untraced, on float64 NumPy arrays of shape `(m, dim)`.

    Returns:
        The integral, and one absolute error for all its components.

    Raises:
        ConvergenceError: If a jump, a singularity, noise or `max_points` keeps the error above
            `tol`.
        ValueError: If a sample is NaN, the integral is out of its dtype's range, or `tol` is
            below that dtype's rounding error.

    Examples:
        >>> value, error = cl.cubature(lambda x: jnp.exp(x.sum()), [(0, 1)] * 2, tol=1e-5)
        >>> print(f"{value:.4f}", error < 1e-4)
        2.9525 True
    """
    sampler = _Interior(f, domain, batched, max_points)
    refinement = RuleRefinement(sampler, None if tol is None else check_tolerance(tol))
    try:
        return refinement.run()
    except NotFiniteError as error:
        if error.pole is None:
            raise
        refinement.fail_at(error.pole)

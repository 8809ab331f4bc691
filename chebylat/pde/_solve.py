"""From a user's elliptic equation to its solution."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._kernels.arrays import is_concrete, working_dtype
from .._lattice.lattice import Lattice, check_lattice
from .._series.series import Series
from ._boundary import Boundary, sample_faces
from ._failures import Failure, checked
from ._galerkin import Outcome, Problem, galerkin
from ._grid import Data, sample_on_grid
from ._pointwise import Pointwise, trace
from ._space import Space, quadrature_axes

Nonlinearity = Callable[[Array, Array, Array], Any]


def _check_diffusion(diffusion: Array) -> None:
    if is_concrete(diffusion):
        values = np.asarray(diffusion)
        if (bad := values[(np.real(values) <= 0) | (np.imag(values) != 0)]).size:
            raise ValueError(f"{Failure.DIFFUSION.value[1]} It takes the value {bad.min()}.")


def _is_definite(problem: Problem, dtype: np.dtype) -> bool:
    """Whether the linear terms are known, before running, to be symmetric and positive."""
    fields = [problem.reaction, *(alpha for _, alpha in problem.robin)]
    symmetric = problem.advection is None and dtype.kind == "f"
    return symmetric and is_concrete(fields) and all(np.asarray(f).min() >= 0 for f in fields)


def _trace_nonlinearity(given: Nonlinearity, dim: int, dtype: np.dtype) -> tuple[Pointwise, Any]:
    """The traced function and the solution's type, which the function's result may widen."""
    traced = trace(
        given,
        "nonlinearity",
        x=jax.ShapeDtypeStruct((dim,), np.finfo(dtype).dtype),
        u=jax.ShapeDtypeStruct((), dtype),
        grad=jax.ShapeDtypeStruct((dim,), dtype),
    )
    if traced.result.shape:
        raise ValueError(
            f"`nonlinearity` must return a scalar; got shape {traced.result.shape}. For a system "
            "of equations, use `residual`."
        )
    wider = working_dtype(dtype, traced.result.dtype)
    return (traced, dtype) if wider == dtype else _trace_nonlinearity(given, dim, wider)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _spread(problem: Problem, grid: tuple[int, ...], dtype: np.dtype) -> Problem:
    """Constants as whole fields, so that all kinds of data share one compiled solver."""

    def spread(tree: Any, grid: tuple[int, ...]) -> Any:
        return jax.tree.map(
            lambda a: jnp.broadcast_to(a.astype(dtype), grid + a.shape[len(grid) :]), tree
        )

    faces = [spread(f, (*grid[: f.axis], 1, *grid[f.axis + 1 :])) for f in problem.faces]
    return dataclasses.replace(spread(problem, grid), faces=faces)


def attempt(
    lattice: Lattice,
    source: Data,
    boundary: Boundary,
    diffusion: Data = 1.0,
    advection: Data | None = None,
    reaction: Data = 0.0,
    nonlinearity: Nonlinearity | None = None,
    guess: Data | None = None,
) -> Outcome:
    """`solve`, with the iteration count, and a status in place of the solver's errors."""
    axes, dim = quadrature_axes(check_lattice(lattice)), lattice.dim
    faces = sample_faces(boundary, lattice.domain, axes)
    fixed = [face.alpha is None for face in faces]
    space = Space(lattice, tuple(zip(fixed[::2], fixed[1::2], strict=True)))
    if not space.free.any():
        raise ValueError(
            f"{lattice} is too small: only zero, of its polynomials, vanishes on the Dirichlet "
            "faces. Raise the degree."
        )
    problem = Problem(
        sample_on_grid(source, axes, "source"),
        sample_on_grid(diffusion, axes, "diffusion"),
        None if advection is None else sample_on_grid(advection, axes, "advection", (dim,)),
        sample_on_grid(reaction, axes, "reaction"),
        None if guess is None else sample_on_grid(guess, axes, "guess"),
        faces,
    )
    _check_diffusion(problem.diffusion)
    dtype, traced = working_dtype(*jax.tree.leaves(problem)), None
    if nonlinearity is not None:
        traced, dtype = _trace_nonlinearity(nonlinearity, dim, dtype)
    definite = traced is None and _is_definite(problem, dtype)
    return galerkin(space, definite, _spread(problem, space.grid, dtype), traced)


def solve(
    lattice: Lattice,
    source: Data,
    boundary: Boundary,
    *,
    diffusion: Data = 1.0,
    advection: Data | None = None,
    reaction: Data = 0.0,
    nonlinearity: Nonlinearity | None = None,
    guess: Data | None = None,
) -> Series:
    """The u with −∇·(a∇u) + b·∇u + c u + nonlinearity(x, u, ∇u) = source, by Galerkin's method.

    All data are constants, functions of one point, or series, and all but the diffusion may be
    complex. Derivatives in them, and in whatever they close over, are implicit: each costs one more
    linear solve. A linear equation with Neumann faces only and no reaction has many solutions, and
    the result is the one of zero mean.

    Args:
        lattice: The lattice of the result, whose domain is the box.
        source: The right-hand side.
        boundary: One condition for all faces, or a dict from every `(axis, side)` to one.
        diffusion: The positive scalar a.
        advection: The vector b, of shape `(dim,)`.
        reaction: The scalar c, of either sign.
        nonlinearity: A scalar function of a point, and of the value and the gradient there. Eager
            calls share a compilation as long as they pass the same function.
        guess: Where Newton's method starts; the default extends the Dirichlet data into the box.
            A linear equation has no use for it.

    Raises:
        ValueError: If a face is missing, data are not finite, the diffusion is not positive, the
            reaction is resonant, or pure Neumann data are incompatible.
        RuntimeError: If the iteration does not converge. Under `jax.jit` or `jax.vmap`, every
            error that depends on traced values is of this type, with the same message.
    """
    outcome = attempt(
        lattice, source, boundary, diffusion, advection, reaction, nonlinearity, guess
    )
    return Series(lattice, checked(outcome.coefficients, outcome.status))

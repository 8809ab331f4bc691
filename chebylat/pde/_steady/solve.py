"""From a user's elliptic equation to its solution."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._jax.arrays import is_concrete
from ..._lattice.breaks import Breaks
from ..._lattice.lattice import Lattice, check_not_sparse
from .._compiling import compiled
from .._failures import Failure, Outcome, checked
from .._linalg.newton import Method, NewtonOptions
from .._resolution.review import Solution, review
from .._space.forms import Elliptic, Strong
from .._space.layout import cuts_of, function_of
from .._space.setting import Setting, dtype_of, laws_of, samples_in, setting_of, with_laws_for
from .._tracing.boundary import Boundary, FluxFace, check_boundary
from .._tracing.data import Data, Samples, sample_on_grid
from .._tracing.equation import trace_square
from .solver import Guess, choose_options, solve_steady

Nonlinearity = Callable[[Array, Array, Array], Any]


def _check_one_condition_each(boundary: Boundary, dim: int) -> None:
    counts = [len(face) for face in check_boundary(boundary, dim)[0].values()]
    forms = {
        "a list, which makes a system": isinstance(boundary, list),
        "`None`, which leaves a face free": 0 in counts,
        "a tuple of two conditions": 2 in counts,
    }
    for form, found in forms.items():
        if found:
            raise ValueError(
                f"`solve` takes one scalar equation of second order, with one condition on each "
                f"face; `boundary` has {form}. Use `solve_equation` for other problems."
            )


def _check_diffusion(diffusion: Array) -> None:
    if is_concrete(diffusion):
        values = np.asarray(diffusion)
        if (bad := values[(np.real(values) <= 0) | (np.imag(values) != 0)]).size:
            raise ValueError(f"{Failure.DIFFUSION.value[1]} It takes the value {bad.min()}.")


def _is_definite(form: Elliptic, setting: Setting) -> bool:
    """Whether the equation is known, before running, to be linear, symmetric and positive."""
    fields = jax.tree.leaves([form.reaction, *(face.alpha for face in setting.faces[0])])
    symmetric = form.advection is None and form.is_linear and form.dtype.kind == "f"
    return symmetric and is_concrete(fields) and all(np.asarray(f).min() >= 0 for f in fields)


@functools.partial(compiled, static_argnums=3)
def _solve(
    setting: Setting, form: Elliptic, guess: Guess | None, options: NewtonOptions
) -> Outcome:
    data = form.source, form.diffusion, form.advection, form.reaction, guess, setting.faces
    finite = [jnp.isfinite(field).all() for field in samples_in(data)]
    a = form.diffusion.field(form.dtype)
    eps = float(np.finfo(form.dtype).eps)
    failed = {
        Failure.NOT_FINITE: ~jnp.stack(finite).all(),
        Failure.DIFFUSION: jnp.any((a.real <= 0) | (a.imag != 0)),
        Failure.CONTRAST: a.real.min() < eps * a.real.max(),
    }
    return solve_steady(setting, form, guess, options, form.dtype, lambda *_: failed)


def attempt(
    lattice: Lattice,
    source: Data,
    boundary: Boundary,
    diffusion: Data = 1.0,
    advection: Data | None = None,
    reaction: Data = 0.0,
    nonlinearity: Nonlinearity | None = None,
    guess: Data | None = None,
    breaks: Breaks = None,
) -> Outcome:
    """`solve`, with the iteration count, and a status in place of the solver's errors."""
    dim = check_not_sparse(lattice, "`solve`").dim
    _check_one_condition_each(boundary, dim)
    setting = setting_of(lattice, boundary, breaks, constrained=False)

    def data_on(own: Setting) -> tuple[Samples, Samples, Samples | None, Samples]:
        f = own.sample(source, "source")
        a = own.sample(diffusion, "diffusion")
        b = None if advection is None else sample_on_grid(advection, own.axes, "advection", (dim,))
        return f, a, b, own.sample(reaction, "reaction")

    data = data_on(setting)
    start = None if guess is None else setting.sample(guess, "guess")
    _check_diffusion(data[1].values)

    dtype = dtype_of(data, start, setting.faces)
    extra = None
    if nonlinearity is not None:
        extra = Strong(trace_square(nonlinearity, "nonlinearity", (), dim, dtype, depths=(2,)))
        dtype = extra.equation.dtype
    setting = with_laws_for(setting, boundary, dtype)
    natural = any(face.slope and not isinstance(face, FluxFace) for face in setting.faces[0])
    rest = extra, natural, bool(laws_of(setting.faces)), dtype
    form = Elliptic(*data, *rest)
    if _is_definite(form, setting):
        options = NewtonOptions(cycle=0, method=Method.REFINEMENT)
    else:
        options = choose_options(setting.layout, dtype, elliptic=True, linear=form.is_linear)
    first = None if form.is_linear else Guess.of(setting.layout, start, dtype)
    outcome = _solve(setting, form, first, options)
    varies = bool(extra and extra.equation.reads_point)
    solution = Solution(
        outcome.result, boundary, lambda own: Elliptic(*data_on(own), *rest), reads_point=varies
    )
    return outcome._replace(review=functools.partial(review, lattice, setting, solution))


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
    throw: bool = True,
    breaks: Breaks = None,
) -> Any:
    """The u with −∇·(a∇u) + b·∇u + c u + nonlinearity(x, u, ∇u) = source, by Galerkin's method.

    All data are constants, functions of one point, or series, and all but the diffusion may be
    complex. Derivatives in them, and in whatever they close over, are implicit: each costs one more
    linear solve. A linear equation with no reaction and only Neumann or periodic faces has many
    solutions, and the result is the one of zero mean.

    Args:
        lattice: The lattice of the result, whose domain is the box.
        source: The right-hand side.
        boundary: One condition for all faces, or a dict from every `(axis, side)` to one.
        diffusion: The positive scalar a. It may jump at `breaks`.
        advection: The vector b, of shape `(dim,)`.
        reaction: The scalar c, of either sign.
        nonlinearity: A scalar function of a point, and of the value and the gradient there.
        guess: Where Newton's method starts; the default extends the Dirichlet data into the box.
            A linear equation has no use for it.
        throw: If False, a failure gives NaN, and the program holds no host callback.
        breaks: For each axis, the coordinates at which to cut the box, as where a material changes.
            Each block gets the lattice's modes, and the result is a `Piecewise`.

    Raises:
        ValueError: If a face is missing, data are not finite, the diffusion is not positive, the
            reaction is resonant, or pure Neumann data are incompatible.
        RuntimeError: If the iteration does not converge. In compiled code, JAX chooses the type of
            any error that depends on traced values: catch both.

    Warns:
        AccuracyWarning: If nothing is traced, and the lattice is too coarse for the problem.

    Examples:
        >>> square = cl.hexagonal(16, domain=[(0, 1), (0, 1)])
        >>> print(f"{cl.pde.solve(square, 1.0, cl.pde.Dirichlet(0.0))([0.5, 0.5]):.4f}")
        0.0737
    """
    outcome = attempt(
        lattice, source, boundary, diffusion, advection, reaction, nonlinearity, guess, breaks
    )
    return function_of(lattice, cuts_of(lattice, breaks), checked(outcome, throw))

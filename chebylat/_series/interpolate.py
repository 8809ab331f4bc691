"""From a user's function, or its samples, to a series."""

import contextlib
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from .._jax.arrays import is_concrete
from .._jax.processes import finite_rows, gathered
from .._kernels.inputs import as_inexact, as_numbers, overflow_remedy
from .._lattice.lattice import Lattice, check_lattice, nodes
from .coefficients import check_per_node, transform
from .series import Series

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


@contextlib.contextmanager
def tracing(name: str, remedy: str = "") -> Iterator[None]:
    """Call a user's function within this, for full products and for errors that show the fix.

    A GPU would take its float32 products in TF32, whose three digits no series could converge on.
    A precision that the user has chosen stays.
    """
    chosen = jax.default_matmul_precision.value
    try:
        with jax.default_matmul_precision(chosen or "highest"):
            yield
    except _UNTRACEABLE as error:
        advice = f"Write it with `jax.numpy`, and `jnp.where` in place of `if`. {remedy}"
        raise TypeError(f"JAX cannot trace {name}. {advice}".strip()) from error


def accepts(f: Callable, count: int) -> bool:
    """Whether `f` can be called with `count` positional arguments, as far as one can tell."""
    try:
        inspect.signature(f).bind(*range(count))
    except ValueError:
        pass  # Some compiled functions have no signature.
    except TypeError:
        return False
    return True


def _check_takes_a_point(f: Callable, fix: str) -> None:
    if not accepts(f, 1):
        raise TypeError(
            "The function must take one argument, which holds all the coordinates; got one with "
            f"signature {inspect.signature(f)}. Write `{fix}`, or use x[..., 0], x[..., 1], ..."
        )


def map_points(
    f: Callable, points: Float[Array | np.ndarray, "m dim"], name: str, remedy: str
) -> Inexact[Array, "m *value"]:
    """A user's function of one point, at each of `points`."""
    _check_takes_a_point(f, "lambda x: f(*x)")
    with tracing(name, remedy):
        return jax.vmap(lambda x: as_inexact(f(x), "f(x)"))(points)


def call_on_batch(f: Callable, points: Float[Array | np.ndarray, "m dim"]) -> Any:
    _check_takes_a_point(f, "lambda x: f(*x.T)")
    try:
        values = as_numbers(f(np.array(points)), "f(x)")
    except IndexError as error:
        error.add_note(
            f"With `batched=True` the function gets many points, here of shape {points.shape}. "
            "Use x[:, 0] for a coordinate."
        )
        raise
    if np.shape(values)[:1] != (len(points),):
        raise ValueError(
            f"With `batched=True` the function gets shape {points.shape} and must return "
            f"({len(points)}, *value_shape); got {np.shape(values)}. Use x[:, 0] for a coordinate."
        )
    return values


def sample(
    f: Callable, points: Float[Array | np.ndarray, "m dim"], batched: bool = False
) -> Inexact[Array, "m *value"]:
    """A user's function at `points`: mapped over them, or called once on a NumPy array."""
    if batched:
        return as_inexact(call_on_batch(f, points), "f(x)")
    remedy = "Or pass `batched=True`, to have it called untraced on a NumPy array (m, dim)."
    return map_points(f, points, "the function", remedy)


def check_finite(values: Inexact[Array, "m *value"], points: Callable[[], Any]) -> None:
    """Refuse a concrete NaN or infinity, naming its point. `points` is called only then."""
    if not is_concrete(values):
        return
    finite = finite_rows(values)
    if not finite.all():
        finite = gathered(finite)
        first = int(finite.argmin())
        value = gathered(values)[first]
        raise ValueError(
            f"The sample at the point {tuple(np.asarray(points())[first].tolist())} is "
            f"{value}, and {np.sum(~finite)} of {len(values)} are not finite. "
            "The function must be finite on the closed box: give its limit there, or move the box."
            + overflow_remedy(value)
        )


def interpolate(
    f_or_values: Callable | ArrayLike, lattice: Lattice, *, batched: bool = False
) -> Series:
    """The polynomial that agrees with a function at the lattice's nodes.

    Args:
        f_or_values: A function of one point of shape `(dim,)`, or its values at `lattice.points`,
            of shape `(size, *value_shape)`.
        lattice: Any lattice.
        batched: Call the function once, untraced, on a float64 NumPy array `(size, dim)`. This is
            the way in for SciPy and simulators.

    Raises:
        ValueError: If a concrete sample is NaN or infinite. A traced one propagates.

    Examples:
        >>> p = cl.interpolate(lambda x: x[0] ** 2 * x[1], cl.hexagonal(4))
        >>> print(f"{p([0.5, 0.3]):.4f}")
        0.0750
    """
    check_lattice(lattice)
    if not callable(f_or_values):
        values = as_numbers(f_or_values, "values")
        check_per_node(lattice, np.shape(values), "values")
    elif batched:
        values = call_on_batch(f_or_values, nodes(lattice))
    else:
        values = sample(f_or_values, lattice.points)
    check_finite(values, lambda: nodes(lattice))
    return Series(lattice, transform(lattice, values))

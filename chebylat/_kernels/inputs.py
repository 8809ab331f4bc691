"""A user's numbers, checked and converted to types that JAX takes without changing them."""

import contextlib
import datetime
from numbers import Complex, Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Inexact, Shaped

from .._jax.arrays import working_dtype

X64_REMEDY = 'Turn on x64, by `jax.config.update("jax_enable_x64", True)`, and compute in float64'
DATES_REMEDY = (
    "Convert them to numbers, counted from a nearby start in a unit of your choice, as in "
    '`(t - start) / np.timedelta64(1, "D")`.'
)
_DATES = (np.datetime64, np.timedelta64, datetime.date, datetime.time, datetime.timedelta)


def holds_dates(given: Any) -> bool:
    """Whether there is a date or a duration anywhere in an array, a column or nested lists."""
    if isinstance(given, list | tuple):
        return any(map(holds_dates, given))
    if isinstance(given, Array) or not hasattr(given, "__array__"):
        return isinstance(given, _DATES)
    array = np.asarray(given)
    if array.dtype == object:
        return any(isinstance(entry, _DATES) for entry in array.flat)
    return array.dtype.kind in "mM"


def overflow_remedy(value: Any) -> str:
    """A sentence for a value that is not finite, if it may be so only in float32."""
    value = np.asarray(value)
    if value.dtype.char not in "fF" or not np.isinf(value).any():
        return ""
    return f" If it is finite but above 3e38, it has overflowed float32. {X64_REMEDY}, or scale it."


def _is_extended(dtype: np.dtype) -> bool:
    return dtype.kind in "fc" and dtype.itemsize > (8 if dtype.kind == "f" else 16)


def _what_is_wrong(given: Any) -> str:
    """What `given` holds that is no number, and the remedy; or else its type."""
    if holds_dates(given):
        return f"dates or durations. {DATES_REMEDY}"
    if not (isinstance(given, list | tuple) or hasattr(given, "__array__")):
        return f"{type(given).__name__}."
    columns = getattr(given, "columns", None)
    # As objects, the numbers beside a text are not turned into texts too.
    arrays = jax.tree.map(lambda leaf: 0 if isinstance(leaf, Array) else leaf, given)
    with contextlib.suppress(ValueError):
        for place, entry in np.ndenumerate(np.array(arrays, object)):
            where = f" at {list(place)}" if place else ""
            if len(place) == 2 and columns is not None:
                where = f" in row {place[0]} of the column {columns[place[1]]!r}"
            if isinstance(entry, np.generic) and _is_extended(entry.dtype):
                return "`longdouble`, which JAX does not have. Round it by `.astype(float)`."
            if isinstance(entry, str | bytes):
                return f"the text {entry!r}{where}. Convert it to numbers, or leave it out."
            if entry is None or type(entry).__name__ == "NAType":
                name = "None" if entry is None else "pd.NA"
                return f"`{name}`{where}. Fill in the missing values, or drop them."
    return f"{type(given).__name__}."


def _canonical(leaf: Any) -> Any:
    """Numbers in a type that JAX takes as it is. Integers that it would wrap become floats."""
    if isinstance(leaf, Array) and (
        isinstance(leaf, Tracer) or leaf.dtype == jax.dtypes.canonicalize_dtype(leaf.dtype)
    ):
        return leaf
    if type(leaf) in (bool, float, complex):
        return leaf
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(int))
    if type(leaf) is int:
        return leaf if limits.min <= leaf <= limits.max else float(leaf)
    if hasattr(leaf, "__jax_array__"):
        return jnp.asarray(leaf)
    array = np.asarray(leaf)
    # NumPy counts a duration as an integer, which would drop its unit.
    if holds_dates(array):
        raise TypeError("a date is no number")
    if array.dtype == object and all(isinstance(entry, Complex) for entry in array.flat):
        array = array.astype(float if all(isinstance(e, Real) for e in array.flat) else complex)
    elif array.dtype.kind in "iu" and array.size:
        fits = limits.min <= array.min() and array.max() <= limits.max
        array = array if fits else array.astype(float)
    is_number = array.dtype == bool or jnp.issubdtype(array.dtype, np.number)
    if not is_number or _is_extended(array.dtype):
        raise TypeError(f"{array.dtype} is no type of number")
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype.newbyteorder("=")), copy=False)


def as_numbers(given: Any, name: str) -> Any:
    """`as_array`, but what is on the host stays there, so that it can be checked under `jit` too.

    `jax.ensure_compile_time_eval` is no way to do that: it fails in a `shard_map` under `set_mesh`.
    """
    if isinstance(given, np.ma.MaskedArray) and np.ma.is_masked(given):
        raise TypeError(f"`{name}` has masked entries. Fill or drop them first.")
    leaves = jax.tree.leaves(given) if isinstance(given, list | tuple) else []
    if any(isinstance(leaf, np.ma.MaskedArray) and np.ma.is_masked(leaf) for leaf in leaves):
        raise TypeError(
            f"`{name}` is a list with masked entries, whose masks would be lost. Join its parts "
            "with `numpy.ma.stack`, or fill them."
        )
    try:
        if any(isinstance(leaf, Array) for leaf in leaves):
            return jnp.asarray(jax.tree.map(_canonical, given))
        return _canonical(given)
    except OverflowError as error:
        raise ValueError(f"`{name}` holds an integer too large for float64. Scale it.") from error
    except (TypeError, ValueError) as error:
        found = _what_is_wrong(given)
        raise TypeError(f"`{name}` must be a rectangular array of numbers; got {found}") from error


def as_array(given: Any, name: str) -> Shaped[Array, "..."]:
    """`given` as a JAX array, or a `TypeError` that calls it `name`."""
    numbers = as_numbers(given, name)
    return numbers if isinstance(numbers, Array) else jnp.asarray(numbers)


def check_real(numbers: Any, name: str) -> Any:
    if np.iscomplexobj(numbers):
        raise TypeError(f"`{name}` must be real; got {jnp.result_type(numbers)}.")
    return numbers


def as_real(given: Any, name: str) -> Shaped[Array, "..."]:
    """`given` as a JAX array that is not complex. A Python number keeps its weak type."""
    return check_real(as_array(given, name), name)


def as_inexact(given: Any, name: str) -> Inexact[Array, "..."]:
    """`given` as a real or complex JAX array of at least single precision."""
    array = as_array(given, name)
    ready = array.dtype.char in "fdFD" and not array.weak_type
    return array if ready else array.astype(working_dtype(array.dtype))

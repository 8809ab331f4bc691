"""Functions of a series that are no polynomials: what to write instead, and NumPy's ufuncs."""

import operator
from typing import Any

import numpy as np

# With an array on the left, NumPy turns each of these operators into a call of its ufunc.
_REFLECTED = {
    np.add: "__radd__",
    np.subtract: "__rsub__",
    np.multiply: "__rmul__",
    np.divide: "__rtruediv__",
    np.power: "__rpow__",
    np.equal: "__eq__",
    np.not_equal: "__ne__",
}


def no_polynomial(subject: str, expression: str) -> TypeError:
    """The error for a composition. In `expression`, `{p}` stands for a value of the series."""
    return TypeError(
        f"{subject} is no polynomial. Write `chebylat.approximate(lambda x: "
        f"{expression.format(p='p(x)')}, p.lattice.domain)`, which finds a lattice for it. Under "
        f"`jit`, `chebylat.apply(lambda v: {expression.format(p='v')}, p)` stays on the lattice "
        "of `p`, and aliases what does not fit."
    )


def _answer_ufunc(series: Any, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    """`array * p` and its like, by the series' own operators. Any other ufunc is refused."""
    name = ufunc.__name__
    if method != "__call__" or options or ufunc.signature:
        raise TypeError(
            f"A series is no array, so NumPy's `{name}` cannot reduce it, contract it or work on "
            "it in place. Use its operators, as in `a = a + p`, or compute on `p.values`."
        )
    if ufunc in _REFLECTED and inputs[0] is not series:
        return getattr(series, _REFLECTED[ufunc])(inputs[0])
    if ufunc in _REFLECTED:
        return getattr(operator, _REFLECTED[ufunc].replace("__r", "__"))(*inputs)
    arguments = ", ".join("{p}" if given is series else "..." for given in inputs)
    raise no_polynomial(f"`{name}` of a series", f"jnp.{name}({arguments})")


class UfuncHook:
    """A series' `__array_ufunc__`, which keeps NumPy from looping over the array in `array * p`.

    A ufunc looks it up on the class. A masked array looks on the instance, and defers only to None.
    """

    def __get__(self, series: Any, _: Any = None) -> Any:
        return _answer_ufunc if series is None else None

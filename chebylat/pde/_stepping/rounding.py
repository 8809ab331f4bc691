"""The rounding error of a rate, below which no step control can take a component's error.

A component can be zero but for rounding, as the difference of two equal ones is. No step resolves
noise, so its size must be known. As in stochastic arithmetic (Vignes, 1993), the state and each
intermediate result of the user's function get a random relative error of eps, and these are carried
to the result to first order. Unlike a norm of the whole state, that does not depend on the units.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._jax.arrays import like
from .._linalg.vectors import Blocks, Scalar, Vector, block_norms, spread
from .._space.forms import Linear
from .._space.layout import to_real
from .._tracing.code import Call, Computation, Instruction, Primitive
from .._tracing.program import Program
from .._tracing.terms import Term, term_along, terms_of_order
from .dynamics import Dynamics

# One draw of the errors can cancel by chance, but hardly two. The third is for tangents.
DRAWS = 3

# Operations that only move numbers, and add no error of their own.
_EXACT = {
    *("broadcast_in_dim", "concatenate", "convert_element_type", "copy", "dynamic_slice", "gather"),
    *("dynamic_update_slice", "neg", "pad", "reshape", "rev", "scatter", "select_n", "slice"),
    *("split", "squeeze", "stack", "transpose", "unstack", "complex", "conj", "imag", "real"),
}
# Errors pass through these too. They stop at any other, such as the sine of a large ωt: that is no
# cancellation but a badly conditioned input, whose error the result's check must see, not excuse.
_ARITHMETIC = {
    *("abs", "add", "add_any", "div", "dot_general", "integer_pow", "mul", "reduce_sum"),
    *("scatter-add", "square", "sub"),
}


class _Rounded(NamedTuple):
    """A value and its error in units of eps, which is None if it is exact."""

    value: Any
    error: Any = None


def _propagate(step: Instruction, inputs: list[_Rounded]) -> list[_Rounded]:
    """A step's results, with what its operands' errors do to them."""
    values = [given.value for given in inputs]
    errors = {i: given.error for i, given in enumerate(inputs) if given.error is not None}
    operation = step.operation
    if not (errors and isinstance(operation, Primitive) and operation.name in _EXACT | _ARITHMETIC):
        return [_Rounded(result) for result in operation(*values)]

    def run(inexact: dict[int, Any]) -> list[Any]:
        return list(operation(*(inexact.get(i, value) for i, value in enumerate(values))))

    results, changes = jax.jvp(run, ({i: values[i] for i in errors},), (errors,))
    return [
        _Rounded(result, change if eqx.is_inexact_array(result) else None)
        for result, change in zip(results, changes, strict=True)
    ]


def _error_at_point(program: Program, draw: Array, *arguments: Any) -> Array:
    """One draw of a program's rounding error."""
    random = np.random.default_rng(0)

    def rounded(result: _Rounded) -> _Rounded:
        if not eqx.is_inexact_array(result.value):
            return result
        draws = like(random.normal(size=(DRAWS, *result.value.shape)), result.value)
        own = draws[draw] * result.value
        return _Rounded(result.value, own if result.error is None else result.error + own)

    def apply(step: Instruction, inputs: list[_Rounded]) -> list[_Rounded]:
        if isinstance(step.operation, Call):
            return follow(step.operation.parts[0], inputs)
        results = _propagate(step, inputs)
        exact = isinstance(step.operation, Primitive) and step.operation.name in _EXACT
        return results if exact else list(map(rounded, results))

    def follow(code: Computation, inputs: list[_Rounded]) -> list[_Rounded]:
        return code.interpret(inputs, _Rounded, apply)

    (result,) = follow(program.code, [_Rounded(value) for value in (*program.numbers, *arguments)])
    if result.error is None:
        return jnp.zeros_like(result.value)
    return float(np.finfo(result.error.dtype).eps) * result.error


def _arithmetic_error(dynamics: Dynamics, t: Scalar, y: Vector, draw: Array) -> Vector:
    """The moments of the error that the user's function makes by itself."""
    equation = dynamics.equation
    space = dynamics.space_at(t)
    dim = len(space.grid)
    fields = space.fields(dynamics.unknowns(y), equation.reads)

    def at_point(x: Array, jet: dict[Term, Array]) -> Array:
        def derivatives(order: int) -> Array:
            entries = [jet.get(term, 0) for term in terms_of_order(equation.shape, dim, order)]
            return jnp.array(entries, equation.dtype).reshape(equation.shape + (dim,) * order)

        arguments = t.astype(x.dtype), x, *map(derivatives, range(equation.depth))
        return _error_at_point(equation.program, draw, *arguments)

    jet = {term: jnp.broadcast_to(field, space.grid).ravel() for term, field in fields.items()}
    errors = jax.vmap(at_point)(space.points, jet).astype(equation.dtype)
    rows = jnp.unstack(errors.reshape(*space.grid, -1), axis=-1)
    return to_real(space.moments({term_along(i, dim): row for i, row in enumerate(rows)}))


def state_errors(y: Vector, change: Vector, blocks: Blocks) -> Float[Array, "draws unknowns"]:
    """The errors of a state that a stage has just moved by `change`.

    Each unknown is rounded, and the transform that gave the change has spread its error over all of
    them, as white noise. The last draw is a bound, in which the whole state was transformed.
    """
    own, white = like(np.random.default_rng(0).normal(size=(2, DRAWS, len(y))), y)
    transformed = [change] * (DRAWS - 1) + [y]
    levels = [block_norms(part, blocks) / like(np.sqrt(blocks), y) for part in transformed]
    noise = white * jnp.stack([spread(level, blocks) for level in levels])
    return float(np.finfo(y.dtype).eps) * (own * y[None] + noise)


def rate_errors(
    dynamics: Dynamics, t: Scalar, y: Vector, linear: Linear, errors: Float[Array, "draws unknowns"]
) -> Float[Array, "draws unknowns"]:
    """The error of f(t, y), from its own arithmetic and, by `linear`, from the `errors` of y."""
    space = dynamics.space_at(t).without_data()

    def for_draw(draw: Array, error: Vector) -> Vector:
        total = _arithmetic_error(dynamics, t, y, draw) + dynamics.moments(linear, space, error)
        # Where the rate has no derivative, as a root has none at 0, there is no estimate.
        return jnp.nan_to_num(total, posinf=0, neginf=0)

    return jax.vmap(for_draw)(jnp.arange(DRAWS), errors)

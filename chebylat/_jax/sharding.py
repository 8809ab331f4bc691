"""Compiled programs that run under every way to shard.

Under `jax.shard_map` and explicit mesh axes, an array's type says how it is spread over the
devices. Loops that start from constants, and the solvers of Lineax, Optimistix and Diffrax, do not
keep such types straight. So under a mesh a program is traced on plain types, and stands in the
caller's program as one primitive, whose derivatives and batches are traced in the same way. Once
lowered it is ordinary code, which the compiler partitions.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from jax.sharding import AbstractMesh, NamedSharding, get_abstract_mesh, use_abstract_mesh
from jax.sharding import PartitionSpec as P

from .internals import define_batching, internal
from .programs import OPERATORS, ProgramCache, jit_bounded

ClosedJaxpr = Any

_internal = functools.partial(internal, feature="Work under `shard_map` or on explicit mesh axes")

plain_call_p = Primitive("chebylat_plain_call")
plain_call_p.multiple_results = True


def jit_anywhere(
    function: Callable, static_argnums: int | tuple[int, ...] = (), cache: ProgramCache = OPERATORS
) -> Any:
    """`jit_bounded`, for a program that holds loops or solvers. Without a mesh it is just that.

    Write `@jit_anywhere`, or `@functools.partial(jit_anywhere, static_argnums=3)`. Arguments are
    positional pytrees, and the function may name no mesh axis. Its results vary over every manual
    axis that an argument does. On explicit axes they are replicated, but for a mapped batch. A
    user's function must come in as a jaxpr from `trace_anywhere`, with its constants as arguments.
    """
    static = (static_argnums,) if isinstance(static_argnums, int) else static_argnums

    @functools.wraps(function)
    def program(*arguments: Any) -> Any:
        data = [None if i in static else argument for i, argument in enumerate(arguments)]
        if not _has_sharded_types(_mesh_of(map(jax.typeof, jax.tree.leaves(data)))):
            return function(*arguments)
        return _call(lambda *d: function(*_merge(d, {i: arguments[i] for i in static})), *data)

    return jit_bounded(program, static, cache)


def trace_anywhere(function: Callable, *examples: Any) -> ClosedJaxpr:
    """`jax.make_jaxpr(function)(*examples)`, for use within `jit_anywhere`.

    What the function closes over may vary over the mesh. It is in the result's `consts`.
    """
    examples = jax.tree.map(_plain, examples)
    trace = jax.make_jaxpr(function)
    traced = (
        _off_mesh(trace, *examples) if _has_sharded_types(get_abstract_mesh()) else trace(*examples)
    )
    if not _has_sharded_types(_mesh_of(map(jax.typeof, traced.consts))):
        return traced
    # The jaxpr keeps its constants' types, which must not spread to the program around it.
    run = functools.partial(_internal("jax.core.eval_jaxpr"), traced.jaxpr)
    wrapped = jax.make_jaxpr(lambda *given: _call(run, traced.consts, *jax.tree.leaves(given)))
    return _off_mesh(wrapped, *examples)


def _merge(entries: Sequence[Any], changes: dict[int, Any]) -> list[Any]:
    return [changes.get(i, entry) for i, entry in enumerate(entries)]


def _mesh_of(types: Any) -> AbstractMesh:
    meshes = (kind.sharding.mesh for kind in types)
    return next((mesh for mesh in meshes if not mesh.empty), get_abstract_mesh())


def _plain(array: Any) -> jax.ShapeDtypeStruct:
    weak = getattr(array, "weak_type", False)
    return jax.ShapeDtypeStruct(array.shape, array.dtype, weak_type=weak)


def _off_mesh(function: Callable, *arguments: Any) -> Any:
    """`function(*arguments)`, with JAX unaware of any mesh."""
    with _without_devices(), use_abstract_mesh(AbstractMesh((), ())), _without_checks():
        return function(*arguments)


# Within a trace, no public call lifts `set_mesh` or the checks of `shard_map`.
def _without_devices() -> Any:
    no_mesh = _internal("jax._src.mesh.empty_concrete_mesh")
    return _internal("jax._src.sharding_impls._internal_use_concrete_mesh")(no_mesh)


def _without_checks() -> Any:
    return _internal("jax._src.config._check_vma")(False)


def _has_sharded_types(mesh: AbstractMesh) -> bool:
    """Whether arrays on this mesh have types that say how they are spread."""
    return bool(mesh.explicit_axes or mesh.manual_axes)


def _as_function(program: ClosedJaxpr) -> Callable:
    return _internal("jax.extend.core.jaxpr_as_fun")(program)


def _trace(function: Callable, *arguments: Any) -> tuple[ClosedJaxpr, Any]:
    examples = jax.tree.map(lambda leaf: _plain(jax.typeof(leaf)), arguments)
    program, results = _off_mesh(jax.make_jaxpr(function, return_shape=True), *examples)
    return program, jax.tree.structure(results)


def _varying(kind: Any) -> frozenset:
    return kind.manual_axis_type.varying


def _call(function: Callable, *arguments: Any, specs: Sequence[P] = ()) -> Any:
    """`function(*arguments)` as one primitive. Results beyond the `specs` are replicated."""
    program, structure = _trace(function, *arguments)
    leaves = jax.tree.leaves(arguments)
    if get_abstract_mesh().manual_axes:
        # The transposes of these casts sum the devices' shares of a gradient.
        axes = frozenset().union(*(_varying(jax.typeof(leaf)) for leaf in leaves))
        leaves = [lax.pcast(a, tuple(axes - _varying(jax.typeof(a))), to="varying") for a in leaves]
    specs = (*specs, *[P()] * (structure.num_leaves - len(specs)))
    return structure.unflatten(plain_call_p.bind(*leaves, program=program, specs=specs))


def _run(*operands: Any, **static: Any) -> Any:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(plain_call_p.bind, **static))(*operands)


def _result_types(*types: Any, program: ClosedJaxpr, specs: Sequence[P]) -> tuple[list, Any]:
    mesh = _mesh_of(types)
    axes = frozenset().union(*map(_varying, types))
    varying = _internal("jax.sharding.ManualAxisType")(varying=axes)
    return [
        result.update(sharding=NamedSharding(mesh, spec), manual_axis_type=varying)
        for result, spec in zip(program.out_avals, specs, strict=True)
    ], program.effects


def _lower(context: Any, *operands: Any, program: ClosedJaxpr, specs: Sequence[P]) -> Any:
    def plain(types: Any) -> list[ShapedArray]:
        return [ShapedArray(kind.shape, kind.dtype, kind.weak_type) for kind in types]

    inner = context.replace(avals_in=plain(context.avals_in), avals_out=plain(context.avals_out))
    results = _off_mesh(mlir.lower_fun(_as_function(program)), inner, *operands)
    if inner.tokens_out is not None:
        context.set_tokens_out(inner.tokens_out)
    return results


def _jvp(primals: Any, tangents: Any, *, program: ClosedJaxpr, specs: Sequence[P]) -> Any:
    moving = {i: tangent for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero}
    inexact = [i for i, r in enumerate(program.out_avals) if jnp.issubdtype(r.dtype, jnp.inexact)]

    def linearised(primals: Any) -> tuple[list, Callable]:
        def run(moved: dict[int, Any]) -> tuple[dict[int, Any], list]:
            results = _as_function(program)(*_merge(primals, moved))
            return {i: results[i] for i in inexact}, results

        _, linear, results = jax.linearize(run, {i: primals[i] for i in moving}, has_aux=True)
        return results, linear

    # Two calls, so that reverse mode need only transpose the second.
    results, linear = _call(linearised, primals, specs=specs)
    changes = _call(lambda f, t: f(t), linear, moving, specs=[specs[i] for i in inexact])
    return results, _merge([ad.Zero(jax.typeof(r).to_tangent_aval()) for r in results], changes)


def _transpose(cotangents: Any, *operands: Any, program: ClosedJaxpr, specs: Sequence[P]) -> Any:
    unknown = {i: a.aval for i, a in enumerate(operands) if ad.is_undefined_primal(a)}
    given = {
        i: cotangent for i, cotangent in enumerate(cotangents) if type(cotangent) is not ad.Zero
    }

    def transposed(known: list, given: dict[int, Any]) -> dict[int, Any]:
        def linear(rest: dict[int, Any]) -> dict[int, Any]:
            results = _as_function(program)(*_merge(known, rest))
            return {i: results[i] for i in given}

        return jax.linear_transpose(linear, jax.tree.map(_plain, unknown))(given)[0]

    known = _merge(operands, dict.fromkeys(unknown))
    found = _call(transposed, known, given, specs=[a.sharding.spec for a in unknown.values()])
    return _merge([None] * len(operands), found)


def _batch(operands: Any, axes: Any, *, program: ClosedJaxpr, specs: Sequence[P]) -> Any:
    pairs = [(jax.typeof(a), axis) for a, axis in zip(operands, axes, strict=True)]
    names = (kind.sharding.spec[axis] for kind, axis in pairs if axis is not None)
    name = next(filter(None, names), None)
    mapped = jax.vmap(_as_function(program), tuple(axes))
    return _call(mapped, *operands, specs=[P(name, *spec) for spec in specs]), [0] * len(specs)


# The lowering deals with whatever the program holds, so JAX need not look inside.
plain_call_p.is_high = lambda *_, **__: False
plain_call_p.def_impl(_run)
plain_call_p.def_effectful_abstract_eval(_result_types)
mlir.register_lowering(plain_call_p, _lower)
ad.primitive_jvps[plain_call_p] = _jvp
ad.primitive_transposes[plain_call_p] = _transpose
define_batching(plain_call_p, _batch)

"""The names that JAX does not promise to keep, each used in one place."""

import importlib
from collections.abc import Callable
from typing import Any

import jax
from jax.interpreters import batching


def internal(path: str, feature: str) -> Any:
    """The object at a dotted `path`, or an `ImportError` that says which `feature` is lost."""
    module, _, name = path.rpartition(".")
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError) as error:
        raise ImportError(
            f"{feature} needs `{path}`, which JAX {jax.__version__} does not have. The rest of "
            "chebylat works without it. Upgrade chebylat, or install JAX 0.10."
        ) from error


def define_batching(primitive: Any, rule: Callable) -> None:
    """Give a primitive the rule `rule(operands, axes, **parameters)`, for when any is mapped."""

    def batch(_: Any, operands: Any, axes: Any, **parameters: Any) -> tuple[Any, Any]:
        if any(axis is not None for axis in axes):
            return rule(operands, axes, **parameters)
        results = primitive.bind(*operands, **parameters)
        return results, [None] * len(results) if primitive.multiple_results else None

    batching.fancy_primitive_batchers[primitive] = batch

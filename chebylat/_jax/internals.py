"""Names that JAX does not promise to keep, looked up only by the feature that needs them."""

import importlib
from typing import Any

import jax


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

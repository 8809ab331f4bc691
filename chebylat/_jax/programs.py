"""`jax.jit`, with a bound on the compiled programs that stay in memory.

On a CPU, every kernel of a compiled program takes a few memory maps, and Linux ends a process that
has more than 65,530. JAX's own caches hold thousands of programs, which is too many: a sweep over
lattices or equations would reach the limit first. So each program here belongs to a `jax.jit` of
its own, and those used least recently are dropped. JAX holds functions weakly, so that frees them.
"""

import collections
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax

_LOCK = threading.RLock()


class ProgramCache:
    """The jitted functions that were used last, up to `capacity` of them."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._jitted: collections.OrderedDict[Hashable, Callable] = collections.OrderedDict()

    def __len__(self) -> int:
        return len(self._jitted)

    def fetch(self, key: Hashable, build: Callable[[], Callable]) -> Callable:
        with _LOCK:
            jitted = self._jitted.pop(key, None) or build()
            self._jitted[key] = jitted
            while len(self._jitted) > self.capacity:
                self._jitted.popitem(last=False)
        return jitted

    def clear(self) -> None:
        with _LOCK:
            self._jitted.clear()


# Derived from that limit. In 2-D a solver takes about 270 maps, or 500 with its gradient, and an
# operator from 30 (an evaluation) to 170 (`minimize`). Solvers have a cache of their own, so that
# operators, which are quick to compile again, never push them out.
SOLVERS = ProgramCache(24)
OPERATORS = ProgramCache(256)


def jit_bounded(
    function: Callable,
    static_argnums: int | tuple[int, ...] = (),
    cache: ProgramCache = OPERATORS,
    compiler_options: dict[str, Any] | None = None,
) -> Any:
    """`jax.jit` for positional arguments, whose programs are kept in a `cache`."""
    static = (static_argnums,) if isinstance(static_argnums, int) else static_argnums

    def build() -> Callable:
        fresh = functools.wraps(function)(lambda *arguments: function(*arguments))
        return jax.jit(fresh, static_argnums=static, compiler_options=compiler_options)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        # This key only sorts calls into the cache. JAX's own still decides which program runs.
        leaves, structure = jax.tree_util.tree_flatten(arguments)
        shapes = tuple([getattr(leaf, "shape", None) for leaf in leaves])
        key = build, structure, shapes, tuple([arguments[i] for i in static])
        return cache.fetch(key, build)(*arguments)

    return call

"""Axes regrouped so that each device owns whole parts of them."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.export import is_symbolic_dim
from jaxtyping import Array


class Shards:
    """Neighbouring axes of some `shape`, regrouped as (*counts, members).

    However the devices share these axes, each then owns whole shards, and runs the loops and sorts
    of an evaluation without talking to the others.
    """

    def __init__(self, shape: tuple[int, ...], devices: int) -> None:
        self.shape = shape
        self._cuts = [1 if is_symbolic_dim(n) else math.gcd(n, devices) for n in shape]
        self._within = [n // cut for n, cut in zip(shape, self._cuts, strict=True)]
        self.counts = tuple(cut for cut in self._cuts if cut > 1)
        self.members = math.prod(self._within)

    def _places(self, axis: int) -> tuple[range, range]:
        """Where the cuts lie next to their axes, and where they lie together."""
        return range(axis, axis + 2 * len(self.shape), 2), range(axis, axis + len(self.shape))

    def map(self, function: Callable, in_axes: Any = 0, out_axes: int = 0) -> Callable:
        """`function` of one shard, for all of them."""
        for _ in self.counts:
            function = jax.vmap(function, in_axes, out_axes)
        return function

    def group(self, array: Array, axis: int) -> Array:
        before = array.shape[:axis]
        after = array.shape[axis + len(self.shape) :]
        if self.counts:
            pairs = (n for pair in zip(self._cuts, self._within, strict=True) for n in pair)
            array = jnp.moveaxis(array.reshape(*before, *pairs, *after), *self._places(axis))
        return array.reshape(*before, *self.counts, self.members, *after)

    def ungroup(self, array: Array, axis: int) -> Array:
        before = array.shape[:axis]
        after = array.shape[axis + len(self.counts) + 1 :]
        if self.counts:
            array = array.reshape(*before, *self._cuts, *self._within, *after)
            array = jnp.moveaxis(array, *self._places(axis)[::-1])
        return array.reshape(*before, *self.shape, *after)

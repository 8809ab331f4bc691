"""Each job as our program, and as the peers' on the tensor grid of the same Euclidean degree.

All of them work on one random polynomial of that degree, so their results can be compared.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .. import pde
from .._lattice.families import cartesian
from .._lattice.lattice import Lattice
from .._series.interpolate import interpolate
from .._series.series import Series
from . import tensor_grid

Timed = Callable[[], Any]


class Job(NamedTuple):
    """Compiled calls. Each returns a pair, whose first parts should agree."""

    ours: Timed
    peers: Sequence[Timed]


def _compiled(function: Callable, *arguments: Any) -> Timed:
    return functools.partial(jax.jit(function), *jax.tree.map(jnp.asarray, arguments))


def _points(*shape: int) -> np.ndarray:
    return np.random.default_rng(1).uniform(-1, 1, shape)


def polynomial(lattice: Lattice, degree: int, *value_shape: int) -> tuple[Series, Series]:
    """One smooth random polynomial, on the lattice and on the tensor grid."""
    grid = cartesian(degree, lattice.dim)
    norms = np.linalg.norm(grid.modes, axis=1)
    sizes = (norms <= degree) * np.exp(-8 * norms / degree) / degree
    random = np.random.default_rng(0).normal(size=(*value_shape, grid.size))
    dense = (random * sizes).T.reshape((degree + 1,) * lattice.dim + value_shape)
    held = (lattice.modes <= degree).all(axis=1)
    coefficients = np.zeros((lattice.size, *value_shape))
    coefficients[held] = dense[tuple(lattice.modes[held].T)]
    return Series(lattice, coefficients), Series(grid, dense.reshape(grid.size, *value_shape))


def with_gradient(function: Callable, argument: int | None) -> Callable:
    """`function`, or the sum of its squares with that sum's gradient in one argument."""
    if argument is None:
        return lambda *given: (function(*given), None)
    return jax.value_and_grad(lambda *given: jnp.sum(function(*given) ** 2), argument)


def batch(
    lattice: Lattice,
    degree: int,
    series: int,
    points: int,
    *,
    from_samples: bool = False,
    stacked: bool = False,
    gradient_in: int | None = None,
) -> Job:
    """Many series at shared points: as the components of one, or `stacked` under `vmap`."""
    p, on_grid = polynomial(lattice, degree, series)
    x = _points(points, lattice.dim)
    data, grid_data = p.coefficients, on_grid.coefficients
    tables = tensor_grid.tables
    if from_samples:
        # The peer's nodes increase, and ours decrease.
        data, grid_data = p.values, on_grid.values[::-1]
        tables = tensor_grid.cardinal_tables

    def ours(data: Array, x: Array) -> Array:
        return (interpolate(data, lattice) if from_samples else Series(lattice, data))(x)

    def peer(product: Callable, data: Array, x: Array) -> Array:
        return product(tables(x, degree), data)

    def stacked_peer(data: Array, x: Array) -> Array:
        return data @ tensor_grid.products(tables(x, degree))

    if stacked:
        mapped = with_gradient(jax.vmap(ours, (0, None)), gradient_in)
        by_hand = _compiled(with_gradient(stacked_peer, gradient_in), grid_data.T, x)
        return Job(_compiled(mapped, data.T, x), [by_hand])
    peers = [functools.partial(peer, own) for own in (tensor_grid.by_columns, tensor_grid.by_rows)]
    return Job(
        _compiled(with_gradient(ours, gradient_in), data, x),
        [_compiled(with_gradient(own, gradient_in), grid_data, x) for own in peers],
    )


def steps(lattice: Lattice, degree: int, components: int, gradient_in: int | None = None) -> Job:
    """100 steps of a `lax.scan`, each at a point that depends on the values before."""
    p, on_grid = polynomial(lattice, degree, components)

    def path(evaluate: Callable, series: Any, start: Array) -> Array:
        def step(x: Array, _: None) -> tuple[Array, Array]:
            values = evaluate(series, x)
            return 0.8 * x + 0.1 * jnp.tanh(values[: len(x)] + values.mean()), x

        return lax.scan(step, start, length=100)[1]

    ours = functools.partial(path, Series.__call__)
    peer = functools.partial(path, lambda c, x: tensor_grid.basis(degree, x) @ c)
    x = _points(lattice.dim)
    return Job(
        _compiled(with_gradient(ours, gradient_in), p, x),
        [_compiled(with_gradient(peer, gradient_in), on_grid.coefficients, x)],
    )


def bratu(x: Array, u: Array, grad: Array, hess: Array) -> Array:
    return jnp.trace(hess) + jnp.exp(u)


def _corner_and_gradient(defects: Callable[[Any], Array]) -> Callable:
    """The first defect, which is at the same corner on all, and the loss with its gradient."""

    def loss(u: Any) -> tuple[Array, Array]:
        rows = defects(u)
        return jnp.sum(rows**2), rows.ravel()[0]

    def all_three(u: Any) -> tuple[Array, Any]:
        (value, corner), gradient = jax.value_and_grad(loss, has_aux=True)(u)
        return corner, (value, gradient)

    return all_three


def residual(lattice: Lattice, degree: int) -> Job:
    """The value and gradient of ‖Δu + eᵘ‖². Ours also has the defects on the faces."""
    p, on_grid = polynomial(lattice, degree)
    ours = _corner_and_gradient(lambda u: pde.residual(bratu, u, pde.Dirichlet(0.0)))
    peer = _corner_and_gradient(lambda u: tensor_grid.laplacian(u) + jnp.exp(u))
    nodal = on_grid.values.reshape((degree + 1,) * lattice.dim)
    return Job(_compiled(ours, p), [_compiled(peer, nodal)])


def fitting_step(lattice: Lattice, degree: int, points: int) -> Job:
    """The value and gradient of a sum of squares. The peer keeps its tables from step to step."""
    p, on_grid = polynomial(lattice, degree)
    x = _points(points, lattice.dim)
    y = np.sin(x.sum(axis=1))
    ours = with_gradient(lambda p, x, y: p(x) - y, 0)
    peer = with_gradient(lambda c, kept, y: tensor_grid.sum_by_axes(c, kept) - y, 0)
    kept = tensor_grid.tables(jnp.asarray(x), degree)
    dense = on_grid.coefficients.reshape((degree + 1,) * lattice.dim)
    return Job(_compiled(ours, p, x, y), [_compiled(peer, dense, kept, y)])

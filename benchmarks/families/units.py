"""Random units, in which a PDE that is written on [0, 1] with numbers near 1 is posed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

import chebylat as cl

from . import decades

# How many decades a unit may lie from 1: of a value or a row, of time, and of length.
RANGES = {np.float64: (15, 12, 9), np.float32: (6, 4, 3)}


@dataclass(frozen=True)
class Units:
    """u = values × U, t = second × T and x = metre × X, and each row of an equation has a unit."""

    values: Any
    rows: Any
    second: float
    metre: float

    @staticmethod
    def draw(rng: np.random.Generator, precision: type, count: int | None = None) -> "Units":
        """For a scalar, or for so many components."""
        value, time, length = RANGES[precision]
        return Units(
            values=precision(10 ** rng.uniform(-value, value, count)),
            rows=precision(10 ** rng.uniform(-value, value, count)),
            second=decades(rng, -time, time),
            metre=decades(rng, -length, length),
        )

    def line(self, degree: int) -> cl.Lattice:
        return cl.cartesian(degree, 1, domain=[(0, self.metre)])

    def square(self, degree: int) -> cl.Lattice:
        return cl.hexagonal(degree, domain=[(0, self.metre)] * 2)

    def plain(self, x: Any, *jet: Any) -> list:
        """A point, and u and its derivatives there, without their units."""
        plain = [(part.T / self.values).T * self.metre**order for order, part in enumerate(jet)]
        return [x / self.metre, *plain]

    def data(self, function: Callable, component: Any = ()) -> Callable:
        """U(X) as u(x), or as one component of it."""
        return lambda x: (self.values * jnp.asarray(function(x / self.metre)))[component]

    def equation(self, function: Callable) -> Callable:
        return lambda x, u, grad, hess: self.rows * function(*self.plain(x, u, grad, hess))

    def rate(self, function: Callable) -> Callable:
        def rate(t: Any, x: Any, u: Any, grad: Any, hess: Any) -> Any:
            plain = function(t / self.second, *self.plain(x, u, grad, hess))
            return self.values / self.second * plain

        return rate

    def linear(self, function: Callable) -> Callable:
        return lambda *jet: self.values / self.second * function(*self.plain(*jet))

    def mass(self, function: Callable) -> Callable:
        return lambda *jet: self.values * function(*self.plain(*jet))

    def read(self, u: cl.Series, points: np.ndarray) -> np.ndarray:
        """U at points X."""
        x = np.asarray(self.metre * points, np.finfo(u.coefficients.dtype).dtype)
        return np.asarray(u(x)) / np.asarray(self.values, float)


def points_in(dim: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(0.001, 0.999, (50, dim))


def promised_error(precision: type) -> float:
    """What stands for `tol` in the calls that take none: the error beyond which they refuse."""
    return float(np.finfo(precision).eps) ** 0.4

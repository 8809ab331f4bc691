"""Equations as fields to average against the test functions and their derivatives."""

import abc
from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._kernels.arrays import like
from .._statement.data import Samples
from .._statement.equation import Equation, Term, term_along
from .basis import Field
from .galerkin import LAYER, Fields, Galerkin, Unknowns

# A derivative of a test function, and one of u.
Pair = tuple[Term, Term]


class Form(eqx.Module):
    """A map, point by point, from derivatives of u to the factor of each derivative of v."""

    @property
    @abc.abstractmethod
    def reads(self) -> list[Term]: ...

    @property
    @abc.abstractmethod
    def terms(self) -> list[tuple[int, Term]]:
        """Each row, with each derivative of u that it holds in its strong form."""

    @abc.abstractmethod
    def __call__(self, space: Galerkin, jet: Fields) -> dict[Term, Field]: ...

    @abc.abstractmethod
    def linearised(self, space: Galerkin, jet: Fields) -> "Linear": ...

    def is_affine(self, space: Galerkin) -> Bool[Array, ""]:
        return jnp.bool_(True)

    def moments(self, space: Galerkin, y: Unknowns) -> Unknowns:
        return space.moments(self(space, space.fields(y, self.reads))).astype(y.dtype)


def _summed(terms: Iterable[tuple]) -> dict:
    sums: dict = {}
    for key, field in terms:
        sums[key] = sums[key] + field if key in sums else field
    return sums


def _strong(test: Term, term: Term) -> tuple[int, Term]:
    return test.component, Term(term.component, tuple(np.add(term.orders, test.orders).tolist()))


class Linear(Form):
    """A form whose coefficients are known.

    Attributes:
        factors: What multiplies each pair.
        mirrored: The same for the conjugate of u, in a complex equation that is not holomorphic.
    """

    factors: dict[Pair, Field]
    mirrored: dict[Pair, Field]

    @property
    def reads(self) -> list[Term]:
        return sorted({term for _, term in self.factors})

    @property
    def terms(self) -> list[tuple[int, Term]]:
        return [_strong(*pair) for pair in self.factors if pair[1].orders != LAYER]

    def __call__(self, space: Galerkin, jet: Fields) -> dict[Term, Field]:
        plain = [(test, factor * jet[term]) for (test, term), factor in self.factors.items()]
        more = [(test, factor * jet[term].conj()) for (test, term), factor in self.mirrored.items()]
        return _summed(plain + more)

    def moments(self, space: Galerkin, y: Unknowns) -> Unknowns:
        constant = self.factors and all(factor.size == 1 for factor in self.factors.values())
        if constant and not (self.mirrored or space.layout.shape or space.natural_faces(0)):
            return space.uniform_moments(self.factors, y)
        return super().moments(space, y)

    def linearised(self, space: Galerkin, jet: Fields) -> "Linear":
        return self

    def __add__(self, other: "Linear") -> "Linear":
        return Linear(
            _summed([*self.factors.items(), *other.factors.items()]),
            _summed([*self.mirrored.items(), *other.mirrored.items()]),
        )

    def strong(self) -> dict[tuple[int, Term], Field]:
        """The coefficient of each term in each row, after moving all derivatives onto u."""
        # Axes that share a coefficient keep one array, so that it is fitted only once.
        negated = {id(factor): -factor for factor in self.factors.values()}
        return _summed(
            (_strong(test, term), negated[id(factor)] if sum(test.orders) % 2 else factor)
            for (test, term), factor in self.factors.items()
            if term.orders != LAYER
        )


class Strong(Form):
    """A user's equation, against the test functions themselves."""

    equation: Equation
    time: tuple[Float[Array, ""], ...] = ()

    @property
    def reads(self) -> list[Term]:
        return self.equation.reads

    @property
    def terms(self) -> list[tuple[int, Term]]:
        return [(row, term) for row, own in enumerate(self.equation.couplings) for term in own]

    def __call__(self, space: Galerkin, jet: Fields) -> dict[Term, Field]:
        grid = space.layout.grid
        flat = {term: jnp.broadcast_to(jet[term], grid).ravel() for term in self.reads}
        values = self.equation(space.points, flat, *self.time).astype(self.equation.dtype)
        rows = jnp.unstack(values.reshape(*grid, -1), axis=-1)
        return {term_along(i, len(grid)): row for i, row in enumerate(rows)}

    def linearised(self, space: Galerkin, jet: Fields) -> Linear:
        reads, dtype, dim = self.reads, self.equation.dtype, space.layout.cell.dim
        if not reads:
            return Linear({}, {})
        jet = {term: jet[term] for term in reads}
        directions = np.eye(len(reads), dtype=dtype)
        if dtype.kind == "c":
            directions = np.concatenate([directions, 1j * directions]).astype(dtype)

        def slope(direction: Array) -> dict[Term, Field]:
            tangents = {t: jnp.full_like(jet[t], direction[i]) for i, t in enumerate(reads)}
            return jax.jvp(lambda jet: self(space, jet), (jet,), (tangents,))[1]

        slopes, factors, mirrored = jax.vmap(slope)(jnp.asarray(directions)), {}, {}
        for row, terms in enumerate(self.equation.couplings):
            test = term_along(row, dim)
            for term in terms:
                factors[test, term] = real = slopes[test][reads.index(term)]
                if dtype.kind == "c":
                    turned = 1j * slopes[test][len(reads) + reads.index(term)]
                    factors[test, term], mirrored[test, term] = (
                        (real - turned) / 2,
                        (real + turned) / 2,
                    )
        return Linear(factors, mirrored)

    def is_affine(self, space: Galerkin, linear: bool = False) -> Bool[Array, ""]:
        """Whether the equation is affine in u at some random states, or `linear` over its type."""
        random, dtype = np.random.default_rng(0), self.equation.dtype
        parts = random.normal(size=(2, 2, len(self.reads))) * [[1], [5]]
        states = parts[0] + 1j * parts[1] if dtype.kind == "c" else parts[0]
        shares = np.array(
            [1.5 + 0.5j if dtype.kind == "c" else 1.5, -2.5] if linear else [2.5, -1.5]
        )
        states = jnp.asarray(np.concatenate([states, (shares @ states)[None]]).astype(dtype))

        def at(state: Array) -> Array:
            return jnp.stack(list(self(space, dict(zip(self.reads, state, strict=True))).values()))

        first, second, mixed = values = jax.vmap(at)(states)
        misfit = abs(like(shares[0], first) * first + like(shares[1], first) * second - mixed)
        return jnp.all(misfit <= 1000 * float(np.finfo(dtype).eps) * abs(values).max())


class Elliptic(Form):
    """−∇·(a∇u) + b·∇u + c u + N − f, with the flux against ∇v so that a may have jumps."""

    source: Samples
    diffusion: Samples
    advection: Samples | None
    reaction: Samples | None
    nonlinearity: Strong | None
    natural: bool = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)

    @property
    def linear(self) -> Linear:
        dim, a = self.source.dim, self.diffusion.field(self.dtype)
        value, slopes = term_along(0, dim), [term_along(0, dim, axis, 1) for axis in range(dim)]
        factors = {(slope, slope): a for slope in slopes}
        if self.natural:
            factors[value, Term(0, LAYER)] = a
        if self.advection is not None:
            velocity = jnp.unstack(self.advection.field(self.dtype), axis=-1)
            factors |= {(value, slope): b for slope, b in zip(slopes, velocity, strict=True)}
        if self.reaction is not None:
            factors[value, value] = self.reaction.field(self.dtype)
        return Linear(factors, {})

    @property
    def reads(self) -> list[Term]:
        return sorted({*self.linear.reads, *(self.nonlinearity.reads if self.nonlinearity else ())})

    @property
    def terms(self) -> list[tuple[int, Term]]:
        return self.linear.terms

    def is_affine(self, space: Galerkin) -> Bool[Array, ""]:
        return jnp.bool_(self.nonlinearity is None)

    def moments(self, space: Galerkin, y: Unknowns) -> Unknowns:
        if self.nonlinearity is not None:
            return super().moments(space, y)
        load = {term_along(0, self.source.dim): self.source.field(self.dtype)}
        return self.linear.moments(space, y) - space.moments(load)

    def __call__(self, space: Galerkin, jet: Fields) -> dict[Term, Field]:
        parts = [
            self.linear(space, jet),
            {term_along(0, self.source.dim): -self.source.field(self.dtype)},
        ]
        parts += [self.nonlinearity(space, jet)] if self.nonlinearity else []
        return _summed(item for part in parts for item in part.items())

    def linearised(self, space: Galerkin, jet: Fields) -> Linear:
        if self.nonlinearity is None:
            return self.linear
        return self.linear + self.nonlinearity.linearised(space, jet)

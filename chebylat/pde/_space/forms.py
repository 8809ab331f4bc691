"""Equations in weak form: fields to average against a test function v and its derivatives.

A form gives the fields Fₐ of  mean(Σₐ Fₐ(x, u, ∇u, …) ∂ᵃv),  for multi-indices a.
"""

import abc
from collections.abc import Container, Iterable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .. import _tolerances as tolerances
from .._tracing.data import Samples
from .._tracing.equation import Equation
from .._tracing.terms import Term, term_along
from .basis import Field
from .discretisation import Discretisation, Fields, Grid, Unknowns
from .galerkin import FACE_TERM, Galerkin
from .interval import HIGHEST_ORDER

# A derivative of a test function, and one of u.
Pair = tuple[Term, Term]
# The coefficient of each derivative of u in each row of a linear equation.
Coefficients = Mapping[tuple[int, Term], Field]


def own_orders(terms: Container[tuple[int, Term]], i: int, dim: int) -> list[int]:
    """The highest unmixed derivative of component i along each axis, in its own row."""

    def highest(axis: int) -> int:
        orders = range(1, HIGHEST_ORDER + 1)
        return max((k for k in orders if (i, term_along(i, dim, axis, k)) in terms), default=0)

    return list(map(highest, range(dim)))


class Form(eqx.Module):
    """A map, point by point, from derivatives of u to the factor of each derivative of v."""

    @property
    @abc.abstractmethod
    def reads(self) -> list[Term]:
        """The derivatives of u that it needs."""

    @property
    @abc.abstractmethod
    def terms(self) -> list[tuple[int, Term]]:
        """Each row, with each derivative of u that it holds in its strong form."""

    @abc.abstractmethod
    def __call__(self, space: Grid, jet: Fields) -> dict[Term, Field]:
        """The factor of each derivative of v."""

    @abc.abstractmethod
    def linearised(self, space: Grid, jet: Fields) -> "Linear":
        """Its derivative in u, at the u that has this jet."""

    def is_affine(self, space: Grid) -> Bool[Array, ""]:
        """Whether it is linear in u but for a source."""
        return jnp.bool_(True)

    def moments(self, space: Discretisation, y: Unknowns) -> Unknowns:
        """The Galerkin residual of the function with unknowns `y`."""
        return space.moments(self(space, space.fields(y, self.reads))).astype(y.dtype)


def summed(terms: Iterable[tuple]) -> dict:
    """The sum of the fields that share each key."""
    sums: dict = {}
    for key, field in terms:
        sums[key] = sums[key] + field if key in sums else field
    return sums


def _strong(test: Term, term: Term) -> tuple[int, Term]:
    """The row, and the derivative of u, once those of v are moved over by parts."""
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
        return [_strong(*pair) for pair in self.factors if pair[1].orders != FACE_TERM]

    def __call__(self, space: Grid, jet: Fields) -> dict[Term, Field]:
        plain = [(test, factor * jet[term]) for (test, term), factor in self.factors.items()]
        more = [(test, factor * jet[term].conj()) for (test, term), factor in self.mirrored.items()]
        return summed(plain + more)

    def moments(self, space: Discretisation, y: Unknowns) -> Unknowns:
        constant = self.factors and all(factor.size == 1 for factor in self.factors.values())
        plain = constant and not (self.mirrored or space.layout.shape)
        if plain and isinstance(space, Galerkin) and not space.natural_faces(0):
            return space.uniform_moments(self.factors, y)
        return super().moments(space, y)

    def linearised(self, space: Grid, jet: Fields) -> "Linear":
        return self

    def __add__(self, other: "Linear") -> "Linear":
        return Linear(
            summed([*self.factors.items(), *other.factors.items()]),
            summed([*self.mirrored.items(), *other.mirrored.items()]),
        )

    def strong(self) -> dict[tuple[int, Term], Field]:
        """The coefficient of each term in each row, after moving all derivatives onto u."""
        # Axes that share a coefficient keep one array, so that it is fitted only once.
        negated = {id(factor): -factor for factor in self.factors.values()}
        return summed(
            (_strong(test, term), negated[id(factor)] if sum(test.orders) % 2 else factor)
            for (test, term), factor in self.factors.items()
            if term.orders != FACE_TERM
        )


class Strong(Form):
    """A user's equation, against the test functions themselves, at a `time` if it takes one."""

    equation: Equation
    time: tuple[Float[Array, ""], ...] = ()

    @property
    def reads(self) -> list[Term]:
        return self.equation.reads

    @property
    def terms(self) -> list[tuple[int, Term]]:
        return [(row, term) for row, own in enumerate(self.equation.couplings) for term in own]

    def __call__(self, space: Grid, jet: Fields) -> dict[Term, Field]:
        grid = space.grid
        flat = {term: jnp.broadcast_to(jet[term], grid).ravel() for term in self.reads}
        values = self.equation(space.points, flat, *self.time).astype(self.equation.dtype)
        rows = jnp.unstack(values.reshape(*grid, -1), axis=-1)
        return {term_along(i, len(grid)): row for i, row in enumerate(rows)}

    def linearised(self, space: Grid, jet: Fields) -> Linear:
        reads = self.reads
        if not reads:
            return Linear({}, {})
        dtype = self.equation.dtype
        jet = {term: jet[term] for term in reads}
        directions = np.eye(len(reads), dtype=dtype)
        if dtype.kind == "c":
            directions = np.concatenate([directions, 1j * directions]).astype(dtype)

        def slope(direction: Array) -> dict[Term, Field]:
            tangents = {t: jnp.full_like(jet[t], direction[i]) for i, t in enumerate(reads)}
            return jax.jvp(lambda jet: self(space, jet), (jet,), (tangents,))[1]

        slopes = jax.vmap(slope)(jnp.asarray(directions))
        factors = {}
        mirrored = {}
        for row, terms in enumerate(self.equation.couplings):
            test = term_along(row, len(space.grid))
            for term in terms:
                along_real = slopes[test][reads.index(term)]
                if dtype.kind == "c":
                    # Wirtinger's derivatives, in u and in its conjugate.
                    along_imaginary = slopes[test][len(reads) + reads.index(term)]
                    factors[test, term] = (along_real - 1j * along_imaginary) / 2
                    mirrored[test, term] = (along_real + 1j * along_imaginary) / 2
                else:
                    factors[test, term] = along_real
        return Linear(factors, mirrored)

    def is_affine(self, space: Grid) -> Bool[Array, ""]:
        """Whether it has no jump, and equals its tangent at zero at random states, even huge ones.

        Each coefficient is compared with itself, so the answer does not depend on the units.
        """
        if self.equation.jumps or not self.reads:
            return jnp.bool_(not self.equation.jumps)
        dtype = self.equation.dtype
        precision = np.finfo(dtype)
        huge = float(precision.max) ** 0.5
        draws = np.random.default_rng(0).normal(size=(2, len(self.reads)))
        random = draws[0] + 1j * draws[1] if dtype.kind == "c" else draws[0]
        states = np.outer([0, 1, -1, huge, -huge], random).astype(dtype)

        def measure(state: Array) -> tuple[Array, ...]:
            """The coefficients, what they leave of the value, and the size of the terms."""
            jet = dict(zip(self.reads, state, strict=True))
            linear = self.linearised(space, jet)
            values = self(space, jet)
            tangent = linear(space, jet)
            sizes = jax.tree.map(abs, linear)(space, jax.tree.map(abs, jet))
            rests = [values[test] - tangent[test] for test in tangent]
            parts = jax.tree.leaves(linear), rests, [sizes[test] for test in tangent]
            return tuple(map(jnp.stack, parts))

        coefficients, sources, sizes = lax.map(measure, jnp.asarray(states))
        # A NaN passes: it is a term that is switched off, as in 0 × exp(u).
        misfits = abs(coefficients - coefficients[:1])
        bends = misfits > tolerances.same_coefficient(dtype) * abs(coefficients[:1])
        # A derivative shows no jump within a loop, and a custom one may be anything.
        offsets = abs(sources - sources[:1])
        allowed = tolerances.trusted_error(dtype) * (sizes + abs(sources[:1])) + precision.tiny
        steps = jnp.isfinite(offsets) & (offsets > allowed)
        return jnp.isfinite(coefficients[0]).all() & ~bends.any() & ~steps.any()


class Elliptic(Form):
    """−∇·(a∇u) + b·∇u + c u + N − f, with the flux against ∇v so that a needs no derivative.

    Attributes:
        natural: Whether any face has a Neumann or Robin condition.
    """

    source: Samples
    diffusion: Samples
    advection: Samples | None
    reaction: Samples | None
    nonlinearity: Strong | None
    natural: bool = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)

    @property
    def linear(self) -> Linear:
        """All but N and f."""
        dim = self.source.dim
        a = self.diffusion.field(self.dtype)
        value = term_along(0, dim)
        slopes = [term_along(0, dim, axis, 1) for axis in range(dim)]
        factors = {(slope, slope): a for slope in slopes}
        if self.natural:
            factors[value, Term(0, FACE_TERM)] = a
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

    def is_affine(self, space: Grid) -> Bool[Array, ""]:
        return jnp.bool_(self.nonlinearity is None)

    def moments(self, space: Discretisation, y: Unknowns) -> Unknowns:
        if self.nonlinearity is not None:
            return super().moments(space, y)
        load = {term_along(0, self.source.dim): self.source.field(self.dtype)}
        return self.linear.moments(space, y) - space.moments(load)

    def __call__(self, space: Grid, jet: Fields) -> dict[Term, Field]:
        parts = [
            self.linear(space, jet),
            {term_along(0, self.source.dim): -self.source.field(self.dtype)},
        ]
        parts += [self.nonlinearity(space, jet)] if self.nonlinearity else []
        return summed(item for part in parts for item in part.items())

    def linearised(self, space: Grid, jet: Fields) -> Linear:
        if self.nonlinearity is None:
            return self.linear
        return self.linear + self.nonlinearity.linearised(space, jet)

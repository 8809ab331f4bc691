"""Equations in weak form: fields to average against a test function v and its derivatives.

A form gives the fields Fₐ of  mean(Σₐ Fₐ(x, u, ∇u, …) ∂ᵃv),  for multi-indices a.
"""

import abc
import itertools
from collections.abc import Callable, Container, Iterable, Mapping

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
from .fluxes import Pair, divergence_pairs, given_fluxes, given_pairs, weak_divergence
from .galerkin import FACE_TERM, Galerkin
from .interval import HIGHEST_ORDER
from .setting import laws_of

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
    orders = np.add(term.orders, test.orders or 0)
    return test.component, Term(term.component, tuple(orders.tolist()))


def _has_strong_form(test: Term, term: Term) -> bool:
    """A face's term in u itself acts as a reaction does. Its others belong to the derivatives."""
    return term.orders != FACE_TERM and (test.orders != FACE_TERM or not any(term.orders))


def _with_faces(space: Grid) -> Galerkin:
    assert isinstance(space, Galerkin)
    return space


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
        return [_strong(*pair) for pair in self.factors if _has_strong_form(*pair)]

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
            if _has_strong_form(test, term)
        )


def _derivative_of(
    function: Callable[[Fields], dict[Term, Field]], jet: Fields, pairs: list[Pair], dtype: np.dtype
) -> Linear:
    """For a function that acts point by point, and has no slope but on these `pairs`."""
    reads = sorted({term for _, term in pairs})
    if not reads:
        return Linear({}, {})
    moving = {term: jet[term] for term in reads}
    directions = np.eye(len(reads), dtype=dtype)
    if dtype.kind == "c":
        directions = np.concatenate([directions, 1j * directions]).astype(dtype)

    def slope(direction: Array) -> dict[Term, Field]:
        tangents = {t: jnp.full_like(jet[t], direction[i]) for i, t in enumerate(reads)}
        return jax.jvp(lambda own: function({**jet, **own}), (moving,), (tangents,))[1]

    slopes = jax.vmap(slope)(jnp.asarray(directions))
    factors = {}
    mirrored = {}
    for test, term in dict.fromkeys(pairs):
        along_real = slopes[test][reads.index(term)]
        if dtype.kind == "c":
            # Wirtinger's derivatives, in u and in its conjugate.
            along_imaginary = slopes[test][len(reads) + reads.index(term)]
            factors[test, term] = (along_real - 1j * along_imaginary) / 2
            mirrored[test, term] = (along_real + 1j * along_imaginary) / 2
        else:
            factors[test, term] = along_real
    return Linear(factors, mirrored)


class Strong(Form):
    """A user's equation, at a `time` if it takes one. Only its flux is moved over by parts."""

    equation: Equation
    time: tuple[Float[Array, ""], ...] = ()

    @property
    def reads(self) -> list[Term]:
        equation = self.equation
        if equation.flux is None:
            return equation.reads
        dim = len(equation.flux.couplings) // len(equation.couplings)
        # A condition may read any component.
        values = [term_along(i, dim) for i in range(len(equation.couplings))]
        return sorted({*itertools.chain(*equation.pointwise), *equation.flux.reads, *values})

    @property
    def terms(self) -> list[tuple[int, Term]]:
        return [(row, term) for row, own in enumerate(self.equation.couplings) for term in own]

    def __call__(self, space: Grid, jet: Fields) -> dict[Term, Field]:
        grid = space.grid
        flat = {term: jnp.broadcast_to(jet[term], grid).ravel() for term in self.reads}
        values = self.equation(space.points, flat, *self.time).astype(self.equation.dtype)
        rows = jnp.unstack(values.reshape(*grid, -1), axis=-1)
        parts = [(term_along(i, len(grid)), row) for i, row in enumerate(rows)]
        if (flux := self.equation.flux) is not None:
            parts += weak_divergence(_with_faces(space), flux, jet, self.time)
            parts += given_fluxes(_with_faces(space), jet, self.equation.dtype)
        return summed(parts)

    def linearised(self, space: Grid, jet: Fields) -> Linear:
        equation = self.equation
        rows = enumerate(equation.pointwise or equation.couplings)
        pairs = [(term_along(row, len(space.grid)), term) for row, own in rows for term in own]
        if equation.flux is not None:
            pairs += divergence_pairs(_with_faces(space), equation.flux)
            pairs += given_pairs(_with_faces(space))
        return _derivative_of(lambda own: self(space, own), jet, pairs, equation.dtype)

    def is_affine(self, space: Grid) -> Bool[Array, ""]:
        """Whether it has no jump, and equals its tangent at zero at random states, even huge ones.

        Each coefficient is compared with itself, so the answer does not depend on the units.
        """
        laws = laws_of(_with_faces(space).faces) if self.equation.flux else []
        jumps = any(own.jumps for own in (self.equation, *laws))
        if jumps or not self.equation.reads:
            return jnp.bool_(not jumps)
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
        has_laws: Whether any `Flux` condition reads u.
    """

    source: Samples
    diffusion: Samples
    advection: Samples | None
    reaction: Samples | None
    nonlinearity: Strong | None
    natural: bool = eqx.field(static=True)
    has_laws: bool = eqx.field(static=True)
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
        more = self.nonlinearity.reads if self.nonlinearity else []
        return sorted(
            {*self.linear.reads, *more, *[term_along(0, self.source.dim)] * self.has_laws}
        )

    @property
    def is_linear(self) -> bool:
        return self.nonlinearity is None and not self.has_laws

    def _on_faces(self, space: Grid, jet: Fields) -> dict[Term, Field]:
        given = given_fluxes(_with_faces(space), jet, self.dtype)
        return summed((test, -field) for test, field in given)

    @property
    def terms(self) -> list[tuple[int, Term]]:
        return self.linear.terms

    def is_affine(self, space: Grid) -> Bool[Array, ""]:
        return jnp.bool_(self.is_linear)

    def moments(self, space: Discretisation, y: Unknowns) -> Unknowns:
        if not self.is_linear:
            return super().moments(space, y)
        load = {term_along(0, self.source.dim): -self.source.field(self.dtype)}
        return self.linear.moments(space, y) + space.moments(load | self._on_faces(space, {}))

    def __call__(self, space: Grid, jet: Fields) -> dict[Term, Field]:
        parts = [
            self.linear(space, jet),
            {term_along(0, self.source.dim): -self.source.field(self.dtype)},
            self._on_faces(space, jet),
        ]
        parts += [self.nonlinearity(space, jet)] if self.nonlinearity else []
        return summed(item for part in parts for item in part.items())

    def linearised(self, space: Grid, jet: Fields) -> Linear:
        linear = self.linear
        if self.has_laws:
            pairs = given_pairs(_with_faces(space))
            linear += _derivative_of(lambda own: self._on_faces(space, own), jet, pairs, self.dtype)
        return linear + self.nonlinearity.linearised(space, jet) if self.nonlinearity else linear

"""A user's `linear` on an `Eigenspace`: a symbol that is integrated exactly, and what is left.

Let u = ℓ + Σ (y − m)ₖ φₖ, where the lift ℓ takes the data and has the moments m. With the symbol Λ,

    moments of linear(u) = Λ y + (moments of linear(ℓ) − Λ m).

The bracket is the *forcing*. It includes the data of natural faces, as a discrete delta.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact

from ..._space.basis import Field, total
from ..._space.discretisation import Unknowns
from ..._space.forms import Coefficients, Form, Linear, summed
from ..._tracing.terms import Term, term_along
from .eigenspace import Eigenspace
from .splitting import Splitting

# A number for each mode of each component, or a matrix over the components for each mode.
Symbol = Inexact[Array, " unknowns"] | Inexact[Array, "row column modes"]


def times(symbol: Symbol, y: Unknowns) -> Unknowns:
    if symbol.ndim == 1:
        return symbol * y
    return (symbol * y.reshape(1, len(symbol), -1)).sum(axis=1).ravel()


class StiffPart(eqx.Module):
    """The terms of a `Splitting`, with their constant coefficients."""

    diagonal: Linear
    mild: Linear

    @staticmethod
    def of(linear: Linear, splitting: Splitting) -> "StiffPart":
        def part(entries: tuple[tuple[int, Term], ...]) -> Linear:
            pairs = [(term_along(row, len(term.orders)), term) for row, term in entries]
            return Linear({pair: linear.factors[pair] for pair in pairs}, {})

        return StiffPart(part(splitting.diagonal), part(splitting.mild))

    @property
    def couples(self) -> bool:
        return any(row != term.component for row, term in self.diagonal.terms)

    @property
    def can_oscillate(self) -> bool:
        """Whether the symbol can have eigenvalues that are not real."""
        odd = any(order % 2 for term in self.diagonal.reads for order in term.orders)
        return odd or self.couples or any(map(jnp.iscomplexobj, self.diagonal.factors.values()))

    def symbol(self, space: Eigenspace, roundings: float = 0.0) -> Symbol:
        """Λ, with each term changed at random by about so many roundings."""
        random = np.random.default_rng(0)
        blur = roundings * float(np.finfo(space.dtype).eps)
        entries = summed(
            (
                (row, term.component),
                factor * (1 + blur * random.uniform(0.5, 1.5)) * space.symbol(term),
            )
            for (row, term), factor in self.diagonal.strong().items()
        )
        zero = jnp.zeros(space.shape, space.half_widths.dtype)
        components = range(len(space.walls))
        if not self.couples:
            return jnp.concatenate([entries.get((i, i), zero).ravel() for i in components])
        return jnp.array(
            [[entries.get((i, j), zero).ravel() for j in components] for i in components]
        )

    def forcing(self, space: Eigenspace) -> Unknowns | None:
        """The forcing, if there are faces with data."""
        if not any(space.faces) and all(lift is None for lift in space.lifts):
            return None
        of_lift = space.lift_moments()
        jet = space.fields(of_lift, self.diagonal.reads)
        return space.moments(self.diagonal(space, jet)) - times(self.symbol(space), of_lift)

    def _robin_remainders(self, space: Eigenspace, y: Unknowns) -> list[tuple[Term, Field]]:
        """The face terms for what each Robin coefficient has beyond the eigenfunctions' own."""
        dim = len(space.grid)
        unlifted = space.without_data().values(y - space.lift_moments())
        remainders = []
        for (test, term), factor in self.diagonal.factors.items():
            i = term.component
            for face in space.faces[i]:
                own = space.walls[i][face.axis].alphas
                if term != term_along(i, dim, face.axis, 2) or (own is None and face.alpha is None):
                    continue
                alpha = 0 if face.alpha is None else face.alpha.field(space.dtype)
                excess = alpha - (0 if own is None else own[face.side])
                remainders.append((test, -factor * space.on_face(excess * unlifted[i], face)))
        return remainders

    def explicit_moments(self, space: Eigenspace, rate: Form, y: Unknowns) -> Unknowns:
        """The moments of the rate, and of all of `linear` but the symbol and the forcing."""
        jet = space.fields(y, sorted({*rate.reads, *self.mild.reads}))
        parts = [*rate(space, jet).items(), *self.mild(space, jet).items()]
        if space.has_robin:
            parts += self._robin_remainders(space, y)
        return space.moments(summed(parts))

    def is_damped(self, space: Eigenspace, terms: Coefficients) -> Bool[Array, ""]:
        """Whether the symbol decays more than it turns, in each row that has a derivative."""
        own = self.diagonal.strong()
        damped = jnp.bool_(True)
        for i in sorted({row for row, term in terms if any(term.orders)}):
            parts = [
                factor * space.symbol(term)
                for (row, term), factor in own.items()
                if row == term.component == i and any(term.orders)
            ]
            if not parts:
                return jnp.bool_(False)
            symbol = total(parts)
            damped &= (symbol.real + abs(symbol.imag)).sum() < 0
        return damped

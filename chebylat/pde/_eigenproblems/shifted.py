"""The inverse of A − σ M or of its transpose: a factorisation, or a two-level preconditioner."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from ..._jax.arrays import columnwise, like, transpose
from .._linalg.krylov import solve_krylov
from .._linalg.lu import LU, CoarseInverse
from .._linalg.units import units_for
from .._linalg.vectors import Operator, spread
from .._space.coupling import coupling_of
from .._space.forms import Linear
from .._space.galerkin import Galerkin, Unknowns
from .._space.layout import from_real, to_real
from .._space.separable import Separable
from .._space.symbols import coarse_unknowns, inverse_symbols
from .eigenpairs import Rows
from .pencil import shifted

Map = Callable[[Unknowns], Unknowns]

# These steer the work. They are tuned, and judged by `benchmarks/eigenmodes.py`.
_MOST_CYCLE = 256
_MOST_CYCLE_ENTRIES = 2**21
_LEAST_CYCLE = 32
# The share of its residual that a correction by GMRES may leave.
_FORCING = 1e-2


class Pencil(eqx.Module):
    """The problem A u = λ M u, in bases that are orthonormal in L².

    Attributes:
        free: The components to which a constant can be added on both sides, as to a pressure.
        separable: Eigenbases for a preconditioner, if the problem is too large to factorise.
        most_coarse: On how many unknowns it is then inverted exactly.
    """

    space: Galerkin
    operator: Linear
    mass: Linear
    free: Bool[Array, " components"] | None
    separable: Separable | None = None
    most_coarse: int = eqx.field(static=True, default=0)

    def weighed(self, y: Unknowns) -> Unknowns:
        """M y."""
        return self.mass.moments(self.space, y)

    def residual(self, value: Array, y: Unknowns) -> Unknowns:
        """(A − value M) y."""
        return shifted(self.operator, self.mass, value).moments(self.space, y)


class Side(eqx.Module):
    """A pencil or its transpose, in units in which its components are of one size.

    Attributes:
        columns: The unit of each unknown of the pencil itself.
        rows: The same for its equations.
    """

    pencil: Pencil
    transposed: Bool[Array, ""]
    columns: Float[Array, " size"]
    rows: Float[Array, " size"]

    @property
    def units(self) -> Float[Array, " size"]:
        """What turns this side's vectors into the pencil's right or left ones."""
        return jnp.where(self.transposed, 1 / self.rows, self.columns)

    @property
    def load_units(self) -> Float[Array, " size"]:
        """The same for their images."""
        return jnp.where(self.transposed, 1 / self.columns, self.rows)

    def _on_this_side(self, function: Map, y: Unknowns) -> Unknowns:
        def plain(y: Unknowns) -> Unknowns:
            return function(y * self.columns) / self.rows

        return lax.cond(self.transposed, lambda y: transpose(plain, y)(y), plain, y)

    def weighed(self, y: Unknowns) -> Unknowns:
        """M y."""
        return self._on_this_side(self.pencil.weighed, y)

    def residual(self, value: Array, y: Unknowns) -> Unknowns:
        """(A − value M) y, with a penalty on each free constant."""
        residual = self._on_this_side(functools.partial(self.pencil.residual, value), y)
        return residual + self.free_constants(y)

    def free_constants(self, y: Unknowns) -> Unknowns:
        """The part of y that A and M do not see. A component's constant is its first unknown."""
        if self.pencil.free is None:
            return jnp.zeros_like(y)
        sizes = self.pencil.space.layout.sizes
        is_first = np.concatenate([np.arange(size) == 0 for size in sizes])
        return jnp.where(spread(self.pencil.free, sizes) & is_first, y, 0)


class _TwoLevel(eqx.Module):
    """The exact inverse on the coarse unknowns, and the separable one on the others."""

    side: Side
    coarse: CoarseInverse
    separable: Separable
    symbols: list[Array]

    def _rough(self, load: Unknowns) -> Unknowns:
        """It is symmetric, so only its units tell the sides apart."""
        layout = self.side.pencil.space.layout
        boxes = layout.unpack(load * self.side.load_units)
        return layout.pack(self.separable.apply(self.symbols, boxes)) / self.side.units

    def __call__(self, load: Unknowns) -> Unknowns:
        return self.coarse(self._rough, load)


class Shifted(eqx.Module):
    """One side of a pencil at a shift σ, with an `inverse` P of A − σ M, exact or rough."""

    side: Side
    shift: Inexact[Array, ""]
    inverse: LU | _TwoLevel

    @staticmethod
    def of(pencil: Pencil, shift: Array, transposed: Array) -> "Shifted":
        space = pencil.space
        layout = space.layout
        terms = shifted(pencil.operator, pencil.mass, shift).strong()
        columns = rows = jnp.ones(len(layout.sizes), space.half_widths.dtype)
        if (coupling := coupling_of(space, terms)) is not None:
            _, columns, rows = units_for(coupling, columns)
        side = Side(pencil, transposed, spread(columns, layout.sizes), spread(rows, layout.sizes))
        apply = functools.partial(side.residual, shift)
        ones = jnp.ones(layout.size, shift.dtype)
        if pencil.separable is None:
            return Shifted(side, shift, LU.of(apply, ones))
        penalties = None if pencil.free is None else pencil.free * rows / columns
        symbols = inverse_symbols(space, pencil.separable, terms, penalties, shift.dtype)
        places = tuple(coarse_unknowns(layout, pencil.most_coarse).tolist())
        coarse = CoarseInverse.of(places, apply, ones)
        return Shifted(side, shift, _TwoLevel(side, coarse, pencil.separable, symbols))

    @property
    def is_exact(self) -> bool:
        return isinstance(self.inverse, LU)

    @property
    def cycle(self) -> int:
        """The length of GMRES's cycle."""
        reals = 2 * len(self.side.rows)
        return min(reals + 1, _MOST_CYCLE, max(_LEAST_CYCLE, _MOST_CYCLE_ENTRIES // reals))

    def precondition(self, load: Unknowns) -> Unknowns:
        """P times a load, which may be complex where P is real."""
        if jnp.iscomplexobj(load) and not jnp.iscomplexobj(self.shift):
            return columnwise(self.precondition, load)
        return self.inverse(load)

    def _preconditioned(self, y: Unknowns) -> Unknowns:
        return self.precondition(self.side.residual(self.shift, y))

    def images(self, vectors: Rows) -> tuple[Rows, Rows]:
        """P (A − σ M) and σ P M times each row."""

        def of_mass(y: Unknowns) -> Unknowns:
            return self.precondition(self.side.weighed(self.shift * y))

        if self.is_exact:
            return vectors, jax.vmap(of_mass)(vectors)
        # On a large grid, one at a time stays in the cache.
        return lax.map(lambda y: (self._preconditioned(y), of_mass(y)), vectors)

    def corrections(self, residuals: Rows) -> tuple[Rows, Bool[Array, ""]]:
        """Rough solutions of P (A − σ M) y = residual, and whether GMRES found them."""
        size = residuals.shape[1]

        def solve(residual: Unknowns) -> tuple[Unknowns, Array]:
            apply = on_reals(self._preconditioned, size)
            load = to_real(residual)
            found, _ = solve_krylov(
                apply, lambda v: v, load, lambda _: like(_FORCING, load), self.cycle
            )
            return from_real(found.solution, size), found.reduction <= _FORCING

        solutions, solved = lax.map(solve, residuals)
        return solutions, solved.all()


def on_reals(function: Map, size: int) -> Operator:
    """A function of `size` unknowns, real or complex, as the linear solvers see it."""
    return lambda vector: to_real(function(from_real(vector, size)))

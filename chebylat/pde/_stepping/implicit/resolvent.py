"""A rough inverse of M − w J, for a mass M, a rate's Jacobian J and an implicit stage's weight w.

Components with the same conditions form a *group*, and share one eigenbasis. On each of its
functions M − w J is then a small matrix of symbols, which is inverted exactly. So the coupling of a
wave, or of a stiff reaction, costs no iterations.

A multiplier p, such as a pressure, is eliminated from

    A u − w G p = r,    −w D u = s,

by its Schur complement −w² D A⁻¹ G. With the symbol of A in that, this is the preconditioner of
Cahouet and Chabard, *Some fast 3D finite element solvers for the generalized Stokes problem*
(1988).
"""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact

from ...._jax.arrays import along
from ..._linalg.vectors import PerBlock, Scalar, Vector
from ..._space.basis import map_alike, total
from ..._space.discretisation import Unknowns
from ..._space.forms import Coefficients, Linear
from ..._space.galerkin import Galerkin
from ..._space.layout import Layout, from_real, to_real
from ..._space.separable import Separable
from ..._space.setting import Setting
from ..._tracing.equation import Equation
from ..._tracing.terms import Term
from .mass import Constraints, Mass
from .pressure import multiplier_lines

# A mode this near to the pole of 1 / (1 − w λ) is left as it is. It changes only the iterations.
_NEAR_POLE = 1e-2


def groups_of(layout: Layout, multipliers: Sequence[int] = ()) -> list[list[int]]:
    members = [i for i in range(len(layout.ends)) if i not in multipliers]
    kinds = dict.fromkeys(layout.ends[i] for i in members)
    return [[i for i in members if layout.ends[i] == kind] for kind in kinds]


def shared_eigenbases(
    setting: Setting,
    equation: Equation,
    multipliers: Sequence[int],
    terms: Coefficients,
    mass: Coefficients | None,
) -> Separable:
    """For each group, the eigenbases of the highest derivatives that act on any of its members.

    They follow the `terms` and the `mass` of its first member, if those are given.
    """
    layout = setting.layout
    setting = lax.stop_gradient(setting)
    group_of = {i: group for group in groups_of(layout, multipliers) for i in group}
    components = range(len(layout.ends))
    orders = [
        [
            max(equation.order(axis, j) for j in group_of.get(i, [i]))
            for axis in range(layout.cell.dim)
        ]
        for i in components
    ]
    fitted = Separable.for_orthonormal(setting, orders, terms, equation.dtype, mass)
    half_widths = setting.box.half_widths(np.finfo(equation.dtype).dtype)
    return Separable(
        [
            fitted.lines[group_of[i][0]]
            if i in group_of
            else multiplier_lines(layout, i, equation.couplings[i], half_widths)
            for i in components
        ]
    )


class _InverseSchur(NamedTuple):
    """A symbol on a multiplier's eigenfunctions, plus a multiple of the identity for viscosity."""

    symbol: Inexact[Array, "*free"]
    uniform: Inexact[Array, ""]


class _Symbols(NamedTuple):
    """Those of M − w J. Without `mass`, M is the identity."""

    separable: Separable
    mass: Coefficients | None
    terms: Coefficients
    weight: Scalar
    dtype: np.dtype

    def of_mass(self, i: int, j: int) -> Array:
        value = jnp.full(self.separable.shape(i), self.mass is None and i == j, self.dtype)
        symbol = self.separable.symbol(self.mass or {}, i, j)
        return value if symbol is None else value + symbol

    def entry(self, i: int, j: int) -> Array:
        value = self.of_mass(i, j)
        if (symbol := self.separable.symbol(self.terms, i, j)) is not None:
            value -= self.weight * symbol
        return value + self.weight * self.separable.odd_symbol(self.terms, i) if i == j else value

    def inverse(
        self, group: list[int], free: Sequence[int], rows: PerBlock
    ) -> Inexact[Array, "row column *free"]:
        def entry(i: int, j: int) -> Array:
            value = self.entry(i, j)
            if i != j or i not in free:
                return value
            # The constant is no unknown, so any entry that keeps the matrix regular will do.
            return value.at[(0,) * value.ndim].set(value.ravel()[-1])

        entries = list(itertools.starmap(entry, itertools.product(group, group)))
        if len(group) == 1:
            mass = self.of_mass(group[0], group[0])
            is_near_pole = abs(entries[0]) < _NEAR_POLE * abs(mass)
            return 1 / jnp.where(is_near_pole, mass, entries[0])[None, None]
        matrices = jnp.stack(entries, axis=-1).reshape(*entries[0].shape, len(group), len(group))
        # A pivot chosen in the user's units could bury a small component in another's rounding.
        units = along(rows[np.array(group)], -1, matrices.ndim).astype(matrices.dtype)
        return jnp.moveaxis(jnp.linalg.inv(matrices / units.mT) / units, (-2, -1), (0, 1))

    def inverse_schur(self, i: int) -> _InverseSchur:
        """For multiplier i. It is zero on a mode that nothing feels."""
        separable = self.separable
        whole = self._replace(separable=Separable([separable.lines[i]] * len(separable.lines)))
        second_order = {key: c for key, c in self.terms.items() if sum(key[1].orders) == 2}
        viscous = whole._replace(mass={}, terms=second_order)
        schurs = jnp.zeros((2, *separable.shape(i)), self.dtype)
        for (row, (j, orders)), constraint in self.terms.items():
            force = self.terms.get((j, Term(i, orders)))
            if row == i and force is not None:
                part = (
                    self.weight * separable.effective(i, constraint) * separable.effective(i, force)
                )
                for axis, order in enumerate(orders):
                    part *= (-(separable.waves(i, axis) ** 2)) ** order
                schurs -= part * (self.weight / jnp.stack([whole.entry(j, j), viscous.entry(j, j)]))
        symbol, of_viscosity = jnp.where(jnp.isfinite(schurs) & (schurs != 0), 1 / schurs, 0)
        uniform = of_viscosity.ravel()[-1]
        return _InverseSchur(jnp.where(symbol == 0, 0, symbol - uniform), uniform)


class Resolvent(eqx.Module):
    """The preconditioner.

    Attributes:
        inverses: For each group, the inverse matrix on each eigenfunction.
        schur: For each multiplier, the inverse of its Schur complement.
        constraint: w D.
        force: w G, by which the multipliers act on the other rows.
    """

    space: Galerkin
    separable: Separable
    inverses: list[Inexact[Array, "row column *free"]]
    schur: dict[int, _InverseSchur]
    constraint: Linear
    force: Linear

    @staticmethod
    def of(
        space: Galerkin,
        separable: Separable,
        mass: Mass | None,
        linear: Linear,
        weight: Scalar,
        rows: PerBlock,
        dtype: np.dtype,
    ) -> "Resolvent":
        """`rows` holds a fair unit for each row of the system."""
        constraints = Constraints() if mass is None else mass.constraints
        multipliers = constraints.multipliers
        of_mass = None if mass is None else mass.form.strong()
        symbols = _Symbols(separable, of_mass, linear.strong(), weight, dtype)
        groups = groups_of(space.layout, multipliers)

        def block(in_constraint: bool) -> Linear:
            """w D, or else w G."""
            factors = {
                (test, term): weight * factor
                for (test, term), factor in linear.factors.items()
                if (test.component in multipliers) == in_constraint
                and (term.component in multipliers) != in_constraint
            }
            return Linear(factors, {})

        return Resolvent(
            space.without_data(),
            separable,
            [symbols.inverse(group, constraints.free, rows) for group in groups],
            {i: symbols.inverse_schur(i) for i in multipliers},
            block(in_constraint=True),
            block(in_constraint=False),
        )

    def _by_groups(self, moments: Unknowns) -> Unknowns:
        """A⁻¹ times the moments, and zero for the multipliers."""
        layout = self.space.layout
        loads = layout.unpack(moments)
        boxes = [jnp.zeros_like(load) for load in loads]
        for group, inverse in zip(groups_of(layout, list(self.schur)), self.inverses, strict=True):
            shares = map_alike(partial(self.separable.analyse, group[0]), [loads[i] for i in group])
            mixed = [total(map(jnp.multiply, row, shares)) for row in inverse]
            solved = map_alike(partial(self.separable.synthesise, group[0]), mixed)
            for i, box in zip(group, solved, strict=True):
                boxes[i] = box
        return layout.pack(boxes)

    def _multipliers(self, moments: Unknowns) -> Unknowns:
        layout = self.space.layout
        loads = layout.unpack(moments)
        boxes = [jnp.zeros_like(load) for load in loads]
        for i, inverse in self.schur.items():
            shares = inverse.symbol * self.separable.analyse(i, loads[i])
            boxes[i] = self.separable.synthesise(i, shares) + inverse.uniform * loads[i]
        return layout.pack(boxes)

    def __call__(self, vector: Vector) -> Vector:
        moments = from_real(vector, self.space.size)
        free = self._by_groups(moments)
        if not self.schur:
            return to_real(free)
        multipliers = self._multipliers(moments + self.constraint.moments(self.space, free))
        forced = self._by_groups(self.force.moments(self.space, multipliers))
        return to_real(free + forced + multipliers)

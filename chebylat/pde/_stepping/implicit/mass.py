"""A mass on a space, and the constraints that it leaves where it is zero.

A constraint's component has no derivative in time. Mostly its row determines it at once, as that of
a chemical potential does. But a row may read only components that do have one, as ∇·u = 0 does. Its
component is then *hidden*, as a pressure is: only the row's derivative in time determines it. The
two kinds are those of index 1 and 2 in Hairer and Wanner, *Solving Ordinary Differential
Equations II* (1996), chapter VII.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._space.forms import Coefficients, Linear, summed
from ..._space.setting import Setting, laws_of
from ..._tracing.equation import Equation
from ..._tracing.mass import constraints_of
from ..._tracing.terms import term_along


class Constraints(NamedTuple):
    """The components that have no plain derivative in time.

    Attributes:
        rows: Those without a mass.
        hidden: Those of index 2.
        multipliers: Those that their own row does not read.
        free: Those that are fixed only up to a constant, and get zero mean.
    """

    rows: tuple[int, ...] = ()
    hidden: tuple[int, ...] = ()
    multipliers: tuple[int, ...] = ()
    free: tuple[int, ...] = ()


class Mass(eqx.Module):
    """A user's `mass`, with its coefficients known."""

    form: Linear
    constraints: Constraints = eqx.field(static=True)

    def vanishes_in_a_row(self) -> Bool[Array, ""]:
        """Whether a row is a constraint that was not known to be one."""
        sizes = summed((row, abs(field).max()) for (row, _), field in self.form.strong().items())
        return jnp.any(jnp.array(list(sizes.values())) == 0)

    def divided_out(self, terms: Coefficients) -> Coefficients:
        """The coefficients of the rows in which the mass is a factor, over that factor."""
        own = self.form.strong()
        factors = {
            row: jnp.where(field == 0, 1, field)
            for (row, term), field in own.items()
            if term == term_along(row, len(term.orders))
            and [other for other, _ in own].count(row) == 1
        }
        return {key: field / factors[key[0]] for key, field in terms.items() if key[0] in factors}


def _reads(equation: Equation) -> np.ndarray:
    """Whether each row reads each component."""
    components = range(len(equation.couplings))
    read = [{term.component for term in terms} for terms in equation.couplings]
    return np.array([[j in own for j in components] for own in read])


def _check_determined(of_mass: np.ndarray, of_rate: np.ndarray, is_hidden: np.ndarray) -> None:
    """Refuse equations whose pattern alone makes the state or its slope in time ambiguous."""
    has_mass = np.array([row.any() for row in of_mass])
    if not np.array_equal(has_mass, of_mass.any(axis=0)):
        raise ValueError(
            f"`mass` is zero in the rows {np.flatnonzero(~has_mass).tolist()}, but the components "
            f"that it leaves out are {np.flatnonzero(~of_mass.any(axis=0)).tolist()}. Reorder the "
            "equations so that entry i governs component i."
        )
    pattern = np.where(has_mass[:, None], of_mass | (of_rate & is_hidden), of_rate)
    generic = pattern * np.random.default_rng(0).uniform(1, 2, pattern.shape)
    if np.linalg.matrix_rank(generic) < len(pattern):
        raise ValueError(
            f"The constraints in the rows {np.flatnonzero(~has_mass).tolist()}, where `mass` is "
            "zero, do not determine their components. Each must read its own component, or else "
            "others on whose rates its component acts, as a pressure acts on the velocity."
        )


def constraints_in(setting: Setting, mass: Equation, rate: Equation) -> Constraints:
    rows = constraints_of(mass)
    reads = _reads(rate)
    hidden = [i for i in rows if not reads[i, rows].any()]
    _check_determined(_reads(mass), reads, np.isin(range(len(reads)), hidden))

    def is_free(i: int) -> bool:
        layout = setting.layout
        held = any(any(ends.essential) for ends in layout.ends[i])
        held |= any(face.alpha is not None for face in setting.faces[i])
        held |= bool(laws_of(setting.faces))
        return not held and term_along(i, layout.cell.dim) not in rate.with_terms_of(mass).reads

    multipliers = [i for i in rows if not reads[i, i]]
    return Constraints(*map(tuple, (rows, hidden, multipliers, filter(is_free, range(len(reads))))))

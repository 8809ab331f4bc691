"""The look that an eager call takes at its result, and what it says if that is unresolved."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._lattice.box import half_widths
from ..._lattice.lattice import Lattice
from .. import _tolerances as tolerances
from .._failures import Finding
from .._space.forms import Form, own_orders
from .._space.layout import Layout
from .._space.setting import Setting, laws_of, sample_boundary
from .._tracing.boundary import Boundary, check_boundary
from .._tracing.data import Axes, Samples
from .._tracing.equation import Equation
from .._tracing.terms import term_along
from . import spectra
from .estimate import Residual, error_of, residual_of, richer
from .spectra import Detail

# A choice: data are the cause if the lattice misses this many times more of them than of u, or
# half as much as the error.
_BLAME = 10


class Solution(NamedTuple):
    """A result to review.

    Attributes:
        form_on: What it makes zero, with any data sampled on a setting's grid.
        name: What to call it.
        sizes: Each component's size, if that is not its own.
        inertia: In time, the coefficient that the mass adds to each row's own component.
        reads_point: Whether the form holds a function of x, other than as `Samples`.
        may_lack_a_flux: Whether a leading coefficient is outside any divergence.
    """

    coefficients: Any
    boundary: Boundary
    form_on: Callable[[Setting], Form]
    name: str = "the solution"
    sizes: Any = None
    inertia: Callable[[Setting], Mapping] | None = None
    reads_point: bool = True
    may_lack_a_flux: bool = False


def traits_of(equation: Equation) -> dict[str, Any]:
    """The fields of a `Solution` that its equation decides."""
    rows = equation.pointwise or equation.couplings
    is_second_order = any(sum(term.orders) >= 2 for row in rows for term in row)
    return {"reads_point": equation.reads_point, "may_lack_a_flux": is_second_order}


def setting_on(
    layout: Layout, lattice: Lattice, setting: Setting, boundary: Boundary, dtype: Any
) -> Setting:
    axes = layout.axes(lattice.domain)
    faces = sample_boundary(check_boundary(boundary, lattice.dim), axes, layout.shape, dtype)
    return dataclasses.replace(setting, layout=layout, axes=axes, faces=faces)


def _residual(setting: Setting, form: Form, values: Any, sizes: Any) -> Any:
    """A `Residual` of NumPy arrays."""
    samples = Samples(values, len(setting.axes), False)
    found = residual_of(setting, form, samples, sizes.astype(values.real.dtype))
    return jax.tree.map(np.asarray, found)


def finding_in(name: str, detail: Detail, axes: Axes, error: float) -> Finding:
    point = np.array([x[node] for x, node in zip(axes, detail.nodes, strict=True)])
    nodes = [detail.nodes[detail.axis]] + ([] if detail.other is None else [detail.other])
    x = axes[detail.axis]
    is_zero = abs(x[nodes]) < np.finfo(x.dtype).eps * np.ptp(x)
    places = sorted(np.where(is_zero, 0, x[nodes]).tolist())
    return Finding(name, detail.axis, error, detail.share, point, tuple(places))


def _data(fine: Setting, residual: Residual, reads_point: bool) -> Iterator[tuple[str, Any]]:
    if reads_point:
        yield from (("a coefficient", field) for field in residual.terms.values())
        yield from (("the source", field) for field in residual.sources)
    yield from (("the boundary data", field) for field in _fields_in(fine.faces))


def _fields_in(tree: Any) -> list[np.ndarray]:
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Samples))
    return [np.asarray(a.values) for a in leaves if isinstance(a, Samples) and not a.constant]


def _has_ample_degrees(layout: Layout, fine: Layout, data: Any) -> bool:
    details = (spectra.detail_of(layout, fine, field) for field in _fields_in(data))
    return all(detail.share <= tolerances.AMPLY_RESOLVED for detail in details)


def _rough_leading_coefficient(layout: Layout, fine: Setting, terms: dict) -> Finding | None:
    """Written in full, −∇·(a∇u) loses the delta in ∇a. No residual can show that."""
    dim = layout.cell.dim
    for i, axis in np.ndindex(len(layout.ends), dim):
        if (order := own_orders(terms, i, dim)[axis]) >= 2:
            detail = spectra.detail_of(
                layout, fine.layout, terms[i, term_along(i, dim, axis, order)]
            )
            if detail.share > tolerances.ROUGH_COEFFICIENT:
                return finding_in("a coefficient", detail, fine.axes, detail.share)
    return None


@np.errstate(all="ignore")
def review(lattice: Lattice, setting: Setting, solution: Solution) -> Finding | None:
    """What is unresolved, if the estimated error calls for a warning."""
    layout = setting.layout
    solution = solution._replace(coefficients=np.asarray(solution.coefficients))
    dtype = solution.coefficients.dtype
    fine = setting_on(richer(layout), lattice, setting, solution.boundary, dtype)
    values = spectra.on_grid(layout, solution.coefficients, fine.layout)
    sizes = np.ravel(spectra.root_mean_square(fine.layout, values))
    sizes = sizes if solution.sizes is None else np.maximum(sizes, solution.sizes)
    tails = spectra.last_modes(layout, solution.coefficients).reshape(lattice.dim, -1)
    form = solution.form_on(fine)
    is_sampled = not (solution.reads_point or laws_of(fine.faces))
    is_smooth = is_sampled and np.all(tails <= tolerances.AMPLY_RESOLVED * sizes)
    if is_smooth and _has_ample_degrees(layout, fine.layout, (form, fine.faces)):
        return None
    residual = _residual(fine, form, values, sizes)
    moments = [box.astype(np.result_type(box, float)) for box in residual.moments]
    terms = residual.terms
    if solution.inertia is not None:
        # The moments on the solver's own grid are not zero, but what moves the state.
        coarse = setting_on(layout, lattice, setting, solution.boundary, dtype)
        at_nodes = spectra.on_grid(layout, solution.coefficients, layout)
        own = _residual(coarse, solution.form_on(coarse), at_nodes, sizes)
        for box, moving in zip(moments, own.moments, strict=True):
            box[tuple(map(slice, layout.box))] -= moving
        terms = terms | {
            key: abs(c) + abs(terms.get(key, 0)) for key, c in solution.inertia(fine).items()
        }
    widths = half_widths(lattice.domain)
    errors = [
        np.hypot(
            error_of(fine.layout, widths, i, box, terms),
            spectra.root_mean_square(fine.layout, moved),
        )
        for i, (box, moved) in enumerate(zip(moments, residual.moved, strict=True))
    ]
    sizes = np.maximum(sizes, residual.least_sizes)
    shares = np.nan_to_num(errors / sizes, posinf=1)
    if shares.max() <= tolerances.UNRESOLVED_ERROR:
        is_suspect = solution.may_lack_a_flux and solution.reads_point
        return _rough_leading_coefficient(layout, fine, residual.terms) if is_suspect else None

    worst = int(shares.argmax())
    tails = tails[:, worst]
    error = min(float(shares.max()), 1)
    data = _data(fine, residual, solution.reads_point or bool(_fields_in(form)))
    details = [(name, spectra.detail_of(layout, fine.layout, field)) for name, field in data]
    least = min(_BLAME * np.nan_to_num(tails.max() / sizes[worst]), error / 2)
    name, detail = max(details, key=lambda pair: pair[1].share, default=(None, None))
    if name and detail and detail.share > max(least, tolerances.UNRESOLVED_ERROR):
        return finding_in(name, detail, fine.axes, error)
    return Finding(solution.name, int(tails.argmax()), error)

"""Pictures of lattices and series in one to three dimensions, and of coefficients in any.

They need Matplotlib. Each function draws on `ax`, or on a new figure, and returns the axes. Three
dimensions get perspective axes by default, and on flat axes they are seen along the last one.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from ._accuracy.spectrum import spectrum_of
from ._cell.basis import terms_of
from ._cell.cell import split
from ._jax.arrays import grid_points
from ._lattice.lattice import Lattice, cell_of, check_lattice, nodes
from ._series.piecewise import Piecewise, domain_of
from ._series.series import Series, check_series

__all__ = ["basis", "coefficients", "function", "points"]

# These decide only how a picture looks.
# The area of all dots together, and the bounds on one, in points².
_INK = 4000
_DOT_AREAS = 0.3, 24
# The edges of the tiles along each side of a slice. Every other one carries an arrow in 2-D.
_EDGES = 41
# A function is drawn at so many points per degree, within these bounds for each axis.
_POINTS_PER_DEGREE = 4
_FEWEST_POINTS = 300
_MOST_ON_A_CURVE = 20_000
_MOST_ON_AN_IMAGE = 1000
# Below these shares of the largest value, a sign is an overshoot and a vector has no direction.
_OVERSHOOT = 0.01
_NO_DIRECTION = 1e-6
# More ticks than this collide on a perspective axis.
_MOST_TICKS = 4
# Matplotlib's cycle has so many colours.
_MOST_NAMED = 10

ColourLimits = tuple[float, float] | None


def _prepare(ax: Any, dim: int, symbol: str) -> tuple[Any, int]:
    """Labelled axes, and how many coordinates they show."""
    if dim > 3:
        raise ValueError(
            f"Plots take 1 to 3 dimensions; got {dim}. Slice a series with `chebylat.restrict`."
        )
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("Plots need Matplotlib: `pip install matplotlib`.") from error
        figure = pyplot.figure(layout="constrained")
        ax = figure.add_subplot(projection="3d" if dim == 3 else None)
    if ax.name == "3d" and dim < 3:
        raise ValueError(f"`ax` has three dimensions, but the lattice has {dim}. Pass flat axes.")
    shown = 3 if ax.name == "3d" else min(dim, 2)
    if shown == 3:
        # Matplotlib's layout leaves no room for the third axis's label.
        ax.set_box_aspect(None, zoom=0.85)
    ax.set(**{f"{name}label": f"${symbol}_{i}$" for i, name in enumerate("xyz"[:shown])})
    for axis in (getattr(ax, f"{name}axis") for name in "xyz"[:shown]):
        if axis.get_scale() == "linear" and symbol == "k":
            axis.get_major_locator().set_params(integer=True)
        if axis.get_scale() == "linear" and shown == 3:
            axis.get_major_locator().set_params(nbins=_MOST_TICKS - 1)
    return ax, shown


def _dot_area(count: int) -> float:
    return float(np.clip(_INK / count, *_DOT_AREAS))


def _scatter(ax: Any, shown: int, places: Float[np.ndarray, "n dim"], **style: Any) -> Any:
    if shown == 1:
        ax.set_yticks([])
        return ax.scatter(places[:, 0], np.zeros(len(places)), **style)
    return ax.scatter(*places.T[:shown], **style)


def points(lattice: Lattice, ax: Any = None) -> Any:
    """The nodes, with one colour for each Cartesian sub-grid.

    Examples:
        >>> cl.plot.points(cl.hexagonal(8)).figure.savefig("points.png")
    """
    ax, shown = _prepare(ax, check_lattice(lattice).dim, "x")
    x = nodes(lattice)
    shapes = cell_of(lattice).grid_shapes or [(lattice.size,)]
    for rows in split(np.arange(lattice.size), shapes):
        _scatter(ax, shown, x[rows.ravel()], s=_dot_area(lattice.size), linewidths=0)
    if shown == 2:
        ax.set_box_aspect(1)
    ax.set_title(f"{lattice.size:,} nodes")
    return ax


def basis(lattice: Lattice, ax: Any = None) -> Any:
    """The modes, with crosses for ties. On flat axes, an arc marks the Euclidean degree.

    Examples:
        >>> cl.plot.basis(cl.hexagonal(8)).figure.savefig("basis.png")
    """
    ax, shown = _prepare(ax, check_lattice(lattice).dim, "k")
    terms = terms_of(cell_of(lattice))
    area = _dot_area(lattice.size)
    degree = lattice.euclidean_degree
    _scatter(ax, shown, terms.pure_modes, s=area, color="C0", linewidths=0)
    tied = terms.modes[np.isin(terms.owners, terms.tied)]
    _scatter(ax, shown, tied, s=area, color="C1", marker="x", linewidths=1)
    if shown == 2:
        angle = np.linspace(0, np.pi / 2, 100)
        ax.plot(degree * np.cos(angle), degree * np.sin(angle), color="black", linewidth=1)
        ax.set_aspect("equal", adjustable="datalim")
    elif shown == 3:
        ax.view_init(25, 35)
    ax.set_title(f"Euclidean degree {degree}")
    return ax


def _decay_by_axis(ax: Any, modes: np.ndarray, sizes: Float[np.ndarray, " n"]) -> None:
    """Of many axes, those with the largest coefficients are named, and the others are grey."""
    curves = []
    for degrees in modes.T:
        curves.append(np.zeros(degrees.max() + 1))
        np.maximum.at(curves[-1], degrees, sizes)
    named = np.argsort([-curve[1:].max(initial=0) for curve in curves], stable=True)[:_MOST_NAMED]
    for axis, curve in enumerate(curves):
        style = {"label": f"axis {axis}"} if axis in named else {"color": "0.8", "zorder": 1}
        ax.semilogy(curve, ".-", **style)
    ax.set(xlabel="degree", ylabel="largest $|c_k|$")
    ax.legend()


def coefficients(p: Series, ax: Any = None) -> Any:
    """The magnitude of each Chebyshev coefficient, the largest of any components, by its log.

    Beyond three dimensions, each axis gets a curve: the largest coefficient of each degree on it.

    Examples:
        >>> p = cl.interpolate(lambda x: x[0] ** 2 * x[1], cl.hexagonal(4))
        >>> cl.plot.coefficients(p).figure.savefig("coefficients.png")
    """
    p = check_series(p)
    dim = p.lattice.dim
    if dim > 3 and ax is not None and ax.name == "3d":
        raise ValueError(f"In {dim} dimensions, the decay is drawn as curves. Pass flat axes.")
    ax, shown = _prepare(ax, dim if dim <= 3 else 1, "k")
    spectrum = spectrum_of(p)
    floor = np.finfo(p.coefficients.dtype).eps / 10 * (spectrum.masses.max() or 1)
    modes = spectrum.modes
    sizes = np.maximum(spectrum.masses, float(floor))
    if dim > 3:
        _decay_by_axis(ax, modes, sizes)
        return ax
    if shown == 1:
        ax.semilogy(modes[:, 0], sizes, ".")
        ax.set_ylabel("$|c_k|$")
        return ax
    if shown == 2:
        image = np.full(modes.max(axis=0)[:2] + 1, np.nan)
        np.fmax.at(image, tuple(modes.T[:2]), np.log10(sizes))
        artist = ax.imshow(image.T, origin="lower", interpolation="nearest", aspect="auto")
    else:
        artist = ax.scatter(*modes.T, c=np.log10(sizes), s=3 * _dot_area(len(sizes)), alpha=1)
        # From the origin's side, where the large coefficients are not hidden.
        ax.view_init(-20, -150)
    ax.figure.colorbar(artist, ax=ax, label=r"$\log_{10} |c_k|$", pad=0.12 if shown == 3 else 0.05)
    return ax


def _on_grid(p: Series | Piecewise, axes: list[np.ndarray]) -> np.ndarray:
    if isinstance(p, Piecewise):
        return np.asarray(p(grid_points(axes).reshape(*map(len, axes), -1)))
    return np.asarray(p.on_grid(*axes))


def _heights(
    p: Series | Piecewise, axes: list[np.ndarray]
) -> tuple[Float[np.ndarray, "*grid"], str]:
    """A real scalar on a grid, and its name: the value itself, or else its magnitude."""
    values = _on_grid(p, axes)
    if values.ndim == len(axes) and np.isrealobj(values):
        return values, "value"
    return np.hypot.reduce(abs(values).reshape(*map(len, axes), -1), axis=-1), "magnitude"


def _colours(heights: Float[np.ndarray, "..."], limits: ColourLimits) -> dict[str, Any]:
    """A diverging map centred on zero, unless one sign is no more than an overshoot."""
    from matplotlib.colors import Normalize

    low, high = limits or (heights.min(), heights.max())
    top = max(-low, high)
    if min(-low, high) > _OVERSHOOT * top:
        return {"cmap": "RdBu_r", "norm": Normalize(-top, top)}
    return {"norm": Normalize(low, high)} if limits else {}


def _check_limits(limits: Any) -> ColourLimits:
    if limits is None:
        return None
    bounds = np.asarray(limits, float)
    if bounds.shape != (2,) or not -np.inf < bounds[0] < bounds[1] < np.inf:
        raise ValueError(f"`limits` must be finite `(low, high)`, with low < high; got {limits}.")
    return bounds[0], bounds[1]


def _arrows(p: Series | Piecewise, ax: Any) -> None:
    """The direction of a plane vector field. Its size is in the colours."""
    axes = [np.linspace(*bounds, _EDGES)[1::2] for bounds in domain_of(p)]
    field = _on_grid(p, axes).T
    size = np.hypot(*field)
    field = np.ma.masked_invalid(field / np.where(size > _NO_DIRECTION * size.max(), size, np.nan))
    style = {"color": "white", "edgecolor": "black", "linewidth": 0.3, "pivot": "middle"}
    # Angles in the data's own units stay tangent to the flow on a stretched box.
    ax.quiver(*axes, *field, angles="xy", scale=26, width=0.005, **style)


def _planes(p: Series | Piecewise) -> list[float]:
    """Where to slice each axis: in the middle, or where `p` is largest if it vanishes there."""
    axes = [np.linspace(*bounds, _EDGES) for bounds in domain_of(p)]
    sizes = abs(_heights(p, axes)[0])
    places = []
    for normal, axis in enumerate(axes):
        peaks = np.moveaxis(sizes, normal, 0).max(axis=(1, 2))
        is_blank = peaks[_EDGES // 2] < _OVERSHOOT * peaks.max()
        places.append(axis[peaks.argmax() if is_blank else _EDGES // 2])
    return places


def _slices(
    p: Series | Piecewise, ax: Any, planes: list[float], limits: ColourLimits
) -> tuple[Any, str]:
    """Three planes, as one collection so that their tiles sort by depth."""
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    tiles = []
    colours = []
    label = ""
    for normal, place in enumerate(planes):
        edges = [np.linspace(*bounds, _EDGES) for bounds in domain_of(p)]
        centres = [(x[1:] + x[:-1]) / 2 for x in edges]
        edges[normal] = centres[normal] = np.array([place])
        grid = np.stack(np.meshgrid(*edges, indexing="ij"), axis=-1).squeeze(normal)
        corners = [grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]]
        heights, label = _heights(p, centres)
        tiles += list(np.stack(corners, axis=2).reshape(-1, 4, 3))
        colours += list(heights.ravel())
    artist = Poly3DCollection(
        tiles, array=colours, antialiased=False, **_colours(np.array(colours), limits)
    )
    ax.add_collection3d(artist)
    ax.set(**dict(zip(("xlim", "ylim", "zlim"), domain_of(p), strict=True)))
    return artist, label


def _outline(p: Series | Piecewise, ax: Any, shown: int, planes: list[float]) -> None:
    """The cuts in 1-D, and else the pieces on the planes that are shown."""
    from matplotlib.collections import LineCollection
    from mpl_toolkits.mplot3d.art3d import Line3DCollection

    boxes = p.boxes if isinstance(p, Piecewise) else np.array([domain_of(p)])
    # A light grey shows on both ends of both colour maps, and on white.
    style = {"color": "0.7", "linewidth": 0.6}
    if shown == 1:
        ax.vlines(boxes[1:, 0, 0], 0, 1, transform=ax.get_xaxis_transform(), zorder=1, **style)
        return
    rings = []
    for normal in range(3) if shown == 3 else [2]:
        cut = boxes
        place = 0.0
        if planes:
            place = planes[normal]
            low, high = boxes[:, normal].T
            holds_plane = (low <= place) & ((place < high) | (high == high.max()))
            cut = np.delete(boxes[holds_plane], normal, axis=1)
        first, second = cut.swapaxes(0, 1)
        corners = np.stack([first[:, [0, 1, 1, 0, 0]], second[:, [0, 0, 1, 1, 0]]], axis=-1)
        rings += list(np.insert(corners, normal, place, axis=-1)[..., :shown])
    ax.add_collection((Line3DCollection if shown == 3 else LineCollection)(rings, **style))


def _drawn_axes(p: Series | Piecewise, shown: int) -> list[np.ndarray]:
    most = _MOST_ON_A_CURVE if shown == 1 else _MOST_ON_AN_IMAGE
    if isinstance(p, Piecewise):
        if shown > 1:
            return [np.linspace(*bounds, most) for bounds in p.domain]
        # Every piece gets points, however thin it is.
        low, high = p.boxes[:, 0].T
        each = np.linspace(low, high, _POINTS_PER_DEGREE * p.coefficients.shape[1])
        return [np.union1d(each, np.linspace(*p.domain[0], _FEWEST_POINTS))]
    box = terms_of(cell_of(p.lattice)).box
    counts = np.clip(_POINTS_PER_DEGREE * np.array(box), _FEWEST_POINTS, most)
    return [np.linspace(*bounds, n) for bounds, n in zip(p.lattice.domain, counts, strict=True)]


def function(
    p: Series | Piecewise,
    ax: Any = None,
    *,
    label: str | None = None,
    limits: tuple[float, float] | None = None,
    outline: bool = False,
) -> Any:
    """A curve for each real component in 1-D, an image in 2-D, and slices through a 3-D box.

    Beyond 1-D, complex or vector values are shown by their magnitude, and a plane vector field
    has arrows for its direction. A field of both signs gets a diverging map centred on zero.
    A slice goes through the middle of its axis, unless the field vanishes there.

    Args:
        p: A series or a `Piecewise`, in one to three dimensions.
        ax: The Matplotlib axes to draw on. The default is a new figure.
        label: The name of the quantity, for the colour bar or the vertical axis.
        limits: `(low, high)` values to draw in place of the field's own range. Pictures with the
            same limits have the same colour scale.
        outline: Whether to draw the edges of a `Piecewise`'s pieces.

    Examples:
        >>> p = cl.interpolate(lambda x: x[0] ** 2 * x[1], cl.hexagonal(4))
        >>> cl.plot.function(p, label="height").figure.savefig("p.png")
    """
    domain = domain_of(p)
    limits = _check_limits(limits)
    ax, shown = _prepare(ax, len(domain), "x")
    axes = _drawn_axes(p, shown)
    planes = _planes(p) if len(domain) == 3 else []
    if outline:
        _outline(p, ax, shown, planes)
    if shown == 1:
        values = _on_grid(p, axes).reshape(len(axes[0]), -1)
        ax.plot(axes[0], np.real(values))
        if np.iscomplexobj(values):
            ax.plot(axes[0], np.imag(values), "--")
        if label is not None:
            ax.set_ylabel(label)
        if limits:
            ax.set_ylim(limits)
        return ax
    if shown == 2:
        heights, name = _heights(p, axes[:2] + [np.array([place]) for place in planes[2:]])
        image = heights.reshape(len(axes[0]), -1).T
        placement = {"origin": "lower", "extent": domain[0] + domain[1], "aspect": "auto"}
        artist = ax.imshow(image, **placement, **_colours(image, limits))
        value_shape = p.coefficients.shape[1 + isinstance(p, Piecewise) :]
        if len(domain) == 2 and value_shape == (2,) and np.isrealobj(p.coefficients):
            _arrows(p, ax)
    else:
        artist, name = _slices(p, ax, planes, limits)
    name = name if label is None else label
    ax.figure.colorbar(artist, ax=ax, label=name, pad=0.12 if shown == 3 else 0.05)
    return ax

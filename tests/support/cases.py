"""Lattices and small helpers that many tests share."""

import numpy as np
import pytest

import chebylat as cl

from . import oracle

BOX = [(0.0, 1.5), (-2.0, 1.0), (3.0, 3.5), (-1.0, 0.0)]

# One of each family, on a box that is no cube.
FAMILIES = {
    "cartesian": cl.cartesian((5, 4), 2, domain=BOX[:2]),
    "padua": cl.padua(7, domain=BOX[:2]),
    "hexagonal": cl.hexagonal(7, domain=BOX[:2]),
    "octagonal": cl.octagonal(6, domain=BOX[:2]),
    "bcc": cl.bcc(4, domain=BOX[:3]),
    "fcc": cl.fcc((4, 3, 5), domain=BOX[:3]),
}

# Both parities of each family, the smallest sizes, and lattices that have no name.
VARIETY = FAMILIES | {
    "line": cl.cartesian(9, 1, domain=BOX[:1]),
    "flat axis": cl.cartesian((3, 0, 2), 3),
    "padua even": cl.padua(6),
    "padua 1": cl.padua(1),
    "one node": cl.padua(0),
    "hexagonal even": cl.hexagonal(8),
    "hexagonal per axis": cl.hexagonal((3, 8)),
    "octagonal odd": cl.octagonal(5),
    "octagonal per axis": cl.octagonal((8, 3)),
    "bcc odd": cl.bcc(5),
    "bcc per axis": cl.bcc((2, 6, 3)),
    "fcc even": cl.fcc(4),
    "odd periods": cl.Lattice((5, 3, 5), [(0, 0, 0), (0.5, 0.5, 0.5)]),
    "shifted code": cl.Lattice((4, 5, 4), [(0.5, 0, 0), (0, 0.5, 0), (0, 0, 0.5), (0.5, 0.5, 0.5)]),
    "any offset": cl.Lattice((5, 4), [(0.1, 0.25)]),
    "D4": cl.bravais([[1, 1, 1, 1]], 3, domain=BOX),
}


def each(lattices):
    return pytest.mark.parametrize("lattice", lattices.values(), ids=lattices.keys())


def random_series(lattice, *value_shape, seed=0, dtype=np.float64):
    parts = np.random.default_rng(seed).normal(size=(2, lattice.size, *value_shape))
    numbers = parts[0] + 1j * parts[1] if np.dtype(dtype).kind == "c" else parts[0]
    return cl.Series(lattice, numbers.astype(dtype))


def random_points(lattice, count=12, seed=1):
    """Points of the domain, starting with two corners and a point on a face."""
    x = np.random.default_rng(seed).uniform(-1, 1, (count, lattice.dim))
    x[0], x[1], x[2, 0] = 1, (-1) ** np.arange(1, lattice.dim + 1), -1
    return oracle.to_box(lattice, x)


def assert_close(result, expected, tolerance=1e-12):
    """Equal shapes, and equal numbers to within `tolerance` of the largest expected one."""
    result, expected = np.asarray(result), np.asarray(expected)
    assert result.shape == expected.shape
    size = np.max(abs(expected), initial=0) or 1
    np.testing.assert_allclose(result, expected, rtol=0, atol=tolerance * size, equal_nan=False)


PUBLIC_NAMES = [
    *(name for name in cl.__all__ if name not in ("pde", "plot")),
    *(f"{module}.{name}" for module in ("pde", "plot") for name in getattr(cl, module).__all__),
]

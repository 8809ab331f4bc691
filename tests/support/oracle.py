"""Slow, dense constructions straight from the definitions, sharing no code with the package."""

import itertools
from fractions import Fraction

import numpy as np
import scipy.linalg


def nodes(periods, motif):
    """The nodes on [-1, 1]^dim in their documented order."""
    grids = []
    for offset in motif:
        axes = []
        for period, s in zip(periods, offset, strict=True):
            steps = {round(j + sign * s, 12) for j in range(period + 1) for sign in (1, -1)}
            kept = sorted(step for step in steps if 0 <= step <= period / 2)
            axes.append(np.cos(2 * np.pi * np.array(kept) / period))
        grids += itertools.product(*axes)
    return np.array(grids)


def chebyshev(modes, x):
    """T_k(x), with a row for each point and a column for each mode."""
    modes, x = np.asarray(modes), np.asarray(x)
    table = np.ones((len(x), len(modes)))
    for k, coordinate in zip(modes.T, x.T, strict=True):
        table *= np.polynomial.chebyshev.chebvander(coordinate, k.max())[:, k]
    return table


def basis(periods, motif, scale):
    """Modes, and a matrix whose columns span the lattice's space in terms of them.

    Within each aliasing class, shells of equal norm are added while they bring something new on
    the nodes, each as its combinations of least Chebyshev-weighted norm.
    """
    x = nodes(periods, motif)
    turns = [len({s * o[i] % 1 for o in motif for s in (1, -1)}) for i in range(len(periods))]
    classes = {}
    for k in itertools.product(
        *(range(p * t // 2 + 2) for p, t in zip(periods, turns, strict=True))
    ):
        residue = tuple(min(n % p, -n % p) for n, p in zip(k, periods, strict=True))
        norm = sum(Fraction(n, s) ** 2 for n, s in zip(k, scale, strict=True))
        classes.setdefault(residue, {}).setdefault(norm, []).append(k)
    modes, blocks = [], []
    for shells in classes.values():
        seen = np.zeros((len(x), 0))
        for _, shell in sorted(shells.items()):
            values = chebyshev(shell, x)
            left, singular, right = np.linalg.svd(values - seen @ (seen.T @ values), False)
            new = singular > 1e-8
            if new.any():
                seen = np.hstack([seen, left[:, new]])
                modes += shell
                blocks.append(2.0 ** np.count_nonzero(shell, axis=1)[:, None] * right[new].T)
    return np.array(modes), scipy.linalg.block_diag(*blocks)


def interpolant(lattice, values):
    """The modes and plain coefficients of the interpolant, by a dense Vandermonde solve."""
    modes, combinations = basis(lattice.periods, lattice.motif, lattice.scale)
    vandermonde = chebyshev(modes, nodes(lattice.periods, lattice.motif)) @ combinations
    return modes, combinations @ np.linalg.solve(vandermonde, values)


def ellipsoid(degree):
    """Every k with Σ (k_i / degree_i)² ≤ 1."""
    return np.array(
        [
            k
            for k in itertools.product(*(range(n + 1) for n in degree))
            if sum(Fraction(i, n) ** 2 for i, n in zip(k, degree, strict=True) if n) <= 1
        ]
    )


def to_box(lattice, x):
    low, high = np.array(lattice.domain).T
    return low + (high - low) * (np.asarray(x) + 1) / 2


def to_reference(lattice, x):
    low, high = np.array(lattice.domain).T
    return 2 * (np.asarray(x) - low) / (high - low) - 1


def evaluate(series, x):
    """A series at points of its domain, from its dense coefficients."""
    dense = np.asarray(series.to_dense())
    box = dense.shape[: series.lattice.dim]
    table = chebyshev(list(np.ndindex(box)), to_reference(series.lattice, x))
    return np.tensordot(table, dense.reshape(-1, *dense.shape[len(box) :]), 1)

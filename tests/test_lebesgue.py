import numpy as np
import pytest

import chebylat as cl
from chebylat import _lebesgue
from chebylat._lattice.lattice import cell_of
from tests.support import oracle
from tests.support.cases import FAMILIES, VARIETY, each


@each(FAMILIES | {name: VARIETY[name] for name in ("line", "any offset", "one node")})
def test_lebesgue_constant_agrees_with_a_dense_computation(lattice):
    modes, cardinal = oracle.interpolant(lattice, np.eye(lattice.size))
    axis = np.cos(np.linspace(0, np.pi, {1: 2001, 2: 161, 3: 33}[lattice.dim]))
    x = np.stack(np.meshgrid(*[axis] * lattice.dim), axis=-1).reshape(-1, lattice.dim)
    expected = abs(oracle.chebyshev(modes, x) @ cardinal).sum(axis=1).max()
    assert cl.lebesgue_constant(lattice) == pytest.approx(expected, rel=0.02)


def test_chebyshev_points_follow_their_asymptotic_formula():
    expected = 2 / np.pi * (np.log(501) + np.euler_gamma + np.log(8 / np.pi))
    assert cl.lebesgue_constant(cl.cartesian(501, 1)) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("lattice", [cl.hexagonal(21), cl.octagonal(20), cl.bcc(10)], ids=repr)
def test_a_partial_search_finds_the_peak(lattice, monkeypatch):
    whole = float(cl.lebesgue_constant(lattice))
    monkeypatch.setattr(_lebesgue, "_BUDGET", lattice.size * 16**lattice.dim)
    assert _lebesgue._largest_sum.__wrapped__(cell_of(lattice)) == pytest.approx(whole, rel=0.02)

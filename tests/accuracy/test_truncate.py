import jax
import jax.numpy as jnp
import numpy as np
import pytest

import chebylat as cl
from tests.support.cases import FAMILIES, assert_close, each, random_points


@each(FAMILIES)
def test_truncation_keeps_its_bound(lattice, rng):
    decay = np.exp(-4 * np.linalg.norm(lattice.modes, axis=1))
    p = cl.Series(lattice, decay[:, None] * rng.normal(size=(lattice.size, 2)) * (1 + 1j))
    q, x = cl.truncate(p, 1e-3), random_points(lattice, 50)
    assert q.lattice.size < lattice.size / 2
    assert 0 < abs(q(x) - p(x)).max() <= 1e-3
    assert cl.truncate(p, 0) is p


@pytest.mark.quick
def test_truncating_under_jit_is_refused():
    with pytest.raises(TypeError, match="outside"):
        jax.jit(lambda p: cl.truncate(p, 0.1))(cl.Series(cl.padua(1), np.ones(3)))


@pytest.mark.parametrize("size", [1e-24, 1e24, 1e36])
def test_single_precision_holds_tiny_and_huge_data(size):
    with jax.enable_x64(False):
        unit = cl.interpolate(lambda x: jnp.exp(x.sum()), cl.hexagonal(6))
        p = cl.Series(unit.lattice, np.float32(size) * np.asarray(unit.coefficients))
        assert_close(cl.error_estimate(p) / np.float32(size), cl.error_estimate(unit), 1e-4)
        assert cl.truncate(p, 0.1 * size).lattice == cl.truncate(unit, 0.1).lattice != p.lattice

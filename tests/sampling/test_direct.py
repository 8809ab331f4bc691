import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.chebyshev import chebval2d

import chebylat as cl
from chebylat._lattice.lattice import nodes
from chebylat._lattice.walls import motifs_for
from chebylat._sampling import direct
from tests.support import battery
from tests.support.cases import assert_close

LINE, SQUARE = [(-1, 1)], [(-1, 1)] * 2


@given(st.integers(1, 5), st.integers(0, 2**32))
def test_small_lattices_are_interpolated_without_the_fast_transform(dim, seed):
    rng = np.random.default_rng(seed)
    motif = (motifs := motifs_for(dim))[rng.integers(len(motifs))]
    periods, scale = rng.integers(1, 3 + 8 // dim, (2, dim)).tolist()
    lattice = cl.Lattice(periods, motif, scale=scale)
    values = rng.normal(size=(lattice.size, 2)) * (1 + 1j)
    p = direct.interpolant(lattice, values)
    assert_close(direct.nodes_of(lattice), nodes(lattice))
    assert_close(direct.at_nodes(p), values)
    assert_close(direct.as_function(p)(nodes(lattice)), values)
    if dim == 2:
        assert_close(chebval2d(*nodes(lattice).T, battery.dense_coefficients(p)).T, values)


def test_long_axes_take_the_fast_transform():
    p = cl.approximate(lambda x: np.sin(2500 * x[:, 0]), LINE, tol=1e-8, batched=True)
    x = np.linspace(-1, 1, 512)
    assert_close(p(x[:, None]), np.sin(2500 * x), 1e-8)

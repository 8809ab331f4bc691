import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chebylat._sampling.scatter import points_to_find, spread_evenly


@given(st.integers(1, 500), st.integers(1, 8), st.integers(0, 2**32))
def test_every_slice_of_every_axis_holds_one_point(count, dim, seed):
    points = spread_evenly(count, dim, np.random.default_rng(seed))
    middles = (2 * np.arange(count)[:, None] + 1) / count - 1
    assert abs(np.sort(points, axis=0) - middles).max() <= 1 / count + 1e-7


@pytest.mark.parametrize(("dim", "most"), [(1, 0), (2, 0), (3, 0.003), (5, 0.01), (8, 0.01)])
def test_a_ball_on_three_hundredths_of_the_box_seldom_escapes(dim, most, rng):
    cloud = rng.uniform(-1, 1, (5000, dim))
    centres = rng.uniform(-1, 1, (200, 1, dim))
    radii = np.quantile(np.linalg.norm(cloud - centres, axis=2), 0.03, axis=1)
    sets = (spread_evenly(points_to_find(0.03), dim, rng) for _ in range(25))
    escapes = [np.linalg.norm(points - centres, axis=2).min(axis=1) > radii for points in sets]
    assert np.mean(escapes) <= most

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import chebylat as cl
from tests.support import battery
from tests.support.cases import assert_close


@pytest.mark.parametrize("seed", range(4))
def test_the_estimate_is_near_the_error_and_seldom_below(seed):
    ratios = np.array(list(battery.estimate_ratios(battery.battery(seed))))
    assert len(ratios) > 100
    assert ratios.min() > 0.16 and ratios.max() < 100
    assert np.mean(ratios < 1) < 0.1


@pytest.mark.quick
def test_the_estimate_is_traceable_and_homogeneous(strict):
    p = cl.interpolate(lambda x: jnp.exp(x.sum()), cl.hexagonal(6))
    slope = jax.jit(jax.grad(lambda a: cl.error_estimate(cl.Series(p.lattice, a * p.coefficients))))
    assert_close(slope(3.0), cl.error_estimate(p), 1e-9)

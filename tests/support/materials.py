"""Problems with layers and patches whose answers are known."""

import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

from chebylat.pde import Dirichlet, Flux

PATCH_CENTRE = [0.4, 0.55]
PATCH_BREAKS = [[0.35, 0.45], [0.5, 0.6]]
# Of −Δu = patch in the unit square, by its sine series.
PATCH_VALUE = 0.4301512118
CHEQUERBOARD_FACES = {
    (0, 0): Dirichlet(0.0),
    (0, 1): Dirichlet(1.0),
    (1, 0): Flux(0.0),
    (1, 1): Flux(0.0),
}


def patch(x):
    return 100.0 * (abs(x - jnp.array(PATCH_CENTRE)) < 0.05).all()


def chequerboard(x):
    """By Keller's theorem, its effective conductivity is √(1 × 4)."""
    return jnp.where((x[0] < 0.5) == (x[1] < 0.5), 1.0, 4.0)


def graded(centre, reach, levels, ratio=0.2):
    """A break at the centre, and so many on each side that close in on it."""
    distances = reach * ratio ** np.arange(1, levels + 1)
    return np.sort(np.concatenate([centre - distances, [centre], centre + distances]))


def layered_mode(cuts, conductivities, capacities):
    """The least λ of −(k u′)′ = λ c u with u = 0 at both ends, and its mode, by shooting."""
    cuts, k, c = (np.array(own, float) for own in (cuts, conductivities, capacities))

    def states(value):
        """u and the flux at each cut, and each layer's wave number."""
        waves = np.sqrt(value * c / k)
        found = [(0.0, 1.0)]
        for angle, stiffness in zip(waves * np.diff(cuts), waves * k, strict=True):
            u, flux = found[-1]
            turned = u * np.cos(angle) + flux / stiffness * np.sin(angle)
            found.append((turned, flux * np.cos(angle) - u * stiffness * np.sin(angle)))
        return np.array(found), waves

    value = (np.pi / np.ptp(cuts)) ** 2 * k.min() / c.max() / 2
    while states(1.05 * value)[0][-1, 0] > 0:
        value *= 1.05
    value = brentq(lambda own: states(own)[0][-1, 0], value, 1.05 * value, xtol=1e-300)
    starts, waves = states(value)
    table = jnp.array([cuts[:-1], waves, starts[:-1, 0], starts[:-1, 1] / (waves * k)])

    def mode(x):
        start, wave, cosine, sine = table[:, jnp.searchsorted(table[0, 1:], x[0])]
        return cosine * jnp.cos(wave * (x[0] - start)) + sine * jnp.sin(wave * (x[0] - start))

    return value, mode

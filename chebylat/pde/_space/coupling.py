"""How strongly each component of a system acts on each row, as orders of magnitude."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._jax.arrays import like
from .discretisation import Discretisation
from .forms import Coefficients

Couplings = Float[Array, "2 components components"]


def coupling_of(
    space: Discretisation, terms: Coefficients
) -> Float[Array, "components components"] | None:
    """log Mᵢⱼ, where Mᵢⱼ is the largest term in row i of a smooth component j of size 1.

    On a smooth function, a derivative counts as one over the half width. A scalar has no coupling.
    """
    count = len(space.layout.ends)
    if count == 1:
        return None
    if not terms:
        return jnp.full((count, count), -np.inf, space.half_widths.dtype)
    fields = jnp.stack(jnp.broadcast_arrays(*map(abs, terms.values())))
    largest = fields.reshape(len(terms), -1).max(axis=1)
    orders = like([term.orders for _, term in terms], largest)
    sizes = jnp.log(largest) - (orders * jnp.log(space.half_widths)[None]).sum(axis=1)
    belongs = np.zeros((count, count, len(terms)), bool)
    for place, (row, term) in enumerate(terms):
        belongs[row, term.component, place] = True
    return jnp.where(belongs, sizes[None, None], -np.inf).max(axis=2)


def couplings_of(
    space: Discretisation, mass: Coefficients | None, terms: Coefficients
) -> Couplings | None:
    """Those of a mass, which by default is the identity, and of a rate."""
    of_rate = coupling_of(space, terms)
    if of_rate is None:
        return None
    identity = like(np.where(np.eye(len(of_rate)), 0, -np.inf), of_rate)
    return jnp.array([identity if mass is None else coupling_of(space, mass), of_rate])


def over_duration(
    couplings: Couplings, duration: Float[Array, ""]
) -> Float[Array, "components components"]:
    """The coupling of M / duration − J, from those of M and J."""
    return jnp.maximum(couplings[0] - jnp.log(duration), couplings[1])

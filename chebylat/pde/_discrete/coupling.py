"""How strongly each component of a system acts on each row, as orders of magnitude."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._kernels.arrays import like
from .forms import Coefficients
from .galerkin import Galerkin


def coupling_of(
    space: Galerkin, terms: Coefficients
) -> Float[Array, "components components"] | None:
    """log Mᵢⱼ, where Mᵢⱼ is the largest term in row i of a smooth component j of size 1.

    On a smooth function, a derivative counts as one over the half width. A scalar has no coupling.
    """
    count = len(space.bases)
    if count == 1:
        return None
    if not terms:
        return jnp.full((count, count), -np.inf, space.half_widths.dtype)
    largest = jnp.stack([abs(field).max() for field in terms.values()])
    orders = like([term.orders for _, term in terms], largest)
    sizes = jnp.log(largest) - (orders * jnp.log(space.half_widths)[None]).sum(axis=1)
    belongs = np.zeros((count, count, len(terms)), bool)
    for place, (row, term) in enumerate(terms):
        belongs[row, term.component, place] = True
    return jnp.where(belongs, sizes[None, None], -np.inf).max(axis=2)

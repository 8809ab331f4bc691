"""One step of y' = L y + N(t, y), by Krogstad's exponential method of fourth order.

With z = h L, the functions φₖ of `phi.py`, and Nᵢ = N(t + cᵢ h, Yᵢ) for c = 0, ½, ½, 1:

    Y₂ = φ₀(z/2) y + h/2 φ₁(z/2) N₁
    Y₃ = Y₂ + h φ₂(z/2) (N₂ − N₁)
    Y₄ = E + 2h φ₂(z) (N₃ − N₁),    where E = φ₀(z) y + h φ₁(z) N₁ is Euler's step.

The new state is E plus the exact response to the parabola through N₁, (N₂ + N₃) / 2 and N₄. See
Krogstad, *Generalized integrating factor methods for stiff PDEs* (2005), and Hochbruck and
Ostermann, *Exponential integrators* (2010), on the lower order that walls can bring.
"""

from collections.abc import Callable
from typing import NamedTuple

from ..._linalg.vectors import Scalar
from ..._space.discretisation import Unknowns
from .phi import Phi
from .stiff import times

# The estimates are those of a method of third order.
ORDER = 4

Rate = Callable[[Unknowns], Unknowns]


class Advance(NamedTuple):
    """A step's result.

    Attributes:
        rate: N at the new state.
        correction: What the state has beyond Euler's step.
        error: How the state would change if its own rate stood in for N₄.
    """

    y: Unknowns
    rate: Unknowns
    correction: Unknowns
    error: Unknowns


def _parabola(phi: Phi, h: Scalar, middle: Unknowns, end: Unknowns) -> Unknowns:
    """The response to a rate that starts at zero, and has these values at h / 2 and at h."""
    return h * (times(phi[2], 4 * middle - end) + times(phi[3], 4 * end - 8 * middle))


def step(
    half: Phi, whole: Phi, h: Scalar, y: Unknowns, first: Unknowns, middle: Rate, end: Rate
) -> Advance:
    """From y and its rate `first`, with N at the middle time and at the end."""
    midpoint = times(half[0], y) + h / 2 * times(half[1], first)
    second = middle(midpoint) - first
    third = middle(midpoint + h * times(half[2], second)) - first
    euler = times(whole[0], y) + h * times(whole[1], first)
    fourth = end(euler + 2 * h * times(whole[2], third))
    correction = _parabola(whole, h, (second + third) / 2, fourth - first)
    y = euler + correction
    rate = end(y)
    return Advance(y, rate, correction, h * times(4 * whole[3] - whole[2], rate - fourth))


def defect(
    half: Phi, whole: Phi, h: Scalar, first: Unknowns, one: Advance, two: Advance
) -> Unknowns:
    """How far two half steps end from the response to the parabola through their own three rates.

    This sees the error in a rate that the stages do not move, such as a source, which
    `Advance.error` cannot. The response to `first` cancels, and is left out with its rounding.
    """
    change = one.rate - first
    halves = times(half[0], one.correction) + h / 2 * times(half[1], change) + two.correction
    return _parabola(whole, h, change, two.rate - first) - halves

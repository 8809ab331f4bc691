"""The nodes and the discrete spectrum of one axis of a sub-grid."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray


@dataclass(frozen=True)
class Axis:
    """The angles θ = 2π (j ± offset) / period that lie in [0, π], in increasing order.

    Samples there split into *waves*: cos(rθ) for each residue r from 0 to period // 2, then,
    unless the offset is 0 or ½, as many sin(rθ). A wave that vanishes on the nodes keeps its
    place, with a zero coefficient, so that all sub-grids of a lattice have spectra of one shape.

    | offset | even period | odd period        |
    |--------|-------------|-------------------|
    | 0      | DCT-I       | DCT-V, holding +1 |
    | ½      | DCT-II      | DCT-V, holding −1 |
    | other  | a real DFT with a phase         |
    """

    period: int
    offset: float

    @property
    def mirrored(self) -> bool:
        """Whether θ → −θ maps the angles 2π (j + offset) / period to themselves."""
        return self.offset in (0.0, 0.5)

    @property
    def size(self) -> int:
        """The number of nodes."""
        return (self.period + 2 - int(2 * self.offset)) // 2 if self.mirrored else self.period

    @property
    def residues(self) -> int:
        return self.period // 2 + 1

    @property
    def waves(self) -> int:
        return self.residues if self.mirrored else 2 * self.residues

    @property
    def spans(self) -> tuple[range, ...]:
        """The residues whose cosine, and whose sine if there are any, the nodes can see."""
        if self.mirrored:
            return (range(self.size),)
        return range(self.residues), range(1, (self.period + 1) // 2)

    def steps(self) -> Int[np.ndarray, " size"]:
        """For each node, a j with θ = ±2π (j + offset) / period."""
        node = np.arange(self.size)
        return node if self.mirrored else np.where(node % 2, -(node + 1) // 2, node // 2)

    def mirror(self, step: Int[np.ndarray, "..."]) -> Int[np.ndarray, "..."]:
        """The j of −θ, on a mirrored axis."""
        return (-step - int(2 * self.offset)) % self.period

    def node_at(self, step: Int[np.ndarray, "..."]) -> Int[np.ndarray, "..."]:
        """The node that any j lands on."""
        step = step % self.period
        if self.mirrored:
            return np.minimum(step, self.mirror(step))
        return np.minimum(2 * step, 2 * (self.period - step) - 1)

    def multiplicity(self) -> Int[np.ndarray, " size"]:
        """How many j of one period land on each node."""
        return np.bincount(self.node_at(np.arange(self.period)))

    def nodes(self) -> Float[np.ndarray, " size"]:
        """cos θ, written as a sine so that mirror images are exact negatives."""
        return np.sin(
            np.pi * (self.period - 4 * abs(self.steps() + self.offset)) / (2 * self.period)
        )

    def frequencies(self) -> Int[np.ndarray, " waves"]:
        return np.arange(self.waves) % self.residues

    def visible(self) -> Bool[np.ndarray, " waves"]:
        residue = np.arange(self.residues)
        return np.concatenate(
            [(span.start <= residue) & (residue < span.stop) for span in self.spans]
        )

    def normalisers(self) -> Float[np.ndarray, " waves"]:
        """What turns a wave's sum against the samples of one period into its coefficient."""
        return np.where(2 * self.frequencies() % self.period, 2, 1) / self.period

    def aliases(
        self, count: int
    ) -> tuple[Int[np.ndarray, "w count"], Float[np.ndarray, "w count"]]:
        """The one or two waves that each of the first `count` cos kθ equals, and their weights."""
        degree = np.arange(count)
        turns = (degree + (self.period - 1) // 2) // self.period
        signed = degree - turns * self.period
        phase = 2 * np.pi * ((turns + (2 * signed == self.period) / 2) * self.offset % 1)
        waves = np.stack([abs(signed), abs(signed) + self.residues])[: len(self.spans)]
        weights = np.stack([np.cos(phase), -np.sign(signed) * np.sin(phase)])[: len(self.spans)]
        return waves, weights * self.visible()[waves]

    def phasors(self, step: Int[np.ndarray, " steps"]) -> NDArray[np.complex128]:
        """Complex numbers, (waves, steps), whose real parts are the waves at each j."""
        frequency = self.frequencies()
        # At half the period the cosine and the sine are both multiples of (−1)^j, which stands in.
        phase = np.where(2 * frequency == self.period, 0, frequency * self.offset / self.period)
        phase -= (np.arange(self.waves) >= self.residues) / 4
        # Reducing in integers keeps the angle's rounding error independent of the period.
        turns = np.outer(frequency, step) % self.period / self.period + phase[:, None]
        return self.visible()[:, None] * np.exp(2j * np.pi * (turns - np.round(turns)))

"""The tracks' states: for each a mixture of Gaussians, with one for each mode of motion.

A state is position, velocity and the values of `nuisance_memories`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.tracking import inverse_range
from fusion_nodes.tracking.kalman import Gaussians

_SHARP = 0.02
"""Below this share of the range, a place's deviation is the same in inverse range as in metres."""


class Modes(NamedTuple):
    """The modes' probabilities (t, m), means (t, m, n) and covariances (t, m, n, n)."""

    shares: Array
    means: Array
    covariances: Array

    def select(self, rows: Sequence[int] | IntArray) -> "Modes":
        return Modes(*(values.take(rows, axis=0) for values in self))

    def joined(self, other: "Modes") -> "Modes":
        return Modes(*map(np.concatenate, zip(self, other, strict=True)))

    def place(self, row: int) -> Array:
        return self.shares[row] @ self.means[row, :, :3]

    def moments(self, power: float = 1.0) -> Gaussians:
        """Return the mean (t, n), and the modes' spread about it.

        In the spread, a `power` under 1 favours the rarer modes.
        """
        weights = self.shares[:, None]
        means = weights @ self.means
        if power != 1:
            weights = weights**power
            weights /= weights.sum(axis=2, keepdims=True)
        offsets, (count, modes, size) = self.means - means, self.means.shape
        within = weights @ self.covariances.reshape(count, modes, size * size)
        between = (offsets.swapaxes(1, 2) * weights) @ offsets
        return Gaussians(means[:, 0], within.reshape(count, size, size) + between)

    def moved(self, target_from_source: Transform) -> "Modes":
        """Return the same states in another frame; velocity stays that over the ground."""
        turn = np.eye(self.means.shape[2])
        turn[:3, :3] = turn[3:6, 3:6] = target_from_source.rotation
        means = self.means @ turn.T
        means[..., :3] += target_from_source.translation
        return Modes(self.shares, means, turn @ self.covariances @ turn.T)


class Chart(NamedTuple):
    """Coordinates of `inverse_range`: steps from `centres` (t, n), whose log ranges from `origins`
    have the gradients `outwards` (t, 3).

    A track's modes must be mixed and updated in such common coordinates. Each has its open range
    along its own ray, and the angles between those would otherwise seem to measure it.
    """

    centres: Array
    outwards: Array
    origins: Array

    @classmethod
    def about(cls, states: Modes, origins: Array) -> "Chart":
        centres = (states.shares[:, None] @ states.means)[:, 0]
        outwards = inverse_range.range_gradients(centres[:, :3], origins)
        sizes = np.einsum("tm,tmii->t", states.shares, states.covariances[..., :3, :3])
        outwards[sizes * (outwards * outwards).sum(axis=1) < _SHARP**2] = 0.0
        return cls(centres, outwards, origins)

    def select(self, rows: Sequence[int] | IntArray) -> "Chart":
        return Chart(*(values.take(rows, axis=0) for values in self))

    def joined(self, other: "Chart") -> "Chart":
        return Chart(*map(np.concatenate, zip(self, other, strict=True)))

    def steps(self, states: Modes) -> Modes:
        offsets, inwards = states.means - self.centres[:, None], -self.outwards[:, None]
        return Modes(states.shares, *inverse_range.moved(0.0, offsets, states.covariances, inwards))

    def states(self, steps: Modes) -> Modes:
        centres, outwards = self.centres[:, None], self.outwards[:, None]
        return Modes(steps.shares, *inverse_range.moved(centres, *steps[1:], outwards))

    def places(self, steps: Array) -> Array:
        """Return the positions (t, 3) that steps (t, 3 or more) lead to."""
        return self.centres[:, :3] + inverse_range.to_offsets(steps[:, :3], self.outwards)[0]

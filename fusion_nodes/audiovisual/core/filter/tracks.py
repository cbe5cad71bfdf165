"""The sources that are being followed, as a table with one row for each."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from fusion_nodes.audiovisual.core.filter.motion import blend
from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.tracking.kalman import Gaussians

NEVER = -(2**62)
"""The stamp of what has not happened."""


@dataclass(eq=False)
class Tracks:
    """A multi-Bernoulli density: each track exists with a probability, and then has these states.

    Columns by sensor are in the tracker's order of `sensors`.
    """

    modes: Array
    """The probability (t, m) of each motion mode."""
    means: Array
    covariances: Array
    """(t, m, n) and (t, m, n, n), in the rig's frame."""
    existence: Array
    visible: Array
    """The probability that it is neither hidden from all cameras nor turned away from them."""
    sounding: Array
    """The probability that it is in the middle of making sound."""
    steady: BoolArray
    """Whether its last sound was steady, and so no speech."""
    detection: Array
    """(t, sensors): how often each camera has lately seen it, when it was in view."""
    measured: IntArray
    """(t, sensors): the stamp of each sensor's newest measurement of it."""
    angles: Array
    """(t, sensors): the stated error of its newest blob in each camera, in radians."""
    anchors: IntArray
    """The sensor from which its range counts: a camera, while one sees it."""
    seen: IntArray
    heard: IntArray
    born: IntArray
    ids: IntArray
    blobs: IntArray
    """(t, cameras): the sightings that it took in this step, or -1."""

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def updated(self) -> IntArray:
        return np.maximum(self.seen, self.heard)

    @property
    def by_ear(self) -> BoolArray:
        """Which were last followed by sound alone."""
        return self.heard - self.seen > SECOND

    def select(self, rows: IntArray | BoolArray) -> "Tracks":
        return Tracks(*(values[rows] for values in vars(self).values()))

    def joined(self, other: "Tracks") -> "Tracks":
        return Tracks(
            *map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def states(self, power: float = 1.0) -> Gaussians:
        """Return the moments of position and velocity. A `power` under 1 favours rarer modes."""
        weights = self.modes**power
        weights = weights / weights.sum(axis=1, keepdims=True)
        means, covariances = blend(
            weights[:, None], self.means[..., :6], self.covariances[..., :6, :6]
        )
        return Gaussians(means[:, 0], covariances[:, 0])

    def moved(self, target_from_source: Transform) -> "Tracks":
        """Return the same tracks in another frame; velocity stays that over the ground."""
        turn = np.eye(self.means.shape[2])
        turn[:3, :3] = turn[3:6, 3:6] = target_from_source.rotation
        means = self.means @ turn.T
        means[..., :3] += target_from_source.translation
        return dataclasses.replace(self, means=means, covariances=turn @ self.covariances @ turn.T)

"""What the localiser reports."""

import math
from dataclasses import dataclass, field

import numpy as np

from fusion_nodes.geometry.arrays import Array

OPEN_RANGE = 0.25
"""A range whose standard deviation passes this share of it counts as unknown."""


@dataclass(frozen=True, eq=False)
class Source:
    """One person or other source: `position` (3,) in metres, with its `covariance` (3, 3).

    The bearing is a unit vector from the sensor at `bearing_origin`, and `bearing_covariance`
    (3, 3) is in rad². `speaking` is the probability that this source makes the sound heard now.
    `sensors` holds the stamp of each camera's and array's newest measurement of the source.
    """

    id: str
    position: Array
    covariance: Array
    bearing_origin: Array
    bearing_covariance: Array
    speaking: float = 0.0
    sensors: dict[str, int] = field(default_factory=dict)
    velocity: Array | None = None
    velocity_covariance: Array | None = None

    @property
    def range(self) -> float:
        return max(math.dist(self.position.tolist(), self.bearing_origin.tolist()), 1e-6)

    @property
    def bearing(self) -> Array:
        """The unit vector (3,) from `bearing_origin` to the source."""
        offset, distance = self.position - self.bearing_origin, self.range
        return offset / distance if distance > 1e-6 else np.array([1.0, 0.0, 0.0])

    @property
    def range_known(self) -> bool:
        bearing = self.bearing
        return bool(bearing.dot(self.covariance).dot(bearing) < (OPEN_RANGE * self.range) ** 2)


@dataclass(frozen=True, eq=False)
class Scene:
    """Every source at one stamp. `speaker_id` is empty while nobody has spoken.

    `focus` is the source to point at: the speaker, or else the only one, unless that is just a
    steady noise.
    """

    stamp: int
    estimates: list[Source] = field(default_factory=list)
    speaker_id: str = ""
    focus: Source | None = None

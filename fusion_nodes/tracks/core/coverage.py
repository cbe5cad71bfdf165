"""How likely a sensor is to report an object: by its field of view, and by what stands in the way.

Where no field of view is given, it is learnt by kernel regression from the objects that the
sensor has reported and missed. It is taken to be blind far from where it has ever seen one.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.tracks.core import classes
from fusion_nodes.tracks.core.objects import NEVER, Objects
from fusion_nodes.tracks.core.scans import Scan
from fusion_nodes.tracks.core.tracks import AXIS_UNKNOWN, SIZE_UNKNOWN

_MAX_OCCLUDERS = 200
_SAMPLES, _SAMPLES_AT_ONCE, _SAMPLE_EVERY = 400, 12, SECOND // 4
_BANDWIDTH = 4.0
"""In semi-axes of the object, so that it suits people indoors as well as cars."""
_PRIOR_MISSES = 0.3


def outlines(objects: Objects) -> Array:
    """Return semi-axes (n, 2): the measured ones, else those typical of the class."""
    kinds = objects.kinds
    typical = np.column_stack([classes.HALF_LENGTH[kinds], classes.HALF_WIDTH[kinds]])
    return np.where(objects.flags[:, None] & SIZE_UNKNOWN, typical, objects.mean[:, 3:5])


def unhidden(objects: Objects, half: Array, origin: complex) -> Array:
    """Return the share of each object's width that nearer ones leave in view from `origin`.

    `half` holds their `outlines`.
    """
    offset, solidity = objects.places - origin, objects.solidity
    distance, bearing = np.abs(offset) + 1e-9, np.angle(offset)
    aspect = np.where(objects.flags & AXIS_UNKNOWN, np.pi / 4, objects.mean[:, 2] - bearing)
    width = np.hypot(half[:, 0] * np.sin(aspect), half[:, 1] * np.cos(aspect)) / distance + 1e-12
    near = np.flatnonzero((solidity > 0.1) & (width < 1))
    near = near[np.argsort(distance[near])[:_MAX_OCCLUDERS]]
    apart = np.abs((bearing[:, None] - bearing[near] + np.pi) % (2 * np.pi) - np.pi)
    narrower = np.minimum(width[:, None], width[near])
    overlap = np.clip(width[:, None] + width[near] - apart, 0.0, 2 * narrower)
    in_front = distance[near] + half[near].min(axis=1) < distance[:, None]
    return np.maximum(1 - (overlap * in_front) @ solidity[near] / (2 * width), 0.0)


def seen_from(scan: Scan, places: Array) -> Array:
    """Return places x + iy in the sensor's own frame."""
    pose = scan.pose
    local = (places - complex(*pose.translation[:2])) * np.exp(-1j * pose.yaw)
    return local.conj() if pose.rotation[2, 2] < 0 else local


def in_field(local: Array, field_of_view: tuple[float, ...]) -> BoolArray:
    right, left, near, far = field_of_view
    inside = (np.angle(local) - right) % (2 * np.pi) <= left - right
    return inside & (near <= np.abs(local)) & (np.abs(local) <= far)


@dataclass(frozen=True, eq=False)
class Coverage:
    """What one sensor has lately reported and missed."""

    stamp: int = NEVER
    places: Array = field(default_factory=lambda: np.zeros(0, dtype=complex))
    """In the sensor's frame."""
    shares: Array = field(default_factory=lambda: np.zeros(0))
    """How much of each was in view."""
    outcomes: Array = field(default_factory=lambda: np.zeros((0, 2)))
    """The weight of each as a hit and as a miss."""
    families: frozenset[float] = frozenset()
    """The families of classes that it has reported; 0 stands for objects of no known class."""

    def is_due(self, stamp: int) -> bool:
        return stamp - self.stamp >= _SAMPLE_EVERY

    def with_samples(self, stamp: int, local: Array, shares: Array, outcomes: Array) -> "Coverage":
        stride = len(local) // _SAMPLES_AT_ONCE + 1
        chosen = slice(stamp // _SAMPLE_EVERY % stride, None, stride)
        old, new = (self.places, self.shares, self.outcomes), (local, shares, outcomes)
        kept = (np.concatenate([a, b[chosen]])[-_SAMPLES:] for a, b in zip(old, new, strict=True))
        return Coverage(stamp, *kept, self.families)  # type: ignore[arg-type, call-arg]

    def with_kinds(self, kinds: IntArray) -> "Coverage":
        families = self.families.union(classes.FAMILY[kinds].tolist())
        return self if families == self.families else replace(self, families=families)

    def detects(self, kinds: IntArray) -> BoolArray:
        """Say which kinds it can report: a detector of people says nothing about cars."""
        if not self.families or 0 in self.families:
            return np.ones(len(kinds), dtype=bool)
        return np.array([family in (0, *self.families) for family in classes.FAMILY])[kinds]

    def learnt(self, local: Array, half: Array, shares: Array) -> Array:
        """Return its detection probability for objects at these places, and so far in view."""
        width = _BANDWIDTH * half.max(axis=1, keepdims=True) + 1e-9
        exponent = np.maximum(-((np.abs(local[:, None] - self.places) / width) ** 2) / 2, -50)
        nearness = np.exp(exponent)
        familiar = (nearness * (self.outcomes[:, 0] > 0)).max(axis=1, initial=0.0)
        # What happened at the very place outweighs the surroundings: so blind spots are learnt.
        nearness += 5 * np.exp(np.maximum(32 * exponent, -50))
        # Some sensors see past other objects, as a radar does beneath a car.
        rates = []
        for weights in (self.shares, (1 - self.shares) ** 2):
            hits, misses = ((nearness * weights) @ self.outcomes).T
            rates.append(hits / (hits + misses + _PRIOR_MISSES))
        return np.minimum(2 * familiar, 1) * (shares * rates[0] + (1 - shares) * np.minimum(*rates))

"""How likely a sensor is to report an object: by its field of view, and by what stands in the way.

Where no field of view is given, it is learnt by kernel regression from the objects that the
sensor has reported and missed. It is taken to be blind far from where it has ever seen one.
"""

import cmath
import functools
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.geometry.rotations import wrap_angle
from fusion_nodes.streams.stamps import NEVER, SECOND
from fusion_nodes.tracking.masks import rows_where
from fusion_nodes.tracks.core import classes
from fusion_nodes.tracks.core.objects import Objects
from fusion_nodes.tracks.core.scans import Scan
from fusion_nodes.tracks.core.tracks import AXIS_UNKNOWN, SIZE_UNKNOWN

_MAX_OCCLUDERS = 200
_SAMPLES, _SAMPLES_AT_ONCE, _SAMPLE_EVERY = 400, 12, SECOND // 4
_BANDWIDTH = 4.0
"""In semi-axes of the object, so that it suits people indoors as well as cars."""
_PRIOR_MISSES = 0.3


def outlines(objects: Objects) -> Array:
    """Return semi-axes (n, 2): the measured ones, else those typical of the class."""
    half, unknown = objects.mean[:, 3:5].copy(), rows_where(objects.flags & SIZE_UNKNOWN)
    if len(unknown):
        half[unknown] = classes.SEMI_AXES.take(classes.kinds_of(objects.labels[:, 0][unknown]), 0)
    return half


def unhidden(objects: Objects, half: Array, origin: complex, rows: IntArray) -> Array:
    """Return the share of the width of `rows` that nearer objects leave in view from `origin`.

    `half` holds all objects' `outlines`.
    """
    offset, solidity, length, breadth = objects.places - origin, objects.solidity, *half.T
    distance, bearing = np.abs(offset) + 1e-9, np.arctan2(offset.imag, offset.real)
    aspect = objects.mean[:, 2] - bearing
    aspect[rows_where(objects.flags & AXIS_UNKNOWN)] = np.pi / 4
    width = np.hypot(length * np.sin(aspect), breadth * np.cos(aspect)) / distance + 1e-12
    near = rows_where((solidity > 0.1) & (width < 1))
    if len(near) > _MAX_OCCLUDERS:
        near = near[distance[near].argsort()[:_MAX_OCCLUDERS]]
    at = rows[:, None]
    own, other = width[at], width[near]
    apart = np.abs(wrap_angle(bearing[at] - bearing[near]))
    overlap = np.minimum(np.maximum(own + other - apart, 0.0), 2 * np.minimum(own, other))
    in_front = (distance + np.minimum(length, breadth))[near] < distance[at]
    return np.maximum(1 - (overlap * in_front) @ solidity[near] / (2 * width[rows]), 0.0)


def seen_from(scan: Scan, places: Array) -> Array:
    """Return places x + iy in the sensor's own frame."""
    pose = scan.pose
    local = (places - complex(*pose.translation.tolist()[:2])) * cmath.exp(-1j * pose.yaw)
    return local.conj() if pose.rotation[2, 2] < 0 else local


def in_field(local: Array, field_of_view: tuple[float, ...]) -> BoolArray:
    right, left, near, far = field_of_view
    inside = (np.angle(local) - right) % (2 * np.pi) <= left - right
    return inside & (near <= np.abs(local)) & (np.abs(local) <= far)


def sample(rows: IntArray, stamp: int) -> IntArray:
    """Return a few of `rows` to learn from; others each time."""
    stride = len(rows) // _SAMPLES_AT_ONCE + 1
    return rows[stamp // _SAMPLE_EVERY % stride :: stride]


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
        old, new = (self.places, self.shares, self.outcomes), (local, shares, outcomes)
        kept = (np.concatenate(both)[-_SAMPLES:] for both in zip(old, new, strict=True))
        return Coverage(stamp, *kept, self.families)  # type: ignore[arg-type, call-arg]

    def with_families(self, reported: Iterable[float]) -> "Coverage":
        families = self.families.union(reported)
        return self if families == self.families else replace(self, families=families)

    def detects(self, kinds: IntArray) -> BoolArray:
        """Say which kinds it can report: a detector of people says nothing about cars."""
        return _detectable(self.families)[kinds]

    def learnt(self, local: Array, half: Array, shares: Array) -> Array:
        """Return its detection probability for objects at these places, and so far in view."""
        width = _BANDWIDTH * np.maximum(half[:, :1], half[:, 1:]) + 1e-9
        offsets = local[:, None] - self.places
        exponent = (offsets * offsets.conj()).real * (-0.5 / width**2)
        nearness = np.exp(np.maximum(exponent, -50.0))
        familiar = (nearness * (self.outcomes[:, 0] > 0)).max(axis=1, initial=0.0)
        # What happened at the very place outweighs the surroundings: so blind spots are learnt.
        nearness += 5 * np.exp(np.maximum(32 * exponent, -50.0))
        hits, misses = (self._tallies @ nearness.T).reshape(2, 2, -1)
        # Some sensors see past other objects, as a radar does beneath a car.
        clear, hidden = hits / (hits + misses + _PRIOR_MISSES)
        rate = shares * clear + (1 - shares) * np.minimum(clear, hidden)
        return np.minimum(2 * familiar, 1.0) * rate

    @functools.cached_property
    def _tallies(self) -> Array:
        """(4, samples): hits in clear view, and hidden; then misses likewise."""
        views = np.array([self.shares, (1 - self.shares) ** 2])
        return (self.outcomes.T[:, None] * views).reshape(4, -1)


@functools.cache
def _detectable(families: frozenset[float]) -> BoolArray:
    if not families or 0 in families:
        return np.ones(len(classes.FAMILY), dtype=bool)
    return np.isin(classes.FAMILY, [0, *families])

"""Samples of where two sensors put one object, and of one sensor's jitter about its own track.

They are paired here, and more widely than the fuser does, because a sensor that is badly mounted is
exactly the one whose tracks fall outside the fuser's gate. Places are complex, and covariances are
(t, c) as in `association`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.tracking.masks import every, rows_where
from fusion_nodes.tracks.core import classes
from fusion_nodes.tracks.core.association import Features
from fusion_nodes.tracks.core.inferred_motion import InferredMotion
from fusion_nodes.tracks.core.objects import Objects
from fusion_nodes.tracks.core.readings import PLACED
from fusion_nodes.tracks.core.scans import Scan
from fusion_nodes.tracks.core.tracks import SCORE_KNOWN, SIZE_UNKNOWN, Tracks, joined

PAIR = np.dtype(
    [
        ("difference", complex),
        ("slopes", complex, 8),
        # Each sensor's noise as it states it, then what prediction and the object's extent add.
        ("spread", float, 2),
        ("anisotropy", complex, 2),
        ("slack", float),
        ("extent", float, 2),
        ("object", np.int64),
        ("fused", bool),
        ("offered", float),
    ],
    align=True,
)
JITTER = np.dtype(
    [("residual", complex), ("spread", float), ("anisotropy", complex), ("slack", float)]
)

_HARD = 3.0
"""A hard manoeuvre, in standard deviations. All objects may make one at once, as in a bend."""
_PER_LIST = 16
_REACH, _REACH_PER_METRE = 3.0, 0.05
"""How far apart, beyond their noise, two sensors may put one object."""


class Mount(NamedTuple):
    """The frame of a sensor's tracks, in the fixed frame."""

    pivot: complex
    """The point about which the sensor is taken to be turned."""
    heading: complex = 1.0
    handedness: float = 1.0
    velocity: complex = 0j
    yaw_rate: float = 0.0

    def relative(self, places: Array, velocities: Array) -> Array:
        return velocities - self.velocity - 1j * self.yaw_rate * (places - self.pivot)

    def slopes(self, places: Array, velocities: Array) -> Array:
        """Return (n, 4): how places move with a correction of x, y, yaw and time."""
        slopes, across = np.empty((len(places), 4), dtype=complex), 1j * self.handedness
        slopes[:, 0], slopes[:, 1] = self.heading, across * self.heading
        slopes[:, 2] = across * (places - self.pivot)
        slopes[:, 3] = -self.relative(places, velocities)
        return slopes


@dataclass(frozen=True, eq=False)
class Look:
    """A scan as the fuser took it."""

    scan: Scan
    index: int
    mount: Mount
    tracks: Tracks
    """The rows that have a position; all, if none has."""
    keys: Array
    """Their ids, or for detections their objects' numbers; "" or -1 for none."""
    centred: bool = False
    """Whether its points stand for objects' centres, and not for any part of them."""

    @property
    def stamp(self) -> int:
        return self.scan.report.stamp

    @property
    def has_places(self) -> bool:
        return not self.tracks.readings or bool(self.tracks.reading(PLACED)[0])

    @property
    def likely(self) -> IntArray:
        """The rows that are likely to be real."""
        return rows_where(~self.tracks.has(SCORE_KNOWN) | (self.tracks.score >= 0.5))

    def rows_of(self, keys: list[Any]) -> list[int]:
        """Return the row of each key, or -1."""
        rows = dict(zip(self.keys.tolist(), range(len(self.keys)), strict=True))
        return [rows.get(key, -1) for key in keys]

    def sample(self, turn: int) -> IntArray:
        """Return a few of those; others at each `turn`."""
        rows = self.likely
        stride = max(-(-len(rows) // _PER_LIST), 1)
        return rows[turn % stride :: stride]


class Scene(NamedTuple):
    """The fuser's objects, which lend their velocities and extents to what is reported nearby."""

    objects: Objects
    motion: InferredMotion | None

    def nearest(self, places: Array) -> IntArray:
        return _nearest(places, self.objects.places)

    def rates(self, places: Array, velocities: Array) -> Array:
        """Return how fast places change in the fixed frame, given velocities over ground."""
        if self.motion is None or not self.motion.twist.any():
            return velocities
        return velocities - self.motion.at(np.column_stack([places.real, places.imag]))[0] @ (1, 1j)

    def extents(self, rows: IntArray) -> Array:
        """Return the variance of a point that lies anywhere on each object."""
        sized = (self.objects.flags[rows] & SIZE_UNKNOWN) == 0
        return (self.objects.mean[rows, 3:5] ** 2).sum(axis=1) * sized / 6


def pairs_of(first: Look, second: Look, scene: Scene, turn: int) -> Array:
    """Return `PAIR`s: the second's place less the first's, as if neither were corrected."""
    flipped = len(second.tracks) < len(first.tracks)
    own, other = (second, first) if flipped else (first, second)
    if not len(rows := own.sample(turn)):
        return np.zeros(0, dtype=PAIR)
    all_own, all_other, ahead = (
        own.tracks.places,
        other.tracks.places,
        (other.stamp - own.stamp) / SECOND,
    )
    places = all_own[rows]
    objects = scene.nearest(places)
    velocity, var_velocity = scene.objects.velocities(objects)
    velocity = scene.rates(places, velocity)
    travel, slack = ahead * velocity, ahead**2 * var_velocity
    partners = _nearest(places + travel, all_other)
    theirs = all_other[partners] - travel
    apart, reach = theirs - places, _REACH + _REACH_PER_METRE * np.abs(theirs - own.mount.pivot)
    sides = [own.tracks.select(rows), other.tracks.select(partners)][:: -1 if flipped else 1]
    f = Features(joined(sides))
    # Each is (2, n): the first look's rows, then the second's.
    spread, anisotropy, kinds, sized, radius, var_shape, footprint = (
        values.reshape(2, -1)
        for values in (
            *(f.spread[:, 0], f.anisotropy[:, 0], f.kinds),
            *(f.sized, f.radius, f.shape_variance, f.footprint),
        )
    )
    kept = (_nearest(theirs, all_own) == rows) & ~classes.unlike(*kinds)
    kept &= np.abs(apart) ** 2 < reach**2 + 16 * (spread[0] + spread[1] + slack)

    # One place and one velocity serve both, or their noise would seem to tell who is off.
    middle, pairs = places + apart / 2, np.zeros(len(rows), dtype=PAIR)
    slopes = np.concatenate(
        [
            look.mount.slopes(middle if look is own else middle + travel, velocity) * sign
            for look, sign in ((first, 1.0), (second, -1.0))
        ],
        axis=1,
    )
    corrections = np.concatenate([first.scan.correction, second.scan.correction])
    pairs["difference"] = (-apart if flipped else apart) + slopes @ corrections
    slopes[np.abs(own.mount.relative(middle, velocity)) ** 2 <= 9 * var_velocity, 3::4] = 0.0
    scales = np.array([first.scan.noise_scale, second.scan.noise_scale])
    pairs["slopes"], pairs["spread"] = slopes, spread.T / scales
    pairs["anisotropy"] = anisotropy.T / scales
    # A box that is clearly the smaller may be a piece, which lies anywhere in the other.
    piece = sized[0] & sized[1] & ((radius[0] - radius[1]) ** 2 > 2 * (var_shape[0] + var_shape[1]))
    extent = ~(sized | [[first.centred], [second.centred]]) * scene.extents(objects)
    extent += piece * np.abs(footprint[0] - footprint[1]) / 6
    pairs["extent"], pairs["slack"] = extent.T, slack + extent[0] + extent[1]
    reported = scene.objects.reported
    pairs["fused"] = (reported[:, own.index] & reported[:, other.index])[objects]
    pairs["object"] = scene.objects.numbers[objects]
    pairs["offered"] = len(rows) / max(int(np.count_nonzero(kept)), 1)
    return pairs[kept]


def _nearest(places: Array, others: Array) -> IntArray:
    offsets = places[:, None] - others
    return (offsets * offsets.conj()).real.argmin(axis=1)


def jitter_of(
    looks: Sequence[Look], middles: IntArray, scene: Scene, turn: int, acceleration_sd: float
) -> list[Array]:
    """Return `JITTER` for each of `middles`: how far that look's places lie from the line between
    its two neighbours'."""
    central = looks[middles[len(middles) // 2]]
    keys = [key for key in central.keys[central.sample(turn)].tolist() if key not in ("", -1)]
    rows = np.array([look.rows_of(keys) for look in looks], dtype=int)
    places = np.array([look.tracks.places[each] for look, each in zip(looks, rows, strict=True)])
    gaps = np.diff([look.stamp for look in looks])[:, None] / SECOND
    early, late = gaps[middles - 1], gaps[middles]
    share = early / (early + late)
    line = (1 - share) * places[middles - 1] + share * places[middles + 1]
    gain = 1 + share**2 + (1 - share) ** 2
    f = Features(joined([looks[index].tracks.select(rows[index]) for index in middles]))
    scales = np.array([[looks[index].scan.noise_scale] for index in middles])
    jitter = np.zeros(line.shape, dtype=JITTER)
    jitter["residual"] = (places[middles] - line) / gain**0.5
    jitter["spread"] = f.spread[:, 0].reshape(line.shape) / scales
    jitter["anisotropy"] = f.anisotropy[:, 0].reshape(line.shape) / scales
    jitter["slack"] = (_HARD * acceleration_sd * early * late / 2) ** 2 / gain
    if not every(f.sized):
        newest = len(looks) - 1 - (rows[::-1] >= 0).argmax(axis=0)
        extents = scene.extents(scene.nearest(places[newest, np.arange(len(keys))]))
        jitter["slack"] += extents * ~f.sized.reshape(line.shape)
    whole = (rows[middles - 1] >= 0) & (rows[middles] >= 0) & (rows[middles + 1] >= 0)
    return [each[kept] for each, kept in zip(jitter, whole, strict=True)]

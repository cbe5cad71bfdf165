"""Samples of where two sensors put one object, and of one sensor's jitter about its own track.

They are paired here, and more widely than the fuser does, because a sensor that is badly mounted is
exactly the one whose tracks fall outside the fuser's gate. Places are complex, and covariances are
(t, c) as in `association`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.tracks.core import classes
from fusion_nodes.tracks.core.association import Features
from fusion_nodes.tracks.core.ego_motion import InferredMotion
from fusion_nodes.tracks.core.objects import Objects
from fusion_nodes.tracks.core.readings import PLACED
from fusion_nodes.tracks.core.scans import Scan
from fusion_nodes.tracks.core.tracks import SCORE_KNOWN, SIZE_UNKNOWN, Tracks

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

    @cached_property
    def features(self) -> Features:
        return Features(self.tracks)

    @cached_property
    def places(self) -> Array:
        return self.tracks.mean[:, 0] + 1j * self.tracks.mean[:, 1]

    @property
    def has_places(self) -> bool:
        return not self.tracks.readings or bool(self.tracks.reading(PLACED)[0])

    @property
    def likely(self) -> IntArray:
        """The rows that are likely to be real."""
        return np.flatnonzero(~self.tracks.has(SCORE_KNOWN) | (self.tracks.score >= 0.5))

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
        return np.abs(places[:, None] - self.objects.places).argmin(axis=1)

    def rates(self, places: Array, velocities: Array) -> Array:
        """Return how fast places change in the fixed frame, given velocities over ground."""
        if self.motion is None or not self.motion.twist.any():
            return velocities
        return velocities - self.motion.at(np.column_stack([places.real, places.imag]))[0] @ (1, 1j)

    def velocities(self, rows: IntArray) -> tuple[Array, Array]:
        return self.objects.velocities(self.objects.numbers[rows], 0.0)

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
    objects, ahead = scene.nearest(own.places[rows]), (other.stamp - own.stamp) / SECOND
    velocity, var_velocity = scene.velocities(objects)
    velocity = scene.rates(own.places[rows], velocity)
    travel = ahead * velocity
    partners = np.abs((own.places[rows] + travel)[:, None] - other.places).argmin(axis=1)
    theirs = other.places[partners] - travel
    f, g, apart = own.features, other.features, theirs - own.places[rows]
    slack = ahead**2 * var_velocity
    reach = _REACH + _REACH_PER_METRE * np.abs(theirs - own.mount.pivot)
    kept: BoolArray = np.abs(theirs[:, None] - own.places).argmin(axis=1) == rows
    kept &= np.abs(apart) ** 2 < reach**2 + 16 * (f.spread[rows, 0] + g.spread[partners, 0] + slack)
    kept &= ~classes.unlike(f.kinds[rows], g.kinds[partners])

    # One place and one velocity serve both, or their noise would seem to tell who is off.
    middle, pairs = own.places[rows] + apart / 2, np.zeros(len(rows), dtype=PAIR)
    moves = np.abs(own.mount.relative(middle, velocity)) ** 2 > 9 * var_velocity
    pairs["difference"] = -apart if flipped else apart
    for look, at, place in ((own, rows, middle), (other, partners, middle + travel)):
        side = int(look is second)
        slopes = look.mount.slopes(place, velocity) * (1 - 2 * side)
        pairs["difference"] += slopes @ look.scan.correction
        slopes[:, 3] *= moves
        pairs["slopes"][:, 4 * side : 4 * side + 4] = slopes
        pairs["spread"][:, side] = look.features.spread[at, 0] / look.scan.noise_scale
        pairs["anisotropy"][:, side] = look.features.anisotropy[at, 0] / look.scan.noise_scale
        if not look.centred:
            pairs["extent"][:, side] = scene.extents(objects) * ~look.features.sized[at]
    # A box that is clearly the smaller may be a piece, which lies anywhere in the other.
    excess = (f.radius[rows] - g.radius[partners]) ** 2
    piece = f.sized[rows] & g.sized[partners]
    piece &= excess > 2 * (f.shape_variance[rows] + g.shape_variance[partners])
    pairs["extent"] += (piece * np.abs(f.footprint[rows] - g.footprint[partners]) / 6)[:, None]
    pairs["slack"] = slack + pairs["extent"].sum(axis=1)
    pairs["object"] = scene.objects.numbers[objects]
    pairs["fused"] = scene.objects.reported[objects[:, None], [own.index, other.index]].all(axis=1)
    pairs["offered"] = len(rows) / max(int(kept.sum()), 1)
    return pairs[kept]


def jitter_of(
    before: Look, look: Look, after: Look, scene: Scene, turn: int, acceleration_sd: float
) -> Array:
    """Return `JITTER`: how far a look's places lie from the line between its two neighbours'."""
    rows = look.sample(turn)
    keys, ends = look.keys[rows].tolist(), []
    for other in (before, after):
        where = dict(zip(other.keys.tolist(), range(len(other.keys)), strict=True))
        ends.append([-1 if key in ("", -1) else where.get(key, -1) for key in keys])
    first, last = np.array(ends, dtype=int)
    kept = (first >= 0) & (last >= 0)
    rows, first, last = rows[kept], first[kept], last[kept]
    early, late = (look.stamp - before.stamp) / SECOND, (after.stamp - look.stamp) / SECOND
    share = early / (early + late)
    line = (1 - share) * before.places[first] + share * after.places[last]
    gain, f = 1 + share**2 + (1 - share) ** 2, look.features
    jitter = np.zeros(len(rows), dtype=JITTER)
    jitter["residual"] = (look.places[rows] - line) / gain**0.5
    jitter["spread"] = f.spread[rows, 0] / look.scan.noise_scale
    jitter["anisotropy"] = f.anisotropy[rows, 0] / look.scan.noise_scale
    jitter["slack"] = (acceleration_sd * early * late / 2) ** 2 / gain
    if not f.sized.all():
        jitter["slack"] += scene.extents(scene.nearest(after.places[last])) * ~f.sized[rows]
    return jitter

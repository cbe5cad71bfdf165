"""Keep both ways of pairing two people's rays, where two cameras cannot tell them apart.

If two mouths and two cameras lie nearly in one plane, the rays cross at four places. The tracks
hold two of them. The other two stay as a rival until motion or sound shows which pair is real.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from fusion_nodes.audiovisual.core.filter.fitting import mixture
from fusion_nodes.audiovisual.core.filter.modes import Modes
from fusion_nodes.audiovisual.core.filter.tracks import Track
from fusion_nodes.audiovisual.core.observations import Peaks, Sightings
from fusion_nodes.audiovisual.core.space import NEAREST, Space
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.streams.stamps import SECOND, seconds

_DECIDED = 7.0
"""The log odds at which one pairing is taken for the truth."""
_LOOKS = 15
"""Rays are averaged over about so many images, since the error that matters does not change."""
_WINDOW_WEIGHT, _MOST_PER_WINDOW = 0.3, 5.0
"""Windows of one utterance share their echoes, so their log odds are weighted, and limited."""
_MOST_TRACKS = 30


@dataclass
class _Doubt:
    """`places` (2, 3) are the rival's; each lies on the first camera's ray of its own track."""

    places: Array
    misses: Array
    """(2, 2): by how much the rays pass each other, for the tracks and for the rival, in metres."""
    stamp: int
    looks: int = 0
    seen: float = 0.0
    heard: float = 0.0
    """The rival's log odds, by the rays and by sound."""


class Pairings:
    """The doubts about pairs of tracks, by their ids."""

    def __init__(self) -> None:
        self._doubts: dict[tuple[int, int], _Doubt | None] = {}
        """None for a pair that is settled."""
        self._rays: dict[tuple[int, str], tuple[int, Array, Array, float]] = {}

    def rivals(self) -> dict[int, list[Array]]:
        """Return the other places at which tracks may be, by id."""
        places: dict[int, list[Array]] = {}
        for pair, doubt in self._doubts.items():
            if doubt:
                for name, place in zip(pair, doubt.places, strict=True):
                    places.setdefault(name, []).append(place)
        return places

    def step(
        self,
        stamp: int,
        tracks: list[Track],
        states: Modes,
        sightings: Sightings,
        peaks: Peaks,
        space: Space,
    ) -> None:
        """Weigh the rivals by this step, and move the tracks to one that has won."""
        rows = {track.id: row for row, track in enumerate(tracks) if track.id}
        self._doubts = {k: doubt for k, doubt in self._doubts.items() if rows.keys() >= set(k)}
        if not 1 < len(rows) <= _MOST_TRACKS or len(space.rig.cameras) < 2:
            return
        self._rays = {k: ray for k, ray in self._rays.items() if stamp - ray[0] < SECOND}
        for name, row in rows.items():
            for camera, blob in tracks[row].blobs.items():
                ray = sightings.origins[blob], sightings.rays[blob], sightings.angles[blob]
                self._rays[name, camera] = stamp, *ray
        cameras: dict[int, list[str]] = {name: [] for name in rows}
        for name, camera in sorted(self._rays):
            cameras.get(name, []).append(camera)
        for pair in itertools.combinations(sorted(rows), 2):
            first, second = (cameras[name] for name in pair)
            if max(len(first), len(second)) > 2:
                self._doubts[pair] = None
            elif first == second and len(first) == 2 and self._doubts.get(pair, True):
                self._look(stamp, pair, first, space)
            if doubt := self._doubts.get(pair):
                own = np.array([rows[name] for name in pair])
                points = np.array([states.place(row) for row in own])
                if len(peaks):
                    doubt.heard += _WINDOW_WEIGHT * _sound_odds(peaks, points, doubt.places)
                if doubt.seen + doubt.heard > _DECIDED:
                    _move(states, own, doubt.places - points)
                    self._rays.clear()
                    cameras = {name: [] for name in rows}
                    self._doubts = {k: d for k, d in self._doubts.items() if not set(k) & set(pair)}
                if abs(doubt.seen + doubt.heard) > _DECIDED or seconds(stamp - doubt.stamp) > 10:
                    self._doubts[pair] = None

    def _look(self, stamp: int, pair: tuple[int, int], cameras: list[str], space: Space) -> None:
        """Cross the first camera's two rays with the second's, both ways."""
        rays = [[self._rays[name, camera] for name in pair] for camera in cameras]
        if max(ray[0] for own in rays for ray in own) < stamp:
            return
        (here, there), baseline = (own[0][1] for own in rays), rays[1][0][1] - rays[0][0][1]
        a = np.array([ray[2] for ray in rays[0]])[None]
        b = np.array([ray[2] for ray in rays[1]])[np.array([[0, 1], [1, 0]])]
        normals = np.cross(a, b)
        squares = (normals * normals).sum(axis=2) + 1e-12
        near, far = ((np.cross(baseline, ray) * normals).sum(axis=2) / squares for ray in (b, a))
        places = (here + near[1, :, None] * a[0] + there + far[1, :, None] * b[1]) / 2
        if min(near.min(), far.min()) < NEAREST:
            self._doubts[pair] = None
            return
        misses = normals @ baseline / np.sqrt(squares)
        noises = (near * rays[0][0][3]) ** 2 + (far * rays[1][0][3]) ** 2
        doubt = self._doubts.get(pair) or _Doubt(places, misses, stamp)
        doubt.looks, doubt.stamp = min(doubt.looks + 1, _LOOKS), stamp
        doubt.places = doubt.places + (places - doubt.places) / min(doubt.looks, _LOOKS // 3)
        doubt.misses = doubt.misses + (misses - doubt.misses) / doubt.looks
        variances = noises / doubt.looks + 2 * space.rig.calibration_error**2
        fits = -(doubt.misses**2 / variances).sum(axis=1) / 2
        outside = space.bounds is not None and not space.bounds.contains(places, 0.05).all()
        doubt.seen = float(fits[1] - fits[0]) - _DECIDED * outside
        self._doubts[pair] = doubt


def _sound_odds(peaks: Peaks, points: Array, rivals: Array) -> float:
    """Return the log odds that one of `rivals` (2, 3) made the sound, and not one of `points`."""
    errors, _, variances = peaks.about(np.vstack([points, rivals]))
    odds = peaks.heard_odds * np.add(*mixture(errors**2 / variances, 1)) / np.sqrt(variances)
    fits = np.logaddexp(peaks.scores(odds), 0)
    difference = float(np.logaddexp(*fits[2:]) - np.logaddexp(*fits[:2]))
    return math.copysign(min(abs(difference), _MOST_PER_WINDOW), difference)


def _move(states: Modes, rows: Array, shifts: Array) -> None:
    """Put tracks at their rival places, with a doubt that lets the next blobs correct them."""
    states.means[rows, :, :3] += shifts[:, None]
    states.means[rows, :, 3:6] = 0.0
    states.covariances[rows, :, :6, :6] += np.diag([0.03**2] * 3 + [0.5**2] * 3)

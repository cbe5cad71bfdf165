"""Tell a sound that stays in its place, such as a television's, from a walker's voice.

One camera's ray and one array's bearing nearly always cross somewhere, so no single step can. But
if the sound stays while the ray moves, its maker would have to walk exactly in line with the array.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fusion_nodes.audiovisual.core.filter.modes import Modes
from fusion_nodes.audiovisual.core.filter.tracks import Track
from fusion_nodes.audiovisual.core.observations import Groups, Peaks
from fusion_nodes.audiovisual.core.space import Space
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.sensors.rig import Pair
from fusion_nodes.streams.stamps import NEVER, SECOND

_SAMPLE_EVERY = SECOND * 19 // 100
_MOVED = 3 * SECOND // 2
"""Once only other sounds have been heard for so long, one that stayed has gone or moved."""
_SAMPLES, _JUDGE_EVERY = 40, 5
_LEAST_WALK = 0.4
"""Metres across the camera's ray, which nobody who keeps their seat moves."""
_IN_LINE = 0.25
"""The share of that by which a sound that stays may seem to move."""
_GATE, _STAYING = 3.0, 0.7
"""Within so many deviations of one path lies this share of such a sound's peaks."""


class _Sample(NamedTuple):
    offset: Array
    """The track's place, from its camera."""
    distance: float
    """From the array."""
    paths: dict[Pair, Array]
    """Each path and its deviation, and the pair's spacing."""


@dataclass
class _Sound:
    paths: dict[Pair, float]
    stamp: int
    missed: int = 0


class StandingSounds:
    def __init__(self) -> None:
        self._samples: dict[int, deque[_Sample]] = {}
        self.barred: dict[int, _Sound] = {}
        """By a track's id: the sound that it is known not to make."""
        self._sampled, self._turns = NEVER, 0

    def parted(self, stamp: int, groups: Groups, scan: Peaks, tracks: list[Track]) -> Groups:
        """Keep each track from the groups that are a sound which it does not make."""
        if not self.barred:
            return groups
        ids, pairs, present = [track.id for track in tracks], groups.pairs, groups.members >= 0
        for name, sound in list(self.barred.items()):
            expected = np.array([sound.paths.get(pair, np.nan) for pair in scan.pairs])
            fits = np.abs(scan.paths - expected[scan.slots]) < _GATE * scan.deviations
            shares = (fits[groups.members] & present).sum(axis=1) / present.sum(axis=1)
            missed = sound.missed + min(stamp - sound.stamp, _SAMPLE_EVERY)
            sound.stamp, sound.missed = stamp, 0 if (shares > 0.5).any() else missed
            if sound.missed > _MOVED or name not in ids:
                del self.barred[name]
            pairs = [pair for pair in pairs if ids[pair[0]] != name or shares[pair[1]] < 0.5]
        return groups._replace(fresh=list(range(len(groups.members))), pairs=pairs)

    def note(
        self, stamp: int, tracks: list[Track], states: Modes, scan: Peaks, space: Space
    ) -> None:
        """Sample the peaks that the named tracks took, where only one camera sees them."""
        if stamp < self._sampled + _SAMPLE_EVERY or not any(track.peaks for track in tracks):
            return
        before, self._samples = self._samples, {}
        self._sampled, self._turns = stamp, self._turns + 1
        for row, track in enumerate(tracks):
            cameras = [name for name in track.angles if stamp - track.measured[name] < SECOND]
            if len(cameras) != 1 or not track.id:
                continue
            samples = self._samples[track.id] = before.get(track.id, deque(maxlen=_SAMPLES))
            if not (peaks := track.peaks):
                continue
            place, camera = states.place(row), space.origins[cameras[0]]
            table = np.array([scan.paths, scan.deviations, scan.spacings]).T[peaks]
            paths = dict(zip((scan.pairs[s] for s in scan.slots[peaks]), table, strict=True))
            samples.append(_Sample(place - camera, math.dist(place, scan.ends[peaks[0], 0]), paths))
            if not self._turns % _JUDGE_EVERY and (standing := _standing(list(samples))):
                self.barred[track.id] = _Sound(standing, stamp)
                _reopen(states, row, place - camera)
                samples.clear()


def _standing(samples: list[_Sample]) -> dict[Pair, float]:
    """Return the sound's paths, if they do not change with the walk."""
    offsets = np.array([sample.offset for sample in samples])
    ranges = np.linalg.norm(offsets, axis=1, keepdims=True)
    rays = offsets / ranges - (offsets / ranges).mean(axis=0)
    along = rays @ np.linalg.eigh(rays.T @ rays)[1][:, -1] * ranges.mean()
    if np.ptp(along) < _LEAST_WALK:
        return {}
    found, squares = {}, []
    for pair in dict.fromkeys(pair for sample in samples for pair in sample.paths):
        walked = along[[pair in sample.paths for sample in samples]]
        paths, deviations, spacings = np.array(
            [s.paths[pair] for s in samples if pair in s.paths]
        ).T
        if len(paths) < max(len(samples) / 2, _JUDGE_EVERY):
            continue
        found[pair], walked = float(np.median(paths)), walked - walked.mean()
        gates, spread = _GATE * deviations, walked @ walked + 1e-12
        if (np.abs(paths - found[pair]) < gates).mean() < _STAYING:
            return {}
        # The square of the bearing's turn for each metre walked, with its variance.
        slope = walked @ np.clip(paths - found[pair], -gates, gates) / spread
        squares.append((slope**2 + deviations.mean() ** 2 / spread) / spacings[0] ** 2)
    limit = _IN_LINE / np.mean([sample.distance for sample in samples])
    return found if found and 2 * np.mean(squares) < limit**2 else {}


def _reopen(states: Modes, row: int, offset: Array) -> None:
    """Forget the range that a track has from a sound that was not its own, and its rate."""
    ray = offset / np.linalg.norm(offset)
    means, covariances = states.means[row], states.covariances[row]
    means[:, 3:6] -= np.outer(means[:, 3:6] @ ray, ray)
    farther = np.column_stack([np.tile(offset, (len(means), 1)), means[:, 3:6]])
    covariances[:, :6, :6] += farther[:, :, None] * farther[:, None]
    covariances[:, 3:6, 3:6] += 0.5**2 * np.outer(ray, ray)

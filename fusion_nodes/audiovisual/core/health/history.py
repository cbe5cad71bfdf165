"""The recent measurements of one source by each sensor, from which the rig's health is judged."""

from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from fusion_nodes.audiovisual.core.filter.tracks import Tracks
from fusion_nodes.audiovisual.core.observations import Peaks, Sightings
from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.sensors.rig import Pair
from fusion_nodes.streams.stamps import SECOND, seconds

_SPACING = 0.03
_LONGEST_GAP = 0.25
_CROWD_TIME = 3 * SECOND


def bracket(samples: Array, times: Array) -> tuple[IntArray, Array, BoolArray]:
    """Place `times` among the increasing times of `samples`, to interpolate between them.

    Returns the index of the next sample, the share of the way to it, and which times lie between
    two samples that are close enough together.
    """
    after = np.clip(np.searchsorted(samples, times), 1, len(samples) - 1)
    gaps = samples[after] - samples[after - 1]
    late = (times - samples[after - 1]) / gaps
    return after, np.clip(late, 0, 1), (gaps <= _LONGEST_GAP) & (late >= 0) & (late <= 1)


@dataclass(frozen=True, eq=False)
class Rays:
    """One camera's unit rays (n, 3) from `origins` (n, 3), with errors (n,) in radians."""

    times: Array
    origins: Array
    rays: Array
    errors: Array

    def shifted(self, offset: float) -> "Rays":
        return Rays(self.times + offset, self.origins, self.rays, self.errors)

    def at(self, times: Array) -> tuple["Rays", BoolArray]:
        """Interpolate at `times` of any shape, and say where the camera was watching."""
        after, late, watching = bracket(self.times, times)
        rays = self.rays[after - 1] * (1 - late[..., None]) + self.rays[after] * late[..., None]
        # Averaging two blobs lessens their noise, which must not favour times between frames.
        errors = np.hypot(self.errors[after - 1] * (1 - late), self.errors[after] * late)
        return Rays(times, self.origins[after], rays, errors), watching


@dataclass(frozen=True, eq=False)
class Paths:
    """One array's best peaks (n,): path differences and their errors in metres, between `ends`.

    `ends` is (n, 2, 3), and `pairs` (n, 2) names them.
    """

    times: Array
    pairs: Array
    ends: Array
    paths: Array
    errors: Array


class History:
    """Keeps the last `kept` seconds, bounded whatever the rates.

    With one person in view it keeps each camera's only blob, whether or not a track took it: a
    late or turned camera's never are. In a crowd it can only follow the oldest track.
    """

    def __init__(self, kept: float) -> None:
        self._kept = kept
        self._rays: dict[str, deque[tuple[float, ...]]] = {}
        self._peaks: dict[str, deque[tuple[float, list[Pair], Array]]] = {}
        self._places: deque[tuple[float, ...]] = deque()
        self._start: int | None = None
        self._crowded: int | None = None
        self.latest = 0.0
        """Seconds since the first step."""

    def note(self, stamp: int, sightings: Sightings, peaks: Peaks, tracks: Tracks) -> None:
        """Record one step, with the `tracks` that are reported."""
        self._start = stamp if self._start is None else self._start
        now = self.latest = seconds(stamp - self._start)
        seeing = (tracks.blobs >= 0).sum(axis=0)
        if (seeing > 1).any():
            self._crowded = stamp
        alone = self._crowded is None or stamp - self._crowded > _CROWD_TIME
        oldest = int(tracks.born.argmin()) if len(tracks) else None
        for slot, camera in enumerate(sightings.sensors):
            own = np.flatnonzero(sightings.slots == slot)
            row = (
                own[0]
                if alone and len(own) == 1
                else -1
                if oldest is None
                else tracks.blobs[oldest, slot]
            )
            if row >= 0 and self._is_due(kept := self._rays.setdefault(camera, deque())):
                ray = *sightings.origins[row], *sightings.rays[row], sightings.stated_angles[row]
                kept.append((now, *ray))
        speaks = oldest is not None and tracks.heard[oldest] == stamp
        if speaks and self._is_due(self._places):
            self._places.append((now, *(tracks.modes[oldest] @ tracks.means[oldest, :, :3])))
        if speaks or (alone and (len(tracks) < 2 or seeing.any())):
            self._note_sound(now, peaks)

    def cameras(self) -> dict[str, Rays]:
        tables = {name: self._fresh(rows) for name, rows in self._rays.items()}
        return {
            name: Rays(table[:, 0], table[:, 1:4], table[:, 4:7], table[:, 7])
            for name, table in sorted(tables.items())
            if len(table) > 1
        }

    def arrays(self) -> dict[str, Paths]:
        arrays = {}
        for name, kept in sorted(self._peaks.items()):
            if windows := [window for window in kept if self.latest - window[0] <= self._kept]:
                times = np.concatenate([np.full(len(pairs), time) for time, pairs, _ in windows])
                names = np.array([pair for _, pairs, _ in windows for pair in pairs])
                table = np.concatenate([values for _, _, values in windows])
                ends = table[:, :6].reshape(-1, 2, 3)
                arrays[name] = Paths(times, names, ends, table[:, 6], np.sqrt(table[:, 7]))
        return arrays

    def places(self) -> tuple[Array, Array]:
        """Return the times (n,) at which the oldest track was heard, and its places (n, 3)."""
        table = self._fresh(self._places).reshape(-1, 4)
        return table[:, 0], table[:, 1:]

    def _note_sound(self, now: float, peaks: Peaks) -> None:
        best = np.zeros(len(peaks.pairs), int)
        order = np.lexsort((-np.arange(len(peaks)), peaks.trusts))
        best[peaks.slots[order]] = order
        table = np.column_stack([peaks.ends.reshape(-1, 6), peaks.paths, peaks.deviations**2])
        wanted = ~peaks.steady[best] & peaks.within
        for array in set(peaks.sensors):
            slots = np.flatnonzero(wanted & (np.array(peaks.sensors) == array))
            if len(slots) and self._is_due(kept := self._peaks.setdefault(array, deque())):
                kept.append((now, [peaks.pairs[slot] for slot in slots], table[best[slots]]))

    def _is_due(self, kept: deque[Any]) -> bool:
        """Drop what is old from a queue of (time, ...), and say whether it takes a new entry."""
        while kept and self.latest - kept[0][0] > self._kept:
            kept.popleft()
        return not kept or self.latest - kept[-1][0] >= _SPACING

    def _fresh(self, rows: deque[tuple[float, ...]]) -> Array:
        return np.array([row for row in rows if self.latest - row[0] <= self._kept])

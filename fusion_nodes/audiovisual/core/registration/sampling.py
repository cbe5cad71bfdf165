"""When to compare the sensors, and at which tracks."""

from collections import Counter

import numpy as np

from fusion_nodes.audiovisual.core.filter.tracker import Tracker
from fusion_nodes.audiovisual.core.measurements import Blobs, Delays
from fusion_nodes.audiovisual.core.registration import readings
from fusion_nodes.audiovisual.core.registration.adjustment import TIME
from fusion_nodes.audiovisual.core.registration.readings import Sources
from fusion_nodes.geometry.arrays import Array, BoolArray
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.sensors.rig import Rig
from fusion_nodes.streams.stamps import NEVER, SECOND, seconds

CELL = 0.08
"""As a share of the usual range, like the shift of a sensor at fault."""

_SAMPLE_EVERY = SECOND * 24 // 100
_EAGER = 60
"""So many moments after a start or a change are sampled twice as often."""
_LONGEST_BRIDGE = SECOND // 4
"""The longest time between two sensors' measurements that are compared."""
_AT_ONCE = 4
"""How many of a crowd are sampled at one moment."""


class Sampler:
    def __init__(self) -> None:
        self.latest: dict[str, tuple[int, Blobs | Delays]] = {}
        """Each sensor's last measurements as it gave them, with their stamp."""
        self.motion: tuple[Transform, float] | None = None
        """How a rig that moves did so in its last step, and in how many seconds."""
        self.fresh: list[Array] = []
        self.moments, self._sampled, self._points = 0, NEVER, 0

    @property
    def is_eager(self) -> bool:
        return self.moments < _EAGER

    def sources(self, tracker: Tracker, stamp: int, rows: list[int]) -> Sources:
        means, covariances = tracker.states.select(rows).moments()
        places, velocities = means[:, :3], means[:, 3:6]
        if self.motion is not None:
            velocities = velocities + (self.motion[0].apply(places) - places) / self.motion[1]
        places = places + velocities * seconds(stamp - tracker.stamp)
        spreads = covariances[:, :3, :3], covariances[:, 3:6, 3:6]
        return Sources(places, velocities, *spreads, np.array([tracker.tracks[r].id for r in rows]))

    def _anchors(self, tracker: Tracker, stamps: dict[str, int]) -> list[int]:
        """Return the tracks to match with: those that cameras agree on, or else one sensor's."""
        named = [(r, t) for r, t in enumerate(tracker.tracks) if t.id and t.existence > 0.5]
        took = {n: [r for r, t in named if t.measured.get(n) == then] for n, then in stamps.items()}
        seen = [rows for name, rows in took.items() if rows and name in tracker.space.rig.cameras]
        views = Counter(row for rows in seen for row in rows)
        agreed = sorted(row for row, count in views.items() if count > 1)
        return agreed or max(seen or took.values(), key=len)

    def sample(
        self, rig: Rig, tracker: Tracker, names: list[str], states: Array, flipped: BoolArray
    ) -> None:
        """Add this moment's readings to `fresh`, if one is due. `rig` is as given."""
        stamp, moved = tracker.stamp, tracker.space.rig
        if stamp < self._sampled + _SAMPLE_EVERY // (1 + self.is_eager):
            return
        latest = {
            name: (then, data)
            for name, (then, data) in self.latest.items()
            if len(data) and stamp - then <= _LONGEST_BRIDGE and then > self._sampled
        }
        if len(latest) < 2:
            return
        rows = self._anchors(tracker, {name: then for name, (then, _) in latest.items()})
        if not len(rows):
            return
        self._sampled, self.moments = stamp, self.moments + 1
        sources, parts = self.sources(tracker, stamp, rows), {}
        wanted = (np.arange(len(rows)) + _AT_ONCE * self.moments) % len(rows) < _AT_ONCE
        for index, name in enumerate(names):
            if name not in latest:
                continue
            (then, data), flip = latest[name], flipped[index]
            age = seconds(then - stamp)
            places = sources.after(age + states[index, TIME])
            if isinstance(data, Blobs):
                read = data.flipped() if flip else data
                found = readings.blobs_of(moved.cameras[name], read, places)
                own = np.flatnonzero(wanted & (found >= 0))
                part = readings.blob_readings(rig.cameras[name], data, found[own])
            elif len(data := readings.clearest(rig, data)) and not data.steady:
                heard = data.flipped() if flip else data
                talker = readings.talker_of(moved, heard, sources._replace(places=places), True)
                own, wanted[talker] = np.full(len(data), talker), True
                part = readings.delay_readings(rig, name, data, tracker.parameters.array_error)
            else:
                continue
            part["age"], parts[index] = age, (own, part)
        cell = CELL * tracker.space.usual_range
        if parts and len(new := readings.of_sources(parts, sources, cell)):
            new["point"] += self._points
            new["stamp"], self._points = stamp, self._points + len(rows)
            self.fresh.append(new)

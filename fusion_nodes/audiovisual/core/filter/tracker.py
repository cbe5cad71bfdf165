"""Follow several sources: a multi-Bernoulli filter, updated by cameras and then by arrays."""

import math

import numpy as np

from fusion_nodes.audiovisual.core.filter import births, duplicates, hearing, matching, presence
from fusion_nodes.audiovisual.core.filter.fitting import Priors
from fusion_nodes.audiovisual.core.filter.modes import Chart
from fusion_nodes.audiovisual.core.filter.motion import Motion, confined, switched
from fusion_nodes.audiovisual.core.filter.pairings import Pairings
from fusion_nodes.audiovisual.core.filter.standing import StandingSounds
from fusion_nodes.audiovisual.core.filter.tracks import Track
from fusion_nodes.audiovisual.core.filter.update import (
    FORGOTTEN,
    Newcomers,
    Outcome,
    Sensing,
    update,
)
from fusion_nodes.audiovisual.core.observations import Peaks, Scan, Sightings, nuisance_memories
from fusion_nodes.audiovisual.core.parameters import LocaliserParameters
from fusion_nodes.audiovisual.core.space import Space
from fusion_nodes.geometry.arrays import MAX_COORDINATE, Array
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.streams.stamps import NEVER, SECOND, nanoseconds, seconds

MAX_SOURCES = 200

_CONFIRMED = 0.9
"""A probability of existence."""
_FALSE_BLOB_TIME = SECOND // 4
"""A detector repeats a mistake for this long, so one camera alone proves nothing sooner."""
_BREATH = 2 * SECOND // 5
"""After this silence, a voice that no camera sees is taken to stay where it is."""
_BRIEF = 0.15
"""Seconds. Over less, modes switch after a step's updates, in the chart that those use."""
_MERGE_EVERY = SECOND * 19 // 100
"""Named tracks are compared this often, and the others whenever they are measured."""
_TRANSIENTS = 0.1
"""Sounds in a window that are echoes or knocks, until the room has shown how many they are."""
_ECHOES = 10.0
"""The same in line with a talker: one in three windows, from a thirtieth of the directions."""
_LEARNING = 0.1
"""The weight of one scan in a running mean."""
_CAUTION = 0.5
"""The power on the modes' probabilities in gates, so that a sudden move is not lost."""
_TOLERATED, _INFLATION_RATE, _MOST_INFLATION = 0.07, 0.4, 15.0
"""The share of blobs that may be strained; beyond it, how fast and far the error grows."""


class Tracker:
    """Holds the `tracks`, and a row of `states` for each, in the rig's frame.

    While scans update them, the states are `_steps` in a `_chart`.
    """

    def __init__(self, space: Space, parameters: LocaliserParameters) -> None:
        self.space, self.parameters = space, parameters
        self._motion = Motion(
            parameters, nuisance_memories(space.rig, parameters.error_memory), space
        )
        self.stamp, self._merged, self._last_id = NEVER, NEVER, 0
        self.tracks, size = list[Track](), self._motion.size
        self.states = self._motion.start(np.empty((0, size)), np.empty((0, size, size)))
        self.inflation: dict[str, float] = {}
        """For each camera, a factor on the error that it states, where that proves too small."""
        self.pairings, self.dropped = Pairings(), 0
        """How many sources this step had beyond `MAX_SOURCES`."""
        self._standing = StandingSounds()
        self._unseen: float | None = None
        self._unheard, self._transients = 1.0, _TRANSIENTS
        """The expected numbers of sources that have no track yet, and of passing sounds."""

    def take_over(self, old: "Tracker") -> None:
        """Go on from the state of `old`, with this tracker's space and parameters."""
        if old._motion.size == self._motion.size:
            vars(self).update(
                vars(old), space=self.space, parameters=self.parameters, _motion=self._motion
            )

    def step(
        self,
        stamp: int,
        sightings: Sightings,
        peaks: Peaks,
        now_from_before: Transform | None = None,
    ) -> None:
        """Take one stamp's measurements, from a rig that may have moved since the last."""
        elapsed = 0.0 if self.stamp == NEVER else seconds(max(stamp - self.stamp, 0))
        self.stamp = max(stamp, self.stamp)
        if now_from_before is not None:
            self.states = self.states.moved(now_from_before)
        with np.errstate(all="ignore"):
            self._predict(elapsed)
            self._chart = Chart.about(self.states, self.origins())
            self._steps = self._chart.steps(self.states)
            if sightings.sensors:
                self._see(sightings)
            if len(peaks):
                self._hear(peaks)
            self.states = self._chart.states(switched(self._steps, elapsed * (elapsed < _BRIEF)))
            self._standing.note(self.stamp, self.tracks, self.states, peaks, self.space)
            self._manage(elapsed)
            self.pairings.step(self.stamp, self.tracks, self.states, sightings, peaks, self.space)

    def origins(self) -> Array:
        """Return the places (t, 3) of the tracks' anchors."""
        return np.array([self.space.origins[track.anchor] for track in self.tracks]).reshape(-1, 3)

    def _keep(self, kept: list[bool]) -> None:
        if not all(kept):
            rows = [row for row, stays in enumerate(kept) if stays]
            self.tracks, self.states = [self.tracks[row] for row in rows], self.states.select(rows)

    def _predict(self, elapsed: float) -> None:
        own, stamp = self.parameters, self.stamp
        if self._unseen is not None:
            known = sum(track.id > 0 for track in self.tracks)
            self._unseen = presence.unseen(self._unseen, known, elapsed)
        self._unheard = presence.unheard(self._unheard, elapsed)
        presence.predict(self.tracks, stamp, elapsed, own.coast_time, bool(self.space.rig.arrays))
        memory, silence = map(nanoseconds, (max(own.memory_time, own.coast_time), own.silence_time))
        kept = []
        for track in self.tracks:
            track.blobs, track.peaks, idle = {}, [], stamp - track.updated
            is_held = track.by_ear and track.id > 0 and idle <= silence
            is_likely = track.existence > FORGOTTEN and (track.by_ear or idle <= memory)
            kept.append(is_held or is_likely)
        self._keep(kept)
        if elapsed >= _BRIEF:
            chart = Chart.about(self.states, self.origins())
            self.states = chart.states(switched(chart.steps(self.states), elapsed))
        seated = [track.by_ear and stamp - track.updated > _BREATH for track in self.tracks]
        self.states = self._motion.predict(self.states, elapsed, seated)

    def _priors(self) -> Priors:
        """Return one cautious Gaussian for each track."""
        return Priors(self._chart, *self._steps.moments(_CAUTION))

    def _see(self, scan: Sightings) -> None:
        tracks, space, cameras = self.tracks, self.space, scan.sensors
        if self._unseen is None:
            self._unseen = float(np.bincount(scan.slots, minlength=1).max(initial=1))
        views, sensing = scan.in_view(self._chart.centres[:, :3]).tolist(), []
        for track, view in zip(tracks, views, strict=True):
            lately = (track.detection.setdefault(name, matching.NEW_DETECTION) for name in cameras)
            detection = [chance * is_in for chance, is_in in zip(lately, view, strict=True)]
            missed = math.prod(1 - chance for chance in detection)
            sensing.append(Sensing(track.visible, 1.0, missed, detection))
        if len(scan):
            priors, chances = self._priors(), [track.existence * track.visible for track in tracks]
            table = np.array([own.detection for own in sensing]).reshape(-1, len(cameras))
            expected = matching.Expected(priors, np.array(chances), table)
            groups, newcomers = matching.match(scan, expected, space, self._unseen), None
            if groups.fresh:
                members, points = groups.members[groups.fresh], groups.points[groups.fresh]
                first = members[np.arange(len(members)), (members >= 0).argmax(axis=1)]
                fixed = ((members >= 0).sum(axis=1) > 1) | (scan.face_ranges[first] > 0)
                seeds = births.seeds(space, points, scan.origins[first], fixed, self._motion.size)
                usual = matching.NEW_DETECTION * scan.in_view(points)
                newcomers = Newcomers(seeds, points, usual, self._unseen, [0.0] * len(points))
            outcome = update(tracks, sensing, priors, self._steps, scan, groups, newcomers, space)
            for track, active in zip(tracks, outcome.active, strict=True):
                track.visible = active
            self._learn_noise(scan, outcome)
            self._note(scan, outcome)
        else:
            for track, own in zip(tracks, sensing, strict=True):
                detected = 1 - own.missed
                track.existence = presence.after_miss(track.existence, track.visible * detected)
                track.visible = presence.after_miss(track.visible, detected)
        for track, view in zip(tracks, views, strict=False):
            for name, is_in in zip(cameras, view, strict=True):
                if is_in or name in track.blobs:
                    hit = 0.95 if name in track.blobs else 0.05
                    track.detection[name] += _LEARNING * (hit - track.detection[name])
        self._unseen *= (1 - matching.NEW_DETECTION) ** min(len(cameras), 2)

    def _hear(self, scan: Peaks) -> None:
        tracks, priors, space, unheard = self.tracks, self._priors(), self.space, self._unheard
        self._unheard *= 1 - presence.HEARD
        # Whoever has only now been seen is as likely to make this sound as any other newcomer.
        sensing = [
            Sensing(1.0, unheard, 1.0, scan.detection)
            if track.born == self.stamp
            else Sensing(track.sounding, presence.HEARD, 1.0, scan.detection)
            for track in tracks
        ]
        chances = [
            track.existence * max(own.active, presence.USUALLY_SOUNDING) * own.rate + 1e-12
            for track, own in zip(tracks, sensing, strict=True)
        ]
        talking = [row for row, track in enumerate(tracks) if track.sounding > 0.5 and track.id]
        untracked = unheard + self._transients
        groups, echoes = hearing.hear(scan, priors, chances, talking, space, untracked)
        if not len(groups.members):
            return
        groups, newcomers = self._standing.parted(self.stamp, groups, scan, tracks), None
        if groups.fresh:
            points, heard_by = groups.points[groups.fresh], groups.members[groups.fresh].tolist()
            heard_by = list(map(scan.arrays_of, heard_by))
            for point, arrays in zip(points, heard_by, strict=True):
                if (mirror := space.mirror(point, arrays)) and mirror[1]:
                    point[:] = mirror[0]
            origins = np.array([space.origins[arrays[0]] for arrays in heard_by])
            fixed = np.array([len(arrays) > 1 for arrays in heard_by])
            seeds = births.seeds(space, points, origins, fixed, self._motion.size)
            usual = np.array([scan.detection] * len(points))
            transients = [self._transients + _ECHOES * echoes[group] for group in groups.fresh]
            newcomers = Newcomers(seeds, points, usual, unheard, transients)
        outcome = update(tracks, sensing, priors, self._steps, scan, groups, newcomers, space)
        for row, (track, active) in enumerate(zip(tracks, outcome.active, strict=True)):
            if track.born != self.stamp or row in outcome.taken:
                track.sounding = active
        passing = sum(chance for group, chance in outcome.transients.items() if not echoes[group])
        self._transients += _LEARNING / 4 * (passing + _TRANSIENTS / 2 - self._transients)
        self._note(scan, outcome)

    def _learn_noise(self, scan: Sightings, outcome: Outcome) -> None:
        """Trust a camera less while too many of its blobs exceed their stated error."""
        named = [own for row, own in outcome.taken.items() if self.tracks[row].id]
        for slot, name in enumerate(scan.sensors):
            if used := [strained[slot] for members, strained in named if members[slot] >= 0]:
                change = math.exp(_INFLATION_RATE * (sum(used) / len(used) - _TOLERATED))
                inflation = self.inflation.get(name, 1.0) * change
                self.inflation[name] = min(max(inflation, 1.0), _MOST_INFLATION)

    def _note(self, scan: Scan, outcome: Outcome) -> None:
        """Take the updated states, add the new tracks, and record which sensors measured which."""
        self._steps, stamp, is_seen = outcome.steps, self.stamp, isinstance(scan, Sightings)
        taken = [(self.tracks[row], members) for row, (members, _) in outcome.taken.items()]
        usual = (1.0, presence.USUALLY_SOUNDING) if is_seen else (0.5, 1.0)
        born = [(Track(stamp, chance, *usual), members) for chance, members, _ in outcome.born]
        for track, members in taken + born:
            own = [(name, m) for name, m in zip(scan.sensors, members, strict=True) if m >= 0]
            for name, member in own:
                track.measured[name] = stamp
                if isinstance(scan, Sightings):
                    track.seen, track.blobs[name] = stamp, member
                    track.angles[name] = scan.stated_angles[member]
                else:
                    track.heard, track.steady = stamp, scan.steady[member]
                    track.peaks.append(member)
            # The anchor stays while it measures, but any camera comes before an array.
            has_lapsed = stamp - track.measured.get(track.anchor, NEVER) > SECOND // 2
            if has_lapsed or (is_seen and track.anchor in self.space.rig.arrays):
                track.anchor = own[0][0]
        if born:
            self.tracks = self.tracks + [track for track, _ in born]
            moments = zip(*(state for _, _, state in outcome.born), strict=True)
            states = self._motion.start(*map(np.array, moments))
            chart = Chart.about(states, self.origins()[-len(born) :])
            self._chart = self._chart.joined(chart)
            self._steps = self._steps.joined(chart.steps(states))

    def _manage(self, elapsed: float) -> None:
        self.states = confined(self.states, self.origins(), self.space, elapsed)
        variances = np.einsum("tmii->tmi", self.states.covariances)
        sound = (np.abs(self.states.means) < MAX_COORDINATE) & (variances < MAX_COORDINATE**2)
        self._keep((sound & (variances > 0)).all(axis=(1, 2)).tolist())
        self.dropped = 0
        if len(self.tracks) > MAX_SOURCES:
            surplus = set(sorted(self.tracks, key=duplicates.rank)[MAX_SOURCES:])
            self.dropped = round(math.fsum(track.existence for track in surplus))
            self._keep([track not in surplus for track in self.tracks])
        self._keep(duplicates.pooled(self.tracks))
        for row, track in enumerate(self.tracks):
            if track.heard == self.stamp and track.seen == NEVER:
                duplicates.unmirror(self.states, row, self.space, track.arrays())
        is_due = any(track.updated == self.stamp and not track.id for track in self.tracks)
        if len(self.tracks) > 1 and (is_due or self.stamp - self._merged >= _MERGE_EVERY):
            known = self.origins(), self.stamp, self.space, self._standing.barred
            self._merged = self.stamp
            self._keep(duplicates.merged(self.tracks, self.states, *known))
        for track in self.tracks:
            if not track.id and track.existence > _CONFIRMED:
                is_lone = len(track.measured) == 1 < len(self.space.origins) and track.seen != NEVER
                if not (is_lone and track.seen - track.born < _FALSE_BLOB_TIME):
                    track.id = self._last_id = self._last_id + 1

"""Follow several sources: a multi-Bernoulli filter, updated by cameras and then by arrays."""

import numpy as np

from fusion_nodes.audiovisual.core.filter import births, duplicates, hearing, matching, presence
from fusion_nodes.audiovisual.core.filter.fitting import Priors
from fusion_nodes.audiovisual.core.filter.motion import SHARES, Motion, blend, centred, confined
from fusion_nodes.audiovisual.core.filter.pairings import Pairings
from fusion_nodes.audiovisual.core.filter.standing import StandingSounds
from fusion_nodes.audiovisual.core.filter.tracks import NEVER, Tracks
from fusion_nodes.audiovisual.core.filter.update import Outcome, SensorModel, update
from fusion_nodes.audiovisual.core.observations import Peaks, Scan, Sightings, nuisance_memories
from fusion_nodes.audiovisual.core.parameters import LocaliserParameters
from fusion_nodes.audiovisual.core.space import Space
from fusion_nodes.geometry.arrays import MAX_COORDINATE, Array
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.sensors.rig import MAX_CAMERAS
from fusion_nodes.streams.stamps import SECOND, nanoseconds, seconds
from fusion_nodes.tracking import existence, ids
from fusion_nodes.tracking.kalman import Gaussians

MAX_SOURCES = 200

_CONFIRMED, _FORGOTTEN = 0.9, 0.002
"""Probabilities of existence."""
_FALSE_BLOB_TIME = SECOND // 4
"""A detector repeats a mistake for this long, so one camera alone proves nothing sooner."""
_BREATH = 2 * SECOND // 5
"""After this silence, a voice that no camera sees is taken to stay where it is."""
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
    """Holds the `tracks`, in the rig's frame. `sensors` numbers the arrays, then the cameras."""

    def __init__(self, space: Space, parameters: LocaliserParameters) -> None:
        self.space, self.parameters = space, parameters
        self.sensors = {name: column for column, name in enumerate(space.rig.arrays)}
        self._arrays = len(self.sensors)
        self._motion = Motion(
            parameters, nuisance_memories(space.rig, parameters.error_memory), space
        )
        self.stamp, self._last_id = NEVER, 0
        size = self._motion.size
        self.tracks = self._new(Gaussians(np.empty((0, size)), np.empty((0, size, size))))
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
        for name in sightings.sensors:
            self.sensors.setdefault(name, len(self.sensors))
        elapsed = 0.0 if self.stamp == NEVER else seconds(max(stamp - self.stamp, 0))
        self.stamp = max(stamp, self.stamp)
        if now_from_before is not None:
            self.tracks = self.tracks.moved(now_from_before)
        self._predict(elapsed)
        self.tracks.blobs = np.full((len(self.tracks), len(sightings.sensors)), -1)
        with np.errstate(all="ignore"):
            if sightings.sensors:
                self._see(sightings)
            if len(peaks):
                self._hear(peaks)
            self._manage(elapsed)
            self.pairings.step(self.stamp, self.tracks, sightings, peaks, self.space)

    def origins(self) -> Array:
        """Return the places (t, 3) of the tracks' anchors."""
        names = list(self.sensors)
        places = [self.space.origins[names[anchor]] for anchor in self.tracks.anchors.tolist()]
        return np.array(places).reshape(-1, 3)

    def arrays_of(self, row: int) -> list[str]:
        """Return the arrays that have lately heard a track, if no camera has ever seen it."""
        stamps, newest = self.tracks.measured[row], self.tracks.heard[row]
        heard = [
            name for name in self.space.rig.arrays if newest - stamps[self.sensors[name]] <= SECOND
        ]
        return heard if self.tracks.seen[row] == NEVER else []

    def _predict(self, elapsed: float) -> None:
        own, tracks, by_ear = self.parameters, self.tracks, self.tracks.by_ear
        if self._unseen is not None:
            self._unseen = presence.unseen(self._unseen, int(np.count_nonzero(tracks.ids)), elapsed)
        self._unheard, idle = presence.unheard(self._unheard, elapsed), self.stamp - tracks.updated
        presence.predict(tracks, self.stamp, elapsed, own.coast_time, bool(self._arrays))
        memory = nanoseconds(max(own.memory_time, own.coast_time))
        held = by_ear & (tracks.ids > 0) & (idle <= nanoseconds(own.silence_time))
        kept = held | ((tracks.existence > _FORGOTTEN) & (by_ear | (idle <= memory)))
        if not kept.all():
            self.tracks = tracks = tracks.select(kept)
        seated = (by_ear & (idle > _BREATH))[kept]
        states = Gaussians(tracks.means, tracks.covariances)
        tracks.modes, states = self._motion.predict(
            tracks.modes, states, self.origins(), elapsed, seated
        )
        tracks.means, tracks.covariances = states

    def _priors(self) -> tuple[Priors, Gaussians]:
        """Return one cautious Gaussian for each track, and its modes as steps from that mean."""
        tracks, origins, weights = self.tracks, self.origins(), self.tracks.modes**_CAUTION
        centres, outwards, steps = centred(
            tracks.modes, Gaussians(tracks.means, tracks.covariances), origins
        )
        offsets, spreads = blend((weights / weights.sum(axis=1, keepdims=True))[:, None], *steps)
        spreads = spreads[:, 0] + offsets.swapaxes(1, 2) * offsets
        return Priors(centres[:, 0], spreads, origins, outwards[:, 0]), steps

    def _see(self, scan: Sightings) -> None:
        tracks, (priors, modes), space = self.tracks, self._priors(), self.space
        columns = np.array([self.sensors[name] for name in scan.sensors])
        if self._unseen is None:
            self._unseen = float(np.bincount(scan.slots, minlength=1).max(initial=1))
        in_view = matching.in_view(space, scan, priors.means[:, :3])
        detection = tracks.detection[:, columns] * in_view
        missed = (1 - detection).prod(axis=1)
        if len(scan):
            expected = matching.Expected(priors, tracks.existence * tracks.visible, detection)
            groups = matching.match(scan, expected, space, self._unseen)
            first = groups.members[
                np.arange(len(groups.members)), (groups.members >= 0).argmax(axis=1)
            ]
            fixed = ((groups.members >= 0).sum(axis=1) > 1) | (scan.face_ranges[first] > 0)
            seeds = births.seeds(
                space, groups.points, scan.origins[first], fixed, self._motion.size
            )
            # While each track keeps its blobs, the groups lie at the tracks' own places.
            kept = np.array_equal(groups.points, priors.means[:, :3])
            views = in_view if kept else matching.in_view(space, scan, groups.points)
            usual = matching.NEW_DETECTION * views
            model = SensorModel(tracks.visible, 1.0, missed, detection, usual, self._unseen, 0.0)
            outcome = update(tracks, priors, modes, scan, groups, seeds, model, space)
            tracks.visible, tracks.blobs = outcome.active, outcome.members
            self._learn_noise(scan, outcome)
        else:
            tracks.existence = existence.after_miss(tracks.existence, tracks.visible * (1 - missed))
            tracks.visible = existence.after_miss(tracks.visible, 1 - missed)
        hits, lately = tracks.blobs >= 0, tracks.detection[:, columns]
        tracks.detection[:, columns] += (
            _LEARNING * (in_view | hits) * (np.clip(hits, 0.05, 0.95) - lately)
        )
        self._unseen *= (1 - matching.NEW_DETECTION) ** min(len(columns), 2)
        if len(scan):
            self._note(scan, outcome)

    def _hear(self, scan: Peaks) -> None:
        tracks, (priors, modes), space = self.tracks, self._priors(), self.space
        rate = presence.HEARD
        # Whoever has only now been seen is as likely to make this sound as any other newcomer.
        fresh = tracks.born == self.stamp
        active, rates = np.where(fresh, 1.0, tracks.sounding), np.where(fresh, self._unheard, rate)
        chances = tracks.existence * np.maximum(active, presence.USUALLY_SOUNDING) * rates + 1e-12
        groups = hearing.hear(scan, priors, chances, space, self._unheard + self._transients)
        if len(groups.members):
            groups = self._standing.parted(self.stamp, groups, scan, tracks.ids)
            heard_by = [
                sorted({scan.sensors[s] for s in np.flatnonzero(row >= 0)})
                for row in groups.members
            ]
            points = groups.points.copy()
            for point, arrays in zip(points, heard_by, strict=True):
                if (mirror := space.mirror(point, arrays)) and mirror[1]:
                    point[:] = mirror[0]
            origins = np.array([space.origins[arrays[0]] for arrays in heard_by])
            fixed = np.array([len(arrays) > 1 for arrays in heard_by])
            seeds = births.seeds(space, points, origins, fixed, self._motion.size)
            usual = np.broadcast_to(scan.detection, groups.members.shape)
            detection = np.broadcast_to(scan.detection, (len(tracks), len(scan.pairs)))
            talkers = priors.means[(tracks.sounding > 0.5) & (tracks.ids > 0), :3]
            echoes = hearing.are_echoes(points, origins, talkers)
            others = usual, self._unheard, self._transients + _ECHOES * echoes
            model = SensorModel(active, rates, np.ones(len(tracks)), detection, *others)
            outcome = update(
                tracks, priors, modes, scan, groups._replace(points=points), seeds, model, space
            )
            if self._standing.is_due(self.stamp):
                self._standing.note(self.stamp, tracks, self._lone_cameras(), scan, outcome.members)
            unheard = fresh & (outcome.members < 0).all(axis=1)
            tracks.sounding = np.where(unheard, tracks.sounding, outcome.active)
            self._transients += (
                _LEARNING / 4 * (outcome.transients @ ~echoes + _TRANSIENTS / 2 - self._transients)
            )
            self._note(scan, outcome)
        self._unheard *= 1 - rate

    def _lone_cameras(self) -> dict[int, Array]:
        """Return the camera's place for the row of each named track that only one camera sees."""
        seen = self.stamp - self.tracks.measured[:, self._arrays :] < SECOND
        seen &= ((seen.sum(axis=1) == 1) & (self.tracks.ids > 0))[:, None]
        names = list(self.sensors)[self._arrays :]
        return {row: self.space.origins[names[own]] for row, own in np.argwhere(seen).tolist()}

    def _learn_noise(self, scan: Sightings, outcome: Outcome) -> None:
        """Trust a camera less while too many of its blobs exceed their stated error."""
        used = (outcome.members >= 0) & (self.tracks.ids > 0)[:, None]
        excess = ((outcome.strained - _TOLERATED) * used).sum(axis=0) / np.maximum(
            used.sum(axis=0), 1
        )
        for name, change in zip(
            scan.sensors, np.exp(_INFLATION_RATE * excess).tolist(), strict=True
        ):
            self.inflation[name] = min(
                max(self.inflation.get(name, 1.0) * change, 1.0), _MOST_INFLATION
            )

    def _note(self, scan: Scan, outcome: Outcome) -> None:
        """Add the new tracks, and record which sensors have measured which."""
        members = outcome.members
        if (born := outcome.new_existence > _FORGOTTEN).any():
            new = self._new(Gaussians(outcome.new.means[born], outcome.new.covariances[born]))
            new.existence, members = (
                outcome.new_existence[born],
                np.vstack([members, outcome.new_members[born]]),
            )
            new.blobs = np.full((len(new), self.tracks.blobs.shape[1]), -1)
            if isinstance(scan, Sightings):
                new.visible[:], new.blobs = 1.0, outcome.new_members[born]
            else:
                new.sounding[:] = 1.0
            self.tracks = self.tracks.joined(new)
        tracks, (rows, slots) = self.tracks, np.nonzero(members >= 0)
        columns = np.array([self.sensors[name] for name in scan.sensors])[slots]
        tracks.measured[rows, columns] = self.stamp
        if isinstance(scan, Sightings):
            tracks.seen[rows] = self.stamp
            tracks.angles[rows, columns] = scan.stated_angles[members[rows, slots]]
        else:
            tracks.heard[rows], tracks.steady[rows] = self.stamp, scan.steady[members[rows, slots]]
        # The anchor stays while it measures, but any camera comes before an array.
        lapsed = self.stamp - tracks.measured[rows, tracks.anchors[rows]] > SECOND // 2
        better = lapsed | ((tracks.anchors[rows] < self._arrays) & (columns >= self._arrays))
        tracks.anchors[rows[better][::-1]] = columns[better][::-1]

    def _new(self, states: Gaussians) -> Tracks:
        count, columns = len(states.means), self._arrays + MAX_CAMERAS
        means, covariances = self._motion.start(*states)
        return Tracks(
            modes=np.tile(SHARES, (count, 1)),
            means=means,
            covariances=covariances,
            existence=np.zeros(count),
            visible=np.full(count, 0.5),
            sounding=np.full(count, presence.USUALLY_SOUNDING),
            steady=np.zeros(count, bool),
            detection=np.full((count, columns), matching.NEW_DETECTION),
            measured=np.full((count, columns), NEVER),
            angles=np.zeros((count, columns)),
            anchors=np.zeros(count, int),
            seen=np.full(count, NEVER),
            heard=np.full(count, NEVER),
            born=np.full(count, self.stamp),
            ids=np.zeros(count, int),
            blobs=np.empty((count, 0), int),
        )

    def _manage(self, elapsed: float) -> None:
        tracks = self.tracks
        states = confined(
            Gaussians(tracks.means, tracks.covariances), self.origins(), self.space, elapsed
        )
        tracks.means, tracks.covariances = states
        variances = np.einsum("tmii->tmi", tracks.covariances)[..., :6]
        finite = (np.abs(tracks.means) < MAX_COORDINATE).all(axis=(1, 2)) & (tracks.existence >= 0)
        sound = finite & ((variances > 0) & (variances < MAX_COORDINATE**2)).all(axis=(1, 2))
        self.dropped = 0
        if len(tracks) > MAX_SOURCES:
            surplus = np.argsort(-(tracks.existence + (tracks.ids > 0)), kind="stable")[
                MAX_SOURCES:
            ]
            sound[surplus], self.dropped = (
                False,
                round(tracks.existence[surplus].sum()),
            )
        if not sound.all():
            self.tracks = tracks = tracks.select(sound)
        self.tracks = tracks = duplicates.pooled(tracks)
        unseen = np.flatnonzero(tracks.seen == NEVER).tolist()
        arrays = {row: self.arrays_of(row) for row in unseen}
        for row in unseen:
            if tracks.heard[row] == self.stamp:
                duplicates.unmirror(tracks, row, self.space, arrays[row])
        if len(tracks) > 1:
            known = self.origins(), tracks.by_ear, arrays, self._arrays
            barred = self._standing.barred(tracks.ids)
            self.tracks = tracks = duplicates.merged(tracks, self.stamp, self.space, *known, barred)
        lone = ((tracks.measured != NEVER).sum(axis=1) == 1) & (tracks.seen != NEVER)
        waits = (
            lone & (tracks.seen - tracks.born < _FALSE_BLOB_TIME) & (len(self.space.origins) > 1)
        )
        confirmed = (tracks.existence > _CONFIRMED) & ~waits
        tracks.ids, self._last_id = ids.with_new_ids(tracks.ids, confirmed, self._last_id)

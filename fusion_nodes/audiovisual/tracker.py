"""Follow several sources: update them, find new ones, repair wrong ones and drop lost ones."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from fusion_nodes.audiovisual.association import learn_credit, share_peaks, share_sightings
from fusion_nodes.audiovisual.motion import Gaussian, Motion
from fusion_nodes.audiovisual.observations import Peak, Sighting
from fusion_nodes.audiovisual.search import MAX_SOURCES, find_sources, is_convincing, other_sounds
from fusion_nodes.audiovisual.settings import LocaliserParameters
from fusion_nodes.audiovisual.solver import Fix
from fusion_nodes.audiovisual.space import Space
from fusion_nodes.audiovisual.track import RECENT, PersistentErrors, Track
from fusion_nodes.geometry.arrays import MAX_COORDINATE, Array
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.streams.stamps import SECOND, nanoseconds, seconds

_SAME_PLACE = 11.3
"""The 99% point of a squared distance in three dimensions."""
_PROOF, _FIRST_PROOF = 12.0, 7.0
"""The evidence that makes a track real: beside others, and in an empty room."""
_CHALLENGES = 3
_MISSES = 3
_LISTENING = SECOND // 10
"""How often to search by ear while somebody is known."""
_FASTEST = 3.0
"""m/s, by which a source may have outrun its filter."""


class Tracker:
    """Holds the tracks, in the fixed frame between steps."""

    def __init__(self, space: Space, parameters: LocaliserParameters) -> None:
        self.parameters = parameters
        self.errors = PersistentErrors(space, parameters)
        self.tracks: list[Track] = []
        self.credit: dict[str, float] = {}
        """For each array, a factor on the odds that a peak is right, learnt in this room."""
        self.inflation: dict[str, float] = {}
        """For each camera, a factor on the error that it states, where that proves too small."""
        self.speaker = ""
        self._stamp = self._interval = 0
        self._searched: int | None = None
        self._ids = itertools.count(1)

    def step(
        self,
        stamp: int,
        images: Sequence[Sequence[Sighting]],
        peaks: Sequence[Peak],
        rig_from_fixed: Transform | None = None,
    ) -> None:
        """Take each camera's sightings and all peaks. Tracks are left in the rig's frame."""
        self._interval, self._stamp = max(stamp - self._stamp, 0), max(stamp, self._stamp)
        elapsed = seconds(self._interval)
        self.tracks = [track for track in self.tracks if self._is_alive(track)]
        for track in self.tracks:
            track.state = track.motion.predict(track.state, elapsed, self._idle(track) > 2 * RECENT)
            if self._idle(track) - self._interval <= RECENT < self._idle(track):
                track.state = track.motion.unwatched(track.state)
            track.sightings, track.peaks, track.match = [], [], 0.0
        self.move(rig_from_fixed)
        known = {track: (track.state, track.updated) for track in self.tracks}
        if self.tracks:
            self._update(images, peaks)
        for track, (before, updated) in known.items():
            if track.updated > updated:
                track.motion.adapt(before, track.state, seconds(track.updated - updated))
        self._search([sighting for image in images for sighting in image], peaks)
        self._merge()
        self._tidy(elapsed)

    def move(self, target_from_source: Transform | None) -> None:
        if target_from_source is not None:
            for track in self.tracks:
                track.state = track.state.moved(target_from_source)

    def reported(self) -> list[Track]:
        """Return the tracks that are real and present."""
        coast = nanoseconds(self.parameters.coast_time)
        return [
            track
            for track in self.tracks
            if track.id and (self._idle(track) <= coast or self._is_held(track))
        ]

    def _idle(self, track: Track) -> int:
        return self._stamp - track.updated

    def _is_held(self, track: Track) -> bool:
        """Silence is no sign that a speaker has left, if no camera was seeing them."""
        waiting = seconds(self._idle(track)) <= self.parameters.silence_time
        return waiting and bool(track.id) and track.id == self.speaker and track.by_ear

    def _is_alive(self, track: Track) -> bool:
        """A track with a short past gets little time, but a few steps however slow they are."""
        own, idle = self.parameters, self._idle(track)
        silence = own.silence_time if track.by_ear else 0.0
        if seconds(idle) > max(own.memory_time, own.coast_time, silence):
            return False
        earned = 3 * (track.updated - track.born) if track.id else 0
        return idle <= RECENT + earned or track.misses < _MISSES or self._is_held(track)

    def _update(self, images: Sequence[Sequence[Sighting]], peaks: Sequence[Peak]) -> None:
        for image in filter(None, images):
            self.inflation[image[0].sensor] = share_sightings(
                self.tracks, image, self._stamp, self.errors
            )
        cameras = self.errors.space.rig.cameras
        for track in self.tracks:
            if track.sightings:
                # A lamp or a poster persists too, so one camera alone proves little at a time.
                together = len(track.recent(self._stamp) & cameras.keys()) > 1
                most = 5.0 if together else 1.0 + (len(cameras) == 1)
                least = 0.5 if not track.misses and (track.id or together) else -most
                track.evidence += min(max(track.match, least), most)
            elif not track.id and any(
                image[0].sensor in track.sensors for image in images if image
            ):
                track.evidence -= 1.0
        if peaks:
            hearings = share_peaks(self.tracks, peaks, self._stamp, self.errors)
            for track, (hearing, chance) in zip(self.tracks, hearings, strict=True):
                if track.peaks or (track.by_ear and not track.id):
                    track.evidence += min(max(hearing.evidence * chance, -1.0), 6.0) / 2 - 0.2
                if track.id and chance > 0.2:
                    learn_credit(self.credit, hearing, chance)

    def _search(self, sightings: Sequence[Sighting], peaks: Sequence[Peak]) -> None:
        """Look for sources in what no track took, and in what only a weakly fixed one did."""
        cameras, space = self.errors.space.rig.cameras, self.errors.space
        owners: dict[Sighting | Peak, Track] = {}
        unheard, firm = list(peaks), set()
        pairs = min(len({peak.pair for peak in peaks}), 12)
        for track in self.tracks:
            owners.update(dict.fromkeys([*track.sightings, *track.peaks], track))
            is_firm = len(track.recent(self._stamp) & cameras.keys()) > 1
            if is_firm:
                firm.update(track.sightings)
            if track.peaks and (is_firm or 2 * len(track.peaks) > pairs):
                unheard = other_sounds(unheard, track.peaks)
        unseen = [sighting for sighting in sightings if sighting not in firm]
        if all(item in owners for item in (*unseen, *unheard)) and (
            len({sighting.sensor for sighting in unseen}) < 2
        ):
            return
        known = any(track.id for track in self.reported())
        listen = not known or self._searched is None or self._stamp - self._searched >= _LISTENING
        if listen and unheard:
            self._searched = self._stamp
        fixes = find_sources(unseen, unheard, space, listen)
        # Amid false blobs two rays meet by chance, so only a clean start is believed at once.
        clean = not self.tracks and all(len(fix.sightings) != 1 for fix in fixes[1:])
        for fix in fixes:
            claimants = [*map(owners.get, fix.sightings), *map(owners.get, fix.peaks)]
            rivals = [track for track in self.tracks if track in claimants]
            if not rivals:
                proven = len(fix.sightings) > 2 and (clean or fix.evidence > _PROOF + 4)
                self._start(fix, proven or (clean and is_convincing(fix, space, fix is fixes[0])))
            elif len(rivals) > 1 or None in claimants:
                self._challenge(fix, rivals)

    def _start(self, fix: Fix, real: bool) -> None:
        """Give a fix to a track that has lost its source, or to a new one."""
        for track in self.tracks if len(fix.sensors) > 1 and fix.sightings else ():
            if track.id and not track.sightings and not track.peaks:
                idle = min(self._idle(track), RECENT)
                slack = (0.1 + _FASTEST * seconds(idle)) ** 2 / _SAME_PLACE * np.eye(3)
                if _coincide(
                    track.position, track.covariance + slack, fix.position, fix.covariance
                ):
                    outrun = self._idle(track) <= RECENT and track.covariance.trace() < 0.1
                    self._restart(track, fix, boost=3.0 if outrun else 1.0)
                    return
        if len(self.tracks) >= MAX_SOURCES:
            return
        state, motion = self._first_state(fix)
        track = Track(state, motion, fix.sensors[0], self._stamp, self._stamp, {})
        track.evidence = min(max(fix.evidence, 0.0), 2.0) if len(fix.sensors) > 1 else 0.0
        self._take(track, fix)
        self.tracks.append(track)
        if real:
            track.id, track.evidence = str(next(self._ids)), _FIRST_PROOF

    def _challenge(self, fix: Fix, rivals: list[Track]) -> None:
        """Restart a track at a fix that explains more, once several such fixes agree."""
        track, count = _senior(rivals), 1
        if track.challenge is not None:
            last, stamp, agreed = track.challenge
            drift = (0.05 + seconds(self._stamp - stamp)) ** 2 / 4 * np.eye(3)
            same = _coincide(last.position, last.covariance + drift, fix.position, fix.covariance)
            if same and self._stamp - stamp <= 2 * max(RECENT, self._interval):
                count += agreed
        track.challenge = fix, self._stamp, count
        if count >= _CHALLENGES:
            self.tracks = [other for other in self.tracks if other is track or other not in rivals]
            fits = _coincide(track.position, track.covariance, fix.position, fix.covariance)
            if len(fix.sightings) > 1 or not fits:
                self._restart(track, fix)
            track.challenge = None

    def _restart(self, track: Track, fix: Fix, boost: float = 1.0) -> None:
        track.state, track.motion = self._first_state(fix, boost)
        track.anchor = fix.sensors[0]
        self._take(track, fix)

    def _first_state(self, fix: Fix, boost: float = 1.0) -> tuple[Gaussian, Motion]:
        distance = float(np.linalg.norm(fix.position - self.errors.space.origin_of(fix.sensors[0])))
        motion = Motion(self.parameters, distance, boost)
        return motion.start(fix.position, self.errors.widened(fix)), motion

    def _take(self, track: Track, fix: Fix) -> None:
        track.sightings, track.peaks, track.updated = fix.sightings, fix.peaks, self._stamp
        track.sensors.update(dict.fromkeys(fix.sensors, self._stamp))
        track.seen = self._stamp if fix.sightings else track.seen
        if fix.peaks:
            track.voice.note(self._stamp, 0.9, fix.peaks)

    def _merge(self) -> None:
        """Make one of two live tracks that are at one place, unless a camera sees both."""
        live = [track for track in self.tracks if self._idle(track) <= RECENT]
        if len(live) < 2:
            return
        cameras = self.errors.space.rig.cameras.keys()
        seeing = {track: track.recent(self._stamp) & cameras for track in live}
        for a, b in itertools.combinations(live, 2):
            if seeing[a] & seeing[b] or a not in self.tracks or b not in self.tracks:
                continue
            # Two lone rays may cross by chance: only a challenge joins those.
            if len(seeing[a]) == len(seeing[b]) == 1:
                continue
            if _coincide(a.position, a.covariance, b.position, b.covariance):
                kept = max((a, b), key=lambda t: (len(seeing[t]), bool(t.id), -t.born))
                senior = _senior([a, b])
                kept.id, kept.born = senior.id, senior.born
                self.tracks.remove(b if kept is a else a)

    def _tidy(self, elapsed: float) -> None:
        space, anybody = self.errors.space, bool(self.reported())
        for track in list(self.tracks):
            track.choose_anchor(self._stamp, list(space.rig.cameras))
            origin = space.origin_of(track.anchor)
            track.state = track.state.centred(space, origin, elapsed).confined(space, origin)
            if track.seen is None:
                _unmirror(track, space)
            track.misses = track.misses + 1 if self._idle(track) else 0
            if not _is_sound(track.state) or track.evidence < (2.0 if track.id else -1.5):
                self.tracks.remove(track)
            elif not track.id and track.evidence >= (_PROOF if anybody else _FIRST_PROOF):
                track.id, anybody = str(next(self._ids)), True
            track.evidence = min(track.evidence, 4 * _PROOF)


def _unmirror(track: Track, space: Space) -> None:
    """Bring back a track that noise has carried through the plane of a level array.

    An upright array is left alone: on a robot that turns, the filter does learn its side.
    """
    mirror = space.mirror(track.position, track.sensors)
    if mirror is not None and mirror[1]:
        step = mirror[0] - track.position
        if step[2] ** 2 > 0.9 * (step @ step):
            flip = np.eye(3) - 2 * np.outer(step, step) / (step @ step)
            track.state = track.state.moved(Transform(flip, mirror[0] - flip @ track.position))


def _senior(tracks: Sequence[Track]) -> Track:
    return min(tracks, key=lambda track: (not track.id, track.born))


def _coincide(a: Array, covariance_a: Array, b: Array, covariance_b: Array) -> bool:
    offset, covariance = a - b, covariance_a + covariance_b
    if offset.dot(offset) > _SAME_PLACE * sum(covariance.diagonal().tolist()):
        return False
    return bool(offset @ np.linalg.solve(covariance, offset) < _SAME_PLACE)


def _is_sound(state: Gaussian) -> bool:
    """Say whether position and velocity are finite, with a positive definite covariance."""
    if not math.hypot(*state.mean.tolist()) < MAX_COORDINATE:
        return False
    try:
        root = np.linalg.cholesky(state.covariance[:6, :6])
        return bool(sum(root.diagonal().tolist()) < MAX_COORDINATE)
    except np.linalg.LinAlgError:
        return False

"""The running estimate. All timing is by stamps, so a replay gives what the live node gave."""

import contextlib
import dataclasses
from collections.abc import Sequence

import numpy as np

from fusion_nodes.audiovisual.core.estimates import Source
from fusion_nodes.audiovisual.core.filter.tracker import Tracker
from fusion_nodes.audiovisual.core.measurements import Blobs, Delays
from fusion_nodes.audiovisual.core.parameters import LocaliserParameters
from fusion_nodes.audiovisual.core.registration import corrections, readings
from fusion_nodes.audiovisual.core.registration.adjustment import STATES, TIME, Work, linearised
from fusion_nodes.audiovisual.core.registration.conventions import Conventions
from fusion_nodes.audiovisual.core.registration.readings import READING
from fusion_nodes.audiovisual.core.registration.sampling import CELL, Sampler
from fusion_nodes.audiovisual.core.registration.suspicion import suspicion_of
from fusion_nodes.audiovisual.core.registration.verdict import (
    Priors,
    Verdict,
    credible,
    has_drifted,
    judge,
)
from fusion_nodes.audiovisual.core.space import Space
from fusion_nodes.geometry.arrays import Array, BoolArray
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.sensors.rig import Rig
from fusion_nodes.streams.stamps import NEVER, SECOND
from fusion_nodes.tracking.registration import has_changed, joined_records

_SOLVE_EVERY = SECOND * 95 // 100
_PART_EVERY = SECOND // 100
"""The time of data for which one part of the `Work` of a solve is done; at ease, twice that."""
_AT_EASE = 4
"""While nothing changes, the window is adjusted at every so many turns."""
_RECENT, _PATIENCE = 3 * SECOND, 10 * SECOND
"""The time in which a change must show, and for which a sensor that nothing fits is judged."""
_SOUND_TURN, _SOUND_TIME = 0.003, 0.01
_CAMERA_TURN, _ARRAY_TURN, _FAULTY_TIME = 0.05, 0.3, 0.4
"""Standard deviations, in radians and seconds: of a sound sensor, and of one at fault."""
_UNDERSTATED = 1.5
"""Noise is scaled up once it is clearly this many times what is stated."""
_CAP, _CHANGE = 9.0, 2.0
"""The most that one reading's chi-square counts, and by how much a change moves their mean."""


class Registration:
    """Sensors are numbered in the order of `names`."""

    def __init__(self, parameters: LocaliserParameters) -> None:
        self.parameters = parameters
        self.names: list[str] = []
        self.verdict: Verdict | None = None
        self.priors = Priors(np.zeros((0, STATES)), np.zeros((0, STATES)))
        self.states, self.scales = np.zeros((0, STATES)), np.zeros(0)
        """The corrections; `scales` multiply the stated standard deviations."""
        self.flipped, self.unfit, self.left_out = np.zeros((3, 0), bool)
        """Which are read by the other convention, which nothing fits, and which are not used."""
        self.reach = np.zeros((0, 0))
        """The covariance of the states, with the faults that are suspected but not corrected."""
        self._window, self._sampler = np.zeros(0, READING), Sampler()
        self._solved, self._worked, self._turns = NEVER, NEVER, 0
        self._work: Work[None] | None = None
        self._is_urgent = False
        """Whether the solve under way has met a change, so that it does not pause."""
        self._ease, self._conventions = 0, Conventions()
        self._angles, self._alarmed, self._is_unsure = np.zeros(0), NEVER, False
        self._posteriors: dict[bytes, tuple[Array, Array]] = {}

    def moved(self, rig: Rig) -> Rig:
        """Return a rig with its sensors where they seem to be, and number any new ones."""
        if new := [name for name in (*rig.cameras, *rig.arrays) if name not in self.names]:
            self.names, self.verdict, more = [*self.names, *new], None, (0, len(new))
            self._conventions, self._work = Conventions(), None
            self.states = np.pad(self.states, (more, (0, 0)))
            self.scales = np.pad(self.scales, more, constant_values=1.0)
            flags = self.flipped, self.unfit, self.left_out
            self.flipped, self.unfit, self.left_out = np.pad(flags, ((0, 0), more))
        if not self.parameters.correct_sensors:
            return rig
        return corrections.moved_rig(rig, dict(zip(self.names, self.states, strict=True)))

    def corrected(
        self, stamp: int, data: Sequence[Blobs | Delays], tracker: Tracker
    ) -> list[Blobs | Delays]:
        """Note a step's measurements, and return those to use, before the `tracker` has them."""
        rig, kept, sources = tracker.space.rig, [], None
        named = [row for row, track in enumerate(tracker.tracks) if track.id]
        for own in data:
            name = own.camera if isinstance(own, Blobs) else rig.array_of[own.pairs[0][0]]
            self._sampler.latest[name], index = (stamp, own), self.names.index(name)
            if not self.parameters.correct_sensors:
                kept.append(own)
            elif not self.left_out[index]:
                own = _scaled(own, float(self.scales[index]))
                own = own.flipped() if self.flipped[index] else own
                if (time := self.states[index, TIME]) and len(own) and named:
                    sources = sources or self._sampler.sources(tracker, stamp, named)
                    own = (
                        corrections.blobs_at_stamp(rig.cameras[name], own, time, sources)
                        if isinstance(own, Blobs)
                        else corrections.delays_at_stamp(rig, own, time, sources)
                    )
                kept.append(own)
        return kept

    def observe(self, rig: Rig, tracker: Tracker, motion: tuple[Transform, float] | None) -> bool:
        """Learn from the step that the `tracker` has taken, and say whether a sensor has moved.

        `rig` is as given. `motion` is how it has moved since the last step, and in what time.
        """
        stamp, before, sampler = tracker.stamp, self.states, self._sampler
        sampler.motion = motion or sampler.motion
        with np.errstate(all="ignore"):
            with contextlib.suppress(np.linalg.LinAlgError):
                sampler.sample(rig, tracker, self.names, self.states, self.flipped)
            if not self._work and sampler.fresh and stamp >= self._solved + _SOLVE_EVERY:
                self._solved, self._work = stamp, self._solve(tracker.space)
            while self._work and (self._worked < stamp or self._is_urgent):
                self._worked += _PART_EVERY * (2 if self._ease >= _AT_EASE else 1)
                try:
                    next(self._work)
                except (StopIteration, np.linalg.LinAlgError):
                    self._work, self._is_urgent = None, False
        self._worked = self._worked if self._work else stamp
        return before is not self.states and bool(before.any() or self.states.any())

    def widened(self, sources: list[Source], space: Space) -> list[Source]:
        """Add to the sources' regions what is unknown of the corrections of their sensors."""
        doubted = self._conventions.doubted
        is_needed = doubted is not None or self._is_unsure
        if not (self.parameters.correct_sensors and self.verdict and sources and is_needed):
            return sources
        used = [
            [own.sensors.get(name, NEVER) >= newest - SECOND // 2 for name in self.names]
            for own in sources
            for newest in [max(own.sensors.values())]
        ]
        rivals = np.zeros((len(sources), len(self.names), 3))
        for index, name in enumerate(self.names):
            if doubted is not None and doubted[index] and name in space.rig.cameras:
                places = np.array([source.position for source in sources])
                rivals[:, index] = corrections.other_kind_of_ray(space.rig.cameras[name], places)
        origins = np.array([space.origins[name] for name in self.names])
        return corrections.widened(sources, origins, used / self._angles**2, self.reach, rivals)

    def posterior(self, verdict: Verdict, at_fault: BoolArray) -> tuple[Array, Array]:
        """Return all states and their covariance, if these groups (sensors, 3) are at fault."""
        # Most sensors' health asks the same, and does so every second.
        if (key := at_fault.tobytes()) not in self._posteriors:
            self._posteriors[key] = verdict.fit.evidence.posterior(self.priors.given(at_fault))
        return self._posteriors[key]

    def _solve(self, space: Space) -> Work[None]:
        sampler, most = self._sampler, self.parameters.health_places
        self._window = readings.thinned(
            joined_records([self._window, *sampler.fresh], READING), most
        )
        sampler.fresh, self._turns, self.priors = [], self._turns + 1, self._priors(space)
        has_forgotten = yield from self._forget_what_has_changed()
        if has_forgotten or (yield from self._forget_what_has_drifted()):
            self._ease, sampler.moments, self._conventions = 0, 0, Conventions()
            self.priors = self._priors(space)
        if self._ease >= _AT_EASE and not sampler.is_eager and self._turns % _AT_EASE:
            return
        verdict, unfit = yield from self._judge(space)
        suspicion = verdict and suspicion_of(verdict, self.priors)
        yield
        if suspicion and suspicion.began:
            (sensor, stamp), window = suspicion.began, self._window
            self._window = window[(window["sensor"] != sensor) | (window["stamp"] >= stamp)]
            self._alarmed, self._ease, sampler.moments = self._solved + _PATIENCE, 0, 0
            self.priors = self._priors(space)
            verdict, unfit = yield from self._judge(space)
            suspicion = verdict and suspicion_of(verdict, self.priors)
        if verdict and suspicion:
            if not np.isfinite(reach := verdict.faults.covariance + suspicion.reach).all():
                return
            self.reach, self._is_unsure = reach, bool(reach.any())
            self._ease *= not suspicion.reach.any()
        self._adopt(verdict, unfit, space.rig)

    def _judge(self, space: Space) -> Work[tuple[Verdict | None, BoolArray]]:
        """Judge the sensors that some correction fits; and say which ones none does."""
        used, unfit = credible(self._window), np.zeros(len(self.names), bool)
        kinds = self._flippable(space.rig)
        for attempt in range(len(self.names)):
            if not len(used):
                break
            yield
            verdict = yield from judge(used, self.states, self.flipped, self.priors)
            if not attempt:
                verdict = yield from self._conventions.best(
                    verdict, self.priors, *kinds, space.usual_range
                )
            yield
            misfits = verdict.misfits() * self.priors.faulty.any(axis=1)
            if misfits[worst := int(misfits.argmax())] <= 1:
                return verdict, unfit
            unfit[worst], cameras = not verdict.is_echoing(worst), used["sensor"][used["is_blob"]]
            if not len(used := credible(used[used["sensor"] != worst])) and worst in cameras:
                unfit[cameras] = True  # With no witness left, it may be any of them.
            self._alarmed, self.priors = NEVER, self.priors._replace(alarmed=False)
        return None, unfit

    def _flippable(self, rig: Rig) -> tuple[BoolArray, BoolArray]:
        """Return the cameras whose two kinds of pixel differ, and the arrays."""
        lenses = {name: camera.lens for name, camera in rig.cameras.items()}
        differ = [
            n for n, own in lenses.items() if own.is_distorted or own.rectified_matrix is not None
        ]
        free = np.array(self.names) != self.parameters.reference_sensor
        return np.isin(self.names, differ) & free, np.isin(self.names, list(rig.arrays)) & free

    def _adopt(self, verdict: Verdict | None, unfit: BoolArray, rig: Rig) -> None:
        count, before = len(self.names), (self.states, self.scales)
        self.verdict, self.unfit, self._posteriors = verdict, unfit, {}
        self.states, self.scales = np.zeros((count, STATES)), np.ones(count)
        self.left_out = np.zeros(count, bool)
        old = self._window["stamp"] < self._solved - _PATIENCE
        if verdict is not None:
            self.states, self.flipped, fit = verdict.states, verdict.flipped, verdict.fit
            least = fit.variances * np.exp(-2 * np.sqrt(2 / (fit.worth + 1e-9)))
            limits = np.where(before[1] > 1, _UNDERSTATED, _UNDERSTATED**2)
            self.scales = np.where(least > limits, np.sqrt(fit.variances), 1.0)
            used = verdict.readings
            angles = verdict.mean_of(
                used["angle"] * np.sqrt(self.scales[used["sensor"]] ** 2 + used["slack"])
            )
            self._angles = np.nan_to_num(angles, nan=self.parameters.array_error + 0.01)
            rows = np.minimum(np.searchsorted(used["point"], self._window["point"]), len(used) - 1)
            same = used["point"][rows] == self._window["point"]
            self._window["place"][same] = used["place"][rows[same]]
            readings.smooth_motion(self._window)
            # What an array hears may be out of sight, so only cameras can be proved useless.
            self.left_out = unfit & np.array([name in rig.cameras for name in self.names])
        self._window = self._window[~(old & unfit[self._window["sensor"]])]
        steady = (np.abs(self.states - before[0]) <= 3 * self.priors.sound).all()
        self._ease = self._ease + 1 if steady and (verdict or unfit.any()) else 0

    def _forget_what_has_changed(self) -> Work[bool]:
        """Drop the older readings of each sensor that has just begun to fit far worse or better."""
        window = self._window
        recent = window["stamp"] > self._solved - _RECENT
        if self.verdict is None or recent.all():
            return False
        sensors, count = window["sensor"], len(self.names)
        rows = linearised(window, self.states, self.flipped)
        squares = (rows[:, :, 10] ** 2).sum(axis=1) / (1 + window["is_blob"])
        squares = np.minimum(squares / (self.scales[sensors] ** 2 + window["slack"]), _CAP)
        sums, counts = (
            np.bincount(2 * sensors + recent, values, 2 * count).reshape(-1, 2)
            for values in (squares, None)
        )
        means = sums / counts
        changed = (np.abs(means[:, 1] - means[:, 0]) > _CHANGE) & (counts.min(axis=1) >= 6)
        self._is_urgent = bool(changed[sensors[window["is_blob"]]].any())
        yield
        if not changed.any() or not len(lately := credible(window[recent])):
            return False
        # The estimate may merely be vague at a new place, so the two stretches are compared.
        before, after = (
            self.verdict,
            (yield from judge(lately, self.states, self.flipped, self.priors)),
        )
        is_new = after.blame.any() and not (before.blame.any() or self.priors.alarmed)
        prior = self.priors.faulty.ravel()
        if not (is_new or has_changed(before.fit.evidence, after.fit.evidence, prior)):
            noisier = np.abs(np.log((after.fit.variances + 1) / (before.fit.variances + 1))) > 1
            changed &= noisier | (after.misfits() > 1)
        # A sound from elsewhere misfits too, but no correction makes it follow the source.
        is_camera = after.mean_of(after.readings["is_blob"])
        changed &= (is_camera == 1) | ((is_camera == 0) & (after.misfits() <= 1))
        # It may have changed only a moment ago.
        self._window = window[(window["stamp"] > self._solved - _RECENT // 2) | ~changed[sensors]]
        if changed.any() and (before.blame.any() or after.blame.any()):
            self._alarmed = self._solved + _PATIENCE
        return bool(changed.any())

    def _forget_what_has_drifted(self) -> Work[bool]:
        """A knock may show only later, and a fit to both sides of it is then sure but wrong."""
        verdict, window = self.verdict, self._window
        if (
            verdict is None
            or not verdict.blame.any()
            or self._turns % min(2 + self._ease, 2 * _AT_EASE)
        ):
            return False
        middle = int(np.median(verdict.readings["stamp"]))
        if drifted := (yield from has_drifted(verdict, middle, self.priors)):
            self._alarmed = self._solved + _PATIENCE
            blamed = verdict.blame.sum(axis=1)[window["sensor"]] > 0
            self._window = window[~blamed | (window["stamp"] > middle)]
        return drifted

    def _priors(self, space: Space) -> Priors:
        rig, own = space.rig, self.parameters
        shift = max(rig.calibration_error, _SOUND_TURN * space.usual_range)
        moved = CELL * space.usual_range
        echo = max(own.array_error * bool(rig.calibration_error), _SOUND_TURN)
        sound, faulty = np.zeros((2, len(self.names), STATES))
        for index, name in enumerate(self.names):
            turns = (echo, _ARRAY_TURN) if name in rig.arrays else (_SOUND_TURN, _CAMERA_TURN)
            sound[index] = np.repeat((shift, turns[0], _SOUND_TIME), (3, 3, 1))
            if name != own.reference_sensor:
                faulty[index] = np.repeat((moved, turns[1], _FAULTY_TIME), (3, 3, 1))
        return Priors(sound, faulty, self._solved < self._alarmed)


def _scaled(data: Blobs | Delays, scale: float) -> Blobs | Delays:
    if scale == 1:
        return data
    if isinstance(data, Blobs):
        return dataclasses.replace(data, covariances=data.covariances * scale**2)
    return dataclasses.replace(data, variances=data.variances * scale**2)

"""The track fuser: tracks and detections from several sensors in, one list of tracks out."""

import copy
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import IntArray
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.streams.stamps import SECOND, nanoseconds
from fusion_nodes.tracking import kalman
from fusion_nodes.tracking.ids import with_new_ids
from fusion_nodes.tracking.masks import every, rows_where, some
from fusion_nodes.tracks.core import existence
from fusion_nodes.tracks.core.detections.models import Doppler
from fusion_nodes.tracks.core.detections.tracker import merge_duplicates, track
from fusion_nodes.tracks.core.inferred_motion import InferredMotion
from fusion_nodes.tracks.core.lists import can_wait, current_tracks, fuse_lists
from fusion_nodes.tracks.core.motion import MIN_TILT_COSINE, over_ground, without_velocity
from fusion_nodes.tracks.core.objects import Objects
from fusion_nodes.tracks.core.output import Snapshot, published
from fusion_nodes.tracks.core.parameters import FuserParameters, SensorParameters
from fusion_nodes.tracks.core.registration.estimate import Registration
from fusion_nodes.tracks.core.registration.sightings import Scene
from fusion_nodes.tracks.core.scans import TILTED, Report, Scan, checked_scan
from fusion_nodes.tracks.core.sensor import Sensor
from fusion_nodes.tracks.core.sources import Ledger
from fusion_nodes.tracks.core.tracks import MAX_TRACKS, VELOCITY_KNOWN, Tracks

MAX_SENSORS = 32
UNKNOWN_SENSOR = "the fuser has no sensor of this name"
OUT_OF_ORDER = "a list is not newer than the sensor's last one"

_LONGEST_WAIT = SECOND // 50
"""For so long after a fusion, lists that `can_wait` are gathered for the next."""
_FAINTEST = 1e-3
"""The presence below which an object that was never published is forgotten."""


class TrackFuser:
    """Keeps one state for each object, and publishes those that are likely to be real.

    `rejections` counts what was refused; `notes` counts what was used but deserves a look.
    """

    def __init__(
        self,
        sensors: Mapping[str, SensorParameters] | Iterable[str],
        parameters: FuserParameters | None = None,
        rejections: Rejections | None = None,
    ) -> None:
        if not isinstance(sensors, Mapping):
            sensors = dict.fromkeys(sensors, SensorParameters())
        if not 1 <= len(sensors) <= MAX_SENSORS:
            raise InputError(f"a fuser takes 1 to {MAX_SENSORS} sensors, not {len(sensors)}")
        self.parameters = parameters or FuserParameters()
        if self.parameters.reference_sensor not in ("", *sensors):
            raise InputError(f"parameter reference_sensor must be one of {', '.join(sensors)}")
        self.rejections = Rejections() if rejections is None else rejections
        self.notes = Rejections()
        self.watch: Callable[[Report], None] | None = None
        """Called with each report that is usable."""
        self._declared = dict(sorted(sensors.items()))
        self.reset()

    def reset(self) -> None:
        """Forget everything, as when time has gone back."""
        timeout = nanoseconds(self.parameters.timeout)
        self.sensors = {
            name: Sensor(name, index, parameters, timeout)
            for index, (name, parameters) in enumerate(self._declared.items())
        }
        self.objects = Objects.unknown(0, len(self.sensors), self.parameters.speed_sd)
        self.motion: InferredMotion | None = None
        """The frame's own motion, where nothing gives it but velocities over ground tell it."""
        self.registration = Registration(self._declared, self.parameters)
        """The sensors' errors. Saved copies share it, so going back does not undo it."""
        self.stamp: int | None = None
        self._fused_at, self._waiting = 0, frozenset[str]()
        self._ledger, self._last_number, self._last_id = Ledger(), 0, 0
        self.verdict = existence.Verdict(np.zeros(0), *np.zeros((2, 0), dtype=bool))

    def saved(self) -> "TrackFuser":
        """Return a copy that later steps leave as it is."""
        other = copy.copy(self)
        other.sensors = {name: copy.copy(sensor) for name, sensor in self.sensors.items()}
        other.objects, other._ledger = self.objects.copy(), self._ledger.copy()
        return other

    def restore(self, saved: "TrackFuser") -> None:
        """Go back to a `saved` state. Numbers and ids that were given since are not used again."""
        counters = self._last_number, self._last_id
        vars(self).update(vars(saved.saved()))
        self._last_number, self._last_id = counters

    def take_over(self, old: "TrackFuser") -> None:
        """Go on from the state of `old`, with the parameters and sensors of this new fuser."""
        own = {n: vars(self)[n] for n in ("parameters", "rejections", "_declared", "sensors")}
        if (self.parameters, self._declared) != (old.parameters, old._declared):
            own["registration"] = self.registration
        vars(self).update(vars(old.saved()), **own)
        shared = [(s, old.sensors[name]) for name, s in self.sensors.items() if name in old.sensors]
        self.objects = old.objects.with_sensors(
            len(self.sensors), {before.index: sensor.index for sensor, before in shared}
        )
        for sensor, before in shared:
            sensor.take_over(before)

    @property
    def timeout(self) -> int:
        """Nanoseconds for which the slowest sensor's list stays in use."""
        return max(sensor.timeout for sensor in self.sensors.values())

    @property
    def held_back(self) -> int:
        """How many reported objects the last step left out."""
        return int(self.verdict.withheld.sum())

    def inputs(self) -> dict[str, Tracks]:
        """Return each sensor's tracks at the time of the last step, in the fixed frame."""
        state = self.objects, self.motion, self.parameters
        return {
            name: Tracks.empty()
            if each.timed_out
            else current_tracks(self.stamp or 0, [each], *state)
            for name, each in self.sensors.items()
        }

    def step(
        self, stamp: int, reports: Iterable[Report], output_from_fixed: Transform | None = None
    ) -> Tracks:
        """Take the reports up to `stamp`, in nanoseconds, and return the fused tracks then.

        They are in the fixed frame, or in the frame that `output_from_fixed` leads to, with
        velocities over ground. Stamps must increase from call to call.
        """
        if output_from_fixed and not abs(output_from_fixed.rotation[2, 2]) >= MIN_TILT_COSINE:
            raise InputError(TILTED)
        self.advance(stamp, self.checked(reports))
        return published(self.snapshot(), output_from_fixed, self.rejections)

    def checked(self, reports: Iterable[Report]) -> list[Scan]:
        """Return what is usable of the reports, and count the rest."""
        scans = []
        for report in reports:
            try:
                if report.sensor not in self._declared:
                    raise InputError(UNKNOWN_SENSOR)
                given = self._declared[report.sensor]
                scan = checked_scan(report, given, self.rejections, self.notes)
                if self.watch:
                    self.watch(report)
                scans.append(self.registration.corrected(scan, Scene(self.objects, self.motion)))
            except InputError as error:
                self.rejections.add(report.sensor, str(error))
        return scans

    def advance(self, stamp: int, scans: Iterable[Scan], name_new: bool = True) -> None:
        """Move on to `stamp`, and take the scans up to then.

        Without `name_new`, as for a copy that only looks ahead, no object gets its first id.
        """
        if self.stamp is not None and stamp <= self.stamp:
            raise InputError("the fuser's steps must go forward in time")
        with np.errstate(all="ignore"):
            self._forget(stamp)
            self._predict(stamp)
            scans = list(scans)
            fresh = self._take(stamp, [scan for scan in scans if not scan.left_out])
            expired = [sensor for sensor in self.sensors.values() if sensor.expire(stamp)]
            for sensor in expired:
                self.objects.reported[:, sensor.index] = False
                self.objects.visible[:, sensor.index] = 0.0
            self._fuse(stamp, fresh, expired)
            if fresh and self.motion:
                self.motion = self.motion.observed(stamp, fresh, self.sensors.values())
            self.registration.observe(stamp, scans, self.sensors, Scene(self.objects, self.motion))
            self.verdict = existence.judge(
                self.objects, list(self.sensors.values()), stamp, self.parameters.min_score
            )
        objects = self.objects
        if not name_new:
            self.verdict.shown[objects.ids == 0] = False
        objects.ids, self._last_id = with_new_ids(objects.ids, self.verdict.shown, self._last_id)
        objects.solidity = np.fmin(self.verdict.scores, 1.0) * self.verdict.shown

    def snapshot(self, rows: IntArray | None = None) -> Snapshot:
        """Return the objects at `rows`; by default, those that the last step publishes."""
        if rows is None:
            rows = rows_where(self.verdict.shown)
            rows = rows[self.objects.ids[rows].argsort()]
        cameras = {
            name: sensor.scan.camera
            for name, sensor in self.sensors.items()
            if sensor.stamp is not None and sensor.scan.camera
        }
        objects = self.objects.select(rows)
        self.registration.widen(objects, self.sensors.values(), Scene(objects, self.motion))
        if self.velocities_are_relative:
            objects.flags &= ~VELOCITY_KNOWN
        return Snapshot(objects, self.verdict.scores[rows], list(self.sensors), cameras)

    @property
    def velocities_are_relative(self) -> bool:
        """Whether the frame is said to move, and nothing tells how."""
        live = (sensor for sensor in self.sensors.values() if not sensor.timed_out)
        return self.motion is None and any(sensor.moves_unknown for sensor in live)

    def _predict(self, stamp: int) -> None:
        objects, last, self.stamp = self.objects, self.stamp, stamp
        if last is None or not len(objects):
            return
        duration = min((stamp - last) / SECOND, 1e4)
        objects.predict(duration, self.parameters)
        if self.motion is not None:
            since = (last - objects.heard.max(axis=1)) / SECOND
            self.motion.carry(
                objects.mean, objects.covariance, np.full(len(objects), duration), since
            )

    @property
    def _memory(self) -> int:
        return max(nanoseconds(self.parameters.id_memory), 2 * self.timeout)

    def _take(self, stamp: int, scans: Iterable[Scan]) -> list[Sensor]:
        """Hand each scan to its sensor, first-hand ones first; return who has a new list."""
        fresh: dict[str, Sensor] = {}
        for scan in sorted(scans, key=_first_hand_first):
            report, sensor = scan.report, self.sensors[scan.report.sensor]
            if report.stamp > stamp:
                self.rejections.add(
                    sensor.name, "a list is newer than the step that it is given to"
                )
            elif sensor.stamp is not None and report.stamp <= sensor.stamp:
                self.rejections.add(sensor.name, OUT_OF_ORDER)
            else:
                sensor.take(scan, self._ledger, stamp - 2 * self.timeout)
                fresh[sensor.name] = sensor
        for sensor in fresh.values():
            if sensor.scan.report.twist is not None:
                self.motion = None
            elif not (self.motion or sensor.moves_unknown or self._has_twist):
                moving = some(sensor.tracks.has(VELOCITY_KNOWN))
                self.motion = InferredMotion.unknown(stamp, sensor.tracks) if moving else None
        for sensor in fresh.values():
            if sensor.moves_unknown and len(sensor.tracks):
                sensor.tracks = self._over_ground(sensor.tracks)
        return list(fresh.values())

    @property
    def _has_twist(self) -> bool:
        live = (sensor for sensor in self.sensors.values() if not sensor.timed_out)
        return any(sensor.scan.report.twist is not None for sensor in live)

    def _over_ground(self, tracks: Tracks) -> Tracks:
        """Add the inferred motion to relative velocities, or leave them out until it is known."""
        if self.motion is None:
            return without_velocity(tracks) if self._has_twist else tracks
        if not self.motion.is_known:
            return without_velocity(tracks)
        tracks = over_ground(tracks, self.motion.pivot, self.motion.mean)
        moving = tracks.has(VELOCITY_KNOWN)
        tracks.covariance[moving, 5:7, 5:7] += self.motion.at(tracks.mean[moving, :2]).covariances
        return tracks

    def _fuse(self, stamp: int, fresh: list[Sensor], expired: list[Sensor]) -> None:
        objects, parameters = self.objects, self.parameters

        live = [sensor for sensor in self.sensors.values() if not sensor.timed_out]
        live.sort(key=lambda sensor: (sensor.scan.camera is not None, -sensor.precision))
        lists = [sensor for sensor in live if not sensor.untracked]
        self._waiting |= {sensor.name for sensor in lists if sensor in fresh + expired}
        changed = [sensor.name in self._waiting for sensor in lists]
        soon = stamp - self._fused_at < _LONGEST_WAIT and not expired
        if any(changed) and not (soon and all(can_wait(objects, sensor) for sensor in fresh)):
            self._fused_at, self._waiting = stamp, frozenset()
            inputs = current_tracks(stamp, lists, objects, self.motion, parameters)
            turn = sum(sensor.has_tracked for sensor in self.sensors.values()) > 1
            renewed = fuse_lists(
                stamp,
                objects,
                lists,
                inputs,
                changed,
                parameters,
                self._create,
                turn,
                not self.velocities_are_relative,
            )
            for sensor in lists:
                if doppler := self._doppler(sensor, sensor.tracks):
                    rows = objects.rows_of(sensor.owners)
                    used = rows_where(np.isin(rows, renewed))
                    doppler.correct(objects, rows[used], used, parameters.gate)
        detectors = [sensor for sensor in live if sensor.untracked and sensor in fresh]
        views = {}
        for sensor in detectors:
            doppler = self._doppler(sensor, sensor.scan.tracks)
            with self.registration.at_time_of(sensor, Scene(objects, self.motion)):
                views[sensor] = track(objects, sensor, doppler, parameters, self._create)
        listed = objects.reported[:, [sensor.index for sensor in lists]].sum(axis=1) > 0
        objects.presence[listed] = 1.0
        if detectors and len(live) > 1:
            merge_duplicates(objects, listed, parameters.gate)
        if len(self.sensors) > 1 or detectors:
            for sensor in live:
                if sensor in fresh:
                    existence.note_silence(objects, sensor, views.get(sensor))

    def _doppler(self, sensor: Sensor, tracks: Tracks) -> Doppler | None:
        rates = tracks.readings.get("range_rate")
        if rates is None or every(np.isnan(rates)):
            return None
        origin, twist = sensor.scan.pose.translation[:2], sensor.scan.report.twist
        own = kalman.Gaussians(np.zeros(2) if twist is None else twist[:2], np.zeros((2, 2)))
        if self.motion is not None and self.motion.twist.any():
            own = kalman.Gaussians(*(each[0] for each in self.motion.at(origin[None])))
        change = (
            self.parameters.acceleration_sd * ((self.stamp or 0) - (sensor.stamp or 0)) / SECOND
        )
        return Doppler(rates, tracks.readings["var_range_rate"] + change**2, origin, own)

    def _create(self, count: int) -> IntArray:
        new = Objects.unknown(count, len(self.sensors), self.parameters.speed_sd)
        new.numbers[:], new.born[:] = self._last_number + 1 + np.arange(count), self.stamp
        self._last_number += count
        return self.objects.extend(new)

    def _forget(self, stamp: int) -> None:
        objects = self.objects
        heard, reported = objects.heard.max(axis=1), objects.reported.any(axis=1)
        kept = (heard >= stamp - self._memory) & (
            reported | (objects.ids > 0) | (objects.presence > _FAINTEST)
        )
        lost = rows_where(kept & ~reported)
        if len(lost) > MAX_TRACKS:
            kept[lost[np.argsort(heard[lost], kind="stable")[:-MAX_TRACKS]]] = False
        if not every(kept):
            objects.keep(rows_where(kept))


def _first_hand_first(scan: Scan) -> tuple[bool, int, str]:
    return scan.tracks.sources is not None, scan.report.stamp, scan.report.sensor

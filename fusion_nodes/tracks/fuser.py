"""The track fuser: lists of tracks from several sensors in, one list out."""

import contextlib
import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import MAX_COORDINATE, Array, BoolArray, IntArray
from fusion_nodes.geometry.gaussians import checked_covariances, mean_faults
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.streams.stamps import SECOND, nanoseconds
from fusion_nodes.tracks.association import Features, associate
from fusion_nodes.tracks.bridging import find_bridges
from fusion_nodes.tracks.combination import combine
from fusion_nodes.tracks.existence import Existence
from fusion_nodes.tracks.heading import orient, remember_yaw
from fusion_nodes.tracks.masks import every, rows_where
from fusion_nodes.tracks.motion import LEAST_UPRIGHT, predicted, stilled, transformed
from fusion_nodes.tracks.objects import Objects, new_records
from fusion_nodes.tracks.parameters import FuserParameters, SensorParameters
from fusion_nodes.tracks.sensor import TILTED, Report, Sensor, joined
from fusion_nodes.tracks.sources import Ledger, Origins, SourceTable, drop_redundant
from fusion_nodes.tracks.tracks import VELOCITY_KNOWN, Tracks, text_array

MAX_SENSORS = 32
UNKNOWN_SENSOR = "the fuser has no sensor of this name"
UNSOUND_RESULT = "a fused track was withheld, because its inputs' numbers are too extreme"

_MARGIN = 1e-11
"""The least eigenvalue of an output's correlation matrix."""
_DIAGONAL = np.eye(8)


class TrackFuser:
    """Fuses the newest list of each sensor, predicted to a common time.

    The estimates have no memory, so a sensor's track never counts twice. From step to step the
    fuser keeps ids, fronts, inferred velocities, the evidence that objects exist, where each
    sensor sees, and each sensor's last few lists, to bridge its gaps.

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
        self.rejections = Rejections() if rejections is None else rejections
        self.notes = Rejections()
        self._declared = dict(sensors)
        self._timeout = nanoseconds(self.parameters.timeout)
        self.reset()

    def reset(self) -> None:
        """Forget everything, as when time has gone back."""
        self.sensors = {
            name: Sensor(name, index, parameters)
            for index, (name, parameters) in enumerate(self._declared.items())
        }
        self.held_back = 0
        """How many lone tracks the last step left out."""
        self.objects, self._ledger = Objects(self.parameters), Ledger()
        self._existence = Existence(self.parameters, len(self.sensors))
        self._stamp: int | None = None
        self._last_inputs: tuple[Tracks, dict[str, int]] = (Tracks.empty(), {})

    def time_out(self) -> None:
        """Drop every sensor's list, because all have fallen silent. Ids are remembered."""
        for sensor in self.sensors.values():
            sensor.timed_out = True
        self._last_inputs = (Tracks.empty(), {})

    def inputs(self) -> dict[str, Tracks]:
        """Return each sensor's tracks as the last step used them, in the fixed frame."""
        tracks, counts = self._last_inputs
        ends = dict(zip(counts, itertools.accumulate(counts.values()), strict=True))
        return {
            name: tracks.select(slice(ends.get(name, 0) - counts.get(name, 0), ends.get(name, 0)))
            for name in self.sensors
        }

    def step(
        self, stamp: int, reports: Iterable[Report], output_from_fixed: Transform | None = None
    ) -> Tracks:
        """Take the reports up to `stamp`, in nanoseconds, and return the fused tracks then.

        They are in the fixed frame, or in the frame that `output_from_fixed` leads to, with
        velocities over ground. Stamps must increase from call to call.
        """
        if self._stamp is not None and stamp <= self._stamp:
            raise InputError("the fuser's steps must go forward in time")
        if output_from_fixed and not abs(output_from_fixed.rotation[2, 2]) >= LEAST_UPRIGHT:
            raise InputError(TILTED)
        duration = 0 if self._stamp is None else min(stamp - self._stamp, self._timeout, SECOND)
        self._stamp = stamp
        renewed = self._take(stamp, reports)
        live = self._live(stamp)
        if not any(len(sensor.tracks) for sensor in live):
            self.held_back, self._last_inputs = 0, (Tracks.empty(), {})
            return replace(Tracks.empty(), sources=[])

        with np.errstate(all="ignore"):
            fused = self._fuse(stamp, live, renewed, duration / SECOND)
            if output_from_fixed is not None:
                fused = transformed(fused, output_from_fixed)
            return self._sound(fused)

    def _fuse(self, stamp: int, live: list[Sensor], renewed: set[str], duration: float) -> Tracks:
        counts = [len(sensor.tracks) for sensor in live]
        owners = np.concatenate([*(sensor.owners for sensor in live), [-1]])
        inputs, origins = self._predicted(stamp, live, owners[:-1])
        self._last_inputs = inputs, dict(zip(origins.sensors, counts, strict=True))

        features = Features(inputs)
        clusters = associate(features, counts, owners, self.parameters.gate)
        associated, claims = clusters.members.copy(), owners[clusters.members]
        echoed = drop_redundant(origins, clusters.members)
        members = clusters.members
        bridges = find_bridges(
            stamp, live, features, members, claims, self.objects, self.parameters
        )
        if bridges is not None:
            members[bridges.clusters, bridges.columns] = len(inputs) + np.arange(
                len(bridges.stamps)
            )
            inputs = joined([inputs, bridges.tracks])
            features = Features(inputs)
            origins.ids, origins.stamps = inputs.ids, np.append(origins.stamps, bridges.stamps)
        correlated = echoed | (self.parameters.correlation == "unknown")
        fused = combine(inputs, features, members, correlated, self.parameters.method)

        moving = fused.has(VELOCITY_KNOWN)
        seen = new_records(fused.mean, fused.covariance, moving, self.parameters)
        slots = self.objects.identify(stamp, seen, claims)
        self.objects.inherit(stamp, seen, slots)
        shown = self._existence.judge(live, inputs, members, echoed, fused, seen, duration)
        shown &= ~clusters.surplus
        if not every(moving):
            fresh = np.array([sensor.name in renewed for sensor in live])
            newest = _newest_positions(features, associated, fresh, seen)
            self.objects.infer_velocities(seen, slots, rows_where(~moving), *newest)
        if sum(sensor.has_tracked for sensor in self.sensors.values()) > 1:
            orient(fused, inputs, members, seen, over_ground=not _adrift(live))
        else:
            remember_yaw(fused, seen)
        seen["published"] |= shown
        self.objects.store(stamp, seen, slots)
        _hand_back(live, counts, associated, seen["number"])

        rows = rows_where(shown)
        rows = rows[seen["number"][rows].argsort()]
        self.held_back, fused = len(shown) - len(rows), fused.select(rows)
        fused.ids = text_array(list(map(str, seen["number"][rows].tolist())))
        fused.sources = SourceTable(origins, members[rows])
        return fused

    def _take(self, stamp: int, reports: Iterable[Report]) -> set[str]:
        """Hand each report to its sensor, first-hand ones first; return who has a new list."""
        renewed = set()
        forgotten = stamp - 2 * self._timeout
        for report in sorted(
            reports, key=lambda r: (any(r.tracks.sources or ()), r.stamp, r.sensor)
        ):
            sensor = self.sensors.get(report.sensor)
            if sensor is None:
                self.rejections.add(report.sensor, UNKNOWN_SENSOR)
            elif report.stamp > stamp:
                self.rejections.add(
                    report.sensor, "a list is newer than the step that it is given to"
                )
            elif sensor.take(report, self._ledger, forgotten, self.rejections, self.notes):
                renewed.add(sensor.name)
        return renewed

    def _live(self, stamp: int) -> list[Sensor]:
        """Return the sensors that have not timed out, the most precise first."""
        oldest = stamp - self._timeout
        live = [s for s in self.sensors.values() if not s.timed_out and (s.stamp or 0) >= oldest]
        for sensor in live:
            sensor.expire(oldest)
        return sorted(live, key=lambda sensor: (-sensor.precision, sensor.name))

    def _predicted(
        self, stamp: int, live: Sequence[Sensor], owners: IntArray
    ) -> tuple[Tracks, Origins]:
        """Return all live sensors' tracks as one list at `stamp`, and where they came from."""
        adrift = _adrift(live)
        inputs = joined([_without_ground_speed(s) if adrift else s.tracks for s in live])
        stamps = np.concatenate([sensor.stamps for sensor in live])
        origins = Origins([sensor.name for sensor in live], stamps, inputs.ids, inputs.sources)
        if inputs.sources is not None:
            inputs = replace(inputs, sources=None)
        if stamps.min() < stamp:
            inferred = self.objects.velocities(owners)
            inputs = predicted(inputs, (stamp - stamps) / SECOND, inferred, self.parameters)
        return inputs, origins

    def _sound(self, fused: Tracks) -> Tracks:
        """Withhold any track that rounding has spoilt; only absurd inputs can cause one."""
        covariance = fused.covariance
        covariance = fused.covariance = (covariance + covariance.transpose(0, 2, 1)) / 2
        with contextlib.suppress(np.linalg.LinAlgError):
            total = np.linalg.cholesky(covariance * (1 - _MARGIN * _DIAGONAL)).sum()
            if np.isfinite(total) and np.abs(fused.mean).max(initial=0) <= MAX_COORDINATE:
                return fused
        covariance[checked_covariances(covariance)[1] > 0] *= 1 + 1000 * _MARGIN * _DIAGONAL
        sound = (checked_covariances(covariance)[1] == 0) & (mean_faults(fused.mean) == 0)
        self.rejections.add("fuser", UNSOUND_RESULT, int((~sound).sum()))
        return fused.select(sound)


def _adrift(live: Sequence[Sensor]) -> bool:
    """Say whether some velocities are relative to a frame whose motion is not known."""
    return any(s.parameters.velocity == "relative" and s.twist is None for s in live)


def _without_ground_speed(sensor: Sensor) -> Tracks:
    """Velocities over ground cannot be compared with relative ones, nor predict in their frame."""
    return sensor.tracks if sensor.parameters.velocity == "relative" else stilled(sensor.tracks)


def _newest_positions(
    features: Features, members: IntArray, fresh: BoolArray, seen: Array
) -> tuple[Array, Array]:
    """Return each cluster's best position from a `fresh` sensor, and its variance."""
    noise = features.spread[members, 0] + ~features.sized[members] * seen["footprint"][:, None]
    noise[(members < 0) | ~fresh] = np.inf
    best = np.arange(len(members)), noise.argmin(axis=1)
    return features.motion[members[best], 0], noise[best]


def _hand_back(
    live: Sequence[Sensor], counts: list[int], members: IntArray, numbers: IntArray
) -> None:
    """Tell each sensor which object each of its tracks belongs to."""
    owners = np.empty(sum(counts) + 1, dtype=np.int64)
    owners[members] = numbers[:, None]
    start = 0
    for sensor, count in zip(live, counts, strict=True):
        sensor.owners = owners[start : start + count]
        start += count

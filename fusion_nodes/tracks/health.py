"""Sensor health: each sensor's offset against a reference sensor, and its covariance's honesty.

It pairs tracks on its own, and more widely than the fuser does, because a sensor that is badly
mounted is exactly the one whose tracks fall outside the fuser's gate.
"""

import cmath
from dataclasses import dataclass, field

import numpy as np

from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.streams.stamps import SECOND, nanoseconds
from fusion_nodes.tracks.alignment import CANDIDATES, SIGHTING, Alignment, align
from fusion_nodes.tracks.association import Features
from fusion_nodes.tracks.fuser import TrackFuser
from fusion_nodes.tracks.motion import planar_frame
from fusion_nodes.tracks.sensor import Sensor
from fusion_nodes.tracks.tracks import VELOCITY_KNOWN

OFFSETS = ("x", "y", "yaw", "time")
_UNITS = ("m", "m", "rad", "s")
_PARAMETERS = ("correction_x", "correction_y", "correction_yaw", "time_offset")
_VAGUEST = (0.15, 0.15, 0.01, 0.03)
"""An offset whose standard deviation is larger than this is not told."""
_HARMLESS = (0.1, 0.1, 0.005, 0.02)
_SIGNIFICANT = 4.0
_OVERCONFIDENT = 2.0
_TRACKS_PER_LIST = 16
_FARTHEST = 15.0
_ABSENT = 1e6


@dataclass(frozen=True)
class Health:
    """How one sensor agrees with the reference. None stands for what the data cannot tell."""

    correction: dict[str, float | None] = field(default_factory=lambda: dict.fromkeys(OFFSETS))
    """Turn the tracks by yaw about their frame's origin, shift them by x and y, and add time to
    their stamps. It includes the correction that is configured already."""
    sd: dict[str, float | None] = field(default_factory=lambda: dict.fromkeys(OFFSETS))
    pairs: int = 0
    variance_ratio: float | None = None
    """The squared differences from the reference over what both covariances promise."""
    problems: tuple[str, ...] = ()
    parameters: dict[str, float] = field(default_factory=dict)
    """The sensor's parameters that would remove the problems."""

    def summary(self, sensor: str) -> str:
        """Say it in one line, with the remedy in the form of a parameter file."""
        if self.problems:
            values = ", ".join(f"{name}: {value!r}" for name, value in self.parameters.items())
            return f"{'; '.join(self.problems)}. Remedy: {sensor}: {{{values}}}"
        if not self.pairs:
            return "cannot tell yet: too few of its sampled tracks lie near the reference's"
        untold = [name for name, value in self.correction.items() if value is None]
        return "no fault found" + (
            f"; this scene cannot tell {', '.join(untold)}" if untold else ""
        )


class SensorHealth:
    """Gathers sightings after each of a fuser's steps, and judges them on request.

    It keeps at most `capacity` per sensor: the latest, or with `whole_run` an even sample of all.
    """

    def __init__(
        self, fuser: TrackFuser, reference: str, capacity: int = 2_000, whole_run: bool = False
    ) -> None:
        self._fuser, self.reference = fuser, reference
        self._capacity, self._whole_run = capacity, whole_run
        names = [name for name in fuser.sensors if name != reference]
        self._sightings: dict[str, list[Array]] = {name: [] for name in names}
        self._counts = dict.fromkeys(names, 0)
        self._interval = dict.fromkeys(names, nanoseconds(0.09 if whole_run else 0.29))
        self._last: dict[str, int] = {}
        self._turn = 0

    def observe(self) -> None:
        """Note where the sensors' newest tracks lie against the reference's."""
        reference = self._fuser.sensors[self.reference]
        if reference.stamp is None or not len(reference.tracks):
            return
        for name, kept in self._sightings.items():
            sensor = self._fuser.sensors[name]
            if sensor.stamp is None or sensor.echoes or not len(sensor.tracks):
                continue
            due = name not in self._last or sensor.stamp >= self._last[name] + self._interval[name]
            if due and 0 <= sensor.stamp - reference.stamp <= SECOND // 4:
                self._last[name] = sensor.stamp
                with np.errstate(all="ignore"):
                    sightings = self._sight(sensor, sensor.stamp, reference)
                if len(sightings):
                    kept.append(sightings)
                    self._counts[name] += len(sightings)
                    self._make_room(name)

    def assess(self, name: str, time_offset: float = 0.0) -> Health:
        """Judge a sensor other than the reference; `time_offset` is what its stamps have had."""
        # Joined as bytes: NumPy would compare the fields of every two record types.
        kept = b"".join(map(np.ndarray.tobytes, self._sightings[name]))
        try:
            with np.errstate(all="ignore"):
                fit = align(np.frombuffer(kept, SIGHTING)) if kept else None
        except np.linalg.LinAlgError:
            fit = None
        if fit is None or not np.isfinite([*fit.offset, *fit.covariance.diagonal()]).all():
            return Health()
        return _judged(fit, self._fuser.sensors[name], time_offset)

    def _make_room(self, name: str) -> None:
        kept = self._sightings[name]
        while self._counts[name] > self._capacity:
            if self._whole_run:
                del kept[::2]
                self._counts[name] = sum(map(len, kept))
                self._interval[name] *= 2
            else:
                self._counts[name] -= len(kept.pop(0))

    def _sight(self, sensor: Sensor, stamp: int, reference: Sensor) -> Array:
        """Describe some of a sensor's tracks, and the reference's nearest, in its frame."""
        self._turn += 1
        stride = -(-len(sensor.tracks) // _TRACKS_PER_LIST)
        own = Features(sensor.tracks.select(slice(self._turn % stride, None, stride)))
        theirs = Features(reference.tracks)
        velocity, var_velocity = self._fuser.objects.velocities(reference.owners)
        given = reference.tracks.has(VELOCITY_KNOWN)
        velocity = np.where(given, theirs.motion[:, 1], velocity)
        var_velocity = np.where(given, theirs.spread[:, 1], var_velocity)
        ahead = (stamp - reference.stamps) / SECOND
        place = theirs.motion[:, 0] + ahead * velocity

        distances = np.abs(own.motion[:, :1] - place)
        nearest = _nearest(distances)
        origin, unturn, mirrored = planar_frame(sensor.fixed_from_sensor)
        if sensor.twist is not None:
            velocity = (
                velocity - complex(*sensor.twist[:2]) - 1j * sensor.twist[2] * (place - origin)
            )
        result = np.zeros(len(nearest), dtype=SIGHTING)
        for key, values in (
            ("place", (own.motion[:, 0] - origin) * unturn),
            ("skew", own.skew[:, 0] * unturn**2),
            ("their_place", (place[nearest] - origin) * unturn + _ABSENT * (nearest < 0)),
            ("their_velocity", velocity[nearest] * unturn),
            ("their_skew", theirs.skew[nearest, 0] * unturn**2),
        ):
            result[key] = values.conj() if mirrored else values
        result["spread"], result["is_point"] = own.spread[:, 0], ~own.sized
        result["second"] = stamp // SECOND
        result["their_spread"] = (theirs.spread[:, 0] + ahead**2 * var_velocity)[nearest]
        result["their_var_velocity"] = var_velocity[nearest]
        result["their_footprint"] = theirs.footprint[nearest]
        result["their_object"] = reference.owners[nearest]
        # Where only this sensor knows the size, it is the reference that reports a point.
        reversed_ = own.sized & ~theirs.sized[nearest[:, 0]]
        result["is_point"] |= reversed_
        result["their_footprint"][reversed_] = own.footprint[reversed_, None]
        # Of several tracks near one of the reference's, only the nearest can be its partner.
        mutual = distances.argmin(axis=0)[nearest] == np.arange(len(nearest))[:, None]
        return result[mutual.any(axis=1) & (distances.min(axis=1) < _FARTHEST)]


def _nearest(distances: Array) -> IntArray:
    """Return the columns of each row's smallest distances, padded with -1."""
    nearest = np.full((len(distances), CANDIDATES), -1)
    nearest[:, : distances.shape[1]] = np.argsort(distances, axis=1)[:, :CANDIDATES]
    return nearest


def _judged(fit: Alignment, sensor: Sensor, time_offset: float) -> Health:
    given = sensor.parameters
    shift = complex(given.correction_x, given.correction_y) * cmath.exp(1j * fit.offset[2])
    totals = (
        fit.offset + np.array([shift.real, shift.imag, given.correction_yaw, time_offset])
    ).tolist()
    deviations = np.sqrt(np.abs(fit.covariance.diagonal())).tolist()
    told = [sd <= limit for sd, limit in zip(deviations, _VAGUEST, strict=True)]
    problems, parameters = [], {}
    for index, (offset, sd) in enumerate(zip(fit.offset.tolist(), deviations, strict=True)):
        if told[index] and abs(offset) > max(_SIGNIFICANT * sd, _HARMLESS[index]):
            problems.append(f"{OFFSETS[index]} is off by {-offset:+.3f} ± {sd:.3f} {_UNITS[index]}")
    if problems:
        parameters = {_PARAMETERS[i]: round(totals[i], 4) for i in range(4) if told[i]}
    # Three standard errors of a median of this many, so that chance raises no alarm.
    if fit.variance_ratio > _OVERCONFIDENT * (1 + 4.3 / fit.pairs**0.5) and fit.seconds >= 3:
        problems.append(
            f"it or the reference is overconfident: their differences have "
            f"{fit.variance_ratio:.1f} times the variance that they state"
        )
        scale = min(fit.variance_scale * given.position_variance_scale, 1e6)
        parameters["position_variance_scale"] = round(scale, 1)
    return Health(
        {name: totals[i] if told[i] else None for i, name in enumerate(OFFSETS)},
        {name: deviations[i] if told[i] else None for i, name in enumerate(OFFSETS)},
        fit.pairs,
        fit.variance_ratio,
        tuple(problems),
        parameters,
    )

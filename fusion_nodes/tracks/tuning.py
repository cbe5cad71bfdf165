"""Find the fuser's parameters from a recording, with no truth.

The recording is tracked, the parameters are measured on the objects that lasted, and it is tracked
again with them, as in expectation maximisation.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.progress import progress
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.tracks.core import tracks as t
from fusion_nodes.tracks.core.checks import ASSUMED_NOISE
from fusion_nodes.tracks.core.fuser import TrackFuser
from fusion_nodes.tracks.core.parameters import FuserParameters, SensorParameters
from fusion_nodes.tracks.core.registration.health import health_of
from fusion_nodes.tracks.core.scans import Report

_PASSES = 3
_LASTING = 5
"""Reports from which an object is taken to be real."""
_LEAST = 20
"""Samples from which a value is told."""
_MOUNTING = ("correction_x", "correction_y", "correction_yaw")
_HIT = np.dtype([("time", float), ("turn", int), ("place", complex), ("sight", complex)])


@dataclass
class Tuning:
    values: dict[str, float] = field(default_factory=dict)
    """By parameter name, such as `lidar.position_sd`."""
    notes: list[str] = field(default_factory=list)


def tune(
    reports: Sequence[Report],
    sensors: Mapping[str, SensorParameters],
    parameters: FuserParameters,
    time_offsets: Mapping[str, float],
) -> Tuning:
    """Tune on reports in order of their stamps, which have had `time_offsets` added."""
    own = {name: [report for report in reports if report.sensor == name] for name in sensors}
    found: dict[str, dict[str, float]] = {name: {} for name in ("", *sensors)}
    for _ in range(_PASSES):
        models = {name: replace(sensors[name], **found[name]) for name in sensors}  # type: ignore[arg-type]
        run = _Run(reports, TrackFuser(models, replace(parameters, **found[""])))  # type: ignore[arg-type]
        for name in sensors:
            found[name] |= run.sensor_values(name, own[name])
            health = health_of(run.fuser, name)
            if not health.disputed:
                found[name] |= {k: v for k, v in health.parameters.items() if k in _MOUNTING}
        found[""] |= run.motion_values(parameters)

    result = Tuning({key: _rounded(value) for key, value in found[""].items()})
    for name in sensors:
        values, scale = found[name], float(np.median(run.scales[name]))
        if "position_sd" in values:
            values["position_sd"] *= scale**0.5
        elif scale > 1:
            values["position_variance_scale"] = sensors[name].position_variance_scale * scale
        values = {k: v if k in _MOUNTING else _rounded(v) for k, v in values.items()}
        health = health_of(run.fuser, name, time_offsets[name])
        if health.disputed or health.left_out:
            result.notes.append(f"{name}: {health.summary(name)}")
        else:
            values |= {k: v for k, v in health.parameters.items() if k != "position_variance_scale"}
        if not values:
            result.notes.append(f"{name}: nothing was found to set")
        result.values |= {f"{name}.{key}": value for key, value in values.items()}
    return result


class _Run:
    """One pass over the recording: each object's reports, by sensor."""

    def __init__(self, reports: Sequence[Report], fuser: TrackFuser) -> None:
        self.fuser = fuser
        self.scales: dict[str, list[float]] = {name: [] for name in fuser.sensors}
        self._turns, self._rows = dict.fromkeys(fuser.sensors, 0), dict.fromkeys(fuser.sensors, 0)
        hits: dict[int, dict[str, list[object]]] = defaultdict(lambda: defaultdict(list))
        for stamp, step in progress(itertools.groupby(reports, attrgetter("stamp")), "tuning"):
            fuser.advance(stamp, fuser.checked(replace(r, assume_noise=True) for r in step))
            for name, sensor in fuser.sensors.items():
                self.scales[name].append(float(fuser.registration.scales[sensor.index]))
                if sensor.stamp != stamp:
                    continue
                self._turns[name] += 1
                self._rows[name] += len(sensor.tracks)
                when = (stamp - reports[0].stamp) / SECOND, self._turns[name]
                places = (sensor.tracks.mean[:, :2] @ (1, 1j)).tolist()
                for owner, place in zip(sensor.owners.tolist(), places, strict=True):
                    hits[owner][name].append((*when, place, place - sensor.scan.origin))
        self._objects = [
            {name: np.array(rows, _HIT) for name, rows in each.items()}
            for owner, each in hits.items()
            if owner >= 0 and sum(map(len, each.values())) >= _LASTING
        ]

    def sensor_values(self, name: str, reports: Sequence[Report]) -> dict[str, float]:
        paths, sensor = (
            [each[name] for each in self._objects if name in each],
            self.fuser.sensors[name],
        )
        given = [report.tracks for report in reports if len(report.tracks)]
        values: dict[str, float] = {}
        if sum(map(len, paths)) < _LEAST:
            return values
        chances = sum(path["turn"][-1] - path["turn"][0] for path in paths)
        values["detection_probability"] = min(
            sum(len(p) - 1 for p in paths) / max(chances, 1), 0.99
        )
        if sensor.untracked and not any(each.has(t.SCORE_KNOWN).any() for each in given):
            values["clutter"] = max(self._rows[name] - sum(map(len, paths)), 0) / self._turns[name]
        # Range-dependent noise that the user has set is kept.
        if not (sensor.parameters.range_sd_per_metre or any(map(_states_noise, given))):
            values |= _noise(paths, any("bearing" in each.readings for each in given))
        if not sensor.untracked and not any(each.covariance[:, 2:5, 2:5].any() for each in given):
            unset = (key for key in ("yaw_sd", "size_sd") if not getattr(sensor.parameters, key))
            values |= {key: ASSUMED_NOISE[key] for key in unset}
        return values

    def motion_values(self, given: FuserParameters) -> dict[str, float]:
        """Return how long to coast: through 99% of the gaps between an object's detections."""
        gaps = [
            np.diff(np.unique(np.concatenate([path["time"] for path in each.values()])))
            for each in self._objects
        ]
        detectors = any(sensor.untracked for sensor in self.fuser.sensors.values())
        if not detectors or sum(map(len, gaps)) < _LEAST:
            return {}
        timeout = min(float(np.quantile(np.concatenate(gaps), 0.99)), 60.0)
        if timeout <= given.timeout:
            return {}
        return {"timeout": timeout, "id_memory": max(given.id_memory, 3 * timeout)}


def _states_noise(tracks: t.Tracks) -> bool:
    return bool(tracks.covariance[:, 0, 0].any() or (tracks.reading("var_range") > 0).any())


def _noise(paths: Sequence[Array], polar: bool) -> dict[str, float]:
    jitter = np.concatenate([np.zeros((2, 0)), *_jitter(paths)], axis=1)
    if jitter.shape[1] < _LEAST:
        return {}
    residuals, sights = jitter
    if not polar:
        return {"position_sd": max(_sd(np.append(residuals.real, residuals.imag)), 1e-3)}
    turned = residuals * np.exp(-1j * np.angle(sights))
    across = turned.imag / np.maximum(np.abs(sights), 1e-3)
    return {"position_sd": max(_sd(turned.real), 1e-3), "bearing_sd": max(_sd(across), 1e-5)}


def _jitter(paths: Sequence[Array]) -> Iterator[Array]:
    """Yield (2, n): places less the line between their neighbours, and their lines of sight."""
    for path in paths:
        time, place = path["time"], path["place"]
        share = (time[1:-1] - time[:-2]) / (time[2:] - time[:-2])
        residuals = place[1:-1] - (1 - share) * place[:-2] - share * place[2:]
        residuals /= np.sqrt(1 + share**2 + (1 - share) ** 2)
        yield np.array([residuals, path["sight"][1:-1]])


def _sd(values: Array) -> float:
    """Return that of the normal distribution with the same 95% interval, for heavy tails' sake."""
    return float(np.quantile(np.abs(values), 0.95) / 1.96)


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")

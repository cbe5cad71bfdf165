"""Track a recording, fit the parameters to the objects that lasted, and track it again with them.

This is expectation maximisation, with the fuser's own associations for the expectation.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.tracks.core import tracks as t
from fusion_nodes.tracks.core.checks import ASSUMED_NOISE
from fusion_nodes.tracks.core.fuser import TrackFuser
from fusion_nodes.tracks.core.parameters import FuserParameters, SensorParameters
from fusion_nodes.tracks.core.registration.health import health_of
from fusion_nodes.tracks.core.scans import Report
from fusion_nodes.tracks.core.sensor import Sensor
from fusion_nodes.tracks.tuning import fits
from fusion_nodes.tracks.tuning.sightings import Record, Truth, track

_MOST_PASSES, _SETTLED = 6, 0.05
_LEAST_REAL = 0.2
_MOUNTING = ("correction_x", "correction_y", "correction_yaw")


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
    truth: Truth = (),
) -> Tuning:
    """Tune on reports in order of their stamps, which have had `time_offsets` added."""
    lists = {n: [r.tracks for r in reports if r.sensor == n and len(r.tracks)] for n in sensors}
    found: dict[str, fits.Values] = {name: {} for name in sensors}
    motion: fits.Values = {}
    for _ in range(_MOST_PASSES):
        before = _flat(motion, found)
        models = {name: replace(sensors[name], **found[name]) for name in sensors}  # type: ignore[arg-type]
        fuser = TrackFuser(models, replace(parameters, **motion))  # type: ignore[arg-type]
        records = track(reports, fuser, truth)
        if truth:
            _check_truth(records)
        has_places = [np.isfinite(each.paths["place"]).any() for each in records.values()]
        for name, sensor in fuser.sensors.items():
            partners = fuser.registration.links_of(sensor.index)
            has_witness = bool(truth) or any(has_places[other] for other, _, _ in partners)
            found[name] |= _sensor_values(sensor, lists[name], records[name], has_witness)
            health = health_of(fuser, name)
            if not health.disputed:
                found[name] |= {k: v for k, v in health.parameters.items() if k in _MOUNTING}
        if detectors := [records[n].paths for n, each in fuser.sensors.items() if each.untracked]:
            motion = fits.acceleration(detectors)
            motion |= fits.object_radius(paths[paths["point"]] for paths in detectors)
            motion |= fits.coasting(
                [r.paths for r in records.values()], parameters.timeout, parameters.id_memory
            )
        if all(
            math.isclose(value, before.get(name, math.inf), rel_tol=_SETTLED, abs_tol=1e-3)
            for name, value in _flat(motion, found).items()
        ):
            break

    result = Tuning({key: _rounded(value) for key, value in motion.items()})
    for name, values in found.items():
        scale = records[name].scale
        if "position_sd" in values:
            values["position_sd"] *= scale**0.5
        elif scale > 1:
            values["position_variance_scale"] = sensors[name].position_variance_scale * scale
        values = {k: v if k in _MOUNTING else _rounded(v) for k, v in values.items()}
        health = health_of(fuser, name, time_offsets[name])
        if health.disputed or health.left_out:
            result.notes.append(f"{name}: {health.summary(name)}")
        else:
            values |= {k: v for k, v in health.parameters.items() if k != "position_variance_scale"}
        if not values:
            result.notes.append(f"{name}: nothing was found to set")
        elif truth and "score_gain" not in values and _has_scores(lists[name]):
            result.notes.append(f"{name}: the truth tells too little of its scores")
        result.values |= {f"{name}.{key}": value for key, value in values.items()}
    return result


def _check_truth(records: Mapping[str, Record]) -> None:
    """Refuse truth that would teach the fuser to doubt everything."""
    real = np.concatenate([each.paths["real"] for each in records.values()])
    if not len(real := real[np.isfinite(real)]):
        raise InputError("no object is tracked at the truth's times; give both on one clock")
    if real.mean() < _LEAST_REAL:
        raise InputError(
            f"only {real.mean():.0%} of the lasting objects are in the truth; give all the objects "
            "in view, in the fuser's fixed frame"
        )


def _flat(motion: fits.Values, sensors: Mapping[str, fits.Values]) -> fits.Values:
    return motion | {f"{name}.{k}": v for name, each in sensors.items() for k, v in each.items()}


def _sensor_values(
    sensor: Sensor, lists: Sequence[t.Tracks], record: Record, has_witness: bool
) -> fits.Values:
    given, paths = sensor.parameters, record.paths
    if not (values := fits.detection_probability(paths)):
        return values
    values |= fits.score_calibration(record.sightings, given.score_gain, given.score_offset)
    if sensor.untracked and not _has_scores(lists):
        values["clutter"] = record.clutter
    # Range-dependent noise that the user has set is kept.
    if not (given.range_sd_per_metre or any(map(_states_noise, lists))):
        values |= fits.noise(paths)
    # Most of a box detector's error lasts, and only truth or another sensor's places show that.
    unsure = not (has_witness or all(each.has(t.SIZE_UNKNOWN).all() for each in lists))
    if unsure and values.get("position_sd", math.inf) < ASSUMED_NOISE["position_sd"]:
        del values["position_sd"]
    if not sensor.untracked and not any(each.covariance[:, 2:5, 2:5].any() for each in lists):
        unset = (key for key in ("yaw_sd", "size_sd") if not getattr(given, key))
        values |= {key: ASSUMED_NOISE[key] for key in unset}
    return values


def _has_scores(lists: Sequence[t.Tracks]) -> bool:
    return any(each.has(t.SCORE_KNOWN).any() for each in lists)


def _states_noise(tracks: t.Tracks) -> bool:
    stated = tracks.covariance[:, 0, 0], tracks.reading("var_range"), tracks.reading("var_bearing")
    return any((variances > 0).any() for variances in stated)


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")

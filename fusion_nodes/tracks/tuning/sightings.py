"""One pass of the fuser over a recording: what each sensor reported of each object."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.geometry.gaussians import squared_mahalanobis
from fusion_nodes.progress import progress
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.tracking.assignment import assign_within
from fusion_nodes.tracking.registration import joined_records
from fusion_nodes.tracking.scoring import MAX_TIME_GAP
from fusion_nodes.tracks.core import classes
from fusion_nodes.tracks.core.coverage import outlines
from fusion_nodes.tracks.core.existence import view_of
from fusion_nodes.tracks.core.fuser import TrackFuser
from fusion_nodes.tracks.core.objects import Objects
from fusion_nodes.tracks.core.readings import PLACED, image_boxes
from fusion_nodes.tracks.core.scans import Report
from fusion_nodes.tracks.core.sensor import Sensor
from fusion_nodes.tracks.core.tracks import SCORE_KNOWN, SIZE_UNKNOWN, Tracks

Truth = Sequence[tuple[int, Tracks]]

SIGHTING = np.dtype(
    [
        ("object", np.int64),
        ("time", float),
        ("turn", np.int64),
        # How often the sensor has so far missed the object in clear view.
        ("misses", float),
        ("kind", np.int64),
        # Whether it has a place, but neither size nor class.
        ("point", bool),
        # The rest is NaN where it is not known.
        ("place", complex),
        ("sight", complex),
        ("range", float),
        ("bearing", float),
        ("box", float, 4),
        ("box_offset", float, 4),
        ("score", float),
        # By the truth.
        ("real", float),
        ("error", complex),
    ]
)

_NOWHERE = complex(np.nan, np.nan)
_LASTING = 5
"""Reports from which an object is taken to be real."""
_ENOUGH = 40
_SAME_PLACE = 3.0
"""Standard deviations."""


class Record(NamedTuple):
    """One sensor's part in a pass."""

    sightings: Array
    paths: Array
    """Those of the surest objects, by object and then by time."""
    clutter: float
    """The sightings in each list that belong to no object that lasted."""
    scale: float
    """The factor that the fuser gave its variance for most of the time."""


def track(reports: Sequence[Report], fuser: TrackFuser, truth: Truth) -> dict[str, Record]:
    """Run a new `fuser` over reports in order of their stamps."""
    found: dict[str, list[Array]] = {name: [] for name in fuser.sensors}
    misses = {name: Counter[int]() for name in fuser.sensors}
    true_stamps, scales = np.array([stamp for stamp, _ in truth]), []
    for stamp, step in progress(itertools.groupby(reports, attrgetter("stamp")), "tuning"):
        fuser.advance(stamp, fuser.checked(replace(r, assume_noise=True) for r in step))
        scales.append(fuser.registration.scales.copy())
        at = np.searchsorted(true_stamps, stamp - MAX_TIME_GAP)
        known = at < len(truth) and true_stamps[at] <= stamp + MAX_TIME_GAP
        for name, sensor in fuser.sensors.items():
            if sensor.stamp == stamp:
                rows = _sightings(sensor, fuser.objects, truth[at][1] if known else None)
                rows["time"], rows["turn"] = (stamp - reports[0].stamp) / SECOND, len(found[name])
                misses[name].update(_misses(sensor, fuser.objects))
                rows["misses"] = [misses[name][number] for number in rows["object"].tolist()]
                found[name].append(rows)

    joined = [joined_records(lists, SIGHTING) for lists in found.values()]
    numbers = [rows["object"] for rows in joined]
    lasting = _frequent(numbers, _LASTING)
    # Ghosts may last too, but seldom for two sensors.
    shared = _frequent([_frequent([each], _LASTING) for each in numbers], 2)
    records = {}
    for name, rows, scale in zip(found, joined, np.median(scales, axis=0), strict=True):
        kept, surest = (np.isin(rows["object"], each) for each in (lasting, shared))
        paths = rows[surest if surest.sum() >= _ENOUGH else kept]
        paths = paths[np.argsort(paths["object"], kind="stable")]
        records[name] = Record(rows, paths, (~kept).sum() / max(len(found[name]), 1), scale)
    return records


def _frequent(numbers: Sequence[IntArray], least: int) -> IntArray:
    values, counts = np.unique(np.concatenate(numbers), return_counts=True)
    return values[(counts >= least) & (values >= 0)]


def _misses(sensor: Sensor, objects: Objects) -> dict[int, float]:
    """Return how much of a chance the sensor had of each object that it did not report."""
    silent = np.flatnonzero(~objects.reported[:, sensor.index])
    detection, chance = view_of(objects, sensor, silent)
    if sensor.has_known_view:
        chance = detection / max(sensor.parameters.detection_probability, 1e-3)
    return dict(zip(objects.numbers[silent].tolist(), chance.tolist(), strict=True))


def _sightings(sensor: Sensor, objects: Objects, truth: Tracks | None) -> Array:
    tracks = sensor.scan.tracks if sensor.untracked else sensor.tracks
    rows = np.zeros(len(tracks), SIGHTING)
    if not len(rows):
        return rows
    rows["object"] = sensor.detected if sensor.untracked else sensor.owners
    kinds, placed = classes.kinds_of(tracks.labels), tracks.reading(PLACED) != 0
    rows["kind"] = kinds
    rows["point"] = placed & (kinds == 0) & tracks.has(SIZE_UNKNOWN)
    rows["place"] = np.where(placed, tracks.mean[:, :2] @ (1, 1j), _NOWHERE)
    rows["sight"] = rows["place"] - sensor.scan.origin
    rows["range"], rows["bearing"] = tracks.reading("range"), tracks.reading("bearing")
    rows["box"], rows["box_offset"] = image_boxes(tracks), np.nan
    rows["score"] = np.where(tracks.has(SCORE_KNOWN), tracks.score, np.nan)
    rows["real"], rows["error"] = np.nan, _NOWHERE
    at = objects.rows_of(rows["object"])
    owned = np.flatnonzero(at >= 0)
    shared = owned[objects.reported[at[owned]].sum(axis=1) > 1]
    rows["box_offset"][shared] = objects.box_offsets[at[shared], sensor.index]
    if truth is not None:
        real, true = _paired(objects, at[owned], truth)
        real = owned[real]
        rows["real"][owned], rows["real"][real] = 0.0, 1.0
        rows["error"][real] = rows["place"][real] - truth.mean[true, :2] @ (1, 1j)
    return rows


def _paired(objects: Objects, rows: IntArray, truth: Tracks) -> tuple[IntArray, IntArray]:
    """Pair objects one to one with the truth, within their uncertainty and their own size."""
    size = outlines(objects)[rows].max(axis=1)[:, None, None]
    spread = objects.covariance[rows, :2, :2] + size**2 / 6 * np.eye(2)
    errors = objects.mean[rows, None, :2] - truth.mean[:, :2]
    return assign_within(squared_mahalanobis(errors, spread[:, None]) ** 0.5, _SAME_PLACE)

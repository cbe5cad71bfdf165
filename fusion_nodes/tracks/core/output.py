"""Turn objects into the tracks that are published."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fusion_nodes.geometry.arrays import MAX_COORDINATE, Array
from fusion_nodes.geometry.gaussians import UNUSED_VARIANCE, checked_covariances, mean_faults
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.sensors.rig import Camera
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.tracking.masks import every
from fusion_nodes.tracks.core.checks import GIVEN, as_given
from fusion_nodes.tracks.core.detections.projection import boxes_in
from fusion_nodes.tracks.core.motion import transformed
from fusion_nodes.tracks.core.objects import Objects
from fusion_nodes.tracks.core.sources import SourceTable
from fusion_nodes.tracks.core.tracks import EDGES, SCORE_KNOWN, Tracks, text_array

INVALID_RESULT = "a fused track was withheld, because its inputs' numbers are too extreme"

_MARGIN = 1e-11
"""The least eigenvalue of an output's correlation matrix."""
_DIAGONAL = np.eye(8)
_NARROWER = 1 - _MARGIN * _DIAGONAL


class Snapshot(NamedTuple):
    """Some objects at one step, in the fixed frame."""

    objects: Objects
    scores: Array
    """NaN where nothing tells."""
    sensors: Sequence[str]
    cameras: Mapping[str, Camera]


def box_columns(camera: str) -> list[str]:
    """Return the names of the readings that hold a track's box in a camera."""
    return [f"{camera}_{edge}" for edge in EDGES]


def published(
    snapshot: Snapshot, output_from_fixed: Transform | None, rejections: Rejections
) -> Tracks:
    objects, scores, sensors, cameras = snapshot
    tracks, unscored = objects.tracks(), np.isnan(scores)
    tracks.ids = text_array([str(number or "") for number in objects.ids.tolist()])
    tracks.flags = tracks.flags & ~SCORE_KNOWN | SCORE_KNOWN * ~unscored
    tracks.score = np.where(unscored, 0.0, scores)
    given = GIVEN.take(tracks.flags, 0)
    state, vertical = given[:, :8], given[:, 8:10]
    tracks.mean, tracks.vertical = tracks.mean * state, tracks.vertical * vertical
    tracks.mean[:, 3:5] = np.abs(tracks.mean[:, 3:5])
    tracks.covariance = as_given(tracks.covariance, tracks.flags)
    tracks.vertical_variance = np.where(vertical, tracks.vertical_variance, UNUSED_VARIANCE)
    # A track that nobody reports now rests on its last reports.
    present = objects.reported
    if not every(is_reported := present.any(axis=1, keepdims=True)):
        last = objects.heard == objects.heard.max(axis=1, keepdims=True)
        present = np.where(is_reported, present, last)
    tracks.sources = SourceTable(sensors, objects.names, objects.heard, present)
    with np.errstate(all="ignore"):
        tracks.readings = {
            column: values
            for name, camera in cameras.items()
            for column, values in zip(
                box_columns(name), boxes_in(objects, camera, sensors.index(name)).T, strict=True
            )
        }
        if output_from_fixed is not None:
            tracks = transformed(tracks, output_from_fixed)
        return _valid_only(tracks, rejections)


def _valid_only(fused: Tracks, rejections: Rejections) -> Tracks:
    """Drop tracks whose covariance is no longer positive definite, or whose mean is too far."""
    covariance = fused.covariance
    covariance = fused.covariance = (covariance + covariance.transpose(0, 2, 1)) / 2
    with contextlib.suppress(np.linalg.LinAlgError):
        total = np.linalg.cholesky(covariance * _NARROWER).sum()
        if math.isfinite(total) and every(np.abs(fused.mean) <= MAX_COORDINATE):
            return fused
    covariance[checked_covariances(covariance)[1] > 0] *= 1 + 1000 * _MARGIN * _DIAGONAL
    valid = (checked_covariances(covariance)[1] == 0) & (mean_faults(fused.mean) == 0)
    rejections.add("fuser", INVALID_RESULT, int((~valid).sum()))
    return fused.select(valid)

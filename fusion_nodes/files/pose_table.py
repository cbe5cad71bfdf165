"""The table of poses: one row for each time and object."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fusion_nodes.files.output import PathLike
from fusion_nodes.files.tables import covariance_cells, covariance_columns, read_table, write_table
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.result import STATUS_NAMES, PoseEstimate
from fusion_nodes.streams.rejections import Rejections

_POSE = ("x", "y", "z", "qx", "qy", "qz", "qw")
_UNCERTAIN = ("x", "y", "z", "rx", "ry", "rz")
_CENTRE = ("centre_x", "centre_y", "centre_z")
POSE_COLUMNS = (
    *("time", "object", *_POSE),
    *("free_translations", "free_rotations", "free_motions", "rivals", "inliers", "outliers"),
    *covariance_columns(_UNCERTAIN),
    *(*_CENTRE, "status", "warnings", "rival_poses"),
)


@dataclass(frozen=True, eq=False)
class PoseRow:
    """One row of an estimate or of truth. What the table lacks is None."""

    stamp: int
    object: str
    pose: Transform
    covariance: Array | None
    centre: Array | None
    free_translations: int | None
    free_rotations: int | None
    rivals: int


def write_poses(
    path: PathLike,
    estimates: Iterable[tuple[int, str, PoseEstimate]],
    inputs: Iterable[PathLike | None] = (),
) -> int:
    """Write each (stamp, object, estimate) that has a pose; return the number of rows."""
    rows = (_row(stamp, name, each) for stamp, name, each in estimates if not each.reason)
    return write_table(path, POSE_COLUMNS, rows, inputs)


def _numbers(pose: Transform) -> list[float]:
    return [*pose.translation.tolist(), *pose.quaternion_xyzw.tolist()]


def _row(stamp: int, name: str, estimate: PoseEstimate) -> list[Any]:
    rivals = (" ".join(f"{value:.9g}" for value in _numbers(rival)) for rival in estimate.rivals)
    return [
        *(stamp, name, *_numbers(estimate.pose)),
        *(estimate.free_translations, estimate.free_rotations),
        "; ".join(map(str, estimate.free_motions)),
        *(len(estimate.rivals), estimate.inliers, estimate.outliers),
        *covariance_cells(estimate.covariance).tolist(),
        *estimate.centre.tolist(),
        STATUS_NAMES[estimate.status],
        " | ".join(estimate.warnings),
        "; ".join(f"({rival})" for rival in rivals),
    ]


def read_poses(
    path: PathLike, rejections: Rejections | None = None, strict: bool = False
) -> list[PoseRow]:
    """Return the usable rows in order of time."""
    table = read_table(path, ["time", *_POSE], rejections, strict)
    stamps, objects, values = table.times(), table.text("object", ""), table.vectors(_POSE)
    lengths = np.linalg.norm(values[:, 3:], axis=1)
    table.reject(~(np.abs(lengths - 1) < 0.1), "the quaternion is not of unit length")
    covariances, centres = table.covariances(_UNCERTAIN), table.vectors(_CENTRE, math.nan)
    counts = table.vectors(("free_translations", "free_rotations"), math.nan).tolist()
    rivals = table.numbers("rivals", 0.0)
    return [
        PoseRow(
            stamp,
            objects[row],
            Transform.from_quaternion(values[row, 3:], values[row, :3]),
            covariances[row] if np.isfinite(covariances[row]).all() else None,
            centres[row] if np.isfinite(centres[row]).all() else None,
            _count(counts[row][0]),
            _count(counts[row][1]),
            int(rivals[row]),
        )
        for stamp, rows in table.steps(stamps)
        for row in rows.tolist()
    ]


def _count(value: float) -> int | None:
    return None if math.isnan(value) else int(value)

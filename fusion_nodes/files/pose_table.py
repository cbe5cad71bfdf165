"""The columns and the writer of the table of poses: one row for each time and object."""

from collections.abc import Iterable
from typing import Any

from fusion_nodes.files.output import PathLike
from fusion_nodes.files.tables import covariance_cells, covariance_columns, write_table
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.result import STATUS_NAMES, PoseEstimate

POSE_NAMES = ("x", "y", "z", "qx", "qy", "qz", "qw")
UNCERTAIN_NAMES = ("x", "y", "z", "rx", "ry", "rz")
CENTRE_NAMES = ("centre_x", "centre_y", "centre_z")
POSE_COLUMNS = (
    *("time", "object", *POSE_NAMES),
    *("free_translations", "free_rotations", "free_motions", "rivals", "inliers", "outliers"),
    *covariance_columns(UNCERTAIN_NAMES),
    *(*CENTRE_NAMES, "status", "warnings", "rival_poses"),
)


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

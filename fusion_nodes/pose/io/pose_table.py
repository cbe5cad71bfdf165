"""The table of poses: one row for each time and object."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.files.output import PathLike
from fusion_nodes.files.tables import covariance_cells, covariance_columns, read_table, write_table
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.gaussians import finite_covariances
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.patches import MAX_PAIRINGS
from fusion_nodes.pose.core.result import (
    INLIER,
    OUTLIER,
    ROTATION,
    STATUS_NAMES,
    TRANSLATION,
    FreeMotion,
    PoseEstimate,
)
from fusion_nodes.streams.rejections import Rejections

POSE_NAMES = ("x", "y", "z", "qx", "qy", "qz", "qw")
UNCERTAIN_NAMES = ("x", "y", "z", "rx", "ry", "rz")
FREE_NAMES = ("free_translations", "free_rotations")
CENTRE_NAMES = ("centre_x", "centre_y", "centre_z")
POSE_COLUMNS = (
    *("time", "object", *POSE_NAMES),
    *(*FREE_NAMES, "free_motions", "rivals", "inliers", "outliers"),
    *covariance_columns(UNCERTAIN_NAMES),
    *(*CENTRE_NAMES, "status", "warnings", "rival_poses"),
)

_NUMBER = re.compile(r"-?\d+(?:\.\d*)?(?:e[+-]?\d+)?", re.ASCII)


PoseKey = tuple[int, str]
"""Stamp and object."""


@dataclass(frozen=True)
class PoseRow:
    """One row of estimate or truth: a pose, and whatever else its table gives."""

    scene_from_model: Transform
    covariance: Array | None = None
    """(6, 6), as in `PoseEstimate` but unchecked: a variance that is not given is NaN."""
    free: tuple[int, int] | None = None
    """The numbers of free translations and of free rotations."""
    rivals: int = 0
    centre: Array | None = None
    """The middle of the patches that were seen, in the scene frame."""
    inliers: int = 0
    outliers: int = 0
    free_motions: tuple[FreeMotion, ...] = ()
    rival_poses: tuple[Transform, ...] = ()
    warnings: tuple[str, ...] = ()
    score: float = 0.0
    scene: str = ""
    instance: str = ""

    def labelled(self, key: PoseKey) -> PoseKey:
        """Return its key, with a name that tells it from other scenes and instances."""
        name = f"{key[1]}_{self.instance}" if self.instance else key[1]
        return key[0], f"{name} in scene {self.scene}" if self.scene else name

    @property
    def usable_covariance(self) -> Array | None:
        """`covariance`, if it is finite and every variance is above zero."""
        given = self.covariance
        if given is None or not (np.abs(given) < 1e100).all():
            return None
        return given if (given.diagonal() > 1e-100).all() else None

    def to_estimate(self) -> PoseEstimate:
        """Of the verdicts a table keeps only the counts, and of the information matrix nothing."""
        covariance = np.zeros((6, 6)) if self.covariance is None else self.covariance
        return PoseEstimate(
            np.repeat([INLIER, OUTLIER], [self.inliers, self.outliers]),
            warnings=self.warnings,
            pose=self.scene_from_model,
            covariance=finite_covariances(covariance),
            centre=self.scene_from_model.translation if self.centre is None else self.centre,
            free_motions=self.free_motions,
            rivals=self.rival_poses,
        )


def write_poses(
    path: PathLike,
    estimates: Iterable[tuple[int, str, PoseEstimate]],
    inputs: Iterable[PathLike | None] = (),
) -> int:
    """Write each (stamp, object, estimate) that has a pose; return the number of rows."""
    rows = (pose_cells(stamp, name, each) for stamp, name, each in estimates if not each.reason)
    return write_table(path, POSE_COLUMNS, rows, inputs)


def _numbers(pose: Transform) -> list[float]:
    return [*pose.translation.tolist(), *pose.quaternion_xyzw.tolist()]


def pose_cells(stamp: int, name: str, estimate: PoseEstimate) -> list[Any]:
    """Return one row's cells, in the order of `POSE_COLUMNS`."""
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
) -> dict[PoseKey, PoseRow]:
    """Return the rows of a table of estimates or of truth, in order of time."""
    return dict(read_pose_rows(path, rejections, strict, one_of_each=True))


def read_pose_rows(
    path: PathLike, rejections: Rejections | None, strict: bool, one_of_each: bool
) -> list[tuple[PoseKey, PoseRow]]:
    """Return the rows in order of time; unless `one_of_each`, an object may have several."""
    table = read_table(path, ["time", *POSE_NAMES], rejections, strict)
    stamps, objects, values = table.times(), table.text("object", ""), table.vectors(POSE_NAMES)
    lengths = np.linalg.norm(values[:, 3:], axis=1)
    table.reject(np.abs(lengths - 1) >= 0.1, "the quaternion is not of unit length")
    free, rivals = table.vectors(FREE_NAMES, math.nan), table.numbers("rivals", 0.0)
    is_count = np.isin(free, range(4))
    table.reject(~(is_count | np.isnan(free)).all(axis=1), "a free count is not 0, 1, 2 or 3")
    covariances, centres = table.covariances(UNCERTAIN_NAMES), table.vectors(CENTRE_NAMES, math.nan)
    counts = table.vectors(["inliers", "outliers"], 0.0).clip(0, MAX_PAIRINGS)
    motions, rival_poses = table.text("free_motions", ""), table.text("rival_poses", "")
    warnings, instances = table.text("warnings", ""), table.text("instance", "")
    scores, scenes = table.numbers("score", 0.0), table.text("scene", "")
    keys = list(zip(stamps.tolist(), objects, strict=True))
    firsts = {keys[row]: row for row in reversed(table.rows().tolist())}
    repeated = np.isin(np.arange(len(keys)), list(firsts.values()), invert=True)
    table.reject(repeated & one_of_each, "repeats an earlier row's time and object")

    def pose_row(row: int) -> PoseRow:
        try:
            return PoseRow(
                _pose(values[row]),
                covariances[row],
                free=(int(free[row, 0]), int(free[row, 1])) if is_count[row].all() else None,
                rivals=int(rivals[row]),
                centre=None if np.isnan(centres[row]).any() else centres[row],
                inliers=int(counts[row, 0]),
                outliers=int(counts[row, 1]),
                free_motions=tuple(map(_motion, _groups(motions[row], 3, 6, 7))),
                rival_poses=tuple(map(_pose, _groups(rival_poses[row], 7))),
                warnings=tuple(filter(None, warnings[row].split(" | "))),
                score=float(scores[row]),
                scene=scenes[row].lstrip("0"),
                instance=instances[row],
            )
        except InputError as error:
            raise table.error(str(error), int(table.lines[row])) from None

    return [(keys[row], pose_row(row)) for _, rows in table.steps(stamps) for row in rows]


def _groups(text: str, *sizes: int) -> list[Array]:
    """Return the numbers in each part of a cell such as `slides along (0, 0, 1); turns …`."""
    groups = [np.array(_NUMBER.findall(part), dtype=float) for part in text.split(";")]
    return [group for group in groups if len(group) in sizes]


def _pose(values: Array) -> Transform:
    return Transform.from_quaternion(values[3:], values[:3])


def _motion(values: Array) -> FreeMotion:
    if len(values) == 3:
        return FreeMotion(TRANSLATION, np.zeros(3), values)
    return FreeMotion(ROTATION, values[:3], values[3:6], *values[6:].tolist())

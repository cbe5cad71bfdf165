"""Read tables of positions and of poses back into the estimators' own results."""

import math
import re

import numpy as np

from fusion_nodes.audiovisual.estimates import Scene, Source
from fusion_nodes.errors import InputError
from fusion_nodes.files.output import PathLike
from fusion_nodes.files.pose_table import CENTRE_NAMES, POSE_NAMES, UNCERTAIN_NAMES
from fusion_nodes.files.tables import read_table
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.patches import MAX_PAIRINGS
from fusion_nodes.pose.result import (
    INLIER,
    OUTLIER,
    ROTATION,
    TRANSLATION,
    FreeMotion,
    PoseEstimate,
)
from fusion_nodes.streams.rejections import Rejections

_NUMBER = re.compile(r"-?\d+(?:\.\d*)?(?:e[+-]?\d+)?", re.ASCII)


def read_scenes(
    path: PathLike, rejections: Rejections | None = None, strict: bool = False
) -> list[Scene]:
    """Return the sources at each time. Truth, which has no uncertainty, gets zeros."""
    table = read_table(path, ["time", *"xyz"], rejections, strict)
    stamps, ids, positions = table.times(), table.text("track_id", ""), table.vectors("xyz")
    covariances = _finite(table.covariances("xyz"))
    speaking, is_speaker = table.numbers("speaking", 0.0), table.numbers("speaker", 0.0)
    sensors = [filter(None, text.split(";")) for text in table.text("sources", "")]
    return [
        Scene(
            stamp,
            [
                Source(
                    ids[row],
                    positions[row],
                    covariances[row],
                    bearing_origin=np.zeros(3),
                    bearing_covariance=np.zeros((3, 3)),
                    speaking=speaking[row],
                    sensors=dict.fromkeys(sensors[row], max(stamp, 0)),
                )
                for row in rows
            ],
            next((ids[row] for row in rows if is_speaker[row]), ""),
        )
        for stamp, rows in table.steps(stamps)
    ]


def read_pose_estimates(
    path: PathLike, rejections: Rejections | None = None, strict: bool = False
) -> list[tuple[int, str, PoseEstimate]]:
    """Return (stamp, object, estimate) by time, with as much as the table keeps of each.

    Of the verdicts it keeps only the counts, and of the information matrix nothing.
    """
    table = read_table(path, ["time", *POSE_NAMES], rejections, strict)
    stamps, objects, values = table.times(), table.text("object", ""), table.vectors(POSE_NAMES)
    lengths = np.linalg.norm(values[:, 3:], axis=1)
    table.reject(np.abs(lengths - 1) > 0.1, "the quaternion is not of unit length")
    covariances = _finite(table.covariances(UNCERTAIN_NAMES))
    centres = table.vectors(CENTRE_NAMES, math.nan)
    centres = np.where(np.isnan(centres), values[:, :3], centres)
    counts = table.vectors(["inliers", "outliers"], 0.0).clip(0, MAX_PAIRINGS).astype(int)
    motions, rivals = table.text("free_motions", ""), table.text("rival_poses", "")
    warnings = table.text("warnings", "")

    def estimate(row: int) -> PoseEstimate:
        try:
            return PoseEstimate(
                np.repeat([INLIER, OUTLIER], counts[row]),
                warnings=tuple(filter(None, warnings[row].split(" | "))),
                pose=_pose(values[row]),
                covariance=covariances[row],
                centre=centres[row],
                free_motions=tuple(map(_motion, _groups(motions[row], 3, 6, 7))),
                rivals=tuple(map(_pose, _groups(rivals[row], 7))),
            )
        except InputError as error:
            raise table.error(str(error), int(table.lines[row])) from None

    return [(t, objects[row], estimate(row)) for t, rows in table.steps(stamps) for row in rows]


def _finite(covariances: Array) -> Array:
    return np.nan_to_num(covariances, posinf=1e12, neginf=0.0).clip(-1e12, 1e12)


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

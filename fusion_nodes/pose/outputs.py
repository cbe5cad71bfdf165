"""What the pose estimator publishes about an object."""

import dataclasses
from dataclasses import dataclass

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.gathering import MOVED
from fusion_nodes.pose.core.health import HealthReport
from fusion_nodes.pose.core.hints import RESTS_ON_UNCHECKED
from fusion_nodes.pose.core.model import Model
from fusion_nodes.pose.core.prediction import Prediction
from fusion_nodes.pose.core.result import STATUS_NAMES, PoseEstimate
from fusion_nodes.pose.io.pose_messages import (
    ESTIMATE,
    SearchCamera,
    estimate_to_message,
    pose_to_message,
    predictions_to_messages,
)
from fusion_nodes.ros.common import POSE, Factory, Message, header_message, pose_message
from fusion_nodes.ros.ports import Output
from fusion_nodes.streams.rejections import one_line
from fusion_nodes.streams.status import CANNOT_TELL, HEALTH, OK, WARN, Status

_POSE_STAMPED = "geometry_msgs/msg/PoseStamped"
_ORDINARY = {RESTS_ON_UNCHECKED, MOVED}


@dataclass(frozen=True, eq=False)
class Outcome:
    """One object's estimate. The first `answered` verdicts are on the newest message's pairings."""

    name: str
    stamp: int
    frame: str
    model: Model
    estimate: PoseEstimate
    answered: int
    prediction: Prediction
    camera: SearchCamera | None


def _encode_outcome(factory: Factory, stamp: int, frame: str, outcome: Outcome) -> Message:
    predicted = predictions_to_messages(factory, outcome.prediction, outcome.camera)
    verdicts = outcome.estimate.verdicts[: outcome.answered]
    own = dataclasses.replace(outcome.estimate, verdicts=verdicts)
    return estimate_to_message(factory, stamp, frame, outcome.name, own, predicted)


def _encode_pose(
    factory: Factory, stamp: int, frame: str, data: tuple[Transform, Array]
) -> Message:
    return pose_to_message(factory, stamp, frame, *data)


def _encode_bare_pose(factory: Factory, stamp: int, frame: str, pose: Transform) -> Message:
    header = header_message(factory, stamp, frame)
    return factory(_POSE_STAMPED)(header=header, pose=pose_message(factory, pose))


ESTIMATE_OUTPUT = Output("~/estimate", ESTIMATE, _encode_outcome)
POSE_OUTPUT = Output("~/pose", POSE, _encode_pose)
ROBOT_OUTPUT = Output("~/robot_pose", POSE, _encode_pose)
DOCK_OUTPUT = Output("detected_dock_pose", _POSE_STAMPED, _encode_bare_pose)
"""Named as `opennav_docking` subscribes to it."""


def object_status(name: str, estimate: PoseEstimate) -> Status:
    rivals = [f"rival poses: {len(estimate.rivals)}"] if estimate.rivals else []
    facts = [estimate.reason or STATUS_NAMES[estimate.status], *map(str, estimate.free_motions)]
    values = {"inliers": str(estimate.inliers), "outliers": str(estimate.outliers)}
    # An absent object, and a pose that rests on few pairings, are no faults.
    faulty = (estimate.reason and len(estimate.verdicts)) or set(estimate.warnings) - _ORDINARY
    message = "; ".join([*facts, *rivals, *estimate.warnings])
    return Status(f"object {one_line(name)}".strip(), WARN if faulty else OK, message, values)


def health_status(sensor: str, report: HealthReport) -> Status:
    values = {}
    for part, each in report.honesty.items():
        key = "noise scale" if part == "position" else f"{part} noise scale"
        values[key] = f"{each.scale:.3f}" if each else CANNOT_TELL
        values[f"sd {key}"] = f"{each.sd:.3f}" if each else CANNOT_TELL
    values["remedy"] = "\n".join(report.remedy)
    level = WARN if report.alarming else OK
    return Status(HEALTH + one_line(sensor), level, str(report), values)

"""A detector's boxes in; the parts that were found out, as detections and as markers."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.result import FIXED, STATUS_NAMES
from fusion_nodes.pose.io.depth_images import MAX_HINTS
from fusion_nodes.pose.matcher.following import Part
from fusion_nodes.ros.common import (
    Factory,
    Message,
    floats,
    header_message,
    pose_message,
    vector_message,
)
from fusion_nodes.ros.markers import FUSED, NEUTRAL, TEXT, Drawing

BOXES = "vision_msgs/msg/Detection2DArray"
DETECTIONS = "vision_msgs/msg/Detection3DArray"

_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))
_EDGES = [(a, a | bit) for a in range(8) for bit in (1, 2, 4) if not a & bit]


class Box(NamedTuple):
    label: str
    pixels: tuple[float, float, float, float]
    """Left, top, width and height."""


def boxes_from_message(message: Message) -> list[Box]:
    """Return the upright box round each detection, with its likeliest class."""
    if len(message.detections) > MAX_HINTS:
        raise InputError(f"a message holds over {MAX_HINTS} boxes; send fewer")
    boxes = []
    for detection in message.detections:
        results = [result.hypothesis for result in detection.results]
        best = max(results, key=lambda hypothesis: hypothesis.score, default=None)
        box, centre = (
            detection.bbox,
            getattr(detection.bbox.center, "position", detection.bbox.center),
        )
        with np.errstate(all="ignore"):
            cos, sin = abs(np.cos(box.center.theta)), abs(np.sin(box.center.theta))
            width, height = cos * box.size_x + sin * box.size_y, sin * box.size_x + cos * box.size_y
            pixels = centre.x - width / 2, centre.y - height / 2, width, height
        boxes.append(Box(str(best.class_id) if best else "", pixels))
    return boxes


def detections_to_message(
    factory: Factory, stamp: int, frame: str, parts: Sequence[Part]
) -> Message:
    """Return a detection for each part. Its covariance reaches any rivals and free motions."""

    def make(name: str, **fields: object) -> Message:
        return factory(f"vision_msgs/msg/{name}")(**fields)

    header, detections = header_message(factory, stamp, frame), []
    for part in parts:
        instance, estimate = part.instance, part.estimate
        pose = factory("geometry_msgs/msg/PoseWithCovariance")(
            pose=pose_message(factory, estimate.pose), covariance=floats(estimate.covariance)
        )
        hypothesis = make("ObjectHypothesis", class_id=instance.name, score=instance.score)
        result = make("ObjectHypothesisWithPose", hypothesis=hypothesis, pose=pose)
        middle = pose_message(factory, estimate.pose @ Transform(np.eye(3), part.box.mean(axis=0)))
        box = make(
            "BoundingBox3D", center=middle, size=vector_message(factory, np.ptp(part.box, 0))
        )
        detections.append(
            make("Detection3D", header=header, results=[result], bbox=box, id=part.label)
        )
    return make("Detection3DArray", header=header, detections=detections)


def draw_parts(stamp: int, frame: str, parts: Sequence[Part]) -> bytes:
    """Return markers, in a namespace for each part: its outline, its box and its name."""
    drawing = Drawing(stamp, frame)
    for part in parts:
        estimate, size = part.estimate, float(np.linalg.norm(np.ptp(part.box, axis=0)))
        colour = FUSED if estimate.status == FIXED else NEUTRAL
        corners = estimate.pose.apply(part.box[_CORNERS, range(3)])
        drawing.dots(part.label, part.instance.outline, colour, size / 60)
        drawing.lines(part.label, corners[_EDGES, :], colour, size / 200)
        text = f"{part.label}: {STATUS_NAMES[estimate.status]}"
        drawing.labels(part.label, corners.mean(axis=0), [text], TEXT, size / 8)
    return drawing.serialised()

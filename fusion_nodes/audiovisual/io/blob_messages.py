"""Blobs to and from `PixelBlobArray`, and from the types that detectors already publish."""

import math
from collections.abc import Sequence

import numpy as np

from fusion_nodes.audiovisual.core.measurements import MAX_BLOBS, Blobs, face_heights
from fusion_nodes.audiovisual.core.screening import TOO_MANY_BLOBS
from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.ros.common import Factory, Message, floats, header_message

BLOBS = "fusion_nodes/msg/PixelBlobArray"
FACES = "fusion_nodes/msg/PixelFaceArray"
DETECTIONS_2D = "vision_msgs/msg/Detection2DArray"
POINT = "geometry_msgs/msg/PointStamped"

_MAX_DETECTIONS = 10_000


def blobs_to_message(factory: Factory, blobs: Blobs, stamp: int, frame_id: str) -> Message:
    return factory(BLOBS)(**_fields(factory, blobs, stamp, frame_id))


def faces_to_message(factory: Factory, blobs: Blobs, stamp: int, frame_id: str) -> Message:
    heights = floats(np.zeros(len(blobs)) if blobs.face_heights is None else blobs.face_heights)
    return factory(FACES)(**_fields(factory, blobs, stamp, frame_id), heights=heights)


def _fields(factory: Factory, blobs: Blobs, stamp: int, frame_id: str) -> dict[str, Message]:
    blob, count = factory("fusion_nodes/msg/PixelBlob"), len(blobs)
    columns = zip(
        blobs.pixels.astype(float).tolist(),
        blobs.covariances,
        [0.0] * count if blobs.scores is None else floats(blobs.scores),
        blobs.ids or [""] * count,
        blobs.labels or [""] * count,
        strict=True,
    )
    return {
        "header": header_message(factory, stamp, frame_id),
        "rectified": bool(blobs.rectified),
        "blobs": [
            blob(u=u, v=v, covariance=floats(covariance), score=score, id=name, label=label)
            for (u, v), covariance, score, name, label in columns
        ],
    }


def blobs_from_message(message: Message, camera: str, default: Array | None = None) -> Blobs:
    """Read blobs or faces. An empty covariance becomes `default` (2, 2), or else NaN."""
    items = message.blobs
    if len(items) > MAX_BLOBS:
        raise InputError(TOO_MANY_BLOBS)
    # A list of the wrong length becomes NaN, which costs that one blob.
    by_length = {0: [math.nan] * 4 if default is None else floats(default)}
    covariances = [
        list(item.covariance) if size == 4 else by_length.get(size, [math.nan] * 4)
        for item in items
        for size in [len(item.covariance)]
    ]
    heights = np.array(getattr(message, "heights", ()), dtype=float)
    return Blobs(
        camera,
        np.array([(item.u, item.v) for item in items], dtype=float).reshape(-1, 2),
        np.array(covariances, dtype=float).reshape(-1, 2, 2),
        bool(message.rectified),
        np.array([item.score for item in items], dtype=float),
        tuple(item.id for item in items),
        tuple(item.label for item in items),
        heights if len(heights) == len(items) > 0 else None,
    )


def blobs_from_point(message: Message, camera: str, covariance: Array) -> Blobs:
    """Read a `PointStamped` whose x and y are a pixel."""
    pixels = np.array([[message.point.x, message.point.y]], dtype=float)
    return Blobs(camera, pixels, covariance[None])


def blobs_from_detections(
    message: Message,
    camera: str,
    covariance: Array,
    box_point: Sequence[float] = (0.5, 0.5),
    box_error: float = 0.0,
) -> Blobs:
    """Read a `Detection2DArray`; each blob is labelled with its likeliest class.

    `box_point` is the point to take, as shares of a box from its top left corner. Its error is
    `covariance` (2, 2) plus the share `box_error` of the box's shorter side.
    """
    if len(message.detections) > _MAX_DETECTIONS:
        raise InputError(TOO_MANY_BLOBS)
    rows, names = [], []
    for detection in message.detections:
        results = [result.hypothesis for result in detection.results]
        best = max(results, key=lambda hypothesis: hypothesis.score, default=None)
        label, score = (str(best.class_id), best.score) if best else ("", 0.0)
        box = detection.bbox
        centre = getattr(box.center, "position", box.center)  # A Pose2D before vision_msgs 4.
        rows.append((centre.x, centre.y, box.center.theta, box.size_x, box.size_y, score))
        names.append(label)
    x, y, turn, width, height, scores = np.array(rows, dtype=float).reshape(-1, 6).T
    with np.errstate(all="ignore"):
        right, down = (box_point[0] - 0.5) * width, (box_point[1] - 0.5) * height
        cos, sin = np.cos(turn), np.sin(turn)
        pixels = np.column_stack([x + cos * right - sin * down, y + sin * right + cos * down])
        spread = (box_error * np.minimum(width, height))[:, None, None] ** 2 * np.eye(2)
        faces = face_heights(width, height, names)
    return Blobs(camera, pixels, covariance + spread, False, scores, (), tuple(names), faces)

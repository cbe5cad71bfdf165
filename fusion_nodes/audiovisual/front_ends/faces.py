"""Faces and their mouths, by OpenCV's runner of the YuNet detector."""

import functools
from typing import Any

import numpy as np

from fusion_nodes.audiovisual.core.measurements import Blobs
from fusion_nodes.errors import InputError, needs_package
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.resources import resolve_path

_MOUTH_ERROR = 0.07
"""The standard deviation of the mouth's place, as a share of the face's height."""
_STRIDE = 32
"""The network takes images whose sides are multiples of this."""


def opencv(job: str) -> Any:
    with needs_package(job, "opencv-python-headless"):
        import cv2
    return cv2


@functools.lru_cache(maxsize=4)
def face_detector(model: str) -> Any:
    """Load a model file, or raise `InputError`."""
    cv2, path = opencv("finding faces"), resolve_path(model)
    if not path.is_file():
        raise InputError(f"{model}: no such face model; docs/head.md says where to get it")
    try:
        detector = cv2.FaceDetectorYN.create(str(path), "", (2 * _STRIDE, 2 * _STRIDE))
        detector.detect(np.zeros((2 * _STRIDE, 2 * _STRIDE, 3), np.uint8))
    except (cv2.error, AttributeError) as error:
        raise InputError(
            f"{model}: OpenCV {cv2.__version__} cannot run this as a YuNet model; check the file, "
            "or `pip install -U opencv-python-headless` for a newer OpenCV"
        ) from error
    return detector


def detect_faces(image: Array, model: str, min_score: float, size: int, camera: str) -> Blobs:
    """Return the mouths in a grey or RGB image of bytes, scaled so its longer side is `size`."""
    cv2, detector = opencv("finding faces"), face_detector(model)
    shape = np.array(image.shape[1::-1])
    scaled = np.maximum(np.round(shape * size / shape.max()), 1).astype(int)
    method = cv2.INTER_AREA if size < shape.max() else cv2.INTER_LINEAR
    small = cv2.resize(np.ascontiguousarray(image), tuple(scaled.tolist()), interpolation=method)
    width, height = (-(-scaled // _STRIDE) * _STRIDE).tolist()
    padded = np.zeros((height, width, 3), np.uint8)
    padded[: scaled[1], : scaled[0]] = small[..., None] if small.ndim == 2 else small[..., 2::-1]
    detector.setInputSize((width, height))
    detector.setScoreThreshold(min_score)
    found = detector.detect(padded)[1]
    # A row is a box, five landmarks of which the last two are the mouth's corners, and a score.
    rows = np.empty((0, 15)) if found is None else found.astype(float)
    scale = shape / scaled
    mouths = (rows[:, 10:12] + rows[:, 12:14]) / 2 * scale - 0.5
    heights = rows[:, 3] * scale[1]
    covariances = (_MOUTH_ERROR * heights)[:, None, None] ** 2 * np.eye(2)
    labels = ("face",) * len(rows)
    return Blobs(camera, mouths, covariances, False, rows[:, 14], (), labels, heights)

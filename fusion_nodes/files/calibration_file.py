"""Read a calibration, as ROS's `camera_calibration` or OpenCV's `FileStorage` writes it."""

import numpy as np

from fusion_nodes.files.output import PathLike
from fusion_nodes.files.yaml_file import read_mapping
from fusion_nodes.files.yaml_section import Section
from fusion_nodes.sensors.lens import Lens

# OpenCV fixes no names. These are its samples', without case and underscores.
_MATRIX = ("cameramatrix", "k", "mtx", "intrinsicmatrix")
_DISTORTION = ("distortioncoefficients", "distcoeffs", "distcoeff", "distortion", "dist", "d")
_SIZE = ("imagesize", "cameraresolution", "resolution")
_PINHOLE = ("pinhole", "radtan")


def read_calibration(path: PathLike, size: tuple[int, int] | None = None) -> Lens:
    """Return the lens in a file; `size` is the image's, for a file that does not state it."""
    file = Section(path, (), read_mapping(path))
    keys = {key.lower().replace("_", ""): key for key in file.content}

    def key_of(*names: str) -> str:
        return next((keys[name] for name in names if name in keys), "")

    if key_of(*_SIZE):
        size = file.size(key_of(*_SIZE))
    elif key_of("imagewidth", "width") or size is None:
        width, height = (
            int(file.numbers(key_of(f"image{side}", side) or f"image_{side}", 1)[0])
            for side in ("width", "height")
        )
        size = width, height
    k = file.numbers(key_of(*_MATRIX) or "camera_matrix", 9)
    d, r, p = (
        file.numbers(key, *counts) if key else np.zeros(0)
        for key, *counts in (
            (key_of(*_DISTORTION),),
            (key_of("rectificationmatrix"), 9),
            (key_of("projectionmatrix"), 12),
        )
    )
    model = _model(file)
    if not model and len(d) == 4 and d.any() and _is_opencv_matrix(file, key_of(*_DISTORTION)):
        raise file.error(
            "has 4 values, as OpenCV gives for a fisheye lens; add `distortion_model: equidistant`"
            " if it is one, else `distortion_model: plumb_bob`",
            key_of(*_DISTORTION),
        )
    with file.blamed():
        return Lens.from_ros(size, "" if model in _PINHOLE else model, k, d, r, p)


def _model(file: Section) -> str:
    """Return the model's name. Some releases of `camera_calibration` call it `camera_model`."""
    if "fisheye_model" in file:
        return "fisheye" if file.number("fisheye_model", 0, 0, 1) else "plumb_bob"
    return str(file.content.get("distortion_model") or file.content.get("camera_model", "")).lower()


def _is_opencv_matrix(file: Section, key: str) -> bool:
    return isinstance(file.content[key], dict) and "dt" in file.content[key]

"""Lenses from `sensor_msgs/CameraInfo`."""

import functools
from collections.abc import Iterable, Sequence

import numpy as np

from fusion_nodes.geometry.transform import Transform
from fusion_nodes.ros.common import Factory, Message, floats
from fusion_nodes.sensors.lens import Lens
from fusion_nodes.sensors.rig import MAX_CAMERAS

CAMERA_INFO = "sensor_msgs/msg/CameraInfo"

_Pair = tuple[int, int]


def size_from_camera_info(message: Message) -> _Pair:
    """Return the width and height of the published image, after its crop and binning."""
    roi, (across, down) = message.roi, _binning(message)
    return int(roi.width or message.width) // across, int(roi.height or message.height) // down


def _binning(message: Message) -> _Pair:
    return max(int(message.binning_x), 1), max(int(message.binning_y), 1)


def lens_from_camera_info(message: Message) -> Lens:
    """Return the lens of the published image, after its crop and binning.

    Equal calibrations give the same object, so `is` tells whether one has changed.
    """
    roi, binning = message.roi, _binning(message)
    arrays = (tuple(values) for values in (message.k, message.d[:15], message.r, message.p))
    offset = int(roi.x_offset), int(roi.y_offset)
    return _lens(size_from_camera_info(message), binning, offset, message.distortion_model, *arrays)


@functools.lru_cache(maxsize=2 * MAX_CAMERAS)
def _lens(size: _Pair, binning: _Pair, offset: _Pair, model: str, *arrays: Sequence[float]) -> Lens:
    k, d, r, p = (np.array(values, dtype=float) for values in arrays)
    crop = np.array([[1, 0, -offset[0]], [0, 1, -offset[1]], [0, 0, 1]])
    crop = crop / np.array([[binning[0]], [binning[1]], [1]])
    with np.errstate(all="ignore"):
        k, p = crop @ k.reshape(3, 3), crop @ p.reshape(3, 4)
    return Lens.from_ros(size, model, k, d, r, p)


def lens_to_camera_info(factory: Factory, header: Message, lens: Lens) -> Message:
    """Return the `CameraInfo` of raw pixels, in the camera's own optical frame."""
    rational = "rational_polynomial" if len(lens.distortion) > 5 else "plumb_bob"
    count = 4 if lens.fisheye else 8 if len(lens.distortion) > 5 else 5
    return factory(CAMERA_INFO)(
        header=header,
        width=lens.size[0],
        height=lens.size[1],
        distortion_model="equidistant" if lens.fisheye else rational,
        d=[*lens.distortion, *[0.0] * (count - len(lens.distortion))],
        k=floats(lens.matrix.ravel()),
        r=floats(np.eye(3).ravel()),
        p=floats((lens.matrix @ np.eye(3, 4)).ravel()),
    )


def framed_lens(message: Message) -> tuple[str, Lens]:
    """Return a `CameraInfo`'s optical frame and its lens."""
    return message.header.frame_id.lstrip("/"), lens_from_camera_info(message)


def frame_from_camera(lens: Lens, sharing: Iterable[Lens] = ()) -> Transform:
    """Return where a camera is in the frame that its `CameraInfo` names.

    As in `image_geometry`, that frame has the rectified image's axes. Some drivers give a stereo
    pair's second camera the first one's frame, and others a frame of its own, with the baseline in
    P either way. So the baseline counts only if a first camera is among those `sharing` the frame.
    """
    place = lens.stereo_from_camera
    is_shared = any(not other.stereo_from_camera.translation.any() for other in sharing)
    return place if is_shared else Transform(place.rotation, np.zeros(3))

"""Clouds from `sensor_msgs/PointCloud2`, and from depth images with their `CameraInfo`."""

import numpy as np
from scipy.ndimage import map_coordinates

from fusion_nodes.audiovisual.lens import Lens
from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.messages.common import Factory, Message, header_message, message_bytes
from fusion_nodes.messages.images import pixels_from_image
from fusion_nodes.pose.clouds.shapes import Cloud, check_point_count

POINT_CLOUD = "sensor_msgs/msg/PointCloud2"

_FLOAT32 = 7
_FIELD_TYPES = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8"), start=1))
_DEPTH_UNITS = {"16UC1": 0.001, "mono16": 0.001, "32FC1": 1.0}
"""Metres, as REP 118 sets them."""
_SATURATED = 65535
_LENS_GRID = 80


def cloud_from_message(message: Message) -> Cloud:
    """Return the finite points of a `PointCloud2`, whatever `is_dense` claims."""
    rows, columns = int(message.height), int(message.width)
    check_point_count(rows * columns)
    if not rows * columns:
        return Cloud.of(np.empty((0, 3)))
    data, stride = message_bytes(message.data), int(message.point_step)
    # Many publishers of a single row leave row_step unset, or stale after filtering.
    row_stride = max(int(message.row_step), columns * stride) if rows > 1 else columns * stride
    if len(data) < (rows - 1) * row_stride + columns * stride:
        raise InputError("the cloud's data is shorter than its size and steps say")
    fields = {field.name.lower(): field for field in message.fields}
    coordinates = []
    for name in "xyz":
        if name not in fields or fields[name].datatype not in _FIELD_TYPES:
            raise InputError("the cloud needs the numeric fields x, y and z")
        kind = np.dtype(
            (">" if message.is_bigendian else "<") + _FIELD_TYPES[fields[name].datatype]
        )
        offset = int(fields[name].offset)
        if not 0 <= offset <= stride - kind.itemsize:
            raise InputError("a field of the cloud lies outside point_step")
        coordinates.append(np.ndarray((rows, columns), kind, data, offset, (row_stride, stride)))
    with np.errstate(all="ignore"):
        return Cloud.of(np.stack(coordinates, axis=-1))


def cloud_to_message(factory: Factory, points: Array, stamp: int, frame: str) -> Message:
    """Return a `PointCloud2` of points (n, 3), or of organised ones (height, width, 3)."""
    grid = np.asarray(points, dtype="<f4").reshape(-1 if points.size else 1, points.shape[-2], 3)
    field = factory("sensor_msgs/msg/PointField")
    return factory(POINT_CLOUD)(
        header=header_message(factory, stamp, frame),
        height=grid.shape[0],
        width=grid.shape[1],
        fields=[
            field(name=name, offset=4 * i, datatype=_FLOAT32, count=1)
            for i, name in enumerate("xyz")
        ],
        point_step=12,
        row_step=12 * grid.shape[1],
        data=grid.tobytes(),
        is_dense=bool(np.isfinite(grid).all()),
    )


def pixel_rays(lens: Lens, rectified: bool) -> Array:
    """Return (height, width, 3): the point that each pixel of a depth image shows at depth one."""
    width, height = lens.size
    check_point_count(width * height)
    v, u = np.indices((height, width), dtype=np.float32)
    if rectified or not lens.is_distorted:
        has_own = rectified and lens.rectified_matrix is not None
        inverse = np.linalg.pinv(np.asarray(lens.rectified_matrix if has_own else lens.matrix))
        return np.stack([u, v, np.ones_like(u)], axis=-1) @ inverse.T.astype(np.float32)
    # Undoing distortion takes iterations, and is smooth: do it on a grid and interpolate.
    grid = np.meshgrid(*(np.linspace(0, side - 1, _LENS_GRID) for side in lens.size))
    points, _, possible = lens.normalise(np.stack(grid, axis=-1).reshape(-1, 2))
    planes = np.where(possible, points.T, np.nan).reshape(2, _LENS_GRID, _LENS_GRID)
    places = [(_LENS_GRID - 1) * v / max(height - 1, 1), (_LENS_GRID - 1) * u / max(width - 1, 1)]
    x, y = (map_coordinates(plane, places, np.float32, order=1, mode="nearest") for plane in planes)
    return np.stack([x, y, np.ones_like(x)], axis=-1)


def cloud_from_depth(message: Message, rays: Array, unit: float = 0.0) -> Cloud:
    """Return the points of a depth `Image`, in its optical frame; `unit` overrides REP 118's."""
    if message.encoding not in _DEPTH_UNITS:
        raise InputError("a depth image's encoding must be 16UC1 (millimetres) or 32FC1 (metres)")
    depths = pixels_from_image(message)
    if depths.shape != rays.shape[:2]:
        raise InputError("the depth image and its CameraInfo differ in size; set camera_info_topic")
    with np.errstate(all="ignore"):
        measured = (depths > 0) & (depths != _SATURATED)
        metres = np.where(
            measured, depths * np.float32(unit or _DEPTH_UNITS[message.encoding]), np.float32("nan")
        )
        return Cloud.of(rays * metres[..., None])

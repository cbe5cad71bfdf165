"""Clouds from `sensor_msgs/PointCloud2`."""

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.pose.matcher.surfaces.shapes import Cloud, check_point_count
from fusion_nodes.ros.common import Message, message_bytes

POINT_CLOUD = "sensor_msgs/msg/PointCloud2"

_FIELD_TYPES = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8"), start=1))


def cloud_from_message(message: Message) -> Cloud:
    """Return the finite points of a `PointCloud2`, whatever `is_dense` claims."""
    rows, columns = int(message.height), int(message.width)
    check_point_count(rows * columns)
    if not rows * columns:
        return Cloud.of(np.empty((0, 3)))
    data, stride = message_bytes(message.data), int(message.point_step)
    # Publishers leave row_step unset, stale after filtering, or the size of all rows together.
    row_stride = max(int(message.row_step), columns * stride)
    if rows == 1 or len(data) == rows * columns * stride:
        row_stride = columns * stride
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

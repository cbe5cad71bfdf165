"""Point clouds as a driver publishes them."""

import numpy as np

from fusion_nodes.pose.io.cloud_messages import POINT_CLOUD
from fusion_nodes.ros.common import header_message

_FLOAT32 = 7


def cloud_to_message(factory, points, stamp, frame):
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

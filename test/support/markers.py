"""Read serialised markers with an independent decoder, and hold them to RViz's rules."""

import functools
import math

import pytest

ARROW, LINE_LIST, TEXT, TRIANGLE_LIST, DELETE_ALL = 0, 5, 9, 11, 3


@functools.cache
def _store():
    typesys = pytest.importorskip("rosbags.typesys")
    return typesys.get_typestore(typesys.Stores.ROS2_HUMBLE)


def checked_markers(data):
    """Return the markers after the leading DELETEALL, having checked the whole array."""
    markers = _store().deserialize_cdr(data, "visualization_msgs/msg/MarkerArray").markers
    assert (markers[0].action, markers[0].ns) == (DELETE_ALL, "")
    assert len({(marker.ns, marker.id) for marker in markers}) == len(markers)
    for marker in markers:
        q = marker.pose.orientation
        assert marker.header.frame_id
        assert math.hypot(q.x, q.y, q.z, q.w) == pytest.approx(1)
        for v in (marker.pose.position, marker.scale, *marker.points):
            assert math.isfinite(v.x + v.y + v.z)
        scale = (marker.scale.x, marker.scale.y, marker.scale.z)
        assert min({LINE_LIST: scale[:1], TEXT: scale[2:]}.get(marker.type, scale)) > 0
        assert (
            len(marker.points) % {ARROW: 2, LINE_LIST: 2, TRIANGLE_LIST: 3}.get(marker.type, 1) == 0
        )
    return markers[1:]

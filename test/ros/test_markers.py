import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from fusion_nodes.ros.common import xyz
from fusion_nodes.ros.markers import FUSED, Drawing
from test.support.markers import checked_markers


def drawn(frame, name, text, values):
    drawing = Drawing(1_500_000_000, frame)
    drawing.polylines(name, values, FUSED, 0.1, closed=True)
    drawing.labels(name, values[0], [text] * 3, FUSED, 0.2)
    drawing.arrows(name, values[:, :2], FUSED, 0.0)
    drawing.dots(name, values, FUSED, 0.1)
    drawing.ellipsoids(name, values[:, 0], values, FUSED)
    return drawing.serialised()


@given(st.text(min_size=1), st.text(), st.text(), arrays(float, (2, 3, 3), elements=st.floats()))
def test_any_text_and_numbers_give_markers_that_rviz_takes(frame, name, text, values):
    markers = checked_markers(drawn(frame, name, text, values))
    assert all(marker.header.stamp.nanosec == 500_000_000 for marker in markers)


def test_outlines_and_ellipsoids_have_the_right_geometry():
    drawing = Drawing(0, "map")
    drawing.polylines("outline", [[0, 0, 0], [1, 0, 0], [2, 0, 0]], FUSED, 0.1, closed=True)
    drawing.ellipsoids("region", [1, 2, 3], np.diag([1.0, 4.0, 1e12]), FUSED, longest=50)
    outline, region = checked_markers(drawing.serialised())
    assert [point.x for point in outline.points] == [0, 1, 1, 2, 2, 0]
    diameters = (region.scale.x, region.scale.y, region.scale.z)
    assert diameters == pytest.approx((2 * 2.7955, 4 * 2.7955, 100), abs=1e-3)


def test_far_points_keep_their_millimetres_in_32_bits():
    places = np.array([[500_000.123, 4_500_000.456, 3.0], [500_004.0, 4_500_002.0, 3.0]])
    drawing = Drawing(0, "utm")
    for draw in (drawing.lines, drawing.dots, drawing.arrows):
        draw("far", places, FUSED, 0.1)
    for marker in checked_markers(drawing.serialised()):
        shown = [xyz(marker.pose.position) + xyz(p).astype(np.float32) for p in marker.points]
        assert np.abs(shown - places).max() < 1e-4


def test_ros_itself_reads_the_bytes():
    serialization = pytest.importorskip("rclpy.serialization")
    array = pytest.importorskip("visualization_msgs.msg").MarkerArray
    data = drawn("map", "odd", "car 7", np.arange(18.0).reshape(2, 3, 3))
    markers = serialization.deserialize_message(data, array).markers[1:]
    ours = checked_markers(data)
    assert [(m.id, m.text, len(m.points)) for m in markers] == [
        (m.id, m.text, len(m.points)) for m in ours
    ]
    assert markers[0].points[-1].z == 11.0

"""A real process turns `apriltag_ros`'s topics into `opennav_docking`'s."""

import pytest

from fusion_nodes.ros.common import POSE, stamp_from_time, transform_from_parts
from test.pose.helpers import assert_pose
from test.support.live import PATIENT
from test.support.streams import START
from test.support.tags import FAR, NEAR, camera_info, detections


def test_a_tag_becomes_a_dock_pose_once_it_has_no_rival(network):
    pytest.importorskip("apriltag_msgs.msg")
    docks = network.listen("/detected_dock_pose", "geometry_msgs/msg/PoseStamped")
    poses = network.listen("/pose_estimator/pose", POSE)
    estimates = network.listen("/pose_estimator/estimate", "fusion_nodes/msg/PoseEstimate")
    node = network.start("pose_estimator", {**PATIENT, "tag_size": 0.12, "dock_object": "tag_7"})
    network.publish("/camera_info", camera_info(START))
    network.publish("/detections", detections(START, {7: FAR}))
    network.publish("/detections", detections(START + 10**8, {7: NEAR}))
    network.wait(lambda: docks and poses and len(estimates) == 2, "the dock's pose")
    assert [len(each.rivals) for each in estimates] == [1, 0]
    (dock,), (pose,) = docks, poses
    assert (dock.header.frame_id, stamp_from_time(dock.header.stamp)) == ("camera", START + 10**8)
    assert_pose(transform_from_parts(dock.pose.position, dock.pose.orientation), NEAR, atol=1e-4)
    assert 0.001**2 < pose.pose.covariance[14] < 0.01**2
    network.next_report(node)
    assert node.refused() == 0

"""Messages of a camera that sees tags."""

import numpy as np

from fusion_nodes.geometry.rotations import exp_rotation
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.io.tag_messages import TAGS
from fusion_nodes.pose.simulation.tags import FACING, LENS
from fusion_nodes.ros.camera_info import CAMERA_INFO
from fusion_nodes.ros.common import header_message
from fusion_nodes.ros.plain import plain_factory as factory
from test.support.streams import START

RECTIFIED = np.array([[540.0, 0, 325, 0], [0, 550, 235, 0], [0, 0, 1, 0]])
CORNERS = 0.06 * np.array([[-1, -1, 0], [1, -1, 0], [1, 1, 0], [-1, 1, 0]])
"""Of a 12 cm tag, as `apriltag_ros` gives them to `solvePnP`."""


def tag_at(position, turn=(0, 0.5, 0)):
    return Transform(FACING @ exp_rotation(turn), np.array(position, dtype=float))


NEAR, FAR = tag_at([0.1, 0.05, 0.6]), tag_at([0, 0, 2.4], [0.25, 0, 0])


def camera_info(stamp, frame="camera"):
    return factory(CAMERA_INFO)(
        header=header_message(factory, stamp, frame),
        width=640,
        height=480,
        distortion_model="plumb_bob",
        d=[*LENS.distortion, 0.0],
        k=LENS.matrix.ravel().tolist(),
        r=np.eye(3).ravel().tolist(),
        p=RECTIFIED.ravel().tolist(),
    )


def detections(stamp, poses, frame="camera", rectified=True):
    """Return the exact corners of tags, given `camera_from_tag` by id."""
    found = []
    for number, pose in poses.items():
        points = pose.apply(CORNERS)
        points /= points[:, 2:]
        pixels = points @ RECTIFIED[:2, :3].T if rectified else LENS.project(points[:, :2])[0]
        corners = [factory("apriltag_msgs/msg/Point")(x=u, y=v) for u, v in pixels.tolist()]
        detection = factory("apriltag_msgs/msg/AprilTagDetection")
        found.append(detection(family="tag36h11", id=number, corners=corners))
    return factory(TAGS)(header=header_message(factory, stamp, frame), detections=found)


def stream(count):
    for stamp in range(START, START + count * 10**8, 10**8):
        yield "camera_info", camera_info(stamp)
        yield "detections", detections(stamp, {7: NEAR})

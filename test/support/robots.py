"""An indoor robot as Nav2 has it, among people. Times are seconds after `START`."""

import numpy as np

from fusion_nodes.files.parameter_file import load_parameters
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.resources import share
from fusion_nodes.ros.common import header_message, pose_message, tf_message
from fusion_nodes.ros.plain import plain_factory
from fusion_nodes.streams.stamps import SECOND, nanoseconds
from fusion_nodes.tracks import Tracks
from fusion_nodes.tracks.io.foreign_outputs import WRITERS

START = 1000 * SECOND
EXAMPLE = share("config/examples/nav2.yaml")
LASER = Transform.planar(0.2, 0.0, 0.0)
SPEED = 0.3


def example(**changed):
    return {**load_parameters(EXAMPLE, "track_fuser"), **changed}


def people(time):
    """In the map: one who stands, and one who walks along -y."""
    return np.array([[4.0, 1.0, 0.0], [3.0, -1.0 - 0.8 * time, 0.0]])


def pose_array(stamp, frame, places):
    poses = [pose_message(plain_factory, Transform.planar(x, y, 0)) for x, y, *_ in places]
    for pose in poses:
        pose.orientation.w = 0.0
    header = header_message(plain_factory, stamp, frame)
    return plain_factory("geometry_msgs/msg/PoseArray")(header=header, poses=poses)


def detections(stamp, frame, places, labels):
    seen = Tracks.of(np.reshape(places, (-1, 3))[:, :2], labels=labels, score=0.9)
    header = header_message(plain_factory, stamp, frame)
    message = WRITERS["vision_msgs/msg/Detection3DArray"](plain_factory, header, seen)
    for detection in message.detections:
        size = detection.bbox.size
        size.x, size.y, size.z = 0.6, 0.6, 1.7
        detection.results[0].pose.covariance = [0.0] * 36
    return message


def robot(duration, seen=people, map_from_odom=None, jump_at=np.inf):
    """Yield (time, topic, message). From `jump_at` on, the localiser is wrong by a metre."""
    place = map_from_odom or Transform.identity()
    yield 0.0, "/tf_static", tf_message(plain_factory, START, "base_link", [("laser", LASER)])
    for tick in range(round(10 * duration)):
        time = tick / 10
        stamp, base = START + nanoseconds(time), Transform.planar(SPEED * time, 0, 0)
        believed = Transform.planar(0, 1, 0.1) @ place if time >= jump_at else place
        yield time, "/tf", tf_message(plain_factory, stamp, "odom", [("base_link", base)])
        for ahead in range(0 if not tick else SECOND, SECOND + 1, SECOND):
            yield time, "/tf", tf_message(plain_factory, stamp + ahead, "map", [("odom", believed)])
        places = (place @ base @ LASER).inverse().apply(seen(time))
        yield time, "legs", pose_array(stamp, "laser", places)
        labels = ["person"] * len(places)
        yield time, "camera/detections", detections(stamp, "laser", places + 0.002, labels)


def points_of(cloud):
    assert [(f.name, f.offset, f.datatype) for f in cloud.fields] == [
        (name, 4 * index, 7) for index, name in enumerate("xyz")
    ]
    return np.frombuffer(bytes(cloud.data), "<f4").reshape(cloud.width * cloud.height, 3)

"""Small bags with the habits of real drivers, and the tutorial's commands to run on them."""

import csv
import io

import numpy as np
from PIL import Image

from fusion_nodes.audiovisual import Camera, Lens
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.ros.bags.writer import write_bag
from fusion_nodes.ros.common import pose_message, tf_message
from fusion_nodes.ros.plain import plain_factory
from fusion_nodes.streams.stamps import SECOND
from test.support.foreign_bags import START, camera_info, header, new, vector
from test.support.runs import command

OPTICAL = Transform.from_quaternion([-0.5, 0.5, -0.5, 0.5], [0, 0, 0])
LENS = Lens.pinhole((320, 240), 210.0)
LAMP = np.array([3.0, 0.4, 1.5])


def stamps(count, rate=10):
    return [(START + step * SECOND // rate, step / rate) for step in range(count)]


def mounts(**poses):
    return "/tf_static", START, tf_message(plain_factory, START, "base_link", poses.items())


def detection(centre, size=(4.4, 1.8, 1.5), place=(0, 0, 0)):
    result = new("vision_msgs/ObjectHypothesisWithPose")
    result.hypothesis.score, result.pose.pose.position = 0.9, vector(*place)
    made = new("vision_msgs/Detection3D", results=[result])
    made.bbox.center.position, made.bbox.size = vector(*centre), vector(*size)
    return made


def detections(stamp, frame, *members):
    return new("vision_msgs/Detection3DArray", header=header(stamp, frame), detections=[*members])


def radar(stamp, *states):
    tracks = []
    for number, (x, y, vx, vy) in enumerate(states):
        track = new("radar_msgs/RadarTrack", position=vector(x, y, 0), velocity=vector(vx, vy, 0))
        track.uuid.uuid[0] = number + 1
        track.position_covariance[[0, 3]] = track.velocity_covariance[[0, 3]] = 0.04
        tracks.append(track)
    return new("radar_msgs/RadarTracks", header=header(stamp, "radar"), tracks=tracks)


def odometry(stamp, pose, velocity, yaw_rate=0.0):
    message = new("nav_msgs/Odometry", header=header(stamp, "odom"), child_frame_id="base_link")
    message.pose.pose = pose_message(plain_factory, pose)
    message.twist.twist.linear, message.twist.twist.angular.z = vector(*velocity, 0), yaw_rate
    return message


def lamp_image(stamp, frame, camera, size):
    """A JPEG of `LAMP`, resized to `size`."""
    centre = (camera.project(LAMP) + 0.5) * size / np.array(camera.lens.size) - 0.5
    v, u = np.indices(size[::-1])
    glow = 255 * np.exp(-(np.hypot(u - centre[0], v - centre[1]) ** 4) / 400)
    file = io.BytesIO()
    Image.fromarray(glow.astype(np.uint8)).save(file, "JPEG")
    stamped = header(stamp, frame)
    return new("sensor_msgs/CompressedImage", header=stamped, format="jpeg", data=file.getvalue())


def two_cameras(size=LENS.size):
    places = {"left": [0, 1.5, 1.2], "right": [0, -1.5, 1.2]}
    cameras = {name: Camera.looking_at(LENS, place, [4, 0, 1]) for name, place in places.items()}
    yield mounts(**{name: camera.rig_from_camera for name, camera in cameras.items()})
    for stamp, _ in stamps(4):
        for name, camera in cameras.items():
            yield f"/{name}/camera_info", stamp, camera_info(stamp, name, LENS.size, LENS.matrix)
            yield f"/{name}/image_raw/compressed", stamp, lamp_image(stamp, name, camera, size)


def record(records, path="bag"):
    with write_bag(path) as bag:
        for each in records:
            bag.write(*each)
    return path


def tutorial(bag):
    """Run `inspect`, `replay` and `to-csv`; return the result's rows, with numbers as floats."""
    assert command("inspect", bag, "--write-params", "p.yaml") == 0
    assert command("replay", bag, "-o", "fused", "--params-file", "p.yaml") == 0
    assert command("to-csv", "fused", "-o", "result.csv") == 0
    with open("result.csv") as file:
        return [{k: _number(v) for k, v in row.items()} for row in csv.DictReader(file)]


def at_the_end(rows, *names):
    last = [row for row in rows if row["time"] == rows[-1]["time"]]
    return np.array([[row[name] for name in names] for row in last])


def _number(text):
    try:
        return float(text)
    except ValueError:
        return text

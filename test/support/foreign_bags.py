"""Simulated bags as other people's robots record them: none of our messages is in them."""

import math

import numpy as np

from fusion_nodes.audiovisual.simulation import room, sound
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.simulation import scans
from fusion_nodes.ros import common
from fusion_nodes.ros.bags.writer import write_bag
from fusion_nodes.ros.plain import plain_factory
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.tracks.io.foreign_outputs import WRITERS
from fusion_nodes.tracks.simulation.traffic import TrackSensor, Traffic
from test.support.clouds import cloud_to_message

START = 1_700_000_000 * SECOND
RADAR_BOOT = START - 50 * SECOND
TRAFFIC = Traffic(seed=1)
LIDAR = TrackSensor("lidar", delay=0.05, vehicle_from_sensor=Transform.planar(1.0, 0.0, 0.0))
RADAR = TrackSensor(
    "radar",
    rate=20.0,
    phase=0.01,
    delay=0.05,
    vehicle_from_sensor=Transform.planar(-1.0, 0.0, math.pi),
    relative=True,
    bearings=(-1.0, 1.0),
)
TALKER = np.array([2.5, 3.0, 1.5])
CAMERA_FROM_PART = scans.looking_at([0, 0, 0], 0.4, 0.6, 0.7)


def new(name, **fields):
    return plain_factory(name)(**fields)


def header(stamp, frame):
    return common.header_message(plain_factory, stamp, frame)


def vector(*values):
    return common.vector_message(plain_factory, values)


def write_tf(bag, topic, stamp, parent, children):
    bag.write(topic, stamp, common.tf_message(plain_factory, stamp, parent, children.items()))


def car_bag(path, duration=2.0, motion="tf", mounts=True, recorder_ahead=0, lidar=LIDAR):
    """A lidar's boxes with no covariance, and a rear radar that counts time from its boot."""
    with write_bag(path) as bag:
        places = {"lidar": lidar.vehicle_from_sensor, "radar": RADAR.vehicle_from_sensor}
        if mounts:
            write_tf(bag, "/tf_static", START + recorder_ahead, "base_link", places)
        for stamp in range(START, START + int((duration + 0.2) * SECOND), SECOND // 50):
            if motion == "tf":
                pose = [("base_link", TRAFFIC.world_from_vehicle((stamp - START) / SECOND))]
                message = common.tf_message(plain_factory, stamp, "odom", pose)
            else:
                message = new("nav_msgs/Odometry", header=header(stamp, "odom"))
                message.child_frame_id, twist = "base_link", message.twist.twist
                twist.linear.x, twist.angular.z = TRAFFIC.speed, TRAFFIC.yaw_rate
            bag.write(f"/{motion}", stamp + recorder_ahead, message)
        for seen in TRAFFIC.sightings([lidar, RADAR], duration, START):
            topic, convert = {"lidar": ("detections", _boxes), "radar": ("tracks", _radar)}[
                seen.sensor
            ]
            bag.write(f"/{seen.sensor}/{topic}", seen.arrival + recorder_ahead, convert(seen))
        bag.write("/status", START + recorder_ahead, new("std_msgs/String", data="ready"))
    return path


def _boxes(seen):
    write = WRITERS["vision_msgs/msg/Detection3DArray"]
    message = write(plain_factory, header(seen.stamp, "lidar"), seen.tracks)
    for detection in message.detections:
        detection.id, detection.results[0].pose.covariance = "", np.zeros(36)
    return message


def _radar(seen):
    tracks = []
    for name, (x, y, *_, vx, vy, _) in zip(seen.tracks.ids, seen.tracks.mean, strict=True):
        track = new("radar_msgs/RadarTrack", position=vector(x, y, 0), velocity=vector(vx, vy, 0))
        track.uuid.uuid[:2] = divmod(int(name) + 1, 256)
        track.position_covariance[[0, 3]], track.velocity_covariance[[0, 3]] = 0.09, 0.25
        tracks.append(track)
    stamped = header(seen.stamp - RADAR_BOOT, "radar")
    return new("radar_msgs/RadarTracks", header=stamped, tracks=tracks)


def camera_info(stamp, frame, size, matrix):
    return new(
        "sensor_msgs/CameraInfo",
        header=header(stamp, frame),
        width=size[0],
        height=size[1],
        distortion_model="plumb_bob",
        d=[0.0] * 5,
        k=matrix.ravel(),
        r=np.eye(3).ravel(),
        p=np.column_stack([matrix, np.zeros(3)]).ravel(),
    )


def room_bag(path, sight="boxes", audio=None, duration=0.6):
    """The paper's room with a talker who stands still. `audio` is `described` or `bare`."""
    rig = room.paper_rig()
    with write_bag(path) as bag:
        poses = {f"{name}_optical": camera.rig_from_camera for name, camera in rig.cameras.items()}
        write_tf(bag, "/tf_static", START, "room", poses)
        for stamp in range(START, START + int(duration * SECOND), SECOND // 10):
            for name, camera in rig.cameras.items() if sight else ():
                frame, lens, pixel = f"{name}_optical", camera.lens, camera.project(TALKER)
                info = camera_info(stamp, frame, lens.size, lens.matrix)
                bag.write(f"/{name}/camera_info", stamp, info)
                if sight == "boxes":
                    bag.write(f"/{name}/yolo/detections", stamp, _detections(info.header, pixel))
                else:
                    bag.write(f"/{name}/image_raw", stamp, _image(info.header, lens.size, pixel))
        if audio:
            _write_audio(bag, rig, duration, audio == "described")
    return path


def _detections(stamped, pixel):
    detections = []
    for label, (x, y) in (("face", pixel), ("chair", (100.0, 400.0))):
        result = new("vision_msgs/ObjectHypothesisWithPose")
        result.hypothesis.class_id, result.hypothesis.score = label, 0.9
        detection = new("vision_msgs/Detection2D", results=[result])
        box = detection.bbox
        box.center.position.x, box.center.position.y, box.size_x, box.size_y = x, y, 30.0, 40.0
        detections.append(detection)
    return new("vision_msgs/Detection2DArray", header=stamped, detections=detections)


def _image(stamped, size, pixel):
    v, u = np.indices(size[::-1])
    data = (255 * (np.hypot(u - pixel[0], v - pixel[1]) < 6)).astype(np.uint8).tobytes()
    shape = {"width": size[0], "height": size[1], "step": size[0]}
    return new("sensor_msgs/Image", header=stamped, encoding="mono8", data=data, **shape)


def _write_audio(bag, rig, duration, described, rate=16_000, chunk=320):
    speech = sound.speech(duration, rate, np.random.default_rng(0))
    heard = sound.record(rig, speech, rate, TALKER)
    samples = (heard / np.abs(heard).max() * 20_000).astype("<i2")
    if described:
        info = new("audio_common_msgs/AudioInfo", channels=samples.shape[1], sample_rate=rate)
        info.sample_format, info.coding_format = "S16LE", "wave"
        bag.write("/mic/audio_info", START, info)
    for end in range(chunk, len(samples) + 1, chunk):
        message = new("audio_common_msgs/AudioData", data=samples[end - chunk : end].tobytes())
        bag.write("/mic/audio", START + end * SECOND // rate, message)


def scan_bag(path, depth=False):
    """A depth camera that looks at the machined part, as one cloud or one depth image."""
    camera = scans.DepthCamera(240, 200)
    points = camera.scan(scans.machined_part(), CAMERA_FROM_PART, np.random.default_rng(0))
    with write_bag(path) as bag:
        if depth:
            info = camera_info(START, "depth_optical", (240, 200), camera.camera_matrix)
            bag.write("/camera/depth/camera_info", START, info)
            image = new("sensor_msgs/Image", header=info.header, width=240, height=200, step=960)
            image.encoding, image.data = "32FC1", points[..., 2].astype("<f4").tobytes()
            bag.write("/camera/depth/image_rect", START, image)
        else:
            cloud = cloud_to_message(plain_factory, points, START, "depth_optical")
            bag.write("/camera/depth/points", START, cloud)
    return path


def write_part_stl(path):
    triangles = scans.machined_part().triangles
    records = np.zeros(
        len(triangles), [("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("_", "<u2")]
    )
    records["corners"] = triangles
    path.write_bytes(bytes(80) + len(records).to_bytes(4, "little") + records.tobytes())
    return path

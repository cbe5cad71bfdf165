"""Clean input for every pipeline, as (topic, message), for property tests and the soak."""

import numpy as np

from fusion_nodes.audiovisual.io.blob_messages import blobs_to_message
from fusion_nodes.audiovisual.io.delay_messages import delays_to_message
from fusion_nodes.audiovisual.simulation import room
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.io.pairing_messages import pairings_to_message
from fusion_nodes.pose.simulation import parts, scans
from fusion_nodes.ros.common import header_message, stamp_from_time, tf_message
from fusion_nodes.ros.plain import plain_factory as make
from fusion_nodes.ros.plain import type_name_of
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.tracks import Tracks
from fusion_nodes.tracks.io.foreign_outputs import WRITERS
from fusion_nodes.tracks.io.messages import tracks_to_message
from test.support.clouds import cloud_to_message
from test.support.driver import Driven, with_rig

START = 100 * SECOND
PART = "package://fusion_nodes/config/models/part.yaml"


def pipeline_of(node, **given):
    return Driven(node, with_rig(node, given))


def stamp_of(message):
    stamped = message.transforms[0] if getattr(message, "transforms", None) else message
    return stamp_from_time(stamped.header.stamp) if hasattr(stamped, "header") else None


def play(pipeline, messages):
    """Return all that a pipeline publishes; messages arrive 10 ms apart."""
    published = []
    for index, (topic, message) in enumerate(messages):
        now = START + index * SECOND // 100
        published += pipeline.receive(topic, message, type_name_of(message), now)
        published += pipeline.tick(now)
    return published + pipeline.flush()


def cars(frame, count, rng):
    """Return one sensor's view of cars in a grid, at `frame` tenths of a second."""
    row = np.arange(count)
    mean = np.zeros((count, 7)) + np.array([0.2 * frame, 0, 0, 2.0, 0.9, 2.0, 0])
    mean[:, 0] += 12.0 * (row // 32) + 5
    mean[:, 1] += 5.0 * (row % 32)
    sd = np.array([0.2, 0.2, 0.05, 0.1, 0.05, 0.3, 0.3])
    noisy = mean + sd * rng.normal(size=mean.shape)
    return Tracks.of(noisy, np.diag(sd**2), ids=row.astype(str).tolist(), z=0.8, score=0.9)


def tracks(frames, count=3, foreign=(), motion=""):
    """Two sensors, the second of a `foreign` type; `motion` is on "/tf" or on "odom"."""
    rng = np.random.default_rng(0)
    for frame in range(frames):
        stamp = START + frame * SECOND // 10
        header = header_message(make, stamp, "base")
        if motion == "/tf":
            yield motion, tf_message(make, stamp, "odom", [("base", Transform.planar(frame, 0, 0))])
        elif motion:
            twist = make("geometry_msgs/msg/TwistStamped")(
                header=header_message(make, stamp, "base")
            )
            twist.twist.linear.x = 10.0
            yield motion, twist
        yield "sensor_a/tracks", tracks_to_message(make, stamp, "base", cars(frame, count, rng))
        second = cars(frame, count, rng)
        if foreign:
            yield "sensor_b/tracks", WRITERS[foreign](make, header, second)
        else:
            yield "sensor_b/tracks", tracks_to_message(make, stamp, "base", second)


def people(frames, count=2):
    for frame in room.simulate_room(room.paper_rig(), frames / 25, people=count, start=100.0):
        for blobs in frame.blobs:
            yield f"{blobs.camera}/blobs", blobs_to_message(make, blobs, frame.stamp, blobs.camera)
        for array, delays in frame.delays.items():
            yield f"{array}/delays", delays_to_message(make, delays, frame.stamp, "room")


def pairings(frames):
    for view, _ in parts.simulate_part(frames / 10, start=START):
        yield "pairings", pairings_to_message(make, view, "camera")


def audio(frames, samples=640):
    """Six channels at 16 kHz: one noise that all hear, and a little of their own."""
    rng = np.random.default_rng(0)
    info = make("audio_common_msgs/msg/AudioInfo")
    yield (
        "audio_info",
        info(channels=6, sample_rate=16000, sample_format="S16LE", coding_format="wave"),
    )
    for frame in range(frames):
        chunk = make("audio_common_msgs/msg/AudioDataStamped")()
        chunk.header = header_message(make, START + frame * samples * SECOND // 16000, "room")
        sound = rng.integers(-9000, 9000, (samples, 1)) + rng.integers(-300, 300, (samples, 6))
        chunk.audio.data = sound.astype("<i2").ravel().view(np.uint8)
        yield "audio", chunk


def images(frames):
    for frame in range(frames):
        pixels = np.zeros((24, 32), dtype=np.uint8)
        pixels[8:14, 4 + frame % 16 : 10 + frame % 16] = 255
        header = header_message(make, START + frame * SECOND // 25, "camera")
        layout = {"height": 24, "width": 32, "step": 32, "encoding": "mono8"}
        yield "image", make("sensor_msgs/msg/Image")(header=header, data=pixels.ravel(), **layout)


def clouds(frames):
    camera, rng = scans.DepthCamera(80, 60, 250.0, noise=0.0003), np.random.default_rng(0)
    points = camera.scan(scans.machined_part(), parts.part_pose(0.0), rng)
    for frame in range(frames):
        yield "points", cloud_to_message(make, points, START + frame * SECOND // 10, "camera")

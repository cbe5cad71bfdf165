"""The demo's scenes as the messages that real sensors would publish."""

import heapq
import math
from collections.abc import Iterator

from fusion_nodes.apps.demo import scenes as demo_scenes
from fusion_nodes.apps.demo.scenes import CAMERA, MAP, PLACES, RIG, TRAFFIC, VEHICLE
from fusion_nodes.audiovisual.io.blob_messages import BLOBS, blobs_to_message
from fusion_nodes.audiovisual.io.delay_messages import DELAYS, delays_to_message
from fusion_nodes.pose.io.pairing_messages import PAIRINGS, pairings_to_message
from fusion_nodes.ros.camera_info import CAMERA_INFO
from fusion_nodes.ros.common import TF, Factory, Message, header_message, tf_message
from fusion_nodes.streams.stamps import nanoseconds
from fusion_nodes.tracks.io.detections import IMAGE_BOXES, boxes_to_message
from fusion_nodes.tracks.io.messages import TRACK_ARRAY, tracks_to_message
from fusion_nodes.tracks.simulation import detections as raw
from fusion_nodes.tracks.simulation.traffic import DEMO_SENSORS

Sent = tuple[int, str, Message]
"""The time of publication, the topic and the message."""

TOPICS = {
    **{f"{sensor.name}/tracks": TRACK_ARRAY for sensor in DEMO_SENSORS},
    f"{raw.LIDAR}/tracks": TRACK_ARRAY,
    f"{raw.CAMERA}/tracks": IMAGE_BOXES,
    f"{raw.CAMERA}/camera_info": CAMERA_INFO,
    **{f"{camera}/blobs": BLOBS for camera in RIG.cameras},
    **{f"{array}/delays": DELAYS for array in RIG.arrays},
    "pairings": PAIRINGS,
    "/tf": TF,
    "/tf_static": TF,
}
"""The type of each topic."""

_TF_RATE = 20.0


def simulated_messages(factory: Factory, start: int, duration: float) -> Iterator[Sent]:
    """Yield all topics in order of time, beginning with `/tf_static`, which is stamped `start`."""
    static = tf_message(factory, start, MAP, PLACES.items())
    mounting = [(raw.CAMERA, raw.FRONT_CAMERA.rig_from_camera)]
    static.transforms += tf_message(factory, start, VEHICLE, mounting).transforms
    yield start, "/tf_static", static
    sources = (vehicle_messages, traffic_messages, detection_messages, room_messages, part_messages)
    streams = (source(factory, start, duration) for source in sources)
    yield from heapq.merge(*streams, key=lambda sent: sent[0])


def vehicle_messages(factory: Factory, start: int, duration: float) -> Iterator[Sent]:
    for count in range(math.ceil(duration * _TF_RATE)):
        time = count / _TF_RATE
        stamp, pose = start + nanoseconds(time), TRAFFIC.world_from_vehicle(time)
        yield stamp, "/tf", tf_message(factory, stamp, MAP, [(VEHICLE, pose)])


def traffic_messages(factory: Factory, start: int, duration: float) -> Iterator[Sent]:
    for seen in TRAFFIC.sightings(DEMO_SENSORS, duration, start):
        message = tracks_to_message(factory, seen.stamp, VEHICLE, seen.tracks)
        yield seen.arrival, f"{seen.sensor}/tracks", message


def detection_messages(factory: Factory, start: int, duration: float) -> Iterator[Sent]:
    for seen in raw.detections(TRAFFIC, duration, start):
        if seen.sensor == raw.CAMERA:
            lens, header = raw.FRONT_CAMERA.lens, header_message(factory, seen.stamp, raw.CAMERA)
            size = {"width": lens.size[0], "height": lens.size[1]}
            info = factory(CAMERA_INFO)(header=header, k=lens.matrix.ravel().tolist(), **size)
            yield seen.arrival, f"{raw.CAMERA}/camera_info", info
            message = boxes_to_message(factory, seen.stamp, raw.CAMERA, seen.tracks)
        else:
            message = tracks_to_message(factory, seen.stamp, VEHICLE, seen.tracks)
        yield seen.arrival, f"{seen.sensor}/tracks", message


def room_messages(factory: Factory, start: int, duration: float) -> Iterator[Sent]:
    for frame in demo_scenes.room_frames(start, duration):
        stamp = frame.stamp
        for blobs in frame.blobs:
            camera = blobs.camera
            yield stamp, f"{camera}/blobs", blobs_to_message(factory, blobs, stamp, camera)
        for array, delays in frame.delays.items():
            yield stamp, f"{array}/delays", delays_to_message(factory, delays, stamp, RIG.frame_id)


def part_messages(factory: Factory, start: int, duration: float) -> Iterator[Sent]:
    for view, _ in demo_scenes.part_views(start, duration):
        yield view.stamp, "pairings", pairings_to_message(factory, view, CAMERA)

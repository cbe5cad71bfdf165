"""The demo's scenes as the messages that real sensors would publish."""

import heapq
import math
from collections.abc import Iterator

from fusion_nodes.messages.blobs import BLOBS, blobs_to_message
from fusion_nodes.messages.common import TF, Factory, Message, tf_message
from fusion_nodes.messages.delays import DELAYS, delays_to_message
from fusion_nodes.messages.pairings import PAIRINGS, pairings_to_message
from fusion_nodes.messages.tracks import TRACK_ARRAY, tracks_to_message
from fusion_nodes.simulation import demo_scenes
from fusion_nodes.simulation.demo_scenes import CAMERA, MAP, PLACES, RIG, TRAFFIC, VEHICLE
from fusion_nodes.simulation.traffic import DEMO_SENSORS
from fusion_nodes.streams.stamps import nanoseconds

Sent = tuple[int, str, Message]
"""The time of publication, the topic and the message."""

TOPICS = {
    **{f"{sensor.name}/tracks": TRACK_ARRAY for sensor in DEMO_SENSORS},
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
    yield start, "/tf_static", tf_message(factory, start, MAP, PLACES.items())
    sources = (vehicle_messages, traffic_messages, room_messages, part_messages)
    streams = (source(factory, start, duration) for source in sources)
    yield from heapq.merge(*streams, key=lambda sent: sent[0])


def vehicle_messages(factory: Factory, start: int, duration: float) -> Iterator[Sent]:
    for count in range(math.ceil(duration * _TF_RATE)):
        time = count / _TF_RATE
        stamp, pose = start + nanoseconds(time), TRAFFIC.world_from_vehicle(time)
        yield stamp, "/tf", tf_message(factory, stamp, MAP, [(VEHICLE, pose)])


def traffic_messages(factory: Factory, start: int, duration: float) -> Iterator[Sent]:
    for seen in demo_scenes.traffic_sightings(start, duration):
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

"""The demo's three scenes. They are seeded, so their truth can be made again after a run."""

import dataclasses
import heapq
import math
from collections.abc import Iterator

import numpy as np

from fusion_nodes.audiovisual.simulation.room import RoomFrame, RoomNoise, paper_rig, simulate_room
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.patches import View
from fusion_nodes.pose.simulation.parts import simulate_part
from fusion_nodes.pose.simulation.scans import looking_at
from fusion_nodes.tracks.simulation.detections import detections
from fusion_nodes.tracks.simulation.traffic import DEMO_SENSORS, SimulatedReport, Traffic

TRAFFIC = Traffic()
RIG = paper_rig()
MAP, VEHICLE, TABLE, CAMERA = "map", "base_link", "table", "camera"

PLACES = {
    RIG.frame_id: Transform(np.eye(3), np.array([-39.0, -9.4, 16.0])),
    TABLE: Transform(np.eye(3), np.array([-50.0, 0.0, 32.0])),
}
"""Where the small scenes stand in the map: nearer to RViz's eye, so that one view shows all."""
PLACES[CAMERA] = PLACES[TABLE] @ looking_at([0, 0, 0], 0.4, -math.pi / 2, math.pi / 4).inverse()


def traffic_sightings(start: int, duration: float) -> Iterator[SimulatedReport]:
    """Yield what two trackers, a lidar and a camera on a turning vehicle report of a crossing."""
    streams = TRAFFIC.sightings(DEMO_SENSORS, duration, start), detections(TRAFFIC, duration, start)
    return iter(heapq.merge(*streams, key=lambda seen: seen.arrival))


def room_frames(start: int, duration: float) -> Iterator[RoomFrame]:
    """Yield two people who take turns to talk, with some missed blobs, false ones and echoes."""
    noise = RoomNoise(missed=0.05, false_blobs=0.05, echoes=0.05)
    for frame in simulate_room(RIG, duration, people=2, noise=noise, start=0.0):
        yield dataclasses.replace(frame, stamp=start + frame.stamp)


def part_views(start: int, duration: float) -> Iterator[tuple[View, Transform]]:
    """Yield the pairings of a drilled block on a turntable, with its true `camera_from_part`."""
    return simulate_part(duration, start=start, sd_position=0.002)

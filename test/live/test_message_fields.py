"""Every converter's messages pass rclpy's field checks, whatever type its numbers had."""

import dataclasses
import importlib.util

import numpy as np
import pytest

from fusion_nodes.audiovisual import Localiser
from fusion_nodes.messages import blobs, clouds, common, delays, pairings, poses, sources, tracks
from fusion_nodes.messages.foreign_outputs import WRITERS
from fusion_nodes.nodes.ros_types import ros_factory
from fusion_nodes.pose import estimate_pose
from fusion_nodes.simulation import demo_scenes
from test.live.scenes import START
from test.support.live import require_ros


def retyped(value, kind):
    """Return a copy whose real numbers, at any depth, have the type `kind`."""
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if field.init]
        return dataclasses.replace(value, **{n: retyped(getattr(value, n), kind) for n in names})
    if type(value) in (list, tuple):
        return type(value)(retyped(item, kind) for item in value)
    if isinstance(value, np.ndarray) and value.dtype == float:
        return np.nan_to_num(value).round().astype(kind)
    return kind(round(value)) if isinstance(value, float) and np.isfinite(value) else value


@pytest.mark.parametrize("kind", [int, np.int64, np.float32])
def test_messages_serialise(kind):
    require_ros()
    from rclpy.serialization import deserialize_message, serialize_message

    frames = list(demo_scenes.room_frames(START, 0.3))
    localiser, view = Localiser(demo_scenes.RIG), next(demo_scenes.part_views(START, 1.0))[0]
    scene = [localiser.step(f.stamp, f.blobs, list(f.delays.values())) for f in frames][-1]
    seen = next(demo_scenes.traffic_sightings(START, 1.0)).tracks
    place = demo_scenes.PLACES[demo_scenes.TABLE]
    frame, scene, view, estimate, seen, place = retyped(
        [frames[0], scene, view, estimate_pose(view.pairings), seen, place], kind
    )
    make, stamp = ros_factory, np.int64(START)
    header = common.header_message(make, stamp, "map")
    messages = [
        tracks.tracks_to_message(make, stamp, "map", seen),
        blobs.blobs_to_message(make, frame.blobs[0], stamp, "map"),
        delays.delays_to_message(make, frame.delays["front"], stamp, "map"),
        sources.scene_to_message(make, scene, "map"),
        sources.source_pose_message(make, scene.estimates[0], stamp, "map"),
        pairings.pairings_to_message(make, view, "map"),
        poses.estimate_to_message(make, stamp, "map", "part", estimate),
        poses.pose_to_message(make, stamp, "map", place, np.eye(6, dtype=kind)),
        common.tf_message(make, stamp, "map", [("table", place)]),
        clouds.cloud_to_message(make, np.eye(3, dtype=kind), stamp, "map"),
    ]
    for type_name, write in WRITERS.items():
        if importlib.util.find_spec(type_name.partition("/")[0]):
            messages.append(write(make, header, seen))
    for message in messages:
        assert deserialize_message(serialize_message(message), type(message)) == message

"""Every converter's messages pass rclpy's field checks, whatever type its numbers had."""

import dataclasses
import importlib.util

import numpy as np
import pytest

from fusion_nodes.apps.demo import scenes as demo_scenes
from fusion_nodes.apps.live.ros_types import ros_factory
from fusion_nodes.audiovisual import Localiser
from fusion_nodes.audiovisual.io import blob_messages, delay_messages, source_messages
from fusion_nodes.pose import estimate_pose
from fusion_nodes.pose.io import pairing_messages, pose_messages
from fusion_nodes.ros import common
from fusion_nodes.tracks.io import messages as tracks
from fusion_nodes.tracks.io.foreign_outputs import WRITERS
from test.apps.live.scenes import START
from test.support.clouds import cloud_to_message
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
        blob_messages.blobs_to_message(make, frame.blobs[0], stamp, "map"),
        delay_messages.delays_to_message(make, frame.delays["front"], stamp, "map"),
        source_messages.scene_to_message(make, scene, "map"),
        source_messages.source_pose_message(make, stamp, "map", scene.estimates[0]),
        pairing_messages.pairings_to_message(make, view, "map"),
        pose_messages.estimate_to_message(make, stamp, "map", "part", estimate),
        pose_messages.pose_to_message(make, stamp, "map", place, np.eye(6, dtype=kind)),
        common.tf_message(make, stamp, "map", [("table", place)]),
        cloud_to_message(make, np.eye(3, dtype=kind), stamp, "map"),
    ]
    for type_name, write in WRITERS.items():
        if importlib.util.find_spec(type_name.partition("/")[0]):
            messages.append(write(make, header, seen))
    for message in messages:
        assert deserialize_message(serialize_message(message), type(message)) == message

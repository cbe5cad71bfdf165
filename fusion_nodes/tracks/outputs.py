"""What the track fuser publishes of each step."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.parameters import parameter
from fusion_nodes.ros.common import Factory, Message, header_message
from fusion_nodes.ros.definitions.schema import full_type_name
from fusion_nodes.ros.pipeline import Result, Results
from fusion_nodes.ros.ports import MARKER_OUTPUT, TF_OUTPUT, Output
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.tracking.masks import rows_where
from fusion_nodes.tracks.core.classes import IS_UPRIGHT, kinds_of
from fusion_nodes.tracks.core.fuser import TrackFuser
from fusion_nodes.tracks.core.motion import transformed
from fusion_nodes.tracks.core.output import published
from fusion_nodes.tracks.core.tracks import Z_KNOWN, Tracks, text_array
from fusion_nodes.tracks.io import nav2
from fusion_nodes.tracks.io.foreign_outputs import WRITERS
from fusion_nodes.tracks.io.markers import draw_tracks
from fusion_nodes.tracks.io.messages import TRACK_ARRAY, tracks_to_cdr, tracks_to_message

TRACKS_OUTPUT = Output("~/tracks", TRACK_ARRAY, tracks_to_message, to_cdr=tracks_to_cdr)
WITHHELD_OUTPUT = Output("~/withheld", TRACK_ARRAY, tracks_to_message, to_cdr=tracks_to_cdr)
OBSTACLES_OUTPUT = Output("~/obstacles", nav2.CLOUD, nav2.cloud_message)
PEOPLE_OUTPUT = Output("people", nav2.PEOPLE, nav2.people_message)
"""Named as social layers subscribe to it."""

_NOTHING = Tracks.empty()


@dataclass(frozen=True)
class OutputParameters:
    labels: tuple[str, ...] = parameter(
        (), "Publish only objects with these labels, or with none. Empty: all."
    )
    objects_type: str = parameter(
        "", "Also publish the tracks on ~/objects, as this type. One of " + ", ".join(WRITERS) + "."
    )
    publish_tf: bool = parameter(False, "Publish a frame for each track.")
    tf_prefix: str = parameter("track_", "A track's frame is this, then its id.")
    marker_shape: str = parameter("ellipse", "How outlines are drawn.", choices=("ellipse", "box"))
    publish_people: bool = parameter(False, "Publish people_msgs/People on people.")
    publish_obstacles: bool = parameter(
        False, "Publish each object's outline as a PointCloud2 on ~/obstacles, for Nav2."
    )
    obstacle_horizon: float = parameter(
        1.0, "How far ahead an obstacle is swept.", unit="s", minimum=0.0, maximum=60.0
    )
    obstacle_spacing: float = parameter(
        0.05, "Between obstacle points; at most the costmap's resolution.", unit="m", minimum=1e-3
    )
    obstacle_z: float = parameter(0.3, "The height of obstacle points in robot_frame.", unit="m")


class TrackOutputs:
    def __init__(self, parameters: OutputParameters) -> None:
        self.parameters = parameters
        self._objects = _objects_output(parameters.objects_type)
        self.ports = [TRACKS_OUTPUT, WITHHELD_OUTPUT, MARKER_OUTPUT]
        self.ports += [self._objects] if self._objects else []
        self.ports += [TF_OUTPUT] if parameters.publish_tf else []
        self.ports += [PEOPLE_OUTPUT] if parameters.publish_people else []
        self.ports += [OBSTACLES_OUTPUT] if parameters.publish_obstacles else []
        self._labels = {"", *(label.strip().lower() for label in parameters.labels)}
        self._keeps_people = IS_UPRIGHT[kinds_of(text_array(parameters.labels))].any()
        self.has_withheld = False
        """Whether the last list on `~/withheld` was not empty."""

    def kept(self, tracks: Tracks) -> Tracks:
        """Apply `labels`. All words for a person are one label."""
        if not self.parameters.labels:
            return tracks
        named = np.array([label.strip().lower() in self._labels for label in tracks.labels], bool)
        return tracks.select(named | (IS_UPRIGHT[kinds_of(tracks.labels)] & self._keeps_people))

    def results(
        self,
        stamp: int,
        frame: str,
        fused: Tracks,
        fuser: TrackFuser,
        output_from_fixed: Transform | None,
    ) -> Results:
        """`fused` is what `fuser` publishes, in `frame`."""
        yield Result(TRACKS_OUTPUT, stamp, frame, fused)
        withheld = _NOTHING
        if fuser.held_back:
            snapshot = fuser.snapshot(rows_where(fuser.verdict.withheld))._replace(cameras={})
            withheld = self.kept(published(snapshot, output_from_fixed, Rejections()))
        if len(withheld) or self.has_withheld:
            yield Result(WITHHELD_OUTPUT, stamp, frame, withheld)
        self.has_withheld = len(withheld) > 0
        fused = dataclasses.replace(fused, sources=None)
        if self._objects:
            yield Result(self._objects, stamp, frame, fused)
        if self.parameters.publish_people:
            yield Result(PEOPLE_OUTPUT, stamp, frame, fused)
        if self.parameters.publish_tf and frame and len(fused):
            yield Result(TF_OUTPUT, stamp, frame, self._track_frames(fused))

        def draw() -> bytes:
            inputs = fuser.inputs()
            if output_from_fixed is not None:
                inputs = {n: transformed(each, output_from_fixed) for n, each in inputs.items()}
            boxes = self.parameters.marker_shape == "box"
            return draw_tracks(stamp, frame, inputs, fused, withheld, boxes)

        if frame:
            yield Result(MARKER_OUTPUT, stamp, frame, draw)

    def obstacles(self, stamp: int, frame: str, fused: Tracks, place: Transform) -> Result:
        """Return the cloud in the robot's `frame`, to which `place` takes the tracks."""
        given = self.parameters
        local = transformed(fused, place)
        points = nav2.obstacle_points(local, given.obstacle_horizon, given.obstacle_spacing)
        heights = np.full(len(points), given.obstacle_z)
        return Result(OBSTACLES_OUTPUT, stamp, frame, np.column_stack([points, heights]))

    def _track_frames(self, fused: Tracks) -> list[tuple[str, Transform]]:
        frames = []
        heights = fused.vertical[:, 0] * fused.has(Z_KNOWN)
        for name, (x, y, yaw), z in zip(
            fused.ids, fused.mean[:, :3].tolist(), heights, strict=True
        ):
            pose = Transform.planar(x, y, yaw)
            pose.translation[2] = z
            frames.append((self.parameters.tf_prefix + name, pose))
        return frames


def _objects_output(given: str) -> Output | None:
    type_name = full_type_name(given)
    if not type_name:
        return None
    if type_name not in WRITERS:
        raise InputError(
            f"parameter objects_type is {given!r}, but must be empty or one of {', '.join(WRITERS)}"
        )

    def encode(factory: Factory, stamp: int, frame: str, tracks: Tracks) -> Message:
        return WRITERS[type_name](factory, header_message(factory, stamp, frame), tracks)

    return Output("~/objects", type_name, encode)

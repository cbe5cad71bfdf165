"""Draw the localiser's sources, their trails, each sense's own estimate, and the rig."""

import itertools
from collections import deque
from collections.abc import Sequence

import numpy as np

from fusion_nodes.audiovisual.core.estimates import Scene, Source
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.ros.markers import (
    FAULT,
    FUSED,
    NEUTRAL,
    TEXT,
    Colour,
    Drawing,
    faded,
    sensor_colour,
)
from fusion_nodes.sensors.rig import Box, Camera, Rig
from fusion_nodes.streams.stamps import SECOND

VIDEO, AUDIO = sensor_colour(0), sensor_colour(1)

_TRAIL_POINTS = 80
_TRAIL_STEP = SECOND // 20
_FRUSTUM_DEPTH = 0.3
_TURNS = np.linspace(0, 2 * np.pi, 20, endpoint=False)
_RING = 0.18 * np.column_stack([np.cos(_TURNS), np.sin(_TURNS), 0 * _TURNS])
_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))
_EDGES = np.array(
    [pair for pair in itertools.combinations(_CORNERS, 2) if np.abs(pair[0] - pair[1]).sum() == 1]
)


class RoomDrawer:
    """Draws scene after scene, remembering the trails."""

    def __init__(self) -> None:
        self._trails: dict[str, deque[Array]] = {}
        self._extended = 0
        self._outlines: tuple[Rig, list[tuple[Array, Colour]]] | None = None

    def draw(
        self,
        scene: Scene,
        video: Sequence[Source],
        audio: Sequence[Source],
        rig: Rig,
        frame: str,
        frame_from_rig: Transform | None = None,
    ) -> bytes:
        """Return a serialised `MarkerArray`; all sources are in `frame`."""
        drawing = Drawing(scene.stamp, frame)
        for name, sources, colour in (
            ("fused", scene.estimates, faded(FUSED, 0.7)),
            ("video", video, faded(VIDEO, 0.35)),
            ("audio", audio, faded(AUDIO, 0.25)),
        ):
            covariances = [source.covariance for source in sources]
            drawing.ellipsoids(name, [source.position for source in sources], covariances, colour)
        places = np.array([source.position for source in scene.estimates]).reshape(-1, 3)
        # A good region is too small to see from across a room.
        drawing.polylines("ids", places[:, None] + _RING, FUSED, 0.025, closed=True)
        texts = [s.id + " speaks" * (s.id == scene.speaker_id) for s in scene.estimates]
        drawing.labels("ids", places + np.array([0, 0, 0.3]), texts, TEXT, 0.2)
        bearings = [(s.bearing_origin, s.position) for s in scene.estimates if not s.range_known]
        drawing.lines("bearings", bearings, FUSED, 0.01)
        for trail in self._extend_trails(scene):
            drawing.polylines("trails", trail, FUSED, 0.015)
        self._draw_rig(drawing, rig, frame_from_rig or Transform.identity())
        return drawing.serialised()

    def _extend_trails(self, scene: Scene) -> list[Array]:
        self._trails = {
            source.id: self._trails.get(source.id, deque(maxlen=_TRAIL_POINTS))
            for source in scene.estimates
        }
        if not 0 <= scene.stamp - self._extended < _TRAIL_STEP:
            self._extended = scene.stamp
            for source in scene.estimates:
                if source.range_known and source.velocity is not None:
                    self._trails[source.id].append(source.position)
        return [np.array(trail) for trail in self._trails.values() if len(trail) > 1]

    def _draw_rig(self, drawing: Drawing, rig: Rig, frame_from_rig: Transform) -> None:
        if self._outlines is None or self._outlines[0] is not rig:
            self._outlines = rig, _outlines(rig)
        for segments, colour in self._outlines[1]:
            drawing.lines("rig", frame_from_rig.apply(segments), colour, 0.015)
        microphones = np.reshape(list(rig.microphones.values()), (-1, 3))
        drawing.dots("rig", frame_from_rig.apply(microphones), AUDIO, 0.05)
        places = [c.position for c in rig.cameras.values()] + [
            a.centre for a in rig.arrays.values()
        ]
        above = frame_from_rig.apply(np.reshape(places, (-1, 3))) + np.array([0, 0, 0.3])
        drawing.labels("sensor names", above, [*rig.cameras, *rig.arrays], NEUTRAL, 0.16)


def _outlines(rig: Rig) -> list[tuple[Array, Colour]]:
    """Return segments (n, 2, 3) of the cameras, the bounds and the regions to ignore."""
    groups = (
        ([_frustum(camera) for camera in rig.cameras.values()], VIDEO),
        ([_edges(rig.bounds)] if rig.bounds else [], NEUTRAL),
        ([_edges(region) for region in rig.ignore.values()], FAULT),
    )
    return [(np.concatenate(parts), colour) for parts, colour in groups if parts]


def _frustum(camera: Camera) -> Array:
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * camera.lens.size
    ends = camera.position + _FRUSTUM_DEPTH * camera.rays(corners, rectified=True)
    starts = np.vstack([np.tile(camera.position, (4, 1)), np.roll(ends, 1, axis=0)])
    return np.stack([starts, np.vstack([ends, ends])], axis=1)


def _edges(box: Box) -> Array:
    return box.low + _EDGES * (box.high - box.low)

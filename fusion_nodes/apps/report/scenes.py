"""Draw one output's scene: its layers of inputs, estimates and truth, at the player's frames."""

import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from fusion_nodes.apps.report import shapes
from fusion_nodes.apps.report.alone import scan_of
from fusion_nodes.apps.report.content import (
    CONTEXT,
    CORRECTED,
    INPUT,
    OUTPUT,
    TRUTH,
    WITHHELD,
    Layer,
    ReportScene,
    Shape,
)
from fusion_nodes.apps.report.failures import REACH, verdicts_near
from fusion_nodes.apps.report.feeds import Entry, Feed
from fusion_nodes.apps.report.records import Record, literal
from fusion_nodes.apps.report.run import Stream
from fusion_nodes.apps.report.setups import Setup
from fusion_nodes.audiovisual import Localiser, LocaliserParameters, Source
from fusion_nodes.audiovisual.core.filter.regions import with_bearing
from fusion_nodes.audiovisual.core.space import Space
from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.progress import progress
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.streams.stamps import nanoseconds
from fusion_nodes.streams.status import SET
from fusion_nodes.tracking.scoring import MAX_TIME_GAP, Outcomes
from fusion_nodes.tracks.core.motion import transformed
from fusion_nodes.tracks.core.readings import placed

MAX_FRAMES = 3_000
MAX_SHAPES = 100_000

_HOLD = nanoseconds(0.25)
"""How long an input stays in the picture."""
_ORDER = (CONTEXT, INPUT, CORRECTED, WITHHELD, TRUTH, OUTPUT)
_AUDIO = "audio alone"
_MOUNTING = ("correction_x", "correction_y", "correction_yaw")


class SceneDrawer:
    """The last of the `feeds` is the output. `boxes` (2, 3) bound the models that have a mesh."""

    def __init__(
        self,
        scene: ReportScene,
        feeds: Sequence[Feed],
        setup: Setup,
        record: Record | None,
        boxes: Mapping[str, Array],
    ) -> None:
        self._scene, self._feeds, self._setup, self._record = scene, feeds, setup, record
        self._boxes, self._layers = boxes, dict[str, Layer]()
        self._heard: dict[int, list[Entry]] = {}
        self._first_place = ""
        is_room = scene.kind == "positions" and setup.pipeline
        self._origins = Space(setup.pipeline.localiser.rig).origins if is_room else {}
        self._size = _size_of_parts(feeds, boxes)

    def draw(self, outcomes: Sequence[Outcomes], rejections: Rejections) -> None:
        scene, output = self._scene, self._feeds[-1].stream
        self._choose_frames()
        verdict = verdicts_near(outcomes, scene.stamps)
        for feed in self._feeds:
            stream = feed.stream
            is_held = stream.role in (INPUT, TRUTH) or stream.kind == "poses"
            reach = _HOLD if is_held else MAX_TIME_GAP * (stream.role == OUTPUT)
            ahead = MAX_TIME_GAP * (stream.role in (TRUTH, OUTPUT))
            for stamp, entry in progress(feed.at(scene.stamps, reach, ahead), "drawing"):
                try:
                    with np.errstate(all="ignore"):
                        name, drawn = self._shapes(stream, stamp, entry)
                except InputError as error:
                    rejections.add(stream.name, f"not drawn: {error}")
                    continue
                for each in drawn if stream.role in (TRUTH, OUTPUT) else ():
                    each |= verdict(entry.stamp, each.get("id"), stream.role == TRUTH)
                    each.pop("region" if stream.role == TRUTH else "", None)
                self._layer(name, stream.role).frames.extend(stamp, drawn)
        if scene.kind == "positions" and self._setup.pipeline:
            self._add_room(output.frame())
        if not any(layer.role == OUTPUT for layer in self._layers.values()):
            self._layer(output.name, OUTPUT)
        scene.layers = sorted(self._layers.values(), key=lambda x: (_ORDER.index(x.role), x.name))

    def _choose_frames(self) -> None:
        """Thin the output's times, and the truth's that it lacks; but keep the worst moments."""
        scene, stamps = self._scene, self._feeds[-1].stamps
        for feed in self._feeds:
            if feed.stream.role == TRUTH and scene.scores:
                reach = feed.stamps + REACH
                stamps = np.union1d(stamps, feed.stamps[np.equal(*np.searchsorted(stamps, reach))])
        if not len(stamps):
            stamps = np.unique(np.concatenate([feed.stamps for feed in self._feeds]))
        load = sum(feed.shapes_per_frame for feed in self._feeds)
        scene.every = math.ceil(len(stamps) * max(1 / MAX_FRAMES, load / MAX_SHAPES)) or 1
        worst = {moment.stamp for moment in scene.failures.worst}
        scene.stamps = sorted(
            {*stamps[:: scene.every].tolist(), *stamps[-1:].tolist(), *worst}
        ) or [0]

    def _layer(self, name: str, role: str) -> Layer:
        return self._layers.get(name) or self._layers.setdefault(name, Layer(name, role))

    def _shapes(self, stream: Stream, stamp: int, entry: Entry) -> tuple[str, list[Shape]]:
        """Return the name of the layer, and what the entry adds to it."""
        _, part, data, pose = entry
        name, is_output = stream.name, stream.role == OUTPUT
        if (stream.kind, stream.role) == ("tracks", INPUT):
            return name, self._sensor_list(stream, stamp, entry)
        if stream.kind == "tracks":
            return name, shapes.track_shapes(transformed(placed(data), pose), is_output)
        if stream.kind == "positions":
            return name, shapes.source_shapes(
                self._sources(stream, data.estimates), pose, is_output
            )
        if stream.kind == "pairings":
            return name, shapes.patch_shapes(data.pairings.scene, pose, self._size / 3)
        if stream.kind == "poses":
            label, model, estimate, place = data
            if place:  # Scenes share their times, so they would cover each other.
                self._first_place = self._first_place or place
                name = f"{name}, scene {place}"
                self._layer(name, stream.role).is_shown = place == self._first_place
            if is_output and not place:
                captions = self._scene.captions.get(stamp), shapes.pose_caption(label, estimate)
                self._scene.captions[stamp] = " | ".join(filter(None, captions))[:2000]
            box = self._boxes.get(model)
            return name, shapes.pose_shapes(estimate, pose, self._size, label, is_output, box)
        if stream.kind == "delays":
            self._heard.setdefault(stamp, []).append(entry)
            return _AUDIO, []
        room = self._setup.pipeline
        rig = room.localiser.rig
        blobs = room.cameras[part].blobs(data, rig.cameras[part], room.parameters)
        return part, shapes.ray_shapes(rig, part, blobs, pose)

    def _sources(self, stream: Stream, sources: list[Source]) -> list[Source]:
        """A table holds no bearings, so take each from the farthest sensor that gave the source."""
        origins, found = self._origins if stream.table else {}, []
        for source in sources:
            places = [origins[name] for name in source.sensors if name in origins]
            origin = max(places, key=partial(math.dist, source.position), default=None)
            found.append(source if origin is None else with_bearing(source, origin))
        return found

    def _sensor_list(self, stream: Stream, stamp: int, entry: Entry) -> list[Shape]:
        """Draw a list as it is configured; and in another layer as the fuser then moved it."""
        scan = scan_of(entry, self._setup.track_sensor(stream.sensor))
        if scan.camera:
            self._layer(stream.name, INPUT).image = scan.camera.lens.size
        if found := self._found_mounting(stream.sensor, stamp):
            moved = scan_of(entry, self._setup.track_sensor(stream.sensor, found))
            layer = self._layer(f"{stream.name}, corrected", CORRECTED)
            layer.frames.extend(stamp, shapes.scan_shapes(moved))
        return shapes.scan_shapes(scan)

    def _found_mounting(self, sensor: str, stamp: int) -> dict[str, Any]:
        """Return the turn and shift in the remedy of that time, unless it was in dispute."""
        history = self._record.sensors.get(sensor, []) if self._record else []
        latest = bisect_right(history, stamp + (self._feeds[-1].lag or 0), key=itemgetter(0))
        values = history[latest - 1][1].values if latest else {}
        if values.get("disputed with") or self._setup.values.get("correct_sensors") is False:
            return {}
        return {name: literal(values[SET + name]) for name in _MOUNTING if SET + name in values}

    def _add_room(self, frame: str) -> None:
        """Delays have no place of their own, so show where they alone put a source."""
        rig = self._setup.pipeline.localiser.rig
        localiser = Localiser(rig, LocaliserParameters(filter=False))
        for stamp, heard in sorted(self._heard.items()):
            sources = localiser.step(stamp, [], [entry.data for entry in heard]).estimates
            drawn = shapes.source_shapes(sources, heard[0].pose, False)
            self._layer(_AUDIO, INPUT).frames.extend(stamp, drawn)
        if frame in ("", rig.frame_id):
            self._layer("rig", CONTEXT).fixed = shapes.rig_shapes(rig)


def _size_of_parts(feeds: Sequence[Feed], boxes: Mapping[str, Array]) -> float:
    """Return a length, in metres, at which a pose's axes suit the meshes or the first patches."""
    if boxes:
        return min(float(np.ptp(box, axis=0).max()) for box in boxes.values()) / 2
    for entry in (entry for feed in feeds if feed.stream.kind == "pairings" for entry in feed):
        points = entry.data.pairings.scene.points
        size = float(np.ptp(points, axis=0).max()) if len(points) else 0.0
        if 0 < size < 1e3:
            return size / 2
    return 0.1

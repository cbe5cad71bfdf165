"""Build the scene of one output: its layers of inputs, estimates and truth."""

import itertools
from bisect import bisect_left
from collections.abc import Iterable, Iterator

import numpy as np

from fusion_nodes.apps.convert.to_tables import table_item
from fusion_nodes.apps.report import shapes
from fusion_nodes.apps.report.content import (
    CONTEXT,
    INPUT,
    OUTPUT,
    TRUTH,
    WITHHELD,
    Layer,
    ReportScene,
    Shape,
)
from fusion_nodes.apps.report.playback import HOLD, MAX_FRAMES, thinning
from fusion_nodes.apps.report.run import Placed, Run, Stream
from fusion_nodes.audiovisual import Delays, Localiser, LocaliserParameters, Rig
from fusion_nodes.errors import InputError
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.progress import progress
from fusion_nodes.ros.common import Message
from fusion_nodes.tracks.core.readings import placed

_INPUT_KINDS = {"tracks": ("tracks",), "positions": ("blobs", "delays"), "poses": ("pairings",)}
_TITLES = {"tracks": "Tracks", "positions": "Sources", "poses": "Poses"}
_AUDIO = "audio alone"


class SceneBuilder:
    def __init__(self, run: Run, output: Stream, truth: Stream | None, rig: Rig | None) -> None:
        self._run, self._output, self._rig = run, output, rig
        self.scene = ReportScene(f"{_TITLES[output.kind]}: {output.name}", output.kind == "tracks")
        inputs = run.inputs_of(output, _INPUT_KINDS[output.kind])
        if output.kind == "positions" and rig is None:
            self.scene.notes.append("Give --rig to see the cameras' rays and the arrays' fixes.")
            inputs = []
        withheld = [s for s in run.streams if s.role == WITHHELD and s.node == output.node]
        self._streams = [*inputs, *withheld, *filter(None, [truth]), output]
        self._layers: dict[str, Layer] = {}
        self._heard: dict[int, tuple[list[Delays], Transform]] = {}
        self._size = _size_of_parts(inputs) if output.kind == "poses" else 0.0

    def build(self) -> ReportScene:
        frame = self._output.frame()
        rig_frame = self._rig.frame_id if self._rig and frame else ""
        frames = {s: rig_frame for s in self._streams if s.kind in ("blobs", "delays")}
        for stream, stamp, message, pose in self._shown(frame, frames):
            try:
                with np.errstate(all="ignore"):
                    self._add(stream, stamp, message, pose)
            except InputError as error:
                self._run.rejections.add(stream.name, f"not drawn: {error}")
        if self._rig and self._output.kind == "positions":
            self._add_audio(self._rig)
            if rig_frame == frame:
                self._layers["rig"] = Layer("rig", CONTEXT, fixed=shapes.rig_shapes(self._rig))
        self._layers.setdefault(self._output.name, Layer(self._output.name, OUTPUT))
        order = (CONTEXT, INPUT, WITHHELD, TRUTH, OUTPUT)
        self.scene.layers = sorted(
            self._layers.values(), key=lambda x: (order.index(x.role), x.name)
        )
        return self.scene

    def _shown(self, frame: str, frames: dict[Stream, str]) -> Iterable[Placed]:
        """Return each stream's latest message at each frame that the player has room for.

        Choosing before anything is drawn bounds the memory that a long run takes.
        """
        sizes = {
            self._output.stamp(message, time): len(getattr(message, "tracks", ()))
            for _, time, message in progress(
                self._output.bag.messages([self._output.topic]), "counting"
            )
        }
        load = len(self._streams) * sum(sizes.values()) / max(len(sizes), 1)
        self.scene.every = thinning(len(sizes), load)
        stamps = sorted(sizes)[:: self.scene.every]
        placed = self._run.placed(self._streams, frame, frames)
        if not stamps:
            return itertools.islice(placed, MAX_FRAMES)
        return _latest(progress(placed, "drawing"), stamps, self._output)

    def _add(self, stream: Stream, stamp: int, message: Message, pose: Transform) -> None:
        item, is_output = table_item(stream.bag, stream.topic, message), stream.role == OUTPUT
        name, drawn = stream.name, []
        if stream.kind == "tracks":
            drawn = shapes.track_shapes(placed(item[1]), pose, is_output)
        elif stream.kind == "positions":
            drawn = shapes.source_shapes(
                item.estimates, pose, item.speaker_id if is_output else None
            )
        elif stream.kind == "pairings":
            drawn = shapes.patch_shapes(item.pairings.scene, pose, self._size / 3)
        elif stream.kind == "poses":
            drawn = shapes.pose_shapes(item[2], pose, self._size, item[1] * is_output)
            if is_output:
                earlier = self.scene.captions.get(stamp)
                caption = shapes.pose_caption(*item[1:])
                self.scene.captions[stamp] = f"{earlier} | {caption}" if earlier else caption
        elif stream.kind == "delays":
            self._heard.setdefault(stamp, ([], pose))[0].append(item[1])
            return
        elif self._rig:
            name = self._camera(stream, message, self._rig)
            drawn = shapes.ray_shapes(self._rig, name, item[1], pose)
        if stream.role == TRUTH:
            drawn = [{key: each[key] for key in each if key != "region"} for each in drawn]
        self._put(name, stream.role, stamp, drawn)

    def _put(self, name: str, role: str, stamp: int, drawn: list[Shape]) -> None:
        layer = self._layers.setdefault(name, Layer(name, role))
        layer.frames.extend(stamp, drawn)

    def _camera(self, stream: Stream, message: Message, rig: Rig) -> str:
        """Return the rig's name for the camera behind a message."""
        for name in (stream.sensor, *stream.topic.split("/"), message.header.frame_id):
            if name in rig.cameras:
                return str(name)
        raise InputError("the rig has no such camera")

    def _add_audio(self, rig: Rig) -> None:
        """Delays have no place of their own, so show where they alone put a source."""
        localiser = Localiser(rig, LocaliserParameters(filter=False))
        for stamp in sorted(self._heard):
            delays, pose = self._heard[stamp]
            sources = localiser.step(stamp, [], delays).estimates
            self._put(_AUDIO, INPUT, stamp, shapes.source_shapes(sources, pose, None))


def _latest(placed: Iterable[Placed], stamps: list[int], output: Stream) -> Iterator[Placed]:
    """Yield each stream's last message before each of `stamps`, as soon as the next has come."""
    waiting: dict[tuple[Stream, str], tuple[int, Placed]] = {}
    given: dict[tuple[Stream, str], set[int]] = {}
    for entry in placed:
        stream, stamp, message, _ = entry
        index, key = bisect_left(stamps, stamp), (stream, _part(stream, message))
        is_shown = index < len(stamps) and stamps[index] - stamp <= HOLD * (stream is not output)
        if is_shown and index not in given.setdefault(key, set()):
            if key in waiting and waiting[key][0] != index:
                given[key].add(waiting[key][0])
                yield waiting[key][1]
            waiting[key] = index, entry
    yield from (entry for _, entry in waiting.values())


def _part(stream: Stream, message: Message) -> str:
    """Return the object, camera or array of a message, as one stream may hold several."""
    if stream.kind == "delays":
        return str(message.delays[0].mic_a) if message.delays else ""
    return str(
        message.header.frame_id if stream.kind == "blobs" else getattr(message, "object", "")
    )


def _size_of_parts(inputs: list[Stream]) -> float:
    """Return a length, in metres, at which a pose's axes suit the first patches that were seen."""
    for stream in inputs:
        for _, _, message in stream.bag.messages([stream.topic]):
            points = [(p.scene.point.x, p.scene.point.y, p.scene.point.z) for p in message.pairings]
            size = float(np.ptp(points, axis=0).max()) if points else 0.0
            if 0 < size < 1e3:
                return size / 2
    return 0.1

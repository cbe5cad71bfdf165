"""Read a bag's topics into feeds, with the transforms that place them."""

import array
import functools
from bisect import bisect_left
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from fusion_nodes.apps.convert.to_tables import table_item
from fusion_nodes.apps.report.content import INPUT
from fusion_nodes.apps.report.feeds import Entry, Feed, Posed
from fusion_nodes.apps.report.records import Record
from fusion_nodes.apps.report.run import Stream
from fusion_nodes.apps.report.setups import Setup
from fusion_nodes.audiovisual.io.schedule import sensor_of
from fusion_nodes.errors import InputError
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.progress import progress
from fusion_nodes.ros.bags.reader import BagReader
from fusion_nodes.ros.camera_info import CAMERA_INFO, frame_from_camera, framed_lens
from fusion_nodes.ros.common import TF, Message, add_link, stamp_and_frame
from fusion_nodes.ros.images import camera_info_topic
from fusion_nodes.ros.ports import resolve_topic
from fusion_nodes.sensors.lens import Lens
from fusion_nodes.sensors.rig import Camera
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.streams.transforms import TransformBuffer
from fusion_nodes.tracks import Report
from fusion_nodes.tracks.inputs import list_from_message
from fusion_nodes.tracks.io.detections import IMAGE_BOXES

_Record = tuple[str, int, Message]


class BagFeeds:
    """Reads streams of one bag into `frame`, as the node of `setup` and `record` read them."""

    def __init__(self, bag: BagReader, frame: str, setup: Setup, record: Record | None) -> None:
        self._bag, self._frame, self._setup, self._record = bag, frame, setup, record
        self._transforms = TransformBuffer()
        self._lenses: dict[str, tuple[str, Lens]] = {}

    def read(self, streams: Sequence[Stream]) -> list[Feed]:
        feeds = {stream.topic: Feed(stream) for stream in streams}
        values = self._setup.values
        unstamped = {s.topic for s in streams if values.get(f"{s.sensor}.stamp_by_arrival")}
        for topic, time, message in progress(self._messages(feeds, unstamped), "reading"):
            feed = feeds[topic]
            stamp = time if topic in unstamped else stamp_and_frame(message)[0]
            feed.lag = time - stamp if feed.lag is None else feed.lag
            try:
                with np.errstate(all="ignore"):
                    feed.add(*self._entry(feed.stream, stamp, message))
            except InputError as error:
                self._bag.rejections.add(topic, f"not drawn: {error}")
        return list(feeds.values())

    def _messages(self, topics: Collection[str], unstamped: set[str]) -> Iterator[_Record]:
        """Yield the topics' messages one second behind the transforms and lenses."""
        kinds = {name: topic.type for name, topic in self._bag.topics.items()}
        sides = (TF, CAMERA_INFO) if IMAGE_BOXES in map(kinds.get, topics) else (TF,)
        wanted = [*topics, *(name for name in kinds if kinds[name] in sides)]
        held = deque[_Record]()
        for topic, time, message in once_each(self._bag.messages(wanted), unstamped):
            while held and held[0][1] < time - SECOND:
                yield held.popleft()
            if topic in topics:
                held.append((topic, time, message))
                continue
            for each in getattr(message, "transforms", [message]):
                try:
                    if kinds[topic] == TF:
                        add_link(self._transforms, each, topic.endswith("tf_static"))
                    else:
                        self._lenses[topic] = framed_lens(message)
                except InputError:
                    continue  # The node has counted it.
        yield from held

    def _entry(self, stream: Stream, stamp: int, message: Message) -> tuple[Entry, int]:
        if stream.kind in ("blobs", "delays"):
            return self._of_room(stream, stamp, message)
        stamp += self._setup.time_offset(stream.sensor)
        if (stream.kind, stream.role) == ("tracks", INPUT):
            report = self._report(stream, stamp, message)
            return Entry(stamp, "", report), len(report.tracks)
        frame, item = stamp_and_frame(message)[1], table_item(self._bag, stream.topic, message)
        pose = self._pose(frame, stamp)
        if stream.kind == "tracks":
            return Entry(stamp, "", item[1], pose), len(item[1])
        if stream.kind == "positions":
            return Entry(stamp, "", item, pose), len(item.estimates)
        if stream.kind == "poses":
            return Entry(stamp, item[1], Posed(item[1], *item[1:]), pose), 1
        view = replace(item, stamp=stamp, sensor=frame)
        return Entry(stamp, f"{view.object}\n{frame}", view, pose), len(view.pairings)

    def _report(self, stream: Stream, stamp: int, message: Message) -> Report:
        frame, camera = stamp_and_frame(message)[1], None
        if stream.type == IMAGE_BOXES:
            frame, lens = self._lens(stream)
            camera = Camera(lens, frame_from_camera(lens))
        refuse = functools.partial(self._bag.rejections.add, stream.topic)
        listed, pose = list_from_message(stream.type, refuse, message), self._pose(frame, stamp)
        report = listed.report(stream.sensor, stamp, pose, None, camera, lambda _: None)
        return replace(report, assume_noise=True)

    def _lens(self, stream: Stream) -> tuple[str, Lens]:
        topic = camera_info_topic(stream.topic)
        if self._record and (given := self._setup.values.get(f"{stream.sensor}.camera_info_topic")):
            namespace, _, node = self._record.name.rpartition("/")
            topic = resolve_topic(str(given), namespace, node)
        if topic not in self._lenses:
            raise InputError(f"no CameraInfo came on {topic}")
        return self._lenses[topic]

    def _of_room(self, stream: Stream, stamp: int, message: Message) -> tuple[Entry, int]:
        room = self._setup.pipeline
        rig, ports = room.localiser.rig, {port.name: port for port in room.inputs}
        names = stream.sensor, *stream.topic.split("/"), message.header.frame_id
        name = next((name for name in names if name in rig.cameras or name in rig.arrays), "")
        if stream.kind == "delays":
            data = table_item(self._bag, stream.topic, message)[1]
            if not name and rig.arrays and all(a in rig.array_of for a, _ in data.pairs):
                name = sensor_of(rig, data)
        if not name:
            raise InputError("the rig has no such sensor")
        data = ports[name].item(message, stream.type, None).data
        stamp += self._setup.time_offset(name)
        shapes = len(data.blobs) if name in rig.cameras else 1
        return Entry(stamp, name, data, self._pose(rig.frame_id, stamp)), shapes

    def _pose(self, frame: str, stamp: int) -> Transform:
        if self._frame and frame:
            return self._transforms.lookup(self._frame, frame, stamp)
        return Transform.identity()


def once_each(records: Iterable[_Record], by_arrival: Collection[str] = ()) -> Iterator[_Record]:
    """Leave out the messages at stamps that their topic has had before, as when a bag loops."""
    seen: dict[tuple[str, str, str], array.array[int]] = {}
    for topic, time, message in records:
        if hasattr(message, "header") and topic not in by_arrival:
            stamp, frame = stamp_and_frame(message)
            key = (
                topic,
                getattr(message, "object", ""),
                frame if hasattr(message, "pairings") else "",
            )
            stamps = seen.setdefault(key, array.array("q"))
            place = bisect_left(stamps, stamp)
            if stamp in stamps[place : place + 1]:
                continue
            stamps.insert(place, stamp)
        yield topic, time, message

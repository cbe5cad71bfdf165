"""A run as the report sees it: streams of inputs, outputs and truth, and the diagnostics.

Tables are first written as a scratch bag, so that there is one way to read a run.
"""

import array
import heapq
from bisect import bisect_left
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from fusion_nodes.apps.convert.from_tables import TableMessages, table_kind
from fusion_nodes.apps.convert.to_tables import KINDS
from fusion_nodes.apps.report.content import INPUT, OUTPUT, TRUTH, WITHHELD
from fusion_nodes.errors import InputError
from fusion_nodes.files.table_batches import read_head, time_span
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.progress import progress
from fusion_nodes.ros.bags.reader import BagReader
from fusion_nodes.ros.bags.writer import write_bag
from fusion_nodes.ros.common import (
    DIAGNOSTICS,
    TF,
    Message,
    add_link,
    stamp_and_frame,
)
from fusion_nodes.ros.monitor import PARAMETERS, REFUSED
from fusion_nodes.ros.ports import resolve_topic
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.streams.stamps import MAX_STAMP, SECOND, nanoseconds
from fusion_nodes.streams.status import Status
from fusion_nodes.streams.transforms import TransformBuffer
from fusion_nodes.tracks.io.kitti import is_kitti
from fusion_nodes.tracks.io.messages import TRACK_ARRAY

MAX_MESSAGES = 500_000

_ESTIMATES = ("positions", "poses")
_TABLE = "/table"
_Record = tuple[str, int, Message]


@dataclass(frozen=True, eq=False)
class Stream:
    """One topic or table. `kind` is a table's kind, and `role` INPUT, OUTPUT or TRUTH.

    `sensor` and the last two are the name and clock parameters under which a node read it.
    """

    name: str
    kind: str
    role: str
    bag: BagReader
    topic: str
    table: Path | None = None
    sensor: str = ""
    time_offset: int = 0
    by_arrival: bool = False

    @property
    def node(self) -> str:
        """The full name, with no leading slash, of the node that an output or truth is from."""
        return self.topic.strip("/").rpartition("/")[0]

    def frame(self) -> str:
        """Return the frame of the first message; a table has none."""
        frames = (message.header.frame_id for _, _, message in self.bag.messages([self.topic]))
        return next(frames, "").lstrip("/")

    def stamp(self, message: Message, arrival: int) -> int:
        own = arrival if self.by_arrival else stamp_and_frame(message)[0]
        return own + self.time_offset


Placed = tuple[Stream, int, Message, Transform]


@dataclass
class Run:
    rejections: Rejections = field(default_factory=Rejections)
    streams: list[Stream] = field(default_factory=list)
    statuses: dict[str, dict[str, Status]] = field(default_factory=dict)
    """For each node, each part's last state; if it has recovered, also its last bad one."""
    warnings: list[str] = field(default_factory=list)

    def add_bag(self, path: Path, msg_paths: Sequence[Path] = ()) -> None:
        bag = BagReader(path, msg_paths, self.rejections)
        drawn = {name: topic.type for name, topic in bag.topics.items() if topic.type in KINDS}
        if (bag.count(drawn) or 0) > MAX_MESSAGES:
            remedy = "cut it with `ros2 bag convert`"
            raise InputError(f"{path}: has over {MAX_MESSAGES} messages to draw; {remedy}")
        self._read_diagnostics(bag)
        for topic, type_name in drawn.items():
            node, _, last = topic.strip("/").rpartition("/")
            is_ours = node in self.statuses or node.endswith("track_fuser")
            is_output = KINDS[type_name] in _ESTIMATES or (is_ours and type_name == TRACK_ARRAY)
            role = TRUTH if last == "truth" else OUTPUT if is_output else INPUT
            role = WITHHELD if is_ours and last == WITHHELD else role
            if role != INPUT or not (is_ours and last == "objects"):  # The same tracks again.
                self.streams.append(Stream(topic, KINDS[type_name], role, bag, topic))
        self.warnings += bag.warnings

    def add_table(self, path: Path, scratch: Path, is_truth: bool = False) -> None:
        kind, topic = table_kind(path), _TABLE
        table = None if is_kitti(path) else path
        is_fused, start = False, 0
        if table:
            is_fused = kind == "tracks" and read_head(table).has("sources")
            start = _start_for(table)
        converter = TableMessages("", start=start, rejections=self.rejections)
        is_output = kind in _ESTIMATES or is_fused
        role = TRUTH if is_truth or "truth" in path.stem.lower() else OUTPUT if is_output else INPUT
        folder = scratch / f"table{len(self.streams)}"
        with write_bag(folder) as out:
            for _, stamp, message in progress(converter.convert(path, topic), path.name):
                out.write(topic, stamp, message)
            if not out.counts:
                self.warnings.append(f"{path.name} has no usable rows")
                return
        twins = sum(each.name.startswith(path.name) for each in self.streams)
        name = f"{path.name} ({twins + 1})" if twins else path.name
        bag = BagReader(folder)
        self.streams.append(Stream(name, kind, role, bag, topic, table, time_offset=-start))

    def parameters(self, output: Stream) -> dict[str, str] | None:
        """Return what was set for the node behind `output`, if the run says so."""
        status = self.statuses.get(output.node, {}).get(PARAMETERS)
        return status.values if status else None

    def inputs_of(self, output: Stream, kinds: Sequence[str]) -> list[Stream]:
        """Return what the node behind `output` says that it read, or else every such input."""
        namespace, _, node = output.node.rpartition("/")
        given, read = self.parameters(output) or {}, []
        usable = {s.topic: s for s in self.streams if s.kind in kinds and s is not output}
        for name, status in self.statuses.get(output.node, {}).items():
            topic = resolve_topic(status.values.get("topic", ""), namespace, node)
            if name.startswith("input ") and topic in usable:
                sensor = name.removeprefix("input ")
                clock = _offset(given, sensor), given.get(f"{sensor}.stamp_by_arrival") == "True"
                stream = replace(usable.pop(topic), role=INPUT, sensor=sensor)
                read.append(replace(stream, time_offset=clock[0], by_arrival=clock[1]))
        if read:
            return read
        return [s for s in self.streams if s.role == INPUT and s.kind in kinds]

    def truth_of(self, output: Stream) -> Stream | None:
        """Return a table of the output's kind, its node's own truth, or one that is no node's."""
        truths = [s for s in self.streams if (s.role, s.kind) == (TRUTH, output.kind)]
        own = (s for s in truths if not s.node or s.node == output.node)
        shared = (s for s in truths if s.node not in self.statuses)
        return next(own, None) or next(shared, None)

    def placed(
        self, streams: Sequence[Stream], frame: str, frames: dict[Stream, str]
    ) -> Iterator[Placed]:
        """Yield each message with its stamp and the transform from its frame into `frame`.

        `frames` overrides the headers of some streams. A table has no frame, and is not moved.
        """
        buffer = TransformBuffer()
        for stream, stamp, message in _after_their_transforms(streams, buffer):
            own = frames.get(stream, stamp_and_frame(message)[1])
            try:
                pose = buffer.lookup(frame, own, stamp) if frame and own else Transform.identity()
            except InputError as error:
                self.rejections.add(stream.name, f"not drawn: {error}")
            else:
                yield stream, stamp, message, pose

    def _read_diagnostics(self, bag: BagReader) -> None:
        topics = [name for name, topic in bag.topics.items() if topic.type == DIAGNOSTICS]
        seen: dict[str, dict[str, Status]] = {}
        start = None
        for _, time, message in bag.messages(topics):
            start = time if start is None else start
            for entry in message.status:
                node, _, name = entry.name.partition(": ")
                if node != entry.hardware_id:
                    continue
                level = entry.level[0] if isinstance(entry.level, bytes) else entry.level
                status = Status(name, level, entry.message, {v.key: v.value for v in entry.values})
                if level:
                    text = f"{status.message} (at {(time - start) / SECOND:.0f} s)"
                    seen.setdefault(node, {})[name] = Status(name, level, text, status.values)
                self.statuses.setdefault(node, {})[name] = status
        for node, warned in seen.items():
            for name, status in warned.items():
                if not self.statuses[node][name].level and name != REFUSED:
                    self.statuses[node][f"{name}, earlier"] = status
        # Only our own nodes report on their timing.
        self.statuses = {node: each for node, each in self.statuses.items() if "timing" in each}


def once_each(records: Iterable[_Record], by_arrival: Collection[str] = ()) -> Iterator[_Record]:
    """Leave out the messages at stamps that their topic has had before, as when a bag loops."""
    seen: dict[tuple[str, str], array.array[int]] = {}
    for topic, time, message in records:
        if hasattr(message, "header") and topic != _TABLE and topic not in by_arrival:
            stamp = stamp_and_frame(message)[0]
            stamps = seen.setdefault((topic, getattr(message, "object", "")), array.array("q"))
            place = bisect_left(stamps, stamp)
            if stamp in stamps[place : place + 1]:
                continue
            stamps.insert(place, stamp)
        yield topic, time, message


def _start_for(table: Path) -> int:
    """Return what to add to a table's times, which may be negative, for stamps to hold them."""
    first, last = time_span(table)
    if first >= 0 and last <= MAX_STAMP:
        return 0
    if last - first > MAX_STAMP:
        raise InputError(f"{table}: has times that lie over 68 years apart")
    return -first


def _offset(parameters: dict[str, str], sensor: str) -> int:
    try:
        return nanoseconds(float(parameters.get(f"{sensor}.time_offset", 0.0)))
    except (ValueError, OverflowError):
        return 0


def _after_their_transforms(
    streams: Sequence[Stream], buffer: TransformBuffer
) -> Iterator[tuple[Stream, int, Message]]:
    """Yield the streams' messages one second behind the transforms that go into `buffer`."""

    def records(bag: BagReader) -> Iterator[tuple[int, Stream | None, str, Message]]:
        own = {stream.topic: stream for stream in streams if stream.bag is bag}
        links = [name for name, topic in bag.topics.items() if topic.type == TF]
        unstamped = {topic for topic, stream in own.items() if stream.by_arrival}
        for topic, time, message in once_each(bag.messages([*own, *links]), unstamped):
            yield time, own.get(topic), topic, message

    held: deque[tuple[int, Stream, int, Message]] = deque()
    bags = dict.fromkeys(stream.bag for stream in streams)
    for time, stream, topic, message in heapq.merge(*map(records, bags), key=lambda r: r[0]):
        while held and held[0][0] < time - SECOND:
            yield held.popleft()[1:]
        if stream is not None:
            held.append((time, stream, stream.stamp(message, time), message))
            continue
        for link in message.transforms:
            try:
                add_link(buffer, link, topic.endswith("tf_static"))
            except InputError:
                continue  # The node has counted it.
    yield from (entry[1:] for entry in held)

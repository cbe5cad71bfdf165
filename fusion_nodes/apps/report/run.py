"""A run as the report sees it: streams of inputs, outputs and truth, and what the nodes said."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from fusion_nodes.apps.convert.from_tables import table_kind
from fusion_nodes.apps.convert.to_tables import KINDS
from fusion_nodes.apps.report.content import INPUT, OUTPUT, TRUTH, WITHHELD
from fusion_nodes.apps.report.records import Record, read_diagnostics
from fusion_nodes.apps.table_driver import sensor_name
from fusion_nodes.errors import InputError
from fusion_nodes.files.table_batches import read_head
from fusion_nodes.ros.bags.reader import BagReader
from fusion_nodes.ros.common import stamp_and_frame
from fusion_nodes.ros.ports import resolve_topic
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.tracks.io.detections import IMAGE_BOXES
from fusion_nodes.tracks.io.kitti import is_kitti
from fusion_nodes.tracks.io.messages import TRACK_ARRAY

MAX_MESSAGES = 500_000
NODES = {"tracks": "track_fuser", "positions": "av_localiser", "poses": "pose_estimator"}
"""The node that gives each kind of output."""

_INPUT_KINDS = {"tracks": ("tracks",), "positions": ("blobs", "delays"), "poses": ("pairings",)}


@dataclass(frozen=True, eq=False)
class Stream:
    """A `table`, or a `topic` of a `bag`. `kind` is a table's kind, and `role` a layer's.

    `sensor` is the name under which a node read it.
    """

    name: str
    kind: str
    role: str
    table: Path | None = None
    bag: BagReader | None = None
    topic: str = ""
    sensor: str = ""

    @property
    def node(self) -> str:
        """The full name, with no leading slash, of the node that an output or truth is from."""
        return self.topic.strip("/").rpartition("/")[0]

    @property
    def type(self) -> str:
        return self.bag.topics[self.topic].type if self.bag else ""

    def frame(self) -> str:
        """Return the frame of the first message; a table has none."""
        messages = self.bag.messages([self.topic]) if self.bag else ()
        return next((stamp_and_frame(message)[1] for _, _, message in messages), "")


@dataclass
class Run:
    rejections: Rejections = field(default_factory=Rejections)
    streams: list[Stream] = field(default_factory=list)
    nodes: dict[str, Record] = field(default_factory=dict)
    commands: list[Record] = field(default_factory=list)
    """From health files."""
    warnings: list[str] = field(default_factory=list)

    def add_bag(self, path: Path, msg_paths: Sequence[Path] = ()) -> None:
        bag = BagReader(path, msg_paths, self.rejections)
        drawn = {name: topic.type for name, topic in bag.topics.items() if topic.type in KINDS}
        if (bag.count(drawn) or 0) > MAX_MESSAGES:
            remedy = "cut it with `ros2 bag convert`"
            raise InputError(f"{path}: has over {MAX_MESSAGES} messages to draw; {remedy}")
        self.nodes |= read_diagnostics(bag)
        for topic, type_name in drawn.items():
            node, _, last = topic.strip("/").rpartition("/")
            is_ours, kind = node in self.nodes or node.endswith("track_fuser"), KINDS[type_name]
            is_output = kind in NODES and (
                kind != "tracks" or (is_ours and type_name == TRACK_ARRAY)
            )
            role = TRUTH if last == TRUTH else OUTPUT if is_output else INPUT
            role = WITHHELD if is_ours and last == WITHHELD else role
            if role != INPUT or not (is_ours and last == "objects"):  # The same tracks again.
                self.streams.append(Stream(topic, kind, role, bag=bag, topic=topic))
        self.warnings += bag.warnings

    def add_table(self, path: Path, is_truth: bool = False) -> None:
        kind, stem = table_kind(path), path.stem.lower()
        role = OUTPUT if kind in NODES else INPUT
        if kind == "tracks":
            role = WITHHELD if WITHHELD in stem else OUTPUT if _is_fused(path) else INPUT
        role = TRUTH if is_truth or TRUTH in stem else role
        twins = sum(each.name.startswith(path.name) for each in self.streams)
        name = f"{path.name} ({twins + 1})" if twins else path.name
        self.streams.append(Stream(name, kind, role, path))

    def record_of(self, output: Stream) -> Record | None:
        """Return what the node or command behind `output` said, if the run holds that."""
        if output.table is None:
            return self.nodes.get(output.node)
        alike = [each for each in self.commands if each.name == NODES[output.kind]]
        written = {each.table.name for each in self.streams if each.table}
        own = (each for each in alike if each.output == output.table.name)
        return next(own, None) or next((e for e in alike if e.output not in written), None)

    def inputs_of(self, output: Stream) -> list[Stream]:
        """Return what the node behind `output` says that it read, or else every such input."""
        kinds, record, read = _INPUT_KINDS[output.kind], self.record_of(output), []
        namespace, _, node = output.node.rpartition("/")
        usable = {
            each.topic: each
            for each in self.streams
            if each is not output
            and (each.kind in kinds or (output.kind, each.type) == ("tracks", IMAGE_BOXES))
        }
        for name, status in record.statuses.items() if record else ():
            topic = resolve_topic(status.values.get("topic", ""), namespace, node)
            if name.startswith("input ") and topic in usable:
                sensor = name.removeprefix("input ")
                kind = kinds[0] if output.kind == "tracks" else usable[topic].kind
                read.append(replace(usable.pop(topic), kind=kind, role=INPUT, sensor=sensor))
        others = [each for each in self.streams if each.role == INPUT and each.kind in kinds]
        fused = (
            s for s in self.streams if s.role == OUTPUT and s.kind in kinds and s is not output
        )
        judged = record.sensors if record and output.table else {}
        others += [replace(s, role=INPUT) for s in fused if s.table and s.table.stem in judged]
        return read or [replace(each, sensor=_sensor(each, others)) for each in others]

    def truth_of(self, output: Stream) -> Stream | None:
        """Return a table of the output's kind, its node's own truth, or one that is no node's."""
        truths = [s for s in self.streams if (s.role, s.kind) == (TRUTH, output.kind)]
        own = (s for s in truths if not s.node or s.node == output.node)
        shared = (s for s in truths if s.node not in self.nodes)
        return next(own, None) or next(shared, None)


def _is_fused(path: Path) -> bool:
    """A sensor's table that `to-csv` wrote has the column `sources` too, but leaves it empty."""
    if is_kitti(path) or not (head := read_head(path)).has("sources"):
        return False
    return any(head.text("sources", "")) or not len(head)


def _sensor(stream: Stream, inputs: Sequence[Stream]) -> str:
    """Name a table's sensor as the commands do."""
    if (path := stream.table) is None:
        return ""
    if stream.kind == "pairings":
        return "pairings"
    return sensor_name(path, (each.table for each in inputs if each.table))

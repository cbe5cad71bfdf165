"""Drive pipelines from a bag, as DDS would drive their nodes."""

from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from fusion_nodes.bags.reader import BagReader
from fusion_nodes.bags.storage import RawRecord
from fusion_nodes.bags.writer import BagWriter
from fusion_nodes.errors import InputError
from fusion_nodes.messages.cdr import deserialise
from fusion_nodes.messages.common import MARKERS, TF, Message
from fusion_nodes.pipelines.base import Pipeline, Published
from fusion_nodes.pipelines.ports import Input, resolve_topic
from fusion_nodes.streams.stamps import SECOND

_TICK = SECOND // 5
_LONGEST_TICKED_PAUSE = 10 * SECOND
TF_TOPICS = ("/tf", "/tf_static")
_BULKY = ("/Image", "/PointCloud2", "/AudioData", "/AudioDataStamped")


@dataclass(frozen=True, eq=False)
class ReplayNode:
    """A pipeline under the name and namespace that its live node would have.

    `tf_namespace`, such as `/car`, stands for a launch file that remaps `/tf` and `/tf_static`.
    """

    pipeline: Pipeline
    name: str
    namespace: str = ""
    tf_namespace: str = ""

    def resolve(self, topic: str) -> str:
        if topic in TF_TOPICS:
            return self.tf_namespace + topic
        return resolve_topic(topic, self.namespace, self.name)

    def output_types(self) -> dict[str, str]:
        return {self.resolve(output.topic): output.type for output in self.pipeline.outputs}

    def is_fed_by(self, types: Mapping[str, str]) -> bool:
        """Say whether a sensor of this node is among the topics, given with their types."""
        ports = (port for port in self.pipeline.inputs if port.required)
        return any(types.get(self.resolve(port.topic)) in port.types for port in ports)


class Replay:
    """Plays a bag to nodes, which also hear each other, and records what they publish.

    The inputs are copied beside the outputs, but for raw images, clouds and audio; so is any
    topic named `truth`. A topic that a node publishes is not read from the bag.
    """

    def __init__(
        self, bag: BagReader, nodes: Sequence[ReplayNode], out: BagWriter, markers: bool = False
    ) -> None:
        self._bag, self._nodes, self._out = bag, nodes, out
        self._listeners: dict[str, list[tuple[ReplayNode, Input]]] = {}
        self._types = {name: topic.type for name, topic in bag.topics.items()}
        self._time = self._next_tick = 0
        produced: dict[str, str] = {}
        for node in nodes:
            node.pipeline.name = node.resolve(node.name).lstrip("/")
            node.pipeline.wants = lambda topic: markers
            # A bag keeps no order between messages that were recorded at one time.
            node.pipeline.stepper.patient = True
            produced.update(node.output_types())
            for port in node.pipeline.inputs:
                self._listeners.setdefault(node.resolve(port.topic), []).append((node, port))
        self._types.update(produced)
        self.topics = [
            name
            for name in bag.topics
            if (name in self._listeners or name.endswith("/truth"))
            and (self._types[name] == TF or name not in produced)
        ]
        """What is read from the bag."""
        self._copied = {name for name in self.topics if not self._types[name].endswith(_BULKY)}
        for name in sorted(self._copied):
            try:
                out.add_topic(name, self._types[name], message_class=bag.message_class(name))
            except InputError:  # A type with no definition cannot be passed on.
                self._copied.remove(name)
        for name, type_name in sorted(produced.items()):
            if markers or type_name != MARKERS:
                out.add_topic(name, type_name)

    def play(self, records: Iterable[RawRecord]) -> None:
        """Play `bag.raw(self.topics)` to its end."""
        for topic, time, data in records:
            self._advance(time)
            if topic in self._copied:
                self._out.write(topic, time, data)
            listeners = self._listeners.get(topic, ())
            message = None
            if any(self._types[topic] in port.types for _, port in listeners):
                message_class = self._bag.message_class(topic)
                try:
                    message = deserialise(data, message_class)
                except InputError as error:
                    for node, port in listeners:
                        node.pipeline.rejections.add(port.name, str(error))
                    continue
            self._deliver(deque([(None, topic, message)]))
        # Twice where nodes feed each other: the last step of one may open a step in another.
        for node in [*self._nodes, *self._nodes] if len(self._nodes) > 1 else self._nodes:
            self._deliver(deque(self._record(node, node.pipeline.flush())))

    def _advance(self, time: int) -> None:
        """Tick up to `time`, as the live nodes' timers would have."""
        if time == self._time and self._next_tick:
            return
        for node in self._nodes:
            self._deliver(deque(self._record(node, node.pipeline.end_moment())))
        last = min(time, self._next_tick + _LONGEST_TICKED_PAUSE) if self._next_tick else -1
        for now in range(self._next_tick, last + 1, _TICK):
            self._time = now
            for node in self._nodes:
                self._deliver(deque(self._record(node, node.pipeline.tick(now))))
        if time >= self._next_tick:
            self._next_tick = time + _TICK
        self._time = time

    def _deliver(self, queue: deque[tuple[ReplayNode | None, str, Message]]) -> None:
        while queue:
            sender, topic, message = queue.popleft()
            for node, port in self._listeners.get(topic, ()):
                if node is not sender:
                    published = node.pipeline.deliver(port, message, self._types[topic], self._time)
                    queue.extend(self._record(node, published))

    def _record(
        self, node: ReplayNode, published: Published
    ) -> list[tuple[ReplayNode | None, str, Message]]:
        records = [(node.resolve(topic), message) for topic, message in published]
        for topic, message in records:
            self._out.write(topic, self._time, message)
        return [(node, topic, message) for topic, message in records]

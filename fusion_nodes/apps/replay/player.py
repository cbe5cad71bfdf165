"""Drive pipelines from a bag, as DDS would drive their nodes."""

import contextlib
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Any

from fusion_nodes.apps.catalogue import pipeline_class
from fusion_nodes.apps.replay.outcome import Outcome
from fusion_nodes.errors import InputError
from fusion_nodes.ros.bags.reader import BagReader
from fusion_nodes.ros.bags.storage import RawRecord
from fusion_nodes.ros.bags.writer import BagWriter
from fusion_nodes.ros.cdr import deserialise
from fusion_nodes.ros.common import DIAGNOSTICS, MARKERS, TF, Message
from fusion_nodes.ros.pipeline import Result
from fusion_nodes.ros.ports import Input, Output, resolve_topic
from fusion_nodes.ros.runner import Runner, check_topics
from fusion_nodes.streams.stamps import SECOND

_TICK = SECOND // 5
_LONGEST_TICKED_PAUSE = 10 * SECOND
_MAX_PRELOADED = 1_000
TF_TOPICS = ("/tf", "/tf_static")
_BULKY = ("Image", "/PointCloud2", "/AudioData", "/AudioDataStamped")


class ReplayNode:
    """A runner under the name and namespace that its live node would have.

    `tf_namespace`, such as `/car`, stands for a launch file that remaps `/tf` and `/tf_static`.
    With `markers` it draws them too.
    """

    def __init__(
        self,
        kind: str,
        given: Mapping[str, Any],
        name: str,
        namespace: str = "",
        tf_namespace: str = "",
        markers: bool = False,
    ) -> None:
        self.name, self._namespace, self._tf_namespace = name, namespace, tf_namespace
        self._markers = markers
        self.outbox: deque[tuple[str, bytes]] = deque()
        """What it has published and nobody has passed on yet, by full topic."""
        full_name = self.resolve(name).lstrip("/")
        self.runner = Runner(
            pipeline_class(kind), given, self._publish, name=full_name, patient=True
        )
        check_topics(self.runner.pipeline)
        self.outcome = Outcome(self.runner.rejections)

    def resolve(self, topic: str) -> str:
        if topic in TF_TOPICS:
            return self._tf_namespace + topic
        return resolve_topic(topic, self._namespace, self.name)

    def output_types(self) -> dict[str, str]:
        wanted = filter(self._is_wanted, self.runner.outputs)
        return {self.resolve(output.topic): output.type for output in wanted}

    def is_fed_by(self, types: Mapping[str, str]) -> bool:
        """Say whether a sensor of this node is among the topics, given with their types."""
        ports = (port for port in self.runner.inputs if port.required)
        return any(types.get(self.resolve(port.topic)) in port.types for port in ports)

    def _is_wanted(self, output: Output) -> bool:
        return self._markers or output.type != MARKERS

    def _publish(self, result: Result) -> None:
        if self._is_wanted(result.output):
            self.outbox.append((self.resolve(result.output.topic), result.serialised()))
            if result.output.type != DIAGNOSTICS:
                self.outcome.publish(result)


class Replay:
    """Plays a bag to nodes, which also hear each other, and records what they publish in `out`.

    The inputs are copied beside the outputs, but for raw images, clouds and audio; so is any
    topic named `truth`. A topic that a node publishes is not read from the bag.
    """

    def __init__(
        self, bag: BagReader, nodes: Sequence[ReplayNode], out: BagWriter | None = None
    ) -> None:
        self._bag, self._nodes, self._out = bag, nodes, out
        self._listeners: dict[str, list[tuple[ReplayNode, Input]]] = {}
        self._types = {name: topic.type for name, topic in bag.topics.items()}
        self._time = self._next_tick = 0
        produced: dict[str, str] = {}
        for node in nodes:
            produced.update(node.output_types())
            for port in node.runner.inputs:
                self._listeners.setdefault(node.resolve(port.topic), []).append((node, port))
        self._types.update(produced)
        self.topics = [
            name
            for name in bag.topics
            if (name in self._listeners or name.endswith("/truth"))
            and (self._types[name] == TF or name not in produced)
        ]
        """What is read from the bag."""
        self._copied: set[str] = set()
        if out is not None:
            self._declare(out, produced)

    def _declare(self, out: BagWriter, produced: Mapping[str, str]) -> None:
        self._copied = {name for name in self.topics if not self._types[name].endswith(_BULKY)}
        for name in sorted(self._copied):
            try:
                out.add_topic(name, self._types[name], message_class=self._bag.message_class(name))
            except InputError:  # A type with no definition cannot be passed on.
                self._copied.remove(name)
        for name, type_name in sorted(produced.items()):
            out.add_topic(name, type_name)

    def play(self, records: Iterable[RawRecord]) -> None:
        """Play `bag.raw(self.topics)` to its end."""
        self._preload_static_transforms()
        for topic, time, data in records:
            self._advance(time)
            if self._out and topic in self._copied:
                self._out.write(topic, time, data)
            listeners = self._listeners.get(topic, ())
            message = None
            if any(self._types[topic] in port.types for _, port in listeners):
                try:
                    message = deserialise(data, self._bag.message_class(topic))
                except InputError as error:
                    self._refuse(topic, str(error).removeprefix(f"{self._bag.path}: "))
                    continue
            self._pass_on(self._deliver(None, topic, message))
        for (topic, reason), count in self._bag.rejections.counts.items():
            self._refuse(topic, reason, count)
        self._beat(self._time)
        # Twice where nodes feed each other: the last step of one may open a step in another.
        for node in [*self._nodes, *self._nodes] if len(self._nodes) > 1 else self._nodes:
            node.runner.flush()
            self._pass_on([node])

    def _preload_static_transforms(self) -> None:
        """Start with each static link's first value: it held before it was recorded."""
        topics = [name for name in self.topics if name.endswith("/tf_static")]
        topics = [name for name in topics if self._types[name] == TF]
        for topic, _, data in reversed(list(islice(self._bag.raw(topics), _MAX_PRELOADED))):
            with contextlib.suppress(InputError):  # It is counted when its turn comes.
                message = deserialise(data, self._bag.message_class(topic))
                for node, _ in self._listeners.get(topic, ()):
                    node.runner.preload(message)

    def _refuse(self, topic: str, reason: str, count: int = 1) -> None:
        for node, port in self._listeners.get(topic, ()):
            node.runner.rejections.add(port.name, reason, count)
            if port.required:
                node.outcome.hear(port.name, count=count)

    def _advance(self, time: int) -> None:
        """Tick up to `time`, as the live nodes' timers would have."""
        if time == self._time and self._next_tick:
            return
        for node in self._nodes:
            node.runner.end_moment()
            self._pass_on([node])
        last = min(time, self._next_tick + _LONGEST_TICKED_PAUSE) if self._next_tick else -1
        for now in range(self._next_tick, last + 1, _TICK):
            self._beat(now - 1)
            self._time = now
            for node in self._nodes:
                node.runner.tick(now)
                self._pass_on([node])
        if time >= self._next_tick:
            self._next_tick = time + _TICK
        self._beat(time - 1)
        self._time = time

    def _beat(self, until: int) -> None:
        """Let the nodes that publish at a rate do so, each list at its own time."""
        while due := [
            (time, index)
            for index, node in enumerate(self._nodes)
            if (time := node.runner.pipeline.due) is not None and time <= until
        ]:
            self._time, index = min(due)
            self._nodes[index].runner.beat(self._time)
            self._pass_on([self._nodes[index]])

    def _deliver(self, sender: ReplayNode | None, topic: str, message: Message) -> list[ReplayNode]:
        """Hand a message to its listeners, and return them."""
        listeners = [pair for pair in self._listeners.get(topic, ()) if pair[0] is not sender]
        for node, port in listeners:
            if port.required:
                node.outcome.hear(port.name, message)
            node.runner.deliver(port, message, self._types[topic], self._time)
        return [node for node, _ in listeners]

    def _pass_on(self, nodes: list[ReplayNode]) -> None:
        """Record and deliver what these nodes have published, and what that leads to."""
        waiting = deque(nodes)
        while waiting:
            node = waiting.popleft()
            while node.outbox:
                topic, data = node.outbox.popleft()
                if self._out:
                    self._out.write(topic, self._time, data)
                if topic in self._listeners:
                    message = deserialise(data, self._types[topic])
                    waiting.extend(self._deliver(node, topic, message))

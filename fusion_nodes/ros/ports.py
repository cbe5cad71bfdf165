"""The topics that a pipeline reads and writes, and the parameters that name them."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from fusion_nodes.errors import InputError
from fusion_nodes.parameters import parameter
from fusion_nodes.ros.common import MARKERS, TF, Factory, Message, stamp_and_frame, tf_message
from fusion_nodes.streams.stamps import MAX_STAMP, nanoseconds
from fusion_nodes.streams.timeline import Item

Decoder = Callable[[Message], Any]
"""Turns a message into plain data, or raises `InputError`."""

_TOKEN = r"[A-Za-z_][A-Za-z0-9_]*"
_TOPIC = re.compile(rf"(~/|/)?{_TOKEN}(/{_TOKEN})*")


@dataclass(frozen=True)
class InputParameters:
    """What every sensor has, under its own name."""

    topic: str = parameter("", "Topic to read.")
    type: str = parameter("", "Message type of the topic. Empty: the type that it is found with.")
    time_offset: float = parameter(0.0, "Added to each of this sensor's stamps.", unit="s")
    stamp_by_arrival: bool = parameter(
        False, "Use the time of arrival, for a sensor whose own clock is of no use."
    )


@dataclass(frozen=True)
class LiveParameters:
    managed: bool = parameter(
        False, "Be a lifecycle node, as for Nav2's manager: take input only while active."
    )
    max_queue_time: float = parameter(
        1.0,
        "Live, the longest that a message waits for a busy node, which sheds whole steps.",
        unit="s",
        above=0.0,
    )


@dataclass(frozen=True, eq=False)
class Input:
    """A subscription, with a decoder for each type that it takes; the first is the default.

    An `ordered` input's items go through the stepper, which waits for it if it is `awaited`, and
    tells apart by `key` those that share a stamp. `timing` corrects the stamps. Silence on a
    `required` input is reported, and is an error once all `vital` ones share it. A `latched` one
    is transient-local. Live, at most `depth` messages wait, and only a `perishable` input's are
    shed for their age.
    """

    name: str
    topic: str
    decoders: Mapping[str, Decoder]
    timing: InputParameters | None = None
    ordered: bool = True
    awaited: bool = True
    key: Callable[[Message], str] = lambda message: ""
    required: bool = True
    vital: bool = True
    latched: bool = False
    depth: int = 400
    perishable: bool = True
    _last_frame: list[str] = field(default_factory=lambda: [""], init=False, repr=False)

    @property
    def types(self) -> tuple[str, ...]:
        return tuple(self.decoders)

    @property
    def time_offset(self) -> int:
        """Nanoseconds that are added to each stamp."""
        return nanoseconds(self.timing.time_offset) if self.timing else 0

    def item(self, message: Message, type_name: str, arrival: int | None) -> Item:
        """Return a message as plain data; with `timing`, it has a frame and a corrected stamp."""
        if type_name not in self.decoders:
            raise InputError(self.wrong_type(type_name))
        if self.timing is None:
            return Item(self.name, 0, self.decoders[type_name](message), arrival=arrival)
        stamp, frame = stamp_and_frame(message)
        if hasattr(message, "detections"):  # An empty list has no detection to name its frame.
            frame = self._last_frame[0] = frame or self._last_frame[0]
        if self.timing.stamp_by_arrival and arrival is not None:
            stamp = arrival
        stamp += self.time_offset
        if not 0 <= stamp <= MAX_STAMP:
            raise InputError("stamp is negative or past 2038 once time_offset is added")
        data = self.decoders[type_name](message)
        return Item(self.name, stamp, data, frame, self.key(message), arrival)

    def wrong_type(self, found: str) -> str:
        return f"{self.topic} has type {found}, but this input takes {', '.join(self.types)}"


def side_input(name: str, topic: str, decoders: Mapping[str, Decoder], **options: Any) -> Input:
    """Return an input that describes the sensors, such as CameraInfo: it may fall silent."""
    return Input(name, topic, decoders, ordered=False, required=False, perishable=False, **options)


@dataclass(frozen=True, eq=False)
class Output:
    """A publication. `encode(factory, stamp, frame, data)` gives its message, or its bytes."""

    topic: str
    type: str
    encode: Callable[[Factory, int, str, Any], Message]
    latched: bool = False
    to_cdr: Callable[[int, str, Any], bytes] | None = None
    """A quicker way from stamp, frame and data to the bytes of that same message."""


TF_OUTPUT = Output("/tf", TF, tf_message)
MARKER_OUTPUT = Output("~/markers", MARKERS, lambda factory, stamp, frame, draw: draw())
"""Its data is a function that draws, so that nothing is drawn unless a driver wants it."""


def check_topic(topic: str, owner: str) -> None:
    if len(topic) > 200 or not _TOPIC.fullmatch(topic):
        raise InputError(
            f"{owner}: {topic!r:.80} is no valid topic; use letters, digits, _ and /, "
            "and start no part with a digit"
        )


def resolve_topic(topic: str, namespace: str, node_name: str) -> str:
    """Return a topic's full name, as ROS expands it for that node."""
    if topic.startswith("/"):
        return topic
    relative = node_name + topic[1:] if topic.startswith("~/") else topic
    return "/" + "/".join(filter(None, (namespace.strip("/"), relative)))

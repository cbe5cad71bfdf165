"""The topics that a pipeline reads and writes, and the parameters that name them."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from fusion_nodes.errors import InputError
from fusion_nodes.messages.common import Message
from fusion_nodes.parameters import parameter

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
class QueueParameters:
    max_queue_time: float = parameter(
        1.0,
        "Live, a message that has waited this long for a busy node is shed.",
        unit="s",
        above=0.0,
    )


@dataclass(frozen=True)
class Input:
    """A subscription. `handle` takes the message and its type; the first of `types` is the default.

    Silence on a `required` input is reported. A `latched` one is transient-local. Live, at most
    `depth` messages wait, and only a `perishable` input's are shed for their age.
    """

    name: str
    topic: str
    types: tuple[str, ...]
    handle: Callable[[Message, str], None]
    required: bool = True
    latched: bool = False
    depth: int = 400
    perishable: bool = True

    def wrong_type(self, found: str) -> str:
        return f"{self.topic} has type {found}, but this input takes {', '.join(self.types)}"


@dataclass(frozen=True)
class Output:
    topic: str
    type: str
    latched: bool = False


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

"""From a topic's recorded bytes to CDR in a layout that the nodes read."""

from collections import ChainMap
from collections.abc import Callable, Mapping
from typing import Any

from fusion_nodes.errors import InputError, needs_package
from fusion_nodes.ros.bags.storage import Topic, Warn
from fusion_nodes.ros.cdr import check_readable, deserialise, serialise
from fusion_nodes.ros.definitions.foreign import NEEDED_OF_OTHERS
from fusion_nodes.ros.definitions.layouts import converter
from fusion_nodes.ros.definitions.library import UnknownTypeError
from fusion_nodes.ros.definitions.schema import Schema, parse_msg
from fusion_nodes.ros.definitions.sources import parse_embedded
from fusion_nodes.ros.plain import PlainFactory, plain_factory
from fusion_nodes.streams.rejections import one_line


class TopicDecoding:
    """A type is defined by the bag itself, else by `given`, else by this package.

    Raises `InputError` if the topic cannot be read, or lacks a field that the nodes need.
    """

    def __init__(self, topic: Topic, given: Mapping[str, Schema], warn: Warn) -> None:
        if topic.serialisation not in ("cdr", "ros1", ""):
            raise InputError(f"is serialised as {one_line(topic.serialisation)}, not as CDR")
        self._steps: list[Callable[[bytes], bytes]] = []
        try:
            embedded = parse_embedded(topic.type, topic.definition_encoding, topic.definition)
        except InputError as error:
            if topic.serialisation == "ros1":
                raise
            warn(f"its own definition of {topic.type} is not used: {error}")
            embedded = {}
        if topic.serialisation == "ros1":
            with needs_package("reading ROS 1 messages", "rosbags"):
                from fusion_nodes.ros.bags import ros1_file
            embedded = ros1_file.without_sequence_number(embedded)
        folders: Any = given
        own = PlainFactory(ChainMap(embedded, folders))(topic.type)
        check_readable(own)
        if topic.serialisation == "ros1":
            self._steps.append(ros1_file.cdr_from_ros1(topic.type, embedded))
        self.message_class = own
        """The plain class of what `cdr` gives."""
        try:
            known = plain_factory(topic.type)
        except UnknownTypeError:
            if topic.type in NEEDED_OF_OTHERS:
                needed = {
                    n: parse_msg(n, t.replace(";", "\n")) for n, t in NEEDED_OF_OTHERS.items()
                }
                converter(own, PlainFactory(needed)(topic.type))  # Only to refuse a misfit.
            return
        if convert := converter(own, known):
            self.message_class = known
            self._steps.append(lambda data: serialise(convert(deserialise(data, own))))

    def cdr(self, data: bytes) -> bytes:
        for step in self._steps:
            data = step(data)
        return data

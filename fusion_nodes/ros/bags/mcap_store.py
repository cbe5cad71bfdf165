"""Write an MCAP file as rosbag2 does, with the library `mcap`."""

from typing import BinaryIO

from mcap.writer import Writer

from fusion_nodes.ros.bags.storage import Topic

_LIBRARY = "fusion_nodes"


def is_own_mcap(head: bytes) -> bool:
    return head.startswith(b"\x89MCAP") and _LIBRARY.encode() in head[:48]


class McapStore:
    """Chunks are indexed and compressed, and each type's definition is embedded."""

    def __init__(self, file: BinaryIO) -> None:
        self._writer = Writer(file)
        self._writer.start("ros2", _LIBRARY)
        self._schemas: dict[str, int] = {}
        self._channels: dict[str, int] = {}

    def declare(self, topic: Topic, qos: str) -> None:
        if topic.type not in self._schemas:
            definition = topic.definition_encoding, topic.definition.encode()
            self._schemas[topic.type] = self._writer.register_schema(topic.type, *definition)
        self._channels[topic.name] = self._writer.register_channel(
            topic.name, "cdr", self._schemas[topic.type], {"offered_qos_profiles": qos}
        )

    def append(self, topic: str, time: int, data: bytes) -> None:
        self._writer.add_message(self._channels[topic], time, bytes(data), time)

    def finish(self) -> None:
        self._writer.finish()

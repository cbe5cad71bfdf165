"""A finished run, and what the summaries of its scenes share."""

from collections.abc import Iterator
from pathlib import Path

from fusion_nodes.errors import InputError
from fusion_nodes.ros.bags.reader import BagReader
from fusion_nodes.ros.common import Message, stamp_from_time

FIRST, SECOND_SENSOR, FUSED, TRUTH = "#1f77b4", "#e67e22", "#1a9850", "black"
"""The pictures' colours."""


class Recording:
    """The bag of a run of `duration` seconds, whose scenes began at the stamp `start`."""

    def __init__(self, bag: Path, duration: float) -> None:
        self._reader, self.duration = BagReader(bag), duration
        places = next(self.messages("/tf_static"))
        self.start = stamp_from_time(places.transforms[0].header.stamp)

    def messages(self, topic: str) -> Iterator[Message]:
        if topic not in self._reader.topics:
            raise InputError(f"{self._reader.path}: nothing was recorded on {topic}; see the logs")
        return (message for _, _, message in self._reader.messages([topic]))

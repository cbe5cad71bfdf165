"""Tell which sensors a replay could make nothing of."""

from collections import Counter
from collections.abc import Iterable

from fusion_nodes.ros.common import Message, listed
from fusion_nodes.ros.pipeline import Result
from fusion_nodes.ros.plain import plain_factory
from fusion_nodes.streams.rejections import Rejections


class Outcome:
    """What one node heard, and what of it reached its output."""

    def __init__(self, rejections: Rejections) -> None:
        self._rejections = rejections
        self.heard: Counter[str] = Counter()
        """Messages by sensor."""
        self._empty: Counter[str] = Counter()
        self._credited: set[str] = set()
        self._forwarded: dict[str, set[str]] = {}
        self._names_sources = self.has_published = False

    def hear(self, sensor: str, message: Message = None, count: int = 1) -> None:
        items = listed(message)
        self.heard[sensor] += count
        self._empty[sensor] += items is not None and not items
        self._forwarded.setdefault(sensor, set()).update(_sensors_behind(items or ()))

    def publish(self, result: Result) -> None:
        if self._names_sources and all(map(self._used, self.heard)):
            return  # Its message, which is slow to build, could add nothing.
        message, self.has_published = result.encoded(plain_factory), True
        self._names_sources |= hasattr(message, "tracks") or hasattr(message, "estimates")
        self._credited.update(_sensors_behind(listed(message) or ()))

    def refused(self) -> dict[str, str]:
        """Return the commonest reason of each sensor whose every message was refused.

        Refusals count messages and single items alike. So a sensor must have as many as it sent
        messages with content, and leave no trace in the output.
        """
        found = {}
        for sensor, count in self.heard.items():
            own = {key: n for key, n in self._rejections.counts.items() if key[0] == sensor}
            if own and sum(own.values()) >= count - self._empty[sensor] and not self._used(sensor):
                found[sensor] = self._rejections.line(max(own, key=own.__getitem__))
        return found

    @property
    def is_fruitless(self) -> bool:
        """Whether it heard something, and could use none of it."""
        if self.heard and self._rejections.counts and not self.has_published:
            return True
        return bool(self.heard) and self.refused().keys() == self.heard.keys()

    def _used(self, sensor: str) -> bool:
        if self._names_sources:
            return bool(self._credited & {sensor, *self._forwarded[sensor]})
        return self.has_published and len(self.heard) == 1


def _sensors_behind(items: Iterable[Message]) -> set[str]:
    return {source.sensor for item in items for source in getattr(item, "sources", ())}

"""Shed overload by whole steps, so that no sensor loses more than another."""

import struct
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from fusion_nodes.ros.ports import Input
from fusion_nodes.streams.stamps import SECOND

_FULL, _RELIEVED = 0.5, 0.25
"""Shares of the longest wait: the age at which shedding starts, and down to which it goes."""


class Waiting(NamedTuple):
    received: int
    """Wall-clock time, in nanoseconds."""
    type: str
    data: bytes


class Queue(Protocol):
    port: Input
    waiting: deque[Waiting]

    def drop(self) -> None:
        """Shed the oldest message, and count it."""


class _Gap(NamedTuple):
    """The stamps after `start` and up to `end` are shed on every input, until `expiry`."""

    start: int
    end: int
    expiry: int


class Shedder:
    """Chooses spans of stamps to leave out, so that the steps that remain have all their sensors.

    Shedding each input by age alone would favour the one that is read first.
    """

    def __init__(self) -> None:
        self._gaps: list[_Gap] = []
        self._handed = 0

    def note_handed_on(self, queue: Queue) -> None:
        """Note that a queue's oldest message opens a step, which the others must complete."""
        if queue.port.ordered:
            stamp = _stamp(queue.port, queue.waiting[0])
            is_lagging = 0 <= self._handed - stamp <= SECOND
            self._handed = self._handed if is_lagging else stamp

    def shed(self, queues: Sequence[Queue], now: int, longest: int) -> None:
        """Let nothing wait for more than `longest` nanoseconds, but a queue's newest message."""
        ordered = [queue for queue in queues if queue.port.ordered and queue.port.perishable]
        self._gaps = [gap for gap in self._gaps if gap.expiry > now]
        full = [
            q
            for q in ordered
            if len(q.waiting) > 1 and q.waiting[0].received < now - _FULL * longest
        ]
        if full:
            ends = (_last_stamp_before(queue, now - _RELIEVED * longest) for queue in full)
            if (end := min(ends)) > self._handed:
                self._gaps.append(_Gap(self._handed, end, now + 2 * longest))
                self._handed = end
        for queue in ordered if self._gaps else ():
            while queue.waiting and self._is_in_gap(_stamp(queue.port, queue.waiting[0])):
                queue.drop()
        for queue in (queue for queue in queues if queue.port.perishable):
            while len(queue.waiting) > 1 and queue.waiting[0].received < now - longest:
                queue.drop()

    def _is_in_gap(self, stamp: int) -> bool:
        return any(gap.start < stamp <= gap.end for gap in self._gaps)


def _last_stamp_before(queue: Queue, received: float) -> int:
    old = [message for message in list(queue.waiting)[:-1] if message.received < received]
    return _stamp(queue.port, old[-1])


def _stamp(port: Input, message: Waiting) -> int:
    """Return the corrected stamp of a serialised message, whose first field is its header."""
    if (port.timing and port.timing.stamp_by_arrival) or len(message.data) < 12:
        return message.received + port.time_offset
    sec, nanosec = struct.unpack_from("<iI" if message.data[1] & 1 else ">iI", message.data, 4)
    return int(sec * SECOND + nanosec + port.time_offset)

"""Put the messages of a file's chunks in order of time, within a limit on memory."""

import heapq
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from fusion_nodes.ros.bags.storage import MAX_HELD_MESSAGES, MAX_RECORD_BYTES, LimitError, RawRecord

_OVERLAPPING = "a set of chunks whose times overlap"


class Block(NamedTuple):
    """A chunk, or a stretch of messages outside chunks, between two offsets in its file."""

    first_time: int
    start: int
    end: int
    last_time: int
    size: int
    """Bytes, after decompression."""
    channels: frozenset[int] = frozenset()
    """Those that it has messages of; empty if that is not known."""


def in_time_order(
    blocks: Iterable[Block], channels: Iterable[int], read: Callable[[Block], Iterable[RawRecord]]
) -> Iterator[RawRecord]:
    """Yield what `read` finds in the blocks that have any of `channels`.

    Only blocks whose times overlap are in memory together, and their size is checked first.
    """
    wanted = set(channels)
    blocks = sorted(each for each in blocks if not each.channels or each.channels & wanted)
    check_overlap(blocks)
    waiting: list[tuple[int, int, int, RawRecord]] = []
    for block in blocks:
        while waiting and waiting[0][:2] < (block.first_time, block.start):
            yield heapq.heappop(waiting)[-1]
        for number, record in enumerate(read(block)):
            # Nothing stays longer than its block declared, even if the index is wrong.
            heapq.heappush(waiting, (min(record[1], block.last_time), block.start, number, record))
            if len(waiting) > MAX_HELD_MESSAGES:
                raise LimitError(_OVERLAPPING)
    yield from (item[-1] for item in sorted(waiting))


def check_overlap(blocks: Iterable[Block]) -> None:
    """Refuse blocks of which more would be in memory together than the limit allows."""
    held: list[tuple[int, int, int]] = []
    total = 0
    for block in sorted(blocks):
        while held and held[0][:2] < (block.first_time, block.start):
            total -= heapq.heappop(held)[-1]
        heapq.heappush(held, (block.last_time, block.start, block.size))
        total += block.size
        if total > MAX_RECORD_BYTES:
            raise LimitError("a chunk" if len(held) == 1 else _OVERLAPPING)

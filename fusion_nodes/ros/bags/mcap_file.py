"""Read an MCAP file in time order with the library `mcap`, whether or not it has its index."""

import contextlib
import io
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from mcap.data_stream import ReadDataStream
from mcap.opcode import Opcode
from mcap.reader import SeekingReader
from mcap.records import Channel, Chunk, McapRecord, Message, Schema
from mcap.stream_reader import MAGIC_SIZE, StreamReader, breakup_chunk

from fusion_nodes.ros.bags.chunks import Block, check_overlap, in_time_order
from fusion_nodes.ros.bags.storage import (
    CUT_SHORT,
    MAX_HELD_MESSAGES,
    MAX_RECORD_BYTES,
    LimitError,
    RawRecord,
    Topic,
    Warn,
    decompress,
)

_RECORD_HEAD_BYTES = 9
# Damage surfaces as any error of mcap, struct, zstandard, lz4 or the allocator.
_DAMAGE = Exception


class McapFile:
    """One `.mcap` file.

    The library's own `iter_messages` stops at the first damage, and sorts a file that has no index
    in memory.
    """

    def __init__(self, path: Path, warn: Warn) -> None:
        self._path = path
        self._warn = warn
        self._blocks: list[Block] = []
        self._schemas: dict[int, Schema] = {}
        self._channels: dict[int, Channel] = {}
        with path.open("rb") as file:
            if not self._read_index(file):
                self._scan(file)

    def topics(self) -> list[Topic]:
        topics = []
        for channel in self._channels.values():
            schema = self._schemas.get(channel.schema_id) or Schema(0, b"", "", "")
            definition = schema.encoding, schema.data.decode(errors="replace")
            topics.append(Topic(channel.topic, schema.name, channel.message_encoding, *definition))
        return topics

    def records(self, topics: Collection[str]) -> Iterator[RawRecord]:
        names = {key: each.topic for key, each in self._channels.items() if each.topic in topics}

        def read(block: Block) -> Iterator[RawRecord]:
            for each in self._read_block(file, block):
                if isinstance(each, Message) and each.channel_id in names:
                    yield names[each.channel_id], each.log_time, each.data

        with self._path.open("rb") as file:
            yield from in_time_order(self._blocks, names, read)

    def _read_index(self, file: BinaryIO) -> bool:
        try:
            summary = SeekingReader(file, record_size_limit=MAX_RECORD_BYTES).get_summary()
        except _DAMAGE:
            return False
        if not (summary and summary.chunk_indexes and summary.channels and summary.schemas):
            return False
        self._schemas, self._channels = summary.schemas, summary.channels
        self._blocks = [
            Block(
                chunk.message_start_time,
                chunk.chunk_start_offset,
                chunk.chunk_start_offset + chunk.chunk_length,
                chunk.message_end_time,
                chunk.uncompressed_size,
                frozenset(chunk.message_index_offsets),
            )
            for chunk in summary.chunk_indexes
        ]
        return True

    def _scan(self, file: BinaryIO) -> None:
        """Find the blocks and the topics by reading the whole file."""
        start = file.seek(MAGIC_SIZE)
        try:
            for record in _records(file):
                size = record.uncompressed_size if isinstance(record, Chunk) else 0
                self._note(self._unpacked(record, size), start, file.tell(), size)
                if size > MAX_RECORD_BYTES // 32:  # Stop early, since these are slow to unpack.
                    check_overlap(self._blocks)
                start = file.tell()
        except LimitError:
            raise
        except _DAMAGE:
            self._warn(CUT_SHORT)
            rest = list(_start_of_chunk(file, start, MAX_RECORD_BYTES))
            size = sum(len(each.data) + 64 for each in rest if isinstance(each, Message | Schema))
            self._note(rest, start, self._path.stat().st_size, size)

    def _note(self, records: list[McapRecord], start: int, end: int, size: int) -> None:
        self._schemas |= {each.id: each for each in records if isinstance(each, Schema)}
        self._channels |= {each.id: each for each in records if isinstance(each, Channel)}
        if times := [each.log_time for each in records if isinstance(each, Message)]:
            if not size and self._blocks and end - self._blocks[-1].start < 1 << 16:
                last = self._blocks.pop()
                times, start, size = (
                    [last.first_time, last.last_time, *times],
                    last.start,
                    last.size,
                )
            self._blocks.append(Block(min(times), start, end, max(times), max(size, end - start)))

    def _read_block(self, file: BinaryIO, block: Block) -> list[McapRecord]:
        found: list[McapRecord] = []
        start = block.start
        try:
            file.seek(start)
            records = _records(file)
            while start < block.end:
                found += self._unpacked(next(records), block.size)
                start = file.tell()
        except LimitError:
            raise
        except _DAMAGE:
            self._warn(CUT_SHORT)
            found += _start_of_chunk(file, start, block.size)
        return found

    def _unpacked(self, record: McapRecord, size: int) -> list[McapRecord]:
        """Return a chunk's records. The library would unpack it to any size, not just `size`."""
        if not isinstance(record, Chunk):
            return [record]
        if size > MAX_RECORD_BYTES:
            raise LimitError("a chunk")
        plain = replace(record, compression="", data=_content(record, size))
        with contextlib.suppress(_DAMAGE):
            if len(plain.data) == record.uncompressed_size:
                return breakup_chunk(plain, validate_crc=True)
        self._warn(CUT_SHORT)
        return []


def _content(chunk: Chunk, size: int) -> bytes:
    data = decompress(chunk.data, chunk.compression, size) if chunk.compression else chunk.data
    start = count = 0
    while len(data) > _RECORD_HEAD_BYTES * MAX_HELD_MESSAGES and start < len(data):
        end = start + _RECORD_HEAD_BYTES
        start, count = end + int.from_bytes(data[start + 1 : end], "little"), count + 1
        if count > MAX_HELD_MESSAGES:
            raise LimitError("a chunk")
    return data


def _records(file: BinaryIO) -> Iterator[McapRecord]:
    return StreamReader(
        file, skip_magic=True, emit_chunks=True, record_size_limit=MAX_RECORD_BYTES
    ).records


def _start_of_chunk(file: BinaryIO, start: int, size: int) -> Iterator[McapRecord]:
    """Yield the whole records of a chunk at `start` that has lost its end."""
    with contextlib.suppress(_DAMAGE):
        file.seek(start)
        if file.read(_RECORD_HEAD_BYTES)[0] == Opcode.CHUNK:
            chunk = Chunk.read(ReadDataStream(file))
            yield from _records(io.BytesIO(_content(chunk, min(size, chunk.uncompressed_size))))

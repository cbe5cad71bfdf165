"""Read an MCAP file in time order, without relying on the index at its end."""

import heapq
import struct
import zlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from fusion_nodes.bags.storage import (
    CUT_SHORT,
    MAX_RECORD_BYTES,
    RawRecord,
    Topic,
    Warn,
    decompress,
)

MAGIC = b"\x89MCAP0\r\n"

_FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK = 2, 3, 4, 5, 6
_RECORD = struct.Struct("<BQ")
_MESSAGE_HEAD = struct.Struct("<HIQQ")
_CHUNK_HEAD = struct.Struct("<QQQII")
_LOOSE_BLOCK_BYTES = 1 << 20


@dataclass(slots=True)
class _Block:
    """A chunk's body, or a stretch of messages outside chunks."""

    first_time: int
    offset: int
    size: int
    is_chunk: bool


class McapFile:
    """One `.mcap` file. Only blocks whose times overlap are in memory together."""

    def __init__(self, path: Path, warn: Warn) -> None:
        self._path = path
        self._warn = warn
        self._blocks: list[_Block] = []
        self._schemas: dict[int, tuple[str, str, str]] = {0: ("", "", "")}
        self._channels: dict[int, tuple[int, str, str]] = {}
        with path.open("rb") as file:
            is_whole = self._scan(file, path.stat().st_size)
            if not is_whole:
                warn(CUT_SHORT)
            known = all(schema in self._schemas for schema, _, _ in self._channels.values())
            if not (is_whole and known and self._channels):
                for block in self._blocks:
                    for kind, body in self._records(file, block):
                        self._declare(kind, body)

    def topics(self) -> list[Topic]:
        topics = []
        for schema, name, serialisation in self._channels.values():
            type_name, encoding, definition = self._schemas.get(schema, ("", "", ""))
            topics.append(Topic(name, type_name, serialisation, encoding, definition))
        return topics

    def records(self, topics: Collection[str]) -> Iterator[RawRecord]:
        names = {key: name for key, (_, name, _) in self._channels.items() if name in topics}
        waiting: list[tuple[int, int, int, str, bytes]] = []
        with self._path.open("rb") as file:
            for block in sorted(self._blocks, key=lambda block: block.first_time):
                while waiting and waiting[0][0] < block.first_time:
                    time, _, _, name, data = heapq.heappop(waiting)
                    yield name, time, data
                for number, (kind, body) in enumerate(self._records(file, block)):
                    if kind == _MESSAGE and len(body) >= _MESSAGE_HEAD.size:
                        channel, _, time, _ = _MESSAGE_HEAD.unpack_from(body)
                        if channel in names:
                            data = bytes(body[_MESSAGE_HEAD.size :])
                            item = (time, block.offset, number, names[channel], data)
                            heapq.heappush(waiting, item)
        for time, _, _, name, data in sorted(waiting):
            yield name, time, data

    def _scan(self, file: BinaryIO, file_size: int) -> bool:
        """Note where the messages lie; tell whether the file has its proper end."""
        offset = len(MAGIC)
        while offset + _RECORD.size <= file_size:
            file.seek(offset)
            kind, size = _RECORD.unpack(file.read(_RECORD.size))
            start = offset + _RECORD.size
            size = min(size, file_size - start)
            if kind in (0, _FOOTER) or (kind <= _CHUNK and size > MAX_RECORD_BYTES):
                return kind == _FOOTER
            if kind in (_SCHEMA, _CHANNEL):
                self._declare(kind, memoryview(file.read(size)))
            elif kind == _CHUNK and size >= _CHUNK_HEAD.size:
                first_time = _CHUNK_HEAD.unpack(file.read(_CHUNK_HEAD.size))[0]
                self._blocks.append(_Block(first_time, start, size, True))
            elif kind == _MESSAGE and size >= _MESSAGE_HEAD.size:
                time = _MESSAGE_HEAD.unpack(file.read(_MESSAGE_HEAD.size))[2]
                self._note_loose(time, offset, _RECORD.size + size)
            offset = start + size
        return False

    def _note_loose(self, time: int, offset: int, size: int) -> None:
        last = self._blocks[-1] if self._blocks else None
        if last and not last.is_chunk and offset - last.offset < _LOOSE_BLOCK_BYTES:
            last.first_time, last.size = min(last.first_time, time), offset + size - last.offset
        else:
            self._blocks.append(_Block(time, offset, size, False))

    def _records(self, file: BinaryIO, block: _Block) -> Iterator[tuple[int, memoryview]]:
        file.seek(block.offset)
        data = file.read(block.size)
        view = memoryview(self._unpack_chunk(data) if block.is_chunk else data)
        offset = 0
        while offset + _RECORD.size <= len(view):
            kind, size = _RECORD.unpack_from(view, offset)
            start = offset + _RECORD.size
            offset = start + size
            if offset > len(view) or kind == 0:
                self._warn(CUT_SHORT)
                return
            yield kind, view[start:offset]

    def _unpack_chunk(self, body: bytes) -> bytes:
        _, _, size, checksum, name_size = _CHUNK_HEAD.unpack_from(body)
        name_end = _CHUNK_HEAD.size + name_size
        compression = body[_CHUNK_HEAD.size : name_end].decode("ascii", "replace")
        data = body[name_end + 8 :][: int.from_bytes(body[name_end : name_end + 8], "little")]
        if compression:
            data = decompress(data, compression, size)
        if len(data) < size:
            self._warn(CUT_SHORT)
        elif checksum and zlib.crc32(data) != checksum:
            self._warn(CUT_SHORT)
            return b""
        return data

    def _declare(self, kind: int, body: memoryview) -> None:
        try:
            if kind == _SCHEMA:
                name, encoding, definition = _strings(body, 2, 3)
                self._schemas[struct.unpack_from("<H", body)[0]] = (name, encoding, definition)
            elif kind == _CHANNEL:
                key, schema = struct.unpack_from("<HH", body)
                topic, serialisation = _strings(body, 4, 2)
                self._channels[key] = (schema, topic, serialisation)
        except struct.error:
            self._warn(CUT_SHORT)


def _strings(body: memoryview, offset: int, count: int) -> list[str]:
    strings = []
    for _ in range(count):
        (size,) = struct.unpack_from("<I", body, offset)
        (text,) = struct.unpack_from(f"{size}s", body, offset + 4)
        strings.append(text.decode("utf-8", "replace"))
        offset += 4 + size
    return strings

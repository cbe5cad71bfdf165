"""Read a ROS 1 bag with the record parser and the transcoder of the library `rosbags`.

The chunks are ordered here, since the library's reader needs an index, and holds an entry for each
message.
"""

import io
import struct
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np
from rosbags.rosbag1.reader import Header, ReaderError, RecordType, normalize, read_uint32
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from fusion_nodes.errors import InputError
from fusion_nodes.ros.bags.chunks import Block, in_time_order
from fusion_nodes.ros.bags.storage import (
    CUT_SHORT,
    MAX_RECORD_BYTES,
    LimitError,
    RawRecord,
    Topic,
    Warn,
    decompress,
)
from fusion_nodes.ros.definitions.schema import Schema
from fusion_nodes.ros.definitions.sources import MAX_DEFINITION_BYTES, format_embedded
from fusion_nodes.streams.stamps import SECOND

_MAGIC = b"#ROSBAG V2.0\n"
_DAMAGE = (ReaderError, ValueError, IndexError, KeyError, struct.error)
_RENAMED = {"tf/tfMessage": "tf2_msgs/TFMessage"}


class Ros1File:
    """One `.bag` file, whole or cut short.

    The library's own reader needs the index that a killed recorder never writes, holds an entry
    for each message, and unpacks chunks of any size.
    """

    def __init__(self, path: Path, warn: Warn) -> None:
        self._path, self._warn = path, warn
        self._blocks: list[Block] = []
        self._topics: dict[int, Topic] = {}
        with path.open("rb") as file:
            if file.read(len(_MAGIC)) != _MAGIC:
                raise InputError(f"{path}: is a ROS 1 bag older than format 2.0; run `rosbag fix`")
            if not self._scan(file):
                warn(CUT_SHORT)
                self._blocks = [self._surveyed(file, block) for block in self._blocks]

    def topics(self) -> list[Topic]:
        return list(self._topics.values())

    def records(self, topics: Collection[str]) -> Iterator[RawRecord]:
        names = {key: topic.name for key, topic in self._topics.items() if topic.name in topics}

        def read(block: Block) -> Iterator[RawRecord]:
            for key, time, data in self._messages(file, block):
                if key in names:
                    yield names[key], time, data

        with self._path.open("rb") as file:
            yield from in_time_order(self._blocks, names, read)

    def _scan(self, file: BinaryIO) -> bool:
        """Note the chunks and the connections, unpacking nothing; say if the file is whole."""
        end, connections = self._path.stat().st_size, -1
        try:
            while (start := file.tell()) < end:
                header, length = _read_head(file)
                kind, after = header.get_uint8("op"), file.tell() + length
                if kind == RecordType.BAGHEADER:
                    if header.get("encryptor"):
                        raise InputError(f"{self._path}: is encrypted; run `rosbag decrypt`")
                    if header.get_uint64("index_pos"):
                        connections = header.get_uint32("conn_count")
                elif kind == RecordType.CHUNK:
                    # The recorder fills in a chunk's sizes only when it closes it.
                    after, size = after if length else end, header.get_uint32("size")
                    self._blocks.append(Block(2**63, start, min(after, end), 0, size))
                elif kind == RecordType.IDXDATA and after <= end:
                    entries = np.frombuffer(file.read(length), "<u4").reshape(-1, 3).astype(int)
                    times = (entries[:, 0] * SECOND + entries[:, 1]).tolist()
                    self._blocks[-1] = _widened(self._blocks[-1], header.get_uint32("conn"), times)
                elif kind == RecordType.CONNECTION:
                    self._connect(header, file.read(min(length, 2 * MAX_DEFINITION_BYTES)))
                file.seek(after)
        except InputError:
            raise
        except _DAMAGE:
            return False
        return len(self._topics) == connections and file.tell() == end

    def _surveyed(self, file: BinaryIO, block: Block) -> Block:
        """Return a block's extent by reading it, which also finds its connections."""
        size = 0
        for key, time, data in self._messages(file, block):
            block, size = _widened(block, key, [time]), size + len(data)
        return block._replace(size=max(size, block.size))

    def _messages(self, file: BinaryIO, block: Block) -> Iterator[tuple[int, int, bytes]]:
        if max(block.size, block.end - block.start) > MAX_RECORD_BYTES:
            raise LimitError("a chunk")
        try:
            file.seek(block.start)
            compression = _read_head(file)[0].get_string("compression")
            content = file.read(max(block.end - file.tell(), 0))
            if compression != "none":
                content = decompress(content, compression, block.size or MAX_RECORD_BYTES)
            chunk = io.BytesIO(content)
            while chunk.tell() < max(len(content), block.size):
                header, length = _read_head(chunk)
                if len(data := chunk.read(length)) < length:
                    raise ReaderError("cut short")
                if header.get_uint8("op") == RecordType.CONNECTION:
                    self._connect(header, data)
                else:
                    yield header.get_uint32("conn"), header.get_time("time"), data
        except LimitError:
            raise
        except _DAMAGE:
            self._warn(CUT_SHORT)

    def _connect(self, header: Header, data: bytes) -> None:
        details = Header.read(io.BytesIO(struct.pack("<I", len(data)) + data))
        name, kind = normalize("/" + header.get_string("topic")), details.get_string("type")
        definition = details["message_definition"].decode(errors="replace")
        topic = Topic(name, _RENAMED.get(kind, kind), "ros1", "ros1msg", definition)
        self._topics.setdefault(header.get_uint32("conn"), topic)


def _read_head(file: BinaryIO) -> tuple[Header, int]:
    """Return a record's header, and the length of the data that follows."""
    if read_uint32(file) > MAX_DEFINITION_BYTES:
        raise ReaderError("a header is too long")
    file.seek(-4, io.SEEK_CUR)
    return Header.read(file), read_uint32(file)


def _widened(block: Block, channel: int, times: list[int]) -> Block:
    return block._replace(
        first_time=min([block.first_time, *times]),
        last_time=max([block.last_time, *times]),
        channels=block.channels | {channel},
    )


def without_sequence_number(schemas: Mapping[str, Schema]) -> dict[str, Schema]:
    """Return the schemas of the CDR that `cdr_from_ros1` gives, whose `Header` has no `seq`."""
    return {
        name: replace(each, fields=each.fields[1:]) if name == "std_msgs/msg/Header" else each
        for name, each in schemas.items()
    }


def cdr_from_ros1(type_name: str, schemas: Mapping[str, Schema]) -> Callable[[bytes], bytes]:
    """Return what turns a type's messages from ROS 1's serialisation into CDR."""
    store, text = get_typestore(Stores.EMPTY), format_embedded(type_name, schemas)
    try:
        store.register(get_types_from_msg(text, type_name))
        store.get_msgdef(type_name)
    except Exception as error:  # The library generates code, which fails in many ways.
        raise InputError(f"the bag's definition of {type_name} is not valid in ROS 1") from error

    def transcode(data: bytes) -> bytes:
        try:
            return bytes(store.ros1_to_cdr(data, type_name))
        except Exception as error:
            raise InputError("the bytes do not fit the type's definition") from error

    return transcode

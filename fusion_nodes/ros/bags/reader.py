"""Stream the messages of a bag: sqlite3, MCAP or ROS 1, a folder or a file, whole or cut."""

import contextlib
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from fusion_nodes.errors import InputError, needs_package
from fusion_nodes.files.output import PathLike
from fusion_nodes.files.replacing import note_input
from fusion_nodes.files.yaml_file import read_mapping
from fusion_nodes.ros.bags import sqlite_file
from fusion_nodes.ros.bags.decoding import TopicDecoding
from fusion_nodes.ros.bags.storage import (
    CUT_SHORT,
    ZSTD_MAGIC,
    LimitError,
    RawRecord,
    Storage,
    Topic,
    Warn,
    decompress,
    decompressed_pieces,
)
from fusion_nodes.ros.cdr import deserialise
from fusion_nodes.ros.definitions.schema import full_type_name
from fusion_nodes.ros.definitions.sources import MsgFolders
from fusion_nodes.streams.rejections import Rejections, one_line

_SUFFIXES = (".db3", ".mcap", ".db3.zstd", ".mcap.zstd")
_ROS1_SUFFIXES = (".bag", ".bag.active")
_MAX_WARNINGS = 100


class BagReader:
    """A bag's topics and messages. It holds no file open between calls.

    `msg_paths` hold definitions that the bag lacks. Print `warnings` after reading, since damage
    may show only then.
    """

    def __init__(
        self,
        path: PathLike,
        msg_paths: Iterable[PathLike] = (),
        rejections: Rejections | None = None,
    ) -> None:
        self.path = Path(path)
        self.rejections = Rejections() if rejections is None else rejections
        """Messages that could not be deserialised."""
        self.warnings: list[str] = []
        self.topics: dict[str, Topic] = {}
        self._counts: dict[str, int] = {}
        self._folders = MsgFolders(msg_paths)
        self._decodings: dict[str, TopicDecoding | InputError] = {}
        if self.path.name == "metadata.yaml":
            self.path = self.path.parent
        with self._reporting():
            self._files = self._list_files() if self.path.is_dir() else [self.path]
            for file in (*self._files, *(each.with_name("metadata.yaml") for each in self._files)):
                note_input(file)
            self._read_topics()

    def count(self, topics: Iterable[str]) -> int | None:
        """Return how many messages the metadata promises on `topics`, for showing progress."""
        return sum(self._counts.get(name, 0) for name in topics) if self._counts else None

    def message_class(self, topic: str) -> Any:
        """Return the plain class of a topic's messages, or raise an error that has the remedy."""
        decoding = self._decoding(topic)
        if isinstance(decoding, InputError):
            raise InputError(f"{self.path}: topic {one_line(topic)}: {decoding}")
        return decoding.message_class

    def raw(self, topics: Iterable[str] | None = None) -> Iterator[RawRecord]:
        """Yield (topic, time of recording in nanoseconds, serialised message), by that time.

        The bytes are those of the topic's `message_class`; if it has none, they are as recorded.
        """
        wanted = set(self.topics if topics is None else topics) & self.topics.keys()
        with self._reporting():
            for path in self._files:
                with self._open(path) as storage:
                    for topic, time, data in storage.records(wanted):
                        decoding = self._decoding(topic)
                        data = decompress(data, "zstd") if data.startswith(ZSTD_MAGIC) else data
                        try:
                            data = data if isinstance(decoding, InputError) else decoding.cdr(data)
                        except InputError as error:
                            self.rejections.add(topic, str(error))
                        else:
                            yield topic, time, data

    def messages(self, topics: Iterable[str] | None = None) -> Iterator[tuple[str, int, Any]]:
        """Yield `raw` with plain messages. Names that the bag lacks are ignored."""
        names = self.topics if topics is None else topics
        classes = {name: self.message_class(name) for name in names if name in self.topics}
        for topic, time, data in self.raw(classes):
            try:
                message = deserialise(data, classes[topic])
            except InputError as error:
                self.rejections.add(topic, str(error))
            else:
                yield topic, time, message

    def _decoding(self, topic: str) -> TopicDecoding | InputError:
        if topic not in self._decodings:
            warn = partial(self._warn, self.path)
            try:
                self._decodings[topic] = TopicDecoding(self.topics[topic], self._folders, warn)
            except InputError as error:
                self._decodings[topic] = error
        return self._decodings[topic]

    def _read_topics(self) -> None:
        readable, faults = [], []
        for path in self._files:
            try:
                with self._open(path) as storage:
                    for topic in storage.topics():
                        named = topic._replace(type=full_type_name(topic.type))
                        self.topics.setdefault(topic.name, named)
                readable.append(path)
            except LimitError:
                raise
            except InputError as error:
                faults.append(error)
                self._warn(path, "cannot be read, and is left out")
        if not readable:
            raise faults[0]
        if not self.topics and any(CUT_SHORT in warning for warning in self.warnings):
            raise InputError(f"{self.path}: is cut short before its first message")
        self._files = readable

    def _list_files(self) -> list[Path]:
        files = [path for path in self.path.iterdir() if path.name.lower().endswith(_SUFFIXES)]
        # `ros2 bag play` leaves an unpacked copy beside a compressed file.
        files = [
            path for path in files if path.suffix != ".zstd" or path.with_suffix("") not in files
        ]
        if not files:
            files = [path for path in self.path.iterdir() if path.name.endswith(_ROS1_SUFFIXES)]
            if not files:
                raise InputError(f"{self.path}: holds no .db3, .mcap or .bag file, so it is no bag")
            return sorted(files, key=_natural_order)
        try:
            listed = self._read_metadata()
        except (InputError, KeyError, TypeError, ValueError, OverflowError):
            self._warn(self.path, "has no usable metadata.yaml, so it may have been cut short")
        else:
            present = {path.name.removesuffix(".zstd"): path for path in files}
            for name in sorted(listed - present.keys()):
                self._warn(self.path / name, "is missing; using the other files")
            files = [path for name, path in present.items() if name in listed] or files
        return sorted(files, key=_natural_order)

    def _read_metadata(self) -> set[str]:
        metadata = read_mapping(self.path / "metadata.yaml")["rosbag2_bagfile_information"]
        for entry in metadata["topics_with_message_count"] or ():
            self._counts[entry["topic_metadata"]["name"]] = int(entry["message_count"])
        return {Path(name).name.removesuffix(".zstd") for name in metadata["relative_file_paths"]}

    @contextlib.contextmanager
    def _open(self, path: Path) -> Iterator[Storage]:
        with contextlib.ExitStack() as stack:
            source = path
            if _start_of(path).startswith(ZSTD_MAGIC):
                source = Path(stack.enter_context(tempfile.TemporaryDirectory())) / path.stem
                with path.open("rb") as packed, source.open("wb") as unpacked:
                    unpacked.writelines(decompressed_pieces(packed, "zstd"))
            yield _storage_class(path, _start_of(source))(source, partial(self._warn, path))

    def _warn(self, path: Path, text: str) -> None:
        line = f"{path}: {one_line(text)}"
        if line not in self.warnings and len(self.warnings) < _MAX_WARNINGS:
            self.warnings.append(line)

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except LimitError as error:
            raise InputError(f"{self.path}: {error}") from error
        except OSError as error:
            culprit = error.filename or self.path
            raise InputError(f"{culprit}: cannot be read: {error.strerror or error}") from error


def _storage_class(path: Path, start: bytes) -> Callable[[Path, Warn], Storage]:
    """Choose by a file's first bytes, and import only the library that its format needs."""
    if start.startswith(sqlite_file.MAGIC):
        return sqlite_file.SqliteFile
    if start.startswith(b"\x89MCAP0\r\n"):
        with needs_package(f"{path}: reading MCAP", "mcap"):
            from fusion_nodes.ros.bags.mcap_file import McapFile
        return McapFile
    if start.startswith(b"#ROSBAG"):
        with needs_package(f"{path}: reading a ROS 1 bag", "rosbags"):
            from fusion_nodes.ros.bags.ros1_file import Ros1File
        return Ros1File
    cause = "is neither an sqlite3, an MCAP nor a ROS 1 bag" if start else "is empty"
    raise InputError(f"{path}: {cause}")


def _start_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(16)


def _natural_order(path: Path) -> str:
    return re.sub(r"\d+", lambda number: number[0].zfill(20), path.name)

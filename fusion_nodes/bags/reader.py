"""Stream the messages of a ROS 2 bag: sqlite3 or MCAP, a folder or one file, whole or cut short."""

import contextlib
import re
import tempfile
from collections import ChainMap
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from fusion_nodes.bags import mcap_file, sqlite_file
from fusion_nodes.bags.storage import (
    CUT_SHORT,
    ZSTD_MAGIC,
    RawRecord,
    Topic,
    decompress,
    decompressed_pieces,
)
from fusion_nodes.errors import InputError
from fusion_nodes.files.output import PathLike
from fusion_nodes.files.yaml_file import read_mapping
from fusion_nodes.messages.cdr import check_readable, deserialise
from fusion_nodes.messages.definitions.schema import full_type_name
from fusion_nodes.messages.definitions.sources import MsgFolders, parse_embedded
from fusion_nodes.messages.plain import PlainFactory
from fusion_nodes.streams.rejections import Rejections, one_line

_SUFFIXES = (".db3", ".mcap", ".db3.zstd", ".mcap.zstd")
_MAX_WARNINGS = 100

_Storage = mcap_file.McapFile | sqlite_file.SqliteFile


class BagReader:
    """A bag's topics and messages. It holds no file open between calls.

    A type is defined by the bag itself, else by `msg_paths`, else by this package. Print
    `warnings` after reading, since damage may show only then.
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
        self._classes: dict[str, Any] = {}
        if self.path.name == "metadata.yaml":
            self.path = self.path.parent
        with self._reporting():
            self._files = self._list_files() if self.path.is_dir() else [self.path]
            self._read_topics()

    def count(self, topics: Iterable[str]) -> int | None:
        """Return how many messages the metadata promises on `topics`, for showing progress."""
        return sum(self._counts.get(name, 0) for name in topics) if self._counts else None

    def message_class(self, topic: str) -> Any:
        """Return the plain class of a topic's messages, or raise an error that has the remedy."""
        if topic not in self._classes:
            try:
                self._classes[topic] = self._make_class(self.topics[topic])
            except InputError as error:
                raise InputError(f"{self.path}: topic {one_line(topic)}: {error}") from None
        return self._classes[topic]

    def raw(self, topics: Iterable[str] | None = None) -> Iterator[RawRecord]:
        """Yield (topic, time of recording in nanoseconds, serialised message), by that time."""
        wanted = set(self.topics if topics is None else topics)
        with self._reporting():
            for path in self._files:
                with self._open(path) as storage:
                    for topic, time, data in storage.records(wanted):
                        is_compressed = data.startswith(ZSTD_MAGIC)
                        yield topic, time, decompress(data, "zstd") if is_compressed else data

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

    def _make_class(self, topic: Topic) -> Any:
        if topic.serialisation not in ("cdr", ""):
            raise InputError(f"is serialised as {one_line(topic.serialisation)}, not as CDR")
        try:
            own = parse_embedded(topic.type, topic.definition_encoding, topic.definition)
        except InputError as error:
            self._warn(self.path, f"its own definition of {topic.type} is not used: {error}")
            own = {}
        folders: Any = self._folders
        cls = PlainFactory(ChainMap(own, folders))(topic.type)
        check_readable(cls)
        return cls

    def _read_topics(self) -> None:
        readable, faults = [], []
        for path in self._files:
            try:
                with self._open(path) as storage:
                    for topic in storage.topics():
                        named = topic._replace(type=full_type_name(topic.type))
                        self.topics.setdefault(topic.name, named)
                readable.append(path)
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
            raise InputError(f"{self.path}: holds no .db3 or .mcap file, so it is no ROS 2 bag")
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
    def _open(self, path: Path) -> Iterator[_Storage]:
        with contextlib.ExitStack() as stack:
            source = path
            if _start_of(path).startswith(ZSTD_MAGIC):
                source = Path(stack.enter_context(tempfile.TemporaryDirectory())) / path.stem
                with path.open("rb") as packed, source.open("wb") as unpacked:
                    unpacked.writelines(decompressed_pieces(packed, "zstd"))
            start = _start_of(source)
            if start.startswith(b"#ROSBAG"):
                remedy = "convert it with `rosbags-convert --src FILE --dst FOLDER`"
                raise InputError(f"{path}: is a ROS 1 bag; {remedy}")
            if not start.startswith((mcap_file.MAGIC, sqlite_file.MAGIC)):
                cause = "is neither an sqlite3 nor an MCAP bag" if start else "is empty"
                raise InputError(f"{path}: {cause}")
            is_mcap = start.startswith(mcap_file.MAGIC)
            kind = mcap_file.McapFile if is_mcap else sqlite_file.SqliteFile
            yield kind(source, lambda text: self._warn(path, text))

    def _warn(self, path: Path, text: str) -> None:
        line = f"{path}: {one_line(text)}"
        if line not in self.warnings and len(self.warnings) < _MAX_WARNINGS:
            self.warnings.append(line)

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            culprit = error.filename or self.path
            raise InputError(f"{culprit}: cannot be read: {error.strerror or error}") from error


def _start_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(16)


def _natural_order(path: Path) -> str:
    return re.sub(r"\d+", lambda number: number[0].zfill(20), path.name)

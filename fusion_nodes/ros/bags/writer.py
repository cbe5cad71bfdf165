"""Write a bag: sqlite3 with metadata version 5, which Humble and later play, or one MCAP file.

The sqlite3 writer is our own, so that the demo's recorder needs nothing from pip.
"""

import contextlib
import functools
import sqlite3
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Protocol

from fusion_nodes.errors import InputError, needs_package
from fusion_nodes.files.output import PathLike, output_file, output_folder
from fusion_nodes.files.yaml_file import format_yaml
from fusion_nodes.ros.bags.storage import Topic
from fusion_nodes.ros.cdr import serialise
from fusion_nodes.ros.definitions.library import UnknownTypeError
from fusion_nodes.ros.definitions.schema import full_type_name
from fusion_nodes.ros.definitions.sources import format_embedded
from fusion_nodes.ros.plain import schemas_of, type_name_of

_SIGNATURE = "# Written by fusion_nodes.\n"
# Humble reads these columns by name and ignores the definitions, which later tools use.
_TABLES = """
    PRAGMA journal_mode = OFF;
    PRAGMA synchronous = OFF;
    CREATE TABLE schema(schema_version INTEGER PRIMARY KEY, ros_distro TEXT NOT NULL);
    CREATE TABLE metadata(id INTEGER PRIMARY KEY, metadata_version INTEGER NOT NULL,
        metadata TEXT NOT NULL);
    CREATE TABLE topics(id INTEGER PRIMARY KEY, name TEXT NOT NULL, type TEXT NOT NULL,
        serialization_format TEXT NOT NULL, offered_qos_profiles TEXT NOT NULL,
        type_description_hash TEXT NOT NULL);
    CREATE TABLE message_definitions(id INTEGER PRIMARY KEY, topic_type TEXT NOT NULL,
        encoding TEXT NOT NULL, encoded_message_definition TEXT NOT NULL,
        type_description_hash TEXT NOT NULL);
    CREATE TABLE messages(id INTEGER PRIMARY KEY, topic_id INTEGER NOT NULL,
        timestamp INTEGER NOT NULL, data BLOB NOT NULL);
    CREATE INDEX timestamp_idx ON messages (timestamp ASC);
    INSERT INTO schema VALUES (4, 'humble');
"""
_KEEP_LAST, _RELIABLE, _AUTOMATIC = 1, 1, 1
_TRANSIENT_LOCAL, _VOLATILE = 1, 2
_FOR_EVER = {"sec": 9223372036, "nsec": 854775807}


class Store(Protocol):
    """A storage format's side of writing."""

    def declare(self, topic: Topic, qos: str) -> None: ...

    def append(self, topic: str, time: int, data: bytes) -> None: ...


class BagWriter:
    """Takes messages in any order; get one from `write_bag`."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._types: dict[str, str] = {}
        self.counts: dict[str, int] = {}
        """The number of messages so far, by topic."""

    def add_topic(
        self, topic: str, type_name: str, latched: bool = False, message_class: Any = None
    ) -> None:
        """Declare a topic, which may then stay empty. `/tf_static` is always latched.

        For messages copied from another bag, pass its `message_class`, whose definition may differ
        from the shipped one.
        """
        type_name = full_type_name(type_name)
        if topic in self._types:
            if self._types[topic] != type_name:
                raise InputError(f"topic {topic} cannot be {self._types[topic]} and {type_name}")
            return
        declared = Topic(topic, type_name)
        with contextlib.suppress(UnknownTypeError):
            text = format_embedded(type_name, schemas_of(message_class))
            declared = Topic(topic, type_name, "cdr", "ros2msg", text)
        self._store.declare(declared, _qos(latched or topic.split("/")[-1] == "tf_static"))
        self._types[topic], self.counts[topic] = type_name, 0

    def write(self, topic: str, time: int, message: Any, type_name: str | None = None) -> None:
        """Record a message at `time` in nanoseconds.

        Already serialised bytes need `type_name`, or an earlier `add_topic`.
        """
        is_raw = isinstance(message, bytes | bytearray | memoryview)
        if topic not in self._types:
            if is_raw and not type_name:
                raise TypeError(f"serialised messages on {topic} need a type")
            self.add_topic(topic, type_name or type_name_of(message), message_class=type(message))
        data = message if is_raw else serialise(message)
        self._store.append(topic, min(max(int(time), 0), 2**63 - 1), data)
        self.counts[topic] += 1


class _SqliteStore:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        self._keys: dict[str, int] = {}
        self._topics: list[tuple[Topic, str]] = []
        database.executescript(_TABLES)

    def declare(self, topic: Topic, qos: str) -> None:
        if topic.definition_encoding and all(each.type != topic.type for each, _ in self._topics):
            self._database.execute(
                "INSERT INTO message_definitions VALUES (NULL, ?, ?, ?, '')",
                (topic.type, topic.definition_encoding, topic.definition),
            )
        self._topics.append((topic, qos))
        key = self._keys[topic.name] = len(self._topics)
        self._database.execute(
            "INSERT INTO topics VALUES (?, ?, ?, 'cdr', ?, '')", (key, topic.name, topic.type, qos)
        )

    def append(self, topic: str, time: int, data: bytes) -> None:
        row = self._keys[topic], time, data
        self._database.execute("INSERT INTO messages VALUES (NULL, ?, ?, ?)", row)

    def metadata(self, file_name: str, counts: dict[str, int]) -> dict[str, Any]:
        first, last = (
            self._database.execute(f"SELECT {end}(timestamp) FROM messages").fetchone()[0] or 0
            for end in ("min", "max")
        )
        extent = {
            "duration": {"nanoseconds": last - first},
            "starting_time": {"nanoseconds_since_epoch": first},
            "message_count": sum(counts.values()),
        }
        topics = [
            {
                "topic_metadata": {
                    "name": topic.name,
                    "type": topic.type,
                    "serialization_format": "cdr",
                    "offered_qos_profiles": qos,
                },
                "message_count": counts[topic.name],
            }
            for topic, qos in self._topics
        ]
        return {
            "version": 5,
            "storage_identifier": "sqlite3",
            **extent,
            "topics_with_message_count": topics,
            "compression_format": "",
            "compression_mode": "",
            "relative_file_paths": [file_name],
            "files": [{"path": file_name, **extent}],
        }


def write_bag(
    path: PathLike, inputs: Iterable[PathLike | None] = ()
) -> contextlib.AbstractContextManager[BagWriter]:
    """Give a writer whose bag appears at `path` when the block succeeds.

    A name that ends in `.mcap` gives one MCAP file, and any other a folder. It replaces a bag that
    it wrote before, and nothing else.
    """
    is_mcap = Path(path).suffix.lower() == ".mcap" and not Path(path).is_dir()
    return (_mcap_bag if is_mcap else _sqlite_bag)(path, inputs)


@contextlib.contextmanager
def _mcap_bag(path: PathLike, inputs: Iterable[PathLike | None]) -> Iterator[BagWriter]:
    with needs_package(f"{path}: writing MCAP", "mcap"):
        from fusion_nodes.ros.bags.mcap_store import McapStore, is_own_mcap
    with output_file(path, inputs, is_own_mcap) as scratch, scratch.open("wb") as file:
        store = McapStore(file)
        yield BagWriter(store)
        store.finish()


@contextlib.contextmanager
def _sqlite_bag(path: PathLike, inputs: Iterable[PathLike | None]) -> Iterator[BagWriter]:
    file_name = f"{Path(path).resolve().name}_0.db3"
    replaces = ("metadata.yaml", file_name) if _is_our_own(Path(path)) else ()
    with output_folder(path, inputs, replaces) as folder:
        try:
            with contextlib.closing(sqlite3.connect(folder / file_name)) as database:
                store = _SqliteStore(database)
                writer = BagWriter(store)
                yield writer
                metadata = format_yaml(store.metadata(file_name, writer.counts))
                database.execute("INSERT INTO metadata VALUES (1, 5, ?)", [metadata])
                database.commit()
        except sqlite3.OperationalError as error:
            raise InputError(f"{path}: cannot be written: {error}") from error
        text = f"{_SIGNATURE}rosbag2_bagfile_information:\n{textwrap.indent(metadata, '  ')}"
        (folder / "metadata.yaml").write_text(text, encoding="utf-8")


def _is_our_own(folder: Path) -> bool:
    try:
        with (folder / "metadata.yaml").open("rb") as file:
            return file.read(len(_SIGNATURE)) == _SIGNATURE.encode()
    except OSError:
        return False


@functools.cache
def _qos(latched: bool) -> str:
    """Return the offered profiles as version 5 has them: YAML in a string, policies as numbers."""
    profile = {
        "history": _KEEP_LAST,
        "depth": 100,
        "reliability": _RELIABLE,
        "durability": _TRANSIENT_LOCAL if latched else _VOLATILE,
        "deadline": _FOR_EVER,
        "lifespan": _FOR_EVER,
        "liveliness": _AUTOMATIC,
        "liveliness_lease_duration": _FOR_EVER,
        "avoid_ros_namespace_conventions": False,
    }
    return format_yaml([profile]).rstrip()

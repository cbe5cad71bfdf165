"""Read a rosbag2 sqlite3 file in time order.

`rosbags` would miss the rows in a crashed recorder's write-ahead log, and fails on a definition of
unknown encoding or a `#` in the path.
"""

import array
import contextlib
import sqlite3
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.ros.bags.sqlite_salvage import is_truncated, salvaged_rows
from fusion_nodes.ros.bags.storage import CUT_SHORT, RawRecord, Topic, Warn

MAGIC = b"SQLite format 3\0"

_DAMAGE = (sqlite3.DatabaseError, UnicodeDecodeError, MemoryError)


class SqliteFile:
    """One `.db3` file. What SQLite refuses to read of it is salvaged from its pages."""

    def __init__(self, path: Path, warn: Warn) -> None:
        self._path = path
        self._warn = warn
        self._is_damaged = is_truncated(path)
        self._topics: dict[int, Topic] = {}
        if not self._is_damaged:
            try:
                self._declare(*self._declarations())
            except _DAMAGE:
                self._is_damaged = True
        if self._is_damaged:
            warn(CUT_SHORT)
            rows: list[tuple[Any, ...]] = [
                (key, *row[1:4])
                for _, key, row in salvaged_rows(path)
                if len(row) > 3 and _are(row[1:4], str, str, str)
            ]
            topics = [row for row in rows if "/" in row[2]]
            self._declare(topics, [row[1:] for row in rows if "/" not in row[2]])

    def topics(self) -> list[Topic]:
        return list(self._topics.values())

    def records(self, topics: Collection[str]) -> Iterator[RawRecord]:
        names = {key: topic.name for key, topic in self._topics.items() if topic.name in topics}
        last = None
        if not self._is_damaged:
            # The + keeps SQLite on the time index, so that it need not sort the whole file.
            query = f"""SELECT id, topic_id, timestamp, data FROM messages
                WHERE +topic_id IN ({",".join(map(str, names))}) ORDER BY timestamp, id"""
            try:
                with self._connection() as database:
                    for key, topic, time, data in database.execute(query):
                        if topic in names and _are((key, time, data), int, int, bytes):
                            last = (time, key)
                            yield names[topic], time, data
                        else:
                            self._warn(CUT_SHORT)
                return
            except _DAMAGE:
                self._warn(CUT_SHORT)
        yield from self._salvaged(names, last)

    def _salvaged(self, names: dict[int, str], last: tuple[int, int] | None) -> Iterator[RawRecord]:
        """Yield what comes after the (time, id) `last`; sorting it takes 32 bytes a message."""
        times, places = array.array("q"), array.array("q")
        for place, key, row in salvaged_rows(self._path):
            is_wanted = _are(row[1:4], int, int, bytes) and row[1] in names
            if is_wanted and (last is None or (row[2], key) > last):
                times.append(row[2])
                places.append(place)
        ordered = (places[index] for index in np.argsort(times, kind="stable"))
        for _, _, row in salvaged_rows(self._path, ordered):
            yield names[row[1]], row[2], row[3]

    def _connection(self) -> contextlib.closing[sqlite3.Connection]:
        # Immutable leaves no file beside the bag, but would miss rows in a write-ahead log.
        has_log = self._path.with_name(self._path.name + "-wal").exists()
        address = f"{self._path.resolve().as_uri()}?{'mode=ro' if has_log else 'immutable=1'}"
        return contextlib.closing(sqlite3.connect(address, uri=True))

    def _declarations(self) -> tuple[list[Any], list[Any]]:
        with self._connection() as database:
            query = "SELECT name FROM sqlite_master WHERE type = 'table'"
            tables = {name for (name,) in database.execute(query)}
            if not {"topics", "messages"} <= tables:
                raise InputError(f"{self._path}: is an SQLite file, but no ROS 2 bag")
            query = "SELECT id, name, type, serialization_format FROM topics"
            topics = database.execute(query).fetchall()
            if "message_definitions" not in tables:
                return topics, []
            columns = "topic_type, encoding, encoded_message_definition"
            return topics, database.execute(f"SELECT {columns} FROM message_definitions").fetchall()

    def _declare(self, topics: Iterable[Any], definitions: Iterable[Any]) -> None:
        texts = {row[0]: row[1:] for row in definitions if _are(row, str, str, str)}
        for row in topics:
            if _are(row, int, str, str, str):
                self._topics[row[0]] = Topic(*row[1:], *texts.get(row[2], ()))


def _are(values: Sequence[Any], *types: type) -> bool:
    return tuple(map(type, values)) == types

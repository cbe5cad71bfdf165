"""Write a bag's topics as tables, one message at a time."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fusion_nodes.bags.reader import BagReader
from fusion_nodes.errors import InputError
from fusion_nodes.files.av_tables import write_blobs, write_delays, write_positions
from fusion_nodes.files.output import PathLike
from fusion_nodes.files.pairing_table import write_pairings
from fusion_nodes.files.pose_table import write_poses
from fusion_nodes.files.track_table import write_tracks
from fusion_nodes.messages import blobs
from fusion_nodes.messages.common import Message, stamp_from_time
from fusion_nodes.messages.delays import DELAYS, delays_from_message
from fusion_nodes.messages.foreign_tracks import READERS
from fusion_nodes.messages.pairings import PAIRINGS, view_from_message
from fusion_nodes.messages.poses import ESTIMATE, estimate_from_message
from fusion_nodes.messages.sources import SOURCES, scene_from_message
from fusion_nodes.messages.tracks import TRACK_ARRAY, tracks_from_message

KINDS = {
    **dict.fromkeys([TRACK_ARRAY, *READERS], "tracks"),
    **dict.fromkeys([blobs.BLOBS, blobs.DETECTIONS_2D], "blobs"),
    DELAYS: "delays",
    SOURCES: "positions",
    PAIRINGS: "pairings",
    ESTIMATE: "poses",
}
"""The kind of table that each message type gives."""

_WRITERS: dict[str, Callable[..., int]] = {
    "tracks": write_tracks,
    "blobs": write_blobs,
    "delays": write_delays,
    "positions": write_positions,
    "pairings": write_pairings,
    "poses": write_poses,
}
_JOINED = ("blobs", "delays")
"""Kinds whose table holds all sensors together."""
_NOT_GIVEN = np.full((2, 2), np.nan)


@dataclass
class PlannedTable:
    name: str
    kind: str
    topics: list[str]


def plan_tables(bag: BagReader, wanted: Sequence[str] = ()) -> list[PlannedTable]:
    """Return the tables that the `wanted` topics give, or else all topics that have one."""
    usable = [name for name, topic in bag.topics.items() if topic.type in KINDS]
    chosen = list(dict.fromkeys(n if n in bag.topics else "/" + n.lstrip("/") for n in wanted))
    if not usable:
        raise InputError(f"{bag.path}: has no topic of {', '.join(_WRITERS)}")
    for name in chosen:
        if name not in usable:
            cause = "has a type that no table holds" if name in bag.topics else "is not in the bag"
            raise InputError(f"{bag.path}: {name} {cause}; choose from {', '.join(usable)}")
    tables: dict[str, PlannedTable] = {}
    for topic in chosen or usable:
        kind = KINDS[bag.topics[topic].type]
        name = kind if kind in _JOINED else re.sub(r"\W+", "_", topic).strip("_")[:100] or kind
        while kind not in _JOINED and (name in tables or name in _JOINED):
            name += "_"
        tables.setdefault(name, PlannedTable(name, kind, [])).topics.append(topic)
    return list(tables.values())


def write_planned(
    bag: BagReader, table: PlannedTable, records: Iterable[tuple[str, int, Message]], path: PathLike
) -> int:
    """Write `bag.messages(table.topics)` to `path`; return the number of rows."""

    def items() -> Iterator[Any]:
        for topic, _, message in records:
            try:
                yield table_item(bag, topic, message)
            except InputError as error:
                bag.rejections.add(topic, str(error))
            except AttributeError as error:
                bag.rejections.add(topic, f"this version of the message is not supported: {error}")

    with np.errstate(all="ignore"):
        return _WRITERS[table.kind](path, items())


def table_item(bag: BagReader, topic: str, message: Message) -> Any:
    """Return a message as its table's writer takes it."""

    def refuse(reason: str) -> None:
        bag.rejections.add(topic, reason)

    type_name, stamp = bag.topics[topic].type, stamp_from_time(message.header.stamp)
    camera = topic.strip("/").removesuffix("/blobs")
    readers: dict[str, Callable[[], Any]] = {
        TRACK_ARRAY: lambda: (stamp, tracks_from_message(message, refuse)),
        blobs.BLOBS: lambda: (stamp, blobs.blobs_from_message(message, camera)),
        blobs.DETECTIONS_2D: lambda: (
            stamp,
            blobs.blobs_from_detections(message, camera, _NOT_GIVEN),
        ),
        DELAYS: lambda: (stamp, delays_from_message(message)),
        SOURCES: lambda: scene_from_message(message),
        PAIRINGS: lambda: view_from_message(message),
        ESTIMATE: lambda: estimate_from_message(message),
    }
    if type_name in READERS:
        return stamp, READERS[type_name](message, None, refuse)
    return readers[type_name]()

"""Write a bag's topics as tables, one message at a time."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fusion_nodes.audiovisual.io import blob_messages
from fusion_nodes.audiovisual.io.delay_messages import DELAYS, delays_from_message
from fusion_nodes.audiovisual.io.source_messages import SOURCES, scene_from_message
from fusion_nodes.audiovisual.io.tables import write_blobs, write_delays, write_positions
from fusion_nodes.errors import InputError
from fusion_nodes.files.output import PathLike
from fusion_nodes.pose.io.pairing_messages import PAIRINGS, view_from_message
from fusion_nodes.pose.io.pairing_table import write_pairings
from fusion_nodes.pose.io.pose_messages import ESTIMATE, estimate_from_message
from fusion_nodes.pose.io.pose_table import write_poses
from fusion_nodes.ros.bags.reader import BagReader
from fusion_nodes.ros.common import Message, stamp_and_frame
from fusion_nodes.tracks.core.tracks import POLAR
from fusion_nodes.tracks.io.detections import RADAR_SCAN, returns_from_message
from fusion_nodes.tracks.io.foreign_tracks import READERS, tracks_from_boxes
from fusion_nodes.tracks.io.messages import TRACK_ARRAY, tracks_from_message
from fusion_nodes.tracks.io.table import write_tracks

KINDS = {
    **dict.fromkeys([TRACK_ARRAY, *READERS, RADAR_SCAN], "tracks"),
    **dict.fromkeys(
        [blob_messages.BLOBS, blob_messages.FACES, blob_messages.DETECTIONS_2D], "blobs"
    ),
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
_FRAME_SEARCH = 20
"""Messages: an empty list may name no frame."""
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

    records = iter(records)
    start = list(itertools.islice(records, _FRAME_SEARCH))

    def items() -> Iterator[Any]:
        for topic, _, message in itertools.chain(start, records):
            try:
                yield table_item(bag, topic, message)
            except InputError as error:
                bag.rejections.add(topic, str(error))

    with np.errstate(all="ignore"):
        if table.kind == "tracks":
            readings = POLAR if bag.topics[table.topics[0]].type == RADAR_SCAN else ()
            frames = (stamp_and_frame(message)[1] for _, _, message in start)
            return write_tracks(
                path, items(), readings=readings, frame=next(filter(None, frames), "")
            )
        return _WRITERS[table.kind](path, items())


def table_item(bag: BagReader, topic: str, message: Message) -> Any:
    """Return a message as its table's writer takes it."""

    def refuse(reason: str) -> None:
        bag.rejections.add(topic, reason)

    type_name, stamp = bag.topics[topic].type, stamp_and_frame(message)[0]
    camera = topic.strip("/").removesuffix("/blobs")
    readers: dict[str, Callable[[], Any]] = {
        TRACK_ARRAY: lambda: (stamp, tracks_from_message(message, refuse)),
        blob_messages.BLOBS: lambda: (stamp, blob_messages.blobs_from_message(message, camera)),
        blob_messages.FACES: lambda: (stamp, blob_messages.blobs_from_message(message, camera)),
        blob_messages.DETECTIONS_2D: lambda: (
            stamp,
            blob_messages.blobs_from_detections(message, camera, _NOT_GIVEN),
        ),
        RADAR_SCAN: lambda: (stamp, returns_from_message(message)),
        DELAYS: lambda: (stamp, delays_from_message(message)),
        SOURCES: lambda: scene_from_message(message),
        PAIRINGS: lambda: view_from_message(message),
        ESTIMATE: lambda: estimate_from_message(message),
    }
    if type_name in READERS:
        return stamp, tracks_from_boxes(READERS[type_name](message), None, refuse)
    return readers[type_name]()

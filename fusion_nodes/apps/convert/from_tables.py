"""Turn tables into messages, on the topics that the nodes use by default."""

import heapq
import itertools
import string
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from fusion_nodes.apps.convert.sensor_lists import ListWriter, list_writer
from fusion_nodes.audiovisual.io.blob_messages import blobs_to_message
from fusion_nodes.audiovisual.io.delay_messages import delays_to_message
from fusion_nodes.audiovisual.io.source_messages import scene_to_message
from fusion_nodes.audiovisual.io.tables import read_blobs, read_delays, read_scenes
from fusion_nodes.errors import InputError
from fusion_nodes.files.table_batches import read_head
from fusion_nodes.pose.io.pairing_messages import pairings_to_message
from fusion_nodes.pose.io.pairing_table import read_pairings
from fusion_nodes.pose.io.pose_messages import estimate_to_message
from fusion_nodes.pose.io.pose_table import read_poses
from fusion_nodes.ros.common import Message, stamp_from_time, time_message
from fusion_nodes.ros.plain import plain_factory
from fusion_nodes.ros.ports import check_topic
from fusion_nodes.sensors.rig import Rig
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.streams.stamps import MAX_STAMP, format_stamp
from fusion_nodes.tracks import Tracks
from fusion_nodes.tracks.io.kitti import is_kitti, read_kitti
from fusion_nodes.tracks.io.schedule import Recording, skipped_turns
from fusion_nodes.tracks.io.table import read_tracks

Record = tuple[str, int, Message]

_SIGNS = {
    "pairings": ("scene_x", "scene_nx", "scene_u"),
    "delays": ("delay",),
    "blobs": ("camera",),
    "poses": ("qw",),
    "tracks": ("yaw", "half_length", "length", "range", "bearing", "left"),
    "positions": ("z",),
}
"""Columns that tell a table's kind, in the order in which they are tried."""
_ESTIMATES = {
    "tracks": "/track_fuser/tracks",
    "positions": "/av_localiser/sources",
    "poses": "/pose_estimator/estimate",
}


def table_kind(path: Path) -> str:
    """Return `tracks`, `blobs`, `delays`, `positions`, `pairings` or `poses`."""
    if is_kitti(path):
        return "tracks"
    table = read_head(path)
    kind = next((kind for kind, names in _SIGNS.items() if any(map(table.has, names))), "")
    is_radar = table.has("x", "y") and (not kind or (kind == "positions" and table.has("score")))
    if is_radar:
        return "tracks"
    if not kind:
        raise table.error(f"has the columns of none of these tables: {', '.join(_SIGNS)}")
    return kind


@dataclass
class TableMessages:
    """Converts one table after another. `start`, in nanoseconds, is added to every time."""

    frame: str
    rig: Rig | None = None
    start: int = 0
    strict: bool = False
    rejections: Rejections = field(default_factory=Rejections)
    _sensors: int = 0
    _recordings: dict[str, Recording] = field(default_factory=dict)
    _writers: dict[str, ListWriter] = field(default_factory=dict)

    def convert_all(self, tables: Iterable[tuple[str, Path]]) -> Iterator[Record]:
        """Yield the messages of (name, path) tables in order of time.

        A track sensor that skips its turn gets an empty list, as `fuse-tracks` assumes it sent.
        """
        streams = [self.convert(path, name) for name, path in tables]
        # Each table is read whole for its first message, so all track stamps are known by then.
        firsts = [list(itertools.islice(stream, 1)) for stream in streams]
        whole = map(itertools.chain, firsts, streams)
        return heapq.merge(*whole, self._empty_lists(), key=lambda record: record[1])

    def convert(self, path: Path, name: str = "") -> Iterator[Record]:
        """Yield (topic, stamp, message). `name` is a sensor's, or a full topic from `/`."""
        kind = table_kind(path)
        default = "" if name else self._default_topic(path, kind)

        def topic_of(sensor: str) -> str:
            topic = name if name.startswith("/") else default or f"/{name or sensor}/{kind}"
            check_topic(topic, str(path))
            return topic

        if kind == "tracks":
            yield from self._track_records(path, topic_of(""), name)
            return
        for sensor, message in self._messages(path, kind, name):
            self._shift(message, path)
            yield topic_of(sensor), stamp_from_time(message.header.stamp), message

    def _track_records(self, path: Path, topic: str, name: str) -> Iterator[Record]:
        if is_kitti(path):
            lists = read_kitti(path, self.rejections, self.strict)
        else:
            lists = read_tracks(path, self.rejections, self.strict, with_sources=True)
        writer = list_writer(path, lists, topic, name, self.frame, self.rig, self.rejections)
        if not topic.endswith("/truth"):
            self._recordings[topic], self._writers[topic] = lists, writer
        for stamp, tracks in lists:
            time = self._shifted(stamp, path)
            for each, message in writer(time, tracks):
                _stamp_sources(message)
                yield each, time, message

    def _empty_lists(self) -> Iterator[Record]:
        skips = skipped_turns(self._recordings)
        turns = sorted((stamp, name) for name, own in skips.items() for stamp in own.values())
        for stamp, topic in turns:
            if 0 <= (time := stamp + self.start) <= MAX_STAMP:
                for each, message in self._writers[topic](time, Tracks.empty()):
                    yield each, time, message

    def _default_topic(self, path: Path, kind: str) -> str:
        if kind in _ESTIMATES and "truth" in path.stem.lower():
            return _ESTIMATES[kind].rsplit("/", 1)[0] + "/truth"
        if kind == "tracks":
            if self._sensors == len(string.ascii_lowercase):
                raise InputError(f"{path}: give this sensor a name, as NAME={path}")
            self._sensors += 1
            return f"/sensor_{string.ascii_lowercase[self._sensors - 1]}/tracks"
        return "/pairings" if kind == "pairings" else _ESTIMATES.get(kind, "")

    def _messages(self, path: Path, kind: str, name: str) -> Iterator[tuple[str, Message]]:
        """Yield each message with the camera or array that it comes from, if any."""
        make, frame, rig = plain_factory, self.frame, self.rig
        checks = self.rejections, self.strict
        if kind == "blobs":
            for stamp, blobs in read_blobs(path, rig, None, *checks):
                yield blobs.camera, blobs_to_message(make, blobs, stamp, blobs.camera)
        elif kind == "delays":
            if rig is None and not name:
                raise InputError(f"{path}: give --rig, which says what array each delay is from")
            for stamp, delays in read_delays(path, rig, None, *checks):
                array = rig.array_of[delays.pairs[0][0]] if rig else ""
                yield array, delays_to_message(make, delays, stamp, frame)
        elif kind == "pairings":
            yield from (
                ("", pairings_to_message(make, v, frame)) for v in read_pairings(path, *checks)
            )
        elif kind == "positions":
            yield from (("", scene_to_message(make, s, frame)) for s in read_scenes(path, *checks))
        else:
            for (stamp, part), row in read_poses(path, *checks).items():
                yield "", estimate_to_message(make, stamp, frame, part, row.to_estimate())

    def _shift(self, message: Message, path: Path) -> None:
        stamp = self._shifted(stamp_from_time(message.header.stamp), path)
        message.header.stamp = time_message(plain_factory, stamp)
        _stamp_sources(message)

    def _shifted(self, stamp: int, path: Path) -> int:
        stamp += self.start
        if not 0 <= stamp <= MAX_STAMP:
            cause = f"the time {format_stamp(stamp)} is negative or past 2038, which no stamp holds"
            raise InputError(f"{path}: {cause}; shift the times with --start")
        return stamp


def _stamp_sources(message: Message) -> None:
    """A table keeps no stamps of contributions, so each gets its row's."""
    for item in getattr(message, "tracks", None) or getattr(message, "estimates", ()):
        for source in item.sources:
            source.stamp = message.header.stamp

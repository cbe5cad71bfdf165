"""Turn tables into messages, on the topics that the nodes use by default."""

import heapq
import itertools
import string
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from fusion_nodes.audiovisual.rig import Rig
from fusion_nodes.errors import InputError
from fusion_nodes.files.av_tables import read_blobs, read_delays
from fusion_nodes.files.estimate_tables import read_pose_estimates, read_scenes
from fusion_nodes.files.kitti import is_kitti, read_kitti
from fusion_nodes.files.pairing_table import read_pairings
from fusion_nodes.files.tables import read_table
from fusion_nodes.files.track_table import read_tracks
from fusion_nodes.messages.blobs import blobs_to_message
from fusion_nodes.messages.common import Message, stamp_from_time, time_message
from fusion_nodes.messages.delays import delays_to_message
from fusion_nodes.messages.pairings import pairings_to_message
from fusion_nodes.messages.plain import plain_factory
from fusion_nodes.messages.poses import estimate_to_message
from fusion_nodes.messages.sources import scene_to_message
from fusion_nodes.messages.tracks import tracks_to_message
from fusion_nodes.pipelines.ports import check_topic
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.streams.stamps import MAX_STAMP, format_stamp
from fusion_nodes.tracks.schedule import Recording, steps_of

Record = tuple[str, int, Message]

_SIGNS = {
    "pairings": ("scene_x", "scene_nx"),
    "delays": ("delay",),
    "blobs": ("camera",),
    "poses": ("qw",),
    "tracks": ("yaw", "half_length", "length"),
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
    table = read_table(path)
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
            messages = self._track_messages(path, topic_of(""))
        else:
            messages = self._messages(path, kind, name)
        for sensor, message in messages:
            self._shift(message, path)
            yield topic_of(sensor), stamp_from_time(message.header.stamp), message

    def _track_messages(self, path: Path, topic: str) -> Iterator[tuple[str, Message]]:
        if is_kitti(path):
            lists = read_kitti(path, self.rejections, self.strict)
        else:
            lists = read_tracks(path, self.rejections, self.strict, with_sources=True)
        if not topic.endswith("/truth"):
            self._recordings[topic] = lists
        for stamp, tracks in lists:
            yield "", tracks_to_message(plain_factory, stamp, self.frame, tracks)

    def _empty_lists(self) -> Iterator[Record]:
        given = {(topic, t) for topic, lists in self._recordings.items() for t, _ in lists}
        for stamp, reports in steps_of(self._recordings):
            time = stamp + self.start
            for report in reports:
                if (report.sensor, stamp) not in given and 0 <= time <= MAX_STAMP:
                    message = tracks_to_message(plain_factory, time, self.frame, report.tracks)
                    yield report.sensor, time, message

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
            for stamp, part, estimate in read_pose_estimates(path, *checks):
                yield "", estimate_to_message(make, stamp, frame, part, estimate)

    def _shift(self, message: Message, path: Path) -> None:
        stamp = stamp_from_time(message.header.stamp) + self.start
        if not 0 <= stamp <= MAX_STAMP:
            cause = f"the time {format_stamp(stamp)} is negative or past 2038, which no stamp holds"
            raise InputError(f"{path}: {cause}; shift the times with --start")
        message.header.stamp = time_message(plain_factory, stamp)
        # A table keeps no stamps of contributions, so each has its row's.
        for item in getattr(message, "tracks", None) or getattr(message, "estimates", ()):
            for source in item.sources:
                source.stamp = message.header.stamp

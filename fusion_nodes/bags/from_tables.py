"""Turn tables into messages, on the topics that the nodes use by default."""

import string
from collections.abc import Iterator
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

    def convert(self, path: Path, name: str = "") -> Iterator[tuple[str, int, Message]]:
        """Yield (topic, stamp, message). `name` is a sensor's, or a full topic from `/`."""
        kind = table_kind(path)
        default = "" if name else self._default_topic(path, kind)
        for sensor, message in self._messages(path, kind, name):
            topic = name if name.startswith("/") else default or f"/{name or sensor}/{kind}"
            check_topic(topic, str(path))
            self._shift(message, path)
            yield topic, stamp_from_time(message.header.stamp), message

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
        make, frame, rig, checks = (
            plain_factory,
            self.frame,
            self.rig,
            (self.rejections, self.strict),
        )
        if kind == "tracks":
            if is_kitti(path):
                lists = read_kitti(path, *checks)
            else:
                lists = read_tracks(path, *checks, with_sources=True)
            yield from (("", tracks_to_message(make, t, frame, tracks)) for t, tracks in lists)
        elif kind == "blobs":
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

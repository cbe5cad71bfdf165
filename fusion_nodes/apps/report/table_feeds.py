"""Read a table into a feed."""

import functools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from fusion_nodes.apps.cli.localise import table_streams
from fusion_nodes.apps.report.content import INPUT, TRUTH
from fusion_nodes.apps.report.feeds import Entry, Feed, Posed
from fusion_nodes.apps.report.run import Stream
from fusion_nodes.apps.report.setups import Setup
from fusion_nodes.audiovisual import Blobs
from fusion_nodes.audiovisual.camera_input import Detections
from fusion_nodes.audiovisual.io.schedule import sensor_of
from fusion_nodes.audiovisual.io.tables import read_blobs, read_delays, read_scenes
from fusion_nodes.errors import InputError
from fusion_nodes.files.table_batches import read_head
from fusion_nodes.pose.io.pairing_table import read_pairings
from fusion_nodes.pose.io.pose_table import read_pose_rows
from fusion_nodes.progress import progress
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.tracks.io.kitti import is_kitti, read_kitti
from fusion_nodes.tracks.io.schedule import steps_of
from fusion_nodes.tracks.io.table import read_tracks

T = TypeVar("T")


def read_table_feed(stream: Stream, setup: Setup, rejections: Rejections | None) -> Feed:
    """With `rejections`, count what a command would refuse of the table's rows."""
    assert stream.table is not None
    feed, read = Feed(stream), _READERS[stream.kind]
    for entry, shapes in progress(read(stream, stream.table, setup, rejections), stream.name):
        offset = setup.time_offset(entry.part if stream.kind in _ROOM else stream.sensor)
        feed.add(entry._replace(stamp=entry.stamp + offset), shapes)
    return feed


_Entries = Iterator[tuple[Entry, int]]


def _tracks(stream: Stream, path: Path, setup: Setup, refused: Rejections | None) -> _Entries:
    if is_kitti(path):
        lists = read_kitti(path, refused or Rejections())
    elif stream.role != INPUT:
        lists = read_tracks(path, refused or Rejections(), with_sources=True)
    else:
        checked = functools.partial(read_tracks, path, sensor=setup.track_sensor(stream.sensor))
        lists = _usable(checked, refused) or read_tracks(path, Rejections())
    if stream.role != INPUT:
        yield from ((Entry(stamp, "", tracks), len(tracks)) for stamp, tracks in lists)
        return
    name = stream.sensor
    camera = setup.cameras.get(name) or setup.cameras.get(path.stem)
    for stamp, [report] in steps_of({name: lists}, [name]):
        has_boxes = "left" in report.tracks.readings
        yield (
            Entry(stamp, "", replace(report, camera=camera if has_boxes else None)),
            len(report.tracks),
        )


def _positions(stream: Stream, path: Path, setup: Setup, refused: Rejections | None) -> _Entries:
    for scene in read_scenes(path, refused or Rejections()):
        yield Entry(scene.stamp, "", scene), len(scene.estimates)


def _poses(stream: Stream, path: Path, setup: Setup, refused: Rejections | None) -> _Entries:
    is_single = stream.role != TRUTH and not read_head(path).has("instance")
    seen = Counter[tuple[int, str]]()
    for key, row in read_pose_rows(path, refused or Rejections(), False, is_single):
        stamp, name = label = row.labelled(key)
        seen[label] += 1
        yield (
            Entry(
                stamp, f"{name} {seen[label]}", Posed(name, key[1], row.to_estimate(), row.scene)
            ),
            1,
        )


def _of_room(stream: Stream, path: Path, setup: Setup, refused: Rejections | None) -> _Entries:
    counted, is_seen = refused or Rejections(), stream.kind == "blobs"
    if (room := setup.pipeline) is None:
        (read_blobs if is_seen else read_delays)(path, rejections=counted)
        return
    [rows] = table_streams(room, [path] * is_seen, [path] * (not is_seen), counted, strict=False)
    for stamp, data in rows:
        plain = Detections(data) if isinstance(data, Blobs) else data
        yield Entry(stamp, sensor_of(room.localiser.rig, data), plain), len(data) if is_seen else 1


def _pairings(stream: Stream, path: Path, setup: Setup, refused: Rejections | None) -> _Entries:
    if read_head(path).has("scene_u"):
        return  # A pixel has no place to draw.
    if setup.pipeline:
        own = {
            "parameters": setup.pipeline.tracker.parameters,
            "models": setup.pipeline.tracker.models,
        }
        checked = functools.partial(read_pairings, path, **own)
        views = _usable(checked, refused) or read_pairings(path, Rejections())
    else:
        views = read_pairings(path, refused or Rejections())
    for view in views:
        yield Entry(view.stamp, view.object, replace(view, sensor=stream.name)), len(view.pairings)


def _usable(read: Callable[[Rejections], Sequence[T]], refused: Rejections | None) -> Sequence[T]:
    """Return what a command's own checks leave. If that is nothing, it had other parameters."""
    try:
        items = read(faults := Rejections())
    except InputError:
        return []
    if refused:
        for each in faults.entries():
            refused.add(*each)
    return items


_ROOM = ("blobs", "delays")
_READERS = {
    "tracks": _tracks,
    "positions": _positions,
    "poses": _poses,
    **dict.fromkeys(_ROOM, _of_room),
    "pairings": _pairings,
}

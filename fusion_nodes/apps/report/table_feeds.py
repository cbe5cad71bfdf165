"""Read a table into a feed."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from fusion_nodes.apps.report.content import INPUT, TRUTH
from fusion_nodes.apps.report.feeds import Entry, Feed, Posed
from fusion_nodes.apps.report.run import Stream
from fusion_nodes.apps.report.setups import Setup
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
        lists = read_tracks(path, Rejections())
        if refused:
            sensor = setup.track_sensor(stream.sensor)
            _count(lambda faults: read_tracks(path, faults, sensor=sensor), refused)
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


def _blobs(stream: Stream, path: Path, setup: Setup, refused: Rejections | None) -> _Entries:
    if (room := setup.pipeline) is None:
        read_blobs(path, rejections=refused or Rejections())
        return
    boxes = {n: (c.parameters.box_point, c.parameters.box_error) for n, c in room.cameras.items()}
    checks = room.parameters, refused or Rejections(), False, boxes
    for stamp, blobs in read_blobs(path, room.localiser.rig, *checks):
        yield Entry(stamp, blobs.camera, Detections(blobs)), len(blobs)


def _delays(stream: Stream, path: Path, setup: Setup, refused: Rejections | None) -> _Entries:
    if (room := setup.pipeline) is None:
        read_delays(path, rejections=refused or Rejections())
        return
    rig = room.localiser.rig
    for stamp, delays in read_delays(path, rig, room.parameters, refused or Rejections()):
        yield Entry(stamp, sensor_of(rig, delays), delays), 1


def _pairings(stream: Stream, path: Path, setup: Setup, refused: Rejections | None) -> _Entries:
    if read_head(path).has("scene_u"):
        return  # A pixel has no place to draw.
    views = read_pairings(path, Rejections() if setup.pipeline else refused or Rejections())
    if refused and setup.pipeline:
        tracker = setup.pipeline.tracker
        checks = False, tracker.parameters, tracker.models
        _count(lambda faults: read_pairings(path, faults, *checks), refused)
    for view in views:
        yield Entry(view.stamp, view.object, replace(view, sensor=stream.name)), len(view.pairings)


def _count(read: Callable[[Rejections], object], refused: Rejections) -> None:
    """Count what a command's own checks refuse. If that is every row, it had other parameters."""
    with contextlib.suppress(InputError):
        read(faults := Rejections())
        for each in faults.entries():
            refused.add(*each)


_ROOM = ("blobs", "delays")
_READERS = {
    "tracks": _tracks,
    "positions": _positions,
    "poses": _poses,
    "blobs": _blobs,
    "delays": _delays,
    "pairings": _pairings,
}

"""Send a table of tracks or detections as the messages that such a sensor publishes."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.ros.camera_info import lens_to_camera_info
from fusion_nodes.ros.common import Message, header_message, tf_message
from fusion_nodes.ros.images import camera_info_topic
from fusion_nodes.ros.plain import plain_factory
from fusion_nodes.sensors.rig import Camera, Rig
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.tracks.core.readings import image_boxes, placed
from fusion_nodes.tracks.core.tracks import SCORE_KNOWN, SIZE_UNKNOWN, Tracks
from fusion_nodes.tracks.io.detections import boxes_to_message, returns_to_message
from fusion_nodes.tracks.io.messages import tracks_to_message
from fusion_nodes.tracks.io.schedule import Recording
from fusion_nodes.tracks.io.table import VIEWPOINT

ListWriter = Callable[[int, Tracks], Iterator[tuple[str, Message]]]
"""Yields the topics and messages for one stamp's list."""

_LEFT_OUT = "a RadarScan holds no ids, scores, labels, sizes or variances; they are left out"


def list_writer(
    path: Path,
    lists: Recording,
    topic: str,
    name: str,
    frame: str,
    rig: Rig | None,
    rejections: Rejections,
) -> ListWriter:
    """Choose the message type that holds the most of a table."""
    forms, rates, details = set[str](), False, False
    for _, tracks in lists:
        forms |= _forms(tracks)
        rates |= not np.isnan(tracks.reading("range_rate")).all()
        details |= _has_details(tracks)
    if "" in forms:
        raise InputError(
            f"{path}: no message holds a range or a bearing alone, or a part of an image box; "
            "give this table to fuse-tracks"
        )
    if len(forms) > 1:
        raise InputError(f"{path}: mixes rows of {', and of '.join(sorted(forms))}; split it")
    if "image boxes" in forms:
        cameras = rig.cameras if rig else {}
        known = name if name in cameras else path.stem
        if known not in cameras:
            raise InputError(f"{path}: has image boxes; give a --rig with a camera named {known}")
        return _box_writer(topic, frame, known, cameras[known])
    if "range and bearing" not in forms:
        return lambda stamp, tracks: iter(
            [(topic, tracks_to_message(plain_factory, stamp, frame, tracks))]
        )
    if rates and details:
        rejections.add(str(path), _LEFT_OUT)
    return _polar_writer(topic, frame, as_scan=rates or not details)


def _forms(tracks: Tracks) -> set[str]:
    """Return how the rows give their places; an empty name for those that no message holds."""
    given = {
        "x and y": tracks.mean[:, 0],
        "range and bearing": tracks.reading("range") + tracks.reading("bearing"),
        "image boxes": image_boxes(tracks).sum(axis=1),
    }
    return set(np.select([~np.isnan(each) for each in given.values()], list(given), "").tolist())


def _has_details(tracks: Tracks) -> bool:
    variances = np.concatenate([tracks.reading("var_range"), tracks.reading("var_bearing")])
    stated = tracks.has(SCORE_KNOWN) | ~tracks.has(SIZE_UNKNOWN)
    return any(tracks.ids) or any(tracks.labels) or bool(stated.any() or (variances > 0).any())


def _box_writer(topic: str, frame: str, optical: str, camera: Camera) -> ListWriter:
    mounts = [(optical, camera.rig_from_camera)]

    def write(stamp: int, tracks: Tracks) -> Iterator[tuple[str, Message]]:
        if mounts:
            yield "/tf_static", tf_message(plain_factory, stamp, frame, [mounts.pop()])
        header = header_message(plain_factory, stamp, optical)
        yield camera_info_topic(topic), lens_to_camera_info(plain_factory, header, camera.lens)
        yield topic, boxes_to_message(plain_factory, stamp, optical, tracks)

    return write


def _polar_writer(topic: str, frame: str, as_scan: bool) -> ListWriter:
    """A sensor that states its place gets a frame of its own, named after its topic."""
    own = topic.removesuffix("/tracks").strip("/")
    pose: Transform | None = None

    def write(stamp: int, tracks: Tracks) -> Iterator[tuple[str, Message]]:
        nonlocal pose
        if len(tracks) and not np.isnan(tracks.reading("sensor_x")[0]):
            pose = Transform.planar(*np.nan_to_num([tracks.reading(n)[0] for n in VIEWPOINT]))
        if pose is not None:
            yield "/tf", tf_message(plain_factory, stamp, frame, [(own, pose)])
        where = frame if pose is None else own
        if as_scan:
            yield topic, returns_to_message(plain_factory, stamp, where, tracks)
        else:
            yield topic, tracks_to_message(plain_factory, stamp, where, placed(tracks))

    return write

"""Image boxes from `vision_msgs/Detection2DArray`, and returns from `radar_msgs/RadarScan`."""

from collections.abc import Callable, Sequence

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.ros.common import Factory, Message, header_message
from fusion_nodes.tracks.core import tracks as t
from fusion_nodes.tracks.core.readings import image_boxes
from fusion_nodes.tracks.core.scans import TOO_MANY
from fusion_nodes.tracks.core.tracks import EDGES, MAX_TRACKS, POLAR, Tracks

IMAGE_BOXES = "vision_msgs/msg/Detection2DArray"
RADAR_SCAN = "radar_msgs/msg/RadarScan"

_POINT = t.AXIS_UNKNOWN | t.SIZE_UNKNOWN
_ELEVATION_SD = 0.05
"""Radians: a radar's elevation is far coarser than its azimuth."""


def _limited(items: Sequence[Message]) -> Sequence[Message]:
    if len(items) > MAX_TRACKS:
        raise InputError(TOO_MANY)
    return items


def boxes_from_message(message: Message) -> Tracks:
    """Return each box with its likeliest class. A turned box gives the upright one around it."""
    rows, labels = [], []
    for detection in _limited(message.detections):
        results = (result.hypothesis for result in detection.results)
        best, box = max(results, key=lambda each: each.score, default=None), detection.bbox
        centre = getattr(box.center, "position", box.center)  # A Pose2D before vision_msgs 4.
        score = best.score if best else 0.0
        rows.append((centre.x, centre.y, box.center.theta, box.size_x, box.size_y, score))
        labels.append(str(best.class_id) if best else "")
    u, v, turn, width, height, scores = np.array(rows, dtype=float).reshape(-1, 6).T
    with np.errstate(all="ignore"):
        cos, sin = np.abs(np.cos(turn)), np.abs(np.sin(turn))
        across, down = (cos * width + sin * height) / 2, (sin * width + cos * height) / 2
        edges = dict(zip(EDGES, (u - across, v - down, u + across, v + down), strict=True))
    return Tracks.of(
        np.full((len(rows), 2), np.nan),
        ids=[detection.id for detection in message.detections],
        flags=_POINT | t.SCORE_KNOWN * (scores != 0),
        score=scores,
        labels=labels,
        readings=edges,
    )


def boxes_to_message(factory: Factory, stamp: int, frame: str, tracks: Tracks) -> Message:
    def make(name: str, **fields: object) -> Message:
        return factory(f"vision_msgs/msg/{name}")(**fields)

    header, detections = header_message(factory, stamp, frame), []
    for (left, top, right, bottom), name, label, score in zip(
        image_boxes(tracks).tolist(), tracks.ids, tracks.labels, tracks.score.tolist(), strict=True
    ):
        centre = make(
            "Pose2D", position=make("Point2D", x=(left + right) / 2, y=(top + bottom) / 2)
        )
        box = make("BoundingBox2D", center=centre, size_x=right - left, size_y=bottom - top)
        hypothesis = make("ObjectHypothesis", class_id=label, score=score)
        results = [make("ObjectHypothesisWithPose", hypothesis=hypothesis)]
        detections.append(make("Detection2D", header=header, results=results, bbox=box, id=name))
    return make("Detection2DArray", header=header, detections=detections)


def returns_from_message(message: Message) -> Tracks:
    """Return ranges and range rates in the radar's plane, and z where it gives elevations."""
    used = (each for each in _limited(message.returns) if each.range != 0)
    rows = [(r.range, r.azimuth, r.doppler_velocity, r.elevation) for r in used]
    distance, bearing, rate, elevation = np.array(rows, dtype=float).reshape(-1, 4).T
    if np.count_nonzero((np.abs(bearing) > 7) & (np.abs(bearing) <= 360)) > len(rows) / 2:
        raise InputError("the radar's azimuths are in degrees; publish radians")
    if not rate.any():  # A driver that has no Doppler leaves it at zero.
        rate = np.full(len(rows), np.nan)
    with np.errstate(all="ignore"):
        elevation = np.nan_to_num(elevation)
        level = distance * np.cos(elevation), bearing, rate / np.cos(elevation)
        return Tracks.of(
            np.full((len(rows), 2), np.nan),
            z=distance * np.sin(elevation) if elevation.any() else None,
            z_variance=(_ELEVATION_SD * distance) ** 2,
            readings=dict(zip(POLAR, level, strict=True)),
        )


def returns_to_message(factory: Factory, stamp: int, frame: str, tracks: Tracks) -> Message:
    """Return a `RadarScan` of rows with a range and a bearing; z gives the elevation."""
    level, bearing, rate = (tracks.reading(name) for name in POLAR)
    z = np.where(tracks.has(t.Z_KNOWN), tracks.vertical[:, 0], 0.0)
    elevation, make = np.arctan2(z, level), factory("radar_msgs/msg/RadarReturn")
    # As in drivers, a scan with no Doppler at all has zeros.
    rate = np.zeros(len(tracks)) if np.isnan(rate).all() else rate * np.cos(elevation)
    rows = np.column_stack([np.hypot(level, z), bearing, elevation, rate]).tolist()
    returns = [make(range=r, azimuth=a, elevation=e, doppler_velocity=d) for r, a, e, d in rows]
    return factory(RADAR_SCAN)(header=header_message(factory, stamp, frame), returns=returns)


DECODERS: dict[str, Callable[[Message], Tracks]] = {
    IMAGE_BOXES: boxes_from_message,
    RADAR_SCAN: returns_from_message,
}

"""Draw the track fuser's inputs and outputs."""

import math
from collections.abc import Mapping

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.gaussians import chi_square_quantile
from fusion_nodes.ros.markers import FUSED, TEXT, Colour, Drawing, faded, sensor_colour
from fusion_nodes.tracks.core.ellipse import outlines
from fusion_nodes.tracks.core.tracks import (
    AXIS_UNKNOWN,
    SIZE_UNKNOWN,
    VELOCITY_KNOWN,
    Z_KNOWN,
    Tracks,
)

_FINE, _COARSE = 18, 6
_DETAILED = 15
_LARGEST_REGION = 50.0
_DEVIATIONS = 1.96
_ARROW_TIME = 0.5
"""Seconds: a velocity arrow ends where the object will be by then."""


def draw_tracks(
    stamp: int,
    frame: str,
    inputs: Mapping[str, Tracks],
    fused: Tracks,
    withheld: Tracks,
    boxes: bool = False,
) -> bytes:
    """Return a serialised `MarkerArray`; all tracks are checked ones, in `frame`."""
    drawing = Drawing(stamp, frame)
    # DDS loses messages of half a megabyte, so in a crowd only the nearest tracks get all detail.
    distances = np.sort(_distances(fused))
    limit = distances[_DETAILED] if len(distances) > 2 * _DETAILED else math.inf
    for index, (name, tracks) in enumerate(inputs.items()):
        for part, corners in _by_detail(tracks, limit):
            _outlines(drawing, f"inputs/{name}", part, sensor_colour(index), 0.05, corners, boxes)
    for part, corners in _by_detail(withheld, limit):
        _outlines(drawing, "withheld", part, faded(FUSED, 0.25), 0.12, corners, boxes)
    for part, corners in _by_detail(fused, limit):
        _outlines(drawing, "fused", part, FUSED, 0.12, corners + 2, boxes)
        region = _raised(outlines(_position_regions(part), corners), part)
        drawing.polylines("position 95%", region, faded(TEXT, 0.9), 0.04, closed=True)
        if corners == _FINE:
            _shape_uncertainty(drawing, part, boxes)
    if len(fused):
        _velocities(drawing, fused.select(fused.has(VELOCITY_KNOWN)))
        places = _raised(fused.mean[:, None, :2], fused)[:, 0]
        places[:, 2] += fused.vertical[:, 1] / 2 + 1.0
        drawing.labels("ids", places, fused.ids.tolist(), TEXT, 0.8)
    return drawing.serialised()


def _distances(tracks: Tracks) -> Array:
    return np.hypot(tracks.mean[:, 0], tracks.mean[:, 1])


def _by_detail(tracks: Tracks, limit: float) -> list[tuple[Tracks, int]]:
    """Split tracks at a distance from the origin; give each part its outlines' corner count."""
    near = _distances(tracks) < limit
    if near.all() and len(tracks) <= 4 * _DETAILED:
        return [(tracks, _FINE)] if len(tracks) else []
    near &= np.cumsum(near) <= 2 * _DETAILED
    return [(tracks.select(near), _FINE), (tracks.select(~near), _COARSE)]


def _raised(points: Array, tracks: Tracks) -> Array:
    """Give points (n, k, 2) their track's z."""
    result = np.empty((*points.shape[:2], 3))
    result[..., :2], result[..., 2] = points, (tracks.vertical[:, 0] * tracks.has(Z_KNOWN))[:, None]
    return result


def _outlines(
    drawing: Drawing,
    name: str,
    tracks: Tracks,
    colour: Colour,
    width: float,
    corners: int,
    boxes: bool,
) -> None:
    """Draw a track with no size as a dot, and one with no yaw as a circle."""
    points = tracks.has(SIZE_UNKNOWN)
    if points.any():
        dots = tracks.select(points)
        drawing.dots(name, _raised(dots.mean[:, None, :2], dots), colour, 0.3 + 2 * width)
        tracks = tracks.select(~points)
    round_ = tracks.has(AXIS_UNKNOWN)
    if round_.any():
        circles = tracks.select(round_)
        circles.mean[:, 3:5] = circles.mean[:, 3:5].mean(axis=1, keepdims=True)
        drawing.polylines(
            name, _raised(outlines(circles.mean, corners), circles), colour, width, True
        )
        tracks = tracks.select(~round_)
    outline = _raised(outlines(tracks.mean, corners, boxes), tracks)
    drawing.polylines(name, outline, colour, width, closed=True)


def _position_regions(tracks: Tracks) -> Array:
    """Return the 95% regions of the centres as ellipses (n, 5)."""
    xx, xy, yy = tracks.covariance[:, 0, 0], tracks.covariance[:, 0, 1], tracks.covariance[:, 1, 1]
    mean, stretch = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    variances = np.abs(np.column_stack([mean + stretch, mean - stretch]))
    axes = np.minimum(np.sqrt(chi_square_quantile(0.95, 2) * variances), _LARGEST_REGION)
    return np.column_stack([tracks.mean[:, :2], np.arctan2(2 * xy, xx - yy) / 2, axes])


def _shape_uncertainty(drawing: Drawing, tracks: Tracks, boxes: bool) -> None:
    """Draw the outline with both axes at their 95% limits, and a fan over the yaw's."""
    shapeless = tracks.has(AXIS_UNKNOWN | SIZE_UNKNOWN)
    if shapeless.any():
        tracks = tracks.select(~shapeless)
    margins = _DEVIATIONS * np.sqrt(np.einsum("nii->ni", tracks.covariance)[:, 2:5])
    for sign in (-1, 1):
        limit = tracks.mean[:, :5].copy()
        limit[:, 3:] = np.clip(
            limit[:, 3:] + sign * margins[:, 1:], 0, limit[:, 3:] + _LARGEST_REGION
        )
        corners = _raised(outlines(limit, _FINE, boxes), tracks)
        drawing.polylines("shape 95%", corners, faded(FUSED, 0.4), 0.03, closed=True)
    angles = tracks.mean[:, 2:3] + np.minimum(margins[:, :1], math.pi / 2) * [-1, 0, 1]
    fan = tracks.mean[:, 3:4] * [1, 0, 1] * np.exp(1j * angles)
    _draw_paths(drawing, "shape 95%", fan, tracks, faded(FUSED, 0.7), 0.03)


def _velocities(drawing: Drawing, tracks: Tracks) -> None:
    """Draw the arrows as lines in one marker, which costs far less than a marker each."""
    tip = _ARROW_TIME * (tracks.mean[:, 5:6] + 1j * tracks.mean[:, 6:7])
    head = tip / np.maximum(np.abs(tip), 2.0)
    arrow = tip * [0, 1, 1, 1, 1] - head * [0, 0, 0.5 + 0.25j, 0.5 - 0.25j, 0]
    _draw_paths(drawing, "velocity", arrow, tracks, FUSED, 0.06)


def _draw_paths(
    drawing: Drawing, name: str, offsets: Array, tracks: Tracks, colour: Colour, width: float
) -> None:
    """Draw a path (n, k) of offsets x + iy from each track's centre."""
    points = np.stack([offsets.real, offsets.imag], axis=-1) + tracks.mean[:, None, :2]
    drawing.polylines(name, _raised(points, tracks), colour, width)

"""Draw with NumPy arrays, and get a serialised `visualization_msgs/MarkerArray`.

Building rclpy's `Marker` and `Point` objects costs far more than fusion does, so the CDR bytes
are written directly. `Marker` has had the same fields since Humble. Whatever RViz would refuse
is left out here: values that are not finite, zero scales, empty lists and repeated ids.
"""

import struct
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from fusion_nodes.geometry.arrays import MAX_COORDINATE, Array, BoolArray
from fusion_nodes.geometry.gaussians import confidence_axes
from fusion_nodes.geometry.rotations import quaternion_from_matrix
from fusion_nodes.streams.rejections import one_line
from fusion_nodes.streams.stamps import SECOND, nanoseconds

Colour = tuple[float, float, float, float]
"""Red, green, blue and opacity, from 0 to 1."""

FUSED: Colour = (0.15, 0.85, 0.35, 1.0)
FAULT: Colour = (1.0, 0.15, 0.15, 1.0)
TEXT: Colour = (1.0, 1.0, 1.0, 1.0)
NEUTRAL: Colour = (0.65, 0.65, 0.7, 1.0)
_SENSORS: tuple[Colour, ...] = (
    (0.25, 0.6, 1.0, 1.0),
    (1.0, 0.6, 0.1, 1.0),
    (0.8, 0.45, 0.95, 1.0),
    (0.95, 0.9, 0.25, 1.0),
    (0.2, 0.85, 0.85, 1.0),
)

_ARROW, _SPHERE, _LINE_LIST, _SPHERE_LIST, _TEXT = 0, 2, 5, 7, 9
_ADD, _DELETE_ALL = 0, 3
_AT_ORIGIN = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0)
_SMALLEST = 1e-4
_TILE = 1024.0
_LITTLE_ENDIAN_CDR = b"\0\1\0\0"
_IDS = struct.Struct("<3i")
_BODY = struct.Struct("<10d4fiI4xI")  # Pose, scale, colour, lifetime, frame_locked, point count.
_COUNT = struct.Struct("<I")


def sensor_colour(index: int) -> Colour:
    return _SENSORS[index % len(_SENSORS)]


def faded(colour: Colour, opacity: float) -> Colour:
    return (*colour[:3], opacity)


def _string(text: str) -> bytes:
    """Return a CDR string, padded for the four-byte field that always follows it here."""
    data = text.encode(errors="replace").replace(b"\0", b"?") + b"\0"
    return _COUNT.pack(len(data)) + data + bytes(-len(data) % 4)


_EMPTY = _string("")
# No colours per point; texture_resource; texture (stamp, frame, format, data); no uv_coordinates.
_BEFORE_TEXT = bytes(4) + _EMPTY + bytes(8) + _EMPTY + _EMPTY + bytes(4) + bytes(4)
# mesh_resource; mesh_file (name, data); mesh_use_embedded_materials and its padding.
_AFTER_TEXT = _EMPTY + _EMPTY + bytes(4) + bytes(4)


def _drawable(values: Array) -> BoolArray:
    return np.asarray((np.abs(values) <= MAX_COORDINATE).all(axis=tuple(range(1, values.ndim))))


def _stack(values: ArrayLike, *shape: int) -> Array:
    stack = np.asarray(values, dtype=float).reshape(-1, *shape)
    return stack if (np.abs(stack) <= MAX_COORDINATE).all() else stack[_drawable(stack)]


class Drawing:
    """One picture in one frame, in metres. It replaces the one before, so no ghost stays.

    `name` is a marker namespace, which RViz users switch on and off. Markers also expire after
    `lifetime` seconds, in case the node dies; 0 keeps them.
    """

    def __init__(self, stamp: int, frame: str, lifetime: float = 5.0) -> None:
        self._header = struct.pack("<iI", *divmod(int(stamp), SECOND)) + _string(frame)
        self._lifetime = divmod(nanoseconds(lifetime), SECOND)
        self._data = bytearray(4)
        self._used: dict[str, int] = {}
        self._prefixes: dict[str, bytes] = {}
        self._add("", _ARROW, _AT_ORIGIN, (1, 1, 1), TEXT, action=_DELETE_ALL)

    def lines(self, name: str, segments: ArrayLike, colour: Colour, width: float) -> None:
        """Draw segments of shape (n, 2, 3), as one marker."""
        self._add_points(name, _LINE_LIST, _stack(segments, 2, 3), width, colour)

    def polylines(
        self, name: str, points: ArrayLike, colour: Colour, width: float, closed: bool = False
    ) -> None:
        """Draw one path (k, 3) or several (n, k, 3), as one marker."""
        paths = np.asarray(points, dtype=float)
        if paths.size:
            count = paths.shape[-2]
            ends = (np.arange(2 * (count if closed else count - 1)) + 1) // 2 % count
            self.lines(name, paths.take(ends, axis=-2), colour, width)

    def dots(self, name: str, centres: ArrayLike, colour: Colour, diameter: float) -> None:
        """Draw small spheres at (n, 3), as one marker."""
        self._add_points(name, _SPHERE_LIST, _stack(centres, 3), diameter, colour)

    def arrows(self, name: str, segments: ArrayLike, colour: Colour, width: float) -> None:
        """Draw an arrow along each segment of (n, 2, 3), from its first point."""
        shaft = max(width, _SMALLEST)
        for segment in _stack(segments, 2, 3):
            length = float(np.linalg.norm(segment[1] - segment[0]))
            if length > _SMALLEST:
                scale = (shaft, 2.5 * shaft, min(4 * shaft, length / 2))
                self._add(name, _ARROW, _AT_ORIGIN, scale, colour, segment)

    def ellipsoids(
        self,
        name: str,
        centres: ArrayLike,
        covariances: ArrayLike,
        colour: Colour,
        longest: float = 50.0,
    ) -> None:
        """Draw the 95% regions of Gaussians (n, 3), (n, 3, 3); semi-axes stop at `longest`."""
        means = np.asarray(centres, dtype=float).reshape(-1, 3)
        spreads = np.asarray(covariances, dtype=float).reshape(-1, 3, 3)
        usable = _drawable(means) & np.isfinite(spreads).all(axis=(1, 2))
        if usable.any():
            semi_axes, directions = confidence_axes(spreads[usable])
            poses = np.hstack([means[usable], quaternion_from_matrix(directions)])
            scales = 2 * np.clip(semi_axes, _SMALLEST, longest)
            for pose, scale in zip(poses.tolist(), scales.tolist(), strict=True):
                self._add(name, _SPHERE, pose, scale, colour)

    def labels(
        self, name: str, places: ArrayLike, texts: Sequence[str], colour: Colour, height: float
    ) -> None:
        """Write each text at its place in (n, 3)."""
        points = np.asarray(places, dtype=float).reshape(-1, 3)
        height = max(height, _SMALLEST)
        scale = (height / 2, 0.0, height)  # RViz takes x as the width of a space.
        for point, usable, text in zip(points.tolist(), _drawable(points), texts, strict=True):
            if usable and text.strip():
                shown = "\n".join(map(one_line, text.split("\n")[:20]))
                self._add(name, _TEXT, (*point, 0.0, 0.0, 0.0, 1.0), scale, colour, text=shown)

    def serialised(self) -> bytes:
        """Return the `MarkerArray` in CDR, which publishers and bags take as it is."""
        _COUNT.pack_into(self._data, 0, sum(self._used.values()))
        return _LITTLE_ENDIAN_CDR + self._data

    def _add_points(self, name: str, kind: int, points: Array, size: float, colour: Colour) -> None:
        if len(points):
            size = max(size, _SMALLEST)
            scale = (size, 0.0, 0.0) if kind == _LINE_LIST else (size, size, size)
            self._add(name, kind, _AT_ORIGIN, scale, colour, points)

    def _add(
        self,
        name: str,
        kind: int,
        pose: Sequence[float],
        scale: Sequence[float],
        colour: Colour,
        points: Array | None = None,
        text: str = "",
        action: int = _ADD,
    ) -> None:
        number = self._used.get(name, 0)
        self._used[name] = number + 1
        if not number:
            self._prefixes[name] = self._header + _string(name)
        if points is not None:
            # RViz casts points to 32 bits, which is 0.25 m at UTM coordinates; a pose keeps 64.
            origin = np.round(points.reshape(-1, 3)[0] / _TILE) * _TILE
            pose, points = (*origin.tolist(), *pose[3:]), points - origin
        data = self._data
        data += self._prefixes[name] + _IDS.pack(number, kind, action)
        data += bytes(-len(data) % 8)
        count = 0 if points is None else points.size // 3
        data += _BODY.pack(*pose, *scale, *colour, *self._lifetime, count)
        if points is not None:
            data += bytes(-len(data) % 8)
            data += np.ascontiguousarray(points, dtype="<f8").data
        data += _BEFORE_TEXT + _string(text) + _AFTER_TEXT

"""Clouds and meshes as they come in, with their unusable parts dropped and counted."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import MAX_COORDINATE, Array

MAX_POINTS = 5_000_000
MAX_TRIANGLES = 2_000_000
DROPPED_POINT = "point is NaN, infinite, beyond 1e9 m or at the sensor itself; dropped"


@dataclass(frozen=True, eq=False)
class Cloud:
    """Finite points (n, 3), in metres.

    `viewpoint` (3,) is the sensor's place, where the source says so. `dropped` counts the points
    that were unusable.
    """

    points: Array
    viewpoint: Array | None = None
    dropped: int = 0

    @classmethod
    def of(cls, points: ArrayLike, viewpoint: ArrayLike | None = None) -> "Cloud":
        """Build a cloud from raw points (..., 3), which may be organised and hold NaN."""
        raw = np.asarray(points).reshape(-1, 3)
        check_point_count(len(raw))
        sensor = None if viewpoint is None else np.asarray(viewpoint, dtype=float)
        if sensor is not None and not (np.abs(sensor) <= MAX_COORDINATE).all():
            raise InputError("the viewpoint is not finite or lies beyond 1e9 m")
        with np.errstate(all="ignore"):
            if raw.dtype.kind != "f":
                raw = raw.astype(float)
            reach = np.abs(raw[:, 0])
            for axis in (1, 2):
                np.maximum(reach, np.abs(raw[:, axis]), out=reach)
            usable = reach <= MAX_COORDINATE
            # Many drivers write (0, 0, 0) for a ray that came back with nothing.
            at_origin = reach == 0
            if np.count_nonzero(at_origin) > 1:
                usable &= ~at_origin
            kept = (raw if usable.all() else raw.compress(usable, axis=0)).astype(float)
            return cls(kept, sensor, len(raw) - len(kept))

    def scaled(self, factor: float) -> "Cloud":
        viewpoint = None if self.viewpoint is None else self.viewpoint * factor
        return replace(self, points=self.points * factor, viewpoint=viewpoint)


@dataclass(frozen=True, eq=False)
class Mesh:
    """Triangles (n, 3, 3), corner by corner, anticlockwise from outside, in metres."""

    triangles: Array
    dropped: int = 0

    @classmethod
    def of(cls, triangles: ArrayLike) -> "Mesh":
        """Build a mesh from raw triangles, dropping and counting those that are not finite."""
        with np.errstate(all="ignore"):
            raw = np.asarray(triangles).astype(float).reshape(-1, 3, 3)
            check_triangle_count(len(raw))
            kept = raw[(np.abs(raw) <= MAX_COORDINATE).all(axis=(1, 2))]
        return cls(kept, len(raw) - len(kept))

    def scaled(self, factor: float) -> "Mesh":
        return replace(self, triangles=self.triangles * factor)

    def vertices(self) -> Cloud:
        """Return the corners as a cloud, for a scan that its software saved as a mesh."""
        return Cloud.of(np.unique(self.triangles.reshape(-1, 3), axis=0))

    @property
    def area_vectors(self) -> Array:
        """Each triangle's outward normal times its area, (n, 3)."""
        a, b, c = self.triangles.transpose(1, 0, 2)
        return np.cross(b - a, c - a) / 2


def check_point_count(count: int) -> None:
    """Refuse a cloud past the limit; readers call this before they touch the data."""
    if count > MAX_POINTS:
        raise InputError(f"more than {MAX_POINTS:,} points in a cloud; thin or crop it first")


def check_triangle_count(count: int) -> None:
    """Refuse a mesh past the limit; readers call this before they touch the data."""
    if count > MAX_TRIANGLES:
        raise InputError(f"more than {MAX_TRIANGLES:,} faces in a mesh; export it more coarsely")

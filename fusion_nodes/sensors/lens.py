"""Lens models: between pixels and normalised points (x/z, y/z) of the optical frame."""

import math
from bisect import bisect_left
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array, BoolArray
from fusion_nodes.geometry.transform import Transform

MAX_PIXELS = 40_000_000
OUTLINE_RAYS = 1024

_MAX_RADIUS = 12.0
"""The largest normalised radius in any view: 85° off the axis."""
_NEWTON_STEPS = 20
_TABLE_SIZE = 4000


@dataclass(frozen=True, eq=False)
class Lens:
    """A camera's intrinsics.

    `size` is (width, height) and `matrix` (3, 3) the camera matrix, in pixels. `distortion` is
    OpenCV's k1, k2, p1, p2, k3, k4, k5, k6, s1 to s4 (thin prism), τx, τy (tilt), of which a tail
    may be left out; with `fisheye` it is the equidistant model's k1 to k4. `rectified_matrix`
    (3, 3) maps rays to the pixels of a rectified image, where that differs from `matrix`.
    `stereo_from_camera` holds ROS's R and the baseline in P: it places the camera in the rectified
    frame of a stereo pair's first camera.
    """

    size: tuple[int, int]
    matrix: Array
    distortion: tuple[float, ...] = ()
    fisheye: bool = False
    rectified_matrix: Array | None = None
    stereo_from_camera: Transform = field(default_factory=Transform.identity)

    def __post_init__(self) -> None:
        if not all(1 <= side <= 100_000 for side in self.size):
            raise InputError("size must be the image's width and height in pixels")
        for matrix in (self.matrix, self.rectified_matrix):
            if matrix is not None and not (
                (np.abs(matrix) < 1e7).all() and matrix[0, 0] >= 1 and matrix[1, 1] >= 1
            ):
                raise InputError("the camera matrix needs focal lengths in pixels; calibrate it")
        if not np.allclose([self.matrix[1, 0], *self.matrix[2]], [0, 0, 0, 1]):
            raise InputError("the camera matrix must read fx 0 cx, 0 fy cy, 0 0 1, row by row")
        if any(self.distortion[4 if self.fisheye else 14 :]):
            raise InputError("distortion has at most 14 values, or 4 for a fisheye lens")
        if not all(abs(value) < 1e6 for value in self.distortion):
            raise InputError("distortion holds a value that is not a plausible number")

    @classmethod
    def pinhole(cls, size: tuple[int, int], focal: float, *distortion: float) -> "Lens":
        """Build a lens with square pixels and a centred principal point."""
        matrix = np.array([[focal, 0, size[0] / 2], [0, focal, size[1] / 2], [0, 0, 1.0]])
        return cls(size, matrix, distortion)

    @classmethod
    def from_ros(
        cls, size: tuple[int, int], model: str, k: Array, d: Array, r: Array, p: Array
    ) -> "Lens":
        """Build a lens from the fields of `CameraInfo`, or of a ROS calibration file."""
        fisheye = model in ("equidistant", "fisheye")
        if not fisheye and model not in ("", "plumb_bob", "rational_polynomial"):
            raise InputError(
                "distortion_model must be plumb_bob, rational_polynomial or equidistant"
            )
        rectified, stereo = None, Transform.identity()
        if np.any(p):
            turn, p = np.reshape(r, (3, 3)) if np.any(r) else np.eye(3), np.reshape(p, (3, 4))
            with np.errstate(all="ignore"):
                rectified = p[:, :3] @ turn
            finite = np.isfinite(rectified).all() and np.isfinite(p).all()
            if not finite or np.linalg.matrix_rank(rectified) < 3:
                raise InputError("the projection matrix is singular; calibrate the camera")
            if not np.allclose(turn @ turn.T, np.eye(3), atol=1e-2):
                raise InputError("the rectification matrix is no rotation; calibrate the camera")
            left, _, right = np.linalg.svd(turn)
            stereo = Transform(left @ right, -np.linalg.solve(p[:, :3], p[:, 3]))
        matrix = np.array(k, dtype=float).reshape(3, 3)
        return cls(size, matrix, tuple(map(float, d)), fisheye, rectified, stereo)

    def scale_from(self, size: tuple[int, int]) -> float:
        """Return the factor from a resized image's pixels to ours; refuse any other change."""
        (width, height), factor = self.size, self.size[0] / size[0]
        if abs(factor * size[1] - height) > max(factor, 1):
            raise InputError(
                f"the image is {size[0]} × {size[1]}, but its calibration is for {width} × "
                f"{height}, which is another shape; calibrate at this size, or set detector_size"
            )
        return factor

    @cached_property
    def is_distorted(self) -> bool:
        return self.fisheye or any(self.distortion)

    @property
    def max_radius(self) -> float:
        """The normalised radius beyond which the formula folds points back into the image."""
        return self._radii[1][-1] if self.is_distorted else _MAX_RADIUS

    def project(self, points: Array) -> tuple[Array, Array]:
        """Return pixels (..., 2) of normalised points (..., 2), and ∂pixel/∂point (..., 2, 2)."""
        scale, centre = self.matrix[:2, :2], self.matrix[:2, 2]
        if not self.is_distorted:
            return points @ scale.T + centre, np.broadcast_to(scale, (*points.shape, 2))
        x, y, *entries = self._distort(points[..., 0], points[..., 1])
        slopes = np.stack(entries, axis=-1).reshape(*points.shape, 2)
        return np.stack([x, y], axis=-1) @ scale.T + centre, scale @ slopes

    def normalise(self, pixels: Array, rectified: bool = False) -> tuple[Array, Array, BoolArray]:
        """Undo `project` for pixels (n, 2).

        Returns the points, ∂pixel/∂point (n, 2, 2), and whether the lens can give each pixel.
        """
        if rectified and self.rectified_matrix is not None:
            return self._unrectify(pixels, self.rectified_matrix)
        scale = self.matrix[:2, :2]
        points = (pixels - self.matrix[:2, 2]) @ self._inverse_scale
        if rectified or not self.is_distorted:
            return points, scale[None].repeat(len(points), axis=0), np.ones(len(points), bool)
        # An image holds a few blobs, for which plain floats are several times faster than arrays.
        rows = np.array([self._undistort(x, y) for x, y in points.tolist()]).reshape(-1, 7)
        return rows[:, :2], scale @ rows[:, 2:6].reshape(-1, 2, 2), rows[:, 6] > 0

    def contains(self, points: Array) -> BoolArray:
        """Say which normalised points (..., 2) appear in the raw image."""
        x, y = points[..., 0], points[..., 1]
        inside = x * x + y * y <= self.max_radius**2
        x, y = np.where(inside, x, 0.0), np.where(inside, y, 0.0)
        if self.is_distorted:
            x, y = self._distort(x, y)[:2]
        (fx, skew, cx), (_, fy, cy), _ = self.matrix.tolist()
        u, v, (width, height) = fx * x + skew * y + cx, fy * y + cy, self.size
        return inside & (u >= -0.5) & (u <= width - 0.5) & (v >= -0.5) & (v <= height - 0.5)

    @cached_property
    def outline(self) -> tuple[Array, Array]:
        """The normalised point (2,) of the image's middle, and how far the image reaches from it.

        The reaches are along `OUTLINE_RAYS` directions, from -π on, and found by bisection.
        """
        middle = self.normalise(np.array([self.size]) / 2)[0][0]
        turns = (np.arange(OUTLINE_RAYS + 1) + 0.5) * math.tau / OUTLINE_RAYS - math.pi
        rays, angles = np.column_stack([np.cos(turns), np.sin(turns)]), np.zeros(len(turns))
        for step in math.pi / 4 * 0.5 ** np.arange(13):
            angles += step * self.contains(middle + np.tan(angles + step)[:, None] * rays)
        return middle, np.tan(angles)

    @cached_property
    def _inverse_scale(self) -> Array:
        return np.linalg.inv(self.matrix[:2, :2]).T

    @cached_property
    def _coefficients(self) -> tuple[float, ...]:
        return (*self.distortion, *[0.0] * 14)[:14]

    @cached_property
    def _tilt(self) -> list[float]:
        """The homography of a tilted sensor (Louhichi et al. 2007), row by row."""
        (cx, cy), (sx, sy) = np.cos(self._coefficients[12:]), np.sin(self._coefficients[12:])
        return np.array([cx, 0, 0, -sx * sy, cy, 0, sy, -cy * sx, cy * cx]).tolist()

    @cached_property
    def _radii(self) -> tuple[list[float], list[float]]:
        """Distorted radii and the radii that give them, for as long as both rise."""
        radii = np.tan(np.linspace(0, math.atan(_MAX_RADIUS), _TABLE_SIZE))
        with np.errstate(all="ignore"):
            distorted = radii * self._radial(radii * radii)[0]
            falling = np.flatnonzero(~(np.diff(distorted) > 0))
        end = falling[0] + 1 if len(falling) else len(radii)
        return distorted[:end].tolist(), radii[:end].tolist()

    def _radial(self, r2: Array | float) -> tuple[Any, Any]:
        """Return the radial factor, and its derivative by the squared radius `r2`."""
        k1, k2, p1, p2, k3, k4, k5, k6 = self._coefficients[:8]
        if self.fisheye:
            r = np.sqrt(r2 + 1e-12)
            angle = np.arctan(r)
            a2 = angle * angle
            factor = angle * (1 + a2 * (k1 + a2 * (k2 + a2 * (p1 + a2 * p2)))) / r
            slope = (1 + a2 * (3 * k1 + a2 * (5 * k2 + a2 * (7 * p1 + a2 * 9 * p2)))) / (1 + r2)
            return factor, (slope - factor) / (2 * r * r)
        below = 1 + r2 * (k4 + r2 * (k5 + r2 * k6))
        factor = (1 + r2 * (k1 + r2 * (k2 + r2 * k3))) / below
        rise = k1 + r2 * (2 * k2 + r2 * 3 * k3) - factor * (k4 + r2 * (2 * k5 + r2 * 3 * k6))
        return factor, rise / below

    def _distort(self, x: Array | float, y: Array | float) -> tuple[Array, ...]:
        """Return the distorted x and y, and the entries xx, xy, yx, yy of the Jacobian."""
        p1, p2 = (0.0, 0.0) if self.fisheye else self._coefficients[2:4]
        r2 = x * x + y * y
        factor, slope = self._radial(r2)
        u = x * factor + 2 * p1 * x * y + p2 * (r2 + 2 * x * x)
        v = y * factor + 2 * p2 * x * y + p1 * (r2 + 2 * y * y)
        ux = factor + 2 * x * x * slope + 2 * p1 * y + 6 * p2 * x
        uy = vx = 2 * x * y * slope + 2 * p1 * x + 2 * p2 * y
        vy = factor + 2 * y * y * slope + 6 * p1 * y + 2 * p2 * x
        if not any(self._coefficients[8:]):
            return u, v, ux, uy, vx, vy
        s1, s2, s3, s4 = self._coefficients[8:12]
        u, v = u + r2 * (s1 + r2 * s2), v + r2 * (s3 + r2 * s4)
        du, dv = 2 * (s1 + 2 * s2 * r2), 2 * (s3 + 2 * s4 * r2)
        ux, uy, vx, vy = ux + du * x, uy + du * y, vx + dv * x, vy + dv * y
        a, _, _, c, d, _, e, f, g = self._tilt
        w, wx, wy = e * u + f * v + g, e * ux + f * vx, e * uy + f * vy
        u, v = a * u / w, (c * u + d * v) / w
        return (
            u,
            v,
            (a * ux - u * wx) / w,
            (a * uy - u * wy) / w,
            (c * ux + d * vx - v * wx) / w,
            (c * uy + d * vy - v * wy) / w,
        )

    def _undistort(self, goal_x: float, goal_y: float) -> tuple[float, ...]:
        """Return x, y, the Jacobian's four entries and success, by Newton's method."""
        radius = math.hypot(goal_x, goal_y)
        distorted, radii = self._radii
        stretch = radii[min(bisect_left(distorted, radius), len(radii) - 1)] / (radius or 1.0)
        x, y, widest = goal_x * stretch, goal_y * stretch, self.max_radius
        for _ in range(_NEWTON_STEPS):
            if not math.hypot(x, y) <= widest:
                break
            got_x, got_y, xx, xy, yx, yy = map(float, self._distort(x, y))
            dx, dy, determinant = goal_x - got_x, goal_y - got_y, xx * yy - xy * yx
            if not determinant > 1e-9:
                break
            if abs(dx) + abs(dy) < 1e-10:
                return x, y, xx, xy, yx, yy, 1.0
            x += (yy * dx - xy * dy) / determinant
            y += (xx * dy - yx * dx) / determinant
        return 0.0, 0.0, 1.0, 0.0, 0.0, 1.0, 0.0

    @staticmethod
    def _unrectify(pixels: Array, matrix: Array) -> tuple[Array, Array, BoolArray]:
        inverse = np.linalg.inv(matrix)
        rays = pixels @ inverse[:, :2].T + inverse[:, 2]
        ahead = rays[:, 2] > 1e-3
        depths = np.where(ahead, rays[:, 2], 1.0)[:, None]
        slopes = (matrix[:2, :2] - pixels[:, :, None] * matrix[2, :2]) * depths[:, :, None]
        return rays[:, :2] / depths, slopes, ahead

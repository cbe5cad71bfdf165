"""Solids as meshes, and what a depth camera sees of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter
from scipy.spatial import Delaunay

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.rotations import exp_rotation
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.matcher.surfaces.shapes import Mesh

_CIRCLE_SIDES = 32
_NEAREST = 0.02
"""Metres. The camera sees nothing nearer."""

MACHINED_SIZE = (0.08, 0.05, 0.025)
MACHINED_HOLES = ((-0.022, -0.008, 0.008), (0.004, 0.012, 0.005), (0.026, -0.01, 0.006))
"""x, y and radius of the machined part's through holes."""


def block(size: Sequence[float], holes: Sequence[Sequence[float]] = ()) -> Mesh:
    """Return a box that stands on z = 0 about the z axis, drilled along z at (x, y, radius)."""
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * np.array(size[:2]) / 2
    return _prism(corners, size[2], holes)


def disc(radius: float, height: float, holes: Sequence[Sequence[float]] = ()) -> Mesh:
    """Return a cylinder that stands on z = 0 about the z axis, drilled as a `block` is."""
    return _prism(_circle(0.0, 0.0, radius), height, holes)


def machined_part() -> Mesh:
    """Return an 80 × 50 × 25 mm block with three holes, which leave it no symmetry."""
    return block(MACHINED_SIZE, MACHINED_HOLES)


def bracket() -> Mesh:
    """Return a 70 mm angle bracket with unequal legs, and a hole in its foot."""
    foot = block((0.07, 0.04, 0.008), [(0.015, 0.006, 0.007)])
    return joined(foot, placed(block((0.01, 0.04, 0.027)), (-0.03, 0, 0.008)))


def pebble() -> Mesh:
    """Return a smooth lump of about 90 mm that has no plane, cylinder or symmetry."""
    rings, sides = 16, 28
    up, around = np.meshgrid(
        np.linspace(0, math.pi, rings + 1), np.linspace(0, math.tau, sides + 1), indexing="ij"
    )
    x, y, z = np.sin(up) * np.cos(around), np.sin(up) * np.sin(around), np.cos(up)
    radii = 1 + 0.25 * x * y + 0.3 * x**3 + 0.2 * np.sin(4 * y + 1) * z + 0.15 * np.sin(5 * x)
    grid = np.stack([x, y, z], axis=-1) * radii[..., None] * (0.042, 0.03, 0.02)
    grid[..., 2] -= grid[..., 2].min()
    a, b, c, d = grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]
    return Mesh.of([np.stack([a, b, c], axis=2)[:-1], np.stack([a, c, d], axis=2)[1:]])


def pallet() -> Mesh:
    """Return a 1.2 × 0.8 m block pallet, board by board."""
    parts = []
    for y, width in ((-0.35, 0.1), (0.0, 0.145), (0.35, 0.1)):
        parts.append(placed(block((1.2, width, 0.022)), (0, y, 0)))
        for x in (-0.5275, 0.0, 0.5275):
            parts.append(placed(block((0.145, width, 0.078)), (x, y, 0.022)))
    parts += [placed(block((0.145, 0.8, 0.022)), (x, 0, 0.1)) for x in (-0.5275, 0.0, 0.5275)]
    boards = ((-0.3275, 0.145), (-0.164, 0.1), (0.0, 0.145), (0.164, 0.1), (0.3275, 0.145))
    parts += [placed(block((1.2, width, 0.022)), (0, y, 0.122)) for y, width in boards]
    return joined(*parts)


def floor(size: float) -> Mesh:
    """Return a square slab whose top is z = 0."""
    return placed(block((size, size, 0.02)), (0, 0, -0.02))


def placed(mesh: Mesh, position: ArrayLike, yaw: float = 0.0) -> Mesh:
    """Return the mesh turned by `yaw` about z, then shifted."""
    return Mesh(mesh.triangles @ exp_rotation([0.0, 0.0, yaw]).T + np.asarray(position))


def joined(*meshes: Mesh) -> Mesh:
    return Mesh(np.concatenate([mesh.triangles for mesh in meshes]))


def _circle(x: float, y: float, radius: float) -> Array:
    angles = np.arange(_CIRCLE_SIDES) * math.tau / _CIRCLE_SIDES
    return np.column_stack([x + radius * np.cos(angles), y + radius * np.sin(angles)])


def _prism(outline: Array, height: float, holes: Sequence[Sequence[float]]) -> Mesh:
    """Extrude a convex, anticlockwise outline with round holes."""
    loops = [outline] + [_circle(*hole)[::-1] for hole in holes]
    vertices = np.concatenate(loops)
    loop_of = np.repeat(np.arange(len(loops)), [len(loop) for loop in loops])
    # An empty circle's chords are Delaunay edges, so no triangle straddles a hole's rim.
    faces = Delaunay(vertices).simplices
    in_hole = (loop_of[faces] == loop_of[faces[:, :1]]).all(axis=1) & (loop_of[faces[:, 0]] > 0)
    lid = vertices[faces[~in_hole]]

    def at(points: Array, z: float) -> Array:
        return np.concatenate([points, np.full((*points.shape[:-1], 1), z)], axis=-1)

    following = np.concatenate([np.roll(loop, -1, axis=0) for loop in loops])
    a, b, c, d = at(vertices, 0), at(following, 0), at(following, height), at(vertices, height)
    walls = [np.stack([a, b, c], axis=1), np.stack([a, c, d], axis=1)]
    return Mesh(np.concatenate([at(lid, height), at(lid[:, ::-1], 0), *walls]))


def looking_at(target: ArrayLike, distance: float, azimuth: float, elevation: float) -> Transform:
    """Return `camera_from_world` for an upright optical frame that looks at `target`."""
    level = math.cos(elevation)
    back = np.array([level * math.cos(azimuth), level * math.sin(azimuth), math.sin(elevation)])
    right = np.array([-math.sin(azimuth), math.cos(azimuth), 0.0])
    axes = np.column_stack([right, np.cross(right, back), -back])
    return Transform(axes, np.asarray(target) + distance * back).inverse()


@dataclass(frozen=True)
class DepthCamera:
    """A pinhole camera. `noise` is the depth's sd in metres; `dropouts` a share of the pixels.

    `blur` is the sd in pixels by which it softens depth. A surface that it sees at more than
    `steepest` radians from its normal gives no return.
    """

    width: int = 640
    height: int = 480
    focal_length: float = 570.0
    noise: float = 0.001
    dropouts: float = 0.0
    blur: float = 0.0
    steepest: float = math.pi / 2

    @property
    def camera_matrix(self) -> Array:
        f = self.focal_length
        return np.array([[f, 0, (self.width - 1) / 2], [0, f, (self.height - 1) / 2], [0, 0, 1]])

    def scan(self, world: Mesh, camera_from_world: Transform, rng: np.random.Generator) -> Array:
        """Return an organised cloud (height, width, 3) in the optical frame, NaN where lost."""
        v, u = np.indices((self.height, self.width))
        rays = np.stack([u, v, np.ones_like(u)], axis=-1) @ np.linalg.inv(self.camera_matrix).T
        depth, cosines = self._render(camera_from_world.apply(world.triangles), rays)
        if self.blur:
            hit = np.isfinite(depth)
            total, weight = (
                gaussian_filter(each, self.blur) for each in (np.where(hit, depth, 0), 1.0 * hit)
            )
            depth[hit] = total[hit] / weight[hit]
        depth[cosines < math.cos(self.steepest) * np.linalg.norm(rays, axis=-1)] = np.inf
        depth += rng.normal(0.0, self.noise, depth.shape)
        depth[np.isinf(depth) | (rng.random(depth.shape) < self.dropouts)] = np.nan
        return rays * depth[..., None]

    def _render(self, triangles: Array, rays: Array) -> tuple[Array, Array]:
        """Return each ray's depth, and its product with the inward normal there."""
        depth, slants = np.full(rays.shape[:2], np.inf), np.zeros(rays.shape[:2])
        # A ray passes through a triangle if it is inside the three planes through the edges.
        edge_planes = np.cross(np.roll(triangles, -1, axis=1), triangles)
        facing = (edge_planes.sum(axis=1) * triangles[:, 0]).sum(axis=1) > 0
        for corners, planes in zip(triangles[facing], edge_planes[facing], strict=True):
            window = self._window(corners)
            sides = rays[window] @ planes.T
            inside = (sides[..., 0] >= 0) & (sides[..., 1] >= 0) & (sides[..., 2] >= 0)
            slant = np.maximum(sides[..., 0] + sides[..., 1] + sides[..., 2], 1e-300)
            reach = (planes.sum(axis=0) @ corners[0]) / slant
            nearer = inside & (reach > _NEAREST) & (reach < depth[window])
            depth[window][nearer] = reach[nearer]
            slants[window][nearer] = slant[nearer] / np.linalg.norm(planes.sum(axis=0))
        return depth, slants

    def _window(self, corners: Array) -> tuple[slice, slice]:
        if corners[:, 2].min() < _NEAREST:
            return slice(None), slice(None)
        pixels = (corners / corners[:, 2:]) @ self.camera_matrix.T
        low, high = np.maximum([pixels.min(axis=0), pixels.max(axis=0) + 1], 0).astype(int)
        return slice(low[1], high[1]), slice(low[0], high[0])

"""A surface as evenly spaced samples with normals."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from fusion_nodes.geometry.arrays import Array, IntArray

MIN_POINTS = 50
"""Fewer points or samples make no surface, of a model or of a scene."""
NEIGHBOURS = 12
"""A sample's normal comes from so many samples, itself included."""

_CHUNK = 2048
_CELL_BITS = 21
_WORST_ROUGHNESS = 0.3


@dataclass(frozen=True, eq=False)
class Surface:
    """n samples, about `spacing` metres apart."""

    points: Array
    normals: Array
    """(n, 3), unit."""
    weights: Array
    """(n,): how many measured points each sample is the mean of."""
    neighbours: IntArray
    """(n, NEIGHBOURS), the sample itself first."""
    roughness: Array
    """(n,): the neighbours' spread across the surface over their spread along it."""
    spacing: float
    noise: float
    """The typical distance of a sample from the plane of its neighbours."""
    tree: cKDTree

    def __len__(self) -> int:
        return len(self.points)

    @property
    def tolerance(self) -> float:
        """How far from a patch a sample may lie and still belong to it."""
        return max(0.5 * self.spacing, 3 * self.noise)

    @functools.cached_property
    def offsets(self) -> Array:
        """(n,): each sample's tangent plane's distance from the origin, along its normal."""
        return dot(self.points, self.normals)


def dot(a: Array, b: Array) -> Array:
    """Return the dot products along the last axis."""
    products = a * b
    if products.shape[-1] == 3:  # Several times as fast as einsum, and in any memory order.
        return products[..., 0] + products[..., 1] + products[..., 2]
    return products @ np.ones(products.shape[-1], products.dtype)


def lengths(vectors: Array) -> Array:
    return np.sqrt(dot(vectors, vectors))


def unit(vectors: Array) -> Array:
    """Return vectors (..., 3) of length one; a zero vector stays zero."""
    return vectors / np.maximum(lengths(vectors), 1e-30)[..., None]


def evenly(count: int, most: int) -> IntArray:
    """Return at most `most` of the indices below `count`, spread evenly."""
    return np.arange(count) if count <= most else np.arange(most) * count // most


def voxel_keys(points: Array, spacing: float) -> IntArray:
    """Return one number for each cube of side `spacing`; they repeat after two million cubes."""
    keys = np.zeros(len(points), dtype=np.int64)
    for coordinates in points.T:
        keys <<= _CELL_BITS
        keys |= np.floor(coordinates * (1 / spacing)).astype(np.int64) & ((1 << _CELL_BITS) - 1)
    return keys


def voxel_means(points: Array, spacing: float) -> tuple[Array, Array]:
    """Return the mean (m, 3) of the points in each occupied cube, and their number (m,)."""
    keys = voxel_keys(points, spacing)
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
    counts = np.diff(starts, append=len(keys)).astype(float)
    means = np.empty((len(starts), 3))
    for axis, coordinates in enumerate(points.T):
        means[:, axis] = np.add.reduceat(coordinates[order], starts) / counts
    return means, counts


def estimate_area(points: Array, count: int) -> tuple[float, float]:
    """Return the area that the points cover, in about `count` cubes, and the finest useful cube.

    The second is zero unless the points are too few to fill that many cubes.
    """
    some = points[evenly(len(points), 10 * count)]
    wanted = min(count, len(some) // 2)
    low, high = np.percentile(some[evenly(len(some), 2000)], [1, 99], axis=0)
    spacing = max(float(np.linalg.norm(high - low)) / math.sqrt(2 * wanted), 1e-6)
    for _ in range(4):
        keys = np.sort(voxel_keys(some, spacing))
        excess = (1 + np.count_nonzero(np.diff(keys))) / wanted
        spacing = max(spacing * math.sqrt(excess), 1e-6)
        if 0.9 < excess < 1.1:
            break
    return wanted * spacing**2, spacing if wanted < count else 0.0


def sample_cloud(points: Array, spacing: float, sensor: Array, most: int) -> Surface:
    """Return the cloud's surface, with normals towards `sensor`.

    The spacing grows where noise drowns the normals, for as long as that helps. Beyond `most`
    samples the farthest go, since they show the least detail.
    """
    surface = _nearest_samples(points, spacing, sensor, most)
    for factor in (1.6, 2.5):
        roughness = np.percentile(surface.roughness, 25)
        if roughness < _WORST_ROUGHNESS:
            break
        coarser = _nearest_samples(points, factor * spacing, sensor, most)
        if np.percentile(coarser.roughness, 25) > 0.85 * roughness:
            break
        surface = coarser
    surface.normals[dot(surface.normals, surface.points - sensor) > 0] *= -1
    return surface


def _nearest_samples(points: Array, spacing: float, sensor: Array, most: int) -> Surface:
    means, weights = voxel_means(points, spacing)
    if len(means) > most:
        nearest = np.sort(np.argpartition(lengths(means - sensor), most)[:most])
        means, weights = means[nearest], weights[nearest]
    return surface_of(means, weights, spacing)


def surface_of(points: Array, weights: Array, spacing: float) -> Surface:
    """Return the surface through samples that are already evenly spaced; normals have any sign."""
    tree = cKDTree(points, balanced_tree=False, compact_nodes=False)
    count = min(NEIGHBOURS, len(points))
    neighbours = np.empty((len(points), count), dtype=np.int32)
    normals, spreads = np.empty((len(points), 3)), np.empty((len(points), 2))
    for start in range(0, len(points), _CHUNK):
        part = slice(start, start + _CHUNK)
        near = neighbours[part] = tree.query(points[part], count)[1].reshape(-1, count)
        shares = weights[near]
        shares /= shares.sum(axis=1, keepdims=True)
        offsets = (points.take(near, axis=0) - points[part, None]) / spacing
        offsets -= shares[:, None] @ offsets
        scatter = (offsets * shares[..., None]).transpose(0, 2, 1) @ offsets
        normals[part], spreads[part] = flattest_directions(scatter)
    noise = spacing * float(np.median(spreads[:, 0]))
    roughness = spreads[:, 0] / np.maximum(spreads[:, 1], 1e-6) + (spreads[:, 1] < 1e-3)
    # Twelve samples on a square grid spread by one spacing; a sparser cloud sets its own.
    spacing *= max(1.0, float(np.median(spreads[:, 1])))
    return Surface(points, normals, weights, neighbours, roughness, spacing, noise, tree)


def flattest_directions(scatter: Array) -> tuple[Array, Array]:
    """Return the least eigenvector (n, 3) and the roots of the two least eigenvalues (n, 2).

    The trigonometric solution of the cubic is several times faster than LAPACK on 3 × 3 stacks.
    """
    xx, xy, xz, _, yy, yz, _, _, zz = np.ascontiguousarray(scatter.reshape(-1, 9).T)
    mean = (xx + yy + zz) / 3
    a, b, c = xx - mean, yy - mean, zz - mean
    size = np.sqrt((a * a + b * b + c * c + 2 * (xy * xy + xz * xz + yz * yz)) / 6) + 1e-30
    determinant = a * (b * c - yz * yz) - xy * (xy * c - yz * xz) + xz * (xy * yz - b * xz)
    angle = np.arccos(np.clip(determinant / (2 * size**3), -1, 1)) / 3
    least = mean + 2 * size * np.cos(angle + math.tau / 3)
    middle = mean + 2 * size * np.cos(angle - math.tau / 3)

    # Every row of the adjugate of (scatter - least) lies along the eigenvector.
    a, b, c = xx - least, yy - least, zz - least
    ab, ac, bc = xz * yz - xy * c, xy * yz - xz * b, xy * xz - a * yz
    rows = np.array(
        [[b * c - yz * yz, ab, ac], [ab, a * c - xz * xz, bc], [ac, bc, a * b - xy * xy]]
    )
    directions = rows[np.einsum("iin->in", rows).argmax(axis=0), :, np.arange(len(mean))]
    directions[lengths(directions) < 1e-100] = 0, 0, 1
    return unit(directions), np.sqrt(np.maximum(np.column_stack([least, middle]), 0))

"""How far sensors' recorded measurements are from each other, in standard deviations."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion_nodes.audiovisual.core.health.history import Paths, Rays, bracket
from fusion_nodes.geometry.arrays import Array, BoolArray

_AGREEING = 30.0
"""The squared misfit of a triangulated point, per ray, beyond which one ray is taken as false."""


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A source's `points` (n, 3) at increasing `times`, with `covariances` (n, 3, 3)."""

    times: Array
    points: Array
    covariances: Array

    def at(self, times: Array) -> tuple[Array, Array, BoolArray]:
        """Return the points at `times`, the indices of their covariances, and which are known."""
        after, late, known = bracket(self.times, times)
        late = late[..., None]
        return self.points[after - 1] * (1 - late) + self.points[after] * late, after, known


def epipolar_errors(a: Rays, b: Rays) -> tuple[Array, Array]:
    """Return by how much simultaneous rays miss one plane, and a's share of that variance."""
    baseline = b.origins - a.origins
    normal_a, normal_b = np.cross(baseline, b.rays), np.cross(baseline, a.rays)
    from_a = a.errors**2 * (normal_a * normal_a).sum(axis=-1)
    total = from_a + b.errors**2 * (normal_b * normal_b).sum(axis=-1) + 1e-30
    return (a.rays * normal_a).sum(axis=-1) / np.sqrt(total), from_a / total


def triangulate(cameras: Sequence[Rays], times: Array) -> tuple[Trajectory, BoolArray]:
    """Return the points that two or more cameras agree on, and at which of `times` they do."""
    views = [camera.at(times) for camera in cameras]
    watching = np.array([seen for _, seen in views])
    origins, rays = (np.array([getattr(v, part) for v, _ in views]) for part in ("origins", "rays"))
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True) + 1e-30
    across = np.eye(3) - rays[..., None] * rays[..., None, :]
    precisions = watching / np.array([view.errors for view, _ in views]) ** 2
    distances = np.ones(watching.shape)
    for _ in range(2):
        weighted = across * (precisions / distances**2)[..., None, None]
        information = weighted.sum(axis=0)
        floor = 1e-9 * np.einsum("nii->n", information) + 1e-9
        covariances = np.linalg.inv(information + floor[:, None, None] * np.eye(3))
        pulls = np.einsum("cnij,cnj->ni", weighted, origins - origins[0])
        points = origins[0] + np.einsum("nij,nj->ni", covariances, pulls)
        distances = np.maximum(np.linalg.norm(points - origins, axis=-1), 0.1)
    misfits = np.einsum("cni,cnij,cnj->n", points - origins, weighted, points - origins)
    counts = watching.sum(axis=0)
    good = (counts > 1) & (misfits < _AGREEING * counts)
    return Trajectory(times[good], points[good], covariances[good]), good


def path_errors(
    paths: Paths, source: Trajectory, offset: Array | float
) -> tuple[Array, Array, BoolArray]:
    """Return path errors in metres with this clock offset, their gradients, and which are known."""
    points, _, known = source.at(paths.times + offset)
    offsets = points[..., None, :] - paths.ends
    distances = np.sqrt((offsets * offsets).sum(axis=-1)) + 1e-9
    units = offsets / distances[..., None]
    errors = paths.paths - distances[..., 0] + distances[..., 1]
    return errors, units[..., 0, :] - units[..., 1, :], known


def drift_and_scatter(errors: Array, block: int = 12) -> tuple[float, float]:
    """Split errors (n, k) into the typical size of what persists, and that of what does not."""
    blocks = errors[: len(errors) // block * block].reshape(-1, block, errors.shape[1])
    middles = np.median(blocks, axis=1, keepdims=True)
    drift = np.median(np.linalg.norm(middles, axis=2))
    return float(drift), float(np.median(np.linalg.norm(blocks - middles, axis=2)))

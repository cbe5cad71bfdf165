"""Planes and cylinders through weighted points, and how well the points fix them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.matcher.surfaces.surface import dot, lengths, unit

_OCTAGON = np.array([[math.cos(k * math.tau / 8), math.sin(k * math.tau / 8)] for k in range(8)])


def basis_across(direction: Array) -> Array:
    """Return rows a, b (2, 3) with a × b = the unit `direction`; plain floats, for inner loops."""
    x, y, z = direction.tolist()
    sign = math.copysign(1.0, z)
    k = -1 / (sign + z)
    return np.array(
        [[1 + sign * x * x * k, sign * x * y * k, -sign * x], [x * y * k, sign + y * y * k, -y]]
    )


def frames_of(first: Array, second: Array) -> Array:
    """Return axes (n, 3, 3) as columns: the unit `first` (n, 3), a normal to both, and a third."""
    normal = unit(np.cross(first, second))
    return np.stack([first, normal, np.cross(first, normal)], axis=2)


@dataclass(frozen=True, eq=False)
class Fit:
    """A plane with its outward normal, or a cylinder with its axis."""

    point: Array
    direction: Array
    radius: float = 0.0
    """Zero for a plane, and negative for a hole."""

    @property
    def is_plane(self) -> bool:
        return self.radius == 0

    def radial(self, points: Array) -> Array:
        """Return the points' offsets (n, 3) from the axis."""
        offsets = points - self.point
        return offsets - np.outer(offsets @ self.direction, self.direction)

    def compare(self, points: Array, normals: Array) -> tuple[Array, Array]:
        """Return each point's height above the surface, and its normal's cosine with the fit's."""
        if self.is_plane:
            return points @ self.direction - self.point @ self.direction, normals @ self.direction
        radial = self.radial(points)
        reach = math.copysign(1.0, self.radius) * np.maximum(lengths(radial), 1e-150)
        return reach - self.radius, dot(radial, normals) / reach

    def centred_at(self, point: Array) -> "Fit":
        """Return the same surface, with its own point as near to `point` as it can be."""
        along = (point - self.point) @ self.direction * self.direction
        return replace(self, point=point - along if self.is_plane else self.point + along)

    def transformed(self, target_from_source: Transform) -> "Fit":
        rotation = target_from_source.rotation
        return Fit(target_from_source.apply(self.point), rotation @ self.direction, self.radius)

    def extremes(self, points: Array) -> Array:
        """Return (8, 3): the outermost points in order round a plane, or an axis's two ends."""
        offsets = points - self.point
        if self.is_plane:
            across = basis_across(self.direction)
            flat = offsets @ across.T
            spread = flat - flat.mean(axis=0)
            (xx, xy), (_, yy) = spread.T @ spread
            turn = math.atan2(2 * xy, xx - yy) / 2
            compass = _OCTAGON @ [
                [math.cos(turn), math.sin(turn)],
                [-math.sin(turn), math.cos(turn)],
            ]
            return self.point + flat[(compass @ flat.T).argmax(axis=1)] @ across
        along = offsets @ self.direction
        return self.point + np.outer([along.min(), along.max()] * 4, self.direction)


@dataclass(frozen=True, eq=False)
class Measurement:
    """A fit with the covariance (6, 6) of its point and direction, and its points' extremes."""

    fit: Fit
    covariance: Array
    extremes: Array


def measure(points: Array, weights: Array, start: Fit, keep_radius: bool = False) -> Measurement:
    """Fit a surface of the same kind and side as `start`."""
    if start.is_plane:
        fit = fit_plane(points, weights, start.direction)
    else:
        fit = fit_cylinder(points, weights, start, keep_radius=keep_radius)
    return _measurement(fit, points, weights, keep_radius)


def fit_plane(points: Array, weights: Array, outward: Array) -> Fit:
    """Return the plane of least squared distance, with its normal on the side of `outward`."""
    centre = weights @ points / weights.sum()
    offsets = points - centre
    normal = np.linalg.eigh((offsets.T * weights) @ offsets)[1][:, 0]
    return Fit(centre, normal if normal @ outward >= 0 else -normal)


def best_plane(corners: Array, points: Array, slack: Array | float) -> tuple[Array, float]:
    """Return the normal and offset of the triangle (3, k, 3) on whose plane most `points` lie.

    That is RANSAC. The offset is NaN if no triangle has an area.
    """
    first, second, third = corners
    normals = unit(np.cross(second - first, third - first))
    offsets = np.where(lengths(normals) > 0.5, dot(normals, first), np.nan)
    best = (np.abs(points @ normals.T - offsets) < np.reshape(slack, (-1, 1))).sum(axis=0).argmax()
    return normals[best], offsets[best]


def guess_cylinder(points: Array, normals: Array) -> Fit | None:
    """Return the cylinder along which the normals turn, or None if they do not turn so."""
    axis = np.linalg.eigh(normals.T @ normals)[1][:, 0]
    centre, mean_normal = points.mean(axis=0), normals.mean(axis=0)
    offsets, turns = Fit(centre, axis).radial(points), normals - mean_normal
    together, spread, turning = (offsets * turns).sum(), (offsets**2).sum(), (turns**2).sum()
    if not together**2 > 0.4 * spread * turning > 0:
        return None
    radius = float(spread / together)
    return Fit(centre - radius * mean_normal, axis, radius)


def fit_cylinder(
    points: Array, weights: Array, start: Fit, steps: int = 3, keep_radius: bool = False
) -> Fit:
    """Return the cylinder of least squared distance, by Gauss-Newton steps from `start`."""
    fit = start.centred_at(weights @ points / weights.sum())
    for _ in range(steps):
        jacobian, residuals, across = _linearised(fit, points, keep_radius)
        step = _inverse((jacobian.T * weights) @ jacobian) @ ((weights * residuals) @ jacobian)
        size = abs(fit.radius) + (0.0 if keep_radius else step[4])
        if not 0 < size < 1e3 * abs(start.radius):
            break
        direction = unit(fit.direction + step[2:4] @ across)
        fit = Fit(fit.point + step[:2] @ across, direction, math.copysign(size, fit.radius))
    return fit


def _measurement(fit: Fit, points: Array, weights: Array, keep_radius: bool) -> Measurement:
    """Return the fit with its uncertainty, as its residuals show it.

    Residuals that neighbours share, as from a warped surface, do not average out. They are
    measured by summing over tiles of the patch, and raise the covariance by that factor.
    """
    jacobian, residuals, across = _linearised(fit, points, keep_radius)
    unknowns = jacobian.shape[1]
    variance = weights @ residuals**2 / max(len(points) - unknowns, 1)
    tiles = _tiles(points)
    sums, totals = np.bincount(tiles, weights * residuals), np.bincount(tiles, weights)
    shared = (sums[totals > 0] ** 2 / totals[totals > 0]).sum()
    excess = max(shared / max(np.count_nonzero(totals) - unknowns, 1) - variance, 0.0)
    inner = (variance + excess) * _inverse((jacobian.T * weights) @ jacobian)

    outer = np.zeros((6, unknowns))
    if fit.is_plane:
        outer[:3, 0], outer[3:, 1:] = fit.direction, across.T
    else:
        outer[:3, :2] = outer[3:, 2:4] = across.T
    return Measurement(fit, outer @ inner @ outer.T, fit.extremes(points))


def _linearised(fit: Fit, points: Array, keep_radius: bool) -> tuple[Array, Array, Array]:
    """Return J, r and two directions across the fit's own; a change d leaves residuals r - J d."""
    across = basis_across(fit.direction)
    offsets = points - fit.point
    flat, along = offsets @ across.T, offsets @ fit.direction
    ones = np.ones((len(points), 1))
    if fit.is_plane:
        return np.hstack([ones, -flat]), along, across
    outward = unit(flat)
    columns = [outward, outward * along[:, None]] + ([] if keep_radius else [ones])
    return np.hstack(columns), lengths(flat) - abs(fit.radius), across


def _inverse(information: Array) -> Array:
    """Invert, giving what the points cannot tell a huge but finite variance."""
    ridge = 1e-9 * information.diagonal() + 1e-12 * information[0, 0] + 1e-30
    return np.linalg.inv(information + np.diag(ridge))


def _tiles(points: Array) -> Array:
    """Number the points by 4 × 4 tiles of about equal count along the patch's two long axes."""
    offsets = points - points.mean(axis=0)
    axes = np.linalg.eigh(offsets.T @ offsets)[1][:, 1:]
    ranks = (offsets @ axes).argsort(axis=0).argsort(axis=0)
    return (4 * ranks // len(points)) @ [4, 1]

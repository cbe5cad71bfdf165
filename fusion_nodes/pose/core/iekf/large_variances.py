"""Degrees of freedom written as large eigenvalues of a variance matrix.

Section 2.2 builds such a matrix in three ways; sections 3.1 to 3.3 apply the simplest to
patches and to prior knowledge. Lengths are in metres and directions are unit vectors (3,).
"""

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.rotations import perpendicular_basis
from fusion_nodes.pose.core.iekf.enclosing_ellipse import enclosing_ellipse
from fusion_nodes.pose.core.iekf.equations import point_on_line
from fusion_nodes.pose.core.iekf.filter import DIFFUSE_FACTOR, Gaussian, concatenate, update


def on_line_by_propagation(end: Gaussian, direction: Gaussian, distance: Gaussian) -> Gaussian:
    """Return the point e + λd with its first-order variance E + Λ d dᵀ + λ² D (equation 3)."""
    along, d = distance.mean[0], direction.mean
    slide = distance.covariance[0, 0] * np.outer(d, d)
    return Gaussian(end.mean + along * d, end.covariance + slide + along**2 * direction.covariance)


def on_line_by_filter(end: Gaussian, direction: Gaussian, distance: Gaussian) -> Gaussian:
    """Return the same point by one update of a vague start, with equation 1 as the measurement."""
    observation = concatenate(end, direction, distance)
    along = distance.mean[0]
    vague_sd = DIFFUSE_FACTOR * np.sqrt((1 + along**2) * observation.covariance.trace())
    start = Gaussian.isotropic(end.mean + along * direction.mean, vague_sd)
    return update(start, observation, point_on_line)


def rotated_diagonal(direction: Array, sd_along: float, sd_across: float) -> Array:
    """Return Φ diag(across², across², along²) Φᵀ, where Φ turns the z axis into `direction`."""
    axes = np.column_stack([perpendicular_basis(direction), direction])
    return (axes * np.square([sd_across, sd_across, sd_along])) @ axes.T


def unit_vector(direction: Array, sd: float) -> Gaussian:
    """Return a direction known to `sd` radians; its variance is singular along itself."""
    return Gaussian(direction, rotated_diagonal(direction, 0.0, sd))


def planar_patch(outline: Array, normal: Array) -> Gaussian:
    """Section 3.1: a central point, spread over the least ellipse around `outline` (n, 3)."""
    basis, middle = perpendicular_basis(normal), outline.mean(axis=0)
    centre, shape = enclosing_ellipse((outline - middle) @ basis)
    return Gaussian(middle + basis @ centre, basis @ shape @ basis.T)


def cylindrical_patch(centre: Array, axis: Array, half_length: float) -> Gaussian:
    """Section 3.2: the middle of a cylinder's axis, spread along the model's axis."""
    return Gaussian(centre, rotated_diagonal(axis, half_length, 0.0))


def somewhere_on_plane(point: Array, normal: Array, size: float, sd: float) -> Gaussian:
    """Section 3.3, case 1: a scene point on a bench of `size`, whose height is known to `sd`."""
    return Gaussian(point, rotated_diagonal(normal, sd, size))

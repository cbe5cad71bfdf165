"""Estimating and predicting with the filter: sections 3.4 to 3.6, and the rotation of section 4.

A pose is a Gaussian over (r, t), a rotation vector and a translation in metres, that maps model
to scene coordinates. A pair is two Gaussians (3,): the scene's feature, then the model's.
"""

from collections.abc import Sequence

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.rotations import exp_rotation, log_rotation, nearest_rotation
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.iekf import equations
from fusion_nodes.pose.core.iekf.filter import (
    DIFFUSE_FACTOR,
    Equation,
    Gaussian,
    concatenate,
    update,
)

Pair = tuple[Gaussian, Gaussian]

UNKNOWN_ROTATION_SD = 1.0
"""Radians."""
UNKNOWN_TRANSLATION_SD = 100.0
"""Metres."""


def as_transform(pose: Gaussian) -> Transform:
    return Transform(exp_rotation(pose.mean[:3]), pose.mean[3:])


def as_vector(transform: Transform) -> Array:
    return np.concatenate([log_rotation(transform.rotation), transform.translation])


def svd_rotation(scene: Array, model: Array) -> Array:
    """Return the rotation vector that best turns the vectors `model` (n, 3) into `scene`."""
    return log_rotation(nearest_rotation(scene.T @ model))


def estimate_rotation(directions: Sequence[Pair], start: Array | None = None) -> Gaussian:
    """Estimate a rotation vector from matched directions (Appendix A).

    The `start`, by default the SVD's, gets a large variance, and the first two pairs go in
    together (section 4).
    """
    if start is None:
        means = np.reshape([[v.mean, u.mean] for v, u in directions], (-1, 2, 3))
        start = svd_rotation(means[:, 0], means[:, 1])
    rotation = Gaussian.isotropic(start, UNKNOWN_ROTATION_SD)
    pairs = [(_with_radial_variance(seen), modelled) for seen, modelled in directions]
    groups = [pairs[:2], *([pair] for pair in pairs[2:])] if pairs else []
    for group in groups:
        observation = concatenate(*(part for pair in group for part in pair))
        rotation = update(rotation, observation, equations.matched_directions)
    return rotation


def with_unknown_translation(rotation: Gaussian) -> Gaussian:
    """Return the pose from which section 3.4 starts."""
    return concatenate(rotation, Gaussian.isotropic(np.zeros(3), UNKNOWN_TRANSLATION_SD))


def add_point(pose: Gaussian, pair: Pair) -> Gaussian:
    """Refine a pose by matched points, either of which may have large variances (Appendix C)."""
    return update(pose, concatenate(*pair), equations.matched_points)


def estimate_pose(
    directions: Sequence[Pair], points: Sequence[Pair], start: Array | None = None
) -> Gaussian:
    """Section 3.4: the rotation from all directions, then each pair of points in turn."""
    pose = with_unknown_translation(estimate_rotation(directions, start))
    for pair in points:
        pose = add_point(pose, pair)
    return pose


def add_subcomponent(
    camera_from_parent: Gaussian | None, camera_from_sub: Gaussian, parent_from_sub: Gaussian
) -> Gaussian:
    """Section 3.5: invert, compose and merge in one update (Appendix E). None is no pose yet."""
    observation = concatenate(camera_from_sub, parent_from_sub)
    if camera_from_parent is None:
        mean = as_vector(as_transform(camera_from_sub) @ as_transform(parent_from_sub).inverse())
        return _from_diffuse_prior(mean, observation, equations.parent_from_subcomponent)
    return update(camera_from_parent, observation, equations.parent_from_subcomponent)


def predict_direction(pose: Gaussian, direction: Gaussian) -> Gaussian:
    """Section 3.6: where a model direction points in the scene (Appendix B)."""
    rotation = Gaussian(pose.mean[:3], pose.covariance[:3, :3])
    mean = exp_rotation(rotation.mean) @ direction.mean
    return _from_diffuse_prior(mean, concatenate(rotation, direction), equations.rotated_direction)


def predict_point(pose: Gaussian, point: Gaussian) -> Gaussian:
    """Section 3.6: where in the scene to look for a model point (Appendix D)."""
    mean = as_transform(pose).apply(point.mean)
    return _from_diffuse_prior(mean, concatenate(pose, point), equations.transformed_point)


def predict_subcomponent(camera_from_parent: Gaussian, parent_from_sub: Gaussian) -> Gaussian:
    """Section 3.6: the pose at which to look for a subcomponent (Appendix F)."""
    mean = as_vector(as_transform(camera_from_parent) @ as_transform(parent_from_sub))
    observation = concatenate(camera_from_parent, parent_from_sub)
    return _from_diffuse_prior(mean, observation, equations.subcomponent_from_parent)


def predict_pixel(point: Gaussian, projection: Array) -> Gaussian:
    """Section 3.6: a scene point's range of image positions, through a camera matrix (3, 4)."""
    *scaled, depth = projection @ np.append(point.mean, 1.0)
    pixel = np.array(scaled) / depth
    jacobian = (projection[:2, :3] - np.outer(pixel, projection[2, :3])) / depth
    return Gaussian(pixel, jacobian @ point.covariance @ jacobian.T)


def _from_diffuse_prior(mean: Array, observation: Gaussian, equation: Equation) -> Gaussian:
    """Update from a prior so wide that the result does not depend on it."""
    by_observation = equation(mean, observation.mean)[2]
    spread = np.trace(by_observation @ observation.covariance @ by_observation.T)
    return update(Gaussian.isotropic(mean, DIFFUSE_FACTOR * np.sqrt(spread)), observation, equation)


def _with_radial_variance(direction: Gaussian) -> Gaussian:
    """Widen a unit vector's singular variance, which would force the model's onto it exactly."""
    along = direction.covariance.trace() * np.outer(direction.mean, direction.mean)
    return Gaussian(direction.mean, direction.covariance + along)

"""What the pose tests share."""

import dataclasses

import numpy as np

from fusion_nodes.geometry.gaussians import chi_square_quantile, squared_mahalanobis
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose import Pairings, PoseParameters
from fusion_nodes.pose.core.patches import isotropic_covariances
from fusion_nodes.pose.simulation.pairings import faces, pose_error

X, Y, Z = np.eye(3)
ORIGIN = np.zeros(3)
BOX = faces(X, Y, Z)
CUBE = faces(X, Y, Z, -X, -Y, -Z)
IDENTITY = Transform.identity()
NO_FLOORS = {"floor_position": 0.0, "floor_rotation": 0.0}
INDEPENDENT = PoseParameters(**NO_FLOORS)
"""For simulated sightings that share no error."""


def exactly(model, truth=IDENTITY, scene=None, **changes):
    """Pair patches with noise-free sightings that claim 1 mm and 0.01 rad."""
    seen = (model if scene is None else scene).transformed(truth)
    noise = {"covariances": isotropic_covariances(0.001, 0.01, len(model))}
    return Pairings.of(model, dataclasses.replace(seen, **{**noise, **changes}))


def with_scene(pairings, **changes):
    return dataclasses.replace(pairings, scene=dataclasses.replace(pairings.scene, **changes))


def assert_pose(pose, truth, atol=1e-7):
    np.testing.assert_allclose(pose.rotation, truth.rotation, atol=atol)
    np.testing.assert_allclose(pose.translation, truth.translation, atol=atol)


def assert_honest(results):
    """Hold (estimate, truth) pairs to a mean NEES of 6 and 95% coverage, within 3.5 sd."""
    squares = np.array([squared_mahalanobis(pose_error(e, t), e.covariance) for e, t in results])
    count = len(squares)
    assert sum(bool(e.reason or e.free_motions) for e, _ in results) <= count // 100
    assert abs(np.minimum(squares, 30).mean() - 6) < 3.5 * np.sqrt(12 / count)
    inside = np.mean(squares < chi_square_quantile(0.95, 6))
    assert abs(inside - 0.95) < 3.5 * np.sqrt(0.05 * 0.95 / count)


def mentions(estimate, words):
    return any(words in text for text in (estimate.reason, *estimate.warnings))

"""Where to look for the patches that were not seen (section 3.6), and which would tell most."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray
from fusion_nodes.geometry.rotations import skew
from fusion_nodes.pose.core.model import Model
from fusion_nodes.pose.core.patches import HAS_POINT, Pairings, Patches, isotropic_covariances
from fusion_nodes.pose.core.result import FREE_VARIANCE, ROTATION, TRANSLATION, PoseEstimate
from fusion_nodes.pose.core.solver.constraints import Constraints, states_of, tangents_of
from fusion_nodes.pose.core.solver.noise import Noise
from fusion_nodes.pose.core.uncertainty import free_twists

_RIVAL_GATE = 25.0
"""The chi-square from which a sighting tells a rival from the estimate."""


@dataclass(frozen=True, eq=False)
class Prediction:
    patches: Patches
    """In the scene frame, the most useful first. Their covariances are the search regions."""
    gains: Array
    """(n,): the information gain, in nats, of observing each patch with the usual noise."""


def predict_patches(patches: Patches, estimate: PoseEstimate) -> Patches:
    """Return model patches in the scene frame, with the covariances of where they may be."""
    placed = patches.transformed(estimate.pose)
    jacobians = np.zeros((len(placed), 6, 6))
    jacobians[:, :3, :3] = np.eye(3)
    jacobians[:, :3, 3:] = -skew(placed.points - estimate.centre)
    jacobians[:, 3:, 3:] = -skew(placed.directions)
    spread = placed.covariances + jacobians @ estimate.fixed_covariance @ jacobians.swapaxes(1, 2)
    turns = [motion for motion in estimate.free_motions if motion.kind == ROTATION]
    for slide in (motion for motion in estimate.free_motions if motion.kind == TRANSLATION):
        spread[:, :3, :3] += FREE_VARIANCE * np.outer(slide.direction, slide.direction)
    if turns:
        axis = turns[0].direction if len(turns) == 1 else None
        spread[:, :3, :3] += _swept(placed.points - turns[0].point, axis)
        spread[:, :3, :3] += (3 * turns[0].pitch) ** 2 * np.outer(*[turns[0].direction] * 2)
        spread[:, 3:, 3:] += _swept(placed.directions, axis)
    return dataclasses.replace(placed, covariances=(spread + spread.swapaxes(1, 2)) / 2)


def _swept(vectors: Array, axis: Array | None) -> Array:
    """Return (n, 3, 3) covariances whose 95% regions hold the vectors after any turn.

    A large variance along the tangent would miss the far side of the circle.
    """
    if axis is None:
        return 2 / 3 * (vectors**2).sum(axis=1)[:, None, None] * np.eye(3)
    radial = vectors - np.outer(vectors @ axis, axis)
    tangent = radial @ skew(axis).T
    return 1.5 * radial[:, :, None] * radial[:, None] + 0.5 * tangent[:, :, None] * tangent[:, None]


def predict_unmatched(model: Model, estimate: PoseEstimate, limit: int) -> Prediction:
    """Return up to `limit` of the model's patches that no inlier is a sighting of."""
    if estimate.reason or not len(model.patches) or not limit:
        return Prediction(Patches.empty(), np.zeros(0))
    seen = estimate.pairings[estimate.supporting]
    patches = model.patches[~_is_among(model.patches, seen.model, by_id=not model.symmetries)]
    if not (len(patches) and len(seen)):
        return Prediction(Patches.empty(), np.zeros(0))
    gains = _gains(patches, seen, estimate)
    order = np.argsort(-np.round(gains, 6), kind="stable")[:limit]
    return Prediction(predict_patches(patches[order], estimate), gains[order])


def _is_among(patches: Patches, others: Patches, by_id: bool) -> BoolArray:
    """Match by name, or by place, since a symmetry moves a patch to where another one is."""
    names = set(others.ids.tolist()) - {""} if by_id else set()
    found = np.array([name in names for name in patches.ids.tolist()], dtype=bool)
    if by_id and all(others.ids):
        return found
    from scipy.spatial import cKDTree

    size = float(np.ptp(patches.points, axis=0).max()) or 1.0

    def keys(each: Patches) -> Array:
        axes = (each.directions[:, :, None] * each.directions[:, None]).reshape(-1, 9)
        return np.hstack([each.kinds[:, None], each.points / size, axes])

    return found | (cKDTree(keys(others)).query(keys(patches))[0] < 0.02)


def _gains(patches: Patches, seen: Pairings, estimate: PoseEstimate) -> Array:
    noise = Noise(seen)
    usual = [
        np.sqrt(np.median(variances[degrees > 0])) if degrees.any() else fallback
        for variances, degrees, fallback in zip(
            noise.variances, noise.degrees, (0.001, 0.01), strict=True
        )
    ]
    sightings = dataclasses.replace(
        patches.transformed(estimate.pose),
        covariances=isotropic_covariances(usual[0], usual[1], len(patches)),
    )
    centres = np.concatenate([estimate.pose.inverse().apply(estimate.centre), estimate.centre])
    constraints = Constraints(
        Noise(Pairings.of(patches, sightings)), HAS_POINT[patches.kinds], centres=centres
    )
    tangents = tangents_of(estimate.pose.rotation, np.zeros(3))[:, :6]
    jacobians = constraints.apply(tangents.T).transpose(2, 1, 0)
    # A free motion counts as unknown to a metre or a radian.
    free = free_twists(estimate.free_motions, estimate.centre)
    spread = jacobians @ (estimate.fixed_covariance + free @ free.T) @ jacobians.swapaxes(1, 2)
    gains = np.log1p(np.maximum(np.linalg.eigvalsh(spread), 0.0)).sum(axis=1) / 2
    if estimate.rivals:
        states = [
            states_of(rival.rotation, constraints.centred(rival)) for rival in estimate.rivals
        ]
        survivors = ((constraints.apply(np.array(states)) ** 2).sum(axis=1) < _RIVAL_GATE).sum(
            axis=0
        )
        gains += np.log((1 + len(states)) / (1 + survivors))
    return gains

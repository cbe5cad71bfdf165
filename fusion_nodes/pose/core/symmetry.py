"""A model's declared symmetries: poses that differ by one are the same placement."""

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.model import Model
from fusion_nodes.pose.core.result import ROTATION, FreeMotion
from fusion_nodes.pose.core.solver.fitting import Fit, angle_towards
from fusion_nodes.pose.core.solver.solutions import same_pose

_SAME_AXIS = 0.1
"""Radians, and also a share of the patches' spread."""


def nearest_symmetry(model: Model, pose: Transform, rotation: Array) -> Transform:
    """Return the symmetry g for which `pose @ g` has the rotation nearest to `rotation`."""
    return max(
        (_spun(model, pose, member, rotation) for member in model.symmetry_group),
        key=lambda member: np.vdot(pose.rotation @ member.rotation, rotation),
    )


def _spun(model: Model, pose: Transform, member: Transform, rotation: Array) -> Transform:
    """Return `member`, followed by the best turn about each axis of revolution."""
    axes = [symmetry for symmetry in model.symmetries if not symmetry.order]
    for symmetry in axes * (1 if len(axes) < 2 else 8):  # Two axes make a ball, by iteration.
        present = pose.rotation @ member.rotation
        angle = angle_towards(present, rotation, present @ symmetry.direction)
        member = member @ symmetry.turn(angle)
    return member


def is_same_placement(model: Model, fit: Fit, other: Transform) -> bool:
    """Say whether `other` is the fit's pose, but for noise, free motions and symmetries."""
    if same_pose(fit, other):
        return True
    return bool(model.symmetries) and any(
        same_pose(fit, other @ _spun(model, other, member, fit.rotation))
        for member in model.symmetry_group
    )


def split_motions(
    model: Model, fit: Fit, pose: Transform
) -> tuple[tuple[FreeMotion, ...], tuple[FreeMotion, ...]]:
    """Return the free motions that matter, and the model's axes of revolution at `pose`."""
    motions = fit.freedom.motions(fit.constraints.scene_centre)
    axes = tuple(
        FreeMotion(ROTATION, pose.apply(symmetry.point), pose.rotation @ symmetry.direction)
        for symmetry in model.symmetries
        if not symmetry.order
    )
    if not axes:
        return motions, axes
    slides = fit.freedom.slides
    error = np.sqrt(fit.covariance[:3, :3].trace())
    tolerance = _SAME_AXIS * fit.constraints.spreads[0] + 4 * error

    def is_declared(motion: FreeMotion, axis: FreeMotion) -> bool:
        apart = axis.point - motion.point
        apart -= slides @ (apart @ slides)
        # Two axes of revolution make a ball, which no turn about its centre changes.
        along = len(axes) > 1 or abs(motion.direction @ axis.direction) > np.cos(_SAME_AXIS)
        return bool(along and np.linalg.norm(np.cross(apart, motion.direction)) <= tolerance)

    kept = [m for m in motions if m.kind != ROTATION or not is_declared(m, axes[0])]
    return tuple(kept), axes

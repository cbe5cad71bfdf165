"""Draw a pose estimate: the model at its pose, what was seen, and what is still unknown."""

import math

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.gaussians import chi_square_quantile
from fusion_nodes.geometry.rotations import exp_rotation, skew
from fusion_nodes.pose.core.model import Model
from fusion_nodes.pose.core.patches import (
    CYLINDER,
    DIRECTION,
    HAS_DIRECTION,
    IS_AXIS,
    IS_POINT,
    PLANE,
    RAY,
    SPHERE,
    Patches,
)
from fusion_nodes.pose.core.prediction import Prediction
from fusion_nodes.pose.core.result import STATUS_NAMES, TRANSLATION, PoseEstimate
from fusion_nodes.pose.core.screening import local_axes
from fusion_nodes.ros.markers import FAULT, FUSED, TEXT, Colour, Drawing, faded, sensor_colour

_SCENE, _FREE, _RIVAL, _SEARCH = map(sensor_colour, range(4))
_AXIS_COLOURS: tuple[Colour, ...] = ((0.9, 0.3, 0.3, 1), (0.3, 0.9, 0.3, 1), (0.3, 0.4, 1, 1))
_ANGLES = np.linspace(0, math.tau, 17)
_CIRCLE = np.stack([np.cos(_ANGLES), np.sin(_ANGLES)], axis=1)
_SQUARE = np.array([[1, 1], [-1, 1], [-1, -1], [1, -1], [1, 1.0]])
_MAX_PATCHES = 300
_MAX_RIVALS = 8
_MAX_REGIONS = 3
"""Only the most useful search regions are drawn, as large ones hide everything else."""
_TRIAD = np.stack([np.zeros((3, 3)), np.eye(3)], axis=1)


def draw_estimate(
    drawing: Drawing, name: str, model: Model, estimate: PoseEstimate, prediction: Prediction
) -> None:
    """Add one object, in the estimate's frame. Sizes follow the size of the model."""
    pairings = estimate.pairings
    right = pairings[np.flatnonzero(estimate.supporting)[:_MAX_PATCHES]]
    wrong = pairings[np.flatnonzero(estimate.contradicting)[:_MAX_PATCHES]]
    if estimate.reason:
        if len(wrong):
            size, middle = _size_of(wrong.scene), wrong.scene.points.mean(axis=0)
            drawing.lines("outliers", _wireframe(wrong.scene, size, middle), FAULT, size / 60)
            drawing.labels("labels", middle, [f"{name or 'object'}: no pose"], FAULT, size / 5)
        return

    shape = model.patches[:_MAX_PATCHES] if len(model.patches) else right.model
    size, pose, centre = _size_of(shape), estimate.pose, estimate.centre
    width = size / 60
    wires = _wireframe(shape, size, pose.inverse().apply(centre))
    drawing.lines("model", pose.apply(wires), FUSED, width)
    for rival in estimate.rivals[:_MAX_RIVALS]:
        # The patches that were seen coincide, so only its own axes may show how a rival differs.
        shown = np.concatenate([wires, 1.3 * size * _TRIAD])
        drawing.lines("rivals", rival.apply(shown), faded(_RIVAL, 0.6), width / 2)
    for group, (scene_name, link_name), colour in (
        (right, ("scene", "pairings"), _SCENE),
        (wrong, ("outliers", "outliers"), FAULT),
    ):
        if len(group):
            drawing.lines(scene_name, _wireframe(group.scene, size, centre), colour, width / 2)
            links = np.stack([pose.apply(group.model.points), group.scene.points], axis=1)
            rays = group.scene.kinds == RAY
            links[rays, 1] = group.sensors[rays]
            drawing.lines(link_name, links[group.scene.kinds != DIRECTION], colour, width / 2)
    _draw_uncertainty(drawing, estimate, size)
    _draw_free_motions(drawing, estimate, size)
    placed = prediction.patches[prediction.patches.kinds != DIRECTION][:_MAX_REGIONS]
    regions = placed.covariances[:, :3, :3]
    drawing.ellipsoids("search", placed.points, regions, faded(_SEARCH, 0.2), 2 * size)
    label = f"{name}: {STATUS_NAMES[estimate.status]}".removeprefix(": ")
    drawing.labels("labels", centre + 1.6 * size * pose.rotation[:, 2], [label], TEXT, size / 4)


def _size_of(patches: Patches) -> float:
    """Return about half the extent of the patches, in metres."""
    outlines = [outline for outline in patches.outlines.tolist() if outline is not None]
    points = np.concatenate([patches.points[patches.kinds != DIRECTION], *outlines])
    extent = float(np.ptp(points, axis=0).max()) / 2 if len(points) else 0.0
    return max(extent, patches.radii.max(initial=0), patches.half_lengths.max(initial=0)) or 0.1


def _segments(paths: Array) -> Array:
    """Return the segments (m, 2, 3) of paths (..., k, 3)."""
    return np.stack([paths[..., :-1, :], paths[..., 1:, :]], axis=-2).reshape(-1, 2, 3)


def _wireframe(patches: Patches, size: float, centre: Array) -> Array:
    """Return segments (m, 2, 3) that show the patches; a bare direction starts at `centre`."""
    kinds, directions = patches.kinds, patches.directions
    points = np.where((kinds == DIRECTION)[:, None], centre, patches.points)
    axes = local_axes(directions)
    halves = np.where(patches.half_lengths > 0, patches.half_lengths, size / 2)[:, None]
    ahead = np.where(IS_AXIS[kinds, None], halves, size / 4) * directions
    stems = np.stack([points - ahead * IS_AXIS[kinds, None], points + ahead], axis=1)
    parts = [stems[HAS_DIRECTION[kinds]]]

    outlined = np.array([outline is not None for outline in patches.outlines.tolist()], dtype=bool)
    parts += [_segments(np.vstack([each, each[:1]])) for each in patches.outlines[outlined]]
    bare = (kinds == PLANE) & ~outlined
    parts.append(_segments(points[bare, None] + size / 4 * _SQUARE @ axes[bare, :2]))

    tubes = (kinds == CYLINDER) & (patches.radii > 0)
    rims = patches.radii[tubes, None, None] * _CIRCLE @ axes[tubes, :2]
    rings = stems[tubes, :, None] + rims[:, None]
    parts += [_segments(rings), rings[:, :, :-1:4].swapaxes(1, 2).reshape(-1, 2, 3)]

    spots = IS_POINT[kinds]
    if spots.any():
        radii = np.where((kinds == SPHERE) & (patches.radii > 0), patches.radii, size / 20)[spots]
        great_circles = _CIRCLE @ np.eye(3)[[(0, 1), (1, 2), (2, 0)], :]
        parts.append(
            _segments(points[spots, None, None] + radii[:, None, None, None] * great_circles)
        )
    return np.concatenate(parts)


def _draw_uncertainty(drawing: Drawing, estimate: PoseEstimate, size: float) -> None:
    """Draw the origin's 95% region, and the model's axes with the 95% cone of each."""
    origin, rotation = estimate.pose.translation, estimate.pose.rotation
    region = estimate.covariance[:3, :3]
    drawing.ellipsoids("position", origin, region, faded(FUSED, 0.4), 2 * size)
    turning = estimate.fixed_covariance[3:, 3:]
    axes = rotation.T
    crosses = skew(axes)
    variances, directions = np.linalg.eigh(crosses @ turning @ crosses.swapaxes(1, 2))
    reach = np.sqrt(chi_square_quantile(0.95, 2) * variances[:, None, 1:].clip(0, 0.5))
    rims = axes[:, None] + (_CIRCLE * reach) @ directions[:, :, 1:].swapaxes(1, 2)
    for axis, rim, colour in zip(axes, origin + 1.3 * size * rims, _AXIS_COLOURS, strict=True):
        ends = np.vstack([origin + 1.3 * size * axis, rim[:-1:4]])
        spokes = np.stack([np.broadcast_to(origin, ends.shape), ends], axis=1)
        drawing.lines("orientation", np.concatenate([spokes, _segments(rim)]), colour, size / 120)


def _draw_free_motions(drawing: Drawing, estimate: PoseEstimate, size: float) -> None:
    for motion in estimate.free_motions:
        along = 2 * size * motion.direction
        ends = np.array(
            [[motion.point, motion.point + along], [motion.point, motion.point - along]]
        )
        if motion.kind == TRANSLATION:
            drawing.arrows("free_motions", ends, _FREE, size / 25)
            continue
        radius = size / 2 * local_axes(motion.direction[None])[0, 0]
        arc = (
            motion.point
            + 0.8 * along
            + exp_rotation(np.outer(_ANGLES[:-1], motion.direction)) @ radius
        )
        drawing.lines("free_motions", np.concatenate([ends, _segments(arc[:-1])]), _FREE, size / 40)
        drawing.arrows("free_motions", arc[-2:], _FREE, size / 25)

"""Rank trial poses roughly, and draw them onto the scene by point-to-plane steps."""

from collections.abc import Sequence

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.geometry.rotations import exp_rotation
from fusion_nodes.pose.clouds.poses import Poses
from fusion_nodes.pose.clouds.scene import Scene
from fusion_nodes.pose.clouds.surface import dot, evenly, unit
from fusion_nodes.pose.clouds.template import Template

_GRID_REACH = 3.0
"""Spacings. Beyond this the grid finds no neighbour, and the tree must."""
_ALIKE, _PARALLEL = 0.75, 0.9
_OVERRUN_WEIGHT = 4.0
_CHUNK = 16_384


def rough_scores(template: Template, scene: Scene, poses: Poses, probes: IntArray) -> Array:
    """Return (h,): how many probes come near a like surface, less those in seen-through space."""
    step = max(_CHUNK // len(probes), 1)
    batches = (poses[start : start + step] for start in range(0, len(poses), step))
    return np.concatenate([_batch_scores(template, scene, batch, probes) for batch in batches])


def _batch_scores(template: Template, scene: Scene, poses: Poses, probes: IntArray) -> Array:
    surface, spacing = scene.surface, scene.surface.spacing
    places = poses.apply(template.surface.points[probes])
    near = scene.grid.near(places)
    offsets = places - surface.points.take(near, axis=0)
    close = np.nonzero(dot(offsets, offsets) < (_GRID_REACH * spacing) ** 2)
    normals = surface.normals.take(near[close], axis=0)
    turned = dot(poses.rotations[close[0]], template.surface.normals[probes][close[1], None])
    cosines = dot(turned, normals)
    alike = (cosines if template.signed else np.abs(cosines)) > _ALIKE
    nearness = np.maximum(1 - (dot(offsets[close], normals) / (2.5 * spacing)) ** 2, 0)
    through = scene.ranges.saw_past(places, _GRID_REACH * spacing)
    scores = np.bincount(close[0], alike * nearness, len(poses)) - through.sum(axis=1)
    return (
        scores
        if template.view is not None
        else scores - _overruns(template, scene, poses, len(probes))
    )


def _overruns(template: Template, scene: Scene, poses: Poses, probes: int) -> Array:
    """Return (h,): a penalty, on the scale of so many probes, for surfaces that run on too far."""
    apron, surface = template.apron, scene.surface
    rows = np.flatnonzero(apron.open)
    chosen = rows[evenly(len(rows), probes // 3)]
    places, normals = poses.apply(apron.outer[chosen]), apron.normals[chosen]
    if not template.signed:
        normals = normals * np.sign(dot(normals, apron.outer[chosen] - template.centre))[:, None]
    near = scene.grid.near(places)
    offsets, normals = surface.points.take(near, axis=0) - places, poses.turn(normals)
    running = dot(offsets, offsets) < (2 * surface.spacing) ** 2
    running &= np.abs(dot(offsets, normals)) < surface.spacing
    running &= dot(surface.normals.take(near, axis=0), normals) > _PARALLEL
    weight = _OVERRUN_WEIGHT * len(rows) / max(len(chosen), 1) * probes / len(template.judged)
    return weight * running.sum(axis=1)


def align(
    template: Template,
    scene: Scene,
    poses: Poses,
    probes: IntArray,
    gates: Sequence[float],
    seen: BoolArray | None = None,
) -> Poses:
    """Take one step for each gate, which is how far from the scene a probe counts, in spacings.

    `seen` (h, n) leaves out the probes that the model itself hides.
    """
    surface, spacing = scene.surface, scene.surface.spacing
    arms = template.surface.points[probes] - template.centre
    rotations, centres = poses.rotations, poses.apply(template.centre[None])
    size = float(np.linalg.norm(template.spread))
    for gate in gates:
        turning = rotations.transpose(0, 2, 1)
        levers, turned = arms @ turning, template.surface.normals[probes] @ turning
        places = levers + centres
        if gate > _GRID_REACH:
            near = surface.tree.query(places, distance_upper_bound=gate * spacing)[1] % len(surface)
        else:
            near = scene.grid.near(places)
        offsets = surface.points.take(near, axis=0) - places
        normals = surface.normals.take(near, axis=0)
        cosines = dot(turned, normals)
        if template.signed:
            usable = (cosines > _ALIKE) & (dot(turned, places - scene.sensor) < 0)
        else:
            usable, turned = np.abs(cosines) > _ALIKE, turned * np.sign(cosines)[..., None]
        squares = dot(offsets, offsets)
        usable &= squares < (max(gate, _GRID_REACH) * spacing) ** 2
        if seen is not None:
            usable &= seen
        normals = turned if template.exact else unit(turned + normals)
        weights = usable * np.maximum(1 - (dot(offsets, normals) / (gate * spacing)) ** 2, 0) ** 2
        # A probe that sticks out into empty space is drawn straight back, which fixes slides.
        out = usable & (squares > spacing**2)
        out[out] = scene.ranges.saw_past(places[out], _GRID_REACH * spacing)
        normals[out] = unit(offsets[out])
        heights = dot(offsets, normals)

        jacobian = np.concatenate([normals, np.cross(levers, normals) / size], axis=2)
        weighted = (jacobian * weights[..., None]).transpose(0, 2, 1)
        # The damping keeps a pose still along the motions that its surfaces do not fix.
        damping = (2e-3 * weights.sum(axis=1) + 1e-6)[:, None, None] * np.eye(6)
        steps = np.linalg.solve(weighted @ jacobian + damping, weighted @ heights[..., None])[
            ..., 0
        ]
        rotations = exp_rotation(steps[:, 3:] / size) @ rotations
        centres = centres + steps[:, None, :3]
    return Poses(rotations, centres[:, 0] - rotations @ template.centre)

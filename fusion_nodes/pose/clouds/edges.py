"""Sides that the sensor sees edge-on, measured where the face above them ends.

A part seen from straight above shows one plane, and its outline is all that fixes the rest.
"""

import numpy as np
from scipy.spatial import cKDTree

from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.clouds.evidence import tolerance_of
from fusion_nodes.pose.clouds.fitting import Fit, Measurement, measure
from fusion_nodes.pose.clouds.scene import Scene
from fusion_nodes.pose.clouds.surface import dot, evenly, lengths, voxel_keys
from fusion_nodes.pose.clouds.template import Template

_MIN_PLACES = 5
_MAX_POINTS = 60_000
_EDGE_SD = 0.3
"""Spacings. Sensors fatten or erode an outline, which no fit can see."""
_UNSEEN_TILT_SD = 0.05


def sides_from_outline(
    template: Template, scene: Scene, pose: Transform, face: int, seen: Fit, skip: set[int]
) -> list[tuple[int, Measurement]]:
    """Return, by label, the sides that drop away from the model's plane `face`, seen as `seen`."""
    surface, labels, fits = template.surface, template.regions.labels, template.regions.fits
    top = fits[face]
    rim = np.flatnonzero(labels == face)
    around = surface.neighbours[rim]
    below = (surface.points[around] - top.point) @ top.direction < -0.3 * surface.spacing
    beside = np.where(below, labels[around], -1)
    points = pose.inverse().apply(_on_face(template, scene, pose, seen))

    sides = []
    for label in sorted(set(np.unique(beside).tolist()) - skip - {-1, face}):
        side = fits[label]
        cosine = abs(side.direction @ top.direction)
        if label >= template.exact or (cosine > 0.1 if side.is_plane else cosine < 0.99):
            continue
        outline = _outermost(
            points, side, surface.points[rim[(beside == label).any(axis=1)]], surface.spacing
        )
        if len(outline) >= _MIN_PLACES:
            down = (
                -top.direction + side.direction * (side.direction @ top.direction) * side.is_plane
            )
            measured = _side_through(
                pose.apply(outline), pose.rotation @ down, side.transformed(pose), surface.spacing
            )
            sides.append((label, measured))
    return sides


def _on_face(template: Template, scene: Scene, pose: Transform, face: Fit) -> Array:
    """Return the raw points of a face, slid along their rays onto it to shed the range noise."""
    points = scene.points[
        np.abs(scene.points @ face.direction - face.point @ face.direction)
        < tolerance_of(template, scene)
    ]
    points = points[lengths(points - pose.apply(template.centre)) < 1.2 * template.radius]
    rays = points[evenly(len(points), _MAX_POINTS)] - scene.sensor
    rays = rays[rays @ face.direction < 0]
    return (
        scene.sensor
        + rays * ((face.point - scene.sensor) @ face.direction / (rays @ face.direction))[:, None]
    )


def _outermost(points: Array, side: Fit, rim: Array, spacing: float) -> Array:
    """Return the face's outermost point at places along its rim, if it does end near there."""
    places = rim[np.unique(voxel_keys(rim, 2 * spacing), return_index=True)[1]]
    beyond = side.compare(points, points)[0]
    near = np.flatnonzero(np.abs(beyond) < 2.5 * spacing)
    owners = cKDTree(places).query(points[near], distance_upper_bound=4 * spacing)[1]
    order = np.lexsort([-beyond[near], owners])
    owner, first = np.unique(owners[order], return_index=True)
    ends: IntArray = near[order[first[owner < len(places)]]]
    ends = ends[np.abs(beyond[ends]) < 1.5 * spacing]
    if len(ends) < 0.6 * len(places):
        return points[:0]
    # Something that hides a stretch of the rim makes the face seem to end early there.
    return points[ends[np.abs(beyond[ends] - np.median(beyond[ends])) < 0.8 * spacing]]


def _side_through(outline: Array, down: Array, predicted: Fit, spacing: float) -> Measurement:
    """Return the side that passes through the outline, and runs on in the direction `down`."""
    spokes = outline - outline.mean(axis=0)
    reach = float(np.sqrt(dot(spokes, spokes).mean()))
    wall = np.concatenate([outline + reach * down, outline - reach * down])
    found = measure(wall, np.ones(len(wall)), predicted, keep_radius=True)
    covariance = 2 * found.covariance  # Each point was used twice.
    covariance[:3, :3] += (_EDGE_SD * spacing) ** 2 * np.eye(3)
    unseen = np.outer(down, down) if predicted.is_plane else np.eye(3)
    covariance[3:, 3:] += _UNSEEN_TILT_SD**2 * unseen + (
        _EDGE_SD * spacing / (3 * reach)
    ) ** 2 * np.eye(3)
    return Measurement(found.fit, covariance)

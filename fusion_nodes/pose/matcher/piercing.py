"""A solid cannot pass through a surface that the image shows unbroken all round it."""

import numpy as np

from fusion_nodes.pose.matcher.comparison import edge_reach, tolerance_at
from fusion_nodes.pose.matcher.depth_image import DepthImage
from fusion_nodes.pose.matcher.poses import Poses
from fusion_nodes.pose.matcher.search import Candidate
from fusion_nodes.pose.matcher.surfaces.fitting import best_plane, fit_plane
from fusion_nodes.pose.matcher.surfaces.surface import MIN_POINTS, evenly, lengths

_SAMPLES, _TRIALS = 200, 24
_REACHES = np.array([1, 2, 4], dtype=np.float32)[:, None, None]
_ALL_ROUND, _OPEN, _SUNK = 2 / 3, 0.02, 0.1
"""Shares: of the surroundings on a plane, of the pixels behind it, and of the model behind it."""


def pierces(candidate: Candidate, image: DepthImage) -> bool:
    """Tell whether a closed model reaches through a plane that most of its surroundings lie on.

    A plane has an opening or an end, as a fixture or a wall has, if the sensor saw behind it.
    """
    template, pose = candidate.target.template, candidate.pose
    outline = candidate.aspects.outline[0, :_SAMPLES]
    outward = edge_reach(image, Poses.of([pose]), 0) * _REACHES * outline[:, 1]
    around = image.at(image.index(pose.apply((outline[:, 0] + outward).reshape(-1, 3))))
    around = around[np.isfinite(around[:, 2])].astype(float)
    if len(around) < MIN_POINTS:
        return False
    tolerance = float(tolerance_at(template, image, lengths(pose.translation[None]))[0])
    corners = np.random.default_rng(0).choice(around, (3, _TRIALS))
    normal, offset = best_plane(corners, around, tolerance)
    on = np.abs(around @ normal - offset) < tolerance
    if on.mean() < _ALL_ROUND:
        return False
    plane = fit_plane(around[on], np.ones(np.count_nonzero(on)), -around[on][0])
    seen = np.vstack([around, image.at(candidate.shown_pixels[: len(around)])])
    body = pose.apply(template.surface.points[evenly(len(template.surface), _SAMPLES)])
    seen_depths, body_depths = ((plane.point - each) @ plane.direction for each in (seen, body))
    is_unbroken = np.mean(seen_depths > tolerance) < _OPEN
    return bool(is_unbroken and np.mean(body_depths > 2 * tolerance) > _SUNK)

"""The turns that leave a model nearly as it was. A pose's rivals are mostly found among them."""

import math

import numpy as np

from fusion_nodes.pose.clouds.fitting import basis_across, frames_of
from fusion_nodes.pose.clouds.poses import Poses
from fusion_nodes.pose.clouds.template import Template

_PATCHES = 32
_MOST = 24
_ANGLE_SLACK = math.radians(8)


def near_symmetries(template: Template) -> Poses:
    """Return `model_from_model` turns, but for the identity, that keep most samples on the model.

    A symmetry keeps the centre where it is, and takes large patches to patches as large.
    """
    if template.view is not None:
        return Poses.of([])
    fits, sizes = template.regions.fits, template.regions.sizes
    largest = np.argsort(-sizes, kind="stable")[:_PATCHES]
    directions = np.array([fits[label].direction for label in largest])
    directions, sizes = np.concatenate([directions, -directions]), np.tile(sizes[largest], 2)
    angles = np.arccos((directions @ directions.T).clip(-1, 1))
    crossing = np.flatnonzero(np.sin(angles[0]) > 0.4)
    if len(crossing):
        like = [sizes > 0.6 * sizes[patch] for patch in (0, crossing[0])]
        same_angle = np.abs(angles - angles[0, crossing[0]]) < _ANGLE_SLACK
        first, second = np.nonzero(same_angle & like[0][:, None] & like[1])
        frames = frames_of(directions[first], directions[second])
        rotations = frames @ frames_of(directions[:1], directions[crossing[:1]])[0].T
    else:  # A turned part: try it end for end.
        across = basis_across(directions[0])
        rotations = 2 * across[:, :, None] * across[:, None] - np.eye(3)
    rotations = np.concatenate([np.eye(3)[None], rotations])
    turns = Poses(rotations, template.centre - rotations @ template.centre)
    in_order, apart = -np.arange(len(turns)), 3 * template.surface.spacing
    turns = turns[turns.distinct(template, in_order, 4 * _MOST, apart)[1:]]

    probes = template.surface.points[template.probes(80)]
    gaps = template.surface.tree.query(
        turns.apply(probes), distance_upper_bound=2 * template.surface.spacing
    )[0]
    kept = np.isfinite(gaps).mean(axis=1)
    return turns[np.argsort(-kept, kind="stable")[: min(np.count_nonzero(kept > 0.8), _MOST)]]

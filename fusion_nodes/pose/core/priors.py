"""Prior knowledge as pairings (section 3.3 of the paper), with no linearisation.

The scene side of each is in the frame that the knowledge is stated in, such as the table's.
"""

import dataclasses
import math

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.patches import (
    CYLINDER,
    DIRECTION,
    LINE,
    PLANE,
    POINT,
    SPHERE,
    Pairings,
    Patches,
)


def resting_on(
    patch: Patches, point: Array, up: Array, sd_position: float, sd_direction: float
) -> Pairings:
    """One model patch touches the surface through `point` whose unit normal is `up`.

    A point is the paper's case 1, a line case 2 and a plane case 4. A sphere or a cylinder lies
    with its centre or axis one radius above the surface.
    """
    kind = int(patch.kinds[0])
    if kind == DIRECTION:
        raise InputError("a direction cannot rest on a surface")
    if kind in (SPHERE, CYLINDER):
        if not patch.radii[0]:
            raise InputError("a sphere or cylinder needs a radius to rest on a surface")
        point = point + patch.radii[0] * up
        patch = dataclasses.replace(patch, kinds=np.array([POINT if kind == SPHERE else LINE]))
    normal = -up if kind == PLANE else up
    surface = Patches.of(PLANE, point, normal, sd_position=sd_position, sd_direction=sd_direction)
    return Pairings.of(patch, surface, known=True)


def pointing_along(model: Array, scene: Array, sd_direction: float) -> Pairings:
    """The model's unit direction points along the scene's: the paper's case 3."""
    nowhere = np.zeros(3)
    return Pairings.of(
        Patches.of(DIRECTION, nowhere, model),
        Patches.of(DIRECTION, nowhere, scene, sd_direction=sd_direction),
        known=True,
    )


def near_pose(scene_from_model: Transform, sd_position: Array, sd_rotation: Array) -> Pairings:
    """The pose is known to within (3,) metres along, and (3,) radians about, the scene's axes.

    That is the model's origin and three directions, each of which measures two of the turns.
    """
    variances = np.zeros((4, 6))
    variances[0, :3] = sd_position**2
    for axis in range(3):
        # Along the next axis, this one moves by the turn about the third.
        following, third = (axis + 1) % 3, (axis + 2) % 3
        variances[1 + axis, 3 + following] = (math.sqrt(2) * sd_rotation[third]) ** 2
        variances[1 + axis, 3 + third] = (math.sqrt(2) * sd_rotation[following]) ** 2
    kinds, points = [POINT, *[DIRECTION] * 3], np.zeros((4, 3))
    model = Patches.of(kinds, points, np.vstack([np.zeros(3), scene_from_model.rotation]))
    scene = Patches.of(
        kinds,
        np.vstack([scene_from_model.translation, np.zeros((3, 3))]),
        np.vstack([np.zeros(3), np.eye(3)]),
        covariances=variances[:, :, None] * np.eye(6),
    )
    return Pairings.of(model, scene, known=True)

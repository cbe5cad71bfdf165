"""What each combination of a model kind and a scene kind asserts.

In a pairing, the *guest* lies in the *host*: the larger feature, or the model's if they are alike.
With h the host's direction, the guest's point is held by the projector a I + b hhᵀ, and the guest's
direction by another of the same form.
"""

from typing import NamedTuple

import numpy as np

from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.pose.core.patches import (
    CYLINDER,
    DIRECTION,
    KIND_NAMES,
    LINE,
    PLANE,
    POINT,
    RAY,
    SPHERE,
)

_NOTHING, _ALONG, _ACROSS, _ALL = (0, 0), (0, 1), (1, -1), (1, 0)


class Relations(NamedTuple):
    """One value for each pairing in every field."""

    scene_hosts: Array
    """1 where the scene patch is the host."""
    point_a: Array
    point_b: Array
    direction_a: Array
    direction_b: Array
    aligned: Array
    """1 where the two directions are equal, sign included."""
    point_degrees: Array
    direction_degrees: Array
    """How many numbers each part measures."""


def _build_table() -> Array:
    axes, points = (CYLINDER, LINE), (POINT, SPHERE)
    held = {(PLANE, PLANE): (_ALONG, _ALL), (DIRECTION, DIRECTION): (_NOTHING, _ALL)}
    held |= {(a, b): (_ACROSS, _ACROSS) for a in axes for b in axes}
    held |= {(a, b): (_ALL, _NOTHING) for a in points for b in points}
    nested = {
        (PLANE, LINE): (_ALONG, _ALONG),
        (PLANE, POINT): (_ALONG, _NOTHING),
        (LINE, POINT): (_ACROSS, _NOTHING),
    }
    table = np.zeros((len(Relations._fields), len(KIND_NAMES), len(KIND_NAMES)))
    for (host, guest), (point, direction) in (held | nested).items():
        aligned = direction == _ALL
        degrees = (3 * point[0] + point[1], 3 * direction[0] + direction[1] - aligned)
        table[:, host, guest] = (0, *point, *direction, aligned, *degrees)
        if (host, guest) in nested:
            table[:, guest, host] = (1, *point, *direction, aligned, *degrees)
    for kind in points:
        table[:, kind, RAY] = table[:, POINT, LINE]
    return table.reshape(len(table), -1)


_TABLE = _build_table()


def relations_of(model_kinds: IntArray, scene_kinds: IntArray) -> Relations:
    """Look up valid kinds. Two that cannot be paired measure nothing: both degrees are 0."""
    return Relations(*_TABLE.take(model_kinds * len(KIND_NAMES) + scene_kinds, axis=1))

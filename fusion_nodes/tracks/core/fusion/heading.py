"""Choose which of its four descriptions a fused ellipse is reported in.

Yaw follows the headings that sensors know, else the velocity, else the object's last yaw. The
ellipse itself is never changed.
"""

from typing import NamedTuple

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.geometry.rotations import wrap_angle
from fusion_nodes.tracking.masks import some
from fusion_nodes.tracks.core.ellipse import QUARTER_TURN, nearest_turns, turned, turned_covariances
from fusion_nodes.tracks.core.objects import Objects
from fusion_nodes.tracks.core.tracks import AXIS_UNKNOWN, HEADING_KNOWN, Tracks

_ELONGATED = 1.3
"""The aspect ratio from which length and width are not mistaken for each other."""
_MIN_HEADING_SPEED = 1.0
"""m/s. From here up, the velocity shows the front of an object that has none yet."""
_MAX_REVERSING_SPEED = 5.0
"""m/s. From here up, it overrules the front that the object had."""


class Past(NamedTuple):
    """How objects were last described."""

    mean: Array
    has_yaw: BoolArray
    front_settled: BoolArray


def past_of(objects: Objects, rows: IntArray) -> Past:
    has_yaw = objects.flags[rows] & AXIS_UNKNOWN == 0
    return Past(objects.mean.take(rows, 0), has_yaw, objects.front_settled[rows])


def orient(
    fused: Tracks, inputs: Tracks, members: IntArray, past: Past, over_ground: bool = True
) -> BoolArray:
    """Turn `fused` (c,) in place, and say whose front is settled now.

    `members` (c, s) are rows of `inputs`. Its velocities count only if they are `over_ground`.
    """
    last, has_yaw, _ = past
    mean = fused.mean
    yaw, length, width = mean[:, 2], mean[:, 3], mean[:, 4]
    has_axis = ~fused.has(AXIS_UNKNOWN)
    elongated = np.maximum(length, width) > _ELONGATED * np.minimum(length, width)
    wide = length < width

    turns = nearest_turns(yaw, last[:, 2])
    unmatched = ~has_yaw | (elongated & ((wide ^ (turns & 1 > 0)) == (last[:, 3] >= last[:, 4])))
    if some(unmatched):
        turns = np.where(unmatched, _first_turns(yaw, wide, inputs, members, past), turns)

    vx, vy = mean[:, 5], mean[:, 6]
    speed = np.hypot(vx, vy) * over_ground
    var_speed = (fused.covariance[:, 5, 5] + fused.covariance[:, 6, 6]) / 2
    least = np.where(past.front_settled, _MAX_REVERSING_SPEED, _MIN_HEADING_SPEED)
    moving = (speed > least) & (speed * speed > 9 * var_speed)
    # Most objects face the way that they move already.
    along = nearest_turns(yaw, np.arctan2(vy, vx))
    if some(moving & (along != turns)):
        # A long object that seems to move sideways is not turned across its length.
        moving &= ~elongated | ((along - turns) & 1 == 0) | (wide == (along & 1 > 0))
        turns = np.where(moving, along, turns)
    settled = past.front_settled | (moving & has_axis)

    if some(fused.has(HEADING_KNOWN)):
        votes = np.exp(1j * inputs.mean[:, 2]) * (
            inputs.flags & (HEADING_KNOWN | AXIS_UNKNOWN) == HEADING_KNOWN
        )
        vote = (votes[members] * (members >= 0)).sum(axis=1)
        # Opposite headings cancel, which leaves the choice to the velocity and the past.
        decided = np.abs(vote) > 0.9
        turns = np.where(decided, nearest_turns(yaw, np.angle(vote)), turns)
        fused.flags[~decided] &= ~HEADING_KNOWN
        settled |= decided

    turns *= has_axis
    if some(turns):
        fused.mean, fused.covariance = (
            turned(mean, turns),
            turned_covariances(fused.covariance, turns),
        )
    if some(outside := np.abs(fused.mean[:, 2]) > np.pi):
        fused.mean[outside, 2] = wrap_angle(fused.mean[outside, 2])
    return settled


def _first_turns(
    yaw: Array, wide: BoolArray, inputs: Tracks, members: IntArray, past: Past
) -> IntArray:
    """Put the longer axis first, unless every sensor does otherwise."""
    described = (members >= 0) & ~inputs.has(AXIS_UNKNOWN)[members]
    given_wide = (inputs.mean[:, 3] < inputs.mean[:, 4])[members]
    all_wide = (described & ~given_wide).sum(axis=1) == 0
    swap = (wide != all_wide).astype(int)
    # Of the two ends, take that nearer the last yaw, else nearer the sensors', else forward.
    votes = (np.exp(1j * inputs.mean[:, 2]) / inputs.covariance[:, 2, 2])[members]
    votes *= described & (given_wide == all_wide[:, None])
    vote = votes.sum(axis=1) + (0.01 + 0.001j) * np.abs(votes).sum(axis=1)
    target = np.where(past.has_yaw, past.mean[:, 2], np.angle(vote))
    return swap + 2 * np.rint((target - yaw - swap * QUARTER_TURN) / np.pi).astype(int)

"""Choose which of its four descriptions a fused ellipse is reported in.

Yaw follows the headings that sensors know, else the velocity, else the object's last yaw. The
ellipse itself is never changed.
"""

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.geometry.rotations import wrap_angle
from fusion_nodes.tracks.ellipse import QUARTER_TURN, nearest_turns, turned, turned_covariances
from fusion_nodes.tracks.masks import some
from fusion_nodes.tracks.tracks import AXIS_UNKNOWN, HEADING_KNOWN, Tracks

_ELONGATED = 1.3
"""From this ratio of the axes up, they are not mistaken for each other."""
_WALKING = 1.0
"""m/s. From here up, the velocity shows the front of an object that has none yet."""
_FASTEST_REVERSING = 5.0
"""m/s. From here up, it overrules the front that the object had."""


def orient(
    fused: Tracks, inputs: Tracks, members: IntArray, seen: Array, over_ground: bool
) -> None:
    """Turn `fused` (c,) in place; `members` (c, s) are rows of `inputs`, and `seen` its records.

    Without `over_ground`, velocities may be relative, and say nothing about the front.
    """
    mean = fused.mean
    yaw, length, width = mean[:, 2], mean[:, 3], mean[:, 4]
    has_axis = ~fused.has(AXIS_UNKNOWN)
    elongated = np.maximum(length, width) > _ELONGATED * np.minimum(length, width)
    wide = length < width

    turns = nearest_turns(yaw, seen["yaw"])
    afresh = ~seen["has_yaw"] | (elongated & ((wide ^ (turns & 1 > 0)) == seen["long_first"]))
    if some(afresh):
        turns = np.where(afresh, _first_turns(yaw, wide, inputs, members, seen), turns)

    velocity = seen["velocity"]
    speed = np.abs(velocity)
    least = np.where(seen["front_settled"], _FASTEST_REVERSING, _WALKING)
    moving = (speed > least) & (speed * speed > 9 * seen["var_velocity"]) & over_ground
    # Most objects face the way that they move already.
    along = nearest_turns(yaw, np.arctan2(velocity.imag, velocity.real))
    if some(moving & (along != turns)):
        # A long object that seems to move sideways is not turned across its length.
        moving &= ~elongated | ((along - turns) & 1 == 0) | (wide == (along & 1 > 0))
        turns = np.where(moving, along, turns)
    seen["front_settled"] |= moving & has_axis

    if some(fused.has(HEADING_KNOWN)):
        votes = np.exp(1j * inputs.mean[:, 2]) * (
            inputs.flags & (HEADING_KNOWN | AXIS_UNKNOWN) == HEADING_KNOWN
        )
        vote = (votes[members] * (members >= 0)).sum(axis=1)
        # Opposite headings cancel, which leaves the choice to the velocity and the past.
        decided = np.abs(vote) > 0.9
        turns = np.where(decided, nearest_turns(yaw, np.angle(vote)), turns)
        fused.flags[~decided] &= ~HEADING_KNOWN
        seen["front_settled"] |= decided

    turns *= has_axis
    if some(turns):
        fused.mean, fused.covariance = (
            turned(mean, turns),
            turned_covariances(fused.covariance, turns),
        )
    if some(outside := np.abs(fused.mean[:, 2]) > np.pi):
        fused.mean[outside, 2] = wrap_angle(fused.mean[outside, 2])
    remember_yaw(fused, seen)


def remember_yaw(fused: Tracks, seen: Array) -> None:
    """Note in the records how each object is reported."""
    has_axis = ~fused.has(AXIS_UNKNOWN)
    np.copyto(seen["yaw"], fused.mean[:, 2], where=has_axis)
    np.copyto(seen["long_first"], fused.mean[:, 3] >= fused.mean[:, 4], where=has_axis)
    seen["has_yaw"] |= has_axis


def _first_turns(
    yaw: Array, wide: BoolArray, inputs: Tracks, members: IntArray, seen: Array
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
    target = np.where(seen["has_yaw"], seen["yaw"], np.angle(vote))
    return swap + 2 * np.rint((target - yaw - swap * QUARTER_TURN) / np.pi).astype(int)

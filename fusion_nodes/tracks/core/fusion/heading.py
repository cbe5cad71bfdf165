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
from fusion_nodes.tracks.core.tracks import AXIS_UNKNOWN, HEADING_KNOWN, Tracks

_ELONGATED = 1.3
"""The aspect ratio from which length and width are not mistaken for each other."""
_MIN_HEADING_SPEED = 1.0
"""m/s. From here up, the velocity shows the front of an object that has none yet."""
_MAX_REVERSING_SPEED = 5.0
"""m/s. From here up, it overrules the front that the object had."""


class Past(NamedTuple):
    """How objects were last described, and how they move."""

    tracks: Tracks
    front_settled: BoolArray
    velocity: Array
    """vx + i vy over ground; 0 where that is not known."""
    var_velocity: Array


def orient(fused: Tracks, inputs: Tracks, members: IntArray, past: Past) -> BoolArray:
    """Turn `fused` (c,) in place, and say whose front is settled now.

    `members` (c, s) are rows of `inputs`.
    """
    last, has_yaw = past.tracks.mean, ~past.tracks.has(AXIS_UNKNOWN)
    mean = fused.mean
    yaw, length, width = mean[:, 2], mean[:, 3], mean[:, 4]
    has_axis = ~fused.has(AXIS_UNKNOWN)
    elongated = np.maximum(length, width) > _ELONGATED * np.minimum(length, width)
    wide = length < width

    turns = nearest_turns(yaw, last[:, 2])
    unmatched = ~has_yaw | (elongated & ((wide ^ (turns & 1 > 0)) == (last[:, 3] >= last[:, 4])))
    if some(unmatched):
        turns = np.where(unmatched, _first_turns(yaw, wide, inputs, members, past.tracks), turns)

    velocity = past.velocity
    speed = np.abs(velocity)
    least = np.where(past.front_settled, _MAX_REVERSING_SPEED, _MIN_HEADING_SPEED)
    moving = (speed > least) & (speed * speed > 9 * past.var_velocity)
    # Most objects face the way that they move already.
    along = nearest_turns(yaw, np.arctan2(velocity.imag, velocity.real))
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
    yaw: Array, wide: BoolArray, inputs: Tracks, members: IntArray, last: Tracks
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
    target = np.where(last.has(AXIS_UNKNOWN), np.angle(vote), last.mean[:, 2])
    return swap + 2 * np.rint((target - yaw - swap * QUARTER_TURN) / np.pi).astype(int)

"""Decide which sensors' tracks are one object.

Points of the plane are complex numbers here. A symmetric 2 × 2 matrix is its mean variance
t = (xx + yy) / 2 and its anisotropy c = (xx - yy) / 2 + i xy, which turns with exp(2i angle).
"""

from typing import NamedTuple

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.tracking.assignment import best_matching, near_pairs
from fusion_nodes.tracking.masks import every, rows_where, some
from fusion_nodes.tracks.core import classes
from fusion_nodes.tracks.core.tracks import Tracks

# Shares of the gate. Shape and label together, but neither alone, can keep two tracks apart.
_MAX_SHAPE_COST, _LABEL_COST, _HISTORY_BONUS = 0.5, 0.55, 0.15
_PARTING, _LAST_RESORT = 3.0, 1e-6
"""Tracks that were one object, and have no other partners, part only at this multiple of the gate.

Trackers that keep their ids more often drift apart, as after a knock, than change objects.
"""
_UNIFORM_YAW = 10.0
"""The yaw variance, in rad², from which yaw counts as unknown."""
_MANOEUVRE_VARIANCE = 1.0
"""Added to a velocity difference's variance, in (m/s)², since trackers lag in a manoeuvre."""
_BOX_SLACK, _POINT_SLACK = 0.5, 2.5
"""Multiples of the shape matrices that widen the position gate: for two boxes, and for a point,
which may lie anywhere on a box."""
_FARTHEST = 5.0
"""The multiple of a box's `footprint` that no squared distance `within` it reaches."""
_USUAL_HEIGHT = 2.0
"""Metres, for an object whose z is known but not its height."""


def _linear_features() -> Array:
    """Map a flat covariance to t, c of the position, t, c of the velocity, var l + w, var yaw."""
    weights = np.zeros((8, 8, 6), dtype=complex)
    for column, (a, b) in ((0, (0, 1)), (2, (5, 6))):
        weights[a, a, column] = weights[b, b, column] = weights[a, a, column + 1] = 0.5
        weights[b, b, column + 1], weights[a, b, column + 1] = -0.5, 1j
    weights[3, 3, 4] = weights[4, 4, 4] = weights[2, 2, 5] = 1.0
    return weights.reshape(64, 6).view(float)


_LINEAR, _MOTION = _linear_features(), np.array([0, 1, 5, 6])


class Features:
    """What association needs of each track, computed once."""

    def __init__(self, tracks: Tracks) -> None:
        mean = tracks.mean
        self.mean, self.labels, self.kinds = mean, tracks.labels, classes.kinds_of(tracks.labels)
        self.z, self.var_z = tracks.vertical[:, 0], tracks.vertical_variance[:, 0]
        self.height = np.where(tracks.vertical[:, 1] > 0, tracks.vertical[:, 1], _USUAL_HEIGHT)
        self.motion = mean.take(_MOTION, 1).view(complex)
        """(n, 2): position and velocity."""
        linear = (tracks.covariance.reshape(-1, 64) @ _LINEAR).view(complex)
        self.spread, self.anisotropy = linear[:, 0:4:2].real.copy(), linear[:, 1:4:2].copy()
        """(n, 2): t and c of position and velocity."""
        self.radius, excess = (mean[:, 3] + mean[:, 4]) / 2, (mean[:, 3] - mean[:, 4]) / 2
        var_yaw = linear[:, 5].real
        var_size = np.minimum(tracks.covariance[:, 3, 3], tracks.covariance[:, 4, 4])
        self.sized = var_size < self.radius**2
        """A track whose size is unknown, or no more than a guess, stands for a point."""
        self.shaped = self.sized & (var_yaw < _UNIFORM_YAW)
        self.elongation = excess * np.exp(2j * mean[:, 2])
        self.footprint = self.radius**2 + excess**2
        self.footprint_anisotropy = 2 * self.radius * self.elongation * (var_yaw < 1)
        """t and c of the shape matrix; round where the yaw is vague."""
        self.shape_variance = (
            linear[:, 4].real + 8 * excess**2 * np.minimum(var_yaw, 0.25) + 0.01 * self.footprint
        )

    def reach(self, gate: float) -> Array:
        """Return each track's share of the squared distance within which a pair can lie."""
        return 2 * (gate * self.spread[:, 0] + _POINT_SLACK * self.footprint)


def squared_distance(offset: Array, spread: Array, anisotropy: Array) -> Array:
    """Return the squared Mahalanobis length of offsets under the matrices (t, c)."""
    stretch = np.abs(anisotropy)
    weighted = (offset * (spread * offset.conj() - anisotropy.conj() * offset)).real
    return np.abs(weighted) / (np.maximum(spread - stretch, 1e-14 * spread) * (spread + stretch))


class Misfit(NamedTuple):
    """How badly pairs of tracks fit."""

    cost: Array
    """Their chi-square; infinite where they cannot be one object."""
    log_area: Array
    """The logarithm of 2π √det of their positions' joint covariance, in m²."""
    piece: IntArray
    """The row of the one that is a piece of the other, or -1."""


def misfit(features: Features, a: IntArray, b: IntArray, together: Array, gate: float) -> Misfit:
    """Compare rows `a` and `b`, of which some have been `together` before."""
    f = features
    # The squared distance in root space, in units of its own noise.
    shape = (f.radius[a] - f.radius[b]) ** 2 + np.abs(f.elongation[a] - f.elongation[b]) ** 2
    shape *= 4 / (f.shape_variance[a] + f.shape_variance[b])
    boxes, piece = f.sized[a] & f.sized[b], np.full(len(a), -1)
    apart = f.motion.take(a, 0) - f.motion.take(b, 0)
    odd = rows_where(boxes & (shape > _MAX_SHAPE_COST * gate))
    if len(odd):
        smaller = np.where(f.radius[a[odd]] < f.radius[b[odd]], a[odd], b[odd])
        piece[odd] = np.where(within(f, smaller, a[odd] + b[odd] - smaller), smaller, -1)
        shape[odd], boxes[odd] = _MAX_SHAPE_COST * gate * (piece[odd] < 0), piece[odd] < 0

    spread, anisotropy = (v.take(a, 0) + v.take(b, 0) for v in (f.spread, f.anisotropy))
    slack = np.where(boxes, _BOX_SLACK / gate, _POINT_SLACK / gate)
    spread[:, 0] += slack * (f.footprint[a] + f.footprint[b])
    anisotropy[:, 0] += slack * (f.footprint_anisotropy[a] + f.footprint_anisotropy[b])
    spread[:, 1] += _MANOEUVRE_VARIANCE
    motion = squared_distance(apart, spread, anisotropy)
    cost = motion[:, 0] + motion[:, 1] / 2 + np.minimum(shape, _MAX_SHAPE_COST * gate)
    if some(f.z):
        cost += _vertical_misfit(f, a, b)

    if any(f.labels) and len(differ := rows_where(f.labels[a] != f.labels[b])):
        pairs = zip(f.labels[a[differ]].tolist(), f.labels[b[differ]].tolist(), strict=True)
        named = np.array([bool(x and y and x.lower() != y.lower()) for x, y in pairs])
        first, second = f.kinds[a[differ]], f.kinds[b[differ]]
        cost[differ] += _LABEL_COST * gate * (named & ((first != second) | (first == 0)))
        # Two solids cannot share one outline, so there one of the labels is wrong.
        excused = together[differ] | (boxes & (shape < _MAX_SHAPE_COST * gate))[differ]
        cost[differ[classes.unlike(first, second) & ~excused]] = np.inf
    area = np.abs(spread[:, 0] ** 2 - np.abs(anisotropy[:, 0]) ** 2)
    return Misfit(cost, np.log(2 * np.pi) + np.log(area + 1e-30) / 2, piece)


def _vertical_misfit(f: Features, a: IntArray, b: IntArray) -> Array:
    """Return the chi-square of the clear space between one's top and the other's bottom."""
    gap = np.abs(f.z[a] - f.z[b]) - (f.height[a] + f.height[b]) / 2
    return np.maximum(gap, 0.0) ** 2 / (f.var_z[a] + f.var_z[b])


def within(f: Features, parts: IntArray, wholes: IntArray) -> BoolArray:
    """Say which `parts` lie inside the outline of `wholes`, and may belong to them."""
    offset = f.motion[:, 0][parts] - f.motion[:, 0][wholes]
    if not some(np.abs(offset) ** 2 < _FARTHEST * f.footprint[wholes]):
        return np.zeros(len(parts), dtype=bool)
    part, whole = f.mean.take(parts, 0).T, f.mean.take(wholes, 0).T
    offset *= np.exp(-1j * whole[2])
    turn, size = (part[2] - whole[2]) * f.shaped[parts], part[3:5] * f.sized[parts]
    extent = np.abs([offset.real, offset.imag])
    extent += size * np.abs(np.cos(turn)) + size[::-1] * np.abs(np.sin(turn))
    half = np.where(f.shaped[wholes], whole[3:5], np.minimum(whole[3], whole[4]))
    noise = 2 * np.sqrt(f.spread[:, 0][parts] + f.spread[:, 0][wholes])
    along, across = extent <= half + np.minimum(noise + half / 10, half / 2)
    inside = along & across & f.sized[wholes] & (_vertical_misfit(f, parts, wholes) < 9)
    return inside & ~classes.unlike(f.kinds[parts], f.kinds[wholes])


class Clusters(NamedTuple):
    """Tracks grouped by object."""

    members: IntArray
    """(c, s): each sensor's row in the cluster, or -1."""
    pieces: IntArray
    """Rows that are only a piece of an object which another sensor gives whole."""


def associate(
    features: Features, counts: list[int], fresh: list[bool], owners: IntArray, gate: float
) -> Clusters:
    """Group the rows of several sensors, `counts` of each, by an optimal assignment per sensor.

    `owners` (n,) holds the object that each row last belonged to, or -1. The rows of a sensor
    whose list is not `fresh` stay with their objects.
    """
    total, columns = sum(counts), np.repeat(np.arange(len(counts)), counts)
    members, representative = np.full((total, len(counts)), -1), np.zeros(total, dtype=int)
    clusters, pieces = 0, [np.zeros(0, dtype=int)]
    if not all(fresh):
        held = rows_where(~np.repeat(fresh, counts))
        held = held[np.argsort(~features.sized[held], kind="stable")]
        _, firsts, cluster = np.unique(owners[held], return_index=True, return_inverse=True)
        clusters = len(firsts)
        members[cluster, columns[held]], representative[:clusters] = held, held[firsts]
    place, reach = features.motion[:, 0], features.reach(gate)
    for sensor in rows_where(np.array(fresh)).tolist():
        new = rows = rows_where(columns == sensor)
        if clusters and len(rows):
            known = representative[:clusters]
            cluster, row = near_pairs(place[known], place[rows], reach[known], reach[rows])
            other, row = known[cluster], rows[row]
            together = (owners[other] == owners[row]) & (owners[row] >= 0)
            cost, _, piece = misfit(features, other, row, together, gate)
            gains = gate - cost + _HISTORY_BONUS * gate * together
            gains[together & (gains <= 0) & (cost < _PARTING * gate)] = _LAST_RESORT
            open_ = rows_where(gains > 0)
            chosen = open_[best_matching(cluster[open_], row[open_], gains[open_])]
            members[cluster[chosen], sensor] = row[chosen]
            if some(split := (piece >= 0) & (gains > 0)):
                pieces.append(_pieces(features, piece[split], (other + row - piece)[split], gate))
            # Later sensors are compared with a member that has the whole shape, if there is one.
            better = chosen[~features.sized[other[chosen]] | (piece[chosen] == other[chosen])]
            representative[cluster[better]] = row[better]
            free = np.ones(total, dtype=bool)
            free[row[chosen]] = False
            new = rows[free[rows]]
        added = slice(clusters, clusters + len(new))
        members[added, sensor] = representative[added] = new
        clusters += len(new)
    return Clusters(members[:clusters], np.concatenate(pieces))


def _pieces(f: Features, parts: IntArray, wholes: IntArray, gate: float) -> IntArray:
    """Leave out a single part at the whole's centre: there the sensors just differ on the size."""
    spread, anisotropy = (v[parts, 0] + v[wholes, 0] for v in (f.spread, f.anisotropy))
    aside = squared_distance(f.motion[parts, 0] - f.motion[wholes, 0], spread, anisotropy) > gate
    return parts[aside | (np.bincount(wholes)[wholes] > 1)]


def doubles(features: Features, parts: IntArray, wholes: IntArray, gate: float) -> IntArray:
    """Return those of rows `parts` that lie inside one of `wholes`, and move with it."""
    f, place = features, features.motion[:, 0]
    if not every(f.sized):
        wholes = wholes[f.sized[wholes]]
    whole, part = near_pairs(
        place[wholes], place[parts], _FARTHEST * f.footprint[wholes], 0.0 * parts
    )
    if not len(whole):
        return part
    whole, part = wholes[whole], parts[part]
    spread = f.spread[part, 1] + f.spread[whole, 1] + _MANOEUVRE_VARIANCE
    along = np.abs(f.motion[part, 1] - f.motion[whole, 1]) ** 2 < gate * spread
    return part[along & (part != whole) & within(f, part, whole)]

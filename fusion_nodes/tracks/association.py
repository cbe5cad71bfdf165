"""Decide which sensors' tracks are one object.

Points of the plane are complex numbers here. A symmetric 2 × 2 matrix is its mean variance
t = (xx + yy) / 2 and its skew c = (xx - yy) / 2 + i xy, which turns with exp(2i angle).
"""

from dataclasses import dataclass

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.tracks.masks import every, rows_where, some
from fusion_nodes.tracks.matching import best_matching, near_pairs
from fusion_nodes.tracks.tracks import Tracks

# Shares of the gate. Shape and label together, but neither alone, can keep two tracks apart.
_WORST_SHAPE, _OTHER_LABEL, _SAME_OWNER = 0.5, 0.55, 0.15
_UNIFORM_YAW = 10.0
"""rad²: a yaw this vague says nothing."""
_SPEED_SLACK = 1.0
"""(m/s)²: trackers lag in a manoeuvre, each in its own way."""
_BOX_SLACK, _POINT_SLACK = 0.5, 2.5
"""Footprints added to the gate: centres that overlap, and a point anywhere on a box."""


@dataclass(eq=False)
class Clusters:
    """Tracks grouped by object."""

    members: IntArray
    """(c, s): each sensor's row in the cluster, or -1."""
    surplus: BoolArray
    """(c,): a lone track that lies on an object which its sensor reports already."""


def _linear_features() -> Array:
    """Map a flat covariance to t, c of the position, t, c of the velocity, var l + w, var yaw."""
    weights = np.zeros((8, 8, 6), dtype=complex)
    for column, (a, b) in ((0, (0, 1)), (2, (5, 6))):
        weights[a, a, column] = weights[b, b, column] = weights[a, a, column + 1] = 0.5
        weights[b, b, column + 1], weights[a, b, column + 1] = -0.5, 1j
    weights[3, 3, 4] = weights[4, 4, 4] = weights[2, 2, 5] = 1.0
    return weights.reshape(64, 6).view(float)


_LINEAR = _linear_features()


class Features:
    """What association needs of each track, computed once."""

    def __init__(self, tracks: Tracks) -> None:
        mean = tracks.mean
        self.labels = tracks.labels
        self.motion = np.ascontiguousarray(mean[:, (0, 1, 5, 6)]).view(complex)
        """(n, 2): position and velocity."""
        linear = (tracks.covariance.reshape(-1, 64) @ _LINEAR).view(complex)
        self.spread, self.skew = linear[:, 0:4:2].real, linear[:, 1:4:2]
        """(n, 2): t and c of position and velocity."""
        self.radius, excess = (mean[:, 3] + mean[:, 4]) / 2, (mean[:, 3] - mean[:, 4]) / 2
        var_yaw = linear[:, 5].real
        var_size = np.minimum(tracks.covariance[:, 3, 3], tracks.covariance[:, 4, 4])
        self.sized = var_size < self.radius**2
        """A track whose size is unknown, or no more than a guess, stands for a point."""
        self.shaped = self.sized & (var_yaw < _UNIFORM_YAW)
        self.elongation = excess * np.exp(2j * mean[:, 2])
        self.footprint = self.radius**2 + excess**2
        self.footprint_skew = 2 * self.radius * self.elongation * (var_yaw < 1)
        """t and c of the shape matrix; round where the yaw is vague."""
        self.shape_variance = (
            linear[:, 4].real + 8 * excess**2 * np.minimum(var_yaw, 0.25) + 0.01 * self.footprint
        )


def squared_distance(offset: Array, spread: Array, skew: Array) -> Array:
    """Return the squared Mahalanobis length of offsets under the matrices (t, c)."""
    length, stretch = np.abs(offset), np.abs(skew)
    along = (offset * offset * skew.conj()).real
    least = np.maximum(spread - stretch, 1e-14 * spread)
    return np.abs(spread * length * length - along) / (least * (spread + stretch))


def associate(features: Features, counts: list[int], owners: IntArray, gate: float) -> Clusters:
    """Group the rows of several sensors, `counts` of each, by one optimal assignment per sensor.

    `owners` (n,) holds the object that each row belonged to at the last step, or -1.
    """
    total = sum(counts)
    members = np.full((total, len(counts)), -1)
    probe, surplus = np.arange(total), np.zeros(total, dtype=bool)
    members[: counts[0], 0] = probe[: counts[0]]
    slack = _BOX_SLACK if every(features.sized) else _POINT_SLACK
    reach = 2 * (gate * features.spread[:, 0] + slack * features.footprint)
    place = features.motion[:, 0]
    start = clusters = counts[0]
    for sensor, count in enumerate(counts[1:], start=1):
        rows, known = slice(start, start + count), probe[:clusters]
        cluster, row = near_pairs(place[known], place[rows], reach[known], reach[rows])
        row += start
        gains, shape_fits = _gains(features, known[cluster], row, owners, gate)
        open_ = rows_where(gains > 0)
        chosen = open_[best_matching(cluster[open_], row[open_], gains[open_])]
        members[cluster[chosen], sensor] = row[chosen]

        if len(chosen) == len(open_) == count and sensor + 1 == len(counts):
            break  # Each of the last sensor's tracks has found its cluster, with no rival.
        home = np.full(total, -1)
        home[row[chosen]] = cluster[chosen]
        new = start + rows_where(home[rows] < 0)
        home[new] = fresh = np.arange(clusters, clusters + len(new))
        members[fresh, sensor] = probe[fresh] = new
        if len(chosen) < len(open_):
            rivals = open_[shape_fits[open_] & (home[row[open_]] != cluster[open_])]
            surplus[_doubles(features, known, cluster[rivals], row[rivals], home)] = True
        if sensor + 1 < len(counts):
            # Later sensors are compared with a member that has a shape, if there is one.
            better = chosen[~features.sized[known[cluster[chosen]]]]
            probe[cluster[better]] = row[better]
        start, clusters = start + count, clusters + len(new)
    members, surplus = members[:clusters], surplus[:clusters]
    if some(surplus):
        surplus &= (members >= 0).sum(axis=1) == 1
    return Clusters(members, surplus)


def _gains(
    features: Features, a: IntArray, b: IntArray, owners: IntArray, gate: float
) -> tuple[Array, BoolArray]:
    """Return how far inside the gate each pair of rows lies, and whether the shapes agree."""
    f = features
    spread, skew = f.spread[a] + f.spread[b], f.skew[a] + f.skew[b]
    slack = np.where(f.sized[a] & f.sized[b], _BOX_SLACK / gate, _POINT_SLACK / gate)
    spread[:, 0] += slack * (f.footprint[a] + f.footprint[b])
    skew[:, 0] += slack * (f.footprint_skew[a] + f.footprint_skew[b])
    spread[:, 1] += _SPEED_SLACK
    cost = squared_distance(f.motion[a] - f.motion[b], spread, skew)

    # The squared distance in root space, in units of its own noise.
    unlike = (f.radius[a] - f.radius[b]) ** 2 + np.abs(f.elongation[a] - f.elongation[b]) ** 2
    shape = np.minimum(
        4 * unlike / (f.shape_variance[a] + f.shape_variance[b]), _WORST_SHAPE * gate
    )
    gains = gate - cost[:, 0] - cost[:, 1] / 2 - shape
    first, second = f.labels[a], f.labels[b]
    differ = rows_where(first != second)
    if len(differ):
        pairs = zip(first[differ].tolist(), second[differ].tolist(), strict=True)
        gains[differ] -= [
            _OTHER_LABEL * gate * bool(x and y and x.lower() != y.lower()) for x, y in pairs
        ]
    owner = owners[a]
    gains += _SAME_OWNER * gate * ((owner == owners[b]) & (owner >= 0))
    return gains, shape < _WORST_SHAPE * gate


def _doubles(
    features: Features,
    probe: IntArray,
    cluster: IntArray,
    row: IntArray,
    home: IntArray,
) -> IntArray:
    """Return the clusters that lost an assignment although they lie on the winning object.

    Each of `row` was inside the gate of `cluster`, whose row is `probe[cluster]`, but went `home`.
    """
    f, other = features, probe[cluster]
    both = f.sized[row] & f.sized[other]
    # A point may lie anywhere on a box; two boxes must nearly coincide.
    scale = np.where(both, 0.125, 2.0)
    spread = scale * (f.footprint[row] + f.footprint[other]) + 1e-12
    skew = scale * (f.footprint_skew[row] + f.footprint_skew[other])
    inside = squared_distance(f.motion[row, 0] - f.motion[other, 0], spread, skew) < 1
    row_is_lone = home[row] >= len(probe)
    # A box is never the double of a point.
    inside &= both | np.where(row_is_lone, ~f.sized[row], ~f.sized[other])
    return np.where(row_is_lone, home[row], cluster)[inside]

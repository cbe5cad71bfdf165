"""Measurement models: how well each detection fits each object, and what it tells about it."""

from typing import NamedTuple, Protocol

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.geometry.rotations import wrap_angle
from fusion_nodes.streams.stamps import NEVER
from fusion_nodes.tracking import kalman
from fusion_nodes.tracking.assignment import near_pairs
from fusion_nodes.tracking.masks import rows_where, some
from fusion_nodes.tracks.core import tracks as t
from fusion_nodes.tracks.core.association import Features, doubles, misfit
from fusion_nodes.tracks.core.checks import GIVEN
from fusion_nodes.tracks.core.ellipse import QUARTER_TURN, nearest_turns, turned, turned_covariances
from fusion_nodes.tracks.core.fusion.combination import combine
from fusion_nodes.tracks.core.fusion.heading import Past, orient, past_of
from fusion_nodes.tracks.core.objects import Objects, states_of
from fusion_nodes.tracks.core.parameters import FuserParameters
from fusion_nodes.tracks.core.readings import along_and_across
from fusion_nodes.tracks.core.sensor import Sensor
from fusion_nodes.tracks.core.tracks import Tracks, joined

_SHAPELESS = t.AXIS_UNKNOWN | t.SIZE_UNKNOWN
_IDENTITY = np.eye(10)
_OUTLIER = 9.0
"""The chi-square from which a detection's shape counts less, as under Student's t."""
_USUAL_RANGES = (0.0, 60.0)
"""Metres between which an object lies that has only a bearing, unless a field of view says."""
_SMALLEST_AREA = 100.0
_CANDIDATES = 8
"""How many objects one detection is weighed against, where it has no place to search by."""


class Pairs(NamedTuple):
    rows: IntArray
    """Of the objects."""
    columns: IntArray
    """Of the model's detections."""
    log_ratios: Array
    """The detection's density under the object, over that of one spread evenly over the view."""


class Model(Protocol):
    """One kind of detection, in one scan."""

    def pairs(self, objects: Objects) -> Pairs:
        """Return the pairs inside the gate."""

    def correct(self, objects: Objects, rows: IntArray, columns: IntArray) -> None:
        """Update `rows`, each by its detection."""

    def start(self, objects: Objects, rows: IntArray, columns: IntArray) -> None:
        """Give new objects their first states."""

    def surplus(self, wholes: IntArray, columns: IntArray) -> IntArray:
        """Return those of `columns` that are further reports of the objects at `wholes`."""


class Positions:
    """Points and boxes on the ground, with any velocity that they give."""

    def __init__(self, sensor: Sensor, tracks: Tracks, parameters: FuserParameters) -> None:
        self._sensor, self._tracks, self._gate = sensor, tracks, parameters.gate
        self._parameters = parameters

    def pairs(self, objects: Objects) -> Pairs:
        count = self._count = len(objects)
        features = self._features = Features(joined([objects.tracks(), self._tracks]))
        place, reach = features.motion[:, 0], features.reach(self._gate)
        rows, columns = near_pairs(place[:count], place[count:], reach[:count], reach[count:])
        together = objects.heard[rows, self._sensor.index] > NEVER
        fit = misfit(features, rows, count + columns, together, self._gate)
        self._pieces = (
            {*zip(rows.tolist(), fit.piece.tolist(), strict=True)}
            if some(fit.piece >= 0)
            else set()
        )
        # The area over which detections appear: that of a disc with their spread.
        offsets = place - place.sum() / len(place)
        area = max(2 * np.pi * np.vdot(offsets, offsets).real / len(place), _SMALLEST_AREA)
        inside = fit.cost < self._gate
        ratios = np.log(area) - fit.cost / 2 - fit.log_area
        return Pairs(rows[inside], columns[inside], ratios[inside])

    def surplus(self, wholes: IntArray, columns: IntArray) -> IntArray:
        return doubles(self._features, self._count + columns, wholes, self._gate) - self._count

    def start(self, objects: Objects, rows: IntArray, columns: IntArray) -> None:
        tracks, unknown = self._tracks.select(columns), objects.covariance[rows, 5:7, 5:7]
        still = ~tracks.has(t.VELOCITY_KNOWN)
        tracks.covariance[still, 5:7, 5:7] = unknown[still]
        objects.assign(rows, tracks)
        objects.sized_by[rows[~tracks.has(t.SIZE_UNKNOWN)]] = self._sensor.index
        if radius := self._parameters.object_radius:
            rows = rows[tracks.has(t.SIZE_UNKNOWN) & (objects.kinds[rows] == 0)]
            objects.mean[rows, 3:5], variances = radius, np.einsum("nii->ni", objects.covariance)
            variances[rows, :2] += radius**2 / 3
            variances[rows, 3:5] = (radius / 2) ** 2
            objects.flags[rows] &= ~t.SIZE_UNKNOWN

    def correct(self, objects: Objects, rows: IntArray, columns: IntArray) -> None:
        tracks, f, own = self._tracks.select(columns), self._features, self._count + columns
        mean, covariance = objects.mean.take(rows, 0), objects.covariance.take(rows, 0)
        before, past = objects.tracks(rows), past_of(objects, rows)
        measured, noise = states_of(tracks)
        used = GIVEN.take(tracks.flags, 0)[:, :10]

        part, whole = ~f.sized[own] & f.sized[rows], f.sized[own] & ~f.sized[rows]
        if self._pieces:
            foreign = objects.sized_by[rows] != self._sensor.index
            for smaller, mask in ((own, part), (rows, whole)):
                pairs = zip(rows.tolist(), smaller.tolist(), strict=True)
                mask |= foreign & np.array([pair in self._pieces for pair in pairs], dtype=bool)
        # A point or a piece may lie anywhere on the box.
        if some(part):
            used[part, 2:5] = False
            noise[part, :2, :2] += _uniform_over(f, rows[part])
        if some(whole):
            covariance[whole, :2, :2] += _uniform_over(f, own[whole])
            covariance[whole, 2:5, 2:5] += 1e4 * np.eye(3)

        measured, noise = _in_nearest_description(mean, covariance, measured, noise, used)
        innovations = (measured - mean) * used
        innovations[:, 2] = wrap_angle(innovations[:, 2])
        variances = np.einsum("nii->ni", noise)
        surprise = innovations[:, 2:] ** 2 / (variances + np.einsum("nii->ni", covariance))[:, 2:]
        variances[:, 2:] *= np.maximum(surprise / _OUTLIER, 1.0) ** 2
        jacobians = used[:, :, None] * _IDENTITY
        objects.mean[rows], objects.covariance[rows] = kalman.update(
            mean, covariance, innovations, jacobians, noise
        )
        first = (objects.born[rows] == self._sensor.stamp) & objects.ranged[rows] & ~part & ~whole
        if some(first):
            self._fuse_first(objects, rows[first], before.select(first), tracks.select(first))
        flags = tracks.flags | _SHAPELESS * part
        objects.flags[rows] = (
            before.flags | flags
        ) & ~_SHAPELESS | before.flags & flags & _SHAPELESS
        objects.sized_by[rows[used[:, 3]]] = self._sensor.index
        objects.ranged[rows] = True
        if some(used[:, 2]):
            _face_forward(objects, rows, past, tracks)

    def _fuse_first(self, objects: Objects, rows: IntArray, before: Tracks, own: Tracks) -> None:
        """Fuse detections of objects that have no past yet as tracks are, by the chosen method."""
        both, given = joined([before, own]), self._parameters
        members = np.arange(len(both)).reshape(2, -1).T
        correlated = np.full(len(rows), given.correlation == "unknown")
        fused = combine(both, Features(both), members, correlated, given.method)
        still = ~fused.has(t.VELOCITY_KNOWN)
        fused.covariance[still, 5:7, 5:7] = before.covariance[still, 5:7, 5:7]
        objects.assign(rows, fused)


def _uniform_over(f: Features, rows: IntArray) -> Array:
    """Return the covariance (n, 2, 2) of a point that is uniform over each box."""
    spread, stretch = f.footprint[rows] / 3, f.footprint_anisotropy[rows] / 3
    entries = [spread + stretch.real, stretch.imag, stretch.imag, spread - stretch.real]
    return np.stack(entries, axis=1).reshape(-1, 2, 2)


def _in_nearest_description(
    mean: Array, covariance: Array, measured: Array, noise: Array, used: BoolArray
) -> kalman.Gaussians:
    """Describe each detected ellipse by the quarter turns that fit the object's best."""
    nearest = nearest_turns(measured[:, 2], mean[:, 2])
    turn = measured[:, 2] + nearest * QUARTER_TURN - mean[:, 2]
    variances = (covariance.diagonal(0, 1, 2) + noise.diagonal(0, 1, 2)).T[2:5]
    weights, axes, own = used.T[2:5] / variances, measured.T[3:5], mean.T[3:5]
    # By how much the misfit grows with one more quarter turn, which swaps the axes.
    swapped = (((axes[::-1] - own) ** 2 - (axes - own) ** 2) * weights[1:]).sum(axis=0)
    growth = QUARTER_TURN * (QUARTER_TURN - 2 * np.abs(turn)) * weights[0]
    growth += np.where(nearest & 1, -swapped, swapped)
    turns = nearest + (growth < -1e-6) * np.where(turn < 0, 1, -1)
    turns *= variances.min(axis=0) < 1e3
    return kalman.Gaussians(turned(measured, turns), turned_covariances(noise, turns))


def _face_forward(objects: Objects, rows: IntArray, past: Past, detections: Tracks) -> None:
    after, members = objects.tracks(rows), np.arange(len(rows))[:, None]
    known = after.flags & t.HEADING_KNOWN
    objects.front_settled[rows] = orient(after, detections, members, past)
    objects.mean[rows, :8], objects.covariance[rows, :8, :8] = after.mean, after.covariance
    objects.flags[rows] = after.flags | known


def likeliest(costs: Array, gate: float) -> tuple[IntArray, IntArray]:
    """Return the pairs of a table (objects, detections) that are inside the gate, a few each."""
    if len(costs) > _CANDIDATES:
        gate = np.minimum(np.partition(costs, _CANDIDATES, axis=0)[_CANDIDATES], gate)
    rows, columns = np.nonzero(costs < gate)
    return rows, columns


class _Scalars:
    """One number per detection, which leaves a direction open."""

    def __init__(self, sensor: Sensor, tracks: Tracks, parameters: FuserParameters) -> None:
        self._sensor, self._tracks, self._gate = sensor, tracks, parameters.gate
        self._origin = sensor.scan.pose.translation[:2]
        self._ranges = sensor.parameters.field_of_view[2:] or _USUAL_RANGES

    def surplus(self, wholes: IntArray, columns: IntArray) -> IntArray:
        return columns[:0]

    def _pairs(self, errors: Array, variances: Array, span: Array | float) -> Pairs:
        costs = errors**2 / variances
        rows, columns = likeliest(costs, self._gate)
        ratios = np.log(span / np.sqrt(2 * np.pi * variances)) - costs / 2
        return Pairs(rows, columns, ratios[rows, columns])


class Bearings(_Scalars):
    """A bearing puts the object on a line, which is linear in its position."""

    def __init__(self, sensor: Sensor, tracks: Tracks, parameters: FuserParameters) -> None:
        super().__init__(sensor, tracks, parameters)
        bearing, self._variance = tracks.reading("bearing"), tracks.reading("var_bearing")
        local = np.column_stack([np.cos(bearing), np.sin(bearing)])
        self._sight = local @ sensor.scan.pose.rotation[:2, :2].T
        self._normal = self._sight[:, ::-1] * (-1, 1)

    def pairs(self, objects: Objects) -> Pairs:
        offsets, covariance = objects.mean[:, :2] - self._origin, objects.covariance[:, :2, :2]
        errors, along = offsets @ self._normal.T, offsets @ self._sight.T
        across = np.einsum("mi,nij,mj->nm", self._normal, covariance, self._normal)
        coupling = np.einsum("mi,nij,mj->nm", self._sight, covariance, self._normal)
        # The range at which the line meets the object.
        reach = along - errors * coupling / (across + self._variance * along**2)
        variances = across + self._variance * reach**2
        return self._pairs(
            np.where(reach > 0, errors, np.inf), variances, np.pi * np.abs(reach) + 1e-9
        )

    def start(self, objects: Objects, rows: IntArray, columns: IntArray) -> None:
        near, far = self._ranges
        sight, middle, ones = self._sight[columns], (near + far) / 2, np.ones(len(rows))
        objects.mean[rows, :2] = self._origin + middle * sight
        along, across = (far - near) ** 2 / 8 * ones, self._variance[columns] * far**2 / 2
        objects.covariance[rows, :2] = objects.covariance[rows, :, :2] = 0.0
        objects.covariance[rows, :2, :2] = along_and_across(sight, along, across)
        objects.ranged[rows] = False

    def correct(self, objects: Objects, rows: IntArray, columns: IntArray) -> None:
        others = np.delete(objects.heard[rows], self._sensor.index, axis=1)
        # A filter would take the noise in one viewpoint's bearings for parallax.
        open_ = ~objects.ranged[rows] & (others == NEVER).all(axis=1)
        self.start(objects, rows[open_], columns[open_])
        rows, columns = rows[~open_], columns[~open_]
        jacobians = np.zeros((len(rows), 1, 10))
        jacobians[:, 0, :2] = self._normal[columns]
        after = prior = kalman.Gaussians(objects.mean[rows], objects.covariance[rows])
        errors = kalman.applied(jacobians[:, :, :2], self._origin - prior.means[:, :2])
        for _ in range(2):
            squared = ((after.means[:, :2] - self._origin) ** 2).sum(axis=1) + 1e-6
            noises = (self._variance[columns] * squared)[:, None, None]
            after = kalman.update(*prior, errors, jacobians, noises)
        objects.mean[rows], objects.covariance[rows] = after
        objects.ranged[rows] = True


class Ranges(_Scalars):
    """The squared range is quadratic in the position, so a second-order filter has its moments."""

    def _moments(self, mean: Array, covariance: Array) -> tuple[Array, Array, Array]:
        """Return the expected squared range, its slopes (n, 2), and its curvature's variance."""
        offsets, spread = mean[:, :2] - self._origin, covariance[:, :2, :2]
        expected = (offsets**2).sum(axis=1) + np.einsum("nii->n", spread)
        return expected, 2 * offsets, 2 * (spread**2).sum(axis=(1, 2))

    def _measured(self) -> tuple[Array, Array]:
        distance, variance = self._tracks.reading("range"), self._tracks.reading("var_range")
        return distance**2, 4 * distance**2 * variance + 2 * variance**2

    def pairs(self, objects: Objects) -> Pairs:
        expected, slopes, bend = self._moments(objects.mean, objects.covariance)
        measured, noise = self._measured()
        spread = np.einsum("ni,nij,nj->n", slopes, objects.covariance[:, :2, :2], slopes) + bend
        span = 2 * np.sqrt(measured + 1e-9) * (self._ranges[1] - self._ranges[0])
        return self._pairs(measured - expected[:, None], spread[:, None] + noise, span)

    def start(self, objects: Objects, rows: IntArray, columns: IntArray) -> None:
        squared = self._measured()[0] + self._tracks.reading("var_range")
        objects.mean[rows, :2], objects.ranged[rows] = self._origin, False
        objects.covariance[rows, :2, :2] = squared[columns, None, None] * np.eye(2) / 2

    def correct(self, objects: Objects, rows: IntArray, columns: IntArray) -> None:
        mean, covariance = objects.mean[rows], objects.covariance[rows]
        expected, slopes, bend = self._moments(mean, covariance)
        measured, noise = (values[columns] for values in self._measured())
        jacobians = np.zeros((len(rows), 1, 10))
        jacobians[:, 0, :2] = slopes
        objects.mean[rows], objects.covariance[rows] = kalman.update(
            mean,
            covariance,
            (measured - expected)[:, None],
            jacobians,
            (noise + bend)[:, None, None],
        )
        others = np.delete(objects.heard[rows], self._sensor.index, axis=1)
        open_ = ~objects.ranged[rows] & (others == NEVER).all(axis=1)
        self.start(objects, rows[open_], columns[open_])


class Doppler(NamedTuple):
    """Range rates: the velocity along the line of sight, less the sensor's own."""

    rates: Array
    """(m,), NaN where a row has none."""
    variances: Array
    origin: Array
    own: kalman.Gaussians
    """The sensor's velocity (2,)."""

    def _linearised(
        self, objects: Objects, rows: IntArray, columns: IntArray
    ) -> tuple[Array, Array, Array]:
        offsets = objects.mean[rows, :2] - self.origin
        distance = np.hypot(*offsets.T)[:, None] + 1e-9
        sight, relative = offsets / distance, objects.mean[rows, 5:7] - self.own.means
        expected = (sight * relative).sum(axis=1, keepdims=True)
        jacobians = np.zeros((len(rows), 1, 10))
        jacobians[:, 0, 5:7] = sight
        # An error of the place turns the line of sight: that counts as noise.
        swing = (relative - expected * sight) / distance
        noises = self.variances[columns] + ((sight @ self.own.covariances) * sight).sum(axis=1)
        noises += np.einsum("ni,nij,nj->n", swing, objects.covariance[rows, :2, :2], swing)
        return self.rates[columns, None] - expected, jacobians, noises[:, None, None]

    def costs(self, objects: Objects, rows: IntArray, columns: IntArray) -> Array:
        """Return each pair's chi-square; 0 where there is no range rate."""
        errors, jacobians, noises = self._linearised(objects, rows, columns)
        spread = kalman.innovation_covariances(objects.covariance[rows], jacobians, noises)
        return np.nan_to_num(errors[:, 0] ** 2 / spread[:, 0, 0])

    def correct(self, objects: Objects, rows: IntArray, columns: IntArray, gate: float) -> None:
        fits = rows_where(
            ~np.isnan(self.rates[columns]) & (self.costs(objects, rows, columns) < gate)
        )
        rows, columns = rows[fits], columns[fits]
        objects.mean[rows], objects.covariance[rows] = kalman.update(
            objects.mean[rows], objects.covariance[rows], *self._linearised(objects, rows, columns)
        )
        objects.flags[rows] |= t.VELOCITY_KNOWN

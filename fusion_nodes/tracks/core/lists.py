"""Update the objects by the sensors' tracked lists.

A list is a tracker's whole knowledge, so the fused lists replace an object's state. Only where the
state holds what they lack, such as a lost sensor's track or detections, is it fused with them.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fusion_nodes.geometry.arrays import IntArray
from fusion_nodes.streams.stamps import SECOND, nanoseconds
from fusion_nodes.tracking import kalman
from fusion_nodes.tracking.assignment import best_matching, near_pairs
from fusion_nodes.tracking.masks import every, rows_where, some
from fusion_nodes.tracks.core.association import Features, associate, doubles, misfit
from fusion_nodes.tracks.core.existence import note_reports
from fusion_nodes.tracks.core.fusion.combination import combine
from fusion_nodes.tracks.core.fusion.heading import orient, past_of
from fusion_nodes.tracks.core.inferred_motion import InferredMotion
from fusion_nodes.tracks.core.motion import predicted, without_shape
from fusion_nodes.tracks.core.objects import Objects
from fusion_nodes.tracks.core.parameters import FuserParameters
from fusion_nodes.tracks.core.sensor import Sensor
from fusion_nodes.tracks.core.sources import drop_redundant, names_of
from fusion_nodes.tracks.core.tracks import VELOCITY_KNOWN, Tracks, joined, position_variances

_RECOVERY_GATE = 16.0
_POSITION = np.eye(2, 10)
_MANY = 8
_NONE = np.array([-1])


def can_wait(objects: Objects, sensor: Sensor) -> bool:
    """Say whether a new list holds the same objects as the last, and many sensors report each.

    It then changes little, while fusing all lists anew for each one takes quadratic time.
    """
    rows = rows_where(objects.reported[:, sensor.index])
    if not len(rows) or sensor.untracked or sensor.tracks.sources is not None:
        return False
    same = np.array_equal(np.sort(sensor.owners), objects.numbers[rows])
    return same and every(objects.reported[rows].sum(axis=1) >= _MANY)


def current_tracks(
    stamp: int,
    sensors: Sequence[Sensor],
    objects: Objects,
    motion: InferredMotion | None,
    parameters: FuserParameters,
) -> Tracks:
    """Return the sensors' tracks as one list, predicted to `stamp`."""
    tracks = joined([sensor.tracks for sensor in sensors])
    ages = (stamp - np.concatenate([sensor.stamps for sensor in sensors])) / SECOND
    if some(ages):
        rows = objects.rows_of(np.concatenate([sensor.owners for sensor in sensors]))
        inferred = np.zeros(len(rows), dtype=complex), np.full(len(rows), parameters.speed_sd**2)
        owned = rows_where(rows >= 0)
        inferred[0][owned], inferred[1][owned] = objects.velocities(rows[owned])
        tracks = predicted(tracks, ages, inferred, parameters)
        if motion is not None:
            motion.carry(tracks.mean, tracks.covariance, ages, 0.0)
    return tracks


def fuse_lists(
    stamp: int,
    objects: Objects,
    sensors: Sequence[Sensor],
    inputs: Tracks,
    fresh: list[bool],
    parameters: FuserParameters,
    create: Callable[[int], IntArray],
    turn: bool,
    over_ground: bool,
) -> IntArray:
    """Fuse `inputs`, the `current_tracks` of `sensors`, of which the most precise come first.

    With `turn`, choose each object's front; by its velocity only if that is `over_ground`.
    Return the objects that a `fresh` list has given a new state.
    """
    counts, gate = [len(sensor.tracks) for sensor in sensors], parameters.gate
    owners, features = np.concatenate([*(each.owners for each in sensors), _NONE]), Features(inputs)
    grouped, pieces = associate(features, counts, fresh, owners[:-1], gate)
    if len(pieces):
        inputs = _as_points(sensors, inputs, pieces)
        features = Features(inputs)
    members, echoed = grouped, np.zeros(len(grouped), dtype=bool)
    if inputs.sources is not None:
        members, stamps = grouped.copy(), np.concatenate([each.stamps for each in sensors])
        echoed = drop_redundant([each.name for each in sensors], names_of(inputs), stamps, members)
    if inputs.sources is not None or inputs.readings:
        inputs = replace(inputs, sources=None, readings={})
    correlated = echoed | (parameters.correlation == "unknown")
    fused = combine(inputs, features, members, correlated, parameters.method)

    rows = _identify(objects, fused, objects.rows_of(owners[grouped]), parameters)
    if some(new := rows < 0):
        rows[new] = create(int(new.sum()))
    _note_members(objects, sensors, fresh, rows, grouped, members)
    objects.presence[rows], objects.echoed[rows], objects.double[rows] = 1.0, echoed, False
    several = (grouped >= 0).sum(axis=1) > 1
    if some(several) and not every(several):
        surplus = doubles(Features(fused), rows_where(~several), rows_where(several), gate)
        objects.double[rows[surplus]] = True

    if not all(fresh):
        renewed = new | (members[:, fresh] >= 0).any(axis=1)
        rows, members, fused = rows[renewed], members[renewed], fused.select(renewed)
    # What a sensor reported and now lacks is in the state alone.
    listed = np.zeros(objects.heard.shape[1], dtype=bool)
    listed[[sensor.index for sensor in sensors]] = True
    recent = objects.heard >= stamp - nanoseconds(parameters.id_memory)
    remembered = (recent & ~(objects.reported & listed)).any(axis=1) & ~objects.echoed
    if len(joining := rows_where(remembered[rows])):
        _join_memory(fused, objects.tracks(rows[joining]), joining)
    _infer_velocities(objects, rows, fused)
    if turn:
        objects.front_settled[rows] = orient(
            fused, inputs, members, past_of(objects, rows), over_ground
        )
    objects.assign(rows, fused)
    objects.ranged[rows] = True
    return rows


def _as_points(sensors: Sequence[Sensor], inputs: Tracks, pieces: IntArray) -> Tracks:
    """Take the shape from pieces, also in the lists that the sensors hold for later steps."""
    start = 0
    for sensor in sensors:
        own = pieces[(pieces >= start) & (pieces < start + len(sensor.tracks))]
        sensor.tracks, start = without_shape(sensor.tracks, own - start), start + len(sensor.tracks)
    return without_shape(inputs, pieces)


def _note_members(
    objects: Objects,
    sensors: Sequence[Sensor],
    fresh: list[bool],
    rows: IntArray,
    grouped: IntArray,
    members: IntArray,
) -> None:
    """Tell sensors and objects of each other; `members` is `grouped` less the redundant tracks."""
    ends = list(itertools.accumulate(len(sensor.tracks) for sensor in sensors))
    # The last entries stand for -1.
    owners, reports = np.empty(ends[-1] + 1, dtype=np.int64), np.full(ends[-1] + 1, -1)
    owners[grouped], reports[members] = objects.numbers[rows][:, None], rows[:, None]
    for sensor, is_fresh, own in zip(sensors, fresh, map(slice, [0, *ends], ends), strict=True):
        if is_fresh or members is not grouped or not every(owners[own] == sensor.owners):
            note_reports(objects, sensor, reports[own], sensor.tracks, sensor.stamps)
        sensor.owners = owners[own]


def _identify(
    objects: Objects, fused: Tracks, claims: IntArray, parameters: FuserParameters
) -> IntArray:
    """Return the object of each cluster, or -1 for a new one.

    `claims` (c, s) holds the objects that its members last belonged to, the best sensor first.
    """
    rows = np.full(len(fused), -1)
    if not len(objects) or not len(fused):
        return rows
    # A sensor may give an old id to a new object, so a claim must be within reach.
    reach = position_variances(objects.covariance) + objects.mean[:, 3] * objects.mean[:, 4]
    jump = np.abs(fused.places[:, None] - objects.places[claims]) ** 2
    noise = position_variances(fused.covariance)[:, None] + 1.0
    claims = np.where(jump > _RECOVERY_GATE * (reach[claims] + noise), -1, claims)
    # The last entry stands for -1.
    free = np.ones(len(objects) + 1, dtype=bool)
    free[-1] = False
    # An id that users have seen goes before one that they have not.
    for candidates in (np.where(objects.ids[claims] > 0, claims, -1), claims):
        for column in candidates.T:
            granted = rows_where(free[column] & (rows < 0))
            rows[granted] = column[granted]
            free[column[granted]] = False
            if every(rows >= 0):
                return rows

    lost, open_ = rows_where(free[:-1]), rows_where(rows < 0)
    if len(lost):
        f, count = Features(joined([objects.tracks(lost), fused.select(open_)])), len(lost)
        place, reach = f.motion[:, 0], f.reach(_RECOVERY_GATE)
        old, new = near_pairs(place[:count], place[count:], reach[:count], reach[count:])
        cost, log_area, _ = misfit(f, old, count + new, old < 0, parameters.gate)
        fits = cost < parameters.gate * 2 / 3
        # The log-likelihood, so that an object lost long ago cannot outbid one seen just now.
        gains = np.maximum(2 * parameters.gate - cost - 2 * log_area, 0.1)
        chosen = rows_where(fits)[best_matching(old[fits], new[fits], gains[fits])]
        rows[open_[new[chosen]]] = lost[old[chosen]]
    return rows


def _join_memory(fused: Tracks, before: Tracks, rows: IntArray) -> None:
    """Fuse `rows` of the lists with their objects' predicted states, by covariance intersection."""
    both = joined([fused.select(rows), before])
    both.flags[len(rows) :] |= VELOCITY_KNOWN
    members = np.arange(len(both)).reshape(2, -1).T
    result = combine(both, Features(both), members, np.ones(len(rows), dtype=bool), "mixture")
    result.flags &= ~VELOCITY_KNOWN | fused.flags[rows] | before.flags
    for name in ("mean", "covariance", "flags", "vertical", "vertical_variance"):
        getattr(fused, name)[rows] = getattr(result, name)


def _infer_velocities(objects: Objects, rows: IntArray, fused: Tracks) -> None:
    """Give each of `fused` that lacks a velocity the one that its object's places tell."""
    still = fused.covariance[:, 5, 5] > 1e9
    if some(still):
        mean, covariance = objects.mean[rows[still]], objects.covariance[rows[still]]
        errors, noises = fused.mean[still, :2] - mean[:, :2], fused.covariance[still, :2, :2]
        mean, covariance = kalman.update(mean, covariance, errors, _POSITION, noises)
        fused.mean[still, 5:7] = mean[:, 5:7]
        fused.covariance[still, 5:7, 5:7] = covariance[:, 5:7, 5:7]
        # The velocity's error follows the position's, and through it the shape's.
        gains = kalman.transposed(np.linalg.solve(noises, covariance[:, :2, 5:7]))
        cross = gains @ fused.covariance[still, :2, :5]
        fused.covariance[still, 5:7, :5], fused.covariance[still, :5, 5:7] = (
            cross,
            kalman.transposed(cross),
        )

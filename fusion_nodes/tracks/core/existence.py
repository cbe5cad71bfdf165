"""The probability that each object is real, from a model of each sensor.

A ghost is reported by one sensor only, and may last. So a score counts once however often it is
repeated, a second sensor's report is strong evidence, and a sensor's silence counts as far as it
could have seen the object. This multiplies the Bernoulli filter's `Objects.presence`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.streams.stamps import NEVER, SECOND
from fusion_nodes.tracking.existence import from_log_odds
from fusion_nodes.tracking.masks import every, rows_where, some
from fusion_nodes.tracks.core import classes, coverage
from fusion_nodes.tracks.core.detections.projection import Projection
from fusion_nodes.tracks.core.objects import Objects
from fusion_nodes.tracks.core.sensor import Sensor
from fusion_nodes.tracks.core.sources import names_of
from fusion_nodes.tracks.core.tracks import SCORE_KNOWN, Tracks, position_variances

CONFIRMED = 0.899
"""The presence from which a new object is published."""

_SUREST, _UNSCORED = 0.99, 0.9
_AGREEMENT = 1.5
"""The log of how much likelier a second sensor is to report a real object than a ghost."""
_LOOK = 1.0
"""Seconds after which a sensor's view of an object has changed, and its error with it."""
_SCORE_MEMORY = 0.5
"""Seconds over which a detector's scores are averaged; a miss counts as 0."""
_FADE_SEEN, _FADE_UNSEEN = 0.3, 10.0
"""Seconds in which a past report fades: while its sensor looks in vain, and while it cannot."""
_ENOUGH_IN_VIEW = 0.5
"""The share of an object from which a sensor finds it as well as a whole one."""
_SUREST_LEARNT = 0.85
"""The highest detection probability that is believed of a sensor whose view is only learnt."""
_BLIND_ODDS = 0.01
_REGION = 3.0
"""Turns `_vagueness` into about the number of the object's outlines that its 95% region holds."""


class View(NamedTuple):
    """How one sensor sees each object."""

    detection: Array
    """The probability that it reports the object."""
    shares: Array
    """How much of the object is not hidden by others."""


class Verdict(NamedTuple):
    scores: Array
    """NaN where nothing tells."""
    shown: BoolArray
    withheld: BoolArray


def view_of(
    objects: Objects, sensor: Sensor, rows: IntArray, seen: Projection | None = None
) -> View:
    """Apply a sensor's model to `rows`. A camera's projection of them may be `seen` already."""
    scan, given, half = sensor.scan, sensor.parameters, coverage.outlines(objects)
    shares = coverage.unhidden(objects, half, scan.origin, rows)
    if not sensor.has_known_view:
        local = coverage.seen_from(scan, objects.places[rows])
        most = min(_SUREST_LEARNT, given.detection_probability)
        chance = np.minimum(sensor.coverage.learnt(local, half.take(rows, 0), shares), most)
    else:
        chance = given.detection_probability * np.minimum(shares / _ENOUGH_IN_VIEW, 1.0)
    if scan.camera is not None:
        chance *= (seen or Projection(objects, scan.camera, rows)).in_image()
    if given.field_of_view:
        local = coverage.seen_from(scan, objects.places[rows])
        chance *= coverage.in_field(local, given.field_of_view)
    kinds = classes.kinds_of(objects.labels[:, 0][rows])
    return View(np.fmax(chance, 0.0) * sensor.coverage.detects(kinds), shares)


def note_reports(
    objects: Objects, sensor: Sensor, rows: IntArray, tracks: Tracks, stamps: IntArray | int
) -> None:
    """Note that a sensor's new list holds the objects at `rows` as `tracks`, and no others.

    A track whose row is -1 is passed over.
    """
    column, own = sensor.index, rows_where(rows >= 0)
    rows, labels, scored = rows[own], tracks.labels[own], tracks.has(SCORE_KNOWN)[own]
    given = scores = np.where(scored, tracks.score[own], np.nan)
    reported, support = objects.reported[:, column], objects.support[:, column]
    if sensor.untracked:
        kept = math.exp(-sensor.gap / SECOND / _SCORE_MEMORY) * support[rows]
        before = objects.scores[:, column][rows]
        scores = given + np.where(np.isnan(before), 0.0, kept * (before - given))
    reported[:] = False
    reported[rows], support[rows] = True, 1.0
    objects.scores[:, column][rows], objects.missed[:, column][rows] = scores, 0.0
    objects.heard[:, column][rows] = stamps if isinstance(stamps, int) else stamps[own]
    objects.names[:, column][rows] = names_of(tracks)[own]
    named = set(labels.tolist())
    if any(named):
        weights = np.where(scored, given, _UNSCORED) + 1e-3
        classes.vote(objects.labels, objects.votes, rows, labels, weights)
    sensor.coverage = sensor.coverage.with_families(map(classes.family_of, named))


def note_silence(objects: Objects, sensor: Sensor, view: View | None = None) -> None:
    """Note what a sensor's new list lacks; learn from it where it sees, and whether it is blind.

    A `view` of all objects that were there before the list spares working it out again.
    """
    column, gap = sensor.index, min(sensor.gap / SECOND, _LOOK)
    sensor.blind &= len(objects) > 0 and not len(sensor.scan.tracks)
    if len(silent := rows_where(~objects.reported[:, column])):
        if view is None or silent[-1] >= len(view.detection):
            chance = view_of(objects, sensor, silent).detection
        else:
            chance = view.detection[silent]
        objects.visible[:, column][silent] = chance
        if sensor.has_known_view:
            objects.missed[:, column][silent] += gap * (chance > 0.5)
        if not len(sensor.scan.tracks):
            sensor.blind = _is_blind(objects, sensor)
    if sensor.blind:
        return
    if sensor.coverage.is_due(sensor.stamp or 0) and not sensor.has_known_view:
        _learn_coverage(objects, sensor)
    if len(silent):
        fading = 1 / _FADE_UNSEEN + chance / _FADE_SEEN
        objects.support[:, column][silent] *= np.exp(-gap * fading)
        if sensor.untracked:
            fading = np.maximum(chance, 0.5) / _SCORE_MEMORY
            objects.scores[:, column][silent] *= np.exp(-gap * fading)


def _is_blind(objects: Objects, sensor: Sensor) -> bool:
    """Say whether an empty list is too unlikely of a sound sensor."""
    real, column = genuine(objects) * objects.reported.any(axis=1), sensor.index
    if_sound = np.log1p(real * np.expm1(_log_misses(objects)[:, column]) + 1e-12).sum()
    expected = real @ objects.visible[:, column]
    return bool(expected > 0.5 and (sensor.blind or if_sound < np.log(_BLIND_ODDS)))


def _learn_coverage(objects: Objects, sensor: Sensor) -> None:
    real, stamp = genuine(objects) * objects.reported.any(axis=1), sensor.stamp or 0
    rows = coverage.sample(rows_where((real > 0.5) & objects.ranged), stamp)
    shares = coverage.unhidden(objects, coverage.outlines(objects), sensor.scan.origin, rows)
    local = coverage.seen_from(sensor.scan, objects.places[rows])
    hit = objects.reported[:, sensor.index][rows]
    outcomes = (real[rows] * [hit, ~hit]).T
    sensor.coverage = sensor.coverage.with_samples(stamp, local, shares, outcomes)


def genuine(objects: Objects) -> Array:
    """Return the probability that each object is no ghost, by its reports alone."""
    return from_log_odds(_reported_odds(objects))


def _vagueness(objects: Objects) -> Array:
    """Return each position's summed variances, over the product of the object's semi-axes."""
    length, width = coverage.outlines(objects).T
    return position_variances(objects.covariance) / (np.abs(length * width) + 1e-9)


def judge(objects: Objects, sensors: Sequence[Sensor], stamp: int, min_score: float) -> Verdict:
    """Score the objects, and say which are to be published.

    The product of a mask (n, s) and one of the sensors (s,) asks whether both hold for any.
    """
    reported, heard, unscored = objects.reported, objects.heard > NEVER, np.isnan(objects.scores)
    each, untracked, trusted, cluttered, looking, cameras = np.array([*map(_traits, sensors)]).T
    current = is_reported = reported @ each
    if some(untracked):
        current = current | (objects.heard >= [stamp - s.timeout for s in sensors]) @ untracked
    current = current & ~objects.double

    odds, silent = _reported_odds(objects), ~reported & looking
    if some(silent):
        doubt = (_log_misses(objects) * (1 - objects.support) * silent).sum(axis=1)
        # A vague position fits clutter in many places. An image box claims no position.
        placed = objects.ranged & ~(reported @ cameras)
        odds += doubt * ~(reported @ trusted) * (1 + _REGION * _vagueness(objects) * placed)
    scored = (heard & ~unscored) @ each
    scores = objects.presence * np.where(scored, from_log_odds(odds), 1.0)
    shown = (scores >= min_score) & ((objects.ids > 0) | (objects.presence >= CONFIRMED))

    # With no other sensor to check it against, a track goes out as it came.
    if some(alone := reported.sum(axis=1) == 1):
        alone &= (reported @ ~untracked) & ~(silent @ each)
        scores[alone] = objects.scores[reported & alone[:, None]]
    if not every(shown):
        shown |= alone | (reported & unscored) @ ~cluttered
        shown |= (reported & ~(cluttered & unscored)).sum(axis=1) > 1
    if not every(scored):
        scores[~(scored | heard @ cluttered)] = np.nan
    shown &= current
    return Verdict(scores, shown, is_reported & ~shown)


def _traits(sensor: Sensor) -> tuple[bool, ...]:
    given = sensor.parameters
    looking = (sensor.has_tracked or bool(given.field_of_view)) and not (
        sensor.timed_out or sensor.blind or sensor.echoes
    )
    cluttered = sensor.untracked and given.clutter > 0
    is_camera = sensor.stamp is not None and sensor.scan.camera is not None
    return True, sensor.untracked, given.trusted, cluttered, looking, is_camera


def _reported_odds(objects: Objects) -> Array:
    """Return the log-odds that the sensors' reports give."""
    scores = np.minimum(np.maximum(objects.scores, 1 - _SUREST), _SUREST)
    scores[np.isnan(scores)] = _UNSCORED
    support, most = objects.support, objects.support.max(axis=1) + 1e-300
    summed = (support * np.log(scores / (1 - scores))).sum(axis=1) / most
    count = np.maximum(support.sum(axis=1) / most, 1.0)
    return np.where(objects.echoed, summed / count, summed + _AGREEMENT * (count - 1))


def _log_misses(objects: Objects) -> Array:
    """Return the log-probability (n, s) that a real object is missed for as long as each has been.

    Some objects are hard to see, so a miss that lasts counts ever less.
    """
    return np.log1p(-objects.visible) * (1 + np.log1p(objects.missed / _LOOK))

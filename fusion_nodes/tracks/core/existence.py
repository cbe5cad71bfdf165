"""The probability that each object is real, from a model of each sensor.

A ghost is reported by one sensor only, and may last. So a score counts once however often it is
repeated, a second sensor's report is strong evidence, and a sensor's silence counts as far as it
could have seen the object. This multiplies the Bernoulli filter's `Objects.presence`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.tracking.existence import from_log_odds, log_odds
from fusion_nodes.tracking.masks import some
from fusion_nodes.tracks.core import classes, coverage
from fusion_nodes.tracks.core.detections.camera import in_image
from fusion_nodes.tracks.core.objects import NEVER, Objects
from fusion_nodes.tracks.core.sensor import Sensor
from fusion_nodes.tracks.core.sources import names_of
from fusion_nodes.tracks.core.tracks import SCORE_KNOWN, Tracks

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


def view_of(objects: Objects, sensor: Sensor, wanted: Any = slice(None)) -> View:
    """Apply a sensor's model. A learnt probability is worked out only for the `wanted` rows."""
    scan, given, half = sensor.scan, sensor.parameters, coverage.outlines(objects)
    shares = coverage.unhidden(objects, half, scan.origin)
    local = coverage.seen_from(scan, objects.places)
    if not sensor.has_known_view:
        most = min(_SUREST_LEARNT, given.detection_probability)
        chance = np.zeros(len(objects))
        chance[wanted] = np.minimum(
            sensor.coverage.learnt(local[wanted], half[wanted], shares[wanted]), most
        )
    else:
        chance = given.detection_probability * np.minimum(shares / _ENOUGH_IN_VIEW, 1.0)
        if scan.camera is not None:
            chance *= in_image(objects, scan.camera)
        if given.field_of_view:
            chance *= coverage.in_field(local, given.field_of_view)
    return View(np.nan_to_num(chance) * sensor.coverage.detects(objects.kinds), shares)


def note_reports(
    objects: Objects, sensor: Sensor, rows: IntArray, tracks: Tracks, stamps: IntArray | int
) -> None:
    """Note that a sensor's new list holds the objects at `rows` as `tracks`, and no others."""
    column, scored = sensor.index, tracks.has(SCORE_KNOWN)
    scores = np.where(scored, tracks.score, np.nan)
    if sensor.untracked:
        kept = np.exp(-sensor.gap / SECOND / _SCORE_MEMORY) * objects.support[rows, column]
        before = objects.scores[rows, column]
        scores += np.where(np.isnan(before), 0.0, kept * (before - scores))
    objects.reported[:, column] = False
    objects.reported[rows, column], objects.scores[rows, column] = True, scores
    objects.heard[rows, column], objects.names[rows, column] = stamps, names_of(tracks)
    objects.support[rows, column], objects.missed[rows, column] = 1.0, 0.0
    if any(tracks.labels):
        weights = np.where(scored, tracks.score, _UNSCORED) + 1e-3
        classes.vote(objects.labels, objects.votes, rows, tracks.labels, weights)
    sensor.coverage = sensor.coverage.with_kinds(classes.kinds_of(tracks.labels))


def note_silence(objects: Objects, sensor: Sensor) -> None:
    """Note what a sensor's new list lacks; learn from it where it sees, and whether it is blind."""
    column, gap, stamp = sensor.index, min(sensor.gap / SECOND, _LOOK), sensor.stamp or 0
    silent = ~objects.reported[:, column]
    is_empty, is_due = not len(sensor.scan.tracks), sensor.coverage.is_due(stamp)
    sensor.blind &= is_empty
    if not (is_empty or is_due or some(silent)):
        return
    chance, shares = view_of(objects, sensor, silent)
    objects.visible[:, column] = chance
    if sensor.has_known_view:
        objects.missed[:, column] += gap * silent * (chance > 0.5)
    if is_empty or is_due:
        real = genuine(objects) * objects.reported.any(axis=1)
        if is_empty:
            if_sound = np.log1p(real * np.expm1(_log_misses(objects)[:, column]) + 1e-12).sum()
            sensor.blind = bool(
                real @ chance > 0.5 and (sensor.blind or if_sound < np.log(_BLIND_ODDS))
            )
        if is_due and not sensor.blind:
            known = (real > 0.5) & objects.ranged
            outcomes = real[:, None] * np.column_stack([~silent, silent])
            local = coverage.seen_from(sensor.scan, objects.places[known])
            sensor.coverage = sensor.coverage.with_samples(
                stamp, local, shares[known], outcomes[known]
            )
    if not sensor.blind:
        objects.support[silent, column] *= np.exp(
            -gap * (1 / _FADE_UNSEEN + chance[silent] / _FADE_SEEN)
        )
        if sensor.untracked:
            objects.scores[silent, column] *= np.exp(
                -gap * np.maximum(chance[silent], 0.5) / _SCORE_MEMORY
            )


def genuine(objects: Objects) -> Array:
    """Return the probability that each object is no ghost, by its reports alone."""
    return from_log_odds(_reported_odds(objects))


def _vagueness(objects: Objects) -> Array:
    """Return each position's summed variances, over the product of the object's semi-axes."""
    variances = np.einsum("nii->n", objects.covariance[:, :2, :2])
    return variances / (np.abs(coverage.outlines(objects).prod(axis=1)) + 1e-9)


def judge(objects: Objects, sensors: Sequence[Sensor], stamp: int, min_score: float) -> Verdict:
    """Score the objects, and say which are to be published."""
    reported, heard = objects.reported, objects.heard > NEVER
    untracked, trusted, cluttered, looking, timeouts = map(
        np.array, zip(*map(_traits, sensors), strict=True)
    )
    cameras = [sensor.stamp is not None and sensor.scan.camera is not None for sensor in sensors]
    unscored = np.isnan(objects.scores)
    coasting = (untracked & (objects.heard >= stamp - timeouts)).any(axis=1)
    current = (reported.any(axis=1) | coasting) & ~objects.double

    silent = ~reported & looking & ~(reported & trusted).any(axis=1, keepdims=True)
    doubt = (_log_misses(objects) * (1 - objects.support) * silent).sum(axis=1)
    # A vague position fits clutter in many places. An image box claims no position.
    placed = objects.ranged & ~(reported & cameras).any(axis=1)
    doubt *= 1 + _REGION * _vagueness(objects) * placed
    scored = (heard & ~unscored).any(axis=1)
    scores = objects.presence * np.where(scored, from_log_odds(_reported_odds(objects) + doubt), 1)
    shown = (scores >= min_score) & ((objects.ids > 0) | (objects.presence >= CONFIRMED))

    # With no other sensor to check it against, a track goes out as it came.
    lone = (reported.sum(axis=1) == 1) & (reported & ~untracked).any(axis=1)
    alone = lone & ~(~reported & looking).any(axis=1)
    if some(alone):
        scores[alone] = objects.scores[alone][reported[alone]]
    shown |= alone | (reported & unscored & ~cluttered).any(axis=1)
    shown |= (reported & ~(cluttered & unscored)).sum(axis=1) > 1
    scores[~scored & ~(heard & cluttered).any(axis=1)] = np.nan
    return Verdict(scores, shown & current, reported.any(axis=1) & ~(shown & current))


def _traits(sensor: Sensor) -> tuple[bool, bool, bool, bool, int]:
    given = sensor.parameters
    looking = (sensor.has_tracked or bool(given.field_of_view)) and not (
        sensor.timed_out or sensor.blind or sensor.echoes
    )
    cluttered = sensor.untracked and given.clutter > 0
    return sensor.untracked, given.trusted, cluttered, looking, sensor.timeout


def _reported_odds(objects: Objects) -> Array:
    """Return the log-odds that the sensors' reports give."""
    scores = np.where(np.isnan(objects.scores), _UNSCORED, objects.scores)
    odds = log_odds(np.clip(scores, 1 - _SUREST, _SUREST))
    support = objects.support / (objects.support.max(axis=1, keepdims=True) + 1e-300)
    summed, count = (support * odds).sum(axis=1), np.maximum(support.sum(axis=1), 1.0)
    return np.where(objects.echoed, summed / count, summed + _AGREEMENT * (count - 1))


def _log_misses(objects: Objects) -> Array:
    """Return the log-probability (n, s) that a real object is missed for as long as each has been.

    Some objects are hard to see, so a miss that lasts counts ever less.
    """
    return np.log1p(-objects.visible) * (1 + np.log1p(objects.missed / _LOOK))

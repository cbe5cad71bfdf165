"""Update the objects by one scan of untracked detections.

Presence follows JIPDA. Each state takes only the detection that the best joint assignment gives
it, since averaging over neighbours would draw people in a group together.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.streams.stamps import NEVER
from fusion_nodes.tracking import existence as bernoulli
from fusion_nodes.tracking import ids, joint
from fusion_nodes.tracking.assignment import best_matching, near_pairs
from fusion_nodes.tracking.masks import every, rows_where, some
from fusion_nodes.tracks.core import existence
from fusion_nodes.tracks.core import tracks as t
from fusion_nodes.tracks.core.association import Features, doubles, misfit
from fusion_nodes.tracks.core.detections.camera import ImageBoxes
from fusion_nodes.tracks.core.detections.models import Bearings, Doppler, Model, Positions, Ranges
from fusion_nodes.tracks.core.objects import Objects
from fusion_nodes.tracks.core.parameters import FuserParameters
from fusion_nodes.tracks.core.sensor import Sensor

_BIRTHS = 0.05
"""New objects in each scan."""
_LOST = 0.1
"""The probability that an object which was published and is lost is still there."""
_SAME = 9.2
"""The chi-square of two values that is exceeded once in a hundred times."""
_LEAST_GENUINE = 0.5, 0.02
"""The least weight in association of an object that has been published, and of any other."""


def track(
    objects: Objects,
    sensor: Sensor,
    doppler: Doppler | None,
    parameters: FuserParameters,
    create: Callable[[int], IntArray],
) -> existence.View:
    """Apply the sensor's newest scan, and return how it saw the objects that were there.

    `create` adds so many objects, and returns their rows.
    """
    tracks, given, column = sensor.scan.tracks, sensor.parameters, sensor.index
    models = _models(sensor, parameters)
    rows, columns, log_ratios = _pairs(objects, models, doppler, parameters.gate)
    seen = next((model.seen for model, _ in models if isinstance(model, ImageBoxes)), None)
    view = existence.view_of(objects, sensor, np.arange(len(objects)), seen)

    # A sensor finds a hidden object about half as often as one in the open.
    ease = (1 + view.shares) / 2
    detection = np.maximum(
        view.detection, given.detection_probability * objects.support[:, column] * ease
    )
    scored = tracks.has(t.SCORE_KNOWN)
    # The share of unexplained detections like this one that are new objects.
    unscored = bernoulli.at_birth(_BIRTHS, given.clutter)
    real = np.where(scored, np.maximum(tracks.score, 0.01), unscored)
    prior = np.maximum(objects.presence, _LOST * (objects.ids > 0))
    ratios = np.exp(log_ratios) * real[columns] / _BIRTHS
    ratios *= np.maximum(existence.genuine(objects), np.where(objects.ids > 0, *_LEAST_GENUINE))[
        rows
    ]
    # A report is itself evidence that the sensor can see there.
    ratios = joint.pair_ratios(prior[rows], np.maximum(detection, 0.5)[rows], ratios)
    found = joint.marginals(rows, columns, ratios, (len(objects), len(tracks)))
    likely = rows_where(ratios > np.where(given.clutter > 0, 0.1, 1.0))
    chosen = likely[best_matching(rows[likely], columns[likely], np.log1p(ratios[likely]))]

    before = objects.presence
    objects.presence = bernoulli.after_miss(before, detection * (not sensor.blind))
    hit = rows[chosen]
    objects.presence[hit] = bernoulli.after_scan(prior, detection, found.missed)[hit]
    owners = np.full(len(tracks), -1)
    owners[columns[chosen]] = hit
    new = []
    for model, part in models:
        taken, free = rows_where(owners[part] >= 0), rows_where(owners[part] < 0)
        if len(taken):
            model.correct(objects, owners[part[taken]], taken)
        if len(free):
            wholes = rows_where(np.maximum(before, objects.presence) > 0.5)
            left = owners[part] < 0
            left[model.surplus(wholes, free)] = False
            free = rows_where(left)
        new.append(free)
    for (model, part), free in zip(models, new, strict=True):
        if len(free):
            born = owners[part[free]] = create(len(free))
            objects.labels[born, 0], objects.presence[born] = (
                tracks.labels[part[free]],
                real[part[free]],
            )
            model.start(objects, born, free)

    if doppler is not None:
        used = rows_where(owners >= 0)
        doppler.correct(objects, owners[used], used, parameters.gate)
    slower = objects.covariance[hit, 5, 5] + objects.covariance[hit, 6, 6] < parameters.speed_sd**2
    objects.flags[hit[slower]] |= t.VELOCITY_KNOWN
    # Clutter is as dense in a shadow as elsewhere, so a detection there is likelier to be clutter.
    shadow = np.zeros(len(tracks))
    shadow[columns[chosen]] = 1 - ease[hit]
    reports = replace(tracks, score=bernoulli.after_miss(tracks.score, shadow))
    existence.note_reports(objects, sensor, owners, reports, sensor.stamp or 0)
    sensor.detected = np.concatenate([objects.numbers, [-1]])[owners]
    sensor.owners = sensor.detected[sensor.scan.placed]
    return view


def _models(sensor: Sensor, parameters: FuserParameters) -> list[tuple[Model, IntArray]]:
    """Return a model for each kind of detection in the scan, with the rows that it covers."""
    tracks, left = sensor.scan.tracks, np.ones(len(sensor.scan.tracks), dtype=bool)
    models: list[tuple[Model, IntArray]] = []
    for kind, reading in (
        (Positions, ""),
        (ImageBoxes, "left"),
        (Bearings, "bearing"),
        (Ranges, "range"),
    ):
        if not some(left):
            break
        has = left & (~np.isnan(tracks.reading(reading)) if reading else sensor.scan.placed)
        if some(has):
            own = tracks if every(has) else tracks.select(has)
            models.append((kind(sensor, own, parameters), rows_where(has)))
            left &= ~has
    return models


def _pairs(
    objects: Objects, models: list[tuple[Model, IntArray]], doppler: Doppler | None, gate: float
) -> tuple[IntArray, IntArray, Array]:
    found = [(np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0))]
    for model, part in models:
        rows, columns, ratios = model.pairs(objects)
        found.append((rows, part[columns], ratios))
    rows, columns, ratios = map(np.concatenate, zip(*found, strict=True))
    if doppler is not None:
        ratios -= np.minimum(doppler.costs(objects, rows, columns), gate) / 2
    sound = np.isfinite(ratios)
    return rows[sound], columns[sound], np.minimum(ratios[sound], 50.0)


def merge_duplicates(objects: Objects, listed: BoolArray, gate: float) -> None:
    """Join objects that are one: a piece with its whole, or two that no sensor has told apart.

    The better placed one stays, with the elder id. One that a tracked list holds always stays.
    """
    live = rows_where(objects.reported.any(axis=1))
    if len(live) < 2 or listed[live].all():
        return
    f = Features(objects.tracks(live))
    place, reach = f.motion[:, 0], f.reach(_SAME) / 2
    kept, gone = near_pairs(place, place, reach, reach)
    vagueness = np.where(listed[live], -1.0, f.spread[:, 0] + 1e3 * ~f.sized)
    ordered = (vagueness[kept] < vagueness[gone]) | (
        (vagueness[kept] == vagueness[gone]) & (kept < gone)
    )
    heard = objects.support[live] > 0.5
    apart = (heard[kept] & heard[gone]).any(axis=1)
    # Until its second report, an object may be moving anywhere.
    followed = (objects.heard.max(axis=1) > objects.born)[live]
    open_ = ordered & ~apart & ~listed[live[gone]] & followed[gone] & followed[kept]
    kept, gone = kept[open_], gone[open_]
    if len(kept):
        cost = misfit(f, kept, gone, np.zeros(len(kept), dtype=bool), gate).cost
        same = rows_where(cost < _SAME)
        same = same[best_matching(kept[same], gone[same], _SAME - cost[same])]
        same = same[np.bincount(gone[same], minlength=len(live))[kept[same]] == 0]
        kept, gone = live[kept[same]], live[gone[same]]
        objects.ids[kept] = ids.elder(objects.ids[kept], objects.ids[gone])
        objects.presence[kept] = np.maximum(objects.presence[kept], objects.presence[gone])
        newer = objects.heard[gone] > objects.heard[kept]
        for values in (
            objects.reported,
            objects.heard,
            objects.names,
            objects.scores,
            objects.support,
            objects.missed,
        ):
            values[kept] = np.where(newer, values[gone], values[kept])
        objects.heard[gone], objects.reported[gone] = NEVER, False
    several = objects.reported[live].sum(axis=1) > 1
    lone = rows_where(~several & ~listed[live])
    objects.double[live[~listed[live]]] = False
    objects.double[live[doubles(f, lone, rows_where(several), gate)]] = True

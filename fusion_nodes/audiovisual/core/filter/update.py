"""Joint association of one scan's groups: each is a track's, a new source, or false."""

import math
from typing import NamedTuple

import numpy as np

from fusion_nodes.audiovisual.core.filter import births
from fusion_nodes.audiovisual.core.filter.fitting import Fits, Priors, fit, posteriors
from fusion_nodes.audiovisual.core.filter.modes import Modes
from fusion_nodes.audiovisual.core.filter.tracks import Track
from fusion_nodes.audiovisual.core.observations import Groups, Scan
from fusion_nodes.audiovisual.core.space import Space
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.tracking import inverse_range, joint, kalman

FORGOTTEN = 0.002
"""The existence below which no track is kept."""

_PRUNED = 0.2
"""A track's state ignores the associations that are this much less likely than its best."""
_SURE, _HUGE = 12.0, 25.0
"""Log odds: of a track against a newcomer that was ruled out, and the most that are told apart."""


class Sensing(NamedTuple):
    """What one scan would show of a track."""

    active: float
    """The probability that it, if it exists, can be sensed now."""
    rate: float
    """How many groups it is then expected to give."""
    missed: float
    """The likelihood that it then gives none."""
    detection: list[float]
    """The chance of a measurement in each slot."""


class Newcomers(NamedTuple):
    """What one scan would show of the groups that may be no track's."""

    seeds: Priors
    points: Array
    detection: Array
    expected: float
    transients: list[float]
    """The expected numbers of groups from new sources, and of each kind from none that lasts."""


class Outcome(NamedTuple):
    steps: Modes
    active: list[float]
    """`Sensing.active`, after the scan."""
    taken: dict[int, tuple[list[int], list[float]]]
    """By row: the measurements that a track took, and `Fits.strained` of them."""
    born: list[tuple[float, list[int], tuple[Array, Array]]]
    """The existence, measurements and state of each new source."""
    transients: dict[int, float]
    """By group: the probability that it came from no lasting source."""


def update(
    tracks: list[Track],
    sensing: list[Sensing],
    priors: Priors,
    steps: Modes,
    scan: Scan,
    groups: Groups,
    newcomers: Newcomers | None,
    space: Space,
) -> Outcome:
    """Change the tracks' existence. Their modes are `steps` in the chart of their `priors`."""
    rows, columns = [pair[0] for pair in groups.pairs], [pair[1] for pair in groups.pairs]
    fits, count = _fits(sensing, priors, scan, groups, newcomers), len(rows)
    members = np.where(fits.real > 0.5, groups.members[columns + groups.fresh], -1).tolist()
    shares, *before = steps.select(rows)
    *states, logs = posteriors(fits.rows[:count, None], fits.values[:count, None], *before)
    logs += np.log(shares + 1e-300)
    evidence = np.logaddexp.reduce(logs, axis=1)
    parts = steps.joined(Modes(np.exp(logs - evidence[:, None]), *states))

    silent = [1 - own.active + own.active * own.missed for own in sensing]
    unsensed = [1 - t.existence + t.existence * own for t, own in zip(tracks, silent, strict=True)]
    ratios, otherwise = (fits.constant[:count] + evidence).tolist(), [0.0] * len(groups.members)
    for pair, (row, column, _) in enumerate(groups.pairs):
        odds = tracks[row].existence * sensing[row].active * sensing[row].rate / unsensed[row]
        is_sound = math.isfinite(ratios[pair]) and max(members[pair]) >= 0
        ratios[pair] = ratios[pair] + math.log(odds + 1e-300) if is_sound else -math.inf
        otherwise[column] = max(otherwise[column], ratios[pair] - _SURE)
    unknown = []
    if newcomers:
        new = births.fitted(newcomers.seeds, Fits(*(own[count:] for own in fits)), space)
        unknown = np.fmax(new.evidence + new.density, -np.inf).tolist()
        for column, value, passing in zip(groups.fresh, unknown, newcomers.transients, strict=True):
            otherwise[column] = np.logaddexp(0, value + np.log(newcomers.expected + passing))
    chances = _marginals(rows, columns, ratios, otherwise, len(tracks))

    active, absent = [], []
    for row, (track, missed) in enumerate(zip(tracks, chances.missed.tolist(), strict=True)):
        absent.append(missed * track.existence * silent[row] / unsensed[row])
        track.existence = min(1 - missed + absent[row], 1.0)
        still = absent[row] * sensing[row].active * sensing[row].missed / silent[row]
        active.append(min((1 - missed + still) / (track.existence + 1e-300), 1.0))
    steps, best = _mixed(parts, rows, absent + chances.paired.tolist())
    taken = {rows[pair]: (members[pair], fits.strained[pair].tolist()) for pair in best}

    born, transients = [], {}
    if newcomers:
        for own, column in enumerate(groups.fresh):
            share = float(chances.unexplained[column] * np.exp(unknown[own] - otherwise[column]))
            transients[column] = share * newcomers.transients[own]
            if (existence := share * newcomers.expected) > FORGOTTEN:
                centre, outwards, _ = (part[own] for part in newcomers.seeds.chart)
                state = inverse_range.moved(centre, new.steps[own], new.covariances[own], outwards)
                born.append((existence, members[count + own], state))
    return Outcome(steps, active, taken, born, transients)


def _fits(
    sensing: list[Sensing], priors: Priors, scan: Scan, groups: Groups, newcomers: Newcomers | None
) -> Fits:
    """Fit the groups' pairs, and then the fresh groups as new sources."""
    rows, members = [p[0] for p in groups.pairs], groups.members[[p[1] for p in groups.pairs]]
    begins = [len(sensing) + column if is_own else row for row, column, is_own in groups.pairs]
    starts = np.concatenate([priors.chart.centres[:, :3], groups.points]).take(begins, axis=0)
    blurs = np.concatenate([priors.covariances[:, :3, :3], groups.blurs]).take(begins, axis=0)
    detection = np.array([sensing[row].detection for row in rows]).reshape(members.shape)
    tried = priors.select(rows), members, detection, starts, blurs
    if not newcomers:
        # Every group lies as a track predicted, so the predictions are good places to linearise.
        return fit(scan, *tried, most_steps=0)
    new = groups.members[groups.fresh], newcomers.detection, newcomers.points
    both = zip(tried[1:], (*new, groups.blurs[groups.fresh]), strict=True)
    members, detection, starts, blurs = map(np.concatenate, both)
    priors = tried[0].joined(newcomers.seeds)
    return fit(scan, priors, members, detection, starts, blurs, scan.most_steps)


def _marginals(
    rows: list[int], columns: list[int], ratios: list[float], otherwise: list[float], count: int
) -> joint.Marginals:
    """Associate by log ratios. Each track's are scaled down together if they are huge."""
    logs, tops = [a - otherwise[b] for a, b in zip(ratios, columns, strict=True)], [0.0] * count
    for row, value in zip(rows, logs, strict=True):
        tops[row] = max(tops[row], value - _HUGE)
    odds = [math.exp(value - tops[row]) for row, value in zip(rows, logs, strict=True)]
    pairs, shape = np.array([rows, columns], int), (count, len(otherwise))
    return joint.marginals(pairs[0], pairs[1], np.array(odds), shape)


def _mixed(parts: Modes, rows: list[int], weights: list[float]) -> tuple[Modes, list[int]]:
    """Give each mode the moments of its mixture over the track's associations, as PDA does.

    The parts are the tracks without a measurement, then the pairs of the tracks `rows`. Also return
    the pairs that are their tracks' likeliest parts.
    """
    count, (_, modes, size) = len(weights) - len(rows), parts.means.shape
    best, owners = list(range(count)), [*range(count), *rows]
    for part, row in enumerate(rows, start=count):
        best[row] = part if weights[part] > weights[best[row]] else best[row]
    pairs = [part - count for part in best if part >= count]
    kept = [p for p, row in enumerate(owners) if weights[p] >= _PRUNED * weights[best[row]]]
    if len(kept) == count:
        return parts.select(best), pairs
    shares, means, covariances = parts.select(kept)
    shares = (shares * np.take(weights, kept)[:, None]).ravel() + 1e-300
    places = (np.take(owners, kept)[:, None] * modes + np.arange(modes)).ravel()
    means, covariances = kalman.collapse(
        places, shares, means.reshape(-1, size), covariances.reshape(-1, size, size), count * modes
    )
    totals = np.bincount(places, shares).reshape(count, modes)
    states = means.reshape(count, modes, size), covariances.reshape(count, modes, size, size)
    return Modes(totals / totals.sum(axis=1, keepdims=True), *states), pairs

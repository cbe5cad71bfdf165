"""Joint association of one scan's groups: each is a track's, a new source, or false."""

import math
from typing import NamedTuple

import numpy as np

from fusion_nodes.audiovisual.core.filter import births
from fusion_nodes.audiovisual.core.filter.fitting import Priors, fit, posteriors
from fusion_nodes.audiovisual.core.filter.modes import Modes
from fusion_nodes.audiovisual.core.filter.tracks import Track
from fusion_nodes.audiovisual.core.observations import Groups, Scan
from fusion_nodes.audiovisual.core.space import Space
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.tracking import inverse_range, joint, kalman
from fusion_nodes.tracking.kalman import Gaussians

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
    detection: Array
    expected: float
    transients: list[float]
    """The expected numbers of groups from new sources, and of each kind from none that lasts."""


class Outcome(NamedTuple):
    steps: Modes
    active: list[float]
    """`Sensing.active`, after the scan."""
    members: dict[int, list[int]]
    strained: dict[int, list[float]]
    """By row: the measurements that a track took, and `Fits.strained` of them."""
    born: list[tuple[float, list[int]]]
    new: Gaussians | None
    """The existence and the measurements of each new source, and their states."""
    transients: list[float]
    """The probability that each group which may be new came from no lasting source."""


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
    rows, columns, fresh = groups.rows, groups.columns, groups.fresh
    fitted, starts, blurs = priors.select(rows), groups.starts, groups.start_blurs
    members, detection = groups.members[columns + fresh], [sensing[row].detection for row in rows]
    if newcomers:
        fitted, detection = fitted.joined(newcomers.seeds), detection + newcomers.detection.tolist()
        starts = np.concatenate([starts, groups.points[fresh]])
        blurs = np.concatenate([blurs, groups.blurs[fresh]])
    # Where every group lies as a track predicted, the predictions are good places to linearise.
    count, most_steps = len(rows), scan.most_steps if newcomers else 0
    fits = fit(scan, fitted, members, np.array(detection), starts, blurs, most_steps)
    members = np.where(fits.real > 0.5, members, -1).tolist()

    paired = steps.select(rows)
    means, covariances, likelihoods = posteriors(
        fits.rows[:count, None], fits.values[:count, None], paired.means, paired.covariances
    )
    likelihoods += np.log(paired.shares + 1e-300)
    evidence = np.logaddexp.reduce(likelihoods, axis=1)
    paired = Modes(np.exp(likelihoods - evidence[:, None]), means, covariances)

    silent = [1 - own.active * (1 - own.missed) for own in sensing]
    unsensed = [1 - track.existence * (1 - own) for track, own in zip(tracks, silent, strict=True)]
    ratios, otherwise = (fits.constant[:count] + evidence).tolist(), [0.0] * len(groups.members)
    for pair, (row, column) in enumerate(zip(rows, columns, strict=True)):
        odds = tracks[row].existence * sensing[row].active * sensing[row].rate / unsensed[row]
        is_sound = math.isfinite(ratios[pair]) and max(members[pair]) >= 0
        ratios[pair] = ratios[pair] + math.log(odds + 1e-300) if is_sound else -math.inf
        otherwise[column] = max(otherwise[column], ratios[pair] - _SURE)
    if newcomers:
        chart = newcomers.seeds.chart
        new = births.fitted(newcomers.seeds, fits.select(slice(count, None)))
        unknown = new.evidence + np.log(space.density(new.points, chart.origins))
        untracked = np.logaddexp(
            0, unknown + np.log(np.add(newcomers.expected, newcomers.transients))
        )
        for column, value in zip(fresh, untracked.tolist(), strict=True):
            otherwise[column] = value
    chances = _marginals(rows, columns, ratios, otherwise, len(tracks))

    active, absent = [], []
    for row, (track, missed) in enumerate(zip(tracks, chances.missed.tolist(), strict=True)):
        absent.append(missed * track.existence * silent[row] / unsensed[row])
        track.existence = min(1 - missed + absent[row], 1.0)
        still = absent[row] * sensing[row].active * sensing[row].missed / silent[row]
        active.append((1 - missed + still) / (track.existence + 1e-300))
    owners, weights = [*range(len(tracks)), *rows], absent + chances.paired.tolist()
    steps, likeliest = _mixed(steps.joined(paired), owners, weights, len(tracks))
    taken = {row: part - len(tracks) for row, part in enumerate(likeliest) if part >= len(tracks)}
    strained = fits.strained.tolist()
    outcome = Outcome(
        steps,
        active,
        {row: members[pair] for row, pair in taken.items()},
        {row: strained[pair] for row, pair in taken.items()},
        [],
        None,
        [],
    )
    if not newcomers:
        return outcome
    shares = (chances.unexplained[fresh] * np.exp(unknown - untracked)).tolist()
    outcome.transients.extend(a * b for a, b in zip(shares, newcomers.transients, strict=True))
    if not (
        born := [i for i, share in enumerate(shares) if share * newcomers.expected > FORGOTTEN]
    ):
        return outcome
    outcome.born.extend((shares[i] * newcomers.expected, members[count + i]) for i in born)
    parts = chart.centres, new.steps, new.covariances, chart.outwards
    return outcome._replace(new=Gaussians(*inverse_range.moved(*(part[born] for part in parts))))


def _marginals(
    rows: list[int], columns: list[int], ratios: list[float], otherwise: list[float], count: int
) -> joint.Marginals:
    """Associate by log ratios. Each track's are scaled down together if they are huge."""
    logs, tops = [a - otherwise[b] for a, b in zip(ratios, columns, strict=True)], [0.0] * count
    for row, value in zip(rows, logs, strict=True):
        tops[row] = max(tops[row], value - _HUGE)
    odds = [math.exp(value - tops[row]) for row, value in zip(rows, logs, strict=True)]
    pairs = np.array([rows, columns], int)
    return joint.marginals(pairs[0], pairs[1], np.array(odds), (count, len(otherwise)))


def _mixed(
    parts: Modes, owners: list[int], weights: list[float], count: int
) -> tuple[Modes, list[int]]:
    """Give each mode the moments of its mixture over the track's associations, as PDA does.

    The first `count` parts are the tracks without a measurement. Also return the likeliest parts.
    """
    best = list(range(count))
    for part, row in enumerate(owners):
        if weights[part] > weights[best[row]]:
            best[row] = part
    kept = [
        part
        for part, row in enumerate(owners)
        if part == best[row] or weights[part] > _PRUNED * weights[best[row]]
    ]
    if len(kept) == count:
        return parts.select(best), best
    (shares, means, covariances), (_, modes, size) = parts.select(kept), parts.means.shape
    shares = (shares * np.take(weights, kept)[:, None]).ravel() + 1e-300
    places = (np.take(owners, kept)[:, None] * modes + np.arange(modes)).ravel()
    means, covariances = kalman.collapse(
        places, shares, means.reshape(-1, size), covariances.reshape(-1, size, size), count * modes
    )
    totals = np.bincount(places, shares).reshape(count, modes)
    states = means.reshape(count, modes, size), covariances.reshape(count, modes, size, size)
    return Modes(totals / totals.sum(axis=1, keepdims=True), *states), best

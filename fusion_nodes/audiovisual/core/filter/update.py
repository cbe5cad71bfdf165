"""Joint association of one scan's groups: each is a track's, a new source, or false."""

from typing import NamedTuple

import numpy as np

from fusion_nodes.audiovisual.core.filter import births
from fusion_nodes.audiovisual.core.filter.fitting import Priors, fit, posteriors
from fusion_nodes.audiovisual.core.filter.tracks import Tracks
from fusion_nodes.audiovisual.core.observations import Groups, Scan
from fusion_nodes.audiovisual.core.space import Space
from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.tracking import inverse_range, joint, kalman
from fusion_nodes.tracking.kalman import Gaussians

_PRUNED = 0.2
"""A track's state ignores the associations that are this much less likely than its best."""


class SensorModel(NamedTuple):
    """What one scan would show, of tracks and of groups that are no track's."""

    active: Array
    """(t,): the probability that each track, if it exists, can be sensed now."""
    rate: Array | float
    """How many groups an active track is expected to give."""
    missed: Array
    """(t,): the likelihood that an active track gives none."""
    detection: Array
    new_detection: Array
    """(t, slots) and (g, slots): the chance of a measurement in each slot."""
    newcomers: float
    transients: Array | float
    """The expected numbers of groups from new sources, and from none that lasts."""


class Outcome(NamedTuple):
    active: Array
    """(t,): `SensorModel.active`, after the scan."""
    members: IntArray
    strained: Array
    """(t, slots): the measurements that each track took, and `Fits.strained` of them."""
    new: Gaussians
    new_existence: Array
    new_members: IntArray
    """The source that each group would be if it were new."""
    transients: Array
    """The probability (g,) that each came from no lasting source."""


def update(
    tracks: Tracks,
    priors: Priors,
    modes: Gaussians,
    scan: Scan,
    groups: Groups,
    seeds: Priors,
    model: SensorModel,
    space: Space,
) -> Outcome:
    """Change the tracks' states and existence.

    `modes` are steps from the `priors`' means. `seeds` are the groups' priors as new sources.
    """
    count, rows, columns = len(groups.members), groups.rows, groups.columns
    fits = fit(
        scan,
        Priors(*(np.concatenate([new, old[rows]]) for new, old in zip(seeds, priors, strict=True))),
        np.concatenate([groups.members, groups.members[columns]]),
        np.concatenate([model.new_detection, model.detection[rows]]),
        np.concatenate([groups.points, groups.starts]),
        np.concatenate([groups.blurs, groups.start_blurs]),
    )
    fresh = fits.select(slice(count))
    sound = np.isfinite(fits.evidence) & (fits.real > 0.5).any(axis=1)
    unknown = births.flat_evidence(seeds, fresh) + np.log(
        space.density(fresh.points, seeds.origins)
    )
    unknown[~sound[:count]] = -np.inf
    otherwise = np.logaddexp(0, unknown + np.log(model.newcomers + model.transients))

    kept = np.flatnonzero(sound[count:])
    rows, columns, fits = rows[kept], columns[kept], fits.select(count + kept)
    *states, likelihoods = posteriors(
        fits.pull[:, None], fits.information[:, None], modes.means[rows], modes.covariances[rows]
    )
    likelihoods += np.log(tracks.modes[rows] + 1e-300)
    evidence = np.logaddexp.reduce(likelihoods, axis=1)
    shares = np.exp(likelihoods - evidence[:, None])

    silent = 1 - model.active * (1 - model.missed)
    unseen = 1 - tracks.existence * (1 - silent)
    odds = (tracks.existence * model.active * model.rate / unseen)[rows]
    ratios = np.log(odds + 1e-300) + fits.constant + evidence - otherwise[columns]
    chances = joint.marginals(rows, columns, _limited(ratios, rows), (len(tracks), count))
    absent = chances.missed * tracks.existence * silent / unseen
    tracks.existence = np.minimum(1 - chances.missed + absent, 1.0)
    still = absent * model.active * model.missed / silent
    active = (1 - chances.missed + still) / (tracks.existence + 1e-300)

    best = absent.copy()
    np.maximum.at(best, rows, chances.paired)
    weights = chances.paired * (chances.paired >= _PRUNED * best[rows])
    stays = absent * (absent >= _PRUNED * best) + 1e-200
    _mix(tracks, priors, modes, stays, rows, weights[:, None] * shares, Gaussians(*states))

    members, strained = np.full(model.detection.shape, -1), np.zeros(model.detection.shape)
    taken = np.flatnonzero(chances.paired >= best[rows])
    members[rows[taken]] = np.where(fits.real[taken] > 0.5, groups.members[columns[taken]], -1)
    strained[rows[taken]] = fits.strained[taken]
    new = Gaussians(
        *inverse_range.moved(seeds.means, fresh.steps, fresh.covariances, seeds.outwards)
    )
    untracked = chances.unexplained * np.exp(unknown - otherwise)
    new_members = np.where(fresh.real > 0.5, groups.members, -1)
    passing = untracked * model.transients
    return Outcome(
        active, members, strained, new, untracked * model.newcomers, new_members, passing
    )


def _limited(ratios: Array, rows: IntArray) -> Array:
    """Return the exponentials of log ratios, each track's scaled down together if they are huge."""
    tops = np.zeros(rows.max(initial=0) + 1)
    np.maximum.at(tops, rows, ratios - 25.0)
    return np.exp(ratios - tops[rows])


def _mix(
    tracks: Tracks,
    priors: Priors,
    before: Gaussians,
    stays: Array,
    rows: IntArray,
    weights: Array,
    states: Gaussians,
) -> None:
    """Give each mode the moments of its mixture over the track's associations, as PDA does."""
    (count, modes, size), owners = (
        before.means.shape,
        np.concatenate([np.arange(len(tracks)), rows]),
    )
    weights = np.concatenate([stays[:, None] * tracks.modes, weights]) + 1e-300
    places = (owners[:, None] * modes + np.arange(modes)).ravel()
    steps, covariances = kalman.collapse(
        places,
        weights.ravel(),
        np.concatenate([before.means, states.means]).reshape(-1, size),
        np.concatenate([before.covariances, states.covariances]).reshape(-1, size, size),
        count * modes,
    )
    totals = np.bincount(places, weights.ravel(), count * modes).reshape(count, modes)
    tracks.modes = totals / totals.sum(axis=1, keepdims=True)
    means, covariances = inverse_range.moved(
        priors.means[:, None],
        steps.reshape(before.means.shape),
        covariances.reshape(tracks.covariances.shape),
        priors.outwards[:, None],
    )
    tracks.means, tracks.covariances = means, covariances

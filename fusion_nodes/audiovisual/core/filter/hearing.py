"""Part one step's delays into those of one sound each.

Trial places are the tracks' predictions and a grid about the arrays. The likeliest takes the
delays that fit it, and the rest are tried again.
"""

import math

import numpy as np

from fusion_nodes.audiovisual.core.filter.fitting import Priors, mixture
from fusion_nodes.audiovisual.core.observations import Groups, Peaks
from fusion_nodes.audiovisual.core.space import GRID_DIRECTIONS, GRID_SPREAD, Space
from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.tracking import inverse_range

_MAX_SOUNDS = 6
_HOPELESS = -7.0
"""The log odds below which delays are taken to agree by chance."""
_ECHO_ANGLE, _ECHO_SLOPE = 0.3, 0.2
"""Radians: the most by which an echo's azimuth differs, and the least for its elevation."""
_GRID_PEAKS = 36
"""The grid is tried with the clearest so many."""
_TRIALS = np.array([0.0, -0.3, 0.3, -0.6, 0.55, -1.0, 0.75, -1.5, -2.2, 1.5])
_TRIAL_SPREAD = 0.2
"""Standard deviations along a wide prediction's longest axis: where it is tried, and how finely."""


def hear(scan: Peaks, tracks: Priors, chances: Array, space: Space, untracked: float) -> Groups:
    """Group the delays, given the `chances` (t,) that each track makes a sound.

    `untracked` is the expected number of sounds that no track makes.
    """
    owners, points, blurs, priors = _trials(tracks, chances)
    errors, gradients, variances = scan.about(points)
    variances += ((gradients @ blurs) * gradients).sum(axis=2)
    odds = _odds(scan, errors * errors, variances, slice(None))
    free, found = np.ones(len(scan), bool), list[tuple[IntArray, Array, Array, int]]()
    near = np.zeros((len(chances), len(scan)), bool)
    np.logical_or.at(near, owners, odds > 0.3)
    cell = math.log(untracked / GRID_DIRECTIONS)
    # A last trial, which fits perfectly, bounds what a search of the grid could find.
    perfect = _odds(scan, np.zeros((1, len(scan))), _grid_variances(scan, 0.5), slice(None))
    odds = np.concatenate([odds, perfect])
    while free.any() and len(found) < _MAX_SOUNDS:
        scores = _scores(scan, odds[:, free], free)
        scores, ceiling = scores[:-1] + priors, scores[-1]
        trial = int(scores.argmax()) if len(scores) else -1
        best, owner = (scores[trial], owners[trial]) if len(scores) else (-np.inf, -1)
        if trial >= 0:
            place, blur, own = points[trial], blurs[trial], odds[trial]
        if ceiling + cell > max(best, _HOPELESS):
            score, point, spread, fitting = _on_grid(scan, free, space)
            if score + cell > best:
                best, owner, place, blur, own = (
                    score + cell,
                    -1,
                    point,
                    spread**2 * np.eye(3),
                    fitting,
                )
        members = _best_of_each_pair(scan, np.where(free, own, 0)) if best > _HOPELESS else None
        if members is None or members.max() < 0:
            break
        found.append((members, place, blur, owner))
        free[members[members >= 0]], priors[owners == owner] = False, -np.inf

    members = np.array([each[0] for each in found], int).reshape(-1, len(scan.pairs))
    places = np.reshape([each[1] for each in found], (-1, 3))
    spreads = np.reshape([each[2] for each in found], (-1, 3, 3))
    sizes = (members >= 0).sum(axis=1)
    rows, columns = np.nonzero(2 * (near[:, members] & (members >= 0)).sum(axis=2) >= sizes)
    is_owner = np.array([each[3] for each in found], int)[columns] == rows
    starts = np.where(is_owner[:, None], places[columns], tracks.means[rows, :3])
    start_blurs = np.where(
        is_owner[:, None, None], spreads[columns], tracks.covariances[rows, :3, :3]
    )
    return Groups(members, places, spreads, rows, columns, starts, start_blurs)


def are_echoes(points: Array, origins: Array, talkers: Array) -> BoolArray:
    """Say which sounds at `points` (g, 3) are likely echoes from a floor, table or ceiling.

    Such an echo has the azimuth of one of `talkers` (t, 3) but not its elevation, or that of a
    clearer sound in the same window. Both are judged from the sounds' `origins`.
    """
    offsets = np.concatenate([points, talkers]) - origins[:, None]
    azimuths = np.arctan2(offsets[..., 1], offsets[..., 0])
    slopes = np.arctan2(np.abs(offsets[..., 2]), np.hypot(offsets[..., 0], offsets[..., 1]))
    own, count = np.arange(len(points)), len(points)
    in_line = np.cos(azimuths - azimuths[own, own, None]) > math.cos(_ECHO_ANGLE)
    tilted = np.abs(slopes[own, own, None] - slopes[:, count:]) > _ECHO_SLOPE
    return (in_line & np.hstack([own < own[:, None], tilted])).any(axis=1)


def _trials(tracks: Priors, chances: Array) -> tuple[IntArray, Array, Array, Array]:
    """Return each trial's track, place, covariance and log prior. A wide track has several."""
    means, spreads = tracks.means[:, :3], tracks.covariances[:, :3, :3]
    outwards = tracks.outwards
    wide = np.einsum("tii->t", spreads) * (outwards * outwards).sum(axis=1) > GRID_SPREAD**2
    if not wide.any():
        return np.arange(len(means)), means, spreads, np.log(chances)
    sizes, axes = np.linalg.eigh(spreads)
    longest = axes[:, :, 2] * np.sqrt(np.abs(sizes[:, 2:])) * wide[:, None]
    longest *= np.where((longest * outwards).sum(axis=1) < 0, -1, 1)[:, None]
    owners, trials = np.nonzero(wide[:, None] | (_TRIALS == 0))
    offsets, slopes = inverse_range.to_offsets(
        longest[owners] * _TRIALS[trials, None], outwards[owners]
    )
    narrowed = spreads - (1 - _TRIAL_SPREAD**2) * longest[:, :, None] * longest[:, None]
    priors = (
        np.log(chances * np.where(wide, 2 * _TRIAL_SPREAD, 1.0))[owners] - _TRIALS[trials] ** 2 / 2
    )
    return (
        owners,
        means[owners] + offsets,
        slopes @ narrowed[owners] @ slopes.swapaxes(1, 2),
        priors,
    )


def _odds(scan: Peaks, squares: Array, variances: Array, peaks: IntArray | slice) -> Array:
    """Return how much likelier each peak is the trial's own than its pair is to lack one."""
    scales = scan.heard_odds[peaks].astype(squares.dtype)
    return scales * np.add(*mixture(np.minimum(squares / variances, 150), 1)) / np.sqrt(variances)


def _scores(scan: Peaks, odds: Array, peaks: BoolArray | IntArray) -> Array:
    """Return the log odds (k,) of a sound at each trial, given those of these peaks, in order."""
    slots = scan.slots[peaks]
    firsts = np.concatenate([[True], slots[1:] != slots[:-1]]).nonzero()[0]
    gains = np.log1p(np.add.reduceat(odds, firsts, axis=1)).sum(axis=1)
    return gains + np.log(1 - scan.detection).sum()


def _grid_variances(
    scan: Peaks, spreads: Array | float, peaks: IntArray | slice = slice(None)
) -> Array:
    """Return the variances of peaks about trials whose directions are off by `spreads` cells."""
    return 1 + np.square(spreads * GRID_SPREAD * (scan.spacings / scan.deviations)[peaks])


def _on_grid(scan: Peaks, free: BoolArray, space: Space) -> tuple[float, Array, float, Array]:
    """Return the best grid point's score, place and spread, and each peak's odds there."""
    points, spreads = space.grid
    peaks = np.flatnonzero(free)
    peaks = np.sort(peaks[np.argsort(-scan.trusts[peaks], kind="stable")[:_GRID_PEAKS]])
    paths, cells = space.grid_paths([scan.pairs[slot] for slot in scan.slots[peaks]])
    errors = (paths - scan.paths[peaks].astype(np.float32)) / scan.deviations[peaks].astype(
        np.float32
    )
    variances = _grid_variances(scan, cells, peaks).astype(np.float32)
    scores = _scores(scan, _odds(scan, errors * errors, variances, peaks), peaks)
    best = int(scores.argmax())
    errors, _, distances = scan.path_errors(points[best, None], np.arange(len(scan))[None])
    variances = _grid_variances(scan, spreads[best] / distances / GRID_SPREAD)
    odds = _odds(scan, errors * errors, variances, slice(None))
    score = _scores(scan, odds[:, free], free)[0]
    return float(score), points[best], float(spreads[best]), odds[0]


def _best_of_each_pair(scan: Peaks, odds: Array) -> IntArray:
    members, order = np.full(len(scan.pairs), -1), np.argsort(odds)
    order = order[odds[order] > 0.5]
    members[scan.slots[order]] = order
    return members

"""Part one step's delays into those of one sound each.

Trial places are the tracks' predictions and a grid about the arrays. The likeliest takes the
delays that fit it, and the rest are tried again.
"""

import math
from typing import NamedTuple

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
_UNRIVALLED, _FOR_EACH_PAIR = 2.0, 0.5
"""The log odds from which a sound is surely a track's. Many pairs may hold echoes to sort out."""
_GRID_PEAKS = 36
"""The grid is tried with the clearest so many."""
_TRIALS = np.array([0.0, -0.3, 0.3, -0.6, 0.55, -1.0, 0.75, -1.5, -2.2, 1.5])
_TRIAL_SPREAD = 0.2
"""Standard deviations along a wide prediction's longest axis: where it is tried, and how finely."""
_TRIAL_PRIORS = math.log(2 * _TRIAL_SPREAD) - _TRIALS**2 / 2
_ONLY_MEAN = np.where(_TRIALS == 0, 0.0, -np.inf)


class _Sound(NamedTuple):
    members: list[int]
    place: Array
    blur: Array
    owner: int = -1
    """The track that seems to make it, or -1."""
    is_sure: bool = False


def hear(
    scan: Peaks,
    tracks: Priors,
    chances: list[float],
    talking: list[int],
    space: Space,
    untracked: float,
) -> tuple[Groups, list[bool]]:
    """Group the delays, given the `chances` that each track makes a sound; and say which groups
    are likely echoes, of each other or of the `talking` tracks.

    `untracked` is the expected number of sounds that no track makes.
    """
    points, blurs, priors = _trials(tracks, chances)
    errors, gradients, variances = scan.about(points.reshape(-1, 3))
    variances += ((gradients @ blurs.reshape(-1, 3, 3)) * gradients).sum(axis=2)
    odds = _odds(scan, errors * errors, variances)
    near = (odds.reshape(*priors.shape, len(scan)).max(axis=1) > 0.3).tolist()
    # A last trial, which fits perfectly, bounds what a search of the grid could find.
    odds = np.concatenate([odds, scan.heard_odds[None] / np.sqrt(_grid_variances(scan, 0.5))])
    cell = math.log(untracked / GRID_DIRECTIONS)
    margin = _UNRIVALLED + _FOR_EACH_PAIR * len(scan.pairs)
    free, sounds = np.ones(len(scan), bool), list[_Sound]()
    while len(sounds) < _MAX_SOUNDS and np.count_nonzero(free):
        scores = scan.scores(odds * free)
        rival, scores[-1] = scores[-1] + cell, -np.inf
        scores[:-1] += priors.ravel()
        best, sound = scores[trial := int(scores.argmax())], None
        if best > _HOPELESS:
            at = divmod(trial, priors.shape[1])
            sound = _Sound(_members(scan, odds[trial] * free), points[at], blurs[at], at[0])
        if rival > max(best, _HOPELESS):
            score, point, spread, fitting = _on_grid(scan, free, space)
            if score + cell > max(best, _HOPELESS):
                sound = _Sound(_members(scan, fitting * free), point, spread**2 * np.eye(3))
        if sound is None or max(sound.members) < 0:
            break
        sounds.append(sound._replace(is_sure=best > rival + margin))
        free[[peak for peak in sound.members if peak >= 0]] = False
        if sound.owner >= 0:
            priors[sound.owner] = -np.inf

    echoes = _are_echoes(scan, sounds, points[talking, 0].tolist(), space)
    pairs, fresh = [], []
    for column, sound in enumerate(sounds):
        peaks = [peak for peak in sound.members if peak >= 0]
        rows = [r for r, own in enumerate(near) if 2 * sum(own[p] for p in peaks) >= len(peaks)]
        pairs += [(row, column, row == sound.owner) for row in rows]
        if echoes[column] or not (sound.is_sure and rows):
            fresh.append(column)
    members, places, spreads = (np.array([sound[part] for sound in sounds]) for part in range(3))
    return Groups(members, places, spreads, fresh, pairs), echoes


def _are_echoes(
    scan: Peaks, sounds: list[_Sound], talkers: list[list[float]], space: Space
) -> list[bool]:
    """Say which sounds are likely echoes from a floor, table or ceiling.

    Such an echo has the azimuth of one of the `talkers` but not its elevation, or that of a
    clearer sound in the same window. Both are judged from the array that hears it.
    """
    places, echoes = [sound.place.tolist() for sound in sounds], []
    for index, sound in enumerate(sounds):
        a, b, c = space.origins[scan.arrays_of(sound.members)[0]].tolist()
        *others, (azimuth, slope) = (
            (math.atan2(y - b, x - a), math.atan2(abs(z - c), math.hypot(x - a, y - b)))
            for x, y, z in talkers + places[: index + 1]
        )
        tilted = [turn for turn, tilt in others[: len(talkers)] if abs(tilt - slope) > _ECHO_SLOPE]
        turns = tilted + [turn for turn, _ in others[len(talkers) :]]
        echoes.append(any(math.cos(turn - azimuth) > math.cos(_ECHO_ANGLE) for turn in turns))
    return echoes


def _trials(tracks: Priors, chances: list[float]) -> tuple[Array, Array, Array]:
    """Return the places (t, j, 3), covariances and log priors of the tracks' trials.

    The first is the mean. A wide track has several.
    """
    (centres, outwards, _), spreads = tracks.chart, tracks.covariances[:, :3, :3]
    steps, priors = tracks.steps[:, None, :3], np.log(chances)[:, None]
    wide = np.einsum("tii,tj,tj->t", spreads, outwards, outwards)[:, None] > GRID_SPREAD**2
    if wide.any():
        sizes, axes = np.linalg.eigh(spreads)
        longest = axes[:, :, 2] * np.sqrt(np.abs(sizes[:, 2:])) * wide
        longest *= np.copysign(1.0, (longest * outwards).sum(axis=1, keepdims=True))
        steps = steps + longest[:, None] * _TRIALS[:, None]
        spreads = spreads - (1 - _TRIAL_SPREAD**2) * longest[:, :, None] * longest[:, None]
        priors = priors + np.where(wide, _TRIAL_PRIORS, _ONLY_MEAN)
    offsets, slopes = inverse_range.to_offsets(steps, outwards[:, None])
    return centres[:, None, :3] + offsets, slopes @ spreads[:, None] @ slopes.swapaxes(2, 3), priors


def _odds(
    scan: Peaks, squares: Array, variances: Array, peaks: IntArray | slice = slice(None)
) -> Array:
    """Return how much likelier each peak is the trial's own than its pair is to lack one."""
    scales = scan.heard_odds[peaks].astype(squares.dtype)
    return scales * np.add(*mixture(np.minimum(squares / variances, 150), 1)) / np.sqrt(variances)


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
    measured, deviations = np.array([scan.paths, scan.deviations], np.float32)[:, peaks]
    errors = (paths - measured) / deviations
    variances = _grid_variances(scan, cells, peaks).astype(np.float32)
    scores = scan.scores(_odds(scan, errors * errors, variances, peaks), peaks)
    best = int(scores.argmax())
    errors, _, distances = scan.path_errors(points[best, None], slice(None))
    variances = _grid_variances(scan, spreads[best] / distances / GRID_SPREAD)
    odds = _odds(scan, errors * errors, variances)
    return float(scan.scores(odds * free)[0]), points[best], float(spreads[best]), odds[0]


def _members(scan: Peaks, odds: Array) -> list[int]:
    """Return the likeliest peak of each pair, or -1."""
    members, best = [-1] * len(scan.pairs), [0.5] * len(scan.pairs)
    for peak, (slot, own) in enumerate(zip(scan.slots.tolist(), odds.tolist(), strict=True)):
        if own > best[slot]:
            members[slot], best[slot] = peak, own
    return members

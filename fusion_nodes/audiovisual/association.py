"""Share one step's blobs and delays among the tracks."""

import math
from collections.abc import Sequence

import numpy as np

from fusion_nodes.audiovisual.observations import Peak, Sighting
from fusion_nodes.audiovisual.search import nearest_rays
from fusion_nodes.audiovisual.track import Hearing, PersistentErrors, Track

_CANDIDATES = 5
"""A track considers this many of a camera's blobs."""
_FEW_CLAIMS = 10
_UNPROVEN = 0.05
"""A new track's claim, against that of one which is known to be real."""
_MAX_PAIRS = 20
"""Of each array, the clearest. More share their microphones, and so their echoes."""
_INFLATION_RATE, _TOLERATED, _MOST_INFLATION = 0.1, 0.07, 15.0
_CREDIT_RATE = 0.15
_CREDIT_RANGE = (0.05, 3.0)


def share_sightings(
    tracks: Sequence[Track], image: Sequence[Sighting], stamp: int, errors: PersistentErrors
) -> float:
    """Update each track with at most one of a camera's sightings, by the likeliest assignment.

    Returns the camera's next inflation: it grows while too many blobs exceed their stated error.
    """
    columns = {sighting: column for column, sighting in enumerate(image)}
    views, claims = [], {}
    for row, track in enumerate(tracks):
        candidates = nearest_rays(track.position.tolist(), image, _CANDIDATES)
        views.append(track.view_from(candidates[0], errors))
        belief, detection = views[-1].belief(), track.detection(image[0].sensor, stamp)
        prior = detection / (1 - detection) * (1.0 if track.id else _UNPROVEN)
        for sighting in candidates:
            if (odds := prior * belief.odds_of(sighting)) > 0.02:
                claims[row, columns[sighting]] = math.log1p(odds)
    inflation = image[0].inflation
    for row, column in best_assignment(claims):
        beyond = tracks[row].see(image[column], views[row], stamp, errors.space)
        if tracks[row].id and not tracks[row].misses:
            inflation *= math.exp(_INFLATION_RATE * (beyond - _TOLERATED))
    return min(max(inflation, 1.0), _MOST_INFLATION)


def best_assignment(gains: dict[tuple[int, int], float]) -> list[tuple[int, int]]:
    """Return the (row, column) pairs of greatest total gain that share no row and no column."""
    if len(gains) > _FEW_CLAIMS:
        from scipy.optimize import linear_sum_assignment

        rows, columns = zip(*gains, strict=True)
        matrix = np.zeros((max(rows) + 1, max(columns) + 1))
        matrix[rows, columns] = list(gains.values())
        chosen = np.transpose(linear_sum_assignment(matrix, maximize=True)).tolist()
        return [(row, column) for row, column in chosen if (row, column) in gains]
    # Trying a few choices is faster than building the matrix, and spares loading SciPy's solvers.
    if len(gains) < 2:
        return list(gains)
    first, *others = gains
    free = {pair: gains[pair] for pair in others if pair[0] != first[0] and pair[1] != first[1]}
    choices = [[first, *best_assignment(free)]]
    if len(free) < len(others):
        choices.append(best_assignment({pair: gains[pair] for pair in others}))
    return max(choices, key=lambda pairs: sum(gains[pair] for pair in pairs))


def share_peaks(
    tracks: Sequence[Track], peaks: Sequence[Peak], stamp: int, errors: PersistentErrors
) -> list[tuple[Hearing, float]]:
    """Update each track by the chance that it made the sound; return each hearing and chance.

    Several may speak at once, but tracks compete as far as they explain the same peaks.
    """
    groups: dict[str, dict[tuple[str, str], list[Peak]]] = {}
    for peak in sorted(peaks, key=lambda peak: -peak.trust):
        groups.setdefault(peak.group, {}).setdefault(peak.pair, []).append(peak)
    pairs = {group: list(own.values())[:_MAX_PAIRS] for group, own in groups.items()}
    hearings = [track.listen(pairs, errors) for track in tracks]
    priors = [track.voice.prior(stamp) for track in tracks]
    odds = [
        prior / (1 - prior) * (1.0 if track.id else 0.3) * math.exp(min(hearing.evidence, 500.0))
        for track, prior, hearing in zip(tracks, priors, hearings, strict=True)
    ]
    rivalry = odds
    if sum(value > 0.01 for value in odds) > 1:
        shares = np.array([list(hearing.chances.values()) for hearing in hearings])
        shares /= np.linalg.norm(shares, axis=1, keepdims=True) + 1e-9
        overlaps = np.clip(2 * shares @ shares.T - 0.5, 0.0, 1.0)
        np.fill_diagonal(overlaps, 1.0)
        rivalry = (overlaps @ odds).tolist()
    chances = [own / (1 + total) for own, total in zip(odds, rivalry, strict=True)]
    for track, hearing, chance in zip(tracks, hearings, chances, strict=True):
        track.hear(hearing, chance, stamp)
    return list(zip(hearings, chances, strict=True))


def learn_credit(credit: dict[str, float], hearing: Hearing, chance: float) -> None:
    """Move each array's odds of being right towards how often its peaks fit the speaker."""
    surplus: dict[str, float] = {}
    pairs: dict[str, set[tuple[str, str]]] = {}
    for peak, real in hearing.chances.items():
        surplus[peak.sensor] = surplus.get(peak.sensor, 0.0) + real - peak.trust
        pairs.setdefault(peak.sensor, set()).add(peak.pair)
    low, high = _CREDIT_RANGE
    for array, total in surplus.items():
        change = math.exp(_CREDIT_RATE * chance * total / len(pairs[array]))
        credit[array] = min(max(credit.get(array, 1.0) * change, low), high)

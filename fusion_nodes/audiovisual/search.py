"""Find every source in one step's measurements, with no guess of where they are."""

import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np

from fusion_nodes.audiovisual.estimates import OPEN_RANGE
from fusion_nodes.audiovisual.observations import Peak, Sighting, Vector
from fusion_nodes.audiovisual.solver import Fix, solve
from fusion_nodes.audiovisual.space import NEAREST, Space
from fusion_nodes.geometry.arrays import Array

MAX_SOURCES = 100

_RAY_GATE = 6.0
"""Standard deviations by which two rays of one source may miss each other."""
_NEAR_RAYS = 4
_MAX_LONE_RAYS = 16
_MAX_SOUNDS = 4
_STARTS = 4
_MANY_PAIRS = 9
"""So many do not agree on a wrong place by chance."""
_SCORED_PEAKS = 24
_CLEAR = 2.0
"""Evidence that leaves little doubt."""
_HOPELESS = -7.0


def find_sources(
    sightings: Sequence[Sighting], peaks: Sequence[Peak], space: Space, listen: bool = True
) -> list[Fix]:
    """Return fixes that share no measurement: from several cameras, from one, then by ear alone.

    The search by ear costs the most, and needs `listen`.
    """
    unseen, unheard = list(sightings), list(peaks)
    fixes = _seen_twice(unseen, space)
    fixes, unheard = _give_voices(fixes, unheard, space)
    taken = {sighting for fix in fixes for sighting in fix.sightings}
    unseen = [sighting for sighting in unseen if sighting not in taken]
    while unseen and unheard and (fix := _seen_and_heard(unseen, unheard, space)):
        fixes.append(fix)
        unseen.remove(fix.sightings[0])
        unheard = other_sounds(unheard, fix.peaks)
    for _ in range(_MAX_SOUNDS if listen else 0):
        if not unheard or (fix := _heard(unheard, space)) is None:
            break
        fixes.append(fix)
        unheard = other_sounds(unheard, fix.peaks)
    for sighting in unseen[:MAX_SOURCES]:
        start = space.middle(sighting.origin, sighting.ray)
        if start is not None and (fix := solve(start.tolist(), [sighting], [], space)):
            fixes.append(fix)
    return fixes[:MAX_SOURCES]


def is_convincing(fix: Fix, space: Space, alone: bool) -> bool:
    """Say whether one step's measurements suffice to report a fix, `alone` or beside others."""
    if len(fix.sightings) + bool(fix.peaks) > 1:
        return True
    if fix.sightings:
        return len(space.rig.cameras) + len(space.rig.arrays) == 1
    return alone or fix.evidence > _CLEAR


def other_sounds(peaks: Sequence[Peak], explained: Sequence[Peak]) -> list[Peak]:
    """Return the peaks that may be another talker's, once these are explained.

    The misfits and lower rivals in a window that has found its source are echoes. A pair that
    recurs with no height, and an array that heard nothing of this source, may be someone else.
    """
    taken, pairs = set(explained), {peak.pair for peak in explained}
    arrays = {peak.sensor for peak in explained}
    return [
        peak
        for peak in peaks
        if peak not in taken
        and (peak.sensor not in arrays or (peak.pair in pairs and not peak.rated))
    ]


def _seen_twice(sightings: list[Sighting], space: Space) -> list[Fix]:
    """Return fixes from two or more cameras, those that most cameras agree on first."""
    images: dict[str, list[Sighting]] = {}
    for sighting in sightings:
        images.setdefault(sighting.sensor, []).append(sighting)
    candidates = []
    for first, second in itertools.combinations(images.values(), 2):
        for a, b in _likely_pairs(first, second):
            if (point := _crossing(a, b)) is not None:
                matches = [_best_match(point, image) for image in images.values()]
                score = sum(gain for gain, _ in matches)
                candidates.append((score, point, a, b, [s for gain, s in matches if gain > 0]))
    candidates.sort(key=lambda candidate: -candidate[0])
    fixes: list[Fix] = []
    taken: set[Sighting] = set()
    for _, point, a, b, matched in candidates:
        if a in taken or b in taken or len(fixes) == MAX_SOURCES:
            continue
        others = [s for s in matched if s not in taken and s.sensor not in (a.sensor, b.sensor)]
        fix = solve(point, [a, b, *others], [], space, 3 * a.angle * math.dist(point, a.origin))
        if fix is not None and len(fix.sightings) > 1 and fix.evidence > 0:
            fixes.append(fix)
            taken.update(fix.sightings)
    return fixes


def _likely_pairs(first: list[Sighting], second: list[Sighting]) -> list[tuple[Sighting, Sighting]]:
    """Pair each ray with the few of the other camera that lie nearest its epipolar plane."""
    if len(second) <= _NEAR_RAYS:
        return list(itertools.product(first, second))
    baseline = np.subtract(second[0].origin, first[0].origin)
    misses = np.abs(
        np.cross([a.ray for a in first], baseline) @ np.array([b.ray for b in second]).T
    )
    nearest = np.argpartition(misses, _NEAR_RAYS, axis=1)[:, :_NEAR_RAYS].tolist()
    return [(a, second[index]) for a, row in zip(first, nearest, strict=True) for index in row]


def _crossing(a: Sighting, b: Sighting) -> Vector | None:
    """Return where two rays meet, if they do so in front of both cameras."""
    (ax, ay, az), (bx, by, bz) = a.ray, b.ray
    x, y, z = (q - p for p, q in zip(a.origin, b.origin, strict=True))
    cosine, on_a, on_b = (
        ax * bx + ay * by + az * bz,
        ax * x + ay * y + az * z,
        bx * x + by * y + bz * z,
    )
    sine2 = 1 - cosine * cosine + 1e-12
    far_a, far_b = (on_a - cosine * on_b) / sine2, (cosine * on_a - on_b) / sine2
    if far_a < NEAREST or far_b < NEAREST:
        return None
    near_a = [p + far_a * r for p, r in zip(a.origin, a.ray, strict=True)]
    near_b = [p + far_b * r for p, r in zip(b.origin, b.ray, strict=True)]
    var_a, var_b = (a.angle * far_a) ** 2, (b.angle * far_b) ** 2
    if math.dist(near_a, near_b) ** 2 > _RAY_GATE**2 * (var_a + var_b):
        return None
    share = var_a / (var_a + var_b)
    return [p + share * (q - p) for p, q in zip(near_a, near_b, strict=True)]


def nearest_rays(point: Vector, image: Sequence[Sighting], count: int) -> Sequence[Sighting]:
    """Return at most `count` of one camera's sightings: those that point most nearly at `point`."""
    if len(image) <= count:
        return image
    x, y, z = (p - o for p, o in zip(point, image[0].origin, strict=True))
    return sorted(image, key=lambda s: -x * s.ray[0] - y * s.ray[1] - z * s.ray[2])[:count]


def _best_match(point: Vector, image: list[Sighting]) -> tuple[float, Sighting]:
    """Return the log odds of a camera's best sighting of a rough point, or 0, and that sighting."""
    (sighting,) = nearest_rays(point, image, 1)
    if (linear := sighting.linearise(point)) is None:
        return 0.0, sighting
    return max(math.log(sighting.odds) - (linear[0] ** 2 + linear[1] ** 2) / 8, 0.0), sighting


def _give_voices(fixes: list[Fix], peaks: list[Peak], space: Space) -> tuple[list[Fix], list[Peak]]:
    """Add delays to the seen sources that they fit, and return the delays that are left."""
    fixes = list(fixes)
    for _ in range(_MAX_SOUNDS):
        silent = [index for index, fix in enumerate(fixes) if not fix.peaks]
        if not silent or not peaks:
            break
        index = silent[0]
        if len(silent) > 1:
            points = np.array([fixes[index].position for index in silent])
            spreads = np.sqrt([np.trace(fixes[index].covariance) for index in silent])
            index = silent[int(_sound_scores(points, spreads, peaks).argmax())]
        mute = fixes[index]
        spread = math.sqrt(mute.covariance.trace())
        fix = solve(mute.position.tolist(), mute.sightings, peaks, space, spread * (spread > 0.1))
        if fix is None or fix.evidence <= mute.evidence or len(fix.sightings) < 2 or not fix.peaks:
            break
        fixes[index], peaks = fix, other_sounds(peaks, fix.peaks)
    return fixes, peaks


def _seen_and_heard(sightings: list[Sighting], peaks: list[Peak], space: Space) -> Fix | None:
    """Return the best place on any lone ray from which the sound may come."""
    sightings = sightings[:_MAX_LONE_RAYS]
    trials = [space.along(sighting.origin, sighting.ray) for sighting in sightings]
    points, spreads = (np.concatenate(part) for part in zip(*trials, strict=True))
    scores = _sound_scores(points, spreads, peaks)
    if not len(scores) or scores.max() <= 0:
        return None
    best = int(scores.argmax())
    ends = np.cumsum([len(own) for own, _ in trials])
    sighting = sightings[int(np.searchsorted(ends, best, side="right"))]
    fix = solve(points[best].tolist(), [sighting], peaks, space, float(spreads[best]))
    middle = space.middle(sighting.origin, sighting.ray)
    if fix is None or middle is None or not fix.sightings or not fix.peaks:
        return None
    mute = solve(middle.tolist(), [sighting], [], space)
    if mute is None or fix.evidence < mute.evidence - 1:
        return None
    return _centred(fix, peaks, space)


def _heard(peaks: list[Peak], space: Space) -> Fix | None:
    """Return the best place for a sound; where echoes leave rivals, its covariance covers them."""
    (points, spreads), pairs = space.grid, len({peak.pair for peak in peaks})
    scores, tried = _sound_scores(points, spreads, peaks), []
    for attempt in range(_STARTS):
        best = int(scores.argmax())
        if attempt and scores[best] < 0:
            break
        if found := solve(points[best].tolist(), [], peaks, space, 1.5 * float(spreads[best])):
            tried.append(found)
            if len(found.peaks) >= min(pairs, _MANY_PAIRS) or found.evidence < _HOPELESS:
                break
        scores[np.square(points - points[best]).sum(axis=1) < (4 * spreads[best]) ** 2] = -np.inf
    fix = max(tried, key=lambda found: found.evidence, default=None)
    if fix is None or fix.evidence < _HOPELESS:
        return None
    if fix.evidence < _CLEAR and 4 * len(fix.peaks) < 3 * pairs:
        return None
    for rival in {frozenset(found.peaks): found for found in tried}.values():
        if rival.peaks != fix.peaks:
            offset, chance = rival.position - fix.position, math.exp(rival.evidence - fix.evidence)
            widened = fix.covariance + chance / (1 + chance) * np.outer(offset, offset)
            fix = dataclasses.replace(fix, covariance=widened)
    mirror = space.mirror(fix.position, fix.sensors)
    if mirror is not None and mirror[1]:
        fix = solve(mirror[0].tolist(), [], peaks, space) or fix
    return _centred(fix, peaks, space)


def _centred(fix: Fix, peaks: list[Peak], space: Space) -> Fix:
    """Where the range is open, solve again from the middle of it, not from a chance trial point."""
    origin = space.origin_of(fix.sensors[0])
    offset = fix.position - origin
    distance = max(float(np.linalg.norm(offset)), 1e-6)
    start = space.middle(origin.tolist(), (offset / distance).tolist())
    if start is None:
        return fix
    usual = float(np.linalg.norm(start - origin))
    if offset @ fix.covariance @ offset < (OPEN_RANGE * distance * min(distance, usual)) ** 2:
        return fix
    centred = solve(start.tolist(), fix.sightings, peaks, space, 0.02 * usual)
    if centred is None or centred.sensors != fix.sensors or centred.evidence < fix.evidence - 3:
        return fix
    return dataclasses.replace(centred, evidence=max(fix.evidence, centred.evidence))


def _sound_scores(points: Array, spreads: Array, peaks: list[Peak]) -> Array:
    """Return the log odds (k,) of the delays, for a sound within `spreads` (k,) of `points`."""
    if len(peaks) > _SCORED_PEAKS:
        peaks = sorted(peaks, key=lambda peak: -peak.trust)[:_SCORED_PEAKS]
    ends = np.array([[peak.a for peak in peaks], [peak.b for peak in peaks]]).reshape(-1, 3)
    centre = ends[0]
    ends, points = ends - centre, points - centre
    squares = (
        (ends * ends).sum(axis=1)[:, None] - 2 * ends @ points.T + (points * points).sum(axis=1)
    )
    to_a, to_b = np.sqrt(np.abs(squares)).astype(np.float32).reshape(2, len(peaks), -1)
    values = [(peak.path, peak.variance, peak.spacing, peak.odds) for peak in peaks]
    paths, variances, spacings, odds = np.array(values, dtype=np.float32).T[:, :, None]
    blur = spreads.astype(np.float32) * spacings / (0.5 * (to_a + to_b) + 1e-6)
    widened = variances + blur * blur
    fits = np.exp(-0.5 * np.minimum((to_a - to_b - paths) ** 2 / widened, 60))
    doubts = sum(map(math.log, {peak.pair: peak.doubt for peak in peaks}.values()))
    return np.log1p(odds * np.sqrt(variances / widened) * fits).sum(axis=0) + doubts

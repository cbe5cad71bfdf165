"""Part one step's blobs into those of one source each.

A sharp track that has no rival takes its blobs at once. Where predictions are wide or crowded, each
camera alone would choose badly, so blobs are matched across cameras first, then to tracks.
"""

from typing import NamedTuple

import numpy as np

from fusion_nodes.audiovisual.core.filter import births
from fusion_nodes.audiovisual.core.filter.fitting import Priors, fit, mixture
from fusion_nodes.audiovisual.core.observations import Groups, Sightings
from fusion_nodes.audiovisual.core.space import NEAREST, Space
from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.tracking.assignment import best_matching
from fusion_nodes.tracking.kalman import log_likelihoods
from fusion_nodes.tracking.packing import pack

NEW_DETECTION = 0.6
"""The chance that a camera sees a new source that is in its view."""

_GATE = 36.0
"""Squared standard deviations: between two rays of one source, and between a track and its blob."""
_SHARP = 16.0
"""A prediction is sharp if its variance in an image is less than this many times a blob's."""
_EXPECTED = 9.0
"""Squared standard deviations within which a sharp prediction rules out a newcomer."""
_OUTDONE = 6.0
"""The log odds for each blob by which a likely track leaves another no claim to a group."""
_STEPS = 2
"""Of Gauss-Newton, for a crossing. It is fitted again if it is chosen."""
_CONTENDERS, _CLAIMANTS = 6, 3
"""The most that are weighed: of the crossings of a blob, and of the tracks near a crossing."""
_SEED_BLOBS, _PARTNERS = 200, 3
"""Rays are crossed in rounds of so many blobs, each with its nearest few in every other camera."""
_HOPELESS = -3.0
"""The log odds below which a crossing is taken for chance."""


class Expected(NamedTuple):
    """The tracks' predictions, their `existence` (t,), and their `detection` (t, cameras)."""

    priors: Priors
    existence: Array
    detection: Array


def match(scan: Sightings, tracks: Expected, space: Space, newcomers: float) -> Groups:
    """Group the blobs. `newcomers` is how many sources are expected to have no track yet."""
    means, spreads = tracks.priors.chart.centres[:, :3], tracks.priors.covariances[:, :3, :3]
    squares, gains, sharp = _predicted(scan, means, spreads, tracks.detection)
    count, cameras = len(means), len(scan.sensors)
    rows, blobs = np.nonzero((gains > 0) & (tracks.existence > 0.5)[:, None])
    places = rows * cameras + scan.slots[blobs]
    clear = sharp[rows, blobs] & (np.bincount(places)[places] + np.bincount(blobs)[blobs] == 2)
    members = np.full((count, cameras), -1)
    members.put(places, blobs)
    # A lone blob may yet cross another, unless no other is left.
    fewest = 1 if np.count_nonzero(clear) == len(scan) else 2
    firm = (np.bincount(rows, minlength=count) >= fewest) & (np.bincount(rows, ~clear, count) == 0)
    surprises = np.bincount(rows, squares[rows, blobs] > _EXPECTED, count)
    members, points, blurs, fresh = members[firm], means[firm], spreads[firm], surprises[firm] > 0
    crossed = [False] * len(members)
    if len(taken := blobs[firm[rows]]) < len(scan):
        free = np.bincount(taken, minlength=len(scan)) == 0
        others = tracks._replace(existence=tracks.existence * ~firm)
        more, places = _unclaimed(scan, free, others, gains, space, newcomers)
        members, points = np.concatenate([members, more]), np.concatenate([points, places])
        blurs = np.concatenate([blurs, np.zeros((len(more), 3, 3))])
        fresh = np.concatenate([fresh, np.ones(len(more), bool)])
        crossed += ((more >= 0).sum(axis=1) > 1).tolist()

    shares = np.zeros((len(scan) + 1, len(members)))
    shares[members.T, np.arange(len(members))] = 1 / (members >= 0).sum(axis=1)
    near, claims = (squares < _GATE) @ shares[:-1], gains @ shares[:-1]
    best = claims[tracks.existence > 0.5].max(axis=0, initial=-np.inf)
    likely = np.transpose(np.nonzero((near > 0.499) & (claims > best - _OUTDONE))).tolist()
    pairs = [(row, column, crossed[column]) for row, column in likely]
    return Groups(members, points, blurs, fresh.nonzero()[0].tolist(), pairs)


def _unclaimed(
    scan: Sightings, free: BoolArray, others: Expected, gains: Array, space: Space, newcomers: float
) -> tuple[IntArray, Array]:
    """Return the members and points of the `free` blobs' groups: crossings, then single blobs."""
    unseen = np.log(others.existence + 1e-12) + np.log(1 - others.detection).sum(axis=1)
    alone = (gains + unseen[:, None]).max(axis=0, initial=-np.inf)
    cameras, parts = len(scan.sensors), []
    unseeded = np.ones(cameras, bool)
    while len(seeded := _next_round(scan, free, unseeded)):
        members, points = _crossings(scan, seeded, free, others, alone, space, newcomers)
        parts.append((members, points))
        free[members[members >= 0]] = False
    lone = np.flatnonzero(free)
    singles = np.full((len(lone), cameras), -1)
    singles[np.arange(len(lone)), scan.slots[lone]] = lone
    usual, sized = space.ranges(scan.origins[lone], scan.rays[lone])[0], scan.face_ranges[lone]
    ranges = np.where(sized > 0, sized, usual)
    parts.append((singles, scan.origins[lone] + ranges[:, None] * scan.rays[lone]))
    members, points = (np.concatenate(part) for part in zip(*parts, strict=True))
    return members[used := members.max(axis=1) >= 0], points[used]


def _predicted(
    scan: Sightings, means: Array, spreads: Array, detection: Array
) -> tuple[Array, Array, BoolArray]:
    """Return, for each track and blob, the squared distance, the log odds, and if it is sharp."""
    errors, gradients = scan.pixel_errors(means, np.arange(len(scan))[None])
    seen = gradients @ spreads[:, None] @ gradients.swapaxes(2, 3)
    aa, ab, bb = seen[..., 0, 0] + 1, seen[..., 0, 1], seen[..., 1, 1] + 1
    a, b, determinants = errors[..., 0], errors[..., 1], np.maximum(aa * bb - ab * ab, 1.0)
    squares = np.abs(a * a * bb - 2 * a * b * ab + b * b * aa) / determinants
    chances = np.maximum(detection, 0.02)[:, scan.slots]
    odds = chances / (1 - chances) * scan.odds * np.add(*mixture(squares, 2))
    return squares, np.log(odds / np.sqrt(determinants) + 1e-300), aa + bb < 2 * _SHARP


def _next_round(scan: Sightings, free: BoolArray, unseeded: BoolArray) -> IntArray:
    """Return the free blobs of a few cameras, those that have not had a turn first; or none."""
    counts = np.bincount(scan.slots[free], minlength=len(unseeded))
    order = [slot for slot in np.lexsort((-counts, ~unseeded)).tolist() if counts[slot]]
    if len(order) < 2 or not unseeded[order[0]]:
        return np.zeros(0, int)
    chosen = order[: max(2, int((np.cumsum(counts[order]) <= _SEED_BLOBS).sum()))]
    unseeded[chosen] = False
    return np.flatnonzero(free & np.isin(scan.slots, chosen))


def _crossings(
    scan: Sightings,
    seeded: IntArray,
    free: BoolArray,
    tracks: Expected,
    alone: Array,
    space: Space,
    newcomers: float,
) -> tuple[IntArray, Array]:
    """Return the members and points of the likeliest sources that two or more cameras see.

    Each must be likelier than any of its blobs is `alone` (m,), as some track's only one.
    """
    ends, points = _crossed_rays(scan, seeded)
    if not len(points):
        return np.zeros((0, len(scan.sensors)), int), points
    rows, members = _contenders(scan, free, ends, points)
    points, origins = points[rows], scan.origins[ends[rows, 0]]
    priors = births.seeds(space, points, origins, np.ones(len(points), bool), 6)
    detection = NEW_DETECTION * scan.in_view(points)
    blurs = priors.covariances[:, :3, :3] * 1e-5
    fits = fit(scan, priors, members, detection, points, blurs, most_steps=_STEPS)
    # A blob that fits only loosely is more likely a neighbour's, so it must not add to the score.
    close, gains = fits.real - fits.strained > 0.5, fits.gains - np.log(1 - detection)
    members, loose = np.where(close, members, -1), (gains * ~close).sum(axis=1)
    new = births.fitted(priors, fits, space)
    flat, points, spreads = new.evidence - loose, new.points, new.covariances[:, :3, :3]
    flat[(members >= 0).sum(axis=1) < 2] = -np.inf
    scores = flat + new.density + np.log(newcomers)
    rows, owners, densities = _claims(points, spreads, tracks)
    scores = np.concatenate([scores, flat[rows] + densities])
    rows = np.concatenate([np.arange(len(points)), rows])
    owners = np.concatenate([np.full(len(points), -1), owners])
    rivals = np.where(members >= 0, alone[members], -np.inf).max(axis=1)
    hopeful = (scores > _HOPELESS) & ~(scores < rivals[rows])
    rows, owners, scores = rows[hopeful], owners[hopeful], scores[hopeful]
    chosen, members = pack(members[rows], gains[rows], scores, owners, _HOPELESS, 2)
    points, spreads = points[rows[chosen]], spreads[rows[chosen]]
    return _reassigned(scan, free, points, spreads, members), points


def _contenders(
    scan: Sightings, free: BoolArray, ends: IntArray, points: Array
) -> tuple[IntArray, IntArray]:
    """Join each other camera's nearest blob to the crossings; return the best, with `members`."""
    members = np.full((len(points), len(scan.sensors)), -1)
    for slot in set(scan.slots[free].tolist()):
        own = np.flatnonzero(free & (scan.slots == slot))
        members[:, slot] = own[((points - scan.origins[own[0]]) @ scan.rays[own].T).argmax(axis=1)]
    crossed = np.arange(len(points))[:, None], scan.slots[ends]
    members[crossed] = ends
    squares = np.square(scan.pixel_errors(points, members)[0]) @ np.ones(2)
    members[squares > 2 * _GATE], members[crossed] = -1, ends
    # The crossing errs as much as a blob does, which doubles the variance.
    gains = np.log1p(scan.odds[members] * np.add(*mixture(squares / 2, 2)) * (members >= 0))
    order = np.lexsort((-(scores := gains.sum(axis=1)), *members.T))
    rows = order[np.diff(members[order], axis=0, prepend=-2).any(axis=1)]
    rows = rows[np.argsort(-scores[rows], kind="stable")]
    holds = np.zeros((len(rows), len(scan) + 1), bool)
    holds[np.arange(len(rows))[:, None], members[rows]] = True
    ranks = holds[:, :-1].cumsum(axis=0, dtype=np.int16)
    rows = rows[(holds[:, :-1] & (ranks <= _CONTENDERS)).any(axis=1)]
    return rows, members[rows]


def _reassigned(
    scan: Sightings, free: BoolArray, points: Array, spreads: Array, members: IntArray
) -> IntArray:
    """Share each camera's blobs among the crossings as a whole, which mends greedy choices."""
    detection = np.where(members >= 0, 0.8, NEW_DETECTION)
    gains = _predicted(scan, points, spreads, detection)[1]
    rows, blobs = np.nonzero((gains > 0) & free)
    best = best_matching(rows * members.shape[1] + scan.slots[blobs], blobs, gains[rows, blobs])
    shared = np.full(members.shape, -1)
    shared[rows[best], scan.slots[blobs[best]]] = blobs[best]
    return shared


def _crossed_rays(scan: Sightings, blobs: IntArray) -> tuple[IntArray, Array]:
    """Return the pairs (k, 2) of blobs whose rays meet ahead of both cameras, and where."""
    rays, slots, angles = scan.rays[blobs], scan.slots[blobs], scan.angles[blobs]
    origins = scan.origins[blobs] - scan.origins[blobs[0]]
    cosines, along, products = rays @ rays.T, rays @ origins.T, origins @ origins.T
    along, squares = along - along.diagonal()[:, None], products.diagonal()
    reach = (along + cosines * along.T) / (1 - cosines * cosines + 1e-12)
    gaps = squares[:, None] + squares - 2 * products - reach * along - reach.T * along.T
    variances = np.square(angles[:, None] * reach) + 1e-30
    misses = gaps / (variances + variances.T)
    misses[(reach < NEAREST) | (reach.T < NEAREST) | (slots[:, None] >= slots)] = np.inf
    for slot in np.unique(slots):
        if (own := slots == slot).sum() > _PARTNERS:
            worst = np.partition(misses[:, own], _PARTNERS - 1, axis=1)[:, _PARTNERS - 1, None]
            misses[(misses > np.maximum(worst, 4.0)) & own] = np.inf
    a, b = np.nonzero(misses < _GATE)
    if len(a) > 20 * _SEED_BLOBS:
        a, b = (side[np.argsort(misses[a, b])[: 20 * _SEED_BLOBS]] for side in (a, b))
    shares = variances[a, b] / (variances[a, b] + variances[b, a])
    ends, reaches = np.column_stack([blobs[a], blobs[b]]), np.stack([reach[a, b], reach[b, a]], 1)
    first, second = (scan.origins[ends] + reaches[..., None] * scan.rays[ends]).swapaxes(0, 1)
    return ends, first + shares[:, None] * (second - first)


def _claims(
    points: Array, covariances: Array, tracks: Expected
) -> tuple[IntArray, IntArray, Array]:
    """Return the pairs of a crossing and a track near it, and the log of its density there."""
    means, spreads = tracks.priors.chart.centres[:, :3], tracks.priors.covariances[:, :3, :3]
    offsets = points[:, None] - means
    variances = np.einsum("kii->ki", covariances)[:, None] + np.einsum("tii->ti", spreads)
    squares = (offsets * offsets / variances) @ np.ones(3)
    costs = squares + np.log(variances) @ np.ones(3) - 2 * np.log(tracks.existence)
    is_best = costs.argsort(axis=1).argsort(axis=1) < _CLAIMANTS
    rows, owners = np.nonzero(is_best & (squares < 3 * _GATE) & (tracks.existence > 0))
    densities = log_likelihoods(offsets[rows, owners], covariances[rows] + spreads[owners])
    return rows, owners, np.log(tracks.existence[owners]) + densities

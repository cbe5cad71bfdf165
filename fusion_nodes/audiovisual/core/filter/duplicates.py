"""Make one of two tracks that are the same source, or each other's mirror image."""

import math
from collections.abc import Container, Sequence

import numpy as np

from fusion_nodes.audiovisual.core.filter.modes import Modes
from fusion_nodes.audiovisual.core.filter.tracks import Track
from fusion_nodes.audiovisual.core.space import Space
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.gaussians import squared_mahalanobis
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.streams.stamps import NEVER, SECOND
from fusion_nodes.tracking import inverse_range

_SAME_PLACE = 11.3
"""The 99% point of a squared distance in three dimensions."""
_SURE = 0.999
_LIVE, _YOUNG = SECOND // 5, 2 * SECOND
_MOST_TURN = 0.5
"""Radians between two bearings, beyond which a Gaussian says nothing."""
_EAR_RANGE = 0.2
"""The share by which a range that is only heard may be off, whatever its covariance."""
_MOUTH = 0.05
"""Metres: no two mouths are nearer than a few times this."""


def unmirror(states: Modes, row: int, space: Space, arrays: Sequence[str]) -> None:
    """Bring back a track that noise has carried through the plane of a level array.

    An upright array is left alone: on a robot that turns, the filter does learn its side.
    """
    position = states.place(row)
    if (mirror := space.mirror(position, arrays)) and mirror[1]:
        step = mirror[0] - position
        if step[2] ** 2 > 0.9 * (step @ step):
            image = states.select([row]).moved(_reflection(position, mirror[0]))
            states.means[row], states.covariances[row] = image.means[0], image.covariances[0]


def _reflection(point: Array, image: Array) -> Transform:
    step = image - point
    flip = np.eye(3) - 2 * np.outer(step, step) / (step @ step + 1e-30)
    return Transform(flip, image - flip @ point)


def _slid(
    points: Array, spreads: Array, origins: Array, others: Array, their_origins: Array
) -> tuple[Array, Array]:
    """Move points along their own open ranges, up to 2 deviations, to the rays of `others`."""
    own, theirs, apart = points - origins, others - their_origins, their_origins - origins
    normals = np.cross(theirs, np.cross(own, theirs))
    scales = (apart * normals).sum(axis=1) / ((own * normals).sum(axis=1) + 1e-12)
    openness = np.einsum("ki,kij,kj->k", own, spreads, own) / (own * own).sum(axis=1) ** 2
    scales[(scales <= 0) | ((scales - 1) ** 2 > 4 * np.minimum(openness, 0.5) * scales**2)] = 1.0
    return origins + scales[:, None] * own, spreads * scales[:, None, None] ** 2


def rank(track: Track) -> float:
    """Sort named tracks first, and then by existence."""
    return -(track.existence + (track.id > 0))


def pooled(tracks: list[Track]) -> list[bool]:
    """Give an unnamed track's existence to a likelier or named one that took the same blobs.

    Joint association shares one newcomer among all tracks that may be its own, so that none would
    be confirmed. Return which tracks stay.
    """
    holders, gone = dict[int, Track](), set()
    for track in sorted((t for t in tracks if t.blobs and t.existence > 0.05), key=rank):
        holder = holders.setdefault(max(track.blobs.values()), track)
        if holder is not track and not track.id:
            gone.add(track)
            holder.existence = min(holder.existence + track.existence, _SURE)
    return [track not in gone for track in tracks]


def _may_be_one(vague: Track, sharp: Track, stamp: int, barred: Container[int]) -> bool:
    if vague.by_ear and sharp.id in barred:
        return False
    # A silent voice may turn out to be a new track, but not whoever walks past its seat.
    returns = vague.by_ear and stamp - sharp.heard < _LIVE and stamp - sharp.born < _YOUNG
    if not returns and stamp - min(vague.updated, sharp.updated) >= _LIVE:
        return False
    # One camera tells two apart if it sees both at once, or has lately been following both.
    return not any(
        stamp - min(first, second) < SECOND and (first == second or (vague.id and sharp.id))
        for camera in vague.angles
        for first, second in [(vague.measured[camera], sharp.measured.get(camera, NEVER))]
    )


def merged(
    tracks: list[Track],
    states: Modes,
    origins: Array,
    stamp: int,
    space: Space,
    barred: Container[int],
) -> list[bool]:
    """Drop each track that holds a sharper one, which takes the elder id. Return which stay.

    They are compared in the vaguer one's direction and inverse range, so two bearings from one
    sensor are never alike for being long. The `barred` ids are known not to make a sound that goes
    on, so they take in no voice.
    """
    shares, kept = states.shares**3, [True] * len(tracks)
    shares /= shares.sum(axis=1, keepdims=True)
    points, spreads = Modes(
        shares, states.means[..., :3], states.covariances[..., :3, :3]
    ).moments()
    outwards = inverse_range.range_gradients(points, origins)
    sizes, by_ear = np.einsum("tii->t", spreads), np.array([track.by_ear for track in tracks])
    vagueness = sizes * (outwards * outwards).sum(axis=1) + 1e3 * by_ear
    apart = np.square(points[:, None] - points).sum(axis=2)
    near = (apart < 4 * _SAME_PLACE * (sizes[:, None] + sizes + _MOUTH**2)) | by_ear[:, None]
    is_real = [track.existence > 0.5 for track in tracks]
    close = np.argwhere(near & (vagueness[:, None] > vagueness) & is_real).tolist()
    pairs = [(a, b) for a, b in close if _may_be_one(tracks[a], tracks[b], stamp, barred)]
    if not pairs:
        return kept
    vague, sharp = np.array(pairs).T

    # Echoes lengthen a range by ear more than they turn its bearing.
    offsets = (points - origins)[vague] * (_EAR_RANGE * by_ear[vague, None])
    own = spreads[vague] + offsets[:, :, None] * offsets[:, None]

    targets, theirs = _slid(
        points[sharp], spreads[sharp], origins[sharp], points[vague], origins[vague]
    )
    theirs += _MOUTH**2 * np.eye(3)
    for index, row in enumerate(vague.tolist()):
        mirror = space.mirror(targets[index], tracks[row].arrays())
        if mirror and math.dist(mirror[0], points[row]) < math.dist(targets[index], points[row]):
            flip = _reflection(targets[index], mirror[0])
            targets[index], theirs[index] = mirror[0], flip.rotation @ theirs[index] @ flip.rotation
    steps = inverse_range.to_steps(targets - points[vague], outwards[vague])
    back = np.linalg.inv(inverse_range.to_offsets(steps, outwards[vague])[1])
    squares = squared_mahalanobis(steps, own + back @ theirs @ back.swapaxes(1, 2))
    rays = targets - origins[vague]
    turns = (rays * outwards[vague]).sum(axis=1) / np.linalg.norm(rays, axis=1)
    squares[turns < math.cos(_MOST_TURN) * np.linalg.norm(outwards[vague], axis=1)] = np.inf
    for index in np.argsort(squares)[: np.count_nonzero(squares < _SAME_PLACE)]:
        if kept[vague[index]] and kept[sharp[index]]:
            kept[vague[index]] = False
            _inherit(tracks[sharp[index]], tracks[vague[index]])
    return kept


def _inherit(heir: Track, gone: Track) -> None:
    heir.id = min(heir.id, gone.id) or max(heir.id, gone.id)
    heir.born, heir.angles = min(gone.born, heir.born), gone.angles | heir.angles
    for name, stamp in gone.measured.items():
        heir.measured[name] = max(stamp, heir.measured.get(name, NEVER))
    if gone.heard > heir.heard:
        heir.heard, heir.sounding, heir.steady = gone.heard, gone.sounding, gone.steady

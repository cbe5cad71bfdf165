"""Make one of two tracks that are the same source, or each other's mirror image."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from fusion_nodes.audiovisual.core.filter.tracks import Tracks
from fusion_nodes.audiovisual.core.space import Space
from fusion_nodes.geometry.arrays import Array, BoolArray
from fusion_nodes.geometry.gaussians import squared_mahalanobis
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.tracking import ids, inverse_range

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


def unmirror(tracks: Tracks, row: int, space: Space, arrays: Sequence[str]) -> None:
    """Bring back a track that noise has carried through the plane of a level array.

    An upright array is left alone: on a robot that turns, the filter does learn its side.
    """
    position = tracks.modes[row] @ tracks.means[row, :, :3]
    if (mirror := space.mirror(position, arrays)) and mirror[1]:
        step = mirror[0] - position
        if step[2] ** 2 > 0.9 * (step @ step):
            image = tracks.select(np.array([row])).moved(_reflection(position, mirror[0]))
            tracks.means[row], tracks.covariances[row] = image.means[0], image.covariances[0]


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


def pooled(tracks: Tracks) -> Tracks:
    """Give an unnamed track's existence to a likelier or named one that took the same blobs.

    Joint association shares one newcomer among all tracks that may be its own, so that none would
    be confirmed.
    """
    keys, holders = tracks.blobs.max(axis=1, initial=-1), dict[int, int]()
    kept, rows = np.ones(len(tracks), bool), np.flatnonzero((keys >= 0) & (tracks.existence > 0.05))
    for row in rows[np.argsort(-(tracks.existence + (tracks.ids > 0))[rows], kind="stable")]:
        holder = holders.setdefault(int(keys[row]), row)
        if holder != row and not tracks.ids[row]:
            kept[row] = False
            tracks.existence[holder] = min(tracks.existence[[holder, row]].sum(), _SURE)
    return tracks if kept.all() else tracks.select(kept)


def merged(
    tracks: Tracks,
    stamp: int,
    space: Space,
    origins: Array,
    by_ear: BoolArray,
    arrays: Mapping[int, Sequence[str]],
    first_camera: int,
    barred: BoolArray,
) -> Tracks:
    """Drop each track that holds a sharper one, which takes the elder id.

    They are compared in the vaguer one's direction and inverse range, so two bearings from one
    sensor are never alike for being long. `arrays` names those that hear each unseen track.
    The `barred` tracks are known not to make a sound that goes on, so they take in no voice.
    """
    means, covariances = tracks.states(power=3.0)
    points, spreads = means[:, :3], covariances[:, :3, :3]
    outwards = inverse_range.range_gradients(points, origins)
    sizes = np.einsum("tii->t", spreads)
    vagueness = sizes * (outwards * outwards).sum(axis=1) + 1e3 * by_ear
    live, talks = stamp - tracks.updated < _LIVE, stamp - tracks.heard < _LIVE
    # A silent voice may turn out to be a new track, but not whoever walks past its seat.
    allowed = live[:, None] & live | by_ear[:, None] & talks & (stamp - tracks.born < _YOUNG)
    allowed &= (vagueness[:, None] > vagueness) & (tracks.existence > 0.5)
    allowed &= ~(by_ear[:, None] & barred)
    apart = np.square(points[:, None] - points).sum(axis=2)
    allowed &= (apart < 4 * _SAME_PLACE * (sizes[:, None] + sizes + _MOUTH**2)) | by_ear[:, None]
    vague, sharp = np.nonzero(allowed)
    cameras = tracks.measured[:, first_camera:]
    # One camera tells two apart if it sees both at once, or has lately been following both.
    named = (tracks.ids[vague] > 0) & (tracks.ids[sharp] > 0)
    lately = stamp - np.minimum(cameras[vague], cameras[sharp]) < SECOND
    distinct = (lately & ((cameras[vague] == cameras[sharp]) | named[:, None])).any(axis=1)
    vague, sharp = vague[~distinct], sharp[~distinct]
    if not len(vague):
        return tracks

    # Echoes lengthen a range by ear more than they turn its bearing.
    offsets = (points - origins)[vague] * (_EAR_RANGE * by_ear[vague, None])
    own = spreads[vague] + offsets[:, :, None] * offsets[:, None]

    targets, theirs = _slid(
        points[sharp], spreads[sharp], origins[sharp], points[vague], origins[vague]
    )
    theirs += _MOUTH**2 * np.eye(3)
    for index, row in enumerate(vague.tolist()):
        mirror = space.mirror(targets[index], arrays[row]) if row in arrays else None
        if mirror and math.dist(mirror[0], points[row]) < math.dist(targets[index], points[row]):
            flip = _reflection(targets[index], mirror[0])
            targets[index], theirs[index] = mirror[0], flip.rotation @ theirs[index] @ flip.rotation
    steps = inverse_range.to_steps(targets - points[vague], outwards[vague])
    back = np.linalg.inv(inverse_range.to_offsets(steps, outwards[vague])[1])
    squares = squared_mahalanobis(steps, own + back @ theirs @ back.swapaxes(1, 2))
    rays = targets - origins[vague]
    turns = (rays * outwards[vague]).sum(axis=1) / np.linalg.norm(rays, axis=1)
    squares[turns < math.cos(_MOST_TURN) * np.linalg.norm(outwards[vague], axis=1)] = np.inf
    kept = np.ones(len(tracks), bool)
    for index in np.argsort(squares)[: np.count_nonzero(squares < _SAME_PLACE)]:
        gone, stays = vague[index], sharp[index]
        if kept[gone] and kept[stays]:
            kept[gone] = False
            tracks.ids[stays] = ids.elder(tracks.ids[gone], tracks.ids[stays])
            tracks.measured[stays] = tracks.measured[[gone, stays]].max(axis=0)
            tracks.born[stays] = min(tracks.born[gone], tracks.born[stays])
            if tracks.heard[gone] > tracks.heard[stays]:
                for column in (tracks.heard, tracks.sounding, tracks.steady):
                    column[stays] = column[gone]
    return tracks if kept.all() else tracks.select(kept)

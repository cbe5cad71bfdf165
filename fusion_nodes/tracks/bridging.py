"""Bridge a precise sensor's short gaps, while a vague sensor confirms that the object is there.

Without this, an object would jump to the vague sensor's place for a frame or two, and back.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.tracks.association import Features, squared_distance
from fusion_nodes.tracks.masks import rows_where, some
from fusion_nodes.tracks.motion import predicted
from fusion_nodes.tracks.objects import Objects
from fusion_nodes.tracks.parameters import FuserParameters
from fusion_nodes.tracks.sensor import Sensor, joined
from fusion_nodes.tracks.tracks import Tracks

_LONGEST_GAP = SECOND // 4
_BETTER = 4.0
"""How many times smaller the predicted track's variance must be than that of the others."""


@dataclass(eq=False)
class Bridges:
    """Earlier tracks, predicted to the present, and the places in the clusters that they fill."""

    tracks: Tracks
    stamps: IntArray
    clusters: IntArray
    columns: IntArray


def find_bridges(
    stamp: int,
    live: Sequence[Sensor],
    features: Features,
    members: IntArray,
    claims: IntArray,
    objects: Objects,
    parameters: FuserParameters,
) -> Bridges | None:
    """`members` and `claims` (c, s) hold each live sensor's rows, and their objects' numbers."""
    absent = members < 0
    if live[0].precision < _BETTER * live[-1].precision or not some(absent[:, :-1]):
        return None
    spreads = np.where(absent, np.inf, features.spread[members, 0])
    best = np.arange(len(members)), spreads.argmin(axis=1)
    spread, rows, numbers = spreads[best], members[best], claims[best]
    found: list[Bridges] = []
    for column, sensor in enumerate(live[:-1]):
        wanting = absent[:, column] & (numbers >= 0) & (spread * sensor.precision > _BETTER)
        if not some(wanting):
            continue
        # A track that has merely changed partners is no gap.
        wanting &= ~np.isin(numbers, sensor.owners)
        for then, earlier, owners in sensor.earlier:
            if stamp - then > min(_LONGEST_GAP, parameters.timeout * SECOND):
                break
            clusters = rows_where(wanting)
            _, which, source = np.intersect1d(numbers[clusters], owners, return_indices=True)
            if not len(which):
                continue
            clusters = clusters[which]
            wanting[clusters] = False
            duration = np.full(len(source), (stamp - then) / SECOND)
            inferred = objects.velocities(owners[source])
            tracks = predicted(earlier.select(source), duration, inferred, parameters)
            fits = _fits(Features(tracks), features, rows[clusters], parameters.gate)
            stamps, columns = np.full(fits.sum(), then), np.full(fits.sum(), column)
            found.append(Bridges(tracks.select(fits), stamps, clusters[fits], columns))
    if not any(len(bridge.stamps) for bridge in found):
        return None
    return Bridges(
        joined([bridge.tracks for bridge in found]),
        np.concatenate([bridge.stamps for bridge in found]),
        np.concatenate([bridge.clusters for bridge in found]),
        np.concatenate([bridge.columns for bridge in found]),
    )


def _fits(own: Features, others: Features, rows: IntArray, gate: float) -> Array:
    spread, their_spread = own.spread[:, 0], others.spread[rows, 0]
    offset, skew = own.motion[:, 0] - others.motion[rows, 0], own.skew[:, 0] + others.skew[rows, 0]
    near = squared_distance(offset, spread + their_spread, skew) < gate
    return near & (_BETTER * spread < their_spread)

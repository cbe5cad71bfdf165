"""Bearings and image boxes as places, so that they can be compared with another sensor's.

Each takes the range of the partner's place that it fits best, with a variance that leaves it open.
"""

from dataclasses import replace

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.tracks.core import classes
from fusion_nodes.tracks.core.association import Features
from fusion_nodes.tracks.core.detections.camera import BORDER
from fusion_nodes.tracks.core.readings import along_and_across, image_boxes
from fusion_nodes.tracks.core.registration.sightings import Look
from fusion_nodes.tracks.core.tracks import Tracks

_TURNS = np.linspace(-0.1, 0.1, 21)
"""Radians that are tried, since a turned sensor's lines lie nearest to the wrong objects."""
_TURN_SD, _SLACK = 0.05, 0.01
_BOX_SD, _GATE = 0.1, 9.0


def placed_by(look: Look, partner: Look, turn: int) -> Look:
    """Return a look that has no places, with those of a sample that the partner can place."""
    look = replace(look, tracks=look.tracks.select(look.sample(turn)))
    sight, variance, distance = _sight_lines(look)
    kinds, rows = classes.kinds_of(look.tracks.labels), partner.likely
    others = Features(partner.tracks.select(rows))
    theirs = others.motion[:, 0] - look.scan.origin
    by_height = np.log(np.abs(theirs) / distance[:, None]).T * classes.HEIGHT[kinds]
    misfits = np.nan_to_num(by_height / classes.HEIGHT_SD[kinds]).T ** 2
    misfits[classes.unlike(kinds[:, None], others.kinds)] = np.inf
    spread = variance[:, None] + others.spread[:, 0] / np.abs(theirs) ** 2 + _SLACK**2
    tried = misfits + (np.angle(theirs / sight[:, None]) - _TURNS[:, None, None]) ** 2 / spread
    totals = np.fmin.reduce(tried, axis=2, initial=_GATE).sum(axis=1) + (_TURNS / _TURN_SD) ** 2
    costs = tried[totals.argmin()]
    kept = np.flatnonzero(costs.min(axis=1, initial=np.inf) < _GATE)
    ranges = np.abs(theirs)[costs[kept].argmin(axis=1)] if len(kept) else np.zeros(0)
    places, unit = (z.view(float).reshape(-1, 2) for z in (ranges * sight[kept], sight[kept]))
    tracks = Tracks.of(
        places + np.array([look.scan.origin]).view(float),
        along_and_across(unit, ranges**2, ranges**2 * variance[kept]),
        labels=look.tracks.labels[kept],
    )
    # Its clock is corrected in the objects, not in the lines.
    scan = replace(look.scan, correction=look.scan.correction * (1, 1, 1, 0))
    return replace(look, scan=scan, tracks=tracks, keys=tracks.ids, centred=True)


def _sight_lines(look: Look) -> tuple[Array, Array, Array]:
    """Return directions as x + iy, their variances, and the ranges that boxes' heights suggest."""
    tracks, camera = look.tracks, look.scan.camera
    if camera is None:
        bearing, rotation = tracks.reading("bearing"), look.scan.pose.rotation[:2, :2]
        sight = np.column_stack([np.cos(bearing), np.sin(bearing)]) @ rotation.T @ (1, 1j)
        return sight, tracks.reading("var_bearing"), np.full(len(tracks), np.nan)
    left, top, right, bottom = image_boxes(tracks).T
    u, v = (left + right) / 2, (top + bottom) / 2
    pixels = np.array([[left, v], [right, v], [u, top], [u, bottom]]).transpose(0, 2, 1)
    rays = camera.rays(pixels.reshape(-1, 2)).reshape(4, -1, 3)
    sides = rays[:2, :, :2] @ (1, 1j)
    width = np.angle(sides[1] / sides[0])
    sight = np.exp(1j * (np.angle(sides[0]) + width / 2))
    sight[(left < BORDER) | (right > camera.lens.size[0] - 1 - BORDER)] = np.nan
    height = classes.HEIGHT[classes.kinds_of(tracks.labels)]
    distance = height / (np.linalg.norm(rays[2] - rays[3], axis=1) + 1e-9)
    return sight, look.scan.noise_scale * (_BOX_SD * width) ** 2 + 1e-6, distance

"""Small rooms, and ways to run and score the localiser in them."""

import dataclasses

import numpy as np

from fusion_nodes.audiovisual import Blobs, Delays, Localiser, LocaliserParameters
from fusion_nodes.audiovisual.scores import score_positions
from fusion_nodes.audiovisual.simulation.room import RoomFrame, RoomNoise, hear, paper_rig, see
from fusion_nodes.tracking.scoring import Rows

RIG = paper_rig()
FRAME = 40_000_000
START = 25 * FRAME
PLACE = np.array([2.2, 3.9, 1.6])
ELSEWHERE = np.array([3.6, 2.6, 1.2])


def only(*names, rig=RIG, **changes):
    """The rig with just these sensors."""
    cameras = {name: camera for name, camera in rig.cameras.items() if name in names}
    arrays = {name: array for name, array in rig.arrays.items() if name in names}
    return dataclasses.replace(rig, cameras=cameras, arrays=arrays, **changes)


def exact_blobs(rig, point):
    cameras = rig.cameras.items()
    return [Blobs(name, c.project(point)[None], 5 * np.eye(2)[None]) for name, c in cameras]


def exact_delays(rig, point, **more):
    return [
        Delays(tuple(a.pairs), rig.delays(point, a.pairs), np.full(n, 4e-10), np.zeros(n), **more)
        for a in rig.arrays.values()
        for n in [len(a.pairs)]
    ]


def frames_of(rig, path, count, speaker=lambda time: 0, noise=None, seed=0):
    """Frames of people at `path(time)`, of shape (3,) or (people, 3)."""
    random, noise = np.random.default_rng(seed), noise or RoomNoise()
    for index in range(count):
        places, talker = np.atleast_2d(path(index / 25)), speaker(index / 25)
        delays = hear(rig, None if talker is None else places[talker], noise, random)
        yield RoomFrame(
            START + index * FRAME, places, talker, see(rig, places, noise, random), delays
        )


def localise(rig, frames, **parameters):
    localiser = Localiser(rig, LocaliserParameters(**parameters))
    return [localiser.step(f.stamp, f.blobs, list(f.delays.values())) for f in frames]


def scored(rig, frames, **parameters):
    frames = list(frames)
    found = [(s.stamp, e) for s in localise(rig, frames, **parameters) for e in s.estimates]
    estimate = Rows(
        [stamp for stamp, _ in found],
        [e.id for _, e in found],
        np.array([e.position for _, e in found]),
        np.array([e.covariance for _, e in found]),
    )
    truth = Rows(
        [f.stamp for f in frames for _ in f.positions],
        [person for f in frames for person in range(len(f.positions))],
        np.vstack([f.positions for f in frames]),
    )
    return score_positions(estimate, truth)


def squared_distance(source, point):
    error = source.position - point
    return error @ np.linalg.solve(source.covariance, error)

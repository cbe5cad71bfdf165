"""A simulated room whose sensors are not where, when or as good as the rig says."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fusion_nodes.audiovisual import Lens, Localiser, LocaliserParameters, Rig, Source
from fusion_nodes.audiovisual.core.registration.corrections import moved_array, moved_camera
from fusion_nodes.audiovisual.scores import PositionScores, score_positions
from fusion_nodes.audiovisual.simulation.room import RoomFrame, RoomNoise, hear, see
from fusion_nodes.streams.stamps import nanoseconds
from fusion_nodes.tracking.scoring import Rows

Paths = Callable[[float], ArrayLike]
"""The places (3,) or (people, 3) at a time in seconds."""

_NOISE = RoomNoise(missed=0.05, false_blobs=0.03, echoes=0.1)
_TURN = 3.0
"""Seconds for which each person talks."""


class Fault(NamedTuple):
    """What is wrong with one sensor, from `start` to `end`; in metres, radians and seconds."""

    shift: tuple[float, float, float] = (0.0, 0.0, 0.0)
    turn: tuple[float, float, float] = (0.0, 0.0, 0.0)
    late: float = 0.0
    noise: float = 1.0
    """Its real error over the stated one."""
    other_convention: bool = False
    """Its pixels are rectified, or its delays have the wrong sign."""
    senses: Paths | None = None
    """What it senses in place of the people."""
    start: float = 0.0
    end: float = math.inf


def faulty_room(
    rig: Rig,
    faults: Mapping[str, Fault],
    duration: float,
    people: Paths,
    rate: float = 25.0,
    seed: int = 0,
) -> Iterator[RoomFrame]:
    """Yield frames in which the `people` take turns to talk. Time 0 has the stamp of 1 s."""
    random = np.random.default_rng(seed)
    for time in np.arange(0, duration, 1 / rate).tolist():
        places = np.atleast_2d(people(time))
        frame = RoomFrame(nanoseconds(1 + time), places, int(time / _TURN) % len(places), [], {})
        for name in (*rig.cameras, *rig.arrays):
            own = faults.get(name, Fault())
            own = own if own.start <= time < own.end else Fault()
            sensed = np.atleast_2d((own.senses or people)(time - own.late))
            mounting = np.array([*own.shift, *own.turn])
            noise = dataclasses.replace(
                _NOISE, pixel_sd=own.noise * _NOISE.pixel_sd, delay_sd=own.noise * _NOISE.delay_sd
            )
            if camera := rig.cameras.get(name):
                if own.other_convention:
                    lens = Lens(camera.lens.size, camera.lens.matrix)
                    camera = dataclasses.replace(camera, lens=lens)
                (blobs,) = see(
                    Rig("", {name: moved_camera(camera, mounting)}), sensed, noise, random
                )
                blobs.covariances[:] /= own.noise**2
                frame.blobs.append(blobs)
            else:
                alone = Rig("", arrays={name: moved_array(rig.arrays[name], mounting)})
                frame.delays.update(
                    hear(alone, sensed[int(time / _TURN) % len(sensed)], noise, random)
                )
                frame.delays[name].variances[:] /= own.noise**2
                frame.delays[name].delays[:] *= -1 if own.other_convention else 1
        yield frame


def followed(
    rig: Rig, frames: Iterable[RoomFrame], parameters: LocaliserParameters, since: float
) -> tuple[Localiser, PositionScores]:
    """Run a localiser, and score it from the time `since`."""
    localiser, found, judged = Localiser(rig, parameters), list[tuple[int, Source]](), []
    for frame in frames:
        scene = localiser.step(frame.stamp, frame.blobs, list(frame.delays.values()))
        if frame.stamp >= nanoseconds(1 + since):
            found += [(frame.stamp, source) for source in scene.estimates]
            judged += [(frame.stamp, *each) for each in enumerate(frame.positions)]
    stamps, people, places = zip(*judged, strict=True)
    return localiser, score_positions(rows_of(found), Rows(stamps, people, np.array(places)))


def rows_of(found: list[tuple[int, Source]]) -> Rows:
    """Return stamped sources as rows to score."""
    return Rows(
        [stamp for stamp, _ in found],
        [source.id for _, source in found],
        np.array([source.position for _, source in found]),
        np.array([source.covariance for _, source in found]),
    )

"""A sound that stays in its place gives no range to somebody who walks before one camera."""

import dataclasses

import numpy as np
import pytest

from fusion_nodes.audiovisual import Localiser, LocaliserParameters
from fusion_nodes.audiovisual.simulation.faults import Fault, faulty_room, followed
from fusion_nodes.audiovisual.simulation.room import walk
from test.audiovisual.scenes import RIG, only

PAIR = only("left", "front", rig=dataclasses.replace(RIG, calibration_error=0.015))


@pytest.mark.parametrize("place", [(3.5, 5.5, 1.5), (2.0, 2.5, 1.7)])
def test_a_television_is_a_source_of_its_own(place):
    faults = {"front": Fault(senses=lambda time: place)}
    localiser, scenes = Localiser(PAIR), []
    for frame in faulty_room(PAIR, faults, 8, lambda time: walk(time + 7), 10):
        scenes.append((frame, localiser.step(frame.stamp, frame.blobs, [frame.delays["front"]])))
    for frame, scene in scenes[-30:]:
        person, television = sorted(scene.estimates, key=lambda own: "left" not in own.sensors)
        error = person.position - frame.positions[0]
        assert error @ np.linalg.solve(person.covariance, error) < 7.81
        assert (person.speaking, list(television.sensors)) == (0, ["front"])


def test_a_walker_keeps_the_range_of_their_own_voice():
    frames = faulty_room(PAIR, {}, 8, lambda time: walk(time + 7), 10)
    scores = followed(PAIR, frames, LocaliserParameters(), 3)[1]
    assert scores.surplus_rows == 0
    assert scores.median < 0.15

"""Faults put into a simulated rig come back from its health."""

import dataclasses

import numpy as np
import pytest

from fusion_nodes.audiovisual import Localiser, LocaliserParameters
from fusion_nodes.audiovisual.simulation.room import RoomNoise, simulate_room, walk
from fusion_nodes.geometry.rotations import exp_rotation
from fusion_nodes.geometry.transform import Transform
from test.audiovisual.scenes import PLACE, RIG, frames_of


def health_of(frames, told=RIG, **parameters):
    localiser = Localiser(told, LocaliserParameters(**parameters))
    for frame in frames:
        localiser.step(frame.stamp, frame.blobs, list(frame.delays.values()))
    return localiser.health()


def alarms(health):
    return [name for name, own in health.items() if own.findings()]


@pytest.mark.parametrize("people", [1, 3])
def test_a_sound_rig_raises_no_alarm(people):
    noise = RoomNoise(missed=0.1, false_blobs=0.05, echoes=0.2)
    health = health_of(simulate_room(RIG, 14, people=people, noise=noise))
    assert alarms(health) == []
    assert all(own.agrees and 0.6 < own.noise_scale < 1.4 for own in health.values())


def test_a_person_who_stands_still_tells_no_clock():
    health = health_of(frames_of(RIG, lambda time: PLACE, 150))
    assert all(own.time_offset is None for own in health.values())
    assert "cannot tell its clock" in health["left"].summary()


@pytest.mark.parametrize(("name", "degrees"), [("right", (0, 0, 2)), ("back", (10, 0, 0))])
def test_a_turned_camera_is_named(name, degrees):
    camera = RIG.cameras[name]
    pose = Transform(
        exp_rotation(np.radians(degrees)) @ camera.rig_from_camera.rotation, camera.position
    )
    true = RIG.with_camera(name, dataclasses.replace(camera, rig_from_camera=pose))
    health = health_of(frames_of(true, walk, 350))
    assert alarms(health) == [name]
    assert np.degrees(health[name].turned) == pytest.approx(max(degrees), abs=0.4)


def test_a_moved_microphone_is_named():
    array = RIG.arrays["front"]
    moved = dataclasses.replace(
        array, positions=array.positions + np.outer([0, 1, 0], [0, 0.06, 0])
    )
    true = dataclasses.replace(RIG, arrays={**RIG.arrays, "front": moved})
    health = health_of(frames_of(true, walk, 250, noise=RoomNoise(echoes=0.3)))
    assert alarms(health) == ["front"]
    assert health["front"].misfits == ["f2"]


def test_overconfident_sensors_are_named_with_their_scale():
    frames = list(frames_of(RIG, walk, 350))
    for frame in frames:
        frame.blobs[0].covariances[:] /= 9
        frame.delays["side"].variances[:] /= 9
    health = health_of(frames)
    assert alarms(health) == ["left", "side"]
    for name in alarms(health):
        assert health[name].corrected(0.0, 2.0) == {"noise_scale": pytest.approx(6, rel=0.2)}

"""Talkers at once, a robot's head, crowds, and what two cameras cannot tell."""

import dataclasses

import numpy as np
import pytest

from fusion_nodes.audiovisual import Blobs, Box, Camera, Lens, Localiser, Rig
from fusion_nodes.audiovisual.core.localiser import TOO_MANY_SOURCES
from fusion_nodes.audiovisual.core.observations import FACE_HEIGHT, FACE_SPREAD
from fusion_nodes.audiovisual.simulation.room import RoomNoise, hear, see
from test.audiovisual.scenes import (
    FRAME,
    PLACE,
    RIG,
    START,
    exact_blobs,
    frames_of,
    localise,
    only,
    scored,
    squared_distance,
)
from test.audiovisual.sounds import LOUDSPEAKER, TABLE, TALKERS

LENS = Lens.pinhole((640, 480), 450.0)
EYE = Camera.looking_at(LENS, (3.05, 2.5, 0.75), (5, 2.5, 1.1))
HEAD = TABLE.with_camera("eye", EYE)
SMALL = RoomNoise(delay_sd=8e-6)


def listen(rig, talking, count, seen=None):
    """The scenes, given the places that `talking(time)` lists, and one that is `seen`."""
    localiser, random, scenes = Localiser(rig), np.random.default_rng(0), []
    for index in range(count):
        delays = [d for at in talking(index / 25) for d in hear(rig, at, SMALL, random).values()]
        blobs = [] if seen is None else see(rig, seen[None], SMALL, random)
        scenes.append(localiser.step(START + index * FRAME, blobs, delays))
    return scenes


def towards(scene, place):
    """The source whose bearing is within 8° of a place."""
    rays = [
        (place - s.bearing_origin) / np.linalg.norm(place - s.bearing_origin)
        for s in scene.estimates
    ]
    (source,) = (s for s, ray in zip(scene.estimates, rays, strict=True) if s.bearing @ ray > 0.99)
    return source


def test_three_talkers_at_once_each_have_a_bearing_and_speak():
    scene = listen(TABLE, lambda time: TALKERS, 15)[-1]
    assert len(scene.estimates) == 3
    assert all(towards(scene, place).speaking > 0.9 for place in TALKERS)


def test_talkers_who_keep_their_seats_keep_their_ids_through_a_long_silence():
    localiser, random, names = Localiser(TABLE), np.random.default_rng(0), []
    for turn, start in enumerate([0, 2, 4, 40, 42, 44]):
        for index in range(15):
            delays = list(hear(TABLE, TALKERS[turn % 3], SMALL, random).values())
            scene = localiser.step(START * (1 + start) + index * FRAME, [], delays)
        names.append(towards(scene, TALKERS[turn % 3]).id)
    assert names == ["1", "2", "3"] * 2 and scene.speaker_id == "3"


def test_a_voice_behind_the_robot_is_followed_beside_the_face():
    scene = listen(HEAD, lambda time: [TALKERS[int(time > 1)]], 60, TALKERS[0])[-1]
    face, voice = towards(scene, TALKERS[0]), towards(scene, TALKERS[1])
    assert len(scene.estimates) == 2 and scene.speaker_id == voice.id
    assert face.speaking < 0.1 < 0.9 < voice.speaking and set(voice.sensors) == {"mic"}


def test_a_face_gives_its_range_with_an_honest_variance():
    rig, random, squares = Rig("head", {"eye": EYE}), np.random.default_rng(0), []
    for _ in range(30):
        place = np.array([3 + random.uniform(1, 4), 2.6, 1.0])
        size = FACE_HEIGHT * np.exp(random.normal(0, FACE_SPREAD)) * 450 / EYE.to_optical(place)[2]
        localiser = Localiser(rig)
        for index in range(12):
            face = dataclasses.replace(
                exact_blobs(rig, place)[0], face_heights=size * random.normal(1, 0.05, 1)
            )
            scene = localiser.step(START + index * FRAME, [face])
        (source,) = scene.estimates
        error = source.bearing @ (source.position - place)
        squares.append(error**2 / (source.bearing @ source.covariance @ source.bearing))
        assert source.range_known
    assert 0.5 < np.mean(squares) < 1.8


def test_the_mirror_image_of_a_loudspeaker_to_ignore_is_ignored():
    rig = dataclasses.replace(TABLE, ignore={"own": Box(LOUDSPEAKER - 0.05, LOUDSPEAKER + 0.05)})
    scenes = listen(rig, lambda time: [LOUDSPEAKER if time < 1 else TALKERS[0]], 40)
    assert not any(scene.estimates or scene.speaker_id for scene in scenes[:25])
    assert scenes[-1].speaker_id == towards(scenes[-1], TALKERS[0]).id


def test_an_array_is_on_a_table_wherever_the_floor_is():
    up, array = np.array([0, 0, 3.0]), TABLE.arrays["mic"]
    arrays = {"mic": dataclasses.replace(array, positions=array.positions + up)}
    upstairs = Rig("room", arrays=arrays, bounds=Box(TABLE.bounds.low + up, TABLE.bounds.high + up))
    (low,) = listen(TABLE, lambda time: [TALKERS[0]], 10)[-1].estimates
    (high,) = listen(upstairs, lambda time: [TALKERS[0] + up], 10)[-1].estimates
    assert high.position == pytest.approx(low.position + up, abs=1e-3) and low.position[2] > 0.9


def test_the_range_opens_again_when_somebody_sits_down_in_silence():
    def path(time):
        return PLACE - [0, 0, 0.45 * np.clip(time - 2, 0, 1)]

    rig = only("left", "front", calibration_error=0.015)
    frames = list(frames_of(rig, path, 125, lambda time: 0 if time < 1.5 else None))
    sources = [scene.estimates[0] for scene in localise(rig, frames)[25:]]
    squares = [
        squared_distance(s, f.positions[0]) for s, f in zip(sources, frames[25:], strict=True)
    ]
    assert np.mean(np.array(squares) < 7.8) > 0.9
    assert np.trace(sources[-1].covariance) > 4 * np.trace(sources[0].covariance)


def test_bounds_do_not_veto_what_two_cameras_see():
    rig = only("left", "right", bounds=Box(np.zeros(3), np.array([5.33, 3.0, 2.45])))
    (source,) = localise(rig, frames_of(rig, lambda time: PLACE, 10))[-1].estimates
    assert source.position == pytest.approx(PLACE, abs=0.04)


def coplanar():
    """Two seats in one plane with both cameras, and a rig whose error hides which rays pair."""
    rig = only("left", "right", "front", "side", calibration_error=0.015)
    seats = np.array([[2.7, 3.0, 0.0], [2.6, 4.2, 0.0]])
    seats[:, 2] = 2.2 - 0.25 * (seats[:, 1] - 0.2)
    return rig, seats


@pytest.mark.parametrize("seed", range(4))
def test_where_two_pairings_fit_the_regions_reach_both_until_sound_decides(seed):
    rig, seats = coplanar()
    scenes = localise(
        rig, frames_of(rig, lambda t: seats, 60, lambda t: 0 if t > 1 else None, seed=seed)
    )
    for seat in seats:
        assert min(squared_distance(source, seat) for source in scenes[24].estimates) < 9
        assert min(np.linalg.norm(s.position - seat) for s in scenes[-1].estimates) < 0.05
    assert all(np.trace(source.covariance) > 0.02 for source in scenes[24].estimates)
    assert [np.trace(source.covariance) < 0.01 for source in scenes[-1].estimates] == [True] * 2


@pytest.mark.parametrize("seed", range(4))
def test_motion_decides_between_two_pairings(seed):
    rig, seats = coplanar()

    def path(time):
        return seats + np.outer([1, 0], [0, 0, 0.4 * np.clip(time - 0.6, 0, 1)])

    scene = localise(rig, frames_of(rig, path, 60, lambda time: None, seed=seed))[-1]
    places = sorted(source.position.tolist() for source in scene.estimates)
    assert places == pytest.approx(np.array(sorted(path(9).tolist())), abs=0.05)


def square(cameras):
    turns = np.arange(cameras) * 2 * np.pi / cameras
    places = np.column_stack([20 * np.cos(turns), 20 * np.sin(turns), 5 + np.arange(cameras) % 3])
    lens = Lens.pinhole((1920, 1080), 1000.0)
    return Rig(
        "square", {f"c{i}": Camera.looking_at(lens, at, (0, 0, 1)) for i, at in enumerate(places)}
    )


def crowd(count):
    random, rows = np.random.default_rng(0), np.divmod(np.arange(count), 15)
    return np.column_stack(
        [
            *(np.array(rows) - 7 + random.uniform(-0.2, 0.2, (2, count))),
            random.uniform(1.4, 1.9, count),
        ]
    )


def test_a_crowd_that_walks_at_two_frames_a_second_keeps_its_ids():
    rig, people, localiser = square(6), crowd(30), Localiser(square(6))
    random, noise, names = np.random.default_rng(0), RoomNoise(missed=0.15), set()
    for index in range(8):
        places = people + [0.5 * index, 0, 0] * np.where(np.arange(30) < 15, 1, 0.8)[:, None]
        scene = localiser.step(START + index * START // 2, see(rig, places, noise, random))
        for source in scene.estimates:
            names.add((source.id, np.linalg.norm(places - source.position, axis=1).argmin()))
    assert len(scene.estimates) == 30 and len(names) <= 32


@pytest.mark.parametrize(("cameras", "people"), [(30, 40), (5, 120)])
def test_many_cameras_and_many_people_are_all_found_at_once(cameras, people):
    rig = square(cameras)
    scores = scored(rig, frames_of(rig, lambda time: crowd(people), 1, lambda time: None))
    assert scores.found > 0.98 and scores.surplus_rows <= 2


def test_the_limit_on_sources_is_named():
    localiser = Localiser(square(1))
    pixels = np.stack(np.meshgrid(np.arange(20), np.arange(10)), axis=-1).reshape(-1, 2) * 90.0 + 9
    for index, shift in enumerate([0, 0, 0, 45, 45]):
        blobs = Blobs("c0", pixels + shift, np.tile(np.eye(2), (200, 1, 1)))
        localiser.step(START + index * FRAME, [blobs])
    assert ("sources", TOO_MANY_SOURCES) in localiser.rejections.counts


def test_an_empty_image_is_evidence_but_a_moment_of_hiding_keeps_the_id():
    localiser, nothing = Localiser(RIG), [Blobs.empty(name) for name in RIG.cameras]
    for index in range(60):
        blobs = nothing if 20 <= index < 45 else exact_blobs(RIG, PLACE)
        scene = localiser.step(START + index * FRAME, blobs)
    assert [source.id for source in scene.estimates] == ["1"]

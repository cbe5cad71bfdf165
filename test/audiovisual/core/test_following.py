"""The filter, several people, the speaker, and a rig that moves."""

import dataclasses

import numpy as np
import pytest

from fusion_nodes.audiovisual import Blobs, Localiser, LocaliserParameters
from fusion_nodes.audiovisual.simulation.room import (
    RoomNoise,
    hear,
    see,
    simulate_room,
    turning_robot,
    walk,
)
from fusion_nodes.geometry.transform import Transform
from test.audiovisual.scenes import (
    ELSEWHERE,
    FRAME,
    PLACE,
    RIG,
    START,
    exact_blobs,
    exact_delays,
    frames_of,
    localise,
    only,
    scored,
    squared_distance,
)

HARSH = RoomNoise(missed=0.3, false_blobs=0.1, echoes=0.6)


def two_people(time):
    return np.array([PLACE, ELSEWHERE])


def nearest(scene, places):
    """Which of `places` the scene's focus is at."""
    return (
        int(np.linalg.norm(places - scene.focus.position, axis=1).argmin()) if scene.focus else None
    )


def test_filtering_beats_single_steps_and_stays_honest():
    frames = list(frames_of(RIG, walk, 900))
    filtered, single = scored(RIG, frames), scored(RIG, frames[::6], filter=False)
    assert filtered.rmse < 0.7 * single.rmse
    assert 0.92 <= filtered.coverage <= 0.99


def test_false_blobs_echoes_and_occlusion_leave_one_good_track():
    scores = scored(RIG, frames_of(RIG, walk, 300, noise=HARSH))
    assert scores.found > 0.97
    assert scores.rmse_found < 0.03
    assert (scores.id_switches, scores.surplus_rows) == (0, 0)


def test_one_camera_and_one_array_follow_a_walker_through_pauses():
    rig = only("left", "side")
    scores = scored(rig, frames_of(rig, walk, 300, lambda time: 0 if time % 2 < 1.4 else None))
    assert scores.median < 0.06
    assert scores.coverage > 0.88


def test_errors_that_persist_do_not_make_the_filter_overconfident():
    real, shifts = only("front", "side", calibration_error=0.02), np.random.default_rng(0)
    frames = list(frames_of(real, lambda time: PLACE, 400))
    for index, frame in enumerate(frames):
        if index % 50 == 0:
            seeming = {name: PLACE + shifts.normal(0, 0.07, 3) for name in real.arrays}
        for name, heard in frame.delays.items():
            heard.delays[:] += real.delays(seeming[name], heard.pairs) - real.delays(
                PLACE, heard.pairs
            )
    assert scored(real, frames).coverage > 0.85
    assert scored(dataclasses.replace(real, calibration_error=0.0), frames).coverage < 0.7


@pytest.mark.parametrize(
    "path",
    [
        lambda t: PLACE - [0, 0, 0.45 * np.clip((t - 3) / 0.8, 0, 1)],
        lambda t: PLACE + np.array([np.sin(4 * t), np.cos(4 * t), 0.3 * np.sin(5 * t)]) * 0.8,
    ],
    ids=["sitting down", "swung at 3 m/s"],
)
def test_sudden_and_fast_motion_keeps_its_track(path):
    scores = scored(RIG, frames_of(RIG, path, 150))
    assert (scores.found, scores.id_switches, scores.false_rows) == (1, 0, 0)
    assert scores.rmse < 0.03


def test_unsynchronised_cameras_are_combined():
    rig, random = only(*RIG.cameras), np.random.default_rng(0)
    filtered, single = Localiser(rig), Localiser(rig, LocaliserParameters(filter=False))
    for index in range(150):
        place = walk(index / 75)
        image = see(rig, place[None], RoomNoise(), random)[index % 3]
        scene = filtered.step(START + index * FRAME // 3, [image])
        single.step(START + index * FRAME // 3, [image])
    (source,) = scene.estimates
    assert source.position == pytest.approx(place, abs=0.04)
    assert "never share a stamp" in single.hints()[0]


def test_one_frame_a_second_keeps_the_id():
    localiser = Localiser(RIG)
    scenes = [localiser.step(START * t, exact_blobs(RIG, walk(t))) for t in range(1, 12)]
    assert [[source.id for source in scene.estimates] for scene in scenes] == [["1"]] * 11


def test_random_blobs_in_an_empty_room_are_hardly_ever_reported():
    localiser, random, rows = Localiser(RIG), np.random.default_rng(0), 0
    for index in range(200):
        images = [
            Blobs(c, random.random((1, 2)) * (720, 576), 5 * np.eye(2)[None]) for c in RIG.cameras
        ]
        rows += len(localiser.step(START + index * FRAME, images).estimates)
    assert rows <= 10


def test_a_source_coasts_then_goes_and_keeps_its_id_on_return():
    localiser, ids = Localiser(RIG), []
    for index in range(110):
        blobs = [] if 50 <= index < 100 else exact_blobs(RIG, PLACE)
        ids.append([source.id for source in localiser.step(START + index * FRAME, blobs).estimates])
    assert (ids[55], ids[70], ids[-1]) == (["1"], [], ["1"])


def test_three_people_keep_their_ids_and_the_speaker_follows_their_turns():
    frames = list(simulate_room(RIG, 12, people=3, noise=RoomNoise(echoes=0.2, missed=0.05)))
    scenes = localise(RIG, frames)
    right = np.array(
        [nearest(s, f.positions) == f.speaker for s, f in zip(scenes, frames, strict=True)]
    )
    assert right.mean() >= 0.9
    assert right.reshape(4, 75)[:, 12:].all()
    assert len({source.id for scene in scenes for source in scene.estimates}) == 3
    assert [source.speaking > 0.5 for source in scenes[-1].estimates].count(True) == 1
    assert scenes[-1].focus.speaking > 0.9


@pytest.mark.parametrize("sensors", [(*RIG.cameras, *RIG.arrays), tuple(RIG.arrays)])
def test_the_speaker_is_held_through_silence_and_a_cough(sensors):
    def speaker(time):
        return 0 if time < 1 else 1 if 3 <= time < 3.13 or time >= 6 else None

    rig = only(*sensors)
    scenes = localise(rig, frames_of(rig, two_people, 175, speaker))
    assert {nearest(scene, two_people(0)) for scene in scenes[10:150]} == {0}
    assert {nearest(scene, two_people(0)) for scene in scenes[163:]} == {1}
    assert scenes[60].focus.speaking < 0.01


def test_a_speaker_who_was_hidden_for_a_while_is_the_speaker_again():
    localiser, speakers = Localiser(RIG), []
    for index in range(90):
        blobs = [] if 50 <= index < 80 else exact_blobs(RIG, PLACE)
        delays = exact_delays(RIG, PLACE) if index < 20 else []
        speakers.append(localiser.step(START + index * FRAME, blobs, delays).speaker_id)
    assert (speakers[40], speakers[75], speakers[-1]) == ("1", "", "1")


def test_a_camera_that_understates_its_error_is_trusted_less():
    rig = only(*RIG.cameras)
    frames = list(frames_of(rig, walk, 250, noise=RoomNoise(pixel_sd=4.0)))
    honest = scored(rig, frames)
    for frame in frames:
        frame.blobs[0].covariances[:] /= 25
    assert scored(rig, frames).rmse < 1.5 * honest.rmse


def test_a_lone_silent_person_is_the_focus_but_not_the_speaker():
    scene = localise(RIG, frames_of(RIG, walk, 10, lambda time: None))[-1]
    assert (scene.speaker_id, scene.focus) == ("", scene.estimates[0])


@pytest.mark.parametrize("seems_speech", [0, 15], ids=["running", "just started"])
def test_a_motor_is_no_speaker_and_a_talker_then_is(seems_speech):
    rig = only(*RIG.arrays)
    localiser = Localiser(rig)
    for index in range(50):
        motor = exact_delays(rig, ELSEWHERE, steady=index >= seems_speech)
        scene = localiser.step(START + index * FRAME, [], motor)
    assert (len(scene.estimates), scene.speaker_id, scene.focus) == (1, "", None)
    for index in range(50, 63):
        scene = localiser.step(START + index * FRAME, [], exact_delays(rig, PLACE))
    assert scene.focus.id == scene.speaker_id
    assert scene.focus.position == pytest.approx(PLACE, abs=0.1)


@pytest.mark.parametrize(
    "talker", [(2.0, 1.0, 1.5), (-1.0, -3.0, 0.7), (0.5, 1.0, 0.4), (3.0, 2.0, 1.1)]
)
def test_a_small_array_on_a_turning_robot_points_at_the_talker(talker):
    rig, odom_from_base = turning_robot()
    localiser, random, errors = Localiser(rig), np.random.default_rng(0), []
    for index in range(160):
        pose = odom_from_base(index / 25)
        heard = hear(rig, pose.inverse().apply(talker), RoomNoise(echoes=0.1), random)
        source = localiser.step(START + index * FRAME, [], list(heard.values()), pose).focus
        if index >= 12:
            towards = talker - source.bearing_origin
            errors.append(np.arccos(source.bearing @ towards / np.linalg.norm(towards)))
            assert not source.range_known
    assert np.degrees(np.percentile(errors, 95)) < 10


def test_a_lasting_error_of_two_close_cameras_stays_inside_the_region():
    """Their rays nearly agree, so less than a deviation in each moves the crossing far in range."""
    left = next(iter(RIG.cameras.values()))
    pose = left.rig_from_camera
    beside = Transform(pose.rotation, pose.apply(np.array([0.4, 0.0, 0.0])))
    cameras = {"left": left, "right": dataclasses.replace(left, rig_from_camera=beside)}
    rig = dataclasses.replace(RIG, cameras=cameras, arrays={}, bounds=None, calibration_error=0.001)
    place, localiser = pose.apply(np.array([0.2, 0.0, 3.0])), Localiser(rig)
    blobs = [
        Blobs(name, cameras[name].project(place)[None] + [shift, 0], 16 * np.eye(2)[None])
        for name, shift in (("left", 3.0), ("right", -3.0))
    ]
    for index in range(100):
        scene = localiser.step(START + index * FRAME, blobs)
    assert np.linalg.norm(scene.focus.position - place) > 0.1
    assert squared_distance(scene.focus, place) < 7.81

import dataclasses

import numpy as np
import pytest

from fusion_nodes.audiovisual.calibration.bundle import Views, _camera_slopes, _moved
from fusion_nodes.audiovisual.calibration.survey import (
    Survey,
    calibrate_cameras,
    direct_linear_transform,
)
from fusion_nodes.audiovisual.simulation.room import paper_rig
from fusion_nodes.audiovisual.simulation.surveys import survey_points
from fusion_nodes.errors import InputError
from fusion_nodes.sensors.lens import Lens

pytestmark = pytest.mark.filterwarnings("error")
RIG, SIZE = paper_rig(), (720, 576)
BARREL = dataclasses.replace(
    RIG,
    cameras={
        name: dataclasses.replace(camera, lens=Lens.pinhole(SIZE, 600.0, -0.3))
        for name, camera in RIG.cameras.items()
    },
)


def surveyed(points, seed=0):
    pixels = np.stack([camera.project(points) for camera in RIG.cameras.values()])
    pixels += np.random.default_rng(seed).normal(0, 0.5, pixels.shape)
    seen = np.stack([camera.sees(points) for camera in RIG.cameras.values()])
    return Survey(list(RIG.cameras), points, Views(pixels, 1.0 * seen))


def worst_position(result):
    found = result.rig.cameras
    return max(np.linalg.norm(found[n].position - c.position) for n, c in RIG.cameras.items())


def test_dlt_is_exact_without_noise():
    survey = survey_points(RIG, 6, 0.0, np.random.default_rng(0))
    found = direct_linear_transform(survey.points, survey.views.pixels[0])
    true = RIG.cameras["left"].projection
    assert found / found[2, 3] == pytest.approx(true / true[2, 3], rel=1e-6)


def test_slopes_match_finite_differences():
    camera, points = BARREL.cameras["left"], np.array([[2.0, 3.0, 1.0], [3.5, 2.5, 0.3]])
    slopes = _camera_slopes(camera, points, camera.jacobian(points), np.ones(2))
    for column, step in enumerate(1e-6 * np.eye(12)):
        change = _moved(camera, step).project(points) - _moved(camera, -step).project(points)
        assert slopes[..., column] == pytest.approx(change / 2e-6, abs=1e-3)


def test_37_points_give_under_13_mm_on_37_others_with_honest_uncertainty():
    random, scores = np.random.default_rng(0), []
    for _ in range(6):
        survey, test = (survey_points(RIG, 37, 1.0, random) for _ in range(2))
        result = calibrate_cameras(survey, SIZE, test=test)
        assert len(result.held_out) == 37 and np.sqrt((result.held_out**2).mean()) < 0.013
        for name, fit in result.cameras.items():
            camera = result.rig.cameras[name]
            assert not any(camera.lens.distortion)
            scores += list((camera.position - RIG.cameras[name].position) / fit.position_sd)
    assert 0.65 < np.std(scores) < 1.35


def test_distortion_is_found_where_there_is_some():
    result = calibrate_cameras(survey_points(BARREL, 60, 0.3, np.random.default_rng(0)), SIZE)
    found = [camera.lens.distortion[0] for camera in result.rig.cameras.values()]
    assert found == pytest.approx([-0.3] * 3, abs=0.03)
    assert len(result.held_out) == 60 and np.median(result.held_out) < 0.004


def test_swapped_points_are_named_and_left_out():
    survey = survey_points(RIG, 37, 1.0, np.random.default_rng(1))
    survey.views.pixels[1, [3, 20]] = survey.views.pixels[1, [20, 3]]
    result = calibrate_cameras(survey, SIZE)
    assert len(result.notes) == 2 and str(survey.points[3].tolist()) in result.notes[0]
    assert result.cameras["right"].used == 35 and worst_position(result) < 0.1


def test_coordinate_in_centimetres_is_left_out():
    survey = survey_points(RIG, 37, 1.0, np.random.default_rng(1))
    survey.points[5, 1] *= 100
    result = calibrate_cameras(survey, SIZE)
    assert len(result.notes) == 3 and worst_position(result) < 0.1


def test_points_on_the_floor_fix_a_pose_but_not_a_lens():
    floor = surveyed(np.random.default_rng(0).uniform([1.5, 2.5, 0], [4, 4.5, 0], (20, 3)))
    assert worst_position(calibrate_cameras(floor, rig=RIG)) < 0.03
    with pytest.raises(InputError, match="one plane"):
        calibrate_cameras(floor, SIZE)


def test_data_that_cannot_determine_a_camera_is_refused():
    random = np.random.default_rng(0)
    survey = survey_points(RIG, 30, 1.0, random)
    line = surveyed(np.linspace([2, 3, 0.5], [3, 4, 1.5], 12))
    huddle = surveyed(random.normal([2.7, 3.5, 1.2], 0.02, (12, 3)))
    cases = [
        (survey.select(np.arange(30) < 7), SIZE, "at least 8"),
        (line, None, "one line"),
        (huddle, SIZE, "cannot determine|behind"),
        (dataclasses.replace(survey, points=survey.points * [1, -1, 1]), SIZE, "right-handed"),
        (dataclasses.replace(survey, points=survey.points * [1, -1, 1]), None, "right-handed"),
        (dataclasses.replace(survey, points=random.permutation(survey.points)), SIZE, "camera"),
        (survey, (360, 288), "outside"),
    ]
    for data, size, words in cases:
        with pytest.raises(InputError, match=words):
            calibrate_cameras(data, size, RIG)

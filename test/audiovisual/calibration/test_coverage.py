import dataclasses

import numpy as np
import pytest

from fusion_nodes.audiovisual.calibration.placement import (
    CoverageParameters,
    floor_grid,
    predicted_errors,
    suggest_places,
)
from fusion_nodes.audiovisual.simulation.room import paper_rig
from fusion_nodes.audiovisual.simulation.surveys import rigid_alignment
from fusion_nodes.sensors.lens import Lens
from fusion_nodes.sensors.rig import Camera, Rig

pytestmark = pytest.mark.filterwarnings("error")
RIG, POINT = paper_rig(), np.array([3.0, 3.2, 1.5])


def test_two_cameras_at_right_angles():
    lens = Lens.pinhole((720, 576), 600.0)
    cameras = {
        n: Camera.looking_at(lens, p, (0, 0, 0)) for n, p in (("a", (3, 0, 0)), ("b", (0, 3, 0)))
    }
    rig = Rig("room", cameras, calibration_error=0.0)
    errors = predicted_errors(rig, np.zeros((1, 3)), CoverageParameters(pixel_sd=2.0))
    # Each fixes one level axis to 1 cm, and both fix the height.
    assert errors["video"] == pytest.approx([0.01 * np.sqrt(2.5)])
    assert np.isinf(errors["audio"]).all()


def test_audio_error_matches_the_scatter_of_fixes():
    optimize, random = pytest.importorskip("scipy.optimize"), np.random.default_rng(0)
    heard = RIG.delays(POINT, RIG.pairs) + random.normal(0, 5e-6, (150, 6))
    fixes = [
        optimize.leastsq(lambda p, d: 1e5 * (RIG.delays(p, RIG.pairs) - d), POINT, (each,))[0]
        for each in heard
    ]
    scatter = np.sqrt(((np.array(fixes) - POINT) ** 2).sum(axis=1).mean())
    predicted = predicted_errors(RIG, POINT, CoverageParameters(delay_sd=5e-6))["audio"]
    assert predicted == pytest.approx(scatter, rel=0.12)


def test_one_camera_and_one_array_fix_what_neither_does():
    rig = dataclasses.replace(
        RIG, cameras={"left": RIG.cameras["left"]}, arrays={"front": RIG.arrays["front"]}
    )
    errors = predicted_errors(rig, POINT)
    assert np.isinf(errors["video"]) and errors["audio"] > 1 and errors["both"] < 0.2


def test_huddled_sensors_are_spread_over_the_walls():
    left, front = RIG.cameras["left"], RIG.arrays["front"]
    beside = dataclasses.replace(
        RIG.arrays["side"], positions=front.positions + np.array([0.5, 0, 0])
    )
    near = Camera.looking_at(left.lens, (0.6, 0.2, 2.2), (2.66, 3.49, 1.2))
    huddled = dataclasses.replace(
        RIG, cameras={"left": left, "near": near}, arrays={"front": front, "side": beside}
    )
    better, grid = suggest_places(huddled, 1.6), floor_grid(RIG.bounds, 1.6, 300)
    before, after = (predicted_errors(rig, grid) for rig in (huddled, better))
    for sense in before:
        assert np.median(after[sense]) < 0.5 * np.median(before[sense])
    for name, array in better.arrays.items():
        old = huddled.arrays[name].positions
        assert rigid_alignment(old, array.positions).apply(old) == pytest.approx(array.positions)
        assert RIG.bounds.contains(array.positions).all()
        assert np.minimum(array.centre, RIG.bounds.high - array.centre)[:2].min() < 0.06

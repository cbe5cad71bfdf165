import math
from dataclasses import replace

import numpy as np
import pytest
import yaml

from fusion_nodes.geometry.transform import Transform
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.streams.status import OK, WARN
from fusion_nodes.tracks.core.registration.health import health_of
from fusion_nodes.tracks.simulation.traffic import TrackSensor, Traffic
from test.support.traffic import Rig, fuse_traffic
from test.tracks.scenes import fuser, step, tracks

SHARP = (0.15, 0.15, 0.05, 0.1, 0.05, 0.3, 0.3)
REFERENCE = TrackSensor("a", sd=SHARP)
MOUNT = Transform.planar(-1.0, 0.5, 2.5)


def faulty_status(**parameters):
    """The second sensor is turned by 2°, shifted by 0.3 m and stamped 80 ms late."""
    traffic = Traffic(seed=3)
    error = Transform.planar(0.24, -0.18, math.radians(2))
    second = TrackSensor(
        "b", phase=0.03, sd=SHARP, vehicle_from_sensor=MOUNT @ error, relative=True
    )
    rig = Rig(sensors=["a", "b"], fixed_frame="odom", b__velocity="relative", **parameters)
    rig.place("base_link", "b", MOUNT)
    for sighting in traffic.sightings([REFERENCE, second], 10.0):
        time = sighting.stamp / SECOND
        if sighting.sensor == "a":
            for later in (time + 0.1, time + 0.15):
                rig.place("odom", "base_link", traffic.world_from_vehicle(later), later)
            rig.send("a", time, sighting.tracks)
        else:
            rig.send("b", time + 0.08, sighting.tracks, "b")
    rig.finish()
    return rig.status("health of b")


def test_offsets_are_found_and_the_printed_remedy_removes_them():
    status = faulty_status()
    remedy = yaml.safe_load(status.message.partition("Remedy: ")[2])["b"]
    assert status.level == WARN
    assert [remedy["correction_x"], remedy["correction_y"]] == pytest.approx(
        [0.24, -0.18], abs=0.03
    )
    assert math.degrees(remedy["correction_yaw"]) == pytest.approx(2, abs=0.1)
    assert remedy["time_offset"] == pytest.approx(-0.08, abs=0.005)
    after = faulty_status(**{f"b__{name}": value for name, value in remedy.items()})
    assert after.level == OK
    assert float(after.values["correction x"]) == pytest.approx(0.24, abs=0.03)


@pytest.mark.parametrize("seed", range(2))
def test_clean_data_raises_no_alarm(seed):
    second = TrackSensor("b", rate=13.0, phase=0.02, vehicle_from_sensor=MOUNT, ghosts=2)
    rig = fuse_traffic(Traffic(seed), [replace(REFERENCE, bearings=(-2, 2)), second], 8.0)
    rig.finish()
    status = rig.status("health of b")
    assert (status.level, status.message) == (OK, "no fault found")
    assert float(status.values["variance ratio"]) == pytest.approx(1, abs=0.25)


def judged(places, velocity, sd=0.3):
    subject, random = fuser(), np.random.default_rng(0)
    for index in range(150):
        rows = np.array([[x + velocity * index / 10, y, 0, 2, 1, velocity, 0] for x, y in places])
        lists = {
            name: tracks(*rows + random.normal(0, [noise, noise, 0, 0, 0, 0.5, 0.5], rows.shape))
            for name, noise in (("a", 0.3), ("b", sd))
        }
        step(subject, index / 10, **lists)
    return health_of(subject, "b")


SPREAD_OUT = [(10, 0), (30, 20), (-20, 10), (0, -30), (40, -10), (-30, -20)]


@pytest.mark.parametrize(
    ("places", "velocity", "untold"),
    [
        (SPREAD_OUT, 0, {"time"}),
        (SPREAD_OUT, 5, {"x", "time"}),
        ([(20, 0), (27, 0)], 0, {"y", "yaw", "time"}),
    ],
)
def test_what_a_scene_cannot_tell_is_left_open(places, velocity, untold):
    health = judged(places, velocity)
    assert {name for name, value in health.correction.items() if value is None} == untold
    assert not health.problems and "cannot tell" in health.summary("b")


def test_an_overconfident_sensor_is_told_by_how_much():
    health = judged(SPREAD_OUT, 0, sd=0.95)
    assert "overconfident" in health.summary("b")
    assert health.parameters == {"position_variance_scale": pytest.approx(9, rel=0.25)}
    assert health.noise_scale_sd == pytest.approx(0.87, rel=0.3)  # The factor's scatter by seed.

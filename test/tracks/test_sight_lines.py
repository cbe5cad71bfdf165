"""Sensors that give only image boxes or bearings are corrected too."""

import json

import numpy as np
import pytest

from test.tracks.tables import BOX, by_time, column, image_box, inside

TIMES, TURN = np.arange(150) / 10, np.radians(3)


def cars(time):
    """Eight cars that weave across the view."""
    ranges = np.arange(16, 56, 5)
    return ranges + 0.4j * ranges * np.sin(time * 16 / ranges + 2.4 * np.arange(8))


def tables(kind, turn=0.0, late=0.0):
    random = np.random.default_rng(0)
    lidar, other = [], []
    for time in TIMES:
        for z in cars(time) + random.normal(0, 0.1, (8, 2)) @ (1, 1j):
            lidar.append({"time": time, "x": z.real, "y": z.imag, "sd_x": 0.1, "sd_y": 0.1, **BOX})
        for z in cars(time - late) * np.exp(1j * turn):
            bearing = {"bearing": random.normal(np.angle(z), 0.003), "sd_bearing": 0.003}
            reading = image_box(z.real, z.imag) if kind == "camera" else bearing
            other.append({"time": time, "label": "car", **reading})
    return {"lidar": lidar, kind: other}


@pytest.mark.parametrize(
    ("kind", "fault"),
    [("camera", {"turn": TURN}), ("camera", {"late": 0.15}), ("array", {"turn": TURN})],
)
def test_a_fault_is_found_and_corrected(fuse, rig, tmp_path, kind, fault):
    flags = "--reference-sensor", "lidar", "--health", tmp_path / "health.json"
    lists = by_time(fuse(*rig, *flags, **tables(kind, **fault)))[-20:]
    found = json.loads((tmp_path / "health.json").read_text())["sensors"][kind]["correction"]
    assert found["yaw"] == pytest.approx(-fault.get("turn", 0), abs=0.01)
    assert found["time"] == pytest.approx(-fault.get("late", 0), abs=0.04)
    assert {len(rows) for rows in lists} == {8}
    rows = [row for each in lists for row in sorted(each, key=lambda row: float(row["x"]))]
    truth = np.concatenate([cars(time) for time in TIMES[-20:]])
    assert np.median(np.abs(column(rows, "x") + 1j * column(rows, "y") - truth)) < 0.15
    assert inside(rows, np.column_stack([truth.real, truth.imag])) >= 0.9


def test_a_sound_camera_is_left_as_it_is(fuse, rig):
    given = {name: rows[:400] for name, rows in tables("camera").items()}
    assert fuse(*rig, **given) == fuse(*rig, params="correct_sensors: false", **given)

"""The tracker for untracked detections, through `fuse-tracks`."""

import numpy as np
import pytest

from test.tracks.tables import BOX, TIMES, by_time, column, image_box, inside, rows_at


def test_a_noisy_car_gets_a_velocity_a_steady_shape_and_one_id(fuse):
    random, truth = np.random.default_rng(0), np.outer(TIMES, (12, 0)) + np.array((5, 3))
    detections = [
        {"time": time, "x": x, "y": y, "yaw": random.normal(0, 0.1) + np.pi * random.integers(2)}
        | {"length": random.normal(4.4, 0.4), "width": random.normal(1.8, 0.2), "score": 0.95}
        for time, (x, y) in zip(TIMES, truth + random.normal(0, 0.3, truth.shape), strict=True)
    ]
    detections[20:23] = [{"time": time} for time in TIMES[20:23]]
    rows = fuse(lidar=detections)
    steps = np.rint(10 * column(rows, "time")).astype(int)
    assert {row["track_id"] for row in rows} == {"1"} and {20, 23} <= set(steps)
    assert inside(rows, truth[steps]) > 0.9 and inside(rows[2:], (12, 0), ("vx", "vy")) > 0.9
    assert np.abs(column(rows, "yaw")[8:]).max() < 0.2
    assert np.std(column(rows, "half_length")[8:]) < 0.08


def test_people_who_cross_keep_their_ids(fuse):
    random = np.random.default_rng(1)
    paths = [
        np.outer(TIMES - 2.5, way) + np.array((4, lane))
        for way, lane in (((1.2, 0), 0), ((-1, 0), 0.4))
    ]
    noise = {"sd_x": 0.1, "sd_y": 0.1, "label": "person"}
    rows = fuse(
        legs=[
            {"time": time, "x": x, "y": y, **noise}
            for time, *places in zip(TIMES, *paths, strict=True)
            for x, y in places + random.normal(0, 0.1, (2, 2))
        ]
    )
    for name, path in zip("12", paths, strict=True):
        assert inside([row for row in rows if row["track_id"] == name], path) > 0.9


def test_clutter_is_published_at_once_unless_it_is_stated(fuse):
    random = np.random.default_rng(2)
    scans = [
        {"time": time, "x": x, "y": y}
        for time in TIMES
        for x, y in [(3 * time, 0), *random.uniform(-40, 40, (3, 2))]
    ]
    assert len(by_time(fuse(radar=scans))[0]) == 4
    rows = fuse(radar=scans, params="radar.clutter: 3.0")
    real = [
        row
        for row in rows
        if np.hypot(float(row["x"]) - 3 * float(row["time"]), float(row["y"])) < 1
    ]
    assert len(real) >= 47 and len({row["track_id"] for row in real}) == 1
    assert len(rows) - len(real) <= 5


@pytest.mark.parametrize("name", ["", "7"])
def test_a_camera_confirms_labels_and_carries_what_the_lidar_loses(fuse, rig, name):
    truth = np.outer(TIMES, (1.0, 0.8)) + np.array((20, -2))
    lidar = [
        {"time": time, "track_id": name, "x": x, "y": y, "sd_x": 0.1, "sd_y": 0.1, **BOX}
        | {"z": 0.75, "height": 1.5, "score": 0.4}
        if not 2 <= time < 4
        else {"time": time}
        for time, (x, y) in zip(TIMES, truth, strict=True)
    ]
    truth[20:40, 1] += np.sin(np.arange(20) * np.pi / 20) ** 2  # It swerves meanwhile.
    boxes = [
        {"time": time, **image_box(*place), "score": 0.95, "label": "car"}
        for time, place in zip(TIMES, truth, strict=True)
    ]
    rows = fuse(*rig, lidar=lidar, camera=boxes)
    assert [(row["track_id"], row["label"]) for row in rows] == [("1", "car")] * 50
    assert column(rows, "y") == pytest.approx(truth[:, 1], abs=0.4) and inside(rows, truth) > 0.9
    assert column(rows, "camera_left") == pytest.approx([box["left"] for box in boxes], abs=2)


def test_the_published_image_box_is_closer_than_the_cameras_own(fuse, rig):
    true, noise = image_box(20, 2), np.random.default_rng(4).normal(0, 3, len(TIMES))
    car = {"x": 20, "y": 2, "z": 0.75, "height": 1.5, "sd_x": 0.1, "sd_y": 0.1, **BOX}
    boxes = [
        {"time": time, **true, "left": true["left"] + error}
        for time, error in zip(TIMES, noise, strict=True)
    ]
    errors = (
        column(fuse(*rig, lidar=rows_at(TIMES, car), camera=boxes), "camera_left") - true["left"]
    )
    assert np.mean(errors**2) < 0.5 * np.mean(noise**2)


@pytest.mark.parametrize(("score", "names"), [(0.6, {"open"}), (0.8, {"open", "hidden"})])
def test_a_detection_in_its_own_sensors_shadow_needs_a_higher_score(fuse, score, names):
    weak = {"sd_x": 0.1, "sd_y": 0.1, "score": score, **BOX}
    front = {**weak, "x": 10, "y": 0, "score": 0.99, "label": "front"}
    others = ({**weak, "x": 20, "y": y, "label": name} for name, y in (("hidden", 0), ("open", 9)))
    rows = by_time(fuse(lidar=rows_at(TIMES[:20], front, *others)))[-1]
    assert {row["label"] for row in rows} == {"front", *names}


@pytest.mark.parametrize(("label", "height"), [("person", 1.2), ("person", 2), ("", 0.7), ("", 3)])
def test_what_only_a_camera_sees_admits_its_unknown_range(fuse, rig, label, height):
    box = image_box(12, 3, (0.2, 0.3, height / 2))
    rows = fuse(*rig, camera=rows_at(TIMES, {**box, "label": label}))
    assert [row["track_id"] for row in rows] == ["1"] * 50 and inside(rows, (12, 3)) >= 0.95


def test_boxes_without_their_camera_are_refused(fuse, capsys):
    fuse(front=rows_at([0], image_box(12, 3)), status=2)
    assert "--rig with a camera named front" in capsys.readouterr().err


def polar(truth, sensor, *names, yaw=0.0):
    offsets = truth - sensor
    values = {"range": np.hypot(*offsets.T), "bearing": np.arctan2(*offsets.T[::-1]) - yaw}
    pose = {"sensor_x": sensor[0], "sensor_y": sensor[1], "sensor_yaw": yaw}
    noise = {"sd_range": 0.1, "sd_bearing": 0.01}
    return [
        {"time": time, **pose, **noise, **{name: values[name][index] for name in names}}
        for index, time in enumerate(TIMES)
    ]


WALK = np.outer(TIMES, (1.0, 0.5)) + np.array((110, 56))


@pytest.mark.parametrize(
    "sensors",
    [
        [((100, 50), "range", "bearing")],
        [((100, 50), "bearing"), ((125, 45), "bearing")],
        [((100, 50), "range"), ((125, 45), "bearing"), ((112, 70), "range")],
        [((100, 50), "range"), ((125, 45), "range"), ((112, 70), "range")],
    ],
)
def test_ranges_and_bearings_together_place_an_object(fuse, sensors):
    rows = fuse(**{f"s{index}": polar(WALK, *each, yaw=0.4) for index, each in enumerate(sensors)})
    assert len(rows) == 50 and inside(rows, WALK) > 0.9
    assert [float(rows[-1][name]) for name in "xy"] == pytest.approx(WALK[-1], abs=0.2)


@pytest.mark.parametrize("name", ["range", "bearing"])
def test_one_of_them_alone_leaves_the_place_open(fuse, name):
    rows = fuse(a=polar(WALK, (100, 50), name))
    assert len(rows) == 50 and inside(rows, WALK) == 1 and column(rows, "var_x").min() > 25


def test_a_range_rate_is_relative_to_a_sensor_that_moves(fuse):
    rows = fuse(
        radar=[
            {"time": time, "sensor_x": 10 * time, "sensor_y": 0}
            | {"range": 80 - 10 * time, "bearing": 0, "range_rate": -10}
            for time in TIMES
        ]
    )
    assert column(rows, "x") == pytest.approx(80) and column(rows, "vx") == pytest.approx(
        0, abs=1e-6
    )


def test_a_list_does_not_count_twice_beside_detections(fuse):
    noise = {"x": 10, "y": 0, "sd_x": 0.1, "sd_y": 0.1}
    tracked, vague = (
        rows_at(TIMES, noise, tracked=True),
        rows_at(TIMES, {**noise, "sd_x": 9, "sd_y": 9}),
    )
    rows = fuse(lidar=tracked, radar=vague)
    assert len(rows) == 50 and column(rows, "var_x").min() > 0.0099


@pytest.mark.parametrize("name", ["", "7"])
def test_smoothing_fills_gaps_gives_one_size_and_is_closer(fuse, name):
    random, truth = np.random.default_rng(3), np.outer(TIMES, (8, 1)) + np.array((5, 3))
    detections = [
        {"time": time, "track_id": name, "x": x, "y": y, "sd_x": 0.3, "sd_y": 0.3, **BOX}
        | {"half_length": random.normal(2.2, 0.15), "score": 0.95}
        for time, (x, y) in zip(TIMES, truth + random.normal(0, 0.3, truth.shape), strict=True)
    ]
    detections[20:30] = [{"time": time} for time in TIMES[20:30]]
    causal, smooth = fuse(lidar=detections), fuse("--smooth", lidar=detections)
    assert len(causal) < 45 and [row["track_id"] for row in smooth] == ["1"] * 50
    assert len({row["half_length"] for row in smooth}) == 1 and inside(smooth, truth) > 0.9

    def error(rows):
        return np.abs(column(rows, "x") - 5 - 8 * column(rows, "time")).mean()

    assert error(smooth[:20] + smooth[30:]) < 0.8 * error(causal)


@pytest.mark.parametrize(("score", "first"), [(0.95, 9), (0.6, 10)])
def test_smoothing_starts_a_sure_track_where_its_tracker_first_saw_it(fuse, score, first):
    track = {"track_id": "a", "y": 0, "vx": 8, "vy": 0, "sd_x": 0.1, "sd_y": 0.1, "score": score}
    lidar = [{"time": time} for time in TIMES[:10]]
    lidar += [{"time": time, "x": 8 * time, **track} for time in TIMES[10:]]
    rows = fuse("--smooth", lidar=lidar)
    assert column(rows, "time") == pytest.approx(TIMES[first:])
    assert column(rows, "x") == pytest.approx(8 * TIMES[first:], abs=1e-3)
    assert (column(rows, "var_x")[0] > column(rows, "var_x")[1]) == (first < 10)


def test_smoothing_places_a_vague_trackers_early_reports_by_the_sharp_ones(fuse):
    def track(times, sd, bias=0.0):
        noise = {"sd_x": sd, "sd_y": sd, "sd_vx": 3 * sd, "sd_vy": 3 * sd, "score": 0.95, **BOX}
        car = {"track_id": "a", "y": 0, "vx": 2, "vy": 0, **noise}
        return [{"time": time, "x": 20 + 2 * time + bias, **car} for time in times]

    lidar = [{"time": time} for time in (*TIMES[:20], *TIMES[40:])] + track(TIMES[20:40], 0.1)
    rows = fuse(
        "--smooth",
        lidar=sorted(lidar, key=lambda row: row["time"]),
        camera=track(TIMES, 2.0, bias=2.5),
        params="lidar.field_of_view: [-1.0, 1.0, 0.0, 80.0]",
    )
    assert column(rows, "time") == pytest.approx(TIMES[17:40])
    assert column(rows, "x") == pytest.approx(20 + 2 * TIMES[17:40], abs=0.1)


@pytest.mark.parametrize("flags", [(), ("--smooth",)])
def test_tables_give_lists_at_a_rate(fuse, flags):
    rows = fuse(
        "--rate", 25, *flags, lidar=[{"time": time, "x": 5 * time, "y": 0} for time in TIMES]
    )
    assert column(rows, "time")[:120] == pytest.approx(np.arange(120) / 25)
    assert column(rows, "x")[25:] == pytest.approx(5 * column(rows, "time")[25:], abs=0.05)

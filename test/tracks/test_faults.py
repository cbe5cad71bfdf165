"""Inputs that vehicles really give, each through `fuse-tracks`, with the right result."""

import numpy as np
import pytest

from test.tracks.tables import BOX, TIMES, by_time, column, rows_at

CARS = {"0": (20, 3.5), "1": (22, -3.5), "2": (30, 3), "3": (16, 0)}
VIEW = "camera: {field_of_view: [-0.8, 0.8, 0.0, 80.0]}"


def cars(places, times, sd=0.15, **more):
    return [
        {"time": time, "track_id": name, "x": x, "y": y, "sd_x": sd, "sd_y": sd, **BOX, **more}
        for time in times
        for name, (x, y) in places.items()
    ]


@pytest.mark.parametrize("params", ["", VIEW])
def test_a_car_that_is_hidden_from_the_camera_is_published(fuse, params):
    lidar = cars(CARS, TIMES, score=0.9) + cars({"new": (24, 0)}, TIMES[30:], score=0.9)
    rows = fuse(lidar=lidar, camera=cars(CARS, TIMES, 0.5, score=0.9), params=params)
    assert sum(row["sources"] == "lidar:new" for row in rows) == 20


@pytest.mark.parametrize("params", ["", VIEW])
def test_a_blinded_camera_is_named_and_stops_counting(fuse, capsys, params):
    camera = cars(CARS, TIMES[:15], 0.5, score=0.9) + [{"time": time} for time in TIMES[15:]]
    lidar = cars(CARS, TIMES, score=0.9) + cars({"new": (15, 8)}, TIMES[30:], score=0.6)
    rows = fuse("--strict", lidar=lidar, camera=camera, params=params)
    assert [len(each) for each in by_time(rows)] == [4] * 30 + [5] * 20
    assert "camera, first at 1.5 s: blind" in capsys.readouterr().err


@pytest.mark.parametrize(("trusted", "count"), [("false", 4), ("true", 5)])
def test_a_ghost_in_clear_view_is_withheld_and_counted_unless_trusted(fuse, capsys, trusted, count):
    lidar = cars({**CARS, "ghost": (15, 8)}, TIMES, score=0.8)
    params = f"{VIEW}, lidar.trusted: {trusted}"
    rows = fuse(lidar=lidar, camera=cars(CARS, TIMES, 0.5, score=0.9), params=params)
    assert len(rows) == 50 * count
    assert ("50 rows withheld" in capsys.readouterr().err) == (count == 4)


@pytest.mark.parametrize("params", ["", VIEW.replace("camera", "lidar")])
def test_a_radars_vague_car_behind_another_is_published(fuse, params):
    radar = cars(CARS, TIMES, 1.0, score=0.9) + cars({"new": (28, 0)}, TIMES[30:], 1.0, score=0.8)
    rows = fuse(lidar=cars(CARS, TIMES, 0.1, score=0.9), radar=radar, params=params)
    assert sum(row["sources"] == "radar:new" for row in rows) == 20


def test_a_vague_car_is_published_where_the_lidar_cannot_see(fuse):
    camera = cars(CARS, TIMES, 0.5, score=0.9) + cars({"far": (90, 30)}, TIMES[20:], 3, score=0.7)
    rows = fuse(lidar=cars(CARS, TIMES, score=0.9), camera=camera)
    assert sum(row["sources"] == "camera:far" for row in rows) == 30


@pytest.mark.parametrize("shift", [(0, 0), (300, 400)])
def test_cars_that_only_the_lidar_sees_are_published_wherever_the_origin_is(fuse, shift):
    def moved(places):
        return {name: np.add(place, shift) for name, place in places.items()}

    lidar = cars(moved({**CARS, "a": (-15, 2), "b": (5, 20)}), TIMES, score=0.7)
    assert len(fuse(lidar=lidar, camera=cars(moved(CARS), TIMES, 0.5, score=0.9))) == 6 * 50


@pytest.mark.parametrize("tracked", [True, False])
def test_a_pedestrian_by_a_car_is_no_double(fuse, tracked):
    point = {"x": 20, "sd_x": 0.3, "sd_y": 0.3}
    camera = rows_at(
        TIMES,
        {**point, "y": 0, "label": "car"},
        {**point, "y": 1.2, "label": "pedestrian"},
        tracked=tracked,
    )
    rows = fuse(lidar=cars({"v": (20, 0)}, TIMES, label="car"), camera=camera)
    assert [row["label"] for row in rows] == ["car", "pedestrian"] * 50


@pytest.mark.parametrize("wrong", ["truck", "pedestrian"])
def test_labels_are_fused_over_sensors_and_time(fuse, wrong):
    lidar = cars({"1": (20, 0)}, TIMES, label="unknown") + cars({"2": (40, 5)}, TIMES, label="car")
    for row in lidar[51::7]:
        row["label"] = wrong
    rows = fuse(lidar=lidar, camera=cars({"1": (20, 0), "2": (40, 5)}, TIMES, 1.0, label="car"))
    assert [row["label"] for row in rows] == ["car"] * 100


@pytest.mark.parametrize("pieces", [(27, 33), (26, 30, 34)])
@pytest.mark.parametrize("sd", [0.1, 0.2])
@pytest.mark.parametrize("named", ["", "id"])
def test_a_truck_in_pieces_is_one_truck(fuse, pieces, sd, named):
    whole = cars({named: (30, 0)}, TIMES[:30], half_length=6, half_width=1.25)
    size = {"half_length": 5.6 / len(pieces), "half_width": 1.25}
    parts = [row for x in pieces for row in cars({named and x: (x, 0)}, TIMES[:30], sd, **size)]
    rows = fuse(lidar=whole, cluster=parts)
    assert column(rows, "x") == pytest.approx([30] * 30, abs=0.1)
    assert column(rows, "half_length") == pytest.approx([6] * 30, abs=0.1)


@pytest.mark.parametrize("name", ["", "id"])
def test_cars_above_each_other_stay_two(fuse, name):
    low, high = (cars({name: (30, 0)}, TIMES[:5], z=z, height=1.5, sd_z=0.1) for z in (0.8, 7.8))
    assert sorted(column(fuse(a=low, b=high), "z")) == pytest.approx([0.8] * 5 + [7.8] * 5)


@pytest.mark.parametrize("name", ["", "id"])
def test_a_slow_sensors_object_stays_once_its_rate_is_known(fuse, name):
    rows = fuse(fast=cars({name: (10, 0)}, TIMES), slow=cars({name: (90, 0)}, TIMES[::10]))
    assert [len(each) for each in by_time(rows)][10:] == [2] * 40


@pytest.mark.parametrize("place", [{"x": 20, "y": 20}, {"range": 800**0.5, "bearing": np.pi / 4}])
@pytest.mark.parametrize("tracked", [True, False])
def test_a_range_rate_sharpens_only_the_radial_velocity(fuse, place, tracked):
    lidar = cars({"1": (20, 20)}, [0], vx=0, vy=10, sd_vx=1, sd_vy=1)
    noise = {"sd_range_rate": 0.1} | {f"sd_{name}": 0.03 * value for name, value in place.items()}
    [row] = fuse(
        lidar=lidar, radar=rows_at([0], {**place, **noise, "range_rate": 7.07}, tracked=tracked)
    )
    vx, vy, xx, xy, yy = (float(row[n]) for n in ("vx", "vy", "var_vx", "cov_vx_vy", "var_vy"))
    assert (vx, vy) == pytest.approx((0, 10), abs=0.01)
    assert (xx + yy) / 2 + xy < 0.02 and (xx + yy) / 2 - xy == pytest.approx(1, abs=0.02)


def test_tables_on_two_clocks_are_refused_with_the_cause(fuse, capsys):
    fuse(a=cars(CARS, [0, 0.1]), b=cars(CARS, [1.7e9, 1.7e9 + 0.1]), status=2)
    assert "clocks differ" in capsys.readouterr().err


def test_people_who_stand_still_keep_their_ids(fuse):
    def people(times, *places):
        noise = {"var_x": 0.01, "var_y": 0.01, "label": "person"}
        return rows_at(times, *({"x": x, "y": y, **noise} for x, y in places))

    legs, camera = (
        people(TIMES, (2, 0), (4.2, -1)),
        people(np.arange(0.007, 5, 1 / 15), (2, 0), (3.2, 1)),
    )
    rows = fuse(legs=legs, camera=camera)
    assert [len(each) for each in by_time(rows)][1:] == [3] * 124
    places = {
        (row["track_id"], round(float(row["x"]), 2), round(float(row["y"]), 2)) for row in rows
    }
    assert places == {("1", 2, 0), ("2", 4.2, -1), ("3", 3.2, 1)}


@pytest.mark.parametrize("relative", [False, True])
def test_the_vehicles_motion_follows_from_the_tracks(fuse, relative):
    starts, speeds = np.array([30, 50, -20, 150]), np.array([25, 27, 24, 0])
    lanes, random = [0, 3.5, -3.5, -8], np.random.default_rng(0)

    def seen(times, own_speed):
        return [
            row
            for time in times
            for index, y in enumerate(lanes)
            for row in cars(
                {
                    index: np.add(
                        (starts[index] + (speeds[index] - 25) * time, y), random.normal(0, 0.1, 2)
                    )
                },
                [time],
                0.1,
                sd_vx=0.2,
                sd_vy=0.2,
                vy=random.normal(0, 0.2),
                vx=random.normal(speeds[index] - own_speed, 0.2),
            )
        ]

    params = "radar.velocity: relative" * relative
    rows = fuse(lidar=seen(TIMES, 0), radar=seen(TIMES + 0.05, 25 * relative), params=params)
    assert [row["track_id"] for row in rows] == list("1234") * 100
    errors = (
        column(rows, "x") - np.tile(starts, 100) - np.tile(speeds - 25, 100) * column(rows, "time")
    )
    assert np.std(errors) < 0.12 and np.mean(errors**2 < 3.84 * column(rows, "var_x")) > 0.9
    assert column(rows, "vx") == pytest.approx(np.tile(speeds, 100), abs=0.8)


def test_tracks_coast_through_lists_that_a_table_lacks(fuse):
    gappy = cars({"7": (40, 9)}, [time for index, time in enumerate(TIMES) if index % 5 != 2])
    assert len(fuse(a=cars(CARS, TIMES), b=gappy)) == 5 * 50


def test_many_staggered_sensors_give_one_track_for_each_car(fuse):
    tables = {f"s{index}": cars(CARS, TIMES[:3] + index / 200) for index in range(20)}
    rows = fuse(**tables)
    assert [row["track_id"] for row in rows] == list("1234") * 60
    assert rows[-1]["sources"].count(":3") == 20 and float(rows[-1]["x"]) == pytest.approx(16)

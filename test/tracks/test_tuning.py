import numpy as np
import pytest
import yaml

from fusion_nodes.apps.cli.main import main
from fusion_nodes.geometry.gaussians import squared_mahalanobis
from fusion_nodes.tracks.core.tracks import EDGES
from fusion_nodes.tracks.io.table import read_tracks
from test.tracks.core.test_registration import TURN, seen
from test.tracks.tables import image_box, write_rows
from test.tracks.test_sight_lines import tables as tables_of

SHAPE = {"yaw": 0, "half_length": 2.2, "half_width": 0.9}


def table(folder, name, tracked=False, missed=0.0, clutter=0, **fault):
    """Write 8 s of five objects as points, with no variances."""
    random, rows = np.random.default_rng(list(name.encode())), []
    for time in np.arange(80) / 10:
        for index, (x, y) in enumerate(seen(time, random, size=2, **fault)[0].mean[:, :2]):
            if random.random() >= missed:
                rows.append(
                    {"time": time, "x": x, "y": y} | ({"track_id": index} if tracked else {})
                )
        rows += [{"time": time, "x": x, "y": y} for x, y in random.uniform(-50, 50, (clutter, 2))]
    return write_rows(folder / f"{name}.csv", rows)


def tuned(folder, *words):
    output = folder / "tuned.yaml"
    output.unlink(missing_ok=True)
    assert main(["tune", *map(str, words), "-o", str(output)]) == 0
    return yaml.safe_load(output.read_text())["/**/track_fuser"]["ros__parameters"]


@pytest.mark.parametrize("tracked", [False, True])
def test_each_of_three_noises_is_found_and_the_file_is_usable(tmp_path, capsys, tracked):
    noises = {"a": 0.1, "b": 0.5, "c": 1.5}
    tables = [table(tmp_path, name, tracked, sd=sd) for name, sd in noises.items()]
    found = tuned(tmp_path, *tables)
    assert {name: found[f"{name}.position_sd"] for name in noises} == pytest.approx(noises, rel=0.2)
    assert not any(word in name for name in found for word in ("correction", "offset", "radius"))
    capsys.readouterr()
    flags = ["--params-file", str(tmp_path / "tuned.yaml"), "-o", str(tmp_path / "out.csv")]
    assert main(["fuse-tracks", *tables, *flags, "--strict"]) == 0
    assert "Remedy" not in capsys.readouterr().err


def test_clutter_misses_and_a_turn_are_found(tmp_path):
    tables = table(tmp_path, "a"), table(tmp_path, "b", missed=0.2, clutter=2, turn=TURN)
    found = tuned(tmp_path, *tables, "--reference-sensor", "a")
    assert found["b.clutter"] == pytest.approx(2, rel=0.2) and found["a.clutter"] < 0.1
    assert found["b.detection_probability"] == pytest.approx(0.8, abs=0.06)
    assert found["b.correction_yaw"] == pytest.approx(-TURN, rel=0.1)
    assert "object_radius" not in found


def test_two_sensors_that_disagree_do_not_make_objects_large(tmp_path):
    assert "object_radius" not in tuned(
        tmp_path, table(tmp_path, "a"), table(tmp_path, "b", turn=TURN)
    )


def walks(random, acceleration_sd, count=6):
    """Return places (time, object) as x + iy, under the fuser's own motion model."""
    pushes = random.normal(0, acceleration_sd * (0.5 * 0.01) ** 0.5, (800, count, 2)) @ (1, 1j)
    return (pushes.cumsum(axis=0).cumsum(axis=0) * 0.01)[::10] + 200 * np.arange(count)


def points(places, random, sd, **more):
    noisy = places + random.normal(0, sd, (*places.shape, 2)) @ (1, 1j)
    return [
        {"time": step / 10, "x": z.real, "y": z.imag, **more}
        for step, row in enumerate(noisy)
        for z in row
    ]


@pytest.mark.parametrize(("acceleration_sd", "noise"), [(1, 0.03), (6, 0.03), (2, 0.5)])
def test_how_hard_objects_accelerate_is_found(tmp_path, acceleration_sd, noise):
    random = np.random.default_rng(0)
    rows = points(walks(random, acceleration_sd), random, noise)
    found = tuned(tmp_path, write_rows(tmp_path / "a.csv", rows))
    assert found["acceleration_sd"] == pytest.approx(acceleration_sd, rel=0.25)


def test_the_noise_covers_a_rare_class_that_is_measured_worse(tmp_path):
    random = np.random.default_rng(0)
    places = walks(random, 0.3, 13)
    rows = points(places[:, 1:], random, 0.05, label="person")
    rows += points(places[:, :1], random, 0.2, label="car")
    found = tuned(tmp_path, write_rows(tmp_path / "a.csv", rows))
    assert found["a.position_sd"] == pytest.approx(0.2, rel=0.2)


def test_points_at_either_end_of_a_long_object_make_one_track(tmp_path):
    random = np.random.default_rng(0)
    ships = walks(random, 0.3, 4)
    bows = 2 * np.sin(np.arange(80) / 25)[:, None] * np.exp(1j * np.arange(4) * np.pi / 2)
    tables = [
        write_rows(tmp_path / f"{name}.csv", points(ships + side * bows, random, 0.1))
        for name, side in (("a", 1), ("b", -1))
    ]
    assert tuned(tmp_path, *tables)["object_radius"] == pytest.approx(4, rel=0.2)
    flags = ["--params-file", str(tmp_path / "tuned.yaml"), "-o", str(tmp_path / "out.csv")]
    assert main(["fuse-tracks", *tables, *flags]) == 0
    assert {len(tracks) for _, tracks in read_tracks(tmp_path / "out.csv")} == {4}


def test_truth_calibrates_scores_and_shows_errors_that_last(tmp_path):
    random = np.random.default_rng(0)
    places = walks(random, 1, 24)
    rows = points(places + 0.2 * np.exp(1j * np.arange(24)), random, 0.05, **SHAPE)
    for index, row in enumerate(rows):
        # Between two normal classes, the log-odds are the value itself; the score misstates them.
        odds = random.normal(2 if index % 24 < 12 else -2, 2)
        row["score"] = 1 / (1 + np.exp(-(odds + 3) / 2))
    lidar = write_rows(tmp_path / "lidar.csv", rows)
    truth = write_rows(tmp_path / "truth.csv", points(places[:, :12], random, 0))
    assert not {"lidar.score_gain", "lidar.position_sd"} & tuned(tmp_path, lidar).keys()
    found = tuned(tmp_path, lidar, "--truth", truth)
    assert [found["lidar.score_gain"], found["lidar.score_offset"]] == pytest.approx(
        [2, -3], rel=0.15
    )
    assert 0.14 < found["lidar.position_sd"] < 0.3
    assert found["acceleration_sd"] == pytest.approx(1, rel=0.25)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ({"time": 1, "x": 500, "y": 0}, "only 0% of the lasting objects are in the truth"),
        ({"time": 900, "x": 25, "y": 0}, "one clock"),
        ({"time": 1, "range": 5}, "has no true positions"),
    ],
)
def test_truth_that_cannot_be_this_scenes_is_refused(tmp_path, capsys, row, cause):
    truth, output = write_rows(tmp_path / "truth.csv", [row]), tmp_path / "tuned.yaml"
    assert main(["tune", table(tmp_path, "a"), "--truth", truth, "-o", str(output)]) == 2
    assert cause in capsys.readouterr().err and not output.exists()


def test_a_camera_is_no_witness_of_a_box_detectors_lasting_errors(tmp_path, rig):
    given = tables_of("camera")
    lidar = [{k: v for k, v in row.items() if not k.startswith("sd_")} for row in given["lidar"]]
    paths = [
        write_rows(tmp_path / f"{name}.csv", rows[:240])
        for name, rows in (("lidar", lidar), ("camera", given["camera"]))
    ]
    found = tuned(tmp_path, *paths, *rig)
    assert "lidar.detection_probability" in found and "lidar.position_sd" not in found


def test_bearings_ranges_and_image_boxes_get_their_noise(tmp_path, rig):
    random, times = np.random.default_rng(0), np.arange(150) / 10
    places = 20 + 0.5 * times + 0.2j * times

    def box(z):
        edges = np.array(list(image_box(z.real, z.imag).values()))
        edges += random.normal(0, 0.03, 4) * np.tile(edges[2:] - edges[:2], 2)
        return dict(zip(EDGES, edges, strict=True), label="car")

    for name, read, key, sd in (
        ("array", lambda z: {"bearing": random.normal(np.angle(z), 0.01)}, "bearing_sd", 0.01),
        ("beacon", lambda z: {"range": random.normal(abs(z), 0.15)}, "position_sd", 0.15),
        ("camera", box, "box_sd", 0.03),
    ):
        rows = [{"time": time, **read(z)} for time, z in zip(times, places, strict=True)]
        path = write_rows(tmp_path / f"{name}.csv", rows)
        found = tuned(tmp_path, path, *rig)
        assert found[f"{name}.{key}"] == pytest.approx(sd, rel=0.2)


def test_a_bag_gives_each_streams_noise(tmp_path):
    tables = table(tmp_path, "a", sd=0.1), table(tmp_path, "b", sd=1.0)
    bag, draft = str(tmp_path / "bag"), str(tmp_path / "draft.yaml")
    assert main(["to-bag", *tables, "-o", bag]) == 0
    assert main(["inspect", bag, "--write-params", draft]) == 0
    found = tuned(tmp_path, bag, "--params-file", draft)
    noises = [found[f"{name}.position_sd"] for name in found["sensors"]]
    assert noises == pytest.approx([0.1, 1], rel=0.2)
    assert found[f"{found['sensors'][0]}.topic"] == "/sensor_a/tracks"


def test_smoothing_keeps_the_doubt_between_two_sensors_that_disagree(tmp_path):
    tables, output = (table(tmp_path, "a"), table(tmp_path, "b", turn=TURN)), tmp_path / "out.csv"
    assert main(["fuse-tracks", *tables, "--smooth", "-o", str(output)]) == 0
    squares = []
    for stamp, tracks in list(read_tracks(output))[40:]:
        true = seen(stamp / 1e9, np.random.default_rng(0))[1]
        nearest = true[np.abs((tracks.mean[:, :2] @ (1, 1j))[:, None] - true).argmin(axis=1)]
        errors = tracks.mean[:, :2] - np.column_stack([nearest.real, nearest.imag])
        squares += list(squared_mahalanobis(errors, tracks.covariance[:, :2, :2]))
    assert len(squares) == 200 and np.mean(np.array(squares) < 5.99) >= 0.9

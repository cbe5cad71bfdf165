import numpy as np
import pytest
import yaml

from fusion_nodes.apps.cli.main import main
from fusion_nodes.geometry.gaussians import squared_mahalanobis
from fusion_nodes.tracks.io.table import read_tracks
from test.tracks.core.test_registration import TURN, seen
from test.tracks.tables import write_rows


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
    assert main(["tune", *map(str, words), "-o", str(output)]) == 0
    return yaml.safe_load(output.read_text())["/**/track_fuser"]["ros__parameters"]


@pytest.mark.parametrize("tracked", [False, True])
def test_each_of_three_noises_is_found_and_the_file_is_usable(tmp_path, capsys, tracked):
    noises = {"a": 0.1, "b": 0.5, "c": 1.5}
    tables = [table(tmp_path, name, tracked, sd=sd) for name, sd in noises.items()]
    found = tuned(tmp_path, *tables)
    assert {name: found[f"{name}.position_sd"] for name in noises} == pytest.approx(noises, rel=0.2)
    assert not any("correction" in name or "offset" in name for name in found)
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

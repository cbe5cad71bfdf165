"""Commands must give the same results whether a table comes whole or in many batches."""

import json
import random

import pytest

from fusion_nodes.files import text_file
from fusion_nodes.ros.bags.reader import BagReader
from test.support.runs import command


def table(path, rate, noise, skipped=(), shuffled=False):
    rng = random.Random(rate)
    rows = [
        f"{step / rate + noise / 100},{car}-{step // 25},"
        f"{10 * car + step / rate + rng.gauss(0, noise)},0,0,2,1" + ",0.1" * 5
        for step in range(6 * rate)
        for car in range(3)
        if step not in skipped
    ]
    if shuffled:
        rng.shuffle(rows)
    names = ["x", "y", "yaw", "half_length", "half_width"]
    header = ",".join(["time", "track_id", *names, *(f"var_{name}" for name in names)])
    path.write_text("\n".join([header, *rows]))
    return path


def results(folder, capsys, shuffled):
    folder.mkdir()
    a = table(folder / "a.csv", 20, 0.3, range(30, 70), shuffled)
    b = table(folder / "b.csv", 10, 0.2, (5, 6), shuffled)
    truth, fused = table(folder / "truth.csv", 5, 0.0, (), shuffled), folder / "fused.csv"
    assert command("fuse-tracks", a, b, "-o", fused) == 0
    assert command("to-bag", a, b, "-o", folder / "bag") == 0
    assert command("report", a, b, fused, "--truth", truth, "-o", folder / "page.html") == 0
    capsys.readouterr()
    assert command("evaluate", a, truth, "--json") == 0
    files = [(folder / name).read_text("utf-8") for name in ("fused.csv", "page.html")]
    return json.loads(capsys.readouterr().out), [*files, list(BagReader(folder / "bag").raw())]


def test_positions_score_alike_in_batches(tmp_path, capsys, monkeypatch):
    paths = [table(tmp_path / "a.csv", 20, 0.3, range(30, 70)), table(tmp_path / "t.csv", 5, 0.0)]
    for path in paths:
        path.write_text(path.read_text().replace("yaw", "z").replace("half_", "unused_"))
    scores = []
    for size in (10**6, 1500):
        monkeypatch.setattr(text_file, "PIECE_BYTES", size)
        assert command("evaluate", *paths, "--json") == 0
        scores.append(json.loads(capsys.readouterr().out))
    assert 0 < scores[0]["found"] < scores[0]["answered"] < 1 and scores[0]["coverage"] > 0.5
    assert scores[1] == pytest.approx(scores[0])


@pytest.mark.parametrize("shuffled", [False, True])
def test_batches_change_no_result(tmp_path, capsys, monkeypatch, shuffled):
    scores, outputs = results(tmp_path / "whole", capsys, shuffled)
    monkeypatch.setattr(text_file, "PIECE_BYTES", 1500)
    batched_scores, batched = results(tmp_path / "batched", capsys, shuffled)
    assert scores["matched"] > 50 and scores["missed"] > 20 and scores["id_switches"] > 0
    assert batched_scores == pytest.approx(scores)
    assert [one == other for one, other in zip(batched, outputs, strict=True)] == [True] * 3

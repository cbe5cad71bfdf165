"""The page says what the commands print."""

import json
import math
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml

from fusion_nodes.apps.report.build import build_report
from fusion_nodes.tracks.simulation.traffic import Traffic
from test.stored.make import TABLE_COMMANDS
from test.support.runs import command

STORED = Path(__file__).parents[2] / "stored" / "1.0.0"
CAMERA = "a_camera_" + "with_a_very_long_name_" * 4
TURN = math.radians(3)
CELLS = "table => [...table.rows].map(row => [...row.cells].map(c => c.firstChild?.textContent))"
OVERFLOW = """() => {
  document.querySelectorAll("details").forEach((each) => { each.open = true; });
  const spilt = [...document.querySelectorAll("th, td, dd, pre")].filter(
    (each) => each.scrollWidth > each.clientWidth + 1);
  return [document.documentElement.scrollWidth, spilt.length];
}"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_sensors():
    """The camera is turned, and 200 of its rows have a negative variance."""
    traffic, random = Traffic(), np.random.default_rng(0)
    header = "time,track_id,x,y,yaw,half_length,half_width"
    variances = ",var_x,var_y,var_yaw,var_half_length,var_half_width"
    for name, turn, sd in (("lidar", 0, 0.2), (CAMERA, TURN, 0.2), ("truth", 0, 0)):
        lines = [header + variances * bool(sd)]
        for step in range(40):
            truth = traffic.truth(step / 5)
            for own, (x, y, yaw, *axes) in zip(truth.ids, truth.mean[:, :5], strict=True):
                place = complex(x, y) * np.exp(1j * turn) + complex(*random.normal(0, sd, 2))
                bad = name == CAMERA and 300 <= len(lines) < 500
                noise = [-1 if bad else sd**2, sd**2, 0.01, 0.01, 0.01] * bool(sd)
                cells = step / 5, own, place.real, place.imag, yaw + turn, *axes, *noise
                lines.append(",".join(map(str, cells)))
        Path(f"{name}.csv").write_text("\n".join(lines))
    return "lidar.csv", f"{CAMERA}.csv"


def refusals(page):
    rows = page.locator(".refusals").evaluate(CELLS)[1:]
    return {f"{source}: {count} × {why} (first: {first})" for source, count, why, first, _ in rows}


def test_scores_refusals_and_remedies_are_those_of_the_commands(show, capsys):
    tables = write_sensors()
    assert command("fuse-tracks", *tables, "-o", "fused.csv", "--health", "health.json") == 0
    said = capsys.readouterr().err
    page = show(*tables, "fused.csv", "truth.csv", "--health", "health.json")

    assert refusals(page) == {f"{CAMERA}.csv: 200 × a variance is negative (first: line 301)"}
    assert refusals(page) <= set(said.splitlines())
    header, *rows = page.locator("table.all").evaluate(CELLS)
    assert header[1:] == ["lidar alone", f"{CAMERA} alone", "fused"]
    for column, name in enumerate([*tables, "fused.csv"], start=1):
        assert command("evaluate", name, "truth.csv") == 0
        printed = [re.split(r"  +", line) for line in capsys.readouterr().out.splitlines()]
        assert [[row[0], row[column]] for row in rows] == printed
    assert '<td data-column="Count">200</td>' in Path("report.html").read_text("utf-8")

    assert page.locator(".dispute").count() == 2
    assert page.locator("pre").all_inner_texts() == re.findall("Remedy: (.*)", said)
    card = page.locator(f"[data-sensor={CAMERA}]")
    assert float(card.locator("dd").first.inner_text().partition("°")[0]) == pytest.approx(
        -3, abs=0.2
    )
    assert card.locator("svg .band[d^=M]").count() == 5
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    card.get_by_role("button", name="Copy").click()
    remedy = page.evaluate("navigator.clipboard.readText()")
    assert f"Remedy: {remedy}\n" in said and remedy.startswith(CAMERA)

    page.set_viewport_size({"width": 390, "height": 800})
    assert page.evaluate(OVERFLOW) == [390, 0]

    Path("p.yaml").write_text(yaml.dump({"/**": {"ros__parameters": yaml.safe_load(remedy)}}))
    flags = "--health", "health.json", "--params-file", "p.yaml"
    assert command("fuse-tracks", *tables, "-o", "fused.csv", *flags) == 0
    paths = map(Path, [*tables, "fused.csv", "truth.csv"])
    [scene] = build_report(list(paths), health=[Path("health.json")]).scenes
    drawn = {layer.name: [each["at"] for each in layer.frames[0]] for layer in scene.layers}
    assert np.abs(np.subtract(drawn[tables[1]], drawn["truth.csv"])).max() < 0.8  # It was 3 m.


@pytest.mark.parametrize(
    ("output", "spoilt"),
    [
        ("fused.csv", {"sensor_b.csv": "var_x"}),
        ("positions.csv", {"blobs.csv": "u", "delays.csv": "delay"}),
        ("poses.csv", {"pairings.csv": "sd_position"}),
    ],
)
def test_each_command_s_refusals_are_counted_with_or_without_its_health_file(
    show, capsys, output, spoilt
):
    shutil.copytree(STORED, ".", dirs_exist_ok=True)
    for name, column in spoilt.items():
        header, *rows = (line.split(",") for line in Path(name).read_text().splitlines())
        for row in rows[1:3]:
            row[header.index(column)] = "-9000"
        Path(name).write_text("\n".join(map(",".join, [header, *rows])))
    words = TABLE_COMMANDS[output].split()
    assert command(*words, "-o", output, "--health", "h.json") == 0
    printed = {line for line in capsys.readouterr().err.splitlines() if "(first: line" in line}
    assert len(printed) == len(spoilt)
    files = [*(word for word in words if word.endswith(".csv")), output, "--rig", "rig.yaml"]
    assert refusals(show(*files, "--health", "h.json")) == printed
    assert refusals(show(*files)) == printed


def test_the_demo_prints_the_page_s_tables_and_the_page_shows_the_knock(show, capsys):
    assert command("demo", "--offline", "--duration", 9, "-o", ".") == 0
    printed, page = capsys.readouterr().out, show()
    assert "offline" in printed.splitlines()[0]
    lines = [re.split(r"  +", line.strip()) for line in printed.splitlines()]
    tables = [table.evaluate(CELLS)[1:] for table in page.locator(".leading").all()]
    assert [len(rows) for rows in tables] == [4, 3, 3, 1]
    assert all(row in lines for rows in tables for row in rows)
    tracks, room, part, _ = (
        [float(row[1].split()[0].strip("%")) for row in rows] for rows in tables
    )
    assert tracks[-1] < 0.8 * min(tracks[:-1]) and room[-1] <= 1.1 * min(room[:-1])
    assert (
        part[-1] <= min(part[:-1]) < 5.0
    )  # The camera's own error, about 3.6 mm, is in all three.

    assert page.locator(".sensor:has(pre) h4").all_inner_texts() == ["sensor_b at fault"]
    remedy = yaml.safe_load(page.locator("pre").inner_text())["sensor_b"]
    assert math.degrees(remedy["correction_yaw"]) == pytest.approx(2, abs=0.25)
    assert "sensor_b at fault" in page.locator(".timeline").first.inner_text()
    traffic, *_, parts = json.loads(page.locator("#scenes").text_content())
    last = {}
    for shape in traffic["frames"][-1]:
        last.setdefault(traffic["layers"][shape["layer"]]["name"], []).append(shape)
    assert traffic["times"][-1] == 8.9 and len(last["/track_fuser/tracks"]) >= 18
    assert any("box" in shape for frame in traffic["frames"] for shape in frame)
    true = [shape["at"] for shape in last["tracks_truth.csv"]]
    knocked, corrected = (
        np.linalg.norm(np.subtract([shape["at"] for shape in last[name]], true), axis=1).mean()
        for name in ("/sensor_b/tracks", "/sensor_b/tracks, corrected")
    )
    assert corrected < 0.6 * knocked
    assert sum("text" in shape for shape in parts["frames"][0]) == 6


def test_what_version_1_stored_opens_and_its_lone_witness_is_not_believed(show):
    facts = {
        "correction": {"x": 0.5, "y": None, "yaw": 0.01, "time": None},
        "sd": {"x": 0.1, "y": None, "yaw": 0.001, "time": None},
        "problems": ["y is off"],
        "parameters": {"correction_x": 0.5},
        "summary": "y is off. Remedy: sensor_b: {correction_x: 0.5}",
        "alarm": True,
    }
    Path("h.json").write_text(json.dumps({"reference": "sensor_a", "sensors": {"sensor_b": facts}}))
    page = show(*STORED.glob("*.csv"), "--rig", STORED / "rig.yaml", "--health", "h.json")
    assert page.locator("section.scene").count() == page.locator(".agreement").count() == 3
    card = page.locator(".sensor").inner_text()
    assert "whether sensor_b or sensor_a" in card and "0.5 m ± 0.2 m" in card and "[" not in card
    assert page.locator("pre").inner_text() == "sensor_b: {correction_x: 0.5}"
    assert show(STORED / "every_message").locator("section.scene").count() == 2

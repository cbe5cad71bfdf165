"""Run `fuse-tracks` on rows given as dictionaries."""

import csv
import itertools

import numpy as np
import pytest

from fusion_nodes.apps.cli.main import main
from fusion_nodes.files.rig_file import write_rig
from fusion_nodes.sensors.lens import Lens
from fusion_nodes.sensors.rig import Camera, Rig
from fusion_nodes.tracks.core.tracks import EDGES

TIMES = np.arange(50) / 10
BOX = {"yaw": 0, "half_length": 2.2, "half_width": 0.9}
BOX |= {"sd_yaw": 0.05, "sd_half_length": 0.15, "sd_half_width": 0.1}
CAMERA = Camera.looking_at(Lens.pinhole((1280, 720), 800.0, -0.1), [0, 0, 1.4], [10, 0, 1.0])
CORNERS = np.array(list(itertools.product((-1, 1), repeat=3)))


def write_rows(path, rows):
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, dict.fromkeys(name for row in rows for name in row))
        writer.writeheader()
        writer.writerows(rows)
    return str(path)


@pytest.fixture
def fuse(tmp_path):
    def run(*flags, params="", status=0, **tables):
        paths = [write_rows(tmp_path / f"{name}.csv", rows) for name, rows in tables.items()]
        output, file = tmp_path / "out.csv", tmp_path / "params.yaml"
        if params:
            file.write_text(f"track_fuser: {{ros__parameters: {{{params}}}}}")
            flags = (*flags, "--params-file", file)
        assert main(["fuse-tracks", *paths, "-o", str(output), *map(str, flags)]) == status
        return list(csv.DictReader(output.read_text().splitlines())) if status == 0 else []

    return run


def rows_at(times, *objects, tracked=False):
    return [
        {"time": time, **each, **({"track_id": index} if tracked else {})}
        for time in times
        for index, each in enumerate(objects)
    ]


def by_time(rows):
    return [list(group) for _, group in itertools.groupby(rows, lambda row: row["time"])]


def column(rows, name):
    return np.array([float(row[name] or "nan") for row in rows])


def inside(rows, truth, names=("x", "y")):
    """The share of the truth (n, 2) inside the rows' 95% regions."""
    a, b = names
    errors = np.column_stack([column(rows, a), column(rows, b)]) - truth
    xx, xy, yy = (column(rows, name) for name in (f"var_{a}", f"cov_{a}_{b}", f"var_{b}"))
    spread = np.array([[xx, xy], [xy, yy]]).transpose(2, 0, 1)
    return np.mean((errors * np.linalg.solve(spread, errors[..., None])[..., 0]).sum(1) < 5.99)


def image_box(x, y, half=(2.2, 0.9, 0.75)):
    pixels = CAMERA.project(CORNERS * half + (x, y, half[2]))
    return dict(zip(EDGES, [*pixels.min(axis=0), *pixels.max(axis=0)], strict=True))


@pytest.fixture
def rig(tmp_path):
    write_rig(Rig("vehicle", {"camera": CAMERA}), tmp_path / "rig.yaml")
    return "--rig", tmp_path / "rig.yaml"

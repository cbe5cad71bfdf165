"""Run the `sh` blocks of docs/tutorial.md, and hold them to the output that it shows."""

import re
import shlex
from pathlib import Path

import numpy as np
from PIL import Image

from fusion_nodes.apps.cli.main import main
from fusion_nodes.audiovisual.simulation.room import paper_rig
from fusion_nodes.files.rig_file import write_rig
from fusion_nodes.files.tables import read_table
from fusion_nodes.pose.simulation import scans
from fusion_nodes.ros.bags.writer import write_bag
from fusion_nodes.streams.stamps import nanoseconds
from test.support import foreign_bags, robots

TUTORIAL = Path(__file__).resolve().parents[2] / "docs" / "tutorial.md"


def write_robot_bag(path):
    with write_bag(path) as bag:
        for time, topic, message in robots.robot(1.0):
            bag.write("/" + topic.lstrip("/"), robots.START + nanoseconds(time), message)


def write_depth_and_camera():
    camera = scans.DepthCamera(240, 200)
    part, rng = scans.machined_part(), np.random.default_rng(0)
    depth = camera.scan(part, foreign_bags.CAMERA_FROM_PART, rng)[..., 2]
    Image.fromarray(np.nan_to_num(1000 * depth).round().astype(np.uint16)).save("depth.png")
    matrix = camera.camera_matrix.ravel().tolist()
    Path("camera.yaml").write_text(f"image_size: [240, 200]\ncamera_matrix: {matrix}\n")


def test_the_tutorial_is_true(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    foreign_bags.car_bag("my_bag", 3.0)
    foreign_bags.room_bag("room_bag", "boxes", "described")
    foreign_bags.scan_bag("scan_bag")
    foreign_bags.write_part_stl(tmp_path / "part.stl")
    write_robot_bag("robot_bag")
    write_depth_and_camera()
    write_rig(paper_rig(), "rig.yaml")

    printed = []
    for language, block in re.findall(
        r"```(\w+)\n(.*?)```", TUTORIAL.read_text("utf-8"), re.DOTALL
    ):
        if language == "sh":
            for command in block.splitlines():
                program, *arguments = shlex.split(command)
                assert program == "fusion-nodes" and main(arguments) == 0, command
            printed = capsys.readouterr().out.splitlines()
        elif language == "text":
            assert [line for line in block.splitlines() if line not in printed] == []

    written = (tmp_path / "params.yaml").read_text()
    for line in ("lidar.position_sd: 0.3", "radar.time_offset: 1699999950.0"):
        assert line in written and f"`{line}`" in TUTORIAL.read_text("utf-8")
    pages = {"report": "tracks", "people": "tracks", "room": "sources", "part": "estimate"}
    for page, result in pages.items():
        assert f"/{result}" in (tmp_path / f"{page}.html").read_text("utf-8")
    assert (tmp_path / "seen" / "depth.png").exists()
    for table in ("fused.csv", "poses.csv"):
        assert len(read_table(table, ["time", "x", "var_x"])) > 0

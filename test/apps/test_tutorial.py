"""Run the `sh` blocks of docs/tutorial.md, and hold them to the output that it shows."""

import re
import shlex
from pathlib import Path

from fusion_nodes.apps.cli.main import main
from fusion_nodes.audiovisual.simulation.room import paper_rig
from fusion_nodes.files.rig_file import write_rig
from fusion_nodes.files.tables import read_table
from test.support import foreign_bags

TUTORIAL = Path(__file__).resolve().parents[2] / "docs" / "tutorial.md"


def test_the_tutorial_is_true(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    foreign_bags.car_bag("my_bag", 3.0)
    foreign_bags.room_bag("room_bag", "boxes", "described")
    foreign_bags.scan_bag("scan_bag")
    foreign_bags.write_part_stl(tmp_path / "part.stl")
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
        elif language == "yaml":
            assert block in (tmp_path / "params.yaml").read_text()

    assert "<html" in (tmp_path / "report.html").read_text("utf-8")
    for table in ("fused.csv", "positions.csv", "poses.csv"):
        assert len(read_table(table, ["time", "x", "var_x"])) > 0

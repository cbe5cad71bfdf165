"""No command loses a user's file, or tells others where it lay."""

import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from fusion_nodes.files.rig_file import write_rig
from test.audiovisual.scenes import RIG
from test.support import streams
from test.support.runs import bag_of, command

STORED = Path(__file__).parents[1] / "stored" / "1.0.0"
FUSE = ["fuse-tracks", "sensor_a.csv", "sensor_b.csv"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def is_kept(path, *words):
    """Say whether a command fails, and leaves the file as it was."""
    before = Path(path).read_bytes()
    return command(*words) == 2 and Path(path).read_bytes() == before


def test_a_forgotten_output_name_costs_no_sensors_table(capsys):
    shutil.copy("sensor_a.csv", "camera.csv")  # It has every column of the fused table.
    assert is_kept("camera.csv", "fuse-tracks", "-o", "camera.csv", *FUSE[1:])
    assert "--force" in capsys.readouterr().err
    assert command(*FUSE, "-o", "camera.csv", "--force") == 0


WRITERS = {
    "fused.csv": [*FUSE, "-o"],
    "health.json": [*FUSE, "-o", "out.csv", "--health"],
    "poses.csv": ["estimate-pose", "pairings.csv", "-o"],
    "pose.json": ["estimate-pose", "pairings.csv", "-o", "out.csv", "--health"],
    "positions.csv": ["localise", "--rig", "rig.yaml", "--blobs", "blobs.csv", "-o"],
    "report.html": ["report", "fused.csv", "-o"],
    "a.csv": ["to-csv", "inputs", "--topic", "/sensor_a/tracks", "-o"],
    "map.png": ["coverage", "--rig", "rig.yaml", "-o"],
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_command_replaces_its_own_output_of_any_release_and_nothing_else(name):
    words = [*WRITERS[name], name]
    assert (command(*words), command(*words)) == (0, 0)
    Path("out.csv").unlink(missing_ok=True)
    Path(name).write_text("time,x,y\n0,1,2\n")
    assert is_kept(name, *words) and not Path("out.csv").exists()
    assert command(*words, "--force") == 0


def test_files_that_people_edit_need_force():
    words = ["inspect", "inputs", "--rig", "rig.yaml", "--write-params", "mine.yaml"]
    assert command(*words) == 0
    assert is_kept("mine.yaml", *words)
    assert command(*words, "--force") == 0


def test_a_folder_of_tables_keeps_the_users_own_and_gains_none():
    Path("tables").mkdir()
    Path("tables/blobs.csv").write_text("time,camera,u,v\n0,left,1,2\n")
    assert is_kept("tables/blobs.csv", "to-csv", "inputs", "-o", "tables")
    assert [path.name for path in Path("tables").iterdir()] == ["blobs.csv"]


def test_force_never_replaces_what_a_command_reads():
    database = "inputs/inputs_0.db3"
    assert is_kept(database, "report", "inputs/metadata.yaml", "-o", database, "--force")
    metadata = "inputs/metadata.yaml"
    assert is_kept(metadata, "inspect", database, "--write-params", metadata, "--force")
    rig = yaml.safe_load(Path("rig.yaml").read_text())
    lens = rig["cameras"]["left"]
    width, height = lens.pop("size")
    matrix = {"rows": 3, "cols": 3, "data": lens.pop("camera_matrix")}
    lens["calibration_file"] = "left.yaml"
    calibration = {"image_width": width, "image_height": height, "camera_matrix": matrix}
    Path("left.yaml").write_text(yaml.dump(calibration))
    Path("rig.yaml").write_text(yaml.dump(rig))
    assert command(*WRITERS["positions.csv"], "new.csv") == 0
    assert is_kept("left.yaml", *WRITERS["positions.csv"], "left.yaml", "--force")


def test_force_replaces_another_programs_bag_but_no_other_folder():
    metadata = Path("every_message/metadata.yaml")
    metadata.write_text(metadata.read_text().partition("\n")[2])
    words = ["to-bag", "sensor_a.csv", "-o"]
    assert is_kept(metadata, *words, "every_message")
    assert command(*words, "every_message", "--force") == 0
    assert is_kept("config/demo.yaml", *words, "config", "--force")


def test_bags_and_pages_name_files_without_their_folders(folder):
    secret = folder / "secret-project"
    secret.mkdir()
    write_rig(RIG, secret / "lab.yaml")
    values = {"rig": str(secret / "lab.yaml")}
    Path("p.yaml").write_text(yaml.dump({"/av_localiser": {"ros__parameters": values}}))
    bag_of("in", streams.people(5))
    assert command("replay", "in", "-o", secret / "out", "--params-file", "p.yaml") == 0
    recorded = (secret / "out" / "out_0.db3").read_bytes()
    assert b"lab.yaml" in recorded and b"secret-project" not in recorded
    (secret / "fused.csv").write_text(Path("fused.csv").read_text() + "ragged,row\n")
    assert command("report", secret / "out", secret / "fused.csv", "fused.csv") == 0
    page = Path("report.html").read_text("utf-8")
    assert "lab.yaml" in page and "fewer cells" in page and "secret-project" not in page


@pytest.mark.parametrize("name", ["replay", "to-csv"])
def test_strict_refuses_a_bag_that_is_cut_short(name):
    database = bag_of(Path("cut"), streams.tracks(60)) / "cut_0.db3"
    database.write_bytes(database.read_bytes()[: database.stat().st_size * 3 // 4])
    assert command(name, "cut", "-o", "out", "--strict") == 2 and not Path("out").exists()
    assert command(name, "cut", "-o", "out") == 0


def test_tables_of_a_bags_different_frames_are_not_fused_as_one(capsys):
    messages = list(streams.tracks(3))
    for frame, status in (("base", 0), ("radar", 2)):
        for _, message in messages[1::2]:
            message.header.frame_id = frame
        assert command("to-csv", bag_of(Path("two"), messages), "-o", "tables") == 0
        assert command("fuse-tracks", *Path("tables").iterdir(), "-o", "out.csv") == status
    assert "sensor_b_tracks.csv in 'radar'" in capsys.readouterr().err


def test_a_misspelt_parameter_is_pointed_out_and_a_valid_one_is_not(capsys):
    values = {"sensors": ["lidar"], "fixed_frame": "odom", "zzz": 1}
    Path("p.yaml").write_text(yaml.dump({"/**": {"ros__parameters": values}}))
    assert command(*FUSE, "-o", "out.csv", "--params-file", "p.yaml") == 0
    (line,) = [line for line in capsys.readouterr().err.splitlines() if "unknown" in line]
    assert "zzz" in line


@pytest.mark.parametrize("number", [signal.SIGHUP, signal.SIGTERM])
def test_a_signal_leaves_no_scratch_folder(number, folder):
    program = f"""
import os, signal, sys
from fusion_nodes.apps.cli.main import main
signal.signal({int(number)}, signal.SIG_DFL)
os.fsync = lambda descriptor: os.kill(os.getpid(), {int(number)})
sys.exit(main())
"""
    before = set(folder.iterdir())
    done = subprocess.run([sys.executable, "-c", program, *FUSE, "-o", "out.csv"], check=False)
    assert done.returncode == 128 + number and set(folder.iterdir()) == before

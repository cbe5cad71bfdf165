import os
import subprocess
import sys

import pytest

from fusion_nodes.apps.cli.main import COMMANDS, main
from fusion_nodes.resources import EXAMPLE_RIG


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_explains_itself_and_refuses_bad_usage_in_one_line(name, capsys):
    assert main([name, "--help"]) == 0
    assert f"usage: fusion-nodes {name}" in capsys.readouterr().out
    assert main([name, "--no-such-flag"]) == 2
    assert capsys.readouterr().err.count("\n") == 1


def test_help_imports_no_numpy():
    script = "import sys; from fusion_nodes.apps.cli.main import main; main(['--help']); "
    script += "sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 0


def test_an_ascii_terminal_is_no_fault():
    environment = {**os.environ, "PYTHONIOENCODING": "ascii"}
    words = [sys.executable, "-m", "fusion_nodes", "parameters", "--page"]
    result = subprocess.run(words, capture_output=True, env=environment)
    assert (result.returncode, b"\\x" in result.stdout or b"\\u" in result.stdout) == (0, True)


@pytest.mark.parametrize(
    "words",
    [
        ["inspect", "bag", "--rig"],
        ["inspect", "bag", "--model"],
        ["replay", "bag", "-o", "out", "--params-file"],
        ["report", "bag", "--rig"],
        ["to-bag", "a.csv", "-o", "out", "--rig"],
        ["tune", "a.csv", "-o", "out", "--rig"],
        ["fuse-tracks", "a.csv", "-o", "out", "--rig"],
        ["coverage", "--rig"],
    ],
)
def test_a_flag_for_a_set_up_file_reads_package_urls(words, capsys):
    assert main([*words, "package://other/file.yaml"]) == 2
    assert "only package://fusion_nodes/ is understood" in capsys.readouterr().err


def test_the_shipped_rig_is_found_by_its_url(tmp_path):
    assert main(["coverage", "--rig", EXAMPLE_RIG, "-o", str(tmp_path / "map.csv")]) == 0
    assert len((tmp_path / "map.csv").read_text().splitlines()) > 100

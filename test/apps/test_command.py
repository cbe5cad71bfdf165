import os
import subprocess
import sys

import pytest

from fusion_nodes.apps.cli.main import COMMANDS, main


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

"""The demo runs as separate processes, and leaves nothing behind."""

import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from fusion_nodes.ros.bags.reader import BagReader
from test.support.live import PATIENCE, require_ros

PROCESSES = 5


def start_demo(folder, duration):
    require_ros()
    command = [sys.executable, "-m", "fusion_nodes", "demo", "-o", folder, "--duration", duration]
    demo = subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert "simulated_sensors" in demo.stdout.readline()
    children = Path(f"/proc/{demo.pid}/task/{demo.pid}/children").read_text().split()
    assert len(children) == PROCESSES
    return demo, children


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def test_live_run_leaves_a_bag_pictures_and_a_report(tmp_path):
    demo, children = start_demo(tmp_path, "3")
    printed = demo.communicate(timeout=3 * PATIENCE)[0]
    assert demo.returncode == 0, printed
    assert not any(map(is_running, children))
    assert len(re.findall(r"^  (fused|\w+ alone) +\d", printed, flags=re.MULTILINE)) == 10
    bag = BagReader(tmp_path / "bag")
    for topic in ("/track_fuser/tracks", "/av_localiser/sources", "/pose_estimator/estimate"):
        assert bag.count([topic]) > 0
    assert all(message.tracks for _, _, message in bag.messages(["/track_fuser/tracks"]))
    for name in ("tracks.png", "audiovisual.png", "pose.png", "bin.png", "report.html"):
        assert (tmp_path / name).stat().st_size > 10_000


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=["interrupted", "killed"])
def test_no_process_outlives_the_demo(tmp_path, number):
    demo, children = start_demo(tmp_path, "600")
    demo.send_signal(number)
    assert "Traceback" not in demo.communicate(timeout=PATIENCE)[0]
    deadline = time.monotonic() + PATIENCE
    while any(map(is_running, children)):
        assert number == signal.SIGKILL and time.monotonic() < deadline
        time.sleep(0.01)

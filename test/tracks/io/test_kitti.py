import math
import os

import pytest

from fusion_nodes.errors import InputError
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.tracks.core import tracks as t
from fusion_nodes.tracks.io.kitti import is_kitti, read_kitti

AHEAD = "3 7 Car 0 0 0 1 2 3 4 1.5 1.8 4.2 2.0 1.65 20.0 -1.5707963267948966"
RIGHTWARDS = "3 -1 Van 0 0 0 1 2 3 4 2 2 5 -1.0 1.65 9.0 0"
DONT_CARE = "5 -1 DontCare -1 -1 -10 1 2 3 4 -1000 -1000 -1000 -10 -1 -1 -1"


def saved(tmp_path, *lines):
    path = tmp_path / "0001.txt"
    path.write_text("\n".join(lines) + "\n")
    return path


def test_camera_axes_become_body_axes(tmp_path):
    path = saved(tmp_path, AHEAD, RIGHTWARDS, DONT_CARE)
    assert is_kitti(path)
    (first, tracks), (second, nothing) = read_kitti(path)
    assert (first, second, len(nothing)) == (300_000_000, 500_000_000, 0)
    assert tracks.mean[0, :5] == pytest.approx([20, -2, 0, 2.1, 0.9])
    assert tracks.mean[1, :3] == pytest.approx([9, 1, -math.pi / 2])
    assert tracks.vertical[0] == pytest.approx([-0.9, 1.5])
    assert (list(tracks.ids), list(tracks.labels)) == (["7", ""], ["car", "van"])
    assert tracks.has(t.HEADING_KNOWN).all() and not tracks.has(t.SCORE_KNOWN).any()


def test_scores_beyond_one_are_log_odds(tmp_path):
    rejections = Rejections()
    [(_, tracks)] = read_kitti(saved(tmp_path, AHEAD + " 0", RIGHTWARDS + " 2"), rejections)
    assert tracks.score == pytest.approx([0.5, 1 / (1 + math.exp(-2))])
    assert "log-odds" in rejections.lines()[0]


def test_a_pipe_is_left_unread(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    assert not is_kitti(tmp_path / "pipe")


def test_image_boxes_and_other_files_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"line 1: .*none in 3D"):
        read_kitti(saved(tmp_path, "0 1 Car -1 -1 -10 1 2 3 4 -1 -1 -1 -1000 -1000 -1000 -10 0.9"))
    assert not is_kitti(saved(tmp_path, "time,x", "0,1"))

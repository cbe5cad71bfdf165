"""Among many sensors, a list that tells little waits for the next fusion; news never does."""

import numpy as np
import pytest

from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.tracks import Report, TrackFuser, Tracks

NAMES, TURN = [f"s{index}" for index in range(20)], SECOND // 200


def step(fuser, index, lanes, aside=0.0):
    mean = [(10 * index * TURN / SECOND, 5 * lane + aside, 0, 2, 1, 10, 0) for lane in lanes]
    tracks = Tracks.of(np.array(mean), 0.01 * np.eye(7), ids=[str(lane) for lane in lanes])
    return fuser.step(index * TURN, [Report(NAMES[index % 20], index * TURN, tracks)])


@pytest.fixture
def fuser():
    fuser = TrackFuser(NAMES)
    for index in range(40):
        fused = step(fuser, index, [0, 1])
        assert fused.mean[:, 0] == pytest.approx(10 * index * TURN / SECOND, abs=1e-6)
    return fuser


def test_every_list_is_fused_within_20_ms(fuser):
    for index in range(40, 64):
        fused = step(fuser, index, [0, 1], aside=0.1)
        stamps = sorted(source.stamp for source in fused.sources[0])
        assert len(stamps) == 20 and stamps[-1] > (index - 4) * TURN
        assert set(np.diff(stamps)) == {TURN}
    assert fused.mean[:, 1] == pytest.approx([0.1, 5.1])


@pytest.mark.parametrize("at", range(40, 44))
def test_a_new_object_is_published_at_once(fuser, at):
    for index in range(40, at):
        step(fuser, index, [0, 1])
    assert len(step(fuser, at, [0, 1, 2])) == 3

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fusion_nodes.tracking import inverse_range
from fusion_nodes.tracking.packing import pack

ORIGIN, STATE = np.array([1.0, 2, 0]), np.array([3.0, 3, 1, 0.5, -0.2, 0.1, 0.7])
OUTWARDS = inverse_range.range_gradients(STATE[:3], ORIGIN)
STEPS = st.lists(st.floats(-1, 1), min_size=7, max_size=7).map(np.array)


def after(step):
    return inverse_range.moved(STATE, step, np.eye(7), OUTWARDS)


def test_a_step_along_the_range_is_linear_in_its_inverse():
    offset = STATE[:3] - ORIGIN
    assert inverse_range.to_offsets(0.5 * offset, OUTWARDS)[0] == pytest.approx(offset)
    assert inverse_range.to_offsets(-offset, OUTWARDS)[0] == pytest.approx(-offset / 2)


@given(STEPS)
def test_covariances_follow_the_finite_differences(step):
    slopes = (
        np.transpose([after(step + d)[0] - after(step - d)[0] for d in 1e-6 * np.eye(7)]) / 2e-6
    )
    assert after(step)[1] == pytest.approx(slopes @ slopes.T, rel=1e-4, abs=1e-5)


@given(STEPS)
def test_negated_gradients_undo_a_move(step):
    state, covariance = after(step)
    back, spread = inverse_range.moved(0.0, state - STATE, covariance, -OUTWARDS)
    assert back == pytest.approx(step, abs=1e-9) and spread == pytest.approx(np.eye(7), abs=1e-7)
    assert inverse_range.to_steps((state - STATE)[:3], OUTWARDS) == pytest.approx(
        step[:3], abs=1e-9
    )


def test_packed_groups_share_no_member_and_no_owner():
    members = np.array([[0, 1, 2], [2, 3, 4], [5, 6, -1], [0, 7, -1]])
    scores, owners = np.array([9.0, 8, 5, 7]), np.array([0, -1, 0, -1])
    chosen, kept = pack(members, np.full((4, 3), 3.0), scores, owners, 0.0, 2)
    assert (chosen, kept.tolist()) == ([0, 1], [[0, 1, 2], [-1, 3, 4]])

import math

import numpy as np
import pytest

from fusion_nodes.audiovisual.scores import score_positions
from fusion_nodes.tracking.scoring import Rows

FRAME = 40_000_000


def people(*rows, sd=0.1):
    """Rows of (frame, id, x)."""
    stamps = [round(frame * FRAME) for frame, _, _ in rows]
    values = np.array([[x, 0, 0] for _, _, x in rows], dtype=float).reshape(-1, 3)
    covariances = np.tile(np.diag([sd**2, 1e-4, 1e-4]), (len(rows), 1, 1))
    return Rows(stamps, [row[1] for row in rows], values, covariances)


def test_a_far_estimate_answers_but_does_not_find():
    truth = people(*((frame, "a", 0) for frame in range(4)))
    scores = score_positions(people((0, 1, 0.1), (1, 1, 0.2), (2, 1, 2.0)), truth)
    assert (scores.answered, scores.found, scores.median) == (0.75, 0.5, 0.2)
    assert scores.rmse == pytest.approx(math.sqrt(4.05 / 3))
    assert scores.rmse_found == pytest.approx(math.sqrt(0.025))
    assert (scores.false_rows, scores.surplus_rows) == (1, 0)
    assert (scores.coverage, scores.coverage_found) == pytest.approx((2 / 3, 1))
    assert scores.region_size == pytest.approx(0.1 * math.sqrt(7.8147), rel=1e-4)


def test_rows_are_false_only_while_the_truth_has_everybody():
    truth = people((0, "a", 0), (1, "a", 0), (1, "b", 5))
    estimate = people((0, 1, 0), (0, 2, 5), (1, 1, 0), (1, 2, 5), (1, 3, 9), (8, 3, 9))
    scores = score_positions(estimate, truth)
    assert (scores.judged_rows, scores.false_rows, scores.surplus_rows) == (3, 1, 1)
    assert scores.found == 1


def test_a_far_estimate_does_not_take_a_near_ones_truth():
    scores = score_positions(people((0, 1, 1.1), (0, 2, 9)), people((0, "a", 0), (0, "b", 1)))
    assert (scores.answered, scores.found) == (1, 0.5)


def test_two_people_who_swap_ids_are_two_switches():
    truth = people((0, "a", 0), (0, "b", 5), (1, "a", 0), (1, "b", 5))
    estimate = people((0, 1, 0), (0, 2, 5), (1, 2, 0), (1, 1, 5))
    assert score_positions(estimate, truth).id_switches == 2


def test_frames_stamped_between_the_truths_times_answer():
    truth = people(*((frame, "a", 0) for frame in range(4)))
    assert score_positions(people((0.5, 1, 0), (1.5, 1, 0)), truth).answered == 0.75


def test_no_estimates_at_all():
    scores = score_positions(people(), people((0, "a", 0)))
    assert (scores.answered, scores.rmse, scores.false_share) == (0, None, None)

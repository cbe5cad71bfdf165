import itertools

import numpy as np
import pytest

from fusion_nodes.tracking import existence, ids, joint


def enumerated(table):
    """The exact marginals of a table of ratios, by listing every joint event."""
    tracks, measurements = table.shape
    sums = np.zeros((tracks, measurements + 1))
    for event in itertools.product(range(-1, measurements), repeat=tracks):
        taken = [(row, column) for row, column in enumerate(event) if column >= 0]
        if len({column for _, column in taken}) == len(taken):
            sums[range(tracks), event] += np.prod([table[pair] for pair in taken])
    return sums / sums.sum(axis=1, keepdims=True)


@pytest.mark.parametrize(
    ("table", "tolerance"),
    [
        ([[5, 2, 0], [0, 30, 0.5], [0, 0, 4], [0, 0, 0]], 1e-4),
        ([[1e11, 0], [1e9, 3]], 1e-4),
        ([[40, 2, 1], [3, 30, 0.5], [1, 2, 9]], 0.03),
    ],
)
def test_marginals_match_the_sum_over_all_joint_events(table, tolerance):
    table = np.array(table, dtype=float)
    rows, columns = np.nonzero(table)
    found, exact = (
        joint.marginals(rows, columns, table[rows, columns], table.shape),
        enumerated(table),
    )
    assert found.paired == pytest.approx(exact[rows, columns], abs=tolerance)
    assert found.missed == pytest.approx(exact[:, -1], abs=tolerance)
    assert found.unexplained == pytest.approx(1 - exact[:, :-1].sum(axis=0), abs=tolerance)


def test_with_no_pairs_all_is_missed_or_unexplained():
    none = np.zeros(0, dtype=int)
    found = joint.marginals(none, none, np.zeros(0), (2, 1))
    assert (found.missed.tolist(), found.unexplained.tolist()) == ([1, 1], [1])


def test_one_track_and_one_measurement_follow_bayes_rule():
    prior, detection, ratio, first = np.array([0.3]), 0.8, np.array([6.0]), np.array([0])
    found = joint.marginals(first, first, joint.pair_ratios(prior, detection, ratio), (1, 1))
    real = 0.3 * (0.2 + 0.8 * 6)
    assert existence.after_scan(prior, detection, found.missed) == pytest.approx(
        real / (real + 0.7)
    )


def test_a_miss_counts_only_as_far_as_the_sensor_could_see():
    after = existence.after_miss(np.full(3, 0.5), np.array([0, 0.5, 1]))
    assert after == pytest.approx([0.5, 1 / 3, 0])


def test_birth_survival_and_odds():
    assert existence.at_birth(1.0, 3.0) == 0.25
    assert existence.survived(np.ones(1), 2.0, 2.0) == pytest.approx(1 / np.e)
    assert existence.log_odds(0.75) == pytest.approx(np.log(3))
    assert existence.from_log_odds(np.array([np.log(3), -1e4])) == pytest.approx([0.75, 0])


def test_ids_go_to_confirmed_tracks_once_and_the_elder_lasts():
    given, last = ids.with_new_ids(np.array([4, 0, 0, 0]), np.array([True, True, False, True]), 7)
    assert (given.tolist(), last) == ([4, 8, 0, 9], 9)
    assert ids.elder(np.array([4, 0, 0]), np.array([2, 5, 0])).tolist() == [2, 5, 0]

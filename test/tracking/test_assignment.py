import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from fusion_nodes.tracking.assignment import best_matching, near_pairs
from fusion_nodes.tracks.core.association import squared_distance


@pytest.mark.parametrize(
    ("size", "density", "trials"), [(8, 0.5, 200), (50, 0.05, 30), (30, 0.4, 2), (900, 0.001, 1)]
)
def test_sparse_matching_gains_as_much_as_the_dense_optimum(size, density, trials):
    for seed in range(trials):
        check_matching(np.random.default_rng(seed), size, density)


def check_matching(random, size, density):
    table = random.random((size, size)).round(1) * (random.random((size, size)) < density)
    rows, columns = np.nonzero(table)
    chosen = best_matching(rows, columns, table[rows, columns])
    assert len(set(rows[chosen])) == len(set(columns[chosen])) == len(chosen)
    best = table[linear_sum_assignment(table, maximize=True)].sum()
    assert table[rows[chosen], columns[chosen]].sum() == pytest.approx(best)


def test_one_huge_component_is_still_matched():
    rows = np.repeat(np.arange(3000), 2)
    columns = rows + np.tile([0, 1], 3000)
    chosen = best_matching(rows, columns, np.where(rows == columns, 2.0, 1.0))
    assert (rows[chosen] == columns[chosen]).sum() == 3000


def test_long_lists_find_the_same_pairs_as_all_distances():
    first, second = np.random.default_rng(0).uniform(0, 300, (2, 400, 2)) @ [1, 1j]
    reach = np.linspace(1, 20, 400)
    expected = np.nonzero(np.abs(first[:, None] - second) ** 2 <= reach[:, None] + reach)
    found = near_pairs(first, second, reach, reach)
    assert set(zip(*found, strict=True)) == set(zip(*expected, strict=True))


def test_vague_tracks_do_not_pair_with_everything():
    places, reach = np.arange(2000) + 0j, np.full(2000, 1e12)
    assert len(near_pairs(places, places, reach, reach)[0]) <= 10 * 2000


def test_complex_form_of_the_mahalanobis_distance():
    matrix, offset = np.array([[3.0, -1.2], [-1.2, 1.0]]), np.array([0.7, 2.0])
    found = squared_distance(offset @ [1, 1j], np.array(2.0), np.array(1.0 - 1.2j))
    assert found == pytest.approx(offset @ np.linalg.solve(matrix, offset))

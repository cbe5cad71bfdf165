import math

import numpy as np
import pytest

from fusion_nodes.apps.report.score_files import score_files
from fusion_nodes.tracking.scoring import Rows
from fusion_nodes.tracks.scores import score_tracks

TICK = 100_000_000


def cars(*rows, variance=None):
    """Rows of (tick, id, x): 4 m by 2 m cars on the x axis."""
    values = np.array([[x, 0, 0, 2, 1] for _, _, x in rows], dtype=float).reshape(-1, 5)
    covariances = None if variance is None else np.tile(variance * np.eye(5), (len(rows), 1, 1))
    return Rows([tick * TICK for tick, _, _ in rows], [row[1] for row in rows], values, covariances)


def test_gospa_charges_errors_misses_and_false_tracks():
    truth = cars((0, "a", 0), (0, "b", 10), (1, "a", 0))
    scores = score_tracks(cars((0, 1, 0.5), (0, 2, 30), (1, 1, 1.0)), truth)
    assert (scores.matched, scores.missed, scores.false) == (2, 1, 1)
    assert scores.gospa == pytest.approx(math.sqrt((0.25 + 2 + 2 + 1) / 2))
    assert scores.rms_gw == pytest.approx(math.sqrt(1.25 / 2))
    assert scores.nees is None


def test_assignment_is_optimal_where_greedy_is_not():
    scores = score_tracks(cars((0, 1, 0.9), (0, 2, 2.6)), cars((0, "a", 0), (0, "b", 1.5)))
    assert scores.gospa == pytest.approx(math.hypot(0.9, 1.1))


def test_an_absent_frame_is_missed_and_one_without_truth_is_not_scored():
    truth = cars((0, "a", 0), (1, "a", 0), (2, "a", 0))
    scores = score_tracks(cars((0, 1, 0), (2, 1, 0), (7, 1, 0)), truth)
    assert (scores.missed, scores.false) == (1, 0)


def test_no_estimates_at_all():
    scores = score_tracks(cars(variance=1), cars((0, "a", 0)))
    assert (scores.gospa, scores.rms_gw, scores.coverage) == (math.sqrt(2), None, None)


def test_a_switch_counts_across_a_gap_and_again_when_it_switches_back():
    truth = cars(*((tick, "a", 0) for tick in range(5)))
    assert score_tracks(cars((4, 1, 0), (0, 1, 0), (2, 2, 0), (3, 2, 0)), truth).id_switches == 2


@pytest.mark.parametrize("turns", range(-2, 6))
def test_nees_does_not_depend_on_the_truths_description(turns):
    axes = (1, 2) if turns % 2 else (2, 1)
    truth = Rows([0], ["a"], np.array([[0, 0, 0.1 + turns * math.pi / 2, *axes]]))
    assert score_tracks(cars((0, 1, 0.2), variance=0.01), truth).nees == pytest.approx(5)


def test_a_value_that_is_not_given_is_not_scored():
    radar = cars((0, 1, 0.25), variance=0.01)
    radar.values[:, 2:] = np.nan
    scores = score_tracks(radar, cars((0, "a", 0)))
    # 6.25 is inside the bound for five values, but not that for two.
    assert (scores.rms_gw, scores.nees, scores.coverage) == pytest.approx((0.25, 6.25, 0))


def test_honest_estimates_have_nees_5_and_coverage_95():
    truth = cars(*((tick, "a", 0) for tick in range(2000)), variance=0.01)
    noisy = np.random.default_rng(0).normal(truth.values, 0.1)
    scores = score_tracks(Rows(truth.stamps, truth.ids, noisy, truth.covariances), truth)
    assert scores.nees == pytest.approx(5, abs=0.25)
    assert scores.coverage == pytest.approx(0.95, abs=0.015)


@pytest.mark.parametrize(
    ("sensor", "gospa", "counts", "rms", "nees", "coverage"),
    [
        ("lidar", [1.758, 1.618], [610, 443, 8], 0.193, 3.4, 0.96),
        ("camera", [3.533, 4.107], [1995, 1450, 94], 1.145, 5.0, 0.88),
    ],
)
def test_single_sensors_give_the_data_sets_baselines(
    shared_data, sensor, gospa, counts, rms, nees, coverage
):
    scenes = sorted((shared_data / "tracks").glob("kitti-*"))
    scores = [score_files(scene / f"{sensor}.csv", scene / "truth.csv") for scene in scenes]

    def pooled(name, power=1):
        weights = [score["matched"] for score in scores]
        return np.average([score[name] ** power for score in scores], weights=weights)

    assert [score["gospa"] for score in scores] == pytest.approx(gospa, abs=5e-4)
    assert [sum(s[name] for s in scores) for name in ("missed", "false", "id_switches")] == counts
    assert math.sqrt(pooled("rms_gw", 2)) == pytest.approx(rms, abs=5e-4)
    assert pooled("nees") == pytest.approx(nees, abs=0.05)
    assert pooled("coverage") == pytest.approx(coverage, abs=0.005)

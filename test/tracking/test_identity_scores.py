from dataclasses import astuple

import numpy as np
import pytest

from fusion_nodes.tracking.identity_scores import IdentityScorer


def scored(frames, cutoff=2.0):
    scorer = IdentityScorer(cutoff)
    for frame in frames:
        scorer.add(*frame)
    return scorer.scores()


def crowd(seed):
    """Six objects close together, with misses, ghosts and ids that change."""
    rng = np.random.default_rng(seed)
    places, names = rng.uniform(0, 6, (6, 2)), np.arange(6)
    for _ in range(40):
        places = places + rng.normal(0, 0.2, (6, 2))
        names = np.where(rng.random(6) < 0.04, names + 6, names) % 60
        seen = rng.random(6) < 0.85
        found = np.r_[places[seen] + rng.normal(0, 0.4, (seen.sum(), 2)), rng.uniform(0, 6, (1, 2))]
        yield [*names[seen], 60], list(range(6)), np.linalg.norm(found[:, None] - places, axis=2)


def test_one_switch_halfway_costs_association_alone():
    scores = scored([([name], ["true"], np.zeros((1, 1))) for name in "aabb"])
    assert astuple(scores) == pytest.approx((0.5, 0.5**0.5, 1, 0.5, 1))


def test_distance_costs_the_thresholds_that_it_misses():
    scores = scored([(["a"], ["true"], np.ones((1, 1)))])
    assert astuple(scores) == pytest.approx((1, *[10 / 19] * 3, 0))
    assert astuple(scored([([], ["true"], np.zeros((0, 1)))])) == (0, 0, 0, 0, 0)


def test_a_crowd_scores_as_in_trackeval_1_3():
    assert astuple(scored(crowd(0)))[:4] == pytest.approx(
        (0.661123, 0.478711, 0.531108, 0.431747), abs=1e-6
    )


def by_trackeval(frames):
    metrics = pytest.importorskip("trackeval", reason="trackeval is not installed").metrics
    ids, true_ids, distances = zip(*frames, strict=True)
    data = {
        "tracker_ids": list(map(np.array, ids)),
        "gt_ids": list(map(np.array, true_ids)),
        "similarity_scores": [np.maximum(1 - each.T / 2, 0) for each in distances],
        "num_tracker_dets": sum(map(len, ids)),
        "num_gt_dets": sum(map(len, true_ids)),
        "num_tracker_ids": 61,
        "num_gt_ids": 6,
    }
    hota = metrics.HOTA().eval_sequence(data)
    identity = metrics.Identity({"THRESHOLD": 1e-12, "PRINT_CONFIG": False}).eval_sequence(data)
    return identity["IDF1"], *(hota[name].mean() for name in ("HOTA", "DetA", "AssA"))


@pytest.mark.parametrize("seed", range(4))
def test_against_trackeval(seed):
    assert astuple(scored(crowd(seed)))[:4] == pytest.approx(by_trackeval(crowd(seed)))

"""Association, ids and existence."""

import numpy as np
import pytest

from fusion_nodes.tracks import SensorParameters
from fusion_nodes.tracks.core import tracks as t
from test.tracks.scenes import NOTHING, VARIANCES, car, fuse_once, fuser, sensors_of, step, tracks

VAGUE = VARIANCES * [30, 30, 1, 1, 1, 1, 1, 1]


def partners(fused):
    return sorted(tuple(source.id for source in sources) for sources in fused.sources)


def test_assignment_is_global_not_greedy():
    fused = fuse_once(a=tracks([0, 0], [1.5, 0]), b=tracks([0.9, 0], [2.6, 0]))
    assert partners(fused) == [("0", "0"), ("1", "1")]


@pytest.mark.parametrize("cue", ["shape", "velocity", "label"])
def test_each_cue_settles_what_position_leaves_open(cue):
    rows = np.array([[0, -1, 0, 2, 1, 5, 0], [0, 1, 0, 2, 1, 5, 0.0]])
    rows[1] += {"shape": [0, 0, 0, 3, 0, 0, 0], "velocity": [0, 0, 0, 0, 0, -10, 0]}.get(cue, 0)
    labels = ["car", "van" if cue == "label" else "car"]
    swapped = rows * [1, -0.1, 1, 1, 1, 1, 1]
    b = tracks(*swapped, labels=[label.upper() for label in labels], variances=VAGUE)
    assert partners(fuse_once(a=tracks(*rows, labels=labels), b=b)) == [("0", "0"), ("1", "1")]


def test_history_holds_a_pairing_through_a_moment_of_doubt():
    subject = fuser()
    for index, y in enumerate([1, 1, -0.2]):
        fused = step(
            subject,
            index / 10,
            a=tracks([0, -1], [0, 1]),
            b=tracks([0, -y], [0, y], variances=VAGUE),
        )
    assert partners(fused) == [("0", "0"), ("1", "1")]


@pytest.mark.parametrize(("gap", "were_one", "count"), [(3.2, 1, 1), (3.2, 0, 2), (6.0, 1, 2)])
def test_partners_that_drift_just_beyond_the_gate_stay_one_object(gap, were_one, count):
    subject = fuser()
    for index, y in enumerate([0.0] * were_one + [gap] * 2):
        fused = step(subject, index / 10, a=car(), b=car(y=y))
    assert len(fused) == count


def test_a_pedestrian_beside_a_car_stays_apart():
    walker = tracks([0, 1.4, 0, 0.3, 0.3], labels=["pedestrian"])
    assert len(fuse_once(a=car(labels=["car"]), b=walker)) == 2


def test_a_radar_point_in_the_next_lane_stays_apart():
    assert len(fuse_once(a=tracks([20, 0, 0, 6, 1.25]), b=tracks([18, 3.5]))) == 2


def test_several_radar_points_on_a_truck_are_one_object():
    for sharpness in (0.1, 10):
        radar = tracks([14, 0], [19, 1.2], [25, 1], variances=VARIANCES * sharpness)
        fused = fuse_once(a=tracks([20, 0, 0, 6, 1.25]), b=radar)
        assert fused.mean[:, 3] == pytest.approx([6])


@pytest.mark.parametrize("order", ["ab", "ba"])
def test_a_sensors_double_does_not_appear(order):
    lists = car(), tracks([0, 0, 0, 2, 1], [0.2, 0, 0, 2, 1])
    assert len(fuse_once(**dict(zip(order, lists, strict=True)))) == 1


def test_hand_over_keeps_the_id_with_no_gap():
    subject = fuser()
    for index in range(30):
        lists = {"a": car()} if index < 20 else {}
        lists.update({"b": car(ids=["7"])} if index >= 10 else {})
        fused = step(subject, index / 10, **lists)
        assert fused.ids.tolist() == ["1"]
    assert sensors_of(fused) == ["b"]


@pytest.mark.parametrize("velocity", [(), (10, 0)])
def test_an_id_survives_new_sensor_ids_and_a_gap(velocity):
    subject, names = fuser(), set()
    for index in range(40):
        seen = car(index, velocity=velocity, ids=[str(index // 7)])
        names.update(step(subject, index / 10, a=NOTHING if 20 <= index < 26 else seen).ids)
    assert names == {"1"}


def test_a_reused_sensor_id_or_a_long_gap_is_a_new_object():
    subject = fuser()
    found = [
        step(subject, time, a=car(x, velocity=(0, 0))).ids[0] for time, x in ((0, 0), (0.1, 80))
    ]
    step(subject, 0.2, a=NOTHING)
    assert [*found, step(subject, 60, a=car(0, velocity=(0, 0), ids=["5"])).ids[0]] == [
        "1",
        "2",
        "3",
    ]


def test_detections_without_ids_and_radar_without_scores_keep_stable_ids():
    subject, random = fuser(), np.random.default_rng(0)
    for index in range(30):
        places = np.array([[index, 0], [30 - index, 4], [10, -6]]) + random.normal(0, 0.1, (3, 2))
        detections = tracks(*random.permutation(places), ids=[""] * 3)
        fused = step(subject, index / 10, a=detections, b=tracks([60, 20]))
        found = dict(zip(np.rint(fused.mean[:, 1] / 2), fused.ids, strict=True))
        first = found if index == 0 else first  # noqa: F821
        assert len(fused) == 4 and found == first


def test_a_precise_sensors_short_gap_is_bridged():
    subject, errors = fuser(), []
    for index in range(12):
        lidar = NOTHING if index in (5, 6) else car(index, velocity=(10, 0))
        fused = step(subject, index / 10, a=lidar, b=car(index + 2, variances=VAGUE))
        errors.append(fused.mean[:, 0] - index)
    assert np.abs(errors).max() < 0.2  # The vague sensor is 2 m off.


def test_a_track_that_changes_partners_is_not_bridged_into_a_double():
    subject = fuser()
    for index, places in enumerate([[2], [2], [0, 14]]):
        camera = tracks(
            *([x, 0] for x in reversed(places)), variances=VAGUE * [5, 1, 1, 1, 1, 1, 1, 1]
        )
        fused = step(subject, index / 10, a=car(velocity=(0, 0)), b=camera)
    assert sum("a" in sensors_of(fused, row) for row in range(len(fused))) == 1


def _with_extra_track(subject, place, score, seconds=4):
    """Both sensors see five cars ahead; after 2 s `a` sees one more. Return the last fused list."""
    shared = [[20, 3 * i - 12, 0, 2, 1] for i in range(5)]
    a = tracks(*shared, [*place, 0, 2, 1], score=[0.9] * 5 + [score])
    for index in range(20 + 10 * seconds):
        own = a.select(slice(5 + (index >= 20)))
        fused = step(subject, index / 10, a=own, b=tracks(*shared, score=0.9))
    return fused


def test_agreement_raises_the_score_and_a_ghost_is_held_back():
    fused = _with_extra_track(fuser(), (20, 4), 0.7, seconds=1)
    assert len(fused) == 5 and (fused.score > 0.95).all()


def test_a_field_of_view_tells_ghosts_from_what_only_one_sensor_can_see():
    sensors = {"a": SensorParameters(), "b": SensorParameters(field_of_view=(-0.5, 0.5, 0, 60))}
    assert len(_with_extra_track(fuser(sensors), (20, 6), 0.99)) == 5
    behind = _with_extra_track(fuser(sensors), (-20, 6), 0.6)
    assert len(behind) == 6 and behind.score.min() == pytest.approx(0.6)


def test_a_sensor_is_taken_to_be_blind_where_it_has_never_tracked():
    assert len(_with_extra_track(fuser(), (-20, 6), 0.55, seconds=1)) == 6


def test_a_blind_spot_is_learnt():
    assert len(_with_extra_track(fuser(), (20, 6), 0.7, seconds=1)) == 5
    assert len(_with_extra_track(fuser(), (20, 6), 0.7, seconds=20)) == 6


def test_unscored_and_doubly_seen_tracks_are_out_at_once():
    a = tracks([0, 0, 0, 2, 1], [0, 30, 0, 2, 1], score=0.05, flags=[t.SCORE_KNOWN, 0])
    assert len(fuse_once(a=a, b=car(score=0.05))) == 2

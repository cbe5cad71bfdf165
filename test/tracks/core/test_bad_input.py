import dataclasses
import pickle
import sys

import numpy as np
import pytest

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.gaussians import checked_covariances
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.tracks import METHODS, Report, SensorParameters, Tracks
from fusion_nodes.tracks.core import tracks as t
from fusion_nodes.tracks.core.checks import position_noise
from fusion_nodes.tracks.core.registration.health import health_of
from test.tracks.scenes import NOTHING, car, fuse_once, fuser, step, tracks

LARGEST = sys.float_info.max
ODD_NUMBERS = [0, -1, 1e-300, 1e-20, 1e-9, 1e4, 9e7, 9e8, 1e11, 1e12, LARGEST, np.inf, np.nan]


def three():
    return tracks([0, 0, 0, 2, 1], [10, 0, 0, 2, 1], [20, 0, 0, 2, 1], score=0.9, z=1.0)


@pytest.mark.parametrize(
    ("field", "place", "value", "reason"),
    [
        ("mean", (0,), np.nan, "NaN"),
        ("mean", (1,), 2e9, "beyond 1e9"),
        ("mean", (3,), -2, "semi-axis"),
        ("mean", (3,), 2e4, "10 km"),
        ("score", (), np.nan, "NaN"),
        ("vertical_variance", (0,), -1, "negative"),
        ("covariance", (), 0, "variance is zero"),
        ("covariance", (2, 2), -0.1, "negative"),
        ("covariance", (0, 1), 0.05, "symmetric"),
        ("covariance", (0, 3), np.nan, "NaN"),
        ("covariance", (slice(2), slice(2)), [[1, 2], [2, 1]], "positive definite"),
        ("covariance", (slice(2), slice(2)), LARGEST * np.eye(2), "not measured"),
    ],
)
def test_a_bad_track_is_as_if_never_sent(field, place, value, reason):
    bad, subject = three(), fuser()
    getattr(bad, field)[(1, *place)] = value
    fused = step(subject, 0, a=bad, b=three())
    expected = fuse_once(a=three().select([0, 2]), b=three())
    assert (fused.mean == expected.mean).all() and (fused.ids == expected.ids).all()
    [line] = subject.rejections.lines()
    assert line.startswith("a: 1 ×") and reason in line and "track '1'" in line


def test_configured_noise_replaces_zeros_with_no_remark():
    noise = SensorParameters(position_sd=0.5, yaw_sd=0.1, size_sd=0.2)
    subject, given = fuser({"a": noise}), three()
    given.covariance[1] = 0
    fused = step(subject, 0, a=given)
    assert np.diag(fused.covariance[1])[:5] == pytest.approx([0.25, 0.25, 0.01, 0.04, 0.04])
    assert fused.covariance[0, 0, 0] == 0.1 and not given.covariance[1].any()
    assert not subject.notes.total and not subject.rejections.total


def test_noise_grows_along_and_across_the_line_of_sight():
    sensor = SensorParameters(position_sd=0.1, range_sd_per_metre=0.05, bearing_sd=0.01)
    assert np.allclose(position_noise(np.array([[0, 40.0]]), sensor), np.diag([0.5, 2.1]) ** 2)


@pytest.mark.parametrize("correlation", ["unknown", "independent"])
@pytest.mark.parametrize("column", range(7))
def test_an_unused_variance_carries_no_information(column, correlation):
    subject = fuser(correlation=correlation)
    for index in range(2):
        unused = car(velocity=(1, 0))
        unused.mean[0, column] += 0.4
        unused.covariance[0, column, column] = LARGEST
        fused = step(subject, index / 10, a=unused, b=car(velocity=(1, 0)))
        assert fused.mean[:, :7].tolist() == [pytest.approx([0, 0, 0, 2, 1, 1, 0], abs=0.011)]
        assert np.diag(fused.covariance[0])[:7].max() < 1


def test_values_can_be_ignored():
    given = car(yaw=np.nan, score=0.1, labels=["x"])
    fused = step(fuser({"a": SensorParameters(ignore=("yaw", "score", "label"))}), 0, a=given)
    assert fused.flags.tolist() == [t.AXIS_UNKNOWN] and fused.labels[0] == ""


@pytest.mark.parametrize(
    ("given", "hint"),
    [
        (car(yaw=170), "degrees"),
        (tracks([0, 0, 0, 2200, 900]), "millimetres"),
        (car(score=85), "score is outside"),
        (tracks([0, 0], [9, 0], ids=["0", "0"]), "share an id"),
    ],
)
def test_likely_mistakes_are_pointed_out(given, hint):
    subject = fuser()
    assert len(step(subject, 0, a=given)) == len(given)
    assert hint in subject.notes.lines()[0]


def test_a_repeated_row_counts_once():
    subject = fuser()
    assert len(step(subject, 0, a=car().select([0, 0]))) == 1
    assert "twice" in subject.rejections.lines()[0]


def test_limits_and_misuse_are_refused():
    subject = fuser()
    assert not len(step(subject, 0, a=Tracks.of(np.zeros((t.MAX_TRACKS + 1, 2))), c=car()))
    assert subject.rejections.total == 2
    with pytest.raises(InputError, match="forward"):
        step(subject, 0, a=car())
    with pytest.raises(InputError, match="field_of_view"):
        SensorParameters(field_of_view=(-60, 60, 0, 50))


def test_the_largest_lists_pass_even_when_all_tracks_lie_together():
    heap = Tracks.of(np.random.default_rng(0).normal(0, 0.1, (t.MAX_TRACKS, 2)), np.eye(2))
    subject = fuser()
    for index in range(2):
        fused = step(subject, index / 10, a=heap, b=heap)
        assert len(set(fused.ids)) == len(fused) == t.MAX_TRACKS


def test_memory_stays_bounded_under_ever_new_ids():
    subject, sizes = fuser(), []
    for index in range(240):
        rows = [[1000.0 * index + 9 * i, 0, 0, 2, 1] for i in range(50)]
        step(
            subject, index / 10, a=tracks(*rows, ids=[f"{index}.{i}" for i in range(50)]), b=NOTHING
        )
        if index % 20 == 0:
            sizes.append(len(pickle.dumps(subject)))
    assert max(sizes[7:]) < 1.05 * max(sizes[:7])


def arbitrary_tracks(random):
    count = random.integers(5)
    root = random.standard_normal((count, 8, 8)) * 10 ** random.uniform(-4, 3, (count, 8, 1))
    root[:, :, 1] *= random.choice([1, 1, 1e-6])
    given = Tracks.of(
        random.uniform([-3, -3, -7, 0, 0, -9, -9, -2], [3, 3, 7, 3, 3, 9, 9, 2], (count, 8)),
        root @ root.transpose(0, 2, 1) * (np.eye(8) if random.random() < 0.5 else 1),
        ids=random.choice(["", "1", "2", "3"], count).tolist(),
        flags=random.integers(256, size=count),
        z=1.0,
        height=1.0,
        score=random.random(count),
    )
    variances = np.einsum("nii->ni", given.covariance)
    for values in (given.mean, variances, variances, given.vertical, given.vertical_variance):
        odd = random.random(values.shape) < 0.03
        values[odd] = random.choice(ODD_NUMBERS, odd.sum())
    return given


def check_arbitrary_run(seed, method, steps):
    random = np.random.default_rng(seed)
    sensors = {
        "a": SensorParameters(),
        "b": SensorParameters(velocity="relative", position_sd=0.1, field_of_view=(-1, 1, 0, 9)),
        "c": SensorParameters(correction_yaw=0.1),
    }
    subject = fuser(sensors, method=method, correlation=("unknown", "independent")[seed % 2])
    stamp = 0
    for _ in range(steps):
        stamp += int(random.choice([1, 1e7, 1e8, 1e8, 1e8, 1e13]))
        pose = Transform.planar(*random.normal(0, 1, 3))
        reports = [Report(name, stamp, arbitrary_tracks(random)) for name in sensors]
        reports[1] = dataclasses.replace(reports[1], fixed_from_sensor=pose, twist=np.ones(3))
        fused = subject.step(stamp, reports[random.integers(3) :], pose)
        assert not checked_covariances(fused.covariance)[1].any()
        assert np.isfinite(
            [*fused.mean.flat, *fused.vertical.flat, *fused.vertical_variance.flat]
        ).all()
        assert ((fused.score >= 0) & (fused.score <= 1)).all()
        assert (fused.mean[~fused.has(t.SIZE_UNKNOWN), 3:5] > 0).all()
        assert np.isfinite(subject.objects.mean).all()
        assert len(set(fused.ids)) == len(fused) == len(list(fused.sources))
    assert all(health_of(subject, name).summary(name) for name in "bc")
    return subject


@pytest.mark.parametrize("method", METHODS)
def test_arbitrary_numbers_give_only_sound_tracks(method):
    for seed in range(4 if method == "mixture" else 1):
        check_arbitrary_run(seed, method, 60)

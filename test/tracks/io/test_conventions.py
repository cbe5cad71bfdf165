import numpy as np
import pytest

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.ros.plain import plain_factory
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.tracks import Tracks
from fusion_nodes.tracks.core import tracks as t
from fusion_nodes.tracks.io.conventions import TwistConvention, VelocityConvention
from fusion_nodes.tracks.io.detections import RADAR_SCAN, returns_from_message
from fusion_nodes.tracks.io.foreign_tracks import READERS, tracks_from_boxes
from fusion_nodes.tracks.io.odometry import Motion
from test.support import drives


def on_a_circle(time, speed=10.0, rate=0.2):
    yaw = 1.0 + rate * time
    pose = Transform.planar(speed / rate * np.sin(yaw), -speed / rate * np.cos(yaw), yaw)
    return pose, np.array([speed * np.cos(yaw), speed * np.sin(yaw), rate])


@pytest.mark.parametrize("has_ids", [True, False])
@pytest.mark.parametrize("stated", ["ground", "relative"])
@pytest.mark.parametrize("actual", ["ground", "relative"])
def test_noisy_velocities_come_out_as_stated_or_not_at_all(actual, stated, has_ids):
    rng, convention, used = np.random.default_rng(0), VelocityConvention(stated), 0
    starts, velocities = rng.uniform(-60, 60, (8, 2)), rng.uniform(-10, 10, (8, 2))
    for step in range(100):
        pose, twist = on_a_circle(time := step / 20)
        turn, offsets = pose.rotation[:2, :2], starts + time * velocities - pose.translation[:2]
        carried = twist[:2] + twist[2] * offsets[:, ::-1] * [-1, 1]
        meant = {"ground": velocities @ turn, "relative": (velocities - carried) @ turn}
        mean = np.hstack([offsets @ turn, np.ones((8, 3)), meant[actual]])
        ids = list("abcdefgh") if has_ids else None
        tracks = Tracks.of(mean + rng.normal(0, 0.4, mean.shape), ids=ids)
        read = convention.as_stated(step * SECOND // 20, tracks, pose, twist, trusted=False)
        if read.has(t.VELOCITY_KNOWN).all():
            used += 1
            assert np.abs(read.mean[:, 5:7] - meant[stated]).max() < 2
    assert used > 90 and convention.reading == actual


@pytest.mark.parametrize(
    ("spoil", "reading"),
    [
        ("nothing", "body"),
        ("noisy poses", "body"),
        ("poses held for a second", "body"),
        ("no poses", "body"),
        ("a jump", "body"),
        ("world axes", "world"),
        ("degrees", "poses"),
        ("reversed", "poses"),
    ],
)
def test_a_twist_is_doubted_only_for_cause(spoil, reading):
    rng, convention, readings = np.random.default_rng(0), TwistConvention(), set()
    for step in range(300):
        time = {"poses held for a second": step // 50, "no poses": 0}.get(spoil, step / 50)
        pose, world = on_a_circle(time)
        pose.translation[:2] += rng.normal(0, 0.5, 2) * (spoil == "noisy poses")
        pose.translation[0] += 5 * (spoil == "a jump" and step > 10)
        twists = {"world axes": tuple(world), "degrees": (10, 0, 11.5), "reversed": (-10, 0, 0.2)}
        motion = Motion("base_link", twists.get(spoil, (10.2, 0.0, 0.2)), pose)
        read = convention.along_body(step * SECOND // 50, motion)
        readings.add(convention.reading)
    assert convention.reading == reading and readings <= {"body", reading}
    assert read.twist == pytest.approx((0, 0, 0) if reading == "poses" else (10, 0, 0.2), abs=0.3)


def test_a_radars_unused_slots_and_unmeasured_sizes_are_set_aside():
    message = drives.radar(0, (0, 0, 0, 0), (20, 1, 3, 0))
    message.tracks[1].size.x = message.tracks[1].size.y = 1.0
    message.tracks[1].size_covariance[[0, 3, 5]] = 1e6
    tracks = tracks_from_boxes(READERS["radar_msgs/msg/RadarTracks"](message))
    assert tracks.mean[:, 0].tolist() == [20] and tracks.covariance[0, 3, 3] >= 1e12


def test_a_detectors_placeholders_are_not_taken_for_values():
    box = drives.detection((4, 1, 2), (0.5, 0.6, 0.01))
    box.id, box.results[0].pose.covariance[0] = "-1", -1.0
    flat = drives.detection((9, 2, 0), (4, 2, 0), (9, 2, 0.8))
    boxes = READERS["vision_msgs/msg/Detection3DArray"](drives.detections(0, "map", box, flat))
    assert boxes.sizes.tolist() == [[0.5, 0.6, 0], [4, 2, 0]] and boxes.ids == ["", ""]
    assert not boxes.pose_covariances.any() and not boxes.remarks


@pytest.mark.parametrize(
    ("sizes", "kept"),
    [([(1.8, 1.8)], False), ([(4.0, 2.0)] * 2, False), ([(4.0, 2.0), (9.0, 2.5)], True)],
    ids=["ARS408", "ARS408 set up otherwise", "ARS548"],
)
def test_sizes_that_a_radars_driver_makes_up_are_set_aside(sizes, kept):
    message = drives.radar(0, *[(20 + 10 * n, 1, 3, 0) for n in range(len(sizes))])
    for track, (length, width) in zip(message.tracks, sizes, strict=True):
        track.size.x, track.size.y, track.size.z = length, width, 1.0
        track.size_covariance[:] = 0
    tracks = tracks_from_boxes(READERS["radar_msgs/msg/RadarTracks"](message))
    assert not tracks.has(t.HEIGHT_KNOWN).any()
    assert tracks.has(t.SIZE_UNKNOWN).tolist() == [not kept] * len(sizes)


def test_a_radar_scans_placeholders_and_degrees():
    def scan(*returns):
        make = plain_factory("radar_msgs/msg/RadarReturn")
        listed = [make(range=distance, azimuth=azimuth) for distance, azimuth in returns]
        return returns_from_message(plain_factory(RADAR_SCAN)(returns=listed))

    found = scan((0.0, 0.0), (20.0, 0.5))
    assert found.reading("range").tolist() == [20] and np.isnan(found.reading("range_rate")).all()
    with pytest.raises(InputError, match="degrees"):
        scan((10.0, -40.0), (20.0, 25.0), (30.0, 1.0))

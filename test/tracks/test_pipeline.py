"""The node's pipeline: frames, the vehicle's motion, other types, outputs and loops."""

import math
from dataclasses import replace

import numpy as np
import pytest

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.ros.common import header_message, stamp_from_time
from fusion_nodes.ros.plain import plain_factory
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.streams.status import WARN
from fusion_nodes.tracks.core import tracks as t
from fusion_nodes.tracks.io.foreign_outputs import WRITERS
from fusion_nodes.tracks.io.messages import tracks_from_message, tracks_to_message
from fusion_nodes.tracks.io.odometry import MOTION_DECODERS
from fusion_nodes.tracks.simulation.traffic import TrackSensor, Traffic
from test.support.markers import checked_markers
from test.support.traffic import START, Rig, fuse_traffic, scores_of
from test.tracks.scenes import NOTHING, car, sensors_of, tracks

REAR = Transform.planar(-1.0, 0.3, math.pi)
DETECTIONS = "vision_msgs/msg/Detection3DArray"

ODOMETRY, TWIST = MOTION_DECODERS


@pytest.mark.parametrize("motion", ["tf", ODOMETRY, TWIST])
def test_a_parked_car_seen_from_a_turning_vehicle_stands(motion):
    traffic = Traffic(speed=20.0, yaw_rate=0.3)
    source = {"fixed_frame": "odom"} if motion == "tf" else {"odometry__topic": "odom"}
    rig = Rig(sensor_b__velocity="relative", **source)
    rig.place("base_link", "radar", REAR)
    parked = [traffic.truth(0).ids.tolist().index("15")]
    for tick in range(100):
        time = tick / 50
        if motion == "tf":
            rig.place("odom", "base_link", traffic.world_from_vehicle(time), time)
        else:
            rig.drive(time, 20.0, 0.3, motion)
        for name, phase, frame, mount in (("a", 0, "base_link", None), ("b", 2, "radar", REAR)):
            if tick % 5 == phase:
                seen = traffic.truth_from(time, mount, relative=name == "b").select(parked)
                rig.send(f"sensor_{name}", time, tracks(seen.mean[0, :7]), frame)
    outputs = rig.finish()
    assert len(outputs) == 40 and sensors_of(outputs[-1][1]) == ["sensor_a", "sensor_b"]
    for time, fused in outputs:
        assert fused.ids.tolist() == ["1"] and np.hypot(*fused.mean[0, 5:7]) < 0.01
        assert np.allclose(fused.mean[0, :2], traffic.truth_from(time).mean[parked, :2], atol=0.01)
    assert rig.status("frames").message.startswith("predicting")


def test_with_no_motion_it_fuses_in_the_vehicles_frame_and_says_so():
    rig = Rig(sensor_a__velocity="relative")
    rig.send("sensor_a", 0, car(velocity=(-20, 0)))
    assert rig.finish()[0][1].has(t.VELOCITY_KNOWN).tolist() == [False]
    assert rig.status("frames").level == WARN and "vehicle's frame" in rig.status("frames").message


def test_fusion_goes_on_when_odometry_stops():
    rig = Rig(odometry__topic="odom", sensors=["a"])
    for index in range(30):
        if index < 10:
            rig.drive(index / 10, 5.0, 0.1, TWIST)
        rig.send("a", index / 10, car(10))
    outputs = rig.finish()
    assert [fused.mean[0, 0] for _, fused in outputs] == pytest.approx([10] * 30)
    assert "no odometry" in rig.status("frames").message


def test_covariance_turns_with_the_frame_also_upside_down():
    rig = Rig(sensors=["a"], output_frame="base_link")
    flipped = Transform.from_quaternion([1, 0, 0, 0], [0, 0, 0])
    rig.place("base_link", "lidar", Transform.planar(1, 0, math.pi / 2) @ flipped)
    rig.send("a", 0, car(10, 2, 0.3, (4, 0), variances=[4, 1, 0.01, 1, 1, 9, 1], z=1), "lidar")
    [(_, fused)] = rig.finish()
    assert fused.mean[0, :7] == pytest.approx([3, 10, math.pi / 2 - 0.3, 2, 1, 0, 4])
    assert np.diag(fused.covariance[0])[[0, 1, 5, 6]] == pytest.approx([1, 4, 1, 9])
    assert fused.vertical[0, 0] == pytest.approx(-1)


def test_an_unknown_frame_costs_only_its_message():
    rig = Rig()
    for index in range(3):
        rig.send("sensor_a", index / 10, car())
        rig.send("sensor_b", index / 10, car(30), "nowhere")
    assert [len(fused) for _, fused in rig.finish()] == [1, 1, 1]
    assert "'nowhere' to 'base_link'" in rig.pipeline.rejections.lines()[0]


def test_a_measurement_waits_for_its_transform():
    rig = Rig(sensors=["a"], fixed_frame="odom")
    rig.place("odom", "base_link", Transform.identity(), 0.0)
    rig.send("a", 0.03, car())
    assert not rig.messages()
    rig.place("odom", "base_link", Transform.identity(), 0.06)
    assert len(rig.messages()[0].tracks) == 1


def test_a_late_sensor_counts_and_does_not_pull_back():
    rig = Rig()
    for index in range(20):
        rig.send("sensor_a", index / 10, car(index, velocity=(10, 0)))
        if index:
            rig.send("sensor_b", index / 10 - 0.13, car(index - 1.3, velocity=(10, 0)))
    outputs = rig.finish()
    assert all(fused.mean[:, 0] == pytest.approx([10 * time]) for time, fused in outputs)
    assert sensors_of(outputs[-2][1]) == ["sensor_a", "sensor_b"]


def test_empty_lists_are_still_published():
    rig = Rig()
    for index in range(30):
        rig.send("sensor_a", index / 10, car() if index <= 10 else NOTHING)
        rig.send("sensor_b", index / 10, NOTHING)
    assert [len(fused) for _, fused in rig.finish()] == [1] * 11 + [0] * 19


@pytest.mark.parametrize("motion", ["tf", TWIST])
def test_a_looping_bag_gives_the_same_results_twice(motion):
    traffic = Traffic()
    rig = Rig(**{"fixed_frame": "odom"} if motion == "tf" else {"odometry__topic": "odom"})
    for _ in range(2):
        for sighting in traffic.sightings([TrackSensor("sensor_a"), TrackSensor("sensor_b")], 3.0):
            time = sighting.stamp / SECOND
            if sighting.sensor == "sensor_a":
                rig.place("odom", "base_link", traffic.world_from_vehicle(time), time)
                rig.drive(time, 6.0, 0.3, TWIST)
            rig.send(sighting.sensor, time, sighting.tracks)
    outputs = rig.finish()
    assert len(outputs) == 60
    for (_, first), (_, second) in zip(outputs[:30], outputs[30:], strict=True):
        assert (first.ids == second.ids).all() and np.allclose(first.mean, second.mean, atol=1e-9)


def test_three_equal_sensors_on_a_turning_vehicle():
    traffic = Traffic(seed=5)
    front = TrackSensor("front")
    sensors = [
        front,
        replace(front, name="left", rate=13.0, delay=0.1, phase=0.02),
        replace(front, name="rear", rate=20.0, phase=0.03, vehicle_from_sensor=REAR, relative=True),
    ]
    rig = fuse_traffic(traffic, sensors, 6.0, correlation="independent")
    fused = scores_of(rig.finish(), traffic.truth_from)
    alone = scores_of(fuse_traffic(traffic, [front], 6.0).finish(), traffic.truth_from)
    assert fused.rms_gw < 0.7 * alone.rms_gw and 0.93 <= fused.coverage <= 0.97
    assert fused.id_switches == 0 and not rig.pipeline.rejections.total


def _loop(rounds, second_sensor, **options):
    """Two fusers feed each other; the real sensors speak for `rounds`, then fall silent."""
    first, second = Rig(sensors=["a", "back"], **options), Rig(sensors=["b", "forth"], **options)
    seen = car(velocity=(0, 0), score=0.8)
    links = [(first, second, "forth/tracks"), (second, first, "back/tracks")]
    sent = [0, 0]
    for index in range(rounds + 15):
        if index < rounds:
            first.send("a", index / 10, seen)
        second.send("b", index / 10, seen if second_sensor and index < rounds else NOTHING)
        for side, (source, target, topic) in enumerate(links):
            messages = source.messages()
            for message in messages[sent[side] :]:
                target.receive(topic, message)
            sent[side] = len(messages)
    return first.finish(), second.finish()


@pytest.mark.parametrize("correlation", ["unknown", "independent"])
def test_a_loop_of_fusers_neither_drifts_nor_keeps_a_track_alive(correlation):
    for outputs in _loop(100, False, correlation=correlation):
        alive = [(time, fused) for time, fused in outputs if len(fused)]
        assert len(alive) >= 95 and alive[-1][0] <= 9.9 + 0.5 and not len(outputs[-1][1])
        for _, fused in alive:
            assert fused.mean[:, 3:5].tolist() == [[2, 1]] and fused.covariance[0, 0, 0] >= 0.1
            assert sensors_of(fused) == ["a"] and fused.score[0] <= 0.8 + 1e-9


def test_a_loop_with_two_real_sensors_gains_no_confidence():
    for outputs in _loop(60, True):
        fused = next(fused for time, fused in outputs if time > 5)
        assert sensors_of(fused) == ["a", "b"] and fused.covariance[0, 0, 0] >= 0.1 - 1e-9
        assert fused.mean[0, 3:5] == pytest.approx([2, 1], abs=0.04) and fused.score[0] < 0.99
        assert not len(outputs[-1][1])


def test_markers_of_a_crowd_stay_small():
    rig = Rig()
    rig.pipeline.markers = True
    for name in ("sensor_a", "sensor_b"):
        rig.send(name, 0, tracks(*([9 * i, 0, 0, 2, 1, 3, 0] for i in range(100))))
    [data] = rig.messages("~/markers")
    assert len(data) < 250_000
    assert sum(marker.ns == "ids" for marker in checked_markers(data)) == 100


def test_a_cascade_forwards_the_original_sources():
    upstream, downstream = Rig(), Rig(sensors=["fused", "c"])
    upstream.send("sensor_a", 0, car())
    upstream.send("sensor_b", 0, car(ids=["9"]))
    downstream.receive("fused/tracks", upstream.messages()[0])
    downstream.send("c", 0, car())
    [(_, fused)] = downstream.finish()
    assert fused.sources[0] == (
        ("c", "0", START),
        ("sensor_a", "0", START),
        ("sensor_b", "9", START),
    )


def test_a_fuser_on_another_clock_can_be_cascaded():
    upstream, downstream = Rig(sensors=["a"]), Rig(sensors=["far"], far__time_offset=50.0)
    upstream.send("a", 0, car())
    downstream.receive("far/tracks", upstream.messages()[0])
    [(time, fused)] = downstream.finish()
    assert (time, fused.sources) == (50, [(("a", "0", START + 50 * SECOND),)])


def test_a_source_stamped_a_year_ahead_blocks_nothing():
    rig = Rig(sensors=["far"])
    for index, ahead in enumerate([365 * 86400 * SECOND, 0, 0]):
        source = t.Contribution("a", "0", START + index * SECOND // 10 + ahead)
        rig.send("far", index / 10, car(index, sources=[(source,)]))
    assert [fused.mean[0, 0] for _, fused in rig.finish()] == [0, 1, 2]


def test_messages_round_trip_and_a_wrong_length_costs_one_track():
    given = tracks([1, 2, 3, 4, 5, 6, 7, 8], [0, 0, 0, 2, 1, 0, 0, 0], z=1, height=2, score=0.5)
    given.flags[1] = 0
    message = tracks_to_message(plain_factory, START, "map", given)
    assert [len(track.covariance) for track in message.tracks] == [64, 25]
    message.tracks[1].covariance = [1.0] * 36
    reasons = []
    read = tracks_from_message(message, reasons.append)
    assert len(reasons) == 1
    for name in ("ids", "mean", "covariance", "flags", "vertical", "score"):
        assert (getattr(read, name) == getattr(given, name)[:1]).all()


@pytest.mark.parametrize("type_name", WRITERS)
def test_other_packages_types_come_in_and_go_out(type_name):
    rig = Rig(objects_type=type_name, publish_tf=True)
    header = header_message(plain_factory, START, "base_link")
    rig.receive(
        "sensor_a/tracks", WRITERS[type_name](plain_factory, header, car(10, z=1)), type_name
    )
    rig.send("sensor_b", 0, car(10.2))
    [(_, fused)] = rig.finish()
    assert fused.mean[:, 0] == pytest.approx([10.1], abs=0.01)
    assert stamp_from_time(rig.messages("~/objects")[0].header.stamp) == START
    [link] = rig.messages("/tf")[0].transforms
    assert (link.child_frame_id, link.transform.translation.z) == ("track_1", pytest.approx(1))


def test_detections_in_an_optical_frame_and_without_covariance():
    rig = Rig(sensors=["a"], output_frame="base_link")
    rig.place("base_link", "optical", Transform.from_quaternion([-0.5, 0.5, -0.5, 0.5], [0, 0, 1]))
    detection = plain_factory("vision_msgs/msg/Detection3D")()
    centre, size = detection.bbox.center.position, detection.bbox.size
    centre.x, centre.z, size.x, size.y, size.z = 2.0, 10.0, 4.0, 1.5, 2.0
    header = header_message(plain_factory, START, "optical")
    rig.receive(
        "a/tracks", plain_factory(DETECTIONS)(header=header, detections=[detection]), DETECTIONS
    )
    [(_, fused)] = rig.finish()
    assert fused.mean[0, :5] == pytest.approx([10, -2, -math.pi / 2, 2, 1])
    assert "assuming position_sd" in rig.status("remarks").message


@pytest.mark.parametrize("shape", ["ellipse", "box"])
def test_markers_are_valid_whatever_the_tracks_know(shape):
    rig = Rig(marker_shape=shape)
    rig.pipeline.markers = True
    flags = [t.VELOCITY_KNOWN, t.AXIS_UNKNOWN, t.AXIS_UNKNOWN | t.SIZE_UNKNOWN]
    three = tracks(*([9 * i, 0, 0, 2, 1, 3, 0] for i in range(3)), flags=flags)
    for index, count in enumerate((3, 1, 0)):
        for name in ("sensor_a", "sensor_b"):
            rig.send(name, index / 10, three.select(slice(count)))
    full, one, none = (checked_markers(data) for data in rig.messages("~/markers"))
    names = {"inputs/sensor_a", "inputs/sensor_b", "fused", "position 95%", "shape 95%", "velocity"}
    assert {marker.ns for marker in full} >= names
    assert [marker.text for marker in one if marker.ns == "ids"] == ["1"]
    assert not [marker for marker in none if marker.ns]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"sensors": ["a", "a"]}, "sensors"),
        ({"sensors": ["a b"]}, "input a b: .* letters, digits"),
        ({"sensors": ["tf"]}, "two inputs are named 'tf'"),
        ({"objects_type": "x/Y"}, "objects_type"),
        ({"reference_sensor": "c"}, "reference_sensor"),
    ],
)
def test_bad_parameters_are_refused(given, cause):
    with pytest.raises(InputError, match=cause):
        Rig(**given)

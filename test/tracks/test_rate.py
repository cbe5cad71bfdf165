"""Output at a rate, late measurements, and the messages of raw sensors."""

import numpy as np
import pytest

from fusion_nodes.apps.cli.main import main
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.ros.bags.reader import BagReader
from fusion_nodes.ros.bags.writer import write_bag
from fusion_nodes.ros.camera_info import CAMERA_INFO
from fusion_nodes.ros.common import header_message, stamp_from_time, tf_message
from fusion_nodes.ros.plain import plain_factory
from fusion_nodes.streams.stamps import SECOND, nanoseconds
from fusion_nodes.streams.status import WARN
from fusion_nodes.tracks import SensorParameters, TrackFuser, Tracks
from fusion_nodes.tracks.core import tracks as t
from fusion_nodes.tracks.io import detections
from fusion_nodes.tracks.io.messages import tracks_from_message, tracks_to_message
from fusion_nodes.tracks.simulation.traffic import Traffic
from test.support.driver import Driven
from test.support.markers import checked_markers
from test.support.traffic import START, Rig
from test.tracks.scenes import NOTHING, car, sensors_of, step, tracks


def sent(sensor, time, delay, seen):
    stamp = START + nanoseconds(time)
    message = tracks_to_message(plain_factory, stamp, "base_link", seen)
    return stamp + nanoseconds(delay), f"{sensor}/tracks", message


def play(messages, **given):
    """Return (stamp, tracks) of each list, and the node."""
    node, published = Driven("track_fuser", {"rate": 20.0, **given}, markers=False), []
    for arrival, topic, message in sorted(messages, key=lambda each: each[0]):
        published += node.receive(topic, message, arrival=arrival)
    lists = [message for topic, message in published if topic == "~/tracks"]
    return [(stamp_from_time(each.header.stamp), tracks_from_message(each)) for each in lists], node


def two_sensors(delay, name):
    random = np.random.default_rng(0)
    for index in range(30):
        for sensor, time, late in (
            ("sensor_a", index / 10, 0.01),
            ("sensor_b", index / 10 + 0.03, delay),
        ):
            rows = [[10 * time, 0], [30, 9 + time]][: 1 + (time > 1)]
            rows += random.normal(0, 0.1, np.shape(rows))
            yield sent(
                sensor,
                time,
                late,
                tracks(*rows, ids=[name and f"{name}{i}" for i in range(len(rows))]),
            )


@pytest.mark.parametrize("name", ["", "track"])
def test_lists_come_at_the_rate_and_hold_all_that_has_arrived(name):
    messages = list(two_sensors(0.28, name))
    lists, node = play(messages)
    assert (
        set(np.diff([stamp for stamp, _ in lists])) == {SECOND // 20} and not node.rejections.total
    )
    for stamp, fused in lists[10:55]:
        arrived = {
            topic.split("/")[0]: stamp_from_time(message.header.stamp)
            for arrival, topic, message in messages
            if arrival <= stamp
        }
        assert {source.sensor: source.stamp for source in fused.sources[0]} == arrived
        assert fused.mean[0, 0] == pytest.approx(10 * (stamp - START) / SECOND, abs=0.6)
    assert len({name for _, fused in lists for name in fused.ids}) == 2


def test_a_late_measurement_counts_as_if_it_had_come_in_time():
    closing = sent("sensor_a", 3.29, 0.07, NOTHING)
    late, prompt = (dict(play([*two_sensors(delay, ""), closing])[0]) for delay in (0.28, 0.0))
    last = START + nanoseconds(3.25)
    assert len(late[last]) == 2 and late[last].mean == pytest.approx(prompt[last].mean)
    assert late[last].covariance == pytest.approx(prompt[last].covariance)


def test_the_output_frame_is_extrapolated_to_the_present():
    traffic, messages = Traffic(speed=20.0), []
    parked = [traffic.truth(0).ids.tolist().index("15")]
    for time in np.arange(30) / 10 + 0.013:
        stamp, pose = START + nanoseconds(time), traffic.world_from_vehicle(time)
        messages.append(
            (stamp, "/tf", tf_message(plain_factory, stamp, "odom", [("base_link", pose)]))
        )
        messages.append(sent("a", time, 0.02, tracks(traffic.truth_from(time).mean[parked[0], :7])))
    for stamp, fused in play(messages, sensors=["a"], fixed_frame="odom")[0][4:]:
        truth = traffic.truth_from((stamp - START) / SECOND).mean[parked, :2]
        assert fused.mean[:, :2] == pytest.approx(truth, abs=0.01)


def test_stamps_on_another_clock_than_the_nodes_are_named():
    lists, node = play([sent("sensor_a", 0, 500, car()), sent("sensor_a", 1, 500, car())])
    assert not lists and "use_sim_time" in node.rejections.lines()[0]


def test_lists_stop_when_all_is_silent_and_start_again():
    lists, _ = play([sent("sensor_a", time, 0, car()) for time in (0, 0.1, 1e4, 1e4 + 0.1)])
    counts = [len(fused) for _, fused in lists]
    assert counts == [1] * len(counts) and 12 <= len(counts) <= 16


def test_image_boxes_and_radar_returns_meet_through_tf():
    rig = Rig(sensors=["camera", "radar"], output_frame="base_link")
    rig.place("base_link", "optical", Transform.from_quaternion([-0.5, 0.5, -0.5, 0.5], [0, 0, 1]))
    rig.place("base_link", "radar", Transform.planar(2, 0, 0.1))
    header, k = (
        header_message(plain_factory, START, "optical"),
        [500.0, 0, 320, 0, 500, 240, 0, 0, 1],
    )
    info = plain_factory(CAMERA_INFO)(header=header, width=640, height=480, k=k)
    rig.receive("camera/camera_info", info)
    nowhere, edges = np.full((1, 2), np.nan), dict(zip(t.EDGES, (305, 205, 335, 290), strict=True))
    box = Tracks.of(nowhere, labels=["person"], score=0.9, readings=edges)
    echo = plain_factory("radar_msgs/msg/RadarReturn")(range=8.0, azimuth=-0.1)
    for stamp in range(START, START + SECOND, SECOND // 10):
        boxes = detections.boxes_to_message(plain_factory, stamp, "", box)
        rig.receive("camera/tracks", boxes, detections.IMAGE_BOXES)
        returns = plain_factory(detections.RADAR_SCAN)(
            header=header_message(plain_factory, stamp, "radar"), returns=[echo]
        )
        rig.receive("radar/tracks", returns, detections.RADAR_SCAN)
    _, fused = rig.finish()[-1]
    assert fused.labels.tolist() == ["person"] and sensors_of(fused) == ["camera", "radar"]
    assert fused.mean[0, [0, 1, 5, 6]] == pytest.approx([10, 0, 0, 0], abs=0.1)
    assert fused.vertical[0] == pytest.approx([0.85, 1.7], abs=0.1)


def test_what_is_withheld_is_counted_drawn_and_published_apart():
    rig = Rig(sensor_b__field_of_view=[-1.0, 1.0, 0.0, 50.0])
    rig.pipeline.markers = True
    rig.send("sensor_a", 0, car(20, score=0.6))
    rig.send("sensor_b", 0, NOTHING)
    assert not len(rig.finish()[0][1]) and rig.status("tracks").values["held back"] == "1"
    assert [track.x for track in rig.messages("~/withheld")[0].tracks] == [20]
    assert "withheld" in {marker.ns for marker in checked_markers(rig.messages("~/markers")[0])}


def test_a_blind_sensor_is_named_until_it_sees_again():
    rig, levels = Rig(), []
    cars = tracks(*([20, y, 0, 2, 1] for y in (-6, 0, 6)), score=0.9)
    for index in range(40):
        rig.send("sensor_a", index / 10, cars)
        rig.send("sensor_b", index / 10, NOTHING if 20 <= index < 30 else cars)
        levels.append(rig.status("view"))
    assert [each.level == WARN for each in levels] == [False] * 20 + [True] * 10 + [False] * 10
    assert levels[25].message.startswith("sensor_b: blind")


def test_a_radar_track_with_no_numbers_for_its_size_is_a_point():
    radar = tracks([5, 1, 0, np.nan, np.nan], variances=[1, 1, 1, np.nan, np.nan], height=np.nan)
    fused = step(TrackFuser({"a": SensorParameters()}), 0, a=radar)
    assert fused.mean[:, :2].tolist() == [[5, 1]] and fused.has(t.SIZE_UNKNOWN).all()


def test_a_worse_trackers_velocity_does_not_spoil_a_better_ones():
    lists = {
        name: car(
            velocity=(10 + lag, 0), variances=[0.1, 0.1, 0.01, 0.04, 0.01, variance, variance]
        )
        for name, lag, variance in (("a", -0.3, 0.1), ("b", -1.0, 0.3))
    }
    assert step(TrackFuser("ab"), 0, **lists).mean[0, 5] == pytest.approx(9.7, abs=0.001)


def test_a_sluggish_trackers_velocity_counts_little_whatever_it_claims():
    def tracker(speed, var_place, var_speed):
        covariance = np.diag([var_place, var_place, 0.01, 0.04, 0.01, var_speed, var_speed])
        covariance[[0, 1, 5, 6], [5, 6, 0, 1]] = 0.7 * (var_place * var_speed) ** 0.5
        return Tracks.of([[20, 0, 0, 2, 1, speed, 0]], covariance, ids=["1"])

    fused = step(TrackFuser("ab"), 0, a=tracker(10, 0.01, 0.25), b=tracker(9, 0.04, 0.05))
    assert fused.mean[0, 5] == pytest.approx(10, abs=0.02)


def test_replay_gives_the_lists_of_the_recorded_arrival_times(tmp_path):
    messages = sorted(two_sensors(0.28, ""), key=lambda each: each[0])
    with write_bag(tmp_path / "in") as bag:
        for arrival, topic, message in messages:
            bag.write(f"/{topic}", arrival, message)
    (tmp_path / "p.yaml").write_text("track_fuser: {ros__parameters: {rate: 20.0}}")
    words = [
        "replay",
        tmp_path / "in",
        "-o",
        tmp_path / "out",
        "--params-file",
        tmp_path / "p.yaml",
    ]
    assert main(list(map(str, words))) == 0
    replayed = list(BagReader(tmp_path / "out").messages(["/track_fuser/tracks"]))
    direct, _ = play(messages)
    assert len(replayed) == len(direct) > 60
    for (_, time, message), (stamp, fused) in zip(replayed, direct, strict=True):
        assert time == stamp_from_time(message.header.stamp) == stamp
        assert (tracks_from_message(message).mean == fused.mean).all()

"""Recordings whose sensors or transforms come late, replayed with no parameter for it."""

import pytest

from fusion_nodes.apps.demo.messages import simulated_messages
from fusion_nodes.files.parameter_file import load_parameters
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.resources import share
from fusion_nodes.ros.bags.writer import write_bag
from fusion_nodes.ros.common import tf_message
from fusion_nodes.ros.plain import plain_factory, type_name_of
from test.apps.live.scenes import START, TICK, cars
from test.support.driver import Driven
from test.support.runs import command, read


def replayed(folder, records, *flags):
    """Return the fused lists; any refusal fails."""
    with write_bag(folder / "in") as bag:
        for time, topic, message in sorted(records, key=lambda record: record[0]):
            bag.write(topic, round(time), message)
    assert command("replay", folder / "in", "-o", folder / "out", "--strict", *flags) == 0
    return read(folder / "out", "/track_fuser/tracks")


def lists(name, frames, place, latency=0.0, frame="base_link"):
    stamps = [START + number * TICK for number in frames]
    return [(t + latency * 1e9, f"/{name}/tracks", cars(t, place, frame=frame)) for t in stamps]


@pytest.mark.parametrize(
    ("frames", "latency", "shown"),
    [
        (range(40), 0.45, range(8, 40)),
        ([0, 1, 2, *range(20, 30), *range(45, 50)], 0.13, [*range(22, 30), *range(47, 50)]),
    ],
    ids=["late", "quiet"],
)
def test_no_list_of_a_late_or_a_quiet_sensor_is_lost(tmp_path, frames, latency, shown):
    records = lists("sensor_a", range(55), (10, 0)) + lists("sensor_b", frames, (30, 0), latency)
    fused = replayed(tmp_path, records)
    assert [len(fused[number].tracks) for number in shown] == [2] * len(shown)


def test_a_static_transform_holds_before_it_was_recorded(tmp_path):
    mount = tf_message(plain_factory, START, "base_link", [("radar", Transform.planar(5, 0, 0))])
    records = lists("sensor_a", range(50), (10, 0)) + lists(
        "sensor_b", range(50), (5, 0), 0, "radar"
    )
    fused = replayed(tmp_path, [*records, (START + 30 * TICK, "/tf_static", mount)])
    assert [[len(track.sources) for track in each.tracks] for each in fused] == [[2]] * 50


@pytest.mark.parametrize("withheld", ["/tf_static", "sensor_", "lidar"])
def test_the_output_takes_no_cameras_frame_whatever_comes_first(withheld):
    """The demo's sensors, of which some topics start half a second late."""
    node = Driven("track_fuser", load_parameters(share("config/demo.yaml"), "track_fuser"), False)
    messages = list(simulated_messages(plain_factory, START, 2.0))
    others = ("sensor_", "lidar") if withheld == "lidar" else (withheld,)
    early = [each for each in messages if each[0] < START + 5 * TICK]
    first = [each for each in early if not each[1].startswith(others)]
    mounts = [each for each in early if each[1] == withheld]
    published = []
    for _, topic, message in [*first, *mounts, *messages[len(early) :]]:
        published += node.receive(topic, message, type_name_of(message))
    last = [message for topic, message in published if topic == "~/tracks"][-1]
    assert "camera" not in last.header.frame_id and len(last.tracks) >= 18

"""Bad parameters, at the start and later, and every way of asking a node to stop."""

import signal

import pytest

from test.apps.live.scenes import PART, ROOM, START, STILL_CLOCK, TRAFFIC, cars


def set_parameter(network, name, value):
    from rclpy.parameter import Parameter

    response = network.call(
        "/track_fuser/set_parameters",
        "rcl_interfaces/srv/SetParameters",
        parameters=[Parameter(name, value=value).to_parameter_msg()],
    )
    return response.results[0]


def get_parameter(network, name):
    service = "/track_fuser/get_parameters", "rcl_interfaces/srv/GetParameters"
    return network.call(*service, names=[name]).values[0]


@pytest.mark.parametrize(
    ("name", "parameters", "words"),
    [
        ("track_fuser", {"max_delay": -1.0}, "max_delay is -1.0, but must be at least 0"),
        ("av_localiser", {"rig": "no/such/rig.yaml"}, "no/such/rig.yaml"),
        ("pose_estimator", {"publish_tf": "maybe"}, "must be true or false"),
    ],
)
def test_bad_parameter_ends_the_node_with_one_line(network, name, parameters, words):
    node = network.start(name, parameters, wait=False)
    assert node.signal() == 2
    (line,) = node.log.splitlines()
    assert words in line


def test_parameter_file_that_ros_cannot_parse(network, tmp_path):
    (tmp_path / "mixed.yaml").write_text("/**:\n  ros__parameters:\n    values: [1.0, 0]\n")
    node = network.start("track_fuser", tmp_path / "mixed.yaml", wait=False)
    assert node.signal() == 2
    assert "mixed.yaml" in node.log


def test_whole_numbers_misspellings_and_changes(network):
    output = TRAFFIC.listen(network)
    node = network.start("track_fuser", {**STILL_CLOCK, "max_delay": 30, "fixed_frme": "odom"})
    assert get_parameter(network, "max_delay").double_value == 30.0
    assert "did you mean fixed_frame?" in node.status("parameters")
    assert "did you mean fixed_frame?" in node.log

    refusal = set_parameter(network, "max_delay", -1.0)
    assert not refusal.successful and "must be at least 0" in refusal.reason
    assert get_parameter(network, "max_delay").double_value == 30.0

    assert set_parameter(network, "sensors", ["radar"]).successful
    assert set_parameter(network, "radar.time_offset", 2).successful
    assert get_parameter(network, "radar.time_offset").double_value == 2.0
    network.publish("/radar/tracks", cars(START, (1.0, 2.0)))
    network.wait(lambda: output)
    assert output[0].header.stamp.sec == 1002
    assert [source.sensor for source in output[0].tracks[0].sources] == ["radar"]


def test_reset_service(network):
    node = network.start("pose_estimator")
    assert network.call("/pose_estimator/reset", "std_srvs/srv/Trigger").success
    assert node.signal(signal.SIGTERM) == 0


@pytest.mark.parametrize(
    ("scene", "busy", "signals"),
    [
        (TRAFFIC, False, [signal.SIGINT, signal.SIGINT]),
        (TRAFFIC, True, [signal.SIGINT]),
        (ROOM, True, [signal.SIGTERM]),
        (PART, True, [signal.SIGINT, signal.SIGINT]),
    ],
    ids=["idle-twice", "busy-interrupt", "busy-terminate", "busy-twice"],
)
def test_signals_end_a_node_cleanly(network, scene, busy, signals):
    output, node = scene.listen(network), network.start(scene.node, STILL_CLOCK)
    if busy:
        frames = [frame for _, frame in zip(range(300), scene.frames(), strict=False)]
        scene.play(network, output, frames[:1])
        for _, messages in frames[1:]:
            for topic, message in messages:
                network.publish(topic, message)
    assert node.signal(*signals) == 0
    assert "Error" not in node.log

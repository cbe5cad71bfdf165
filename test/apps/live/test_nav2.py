"""Real processes, with the shipped example, serve a robot whose map jumps, and a fleet."""

import numpy as np
import pytest

from fusion_nodes.apps.demo.processes import find_executable
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.tracks.io.messages import TRACK_ARRAY
from fusion_nodes.tracks.io.nav2 import CLOUD, PEOPLE
from test.support.live import PATIENT, write_parameters
from test.support.robots import EXAMPLE, SPEED, people, points_of, robot


def start(network, namespace, more):
    more = write_parameters(network.folder / f"{namespace}.yaml", more)
    command = [find_executable("track_fuser"), "--ros-args", "--params-file", EXAMPLE]
    command += ["--params-file", more, "-r", f"__ns:=/{namespace}"]
    command += ["-r", "/tf:=tf", "-r", "/tf_static:=tf_static"]
    node = network.run(command, f"{namespace}/track_fuser")
    network.advertise(f"/{namespace}/tf_static", "tf2_msgs/msg/TFMessage", latched=True)
    return node


def test_people_reach_nav2_through_a_jump_of_the_map_and_a_change_of_parameters(network):
    from rclpy.parameter import Parameter

    pytest.importorskip("people_msgs.msg")
    pytest.importorskip("vision_msgs.msg")
    lists = network.listen("/r1/track_fuser/tracks", TRACK_ARRAY)
    clouds = network.listen("/r1/track_fuser/obstacles", CLOUD)
    crowds = network.listen("/r1/people", PEOPLE)
    node = start(network, "r1", {**PATIENT, "publish_people": True, "output_frame": "map"})

    for time, topic, message in robot(4, jump_at=1.0):
        if (time, topic) == (3.0, "legs"):
            network.wait(lambda: len(lists) == 30, "the lists so far")
            change = [Parameter("marker_shape", value="box").to_parameter_msg()]
            service = "/r1/track_fuser/set_parameters", "rcl_interfaces/srv/SetParameters"
            assert network.call(*service, parameters=change).results[0].successful
        network.publish("/r1/" + topic.lstrip("/"), message)
    network.wait(lambda: len(lists) == len(clouds) == len(crowds) == 40, "a list for each stamp")

    assert all([person.name for person in each.people] == ["1", "2"] for each in crowds)
    standing = [each.people[0] for each in crowds]
    assert standing[-1].position.y - standing[0].position.y > 1.0
    assert max(np.hypot(each.velocity.x, each.velocity.y) for each in standing) < 0.01
    for tick, cloud in enumerate(clouds):
        points = points_of(cloud)[:, :2] + np.array([SPEED * tick / 10, 0])
        around = points[points[:, 1] > 0]
        assert around.mean(axis=0) == pytest.approx(people(0)[0, :2], abs=0.02)
    network.next_report(node)
    assert {status.level for status in node.reports[-1].values()} == {b"\0"}
    assert node.values("parameters")["marker_shape"] == "box"


def test_clones_with_one_file_share_their_people(network):
    pytest.importorskip("vision_msgs.msg")
    names = ("r1", "r2")
    more = {f"{name}.topic": f"/{name}/track_fuser/tracks" for name in names}
    more |= {"sensors": ["legs", "camera", *names], "output_frame": "map"}
    lists = [network.listen(more[f"{name}.topic"], TRACK_ARRAY) for name in names]
    nodes = [start(network, name, more) for name in names]
    robots = zip(
        robot(100, lambda time: [[0.0, 5.0, 0.0]]),
        robot(100, lambda time: [[0.0, 9.0, 0.0]], Transform.planar(0, 14, 0)),
        strict=True,
    )

    def send():
        for _ in range(4):
            for name, (_, topic, message) in zip(names, next(robots), strict=True):
                network.publish(f"/{name}/{topic.lstrip('/')}", message)

    def seen(each):
        return each and sorted((round(t.y), t.sources[-1].sensor) for t in each[-1].tracks)

    wanted = [[(5, "legs"), (9, "/r2/legs")], [(5, "/r1/legs"), (9, "legs")]]
    network.wait(lambda: [*map(seen, lists)] == wanted, "both people", meanwhile=send, period=0.1)
    assert "input r1" not in nodes[0].reports[-1] and "input r1" in nodes[1].reports[-1]

"""Robots' bags through `inspect` and `replay`, alone and in fleets."""

import numpy as np
import pytest
import yaml

from fusion_nodes.files.parameter_file import read_sections
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.ros.bags.writer import write_bag
from fusion_nodes.ros.plain import plain_factory
from fusion_nodes.streams.stamps import nanoseconds
from fusion_nodes.tracks import Tracks
from fusion_nodes.tracks.core.tracks import Contribution
from fusion_nodes.tracks.io.messages import tracks_from_message, tracks_to_message
from test.support.driver import levels_of
from test.support.robots import SPEED, START, example, people, pose_array, robot
from test.support.runs import command, read

SECOND_ROBOT = Transform.planar(10, 0, np.pi)
SHARED, FIRST_ONLY, SECOND_ONLY = [5.0, 1.0], [-3.0, 2.0], [12.0, -3.0]


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("FUSION_NODES_DEBUG", "1")


def record(robots):
    sent = [
        (t, f"{name}/{topic.lstrip('/')}", m) for name in robots for t, topic, m in robots[name]
    ]
    with write_bag("bag") as bag:
        for time, topic, message in sorted(sent, key=lambda each: each[0]):
            bag.write(topic, START + nanoseconds(time + (0 if "/tf" in topic else 0.03)), message)


def two_robots(second_dies=np.inf):
    def second_sees(time):
        return [[*SHARED, 0], [*SECOND_ONLY, 0], [SPEED * time + 0.15, 0.1, 0]]

    first = robot(4, lambda time: [[*SHARED, 0], [*FIRST_ONLY, 0]])
    second = robot(4, second_sees, SECOND_ROBOT)
    record({"/r1": first, "/r2": (m for m in second if m[0] < second_dies or m[1] == "/tf")})


def replay_clones(**changed):
    given = example(sensors=["legs", "camera", "r1", "r2"], output_frame="map") | changed
    given |= {f"{name}.topic": f"/{name}/track_fuser/tracks" for name in ("r1", "r2")}
    with open("p.yaml", "w") as file:
        yaml.safe_dump({"/**/track_fuser": {"ros__parameters": given}}, file)
    assert command("replay", "bag", "-o", "out", "--params-file", "p.yaml") == 0
    return [read("out", f"/{name}/track_fuser/tracks") for name in ("r1", "r2")]


def places(message):
    return sorted(tracks_from_message(message).mean[:, :2].round(1).tolist())


def last_levels(name):
    reports = (m for m in read("out", "/diagnostics") if m.status[0].hardware_id.startswith(name))
    return levels_of([*reports][-1])


@pytest.mark.parametrize("changed", [{}, {"robot_radius": 0.0}, {"rate": 20.0}])
def test_clones_share_a_file_see_all_and_are_no_obstacle_to_themselves(changed):
    two_robots()
    first, second = replay_clones(**changed)
    assert all(places(each) == [FIRST_ONLY, SHARED, SECOND_ONLY] for each in first[5:])
    assert places(second[-1]) == [FIRST_ONLY, [1.3, 0.1], SHARED, SECOND_ONLY]
    assert len({track.id for each in first for track in each.tracks}) == 3
    names = {tuple(source.sensor for source in track.sources) for track in first[-1].tracks}
    own, theirs = ("camera", "legs"), ("/r2/camera", "/r2/legs")
    assert names == {own, theirs, theirs + own}
    assert not any(last_levels("r1").values()) and not any(last_levels("r2").values())


@pytest.mark.parametrize("frame", ["odom", "base_link", "laser"])
def test_a_peers_own_frames_are_refused(capsys, frame):
    two_robots()
    first, _ = replay_clones(output_frame=frame)
    assert {len(each.tracks) for each in first} == {2}
    assert f"another robot, whose frame '{frame}' is not this" in capsys.readouterr().err


@pytest.mark.parametrize("rate", [0.0, 20.0])
def test_a_peer_does_not_stand_in_for_dead_sensors(rate):
    two_robots(second_dies=1.0)
    first, second = replay_clones(rate=rate)
    assert [each[-1].header.stamp.sec for each in (first, second)] == [1003, 1001]
    assert places(first[-1]) == [FIRST_ONLY, SHARED]
    assert (last_levels("r1")["output"], last_levels("r2")["output"]) == (0, 2)


def inspect_and_replay():
    assert command("inspect", "bag", "--write-params", "p.yaml") == 0
    assert command("replay", "bag", "-o", "out", "--params-file", "p.yaml") == 0
    return read_sections("p.yaml")


def test_inspect_gives_each_robot_its_fuser():
    two_robots()
    sections = inspect_and_replay()
    assert list(sections) == ["/r1/track_fuser", "/r2/track_fuser"]
    assert sections["/r1/track_fuser"]["sensors"] == sections["/r2/track_fuser"]["sensors"]
    counts = [len(read("out", f"{node}/tracks")[-1].tracks) for node in sections]
    assert counts == [2, 3]


def test_inspect_of_a_nav2_robot(capsys):
    def with_bystanders():
        for time, topic, message in robot(3, jump_at=1.0):
            yield time, topic, message
            if topic == "legs":
                stamp, seen = START + nanoseconds(time), people(time)[:, :2]
                fused = Tracks.of(seen, np.eye(2), sources=[(Contribution("a", "", stamp),)] * 2)
                yield time, "renamed/tracks", tracks_to_message(plain_factory, stamp, "odom", fused)
                copy = Tracks.of([(p.position.x, p.position.y) for p in message.poses])
                yield time, "converted", tracks_to_message(plain_factory, stamp, "laser", copy)
                yield time, "particlecloud", pose_array(stamp, "map", seen + 1)

    record({"": with_bystanders()})
    given = inspect_and_replay()["/**/track_fuser"]
    assert given["sensors"] == ["camera", "legs"] and "max_delay" not in given
    assert (given["fixed_frame"], given["output_frame"]) == ("odom", "base_link")
    assert "/renamed/tracks is left out, since it is a fuser's output" in capsys.readouterr().out
    assert {t.id for each in read("out", "/track_fuser/tracks") for t in each.tracks} == {"1", "2"}

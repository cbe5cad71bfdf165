"""The fuser on an indoor robot: Nav2's outputs, dead sensors, and changes of parameters."""

import numpy as np
import pytest
from scipy.spatial import ConvexHull, KDTree

from fusion_nodes.errors import InputError
from fusion_nodes.ros.plain import type_name_of
from fusion_nodes.streams.stamps import nanoseconds
from fusion_nodes.streams.status import ERROR, OK, STALE, WARN
from fusion_nodes.tracks import Tracks
from fusion_nodes.tracks.io import nav2
from test.support.driver import Driven, levels_of
from test.support.markers import checked_markers
from test.support.robots import SPEED, START, detections, example, people, points_of, pose_array
from test.support.robots import robot as messages

SQUARE = "[[0.5, .3], [-0.5, 0.3], [-0.5, -0.3], [0.5, -0.3]]"


class Robot(Driven):
    def __init__(self, **changed):
        super().__init__("track_fuser", example(**changed))
        self.heard = {}

    def play(self, sent, since=0.0, until=np.inf):
        for time, topic, message in sent:
            if since <= time < until:
                now = START + nanoseconds(time)
                self._keep(self.receive(topic, message, type_name_of(message), now))
                self._keep(self.tick(now))
        return self

    def wait(self, since, until):
        for time in np.arange(since, until, 0.2):
            self.runner.beat(START + nanoseconds(time))
            self._keep(self.tick(START + nanoseconds(time)))

    def _keep(self, published):
        for topic, message in published:
            self.heard.setdefault(topic, []).append(message)

    @property
    def ids(self):
        return [[track.id for track in each.tracks] for each in self.heard["~/tracks"]]

    @property
    def levels(self):
        return levels_of(self.heard["/diagnostics"][-1])


def test_a_sound_robot_gives_people_and_obstacles_and_only_ok():
    node = Robot(publish_people=True).play(messages(7))
    assert {level for each in node.heard["/diagnostics"] for level in levels_of(each).values()} == {
        OK
    }
    stands, walks = node.heard["people"][-1].people
    assert [stands.name, walks.name] == node.ids[-1] == ["1", "2"]
    assert [walks.position.x, walks.position.y] == pytest.approx(people(6.9)[1, :2], abs=0.02)
    assert [stands.velocity.y, walks.velocity.y] == pytest.approx([0, -0.8], abs=0.02)
    cloud = node.heard["~/obstacles"][-1]
    points = points_of(cloud) + np.array([SPEED * 6.9, 0, 0])
    assert cloud.header.frame_id == "base_link" and points[:, 2] == pytest.approx(0.3)
    swept = points[points[:, 1] < -1, 1] - walks.position.y
    assert 0.35 < swept.max() < 0.6 and swept.min() == pytest.approx(-swept.max() - 0.8, abs=0.03)


def test_an_obstacle_is_the_sum_of_body_region_and_path_and_has_no_gap():
    covariance = np.diag([0.04, 0.01, 0.01, 0.01, 0.01, 1, 1])
    box = Tracks.of([[10, 5, np.pi / 2, 2, 1, 3, 0]], covariance, labels=["car"])
    points = nav2.obstacle_points(box, 0.5, 0.05)
    assert points.min(axis=0) == pytest.approx([9 - 0.4895, 3 - 0.2448], abs=0.005)
    assert points.max(axis=0) == pytest.approx([12.5 + 0.4895, 7 + 0.2448], abs=0.005)
    assert KDTree(points).query(points, 3)[0].max() <= 0.05 + 1e-9
    centres = np.random.default_rng(0).multivariate_normal([10, 5], covariance[:2, :2], 2000)
    corners = centres[:, None] + [[-1, -2], [-1, 2], [2.5, 2], [2.5, -2]]
    sides = ConvexHull(points).equations
    assert 0.94 < (corners @ sides[:, :2].T + sides[:, 2] <= 0).all(axis=(1, 2)).mean() < 0.965


def test_a_cloud_of_a_vague_crowd_is_bounded():
    crowd = Tracks.of(np.arange(2000.0).reshape(-1, 2), 1e6 * np.eye(2))
    assert len(nav2.obstacle_points(crowd, 1.0, 0.001)) <= nav2.MAX_POINTS + 2000
    alone = nav2.obstacle_points(crowd.select([0]), 1.0, 0.05) - [0, 1]
    assert set(np.hypot(*alone.T).round(1)) == {0.3, 3.3}


def alone(places, labels=None, duration=1.0):
    for time, topic, message in messages(duration):
        stamp = START + nanoseconds(time)
        if topic == "legs":
            message = pose_array(stamp, "base_link", [] if labels else places)
        elif topic == "camera/detections":
            message = detections(stamp, "base_link", places if labels else [], labels or [])
        yield time, topic, message


def test_only_the_chosen_labels_and_the_unlabelled_are_published():
    labels = ["Pedestrian", "chair", "", "forklift"]
    node = Robot(labels=["person", "Forklift"], publish_people=True)
    node.play(alone([[3, 3 * y, 0] for y in range(4)], labels))
    assert sorted(t.label for t in node.heard["~/tracks"][-1].tracks) == sorted(
        {*labels} - {"chair"}
    )
    assert sorted(round(each.position.y) for each in node.heard["people"][-1].people) == [0, 6]


@pytest.mark.parametrize(("given", "kept"), [({}, [0.45, 0.4]), ({"footprint": SQUARE}, [0.4])])
def test_the_robots_own_footprint_is_left_out(given, kept):
    node = Robot(output_frame="base_link", **given).play(
        alone([[0.1, 0], [0.45, 0], [0, -0.4]], None, 0.1)
    )
    assert [np.hypot(t.x, t.y) for t in node.heard["~/tracks"][-1].tracks] == pytest.approx(kept)


@pytest.mark.parametrize("text", ["[[0, 0], [1, 1]]", "0.3", "[[0, 0], [1], [1, 1]]", "[[", "x"])
def test_a_bad_footprint_is_refused(text):
    with pytest.raises(InputError, match="three or more corners"):
        Robot(footprint=text)


@pytest.mark.parametrize("rate", [0.0, 20.0])
def test_an_empty_room_gives_empty_lists_and_dead_sensors_give_none(rate):
    empty = Robot(rate=rate).play(alone([], duration=2))
    assert empty.ids[-1] == [] and not len(points_of(empty.heard["~/obstacles"][-1]))
    assert set(empty.levels.values()) == {OK}
    empty.wait(2, 5)
    assert (empty.levels["input legs"], empty.levels["output"]) == (WARN, ERROR)

    node = Robot(rate=rate).play(messages(2))
    node.play((each for each in messages(5) if each[1] == "/tf"), since=2)
    assert all(node.ids[3:]) and all(cloud.width for cloud in node.heard["~/obstacles"][3:])
    assert (node.levels["input legs"], node.levels["output"]) == (STALE, ERROR)
    assert "never sent an empty list" in node.heard["/diagnostics"][-1].status[0].message
    assert [len(checked_markers(each)) > 0 for each in node.heard["~/markers"][-2:]] == [1, 0]
    node.play(messages(8), since=5)
    assert len(node.ids[-1]) == 2 and node.levels["output"] == OK


def test_one_dead_sensor_is_no_error():
    node = Robot().play(each for each in messages(4) if each[1] != "legs" or each[0] < 1)
    assert len(node.ids[-1]) == 2 and (node.levels["input legs"], node.levels["output"]) == (
        STALE,
        OK,
    )


@pytest.mark.parametrize("rate", [0.0, 20.0])
def test_with_no_transform_there_is_no_list(rate):
    node = Robot(rate=rate).play(each for each in messages(5) if each[1] != "/tf" or each[0] < 1)
    assert node.heard["~/tracks"][-1].header.stamp.sec <= 1001 and node.ids[-1]
    assert node.levels["output"] == ERROR and not checked_markers(node.heard["~/markers"][-1])


def test_a_list_with_no_usable_row_is_not_an_empty_room():
    node = Robot(sensors=["legs"]).play(alone([[np.nan, 1]], duration=3))
    assert "~/tracks" not in node.heard and node.levels["output"] == ERROR


@pytest.mark.parametrize("rate", [0.0, 20.0])
@pytest.mark.parametrize(
    "change",
    [
        {"marker_shape": "box"},
        {"gate": 20.0, "max_delay": 0.2, "legs.position_sd": 0.1},
        {"output_frame": "map"},
        {"sensors": ["legs"]},
        {"sensors": ["added", "legs", "camera"], "max_delay": 0.0},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_change_of_parameters_keeps_ids_and_leaves_no_gap(change, rate):
    def third_comes_first(time):
        return [[1.0, 5.0, 0.0]] if time < 0.5 else people(time)

    sent = list(messages(3, third_comes_first))
    unchanged, node = Robot(rate=rate).play(sent), Robot(rate=rate).play(sent, until=2)
    node.change(change)
    node.play(sent, since=2)
    assert node.ids == unchanged.ids and node.ids[-1] == ["2", "3"]
    assert node.pipeline.fuser.parameters.gate == change.get("gate", 30.0)
    assert not node.rejections.total


@pytest.mark.parametrize(
    "change",
    [{"fixed_frame": "map"}, {"fixed_frame": "", "output_frame": "base_link"}],
)
def test_tracks_are_not_carried_into_another_fixed_frame(change):
    node = Robot().play(messages(1))
    node.change(change)
    assert not len(node.pipeline.fuser.objects)
    assert len(node.play(messages(2), since=1).ids[-1]) == 2


def test_time_may_go_back_just_after_a_change():
    node = Robot().play(messages(4))
    node.change({"max_delay": 0.2})
    node.play(messages(1))
    assert node.heard["~/tracks"][-1].header.stamp.sec == 1000

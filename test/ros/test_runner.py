import pytest

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.ros.common import header_message, tf_message
from fusion_nodes.ros.pipeline import Pipeline, Result
from fusion_nodes.ros.plain import plain_factory
from fusion_nodes.ros.ports import Output, resolve_topic
from fusion_nodes.ros.runner import INTERNAL_ERROR
from fusion_nodes.streams.stamps import nanoseconds as ns
from test.support.driver import Driven

POINT = "geometry_msgs/msg/PointStamped"


X = Output("~/x", POINT, lambda factory, stamp, frame, x: (stamp, x))


class ShifterPipeline(Pipeline):
    """The smallest pipeline: it gives each point's x in the frame `map`."""

    node_name = "shifter"

    def __init__(self, settings, rejections, transforms):
        super().__init__(settings, rejections, transforms)
        self.inputs = [self.sensor("a", "a/point", {POINT: lambda message: 1 / message.point.x})]
        self.outputs, self.needs_transforms, self.resets = [X], True, 0

    def ready(self, item):
        return self.transforms.can_lookup("map", item.frame, item.stamp)

    def step(self, step):
        shift = self.transforms.lookup("map", step.items[0].frame, step.stamp).translation[0]
        yield Result(X, step.stamp, "map", 1 / step.items[0].data + shift)

    def reset(self):
        self.resets += 1


class Shifter(Driven):
    def __init__(self, resilient=False, **given):
        self.lines = []
        super().__init__(ShifterPipeline, given, log=self.lines.append, resilient=resilient)

    def send(self, time, frame="map", x=1.0, arrival=None):
        message = plain_factory(POINT)(header=header_message(plain_factory, ns(time), frame))
        message.point.x = x
        published = self.receive("a/point", message, arrival=arrival and ns(arrival))
        return [result for _, result in published]

    def diagnose(self, time, **options):
        diagnostics = dict(self.tick(ns(time), **options))["/diagnostics"]
        return {status.name.split(": ")[1]: status for status in diagnostics.status}


def placed(time, x):
    return tf_message(plain_factory, ns(time), "map", [("base", Transform.planar(x, 0, 0))])


def test_time_offset_and_arrival_stamps():
    assert Shifter(**{"a.time_offset": -0.25}).send(10) == [(ns(9.75), 1.0)]
    assert Shifter(**{"a.stamp_by_arrival": True}).send(0, arrival=77) == [(ns(77), 1.0)]


def test_a_measurement_is_used_when_its_transform_comes():
    pipeline = Shifter()
    pipeline.receive("/tf", placed(9.9, 4.0))
    assert pipeline.send(10, "base") == []
    assert pipeline.receive("/tf", placed(10.1, 6.0)) == [("~/x", (ns(10), 6.0))]


def test_a_missing_transform_is_logged_with_both_frames_once_in_ten_seconds():
    pipeline = Shifter()
    for index in range(150):
        assert pipeline.send(10 + index / 10, "base", arrival=10 + index / 10) == []
        pipeline.tick(ns(10 + index / 10))
    assert [line.partition(":")[0] for line in pipeline.lines] == ["a", "output"] * 2
    assert all("'base' to 'map'" in line for line in pipeline.lines)


def test_a_transform_that_is_none_costs_only_itself():
    pipeline, message = Shifter(), placed(0, 2.0)
    broken = placed(0, 9.0).transforms[0]
    broken.transform.rotation.w = 0.0
    message.transforms.append(broken)
    pipeline.receive("/tf_static", message)
    assert pipeline.send(10, "base") == [(ns(10), 3.0)]
    assert "quaternion" in pipeline.diagnose(10)["refused"].message


def test_transforms_and_refusals_outlive_a_change_of_parameters():
    node = Shifter()
    node.receive("/tf_static", placed(0, 2.0))
    node.receive("a/point", placed(0, 2.0), "tf2_msgs/msg/TFMessage")
    node.runner.install(node.runner.build({"a.time_offset": 1.0}))
    assert node.send(10, "base") == [(ns(11), 3.0)]
    assert node.rejections.total == 1


def test_a_silent_input_a_misspelt_name_and_a_missing_clock_are_reported():
    pipeline = Shifter(max_dealy=1.0)
    assert pipeline.diagnose(0)["input a"].level == b"\0"
    assert "/clock" in pipeline.diagnose(0, clock_stalled=True)["clock"].message
    statuses = pipeline.diagnose(3)
    assert (statuses["input a"].level, "a/point" in statuses["input a"].message) == (b"\3", True)
    assert statuses["output"].level == b"\2"
    assert "did you mean max_delay" in statuses["parameters"].message


def test_a_fault_of_our_own_is_counted_and_the_pipeline_goes_on():
    pipeline = Shifter(resilient=True)
    assert pipeline.send(10, x=0.0) == []
    assert (pipeline.rejections.counts, pipeline.pipeline.resets) == ({("a", INTERNAL_ERROR): 1}, 1)
    assert pipeline.send(10.1) == [(ns(10.1), 1.0)]


@pytest.mark.parametrize(
    ("given", "cause"), [({"a.type": "std_msgs/String"}, POINT), ({"a.topic": "1 x"}, "valid")]
)
def test_a_bad_topic_or_type_is_refused_at_the_start(given, cause):
    with pytest.raises(InputError, match=cause):
        Shifter(**given)


@pytest.mark.parametrize(
    ("topic", "namespace", "full"),
    [("a", "", "/a"), ("a", "/car/", "/car/a"), ("/a", "car", "/a"), ("~/a", "car", "/car/n/a")],
)
def test_topics_resolve_as_in_ros(topic, namespace, full):
    assert resolve_topic(topic, namespace, "n") == full

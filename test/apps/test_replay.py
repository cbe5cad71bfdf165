import itertools
import tracemalloc

import pytest

from fusion_nodes.apps.replay.nodes import INPUT_TYPES
from fusion_nodes.resources import EXAMPLE_RIG
from fusion_nodes.ros.bags.reader import BagReader
from fusion_nodes.streams.stamps import SECOND
from test.support import streams
from test.support.runs import bag_of, command, read

FUSED = "/track_fuser/tracks"


def parameters(folder, text):
    (folder / "p.yaml").write_text(text)
    return "--params-file", folder / "p.yaml"


def test_each_estimator_with_input_gives_what_its_pipeline_gives(tmp_path, capsys):
    cases = {
        FUSED: ("track_fuser", streams.tracks),
        "/av_localiser/sources": ("av_localiser", streams.people),
        "/pose_estimator/estimate": ("pose_estimator", streams.pairings),
    }
    bag = bag_of(tmp_path / "in", itertools.chain(*(make(8) for _, make in cases.values())))
    flags = parameters(tmp_path, "/**: {ros__parameters: {rig: '" + EXAMPLE_RIG + "'}}")
    assert command("replay", bag, "-o", tmp_path / "out", *flags) == 0
    for topic, (node, make) in cases.items():
        published = streams.play(streams.pipeline_of(node), make(8))
        expected = [m for name, m in published if name == "~/" + topic.split("/")[-1]]
        assert len(expected) == 8
        assert read(tmp_path / "out", topic)[:8] == expected
    assert f"8 on {FUSED}" in capsys.readouterr().out
    assert "/track_fuser/markers" not in BagReader(tmp_path / "out").topics


def test_replaying_the_result_gives_the_result_again(tmp_path):
    bag = bag_of(tmp_path / "in", streams.tracks(10, motion="/tf"))
    flags = parameters(tmp_path, "track_fuser: {ros__parameters: {fixed_frame: odom}}")
    assert command("replay", bag, "-o", tmp_path / "a", *flags) == 0
    assert command("replay", tmp_path / "a", "-o", tmp_path / "b", "--markers", *flags) == 0
    assert read(tmp_path / "a", FUSED) == read(tmp_path / "b", FUSED)
    assert len(read(tmp_path / "b", "/track_fuser/markers")) == 10


def test_a_renamed_node_in_a_namespace(tmp_path, capsys):
    bag = bag_of(tmp_path / "in", streams.tracks(3), "/car")
    flags = parameters(tmp_path, "/car/front: {ros__parameters: {max_delay: 1, gaet: 9.0}}")
    words = ("replay", bag, "-o", tmp_path / "out", "--namespace", "car", *flags)
    assert command(*words) == 2
    assert "--node-name" in capsys.readouterr().err
    assert command(*words, "--node-name", "front") == 0
    assert "did you mean gate" in capsys.readouterr().err
    assert len(read(tmp_path / "out", "/car/front/tracks")) == 3


def test_fusers_cascade(tmp_path):
    bag = bag_of(tmp_path / "in", streams.tracks(5))
    second = "second: {ros__parameters: {sensors: [first], first: {topic: first/tracks}}}"
    nodes = ("--node", "track_fuser:second", "--node", "track_fuser:first")
    assert (
        command("replay", bag, "-o", tmp_path / "out", *nodes, *parameters(tmp_path, second)) == 0
    )
    lists = read(tmp_path / "out", "/second/tracks")
    assert [len(each.tracks) for each in lists] == [3] * 5
    assert {source.sensor for source in lists[-1].tracks[0].sources} == {"sensor_a", "sensor_b"}


def test_a_front_end_feeds_its_estimator(tmp_path):
    bag = bag_of(tmp_path / "in", streams.clouds(1))
    nodes = ("--node", "pose_estimator", "--node", "patch_matcher")
    given = parameters(tmp_path, f"/patch_matcher:\n  ros__parameters:\n    model: {streams.PART}")
    assert command("replay", bag, "-o", tmp_path / "out", *nodes, *given) == 0
    assert len(read(tmp_path / "out", "/pose_estimator/estimate")) == 1
    assert "/points" not in BagReader(tmp_path / "out").topics


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("/**: {ros__parameters: {sensors: [x]}}", "inspect"),
        ("track_fuser: {ros__parameters: {gate: -1}}", "parameter gate"),
    ],
)
def test_a_replay_that_cannot_work_says_why_and_writes_nothing(tmp_path, capsys, text, cause):
    bag = bag_of(tmp_path / "in", streams.tracks(3))
    assert command("replay", bag, "-o", tmp_path / "out", *parameters(tmp_path, text)) == 2
    error = capsys.readouterr().err
    assert (cause in error, error.count("\n")) == (True, 1)
    assert not (tmp_path / "out").exists()


def test_a_bad_track_is_counted_or_with_strict_fails(tmp_path, capsys):
    messages = list(streams.tracks(3))
    messages[2][1].tracks[0].x = float("nan")
    bag = bag_of(tmp_path / "in", messages)
    assert command("replay", bag, "-o", tmp_path / "out", "--strict") == 2
    assert not (tmp_path / "out").exists()
    assert command("replay", bag, "-o", tmp_path / "out") == 0
    assert "sensor_a: 1 × " in capsys.readouterr().err


def test_memory_does_not_grow_with_the_bag(tmp_path):
    def peak(frames):
        bag = bag_of(tmp_path / f"in{frames}", streams.images(frames))
        tracemalloc.start()
        assert command("replay", bag, "-o", tmp_path / "out", "--node", "blob_extractor") == 0
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    peak(1)
    # The longer bag holds 720 kB more.
    assert peak(1000) < peak(100) + 200_000


def sensors_of_last_list(bag, topic=FUSED):
    return {source.sensor for source in read(bag, topic)[-1].tracks[0].sources}


def test_a_sensor_that_returns_counts_at_once_if_recorded_with_the_other(tmp_path):
    messages = list(streams.tracks(20))
    bag = bag_of(tmp_path / "in", [*messages[::2], messages[-1]])
    assert command("replay", bag, "-o", tmp_path / "out", "--strict") == 0
    assert sensors_of_last_list(tmp_path / "out") == {"sensor_a", "sensor_b"}


def test_max_delay_alone_is_the_remedy_for_a_topic_recorded_late(tmp_path):
    def recorded(index, topic, stamp):
        return stamp + 2 * SECOND * (topic == "sensor_b/tracks")

    bag = bag_of(tmp_path / "in", streams.tracks(5), recorded=recorded)
    flags = parameters(tmp_path, "/**: {ros__parameters: {max_delay: 3}}")
    assert command("replay", bag, "-o", tmp_path / "out", "--strict", *flags) == 0
    assert sensors_of_last_list(tmp_path / "out") == {"sensor_a", "sensor_b"}


@pytest.mark.parametrize("namespace", ["", "car"])
def test_transforms_may_be_in_a_namespace(tmp_path, capsys, namespace):
    messages = [(topic.lstrip("/"), m) for topic, m in streams.tracks(3, motion="/tf")]
    bag = bag_of(tmp_path / "in", messages, "/car")
    given = "fixed_frame: odom, sensors: [a], a.topic: /car/sensor_a/tracks"
    flags = parameters(tmp_path, "/**: {ros__parameters: {" + given + "}}")
    words = "-o", tmp_path / "out", "--namespace", namespace, "--strict", *flags
    assert command("replay", bag, *words) == 0
    assert "using /car/tf" in capsys.readouterr().err
    assert len(read(tmp_path / "out", "/car/tf")) == 3


def test_the_localiser_is_refused_without_a_rig(tmp_path, capsys):
    bag = bag_of(tmp_path / "in", streams.people(1))
    assert command("replay", bag, "-o", tmp_path / "out") == 2
    assert "no rig is named" in capsys.readouterr().err


@pytest.mark.parametrize("node", INPUT_TYPES)
def test_the_types_known_beforehand_are_those_that_the_pipeline_takes(node):
    ports = [port for port in streams.pipeline_of(node).pipeline.inputs if port.required]
    assert {name.split("/")[-1] for p in ports for name in p.types} == set(INPUT_TYPES[node])

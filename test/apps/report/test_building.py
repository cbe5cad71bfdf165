"""What goes into the report of a replayed bag."""

import pytest

from fusion_nodes.apps.report import playback
from fusion_nodes.apps.report.build import build_report
from fusion_nodes.errors import InputError
from fusion_nodes.streams.stamps import SECOND
from test.support import streams
from test.support.runs import bag_of, command


def replayed(folder, messages, parameters="/**: {ros__parameters: {max_delay: 0.3}}", *words):
    """Return the result of messages that were recorded 50 ms apart."""
    bag = bag_of(folder / "in", messages, recorded=lambda i, *_: streams.START + i * SECOND // 20)
    (folder / "p.yaml").write_text(parameters)
    flags = "--params-file", folder / "p.yaml", *words
    assert command("replay", bag, "-o", folder / "out", *flags) == 0
    return folder / "out"


def shapes_by_layer(scene):
    return {layer.name: [len(each) for each in layer.frames.values()] for layer in scene.layers}


def with_truth(frames, frame_id="base"):
    for (topic, message), (_, copy) in zip(*(streams.tracks(frames) for _ in "ab"), strict=True):
        yield topic, message
        if topic == "sensor_a/tracks":
            copy.header.frame_id = frame_id
            yield "track_fuser/truth", copy


@pytest.mark.parametrize("clock", ["time_offset: 90", "stamp_by_arrival: true"])
def test_a_sensor_on_its_own_clock_is_drawn_when_it_was_fused(tmp_path, clock):
    messages = list(streams.tracks(4))
    for _, message in messages[1::2]:
        message.header.stamp.sec -= 90
    run = replayed(tmp_path, messages, "/**: {ros__parameters: {sensor_b: {" + clock + "}}}")
    [scene] = build_report([run]).scenes
    assert shapes_by_layer(scene)["/sensor_b/tracks"] == [3] * 4


def test_a_bag_that_loops_is_drawn_and_scored_once(tmp_path):
    [once] = build_report([replayed(tmp_path, with_truth(15))]).scenes
    [twice] = build_report([replayed(tmp_path, [*with_truth(15), *with_truth(15)])]).scenes
    assert shapes_by_layer(twice) == shapes_by_layer(once)
    assert twice.scores == once.scores != {}


def test_each_fuser_of_a_cascade_shows_its_own_inputs(tmp_path):
    second = "second: {ros__parameters: {sensors: [first]}}"
    nodes = "--node", "track_fuser:first", "--node", "track_fuser:second"
    report = build_report([replayed(tmp_path, streams.tracks(2), second, *nodes)])
    assert [list(shapes_by_layer(scene)) for scene in report.scenes] == [
        ["/sensor_a/tracks", "/sensor_b/tracks", "/first/tracks"],
        ["/first/tracks", "/second/tracks"],
    ]


def test_truth_in_another_frame_or_of_another_kind_is_not_scored(tmp_path):
    run = replayed(tmp_path, with_truth(2, "map"))
    [scene] = build_report([run]).scenes
    assert (scene.scores, "'map'" in scene.unscored) == ({}, True)
    (tmp_path / "people.csv").write_text("time,track_id,x,y,z\n100,1,0,0,0")
    with pytest.raises(InputError, match="holds positions"):
        build_report([run], [tmp_path / "people.csv"])


def test_a_long_run_is_thinned_before_it_is_drawn_but_scored_in_full(tmp_path, monkeypatch):
    monkeypatch.setattr(playback, "MAX_FRAMES", 3)
    [scene] = build_report([replayed(tmp_path, with_truth(12))]).scenes
    assert list(shapes_by_layer(scene).values()) == [[3] * 3] * 4
    assert (playback.playback(scene)["every"], len(scene.errors)) == (4, 36)


@pytest.mark.parametrize("time", [-1, 3_000_000_000])
def test_tables_may_share_a_name_and_have_times_that_no_stamp_holds(tmp_path, time):
    tables = [tmp_path / sensor / "t.csv" for sensor in "ab"]
    for table in tables:
        table.parent.mkdir()
        table.write_text(f"time,track_id,x,y,sd_x,sd_y\n{time},1,0,0,1,1")
    assert command("fuse-tracks", *tables, "-o", tmp_path / "fused.csv") == 0
    [scene] = build_report([*tables, tmp_path / "fused.csv"]).scenes
    assert [list(layer.frames) for layer in scene.layers] == [[time * SECOND]] * 3


@pytest.mark.parametrize("text", ["[]", "{", "9" * 5000], ids=["list", "cut", "digits"])
def test_a_file_that_is_no_health_file_is_refused(tmp_path, text):
    (tmp_path / "health.json").write_text(text)
    with pytest.raises(InputError, match="--health"):
        build_report([replayed(tmp_path, streams.tracks(1))], health=[tmp_path / "health.json"])

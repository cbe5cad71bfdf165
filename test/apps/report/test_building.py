"""What goes into the report of a replayed bag."""

import json
import math

import numpy as np
import pytest

from fusion_nodes.apps.report import failures, scenes
from fusion_nodes.apps.report.build import build_report
from fusion_nodes.apps.report.setups import Given
from fusion_nodes.audiovisual.io.tables import write_blobs, write_delays
from fusion_nodes.audiovisual.simulation.room import simulate_room
from fusion_nodes.errors import InputError
from fusion_nodes.files.rig_file import read_rig
from fusion_nodes.resources import EXAMPLE_RIG, resolve_path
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
    counts = shapes_by_layer(scene)["/sensor_b/tracks"]
    assert len(counts) >= 4 and set(counts) == {3}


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
    (tmp_path / "parts.csv").write_text("time,x,y,z,qx,qy,qz,qw\n100,0,0,0,0,0,0,1")
    with pytest.raises(InputError, match="holds poses"):
        build_report([run], [tmp_path / "parts.csv"])


def test_truth_as_points_and_the_cutoff_are_taken_as_by_evaluate(tmp_path):
    fused = table(tmp_path / "f.csv", "time,track_id,x,y,sources", [(0, 1, 9, 0, "a:1")])
    truth = table(tmp_path / "t.csv", "time,track_id,x,y,z", [(0, 1, 0, 0, 1)])
    for cutoff, matched in ((None, 0), (10.0, 1)):
        [scene] = build_report([fused], [truth], Given(cutoff=cutoff)).scenes
        assert scene.scores["matched"] == matched


def test_a_long_run_is_thinned_before_it_is_drawn_but_scored_in_full(tmp_path, monkeypatch):
    monkeypatch.setattr(scenes, "MAX_FRAMES", 3)
    [scene] = build_report([replayed(tmp_path, with_truth(12))]).scenes
    worst = {moment.stamp for moment in scene.failures.worst}
    thinned = {streams.START + step * SECOND // 10 for step in (0, 4, 8, 11)}
    assert set(scene.stamps) == thinned | worst
    assert list(shapes_by_layer(scene).values()) == [[3] * len(scene.stamps)] * 4
    assert (scene.every, len(scene.failures.dots), scene.scores["matched"]) == (4, 36, 36)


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


def table(path, header, rows):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    return path


def test_thinning_keeps_every_spike_and_misses_and_false_tracks_show(tmp_path, monkeypatch):
    monkeypatch.setattr(failures, "MAX_ERRORS", 30)
    spikes = {17: 0.72, 101: 1.5, 150: 3.0}
    rows = [(n / 10, "a", spikes.get(n, 0.1), 0, 1, 1, "s:1") for n in range(200) if n != 60]
    rows.append((8.0, "ghost", 50, 0, 1, 1, "s:2"))
    fused = table(tmp_path / "fused.csv", "time,track_id,x,y,sd_x,sd_y,sources", rows)
    truth = table(tmp_path / "t.csv", "time,track_id,x,y", [(n / 10, 7, 0, 0) for n in range(200)])
    [scene] = build_report([fused], [truth]).scenes
    found = scene.failures
    assert len(found.dots) <= 30 < found.total
    assert {0.72, 1.5, 3.0} <= {dot.error for dot in found.dots}
    times = {fault: [m.stamp / SECOND for m in each] for fault, each in found.counts.items()}
    assert times == {"missed": [6.0, 15.0], "false": [8.0, 15.0]}
    assert (scene.scores["missed"], scene.scores["false"]) == (2, 2)
    assert [(m.id, m.size) for m in found.worst[:3]] == [("a", 3.0), ("a", 1.5), ("a", 0.72)]
    assert 6 * SECOND in scene.stamps  # The output has no row then, yet the miss is drawn.


def test_without_truth_it_tells_what_each_sensor_added_and_how_they_agree(tmp_path):
    header, times = "time,track_id,x,y,sd_x,sd_y", [n / 10 for n in range(8)]
    both = table(
        tmp_path / "a.csv", header, [(t, n, 0, 20 * n, 1, 1) for t in times for n in (0, 1)]
    )
    one = table(tmp_path / "b.csv", header, [(t, 0, 0.4, 0, 1, 1) for t in times])
    assert command("fuse-tracks", both, one, "-o", tmp_path / "fused.csv") == 0
    [scene] = build_report([both, one, tmp_path / "fused.csv"]).scenes
    assert scene.shares == {"a": {"used": 1, "only": 0.5}, "b": {"used": 0.5, "only": 0}}
    assert scene.alone["b"]["rms_position"] == pytest.approx(0.2, abs=0.02)


def test_each_report_counts_once_among_sensors_that_take_turns(tmp_path):
    header, tables = "time,track_id,x,y,sd_x,sd_y", []
    for name, times in (("slow", range(0, 800, 100)), ("fast", range(5, 800, 20))):
        rows = [(time / 1000, 0, 0, 0, 1, 1) for time in times]
        tables.append(table(tmp_path / f"{name}.csv", header, rows))
    assert command("fuse-tracks", *tables, "-o", tmp_path / "fused.csv") == 0
    [scene] = build_report([*tables, tmp_path / "fused.csv"]).scenes
    assert {name: own["matched"] for name, own in scene.alone.items()} == {"slow": 8, "fast": 40}


def test_cameras_are_not_blamed_for_the_times_of_the_microphones(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rig = resolve_path(EXAMPLE_RIG)
    frames, later = list(simulate_room(read_rig(rig), 1.0, people=1)), SECOND // 60
    write_blobs("blobs.csv", [(f.stamp, blobs) for f in frames for blobs in f.blobs])
    write_delays("delays.csv", [(f.stamp + later, d) for f in frames for d in f.delays.values()])
    flags = "--blobs", "blobs.csv", "--delays", "delays.csv"
    assert command("localise", "--rig", rig, *flags, "-o", "fused.csv") == 0
    tables = [tmp_path / f"{name}.csv" for name in ("blobs", "delays", "fused")]
    [scene] = build_report(tables, [], Given(rig)).scenes
    assert scene.alone["cameras"]["found"] > 0.9


def test_a_kind_of_patch_is_not_scored_by_one_of_its_rival_poses(tmp_path):
    sides = [
        f"{side}_{name}"
        for side in ("model", "scene")
        for name in ["x", "y", "z", "nx", "ny", "nz"]
    ]
    header = ",".join(["time", "kind", *sides, "sd_position", "sd_direction"])
    # Turned by 180° about x, which two parallel bores cannot tell.
    rows = [(0, "cylinder", x, 0, 0, 0, 0, 1, x, 0, 0, 0, 0, -1, 0.001, 0.01) for x in (0, 0.2)]
    rows += [(0, "plane", 0, 0, 0.1, 0, 0, 1, 0, 0, -0.1, 0, 0, -1, 0.001, 0.01)]
    pairings = table(tmp_path / "pairings.csv", header, rows)
    assert command("estimate-pose", pairings, "-o", tmp_path / "poses.csv") == 0
    [scene] = build_report([pairings, tmp_path / "poses.csv"]).scenes
    assert scene.alone["cylinders"]["tilt_per_direction"] is None
    assert scene.alone["planes"]["tilt_per_direction"] == pytest.approx(0, abs=1e-3)


def test_each_sense_alone_scores_as_if_localise_had_only_that(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rig = resolve_path(EXAMPLE_RIG)
    frames = list(simulate_room(read_rig(rig), 0.6, people=1))
    write_blobs("blobs.csv", [(f.stamp, blobs) for f in frames for blobs in f.blobs])
    write_delays("delays.csv", [(f.stamp, each) for f in frames for each in f.delays.values()])
    rows = [(f.stamp / SECOND, 0, *f.positions[0]) for f in frames]
    truth, expected = table(tmp_path / "t.csv", "time,track_id,x,y,z", rows), {}
    flags = {"cameras": ["--blobs", "blobs.csv"], "microphones": ["--delays", "delays.csv"]}
    for name, own in {**flags, "fused": [*flags["cameras"], *flags["microphones"]]}.items():
        assert command("localise", "--rig", rig, *own, "-o", f"{name}.csv") == 0
        assert command("evaluate", f"{name}.csv", truth, "--json") == 0
        expected[name] = pytest.approx(json.loads(capsys.readouterr().out))
    tables = [tmp_path / f"{name}.csv" for name in ("blobs", "delays", "fused")]
    [scene] = build_report(tables, [truth], Given(rig)).scenes
    assert {**scene.alone, "fused": scene.scores} == expected
    assert list(scene.lanes) == ["1 speaks"]


def test_instances_are_drawn_apart_and_a_partial_pose_is_marked(tmp_path):
    pose = "time,object,x,y,z,qx,qy,qz,qw"
    rows = [
        (time, "nut", x, 0, 0, 0, 0, 0, 1, x, "slides along (0 0 1)" * (time == x == 1))
        for time in range(3)
        for x in (1, 2)
    ]
    found = table(tmp_path / "parts.csv", pose + ",instance,free_motions", rows)
    truth = table(tmp_path / "t.csv", pose, [row[:9] for row in rows])
    report = build_report([found], [truth])
    [scene] = report.scenes
    assert [each["text"] for each in scene.layers[-1].frames[0]] == ["nut_1", "nut_2"]
    assert scene.lanes == {"nut_1 partial": [[SECOND, 2 * SECOND]]}
    assert (scene.scores["found"], report.refused) == (6, [])


def test_boxes_bearings_and_withheld_tracks_of_tables_are_drawn(tmp_path):
    rig, times = resolve_path(EXAMPLE_RIG), [n / 10 for n in range(6)]
    rows = [(t, n, 3, 3 + 20 * n, 0.1, 0.1, 0.9 - 0.75 * n) for t in times for n in (0, 1)]
    tables = [
        table(tmp_path / "a.csv", "time,track_id,x,y,sd_x,sd_y,score", rows),
        table(tmp_path / "left.csv", "time,left,top,right,bottom", [(0, 300, 200, 340, 300)]),
        table(tmp_path / "ear.csv", "time,bearing", [(0, math.pi / 4)]),
    ]
    outputs = tmp_path / "fused.csv", tmp_path / "withheld.csv"
    flags = "--rig", rig, "-o", outputs[0], "--withheld", outputs[1]
    assert command("fuse-tracks", *tables, *flags) == 0
    [scene] = build_report([*tables, *outputs], given=Given(rig)).scenes
    layers = {layer.name: layer for layer in scene.layers}
    [box], [ray], camera = (
        *(layers[f"{n}.csv"].frames[0] for n in ("left", "ear")),
        read_rig(rig).cameras["left"],
    )
    assert camera.project(box["paths"][0][1:]) == pytest.approx(
        np.array([[300, 250], [340, 250]]), abs=0.01
    )
    assert ray["paths"][0][1][0] == pytest.approx(ray["paths"][0][1][1])
    assert layers["withheld.csv"].role == "withheld"
    assert [each["at"][:2] for each in layers["withheld.csv"].frames[0]] == [[3, 23]]


def test_a_bag_gives_each_refusal_with_its_first_example(tmp_path, capsys):
    messages = list(streams.tracks(30))
    for _, message in messages[1:6:2]:
        message.tracks[2].covariance[0] = -1.0
    run = replayed(tmp_path, messages, "/**: {ros__parameters: {input_timeout: 0.5}}")
    [(node, (source, reason, count, first))] = build_report([run]).refused
    assert (node, count) == ("track_fuser", 3)
    assert f"{source}: {count} × {reason} (first: {first})" in capsys.readouterr().err


def test_a_room_s_camera_is_drawn_where_its_correction_puts_it(tmp_path):
    rig = resolve_path(EXAMPLE_RIG)
    blobs = table(tmp_path / "blobs.csv", "time,camera,u,v", [(0, "left", 360, 288)])
    found = table(tmp_path / "positions.csv", "time,track_id,x,y,z", [(0, 1, 2, 2, 1)])
    bearings = []
    for turn in (0.0, 0.1):
        given = Given(rig, parameters=lambda node, turn=turn: {"left.correction_yaw": turn})
        [scene] = build_report([blobs, found], given=given).scenes
        [[ray]] = (layer.frames[0] for layer in scene.layers if layer.name == "left")
        x, y, _ = np.subtract(*ray["paths"][0][::-1])
        bearings.append(math.atan2(y, x))
    assert bearings[1] - bearings[0] == pytest.approx(0.1, abs=1e-3)


def test_a_table_that_needed_unrecorded_parameters_is_drawn_and_not_called_refused(tmp_path):
    sensor = table(tmp_path / "a.csv", "time,track_id,x,y,var_x,var_y", [(0, 1, 2, 3, 0, 0)])
    fused = table(tmp_path / "f.csv", "time,track_id,x,y,sources", [(0, 1, 2, 3, "a:1")])
    report = build_report([sensor, fused])
    assert shapes_by_layer(report.scenes[0]) == {"a.csv": [1], "f.csv": [1]}
    assert (report.refused, report.unrecorded) == ([], ["f.csv"])


def test_scenes_that_share_their_times_get_a_layer_each(tmp_path):
    header = "time,object,x,y,z,qx,qy,qz,qw,instance,scene"
    found = table(
        tmp_path / "p.csv", header, [(0, "nut", n, 0, 0, 0, 0, 0, 1, 1, n) for n in (1, 2)]
    )
    [scene] = build_report([found]).scenes
    shown = {layer.name: layer.is_shown for layer in scene.layers}
    assert shown == {"p.csv, scene 1": True, "p.csv, scene 2": False}

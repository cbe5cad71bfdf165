"""Users copy `config/` and edit it, so each release's copy must load in this one.

A parameter that has since been deleted only warns, so nothing here asks that a name be known.
"""

from pathlib import Path

import numpy as np
import pytest
import yaml

from fusion_nodes.files.model_file import read_models
from fusion_nodes.files.parameter_file import read_sections
from fusion_nodes.files.rig_file import read_rig
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.ros.bags.reader import BagReader
from fusion_nodes.ros.common import tf_message
from fusion_nodes.ros.plain import plain_factory
from test.support import streams
from test.support.runs import bag_of, command


def tracks_on_a_map():
    still = [("base", Transform.planar(0, 0, 0))]
    yield "/tf_static", tf_message(plain_factory, streams.START, "map", still)
    yield from streams.tracks(3)


INPUTS = {
    "track_fuser": (tracks_on_a_map, "/track_fuser/tracks"),
    "av_localiser": (lambda: streams.people(3), "/av_localiser/sources"),
    "pose_estimator": (lambda: streams.pairings(2), "/pose_estimator/estimate"),
    "delay_extractor": (lambda: streams.audio(5), "/delays"),
    "blob_extractor": (lambda: streams.images(2), "/blobs"),
    "patch_matcher": (lambda: streams.clouds(1), "/pairings"),
}
"""For each node, messages on its default topics, and how the topic of its result ends."""


def stored(pattern):
    return sorted(Path(__file__).parent.glob(f"*/config/{pattern}"))


def short(value):
    return str(value).rpartition("stored/")[2]


SECTIONS = [
    (path, section.rpartition("/")[2])
    for path in stored("*.yaml")
    for section in read_sections(path)
]


def test_every_release_has_its_config():
    releases = {path.parent for path in Path(__file__).parent.glob("*/every_message.json")}
    assert {path.parents[1] for path, _ in SECTIONS} == releases


@pytest.mark.parametrize(("path", "node"), SECTIONS, ids=short)
def test_a_node_runs_with_the_parameter_file(tmp_path, path, node):
    messages, result = INPUTS[node]
    bag, out = bag_of(tmp_path / "in", messages()), tmp_path / "out"
    assert command("replay", bag, "-o", out, "--node", node, "--params-file", path) == 0
    assert any(topic.endswith(result) for topic, _, _ in BagReader(out).raw())


@pytest.mark.parametrize("path", stored("rigs/*"), ids=short)
def test_a_rig_reads_whole(path):
    rig, written = read_rig(path), yaml.safe_load(path.read_text("utf-8"))
    assert (list(rig.cameras), list(rig.arrays)) == (
        list(written["cameras"]),
        list(written["arrays"]),
    )
    for name, camera in written["cameras"].items():
        np.testing.assert_allclose(rig.cameras[name].position, camera["position"])


@pytest.mark.parametrize("path", stored("models/*"), ids=short)
def test_a_model_reads_whole(path):
    top, models = yaml.safe_load(path.read_text("utf-8")), read_models(path)
    written = top.get("objects") or {top["name"]: top}
    assert list(models) == list(written)
    for name, entry in written.items():
        parts = [entry, *entry.get("subcomponents", {}).values()]
        assert len(models[name].patches) == sum(len(part["patches"]) for part in parts)

"""What users made with any release must work with this one. Fix the code, never the files."""

import json
from pathlib import Path

import numpy as np
import pytest

from fusion_nodes.apps.cli.main import main
from fusion_nodes.files.tables import read_table
from fusion_nodes.ros.bags.reader import BagReader
from fusion_nodes.ros.cdr import serialise
from test.stored.make import TABLE_COMMANDS
from test.support.filled_messages import values_of
from test.support.message_types import shipped_types

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/every_message.json"))
UNRELEASED = {"fusion_nodes/msg/PixelFaceArray"}
RESULTS = {
    "fused.csv": ("/track_fuser/tracks", "xy"),
    "positions.csv": ("/av_localiser/sources", "xyz"),
    "poses.csv": ("/pose_estimator/estimate", "xyz"),
}


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request, monkeypatch):
    monkeypatch.chdir(request.param)
    return request.param


def stored_messages(release):
    return json.loads((release / "every_message.json").read_text())


def assert_agrees(new_path, old_path, axes):
    """A later estimator may be better, so it need only stay within the old uncertainty."""
    new, old = read_table(new_path, strict=True), read_table(old_path, strict=True)
    assert new.has(*old.columns)
    last = new.times() == old.times().max()
    for row in np.flatnonzero(old.times() == old.times().max()):
        errors = new.vectors(axes)[last] - old.vectors(axes)[row]
        information = np.linalg.inv(old.covariances(axes)[row])
        assert np.einsum("ni,ij,nj->n", errors, information, errors).min() < 9


def test_every_message_is_stored_by_some_release():
    stored = {name for release in RELEASES for name in stored_messages(release)}
    assert stored | UNRELEASED == {
        name for name in shipped_types() if name.startswith("fusion_nodes/")
    }


def test_messages_keep_their_bytes_fields_and_constants(release):
    bag, expected = BagReader("every_message"), stored_messages(release)
    assert {topic.type for topic in bag.topics.values()} == set(expected)
    for (topic, _, message), (_, _, data) in zip(bag.messages(), bag.raw(), strict=True):
        name = bag.topics[topic].type
        assert values_of(message, name) == expected[name]["values"]
        assert serialise(message) == data
        for constant, value in expected[name]["constants"].items():
            assert getattr(message, constant) == value


@pytest.mark.parametrize("name", TABLE_COMMANDS)
def test_tables_rig_and_model_still_work(release, tmp_path, name):
    assert main([*TABLE_COMMANDS[name].split(), "--strict", "-o", str(tmp_path / name)]) == 0
    assert_agrees(tmp_path / name, name, RESULTS[name][1])


def test_the_bag_and_its_parameters_still_replay(release, tmp_path):
    out = str(tmp_path / "out")
    assert main(["replay", "inputs", "-o", out, "--params-file", "params.yaml", "--strict"]) == 0
    for name, (topic, axes) in RESULTS.items():
        assert main(["to-csv", out, "--topic", topic, "-o", str(tmp_path / name)]) == 0
        assert_agrees(tmp_path / name, name, axes)

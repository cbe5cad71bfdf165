"""The shipped parameter files and the reference page agree with the declarations."""

import re
from pathlib import Path

import pytest

from fusion_nodes.apps.catalogue import NODES
from fusion_nodes.apps.reference import default_specs, parameter_file, reference_page
from fusion_nodes.files.parameter_file import load_parameters
from test.support.streams import pipeline_of

ROOT = Path(__file__).resolve().parents[2]
STALE = "out of date: run scripts/write-parameters"


@pytest.mark.parametrize("node", NODES)
def test_the_shipped_file_gives_the_defaults(node):
    path = ROOT / "config" / f"{node}.yaml"
    assert path.read_text("utf-8") == parameter_file(node), STALE
    loaded = pipeline_of(node, **load_parameters(path, node, "/any/robot")).pipeline.settings
    assert not loaded.misspelt()
    assert loaded.values == pipeline_of(node).pipeline.settings.values
    assert all(loaded.values[name] == () for name in loaded.values.keys() - loaded.given.keys())


def test_the_reference_page_is_current():
    assert (ROOT / "docs" / "parameters.md").read_text("utf-8") == reference_page(), STALE


@pytest.mark.parametrize("node", NODES)
def test_a_nodes_section_leads_to_each_of_its_parameters(node):
    page = (ROOT / "docs" / "parameters.md").read_text("utf-8")
    sections = dict(part.split("\n", 1) for part in page.split("\n## "))
    named = sections["Every node"] + sections["Every input"] + sections[node]
    described = named + "".join(sections[home] for home in re.findall(r"\(#(\w+)\)", named))
    for spec in default_specs(node):
        assert f"`{spec.name}`" in named or f"`NAME.{spec.name.partition('.')[2]}`" in named
        assert spec.name.endswith(".topic") or spec.doc in described

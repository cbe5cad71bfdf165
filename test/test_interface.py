import doctest
import importlib
from pathlib import Path

import pytest

from test.support.interface import API_PAGE, interface, public_names


@pytest.mark.parametrize("package", ["tracks", "audiovisual", "pose"])
def test_the_page_lists_what_each_estimator_exports(package):
    module = f"fusion_nodes.{package}"
    assert sorted(public_names()[module]) == sorted(importlib.import_module(module).__all__)


def test_the_examples_give_what_the_page_shows():
    result = doctest.testfile(str(API_PAGE), module_relative=False, encoding="utf-8")
    assert (result.failed, result.attempted > 15) == (0, True)


def test_nothing_that_a_release_offered_has_gone():
    recorded = list((Path(__file__).parent / "stored").glob("*/interface.txt"))
    assert recorded
    offered = {line for path in recorded for line in path.read_text("utf-8").splitlines()}
    assert not offered - set(interface())

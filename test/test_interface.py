"""The API page names what exists, and its examples run."""

import doctest
import importlib
import re
from pathlib import Path

import pytest

API_PAGE = Path(__file__).resolve().parents[1] / "docs" / "api.md"
ROWS = [line for line in API_PAGE.read_text("utf-8").splitlines() if line.startswith("| `")]
PUBLIC = {module: names for module, *names in (re.findall(r"`([\w.]+)`", row) for row in ROWS)}


@pytest.mark.parametrize("name", sorted(PUBLIC))
def test_the_page_lists_what_a_module_exports(name):
    module = importlib.import_module(name)
    assert set(PUBLIC[name]) <= set(vars(module))
    assert sorted(PUBLIC[name]) == sorted(getattr(module, "__all__", PUBLIC[name]))


def test_the_examples_give_what_the_page_shows():
    result = doctest.testfile(str(API_PAGE), module_relative=False, encoding="utf-8")
    assert (result.failed, result.attempted > 15) == (0, True)

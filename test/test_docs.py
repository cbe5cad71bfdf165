import re
from pathlib import Path

import pytest

from fusion_nodes.files.tables import read_table
from test.support.runs import command

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / name for name in ("README.md", "CHANGELOG.md", "CONTRIBUTING.md")]
PAGES += sorted((ROOT / "docs").glob("*.md"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text("utf-8")):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    links = [f"({page.relative_to(ROOT).as_posix()})" for page in PAGES[1:]]
    assert [link for link in links if link not in readme] == []


def test_the_track_table_is_documented_and_its_example_fuses(tmp_path):
    page = (ROOT / "docs" / "track_fuser.md").read_text("utf-8")
    section = page.partition("## The table of tracks")[2].partition("\n## ")[0]
    (tmp_path / "lidar.csv").write_text(section.partition("```csv\n")[2].partition("```")[0])
    fused = tmp_path / "fused.csv"
    assert command("fuse-tracks", tmp_path / "lidar.csv", "--strict", "-o", fused) == 0
    table = read_table(fused)
    assert table.numbers("half_length")[0] == pytest.approx(2.2, abs=0.01)
    values = [name for name in table.columns if not name.startswith(("var_", "cov_"))]
    assert [name for name in values if f"`{name}`" not in section] == []

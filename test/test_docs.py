import re
from pathlib import Path

import pytest

from fusion_nodes.files.rig_file import read_rig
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


def test_the_heads_rig_is_the_shipped_one_with_the_users_lens(tmp_path):
    page = (ROOT / "docs" / "head.md").read_text("utf-8")
    (tmp_path / "head.yaml").write_text(page.partition("```yaml\n")[2].partition("```")[0])
    (tmp_path / "camera.yaml").write_text(
        "image_size: [640, 480]\ncamera_matrix: [450, 0, 320, 0, 450, 240, 0, 0, 1]\n"
    )
    shown, shipped = read_rig(tmp_path / "head.yaml"), read_rig(ROOT / "config/rigs/head.yaml")
    point = [2.0, 0.3, 0.2]
    assert shown.cameras["eye"].project(point) == pytest.approx(
        shipped.cameras["eye"].project(point)
    )
    assert shown.arrays["ears"].positions == pytest.approx(shipped.arrays["ears"].positions)


def test_a_table_of_pairings_with_the_documented_columns_gives_the_documented_pose(tmp_path):
    page = (ROOT / "docs" / "pose_estimator.md").read_text("utf-8")
    sides = [
        f"{side}_{name}"
        for side in ("model", "scene")
        for name in ("x", "y", "z", "nx", "ny", "nz")
    ]
    rows = [f"0,plane,0,0,0,{n},1,2,3,{n},0.001,0.01" for n in ("1,0,0", "0,1,0", "0,0,1")]
    header = ",".join(["time", "kind", *sides, "sd_position", "sd_direction"])
    (tmp_path / "pairings.csv").write_text("\n".join([header, *rows]))
    assert command("estimate-pose", tmp_path / "pairings.csv", "-o", tmp_path / "poses.csv") == 0
    table = read_table(tmp_path / "poses.csv")
    assert table.vectors("xyz")[0] == pytest.approx([1, 2, 3])
    values = [name for name in table.columns if not name.startswith(("var_", "cov_"))]
    assert [name for name in values + sides[:6] if f"`{name}`" not in page] == []

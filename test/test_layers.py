"""Each package imports only those above it in docs/architecture.md."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
SOURCES = sorted((ROOT / "fusion_nodes").rglob("*.py"))
ROS = {"rclpy", "rcl_interfaces", "launch", "launch_ros", "ament_index_python"}


def layers():
    """Return each package's row in the architecture page's table."""
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    table = page.split("## Layers")[1].split("\n## ")[0]
    cells = [line.split("|")[1] for line in table.splitlines() if line.startswith("| `")]
    return {name: row for row, cell in enumerate(cells) for name in re.findall(r"`(\w+)`", cell)}


def package_of(path):
    return path.relative_to(ROOT).parts[1].removesuffix(".py")


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_the_page_lists_exactly_the_packages_that_exist():
    assert set(layers()) == set(map(package_of, SOURCES)) - {"__init__", "__main__"}


@pytest.mark.parametrize(
    "package", sorted(set(map(package_of, SOURCES)) - {"__init__", "__main__"})
)
def test_imports_point_upwards(package):
    rows = layers()
    for path in (path for path in SOURCES if package_of(path) == package):
        for name in imports(path):
            top, other, *_ = [*name.split("."), ""]
            assert top not in ROS or package == "nodes", f"{path} imports {name}"
            if top == "fusion_nodes" and other in rows and other != package:
                assert rows[other] < rows[package], f"{path} imports {name}"

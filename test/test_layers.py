"""Each package imports only those above it in docs/architecture.md."""

import ast
import re
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = ROOT / "fusion_nodes"
SOURCES = sorted(PACKAGE.rglob("*.py"))
ROS = {"rclpy", "rcl_interfaces", "launch", "launch_ros", "ament_index_python"}
EXCEPTION = ("files.model_file", "pose.core.")
"""A public module, which stays where users import it."""


def layers():
    """Return each package's row in the architecture page's table."""
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    table = page.split("## Layers")[1].split("\n## ")[0]
    cells = [line.split("|")[1] for line in table.splitlines() if line.startswith("| `")]
    return {name: row for row, cell in enumerate(cells) for name in re.findall(r"`(\w+)`", cell)}


def module_of(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts)


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


IMPORTS = [(module_of(path), name) for path in SOURCES for name in imports(path)]
OWN = [(a, b.removeprefix("fusion_nodes.")) for a, b in IMPORTS if b.startswith("fusion_nodes.")]
PACKAGES = {module_of(path).split(".")[0] for path in SOURCES} - {"__init__", "__main__"}


def test_the_page_lists_exactly_the_packages_that_exist():
    assert set(layers()) == PACKAGES


@pytest.mark.parametrize("package", sorted(PACKAGES))
def test_imports_point_upwards(package):
    rows = layers()
    for module, name in OWN:
        other = name.split(".")[0]
        excepted = module == EXCEPTION[0] and name.startswith(EXCEPTION[1])
        if module.split(".")[0] == package != other and other in rows and not excepted:
            assert rows[other] < rows[package], f"{module} imports {name}"


def test_only_the_live_driver_imports_ros():
    users = {module for module, name in IMPORTS if name.split(".")[0] in ROS}
    assert {".".join(module.split(".")[:2]) for module in users} == {"apps.live"}


@pytest.mark.parametrize("estimator", ["tracks", "audiovisual", "pose"])
def test_a_core_knows_nothing_of_files_or_messages(estimator):
    core = f"{estimator}.core."
    allowed = (core, "errors.", "parameters.", "geometry.", "sensors.", "tracking.", "streams.")
    used = {name for module, name in OWN if module.startswith(core)}
    assert used
    assert not {name for name in used if not name.startswith(allowed)}


def test_no_folder_is_a_heap():
    files = [*SOURCES, *(ROOT / "test").rglob("*.py")]
    sizes = Counter(path.parent for path in files if path.name != "__init__.py")
    assert not {folder: size for folder, size in sizes.items() if size > 20}

"""The wheel works with no ROS and no checkout, and the manifests agree with each other."""

import configparser
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import pytest

import fusion_nodes
from fusion_nodes.apps.catalogue import NODES

ROOT = Path(__file__).resolve().parents[1]


def test_manifest_has_the_version_of_the_code():
    assert ElementTree.parse(ROOT / "package.xml").findtext("version") == fusion_nodes.__version__


def test_colcon_installs_an_executable_for_every_pipeline():
    listed = re.search(r"foreach\(node ([^)]*)\)", (ROOT / "CMakeLists.txt").read_text())
    assert sorted(listed[1].split()) == sorted(NODES)


@pytest.mark.parametrize("distribution", ["jazzy", "kilted"])
def test_every_dependency_of_the_embedded_runtime_is_pinned(distribution):
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    lists = [
        setup["options"]["install_requires"],
        *map(setup["options.extras_require"].get, ("test", "lint")),
    ]
    lists += [
        (ROOT / "requirements" / f"{name}.in").read_text() for name in (distribution, "build")
    ]
    wanted = set(re.findall(r"^\w[\w-]*", "\n".join(lists).lower(), flags=re.MULTILINE))
    lock = (ROOT / "requirements" / f"{distribution}.txt").read_text()
    pinned = set(re.findall(r"^([\w-]+)==", lock, flags=re.MULTILINE))
    assert wanted <= pinned, "run requirements/pin"


def test_wheel_holds_every_file_and_runs_outside_the_checkout(tmp_path):
    pytest.importorskip("setuptools", minversion="70.1")
    source = tmp_path / "source"
    for folder in ("fusion_nodes", "msg", "config"):
        shutil.copytree(
            ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in ("setup.py", "setup.cfg", "pyproject.toml", "LICENSE", "MANIFEST.in"):
        shutil.copy(ROOT / name, source)
    files = [path.relative_to(source) for path in source.glob("*/**/*") if path.is_file()]
    build = "from setuptools.build_meta import build_wheel; build_wheel('..')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)

    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    package = tmp_path / "site" / "fusion_nodes"
    for file in files:
        shipped = (
            package.parent / file if file.parts[0] == package.name else package / "share" / file
        )
        assert shipped.is_file()

    command = [sys.executable, "-m", "fusion_nodes", "demo", "--duration", "1", "-o", "out"]
    alone = {"PYTHONPATH": str(package.parent), "HOME": str(Path.home())}
    done = subprocess.run(command, cwd=tmp_path, env=alone, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "offline" in done.stdout
    assert (tmp_path / "out" / "report.html").stat().st_size > 10_000

"""Virtual environments that hold the package's dependencies."""

import configparser
import os
import re
import shutil
from collections.abc import Sequence
from pathlib import Path

from .host import ROOT, RUNTIME, ask, fingerprint, locked, run, say, uv


def requirements(*extras: str) -> list[str]:
    """Return the package's dependencies and those of the named extras, from setup.cfg."""
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    lists = [setup["options"]["install_requires"]]
    lists += [setup["options.extras_require"][extra] for extra in extras]
    return [line for text in lists for line in text.splitlines() if line]


def environment(
    name: str, python: object, wanted: Sequence[object], *, system_packages: bool = False
) -> Path:
    """Return a virtual environment in which `uv pip install WANTED` has been done.

    It is done again only if `wanted`, or a file that it names, has changed. The folder's name
    holds its own path, since a virtual environment stops working when it is moved.
    """
    folder = RUNTIME / f"{name}-{fingerprint(str(ROOT), str(python))[:6]}"
    contents = [item.read_text() if isinstance(item, Path) else item for item in wanted]
    done = folder / f"installed-{fingerprint(contents)}"
    interpreter = folder / "bin" / "python"
    if done.exists() and interpreter.exists():
        return folder
    with locked(folder.name):
        if not interpreter.exists():
            shutil.rmtree(folder, ignore_errors=True)
            shared = ["--system-site-packages"] if system_packages else []
            run([uv(), "venv", "--python", python, *shared, folder])
        if not done.exists():
            say(f"installing Python packages into {folder}")
            run([uv(), "pip", "install", "--compile-bytecode", "--python", interpreter, *wanted])
            _correct_include_paths(folder)
            done.touch()
    return folder


def _correct_include_paths(folder: Path) -> None:
    """Replace the paths of the machine that built the ROS wheels, on which CMake would stop."""
    python = folder / "bin" / "python"
    builder = r"/opt/python/cp\d+-cp\d+/"
    corrections = {
        builder + r"include/python[\d.]+": "sysconfig.get_path('include')",
        builder + r"lib/[^;\"]+/numpy/_?core/include": "__import__('numpy').get_include()",
    }
    for pattern, expression in corrections.items():
        own = ask(python, expression)
        for path in folder.glob("share/*/cmake/*.cmake"):
            text, count = re.subn(pattern, own, path.read_text())
            if count:
                # The file may be a hard link into uv's cache.
                path.unlink()
                path.write_text(text)


def activate(folder: Path, variables: dict[str, str]) -> None:
    """Change `variables` so that `python3` is this environment's."""
    variables["VIRTUAL_ENV"] = str(folder)
    prepend(variables, "PATH", folder / "bin")


def prepend(variables: dict[str, str], name: str, *paths: Path) -> None:
    """Put `paths` at the front of a search path."""
    parts = [*map(str, paths), variables.get(name, "")]
    variables[name] = os.pathsep.join(part for part in parts if part)

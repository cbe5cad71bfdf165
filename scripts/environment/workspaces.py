"""colcon builds, each in a folder named after its inputs.

A changed input gives a new folder, so a build never disturbs a process that uses an older one.
"""

import fcntl
import os
import shutil
from collections.abc import Sequence
from pathlib import Path

from .host import ROOT, fingerprint, locked, run, say
from .pythons import prepend

_BUILD_INPUTS = ("CMakeLists.txt", "package.xml", "resource/*", "msg/*.msg")


def add_package(home: Path, variables: dict[str, str]) -> None:
    """Build this package if need be, and change `variables` to use it.

    Python, launch and configuration files come from the checkout, so edits to them need no build.
    """
    paths = [path for pattern in _BUILD_INPUTS for path in ROOT.glob(pattern)]
    files = {str(path.relative_to(ROOT)): path.read_text() for path in paths}
    add_built(home, "fusion_nodes", files, variables, linked=("config", "launch"))
    prepend(variables, "PYTHONPATH", ROOT)


def add_built(
    home: Path,
    name: str,
    files: dict[str, str],
    variables: dict[str, str],
    linked: Sequence[str] = (),
) -> None:
    """Build the package made of `files` if need be, and change `variables` to use it.

    The `linked` folders of its share folder lead to those of the checkout.
    """
    folder = home / "workspaces" / f"{name}-{fingerprint(sorted(files.items()))}"
    done, install = folder / "done", folder / "install"
    if not done.exists():
        with locked(f"{home.name}-{name}"):
            if not done.exists():
                say(f"building {name} with colcon")
                shutil.rmtree(folder, ignore_errors=True)
                for empty in (name, *linked):
                    (folder / "source" / empty).mkdir(parents=True)
                _build(folder, files, variables)
                for shared in linked:
                    (install / "share" / name / shared).rmdir()
                    (install / "share" / name / shared).symlink_to(ROOT / shared)
                _remove_unused(folder.parent, name)
                done.touch()
    # The command inherits this lock, which keeps the folder for as long as it runs.
    claim = os.open(done, os.O_RDONLY)
    os.set_inheritable(claim, True)
    fcntl.flock(claim, fcntl.LOCK_SH)
    _use(install, variables)


def _build(folder: Path, files: dict[str, str], variables: dict[str, str]) -> None:
    for relative, text in files.items():
        path = folder / "source" / relative
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)
    python = Path(variables["VIRTUAL_ENV"], "bin", "python")
    command = ["colcon", "--log-base", folder / "log", "build", "--base-paths", folder / "source"]
    command += ["--build-base", folder / "build", "--install-base", folder / "install"]
    command += ["--merge-install", "--cmake-args", "-DBUILD_TESTING=OFF"]
    command += [f"-DPython3_EXECUTABLE={python}"]
    if shutil.which("ninja", path=variables["PATH"]):
        command.append("-GNinja")
    run(command, variables)
    shutil.rmtree(folder / "build")


def _remove_unused(workspaces: Path, name: str) -> None:
    for done in workspaces.glob(f"{name}-*/done"):
        with done.open() as claim:
            try:
                fcntl.flock(claim, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                continue
            shutil.rmtree(done.parent)


def _use(install: Path, variables: dict[str, str]) -> None:
    prepend(variables, "AMENT_PREFIX_PATH", install)
    prepend(variables, "CMAKE_PREFIX_PATH", install)
    prepend(variables, "LD_LIBRARY_PATH", install / "lib")
    prepend(variables, "PYTHONPATH", *install.glob("lib/python3*/*-packages"))
    prepend(variables, "PYTHONPATH", *install.glob("local/lib/python3*/*-packages"))
    prepend(variables, "PATH", *install.glob("bin"))

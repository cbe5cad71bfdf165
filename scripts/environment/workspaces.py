"""colcon builds, each in a folder named after its inputs.

A changed input gives a new folder, so a build never disturbs a process that uses an older one.
"""

import contextlib
import fcntl
import os
import shutil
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
    share = add_built(home, "fusion_nodes", files, variables) / "share" / "fusion_nodes"
    # File by file, since `ros2 launch` does not look into a linked folder.
    for path in (*ROOT.glob("config/**/*.*"), *ROOT.glob("launch/*.py")):
        link = share / path.relative_to(ROOT)
        link.parent.mkdir(parents=True, exist_ok=True)
        with contextlib.suppress(FileExistsError):
            link.symlink_to(path)
    prepend(variables, "PYTHONPATH", ROOT)


def add_built(home: Path, name: str, files: dict[str, str], variables: dict[str, str]) -> Path:
    """Build the package made of `files` if need be, add it to `variables`, return its prefix."""
    folder = home / "workspaces" / f"{name}-{fingerprint(sorted(files.items()))}"
    done, install = folder / "done", folder / "install"
    if not done.exists():
        with locked(f"{home.name}-{name}"):
            if not done.exists():
                say(f"building {name} with colcon")
                shutil.rmtree(folder, ignore_errors=True)
                for installed_whole in (name, "config", "launch"):
                    (folder / "source" / installed_whole).mkdir(parents=True)
                _build(folder, files, variables)
                _remove_unused(folder.parent, name)
                done.touch()
    # The command inherits this lock, which keeps the folder for as long as it runs.
    claim = os.open(done, os.O_RDONLY)
    os.set_inheritable(claim, True)
    fcntl.flock(claim, fcntl.LOCK_SH)
    _use(install, variables)
    return install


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

"""What this machine offers: interpreters, an installer and system packages."""

import contextlib
import fcntl
import hashlib
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
RUNTIME = ROOT / ".runtime"


class SetupError(Exception):
    """A step of the set-up failed; the message gives the remedy."""


def say(text: str) -> None:
    print(f"[set-up] {text}", file=sys.stderr, flush=True)


def run(command: Sequence[object], variables: Mapping[str, str] | None = None) -> str:
    """Run a step quietly and return its output, which is shown only if the step fails."""
    words = [str(word) for word in command]
    done = subprocess.run(
        words,
        env=variables,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    )
    if done.returncode:
        raise SetupError(f"this step failed: {' '.join(words)}\n{done.stdout[-4000:]}")
    return done.stdout


def ask(python: object, expression: str) -> str:
    """Return what an interpreter prints for an expression, or nothing if that fails."""
    code = f"import os, sys, sysconfig; print({expression})"
    try:
        return run([python, "-c", code]).strip().rpartition("\n")[2]
    except (SetupError, OSError):
        return ""


def fingerprint(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


@contextlib.contextmanager
def locked(name: str) -> Iterator[None]:
    """Let one process at a time do the step called `name`."""
    RUNTIME.mkdir(exist_ok=True)
    (RUNTIME / "COLCON_IGNORE").touch()
    with (RUNTIME / f"{name}.lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            say("waiting for another process that is setting up")
            fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def uv() -> Path:
    """Return the installer `uv`, which is installed under `.runtime/` where there is none."""
    found = shutil.which("uv")
    # A pyenv shim is on the path even where it leads nowhere.
    if found and not subprocess.run([found, "--version"], capture_output=True).returncode:
        return Path(found)
    folder = RUNTIME / "uv"
    with locked("uv"):
        if not (folder / "bin" / "uv").exists():
            say("installing uv")
            if ask(sys.executable, "__import__('pip')"):
                run([sys.executable, "-m", "pip", "install", "--target", folder, "uv"])
            elif ask(sys.executable, "__import__('ensurepip')") or apt_install("python3-venv"):
                run([sys.executable, "-m", "venv", folder])
                run([folder / "bin" / "python", "-m", "pip", "install", "uv"])
            else:
                raise SetupError("Python has no pip; run: sudo apt install python3-venv")
    return folder / "bin" / "uv"


def find_python(minors: Sequence[int]) -> Path | None:
    """Return the first Python 3 of these minor versions that is on the path or under pyenv."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    for minor in minors:
        if minor == sys.version_info.minor:
            return Path(sys.executable).resolve()
        under_pyenv = sorted(pyenv.glob(f"versions/3.{minor}.*/bin/python3"))
        for candidate in [*under_pyenv, shutil.which(f"python3.{minor}")]:
            if candidate and (found := ask(candidate, "sys.executable")):
                return Path(found).resolve()
    return None


def apt_install(*packages: str) -> bool:
    """Install Debian packages if that needs no password, as in a container; say if it worked."""
    if os.geteuid() != 0 or not shutil.which("apt-get"):
        return False
    say(f"installing {', '.join(packages)} with apt-get")
    variables = {**os.environ, "DEBIAN_FRONTEND": "noninteractive"}
    try:
        with locked("apt"):
            run(["apt-get", "update"], variables)
            run(["apt-get", "install", "--yes", "--no-install-recommends", *packages], variables)
    except SetupError as error:
        say(str(error))
        return False
    return True

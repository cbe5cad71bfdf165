"""Run the package's executables as child processes that meet no real robot and outlive nothing."""

import contextlib
import ctypes
import os
import random
import signal
import socket
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from fusion_nodes.errors import InputError

_DOMAINS = range(32, 100)  # Clear of the low ids that robots use, and of the ephemeral ports.
_SET_PARENT_DEATH_SIGNAL = 1
_PATIENCE = 20.0  # Seconds between asking a process to stop and killing it.


@contextlib.contextmanager
def private_domain() -> Iterator[dict[str, str]]:
    """Yield the variables that keep DDS on loopback, in a domain that no other such run holds."""
    for domain in random.sample(_DOMAINS, len(_DOMAINS)):
        # The last port of the domain's range serves as a lock: it needs no file and no clean-up.
        with socket.socket(socket.AF_INET, socket.SOCK_STREAM) as claim:
            try:
                claim.bind(("127.0.0.1", 7400 + 250 * domain + 249))
            except OSError:
                continue
            variables = {"ROS_DOMAIN_ID": str(domain), "ROS_STATIC_PEERS": ""}
            variables |= {"ROS_DISCOVERY_SERVER": "", "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST"}
            if os.environ.get("ROS_DISTRO") == "humble":
                variables["ROS_LOCALHOST_ONLY"] = "1"
            yield variables
            return
    raise InputError("no ROS domain is free on this machine; end other demos or tests first")


def find_executable(name: str) -> Path | None:
    """Return what `ros2 run fusion_nodes NAME` would start, if a built workspace is sourced."""
    prefixes = filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep))
    paths = (Path(prefix, "lib", "fusion_nodes", name) for prefix in prefixes)
    return next((path for path in paths if path.is_file()), None)


def start(
    command: Sequence[object], variables: Mapping[str, str], log: Path
) -> "subprocess.Popen[bytes]":
    """Start a process that writes to `log`. On Linux it ends even if this one is killed."""
    prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None
    with log.open("wb") as output:
        return subprocess.Popen(
            [str(word) for word in command],
            env={**os.environ, **variables},
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
            start_new_session=True,  # Ctrl-C reaches only the parent, which stops each in turn.
            preexec_fn=prctl and (lambda: prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)),
        )


def stop(processes: Sequence["subprocess.Popen[bytes]"]) -> None:
    """Interrupt the processes and wait for them; one that will not end is killed."""
    try:
        for process in processes:
            process.send_signal(signal.SIGINT)
        for process in processes:
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(_PATIENCE)
    finally:
        for process in processes:
            process.kill()
            process.wait()

"""The `fusion-nodes` command. Only the chosen subcommand's module is imported."""

import argparse
import gc
import importlib
import io
import os
import re
import signal
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from fusion_nodes import __version__, progress
from fusion_nodes.errors import InputError
from fusion_nodes.files.replacing import command_rules
from fusion_nodes.threads import use_one_thread

COMMANDS = {
    "fuse-tracks": "fuse tables of tracks or detections into one",
    "tune": "find the fuser's or the localiser's parameters from tables or a bag",
    "localise": "turn pixel blobs and audio into 3D positions",
    "estimate-pose": "turn pairings of surface patches into poses",
    "pair-clouds": "find the pairings between a model and a point cloud",
    "find-objects": "find every instance of some meshes in depth images or clouds",
    "evaluate": "score estimates against truth",
    "inspect": "list a bag's usable topics, and write parameters for them",
    "replay": "run the nodes' pipelines over a bag",
    "report": "turn a run into one HTML page",
    "to-bag": "write tables as a bag",
    "to-csv": "write a bag's topics as tables",
    "calibrate": "find where a room's cameras and microphone arrays are",
    "coverage": "map a rig's predicted error over its room",
    "parameters": "print a node's parameters with their defaults",
    "paper": "rerun a paper's tables and figures",
    "demo": "run the three nodes on simulated sensors",
}


class _Parser(argparse.ArgumentParser):
    """Every command takes `--force`, and negative numbers in any notation."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._negative_number_matcher = re.compile(r"-\.?\d")
        self.add_argument(
            "--force",
            action="store_true",
            default=argparse.SUPPRESS,
            help="replace files that are not this command's own output, but never an input",
        )

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit status: 0 done, 1 a bug, 2 bad usage or input."""
    use_one_thread()
    progress.WANTED.set(True)
    words = list(sys.argv[1:] if arguments is None else arguments)
    if arguments is None:
        _set_up_process()
    try:
        return _run(words, owns_process=arguments is None)
    except InputError as error:
        return _fail(str(error))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except ModuleNotFoundError as error:
        return _fail(f"this command needs the Python package {error.name}; install it with pip")
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except Exception as error:
        if os.environ.get("FUSION_NODES_DEBUG"):
            raise
        advice = "please report it, with the traceback that FUSION_NODES_DEBUG=1 prints"
        return _fail(f"internal error ({type(error).__name__}: {error}); {advice}", status=1)


def _set_up_process() -> None:
    gc.disable()  # Until all is imported: that makes many objects, and hardly any garbage.
    # These then unwind like Ctrl-C, so that scratch output is removed; `nohup` still holds.
    for name in ("SIGTERM", "SIGHUP", "SIGQUIT"):
        number = getattr(signal, name, None)
        if number and signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda number, _: sys.exit(128 + number))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # For ASCII locales.


def _run(words: list[str], owns_process: bool) -> int:
    parser = _Parser(prog="fusion-nodes", description="Sensor fusion on tables and ROS 2 bags.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if words[:1] == [name]:
            module = importlib.import_module(f"fusion_nodes.apps.cli.{name.replace('-', '_')}")
            module.add_arguments(command)
    try:
        options = parser.parse_args(words)
    except SystemExit as stop:
        return int(stop.code or 0)
    if owns_process:
        gc.freeze()  # Later collections, and the one at exit, then skip all that was imported.
        gc.enable()
    with command_rules(force="force" in options):
        return int(module.run(options) or 0)


def _fail(message: str, status: int = 2) -> int:
    line = "".join(c if c.isprintable() else " " for c in message)
    print(f"fusion-nodes: {line}", file=sys.stderr)
    return status

"""Run a command with ROS 2 and this package set up, installing and building what is missing."""

import argparse
import os
import shutil
import sys

from .host import SetupError, apt_install, say
from .runtimes import NoRosError, with_ros, without_ros

_EMBEDDED = ("jazzy", "kilted")
_WITHOUT_ROS = ("oldest", "newest")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="scripts/ros", description=__doc__)
    parser.add_argument(
        "--on",
        choices=_EMBEDDED + _WITHOUT_ROS,
        help="an embedded ROS 2, or the oldest or newest Python, NumPy and SciPy without ROS "
        "(default: a sourced ROS 2, else jazzy)",
    )
    parser.add_argument("--tests", action="store_true", help="add all that the tests need")
    parser.add_argument(
        "--peers", action="store_true", help="no ROS, but the libraries that benchmarks compare"
    )
    parser.add_argument(
        "--or-offline", action="store_true", help="go on without ROS 2 where none can be had"
    )
    parser.add_argument("command", nargs=argparse.REMAINDER)
    return parser


def _variables(args: argparse.Namespace) -> dict[str, str]:
    extras = ["test", "lint"] if args.tests else []
    if args.peers:
        return without_ros("peers", ["test", "benchmark"])
    if args.on in _WITHOUT_ROS:
        return without_ros(args.on, extras[:1])
    try:
        return with_ros(args.on, extras)
    except NoRosError as error:
        if not args.or_offline:
            raise
        say(f"{error}; going on without ROS")
        return without_ros("any", extras)


def _provide_browser() -> None:
    if not any(map(shutil.which, ("chromium", "chromium-browser"))) and not apt_install("chromium"):
        say("the report's browser test will be skipped: install Chromium to run it")


def main() -> None:
    parser = _parser()
    args = parser.parse_args()
    if not args.command:
        parser.error("give a command, such as: scripts/ros python3 -m fusion_nodes --help")
    try:
        variables = _variables(args)
        # Containers often set this, and each node would then compile the package as it starts.
        variables.pop("PYTHONDONTWRITEBYTECODE", None)
        if args.tests:
            _provide_browser()
        os.execvpe(args.command[0], args.command, variables)
    except (SetupError, OSError) as error:
        say(str(error))
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(130)

"""Timing and printing that all benchmarks share.

A benchmark module has `run()`, which prints through `compare`, `timing` and `figure`.
"""

import os
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

shortfalls: list[str] = []
"""The names of the figures that are outside their regression bounds."""


class Unavailable(Exception):
    """A benchmark cannot run here; the text says what is missing."""


def shared_data() -> Path:
    """Return the folder of real scenes, for the benchmarks and the tests alike."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("FUSION_NODES_DATA") or default).resolve()
    if not folder.is_dir():
        raise Unavailable(f"no real scenes in {folder}; set FUSION_NODES_DATA (see docs/data.md)")
    return folder


def timed(work: Callable[[Any], Any], inputs: Sequence[Any]) -> tuple[list[float], list[Any]]:
    """Return the CPU seconds and the result of `work` on each input."""
    durations, results = [], []
    for item in inputs:
        start = time.process_time()
        results.append(work(item))
        durations.append(time.process_time() - start)
    return durations, results


def timing(durations: Sequence[float]) -> str:
    median, tail = 1000 * np.percentile(durations, [50, 99])
    return f"{median:.4g} ms (99th percentile {tail:.4g})"


def compare(
    name: str,
    ours: Sequence[float],
    peer: Sequence[float],
    bound: float,
    errors: tuple[float, float],
    tolerance: float = 0.02,
) -> None:
    """Print two sets of durations in seconds, and whether ours is at least `bound` times as fast.

    `errors` holds our error and the peer's on the same input. Speed counts only if ours is no
    larger, within the relative `tolerance`.
    """
    ratio = float(np.median(peer) / np.median(ours))
    accurate = errors[0] <= errors[1] * (1 + tolerance)
    print(f"{name}\n    ours {timing(ours)}, peer {timing(peer)}")
    allowed = f"the peer's {errors[1]:.4g}, or up to {tolerance:.0%} more"
    figure(f"{name}: error", f"{errors[0]:.4g}", allowed, accurate, "    error")
    figure(f"{name}: speed", f"{ratio:.3g} times", f"{bound:g}", ratio >= bound, "    faster")


def figure(name: str, measured: str, bound: str = "", met: bool = True, label: str = "") -> None:
    """Print one figure, with its regression bound if it has one."""
    verdict = f"  [bound {bound}: {'within' if met else 'OUTSIDE'}]" if bound else ""
    print(f"{label or name}: {measured}{verdict}", flush=True)
    if not met:
        shortfalls.append(name)

"""The localiser with default parameters: real scenes, turn-taking, a turning robot."""

import operator
from typing import Any

import numpy as np

from benchmarks import harness
from benchmarks._rooms import load_scene
from fusion_nodes.audiovisual import Localiser, LocaliserParameters
from fusion_nodes.audiovisual.scores import score_positions
from fusion_nodes.audiovisual.simulation.faults import rows_of
from fusion_nodes.audiovisual.simulation.room import (
    RoomNoise,
    hear,
    paper_rig,
    simulate_room,
    turning_robot,
)

_AT_LEAST, _AT_MOST = (operator.ge, "at least"), (operator.le, "at most")
_EVERYWHERE = [("coverage", _AT_MOST, 99), ("false_share", _AT_MOST, 33.3)]
_ECHOES = [("answered", _AT_LEAST, 95), ("rmse", _AT_MOST, 10), ("coverage", _AT_LEAST, 90)]
_ONE_CAMERA = [("answered", _AT_LEAST, 75), ("median", _AT_MOST, 15), ("coverage", _AT_LEAST, 88)]
_TWO_TALKERS = [
    ("found", _AT_LEAST, 95),
    ("rmse_found", _AT_MOST, 5),
    ("false_share", _AT_MOST, 5),
    ("id_switches", _AT_MOST, 2),
    ("coverage", _AT_LEAST, 90),
]
_BOUND = [("rmse", _AT_MOST, 1.92), ("coverage", _AT_LEAST, 93), ("coverage", _AT_MOST, 97)]
_SIX = [("median", _AT_MOST, 12), ("coverage", _AT_LEAST, 80)]
_RUNS: list[tuple[str, str, bool, list[Any]]] = [
    ("paper-room", "rig.yaml", False, _BOUND),
    ("paper-room", "rig.yaml", True, [("rmse", _AT_MOST, 1.55)]),
    *[(f"paper-room-rt0{n}", "rig.yaml", True, _ECHOES) for n in (3, 6)],
    ("av163-seq30-all", "rig.yaml", True, _TWO_TALKERS),
    *[(f"av163-seq45-p{n}", "rig.yaml", True, _ONE_CAMERA) for n in (1, 2, 3)],
    ("drone-3cam", "rig.yaml", False, [("median", _AT_MOST, 8.2)]),
    ("av163-seq11-audio", "rig-6mic.yaml", True, _SIX),
    ("av163-seq11-audio", "rig.yaml", True, []),
    *[(f"av163-seq30-p{n}", "rig.yaml", True, []) for n in (1, 2)],
    *[(name, "rig.yaml", True, []) for name in ("av163-seq45-all", "drone-3cam", "polimi-line")],
]
"""Scene, rig, whether filtered, and bounds in centimetres, percent or counts."""
_SHOWN = (
    "answered",
    "found",
    "median",
    "rmse",
    "rmse_found",
    "false_share",
    "coverage",
    "region_size",
)


def _scores(scene: str, rig_file: str, filtered: bool) -> dict[str, float]:
    rig, steps, truth = load_scene(scene, rig_file)
    localiser = Localiser(rig, LocaliserParameters(filter=filtered))
    found = [(step[0], source) for step in steps for source in localiser.step(*step).estimates]
    scores = score_positions(rows_of(found), truth)
    return {name: 100 * getattr(scores, name) for name in _SHOWN} | {
        "id_switches": scores.id_switches
    }


def _real_scenes() -> None:
    for scene, rig_file, filtered, bounds in _RUNS:
        name = f"{scene}, {rig_file}{'' if filtered else ', --no-filter'}"
        scores = _scores(scene, rig_file, filtered)
        harness.figure(name, ", ".join(f"{key} {value:.3g}" for key, value in scores.items()))
        for key, (holds, words), limit in bounds + _EVERYWHERE if bounds else []:
            met = holds(scores[key], limit)
            harness.figure(
                f"{name}: {key}", f"{scores[key]:.3g}", f"{words} {limit}", met, f"    {key}"
            )


def _turn_taking() -> None:
    rig, noise = paper_rig(), RoomNoise(missed=0.1, false_blobs=0.1, echoes=0.3)
    localiser, right = Localiser(rig), []
    for frame in simulate_room(rig, 90, people=3, noise=noise, turn=3.0, pause=0.4):
        focus = localiser.step(frame.stamp, frame.blobs, list(frame.delays.values())).focus
        if frame.speaker is not None:
            error = (
                np.inf
                if focus is None
                else np.linalg.norm(focus.position - frame.positions[frame.speaker])
            )
            right.append(bool(error < 0.15))
    turns = np.array_split(np.array(right), 30)
    share, slowest = (
        100 * np.mean(right),
        max(turn.argmax() if turn.any() else 75 for turn in turns) / 25,
    )
    harness.figure("Three talkers: speaker right", f"{share:.1f}%", "at least 90", share >= 90)
    harness.figure(
        "Three talkers: slowest switch", f"{slowest:.2f} s", "at most 0.5", slowest <= 0.5
    )


def _turning_robot() -> None:
    (rig, odom_from_base), random, errors = turning_robot(), np.random.default_rng(0), []
    for _ in range(20):
        turn, distance = random.uniform(0, 2 * np.pi), random.uniform(1, 4)
        talker = np.array(
            [distance * np.cos(turn), distance * np.sin(turn), random.uniform(1.1, 1.8)]
        )
        localiser = Localiser(rig)
        for index in range(160):
            pose = odom_from_base(index / 25)
            heard = hear(rig, pose.inverse().apply(talker), RoomNoise(echoes=0.1), random)
            focus = localiser.step((index + 1) * 40_000_000, [], list(heard.values()), pose).focus
            if index >= 12:
                towards = talker - pose.apply(rig.arrays["head"].centre)
                cosine = focus.bearing @ towards / np.linalg.norm(towards) if focus else -1
                errors.append(np.degrees(np.arccos(cosine)))
    median, tail = np.percentile(errors, [50, 95])
    measured = f"median {median:.1f}°, 95th percentile {tail:.1f}°"
    harness.figure("Turning 10 cm array: bearing error", measured, "10°", tail <= 10)


def run() -> None:
    _turn_taking()
    _turning_robot()
    _real_scenes()

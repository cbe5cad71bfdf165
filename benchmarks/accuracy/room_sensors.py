"""The localiser's correction of sensors: what it gains with a fault, and costs without one."""

import math
from collections.abc import Sequence

import numpy as np

from benchmarks import harness
from benchmarks._rooms import Step, load_scene
from fusion_nodes.audiovisual import Localiser, LocaliserParameters, Rig
from fusion_nodes.audiovisual.scores import score_positions
from fusion_nodes.audiovisual.simulation.faults import Fault, faulty_room, followed, rows_of
from fusion_nodes.audiovisual.simulation.room import paper_rig, walk
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.tracking.scoring import Rows

_RATE, _START, _SETTLED, _END = 10.0, 8.0, 20.0, 23.0
"""Hz; and the seconds at which a fault begins, and between which the result is judged."""
_SEEDS = 3
_THREE, _ALL = ("left", "right", "back"), ("left", "right", "back", "front", "side")
_TURNED = Fault(turn=(math.radians(2), 0.0, math.radians(2)))
_REVERSED = Fault(other_convention=True)
_FAULTS: list[tuple[str, Sequence[str], str, Fault]] = [
    ("One of three cameras turned by 2.8°", _THREE, "right", _TURNED),
    ("One of three cameras shifted by 0.3 m", _THREE, "left", Fault(shift=(0.2, -0.2, 0.1))),
    ("One of three cameras 0.2 s late", _THREE, "right", Fault(late=0.2)),
    ("One of three cameras with 5 times its noise", _THREE, "left", Fault(noise=5.0)),
    ("One of two cameras turned by 2.8°", _THREE[:2], "right", _TURNED),
    ("One of two cameras 0.2 s late", _THREE[:2], "right", Fault(late=0.2)),
    ("A camera, and an array tilted by 12°", ("left", "front"), "front", Fault(turn=(0.21, 0, 0))),
    ("A camera, and reversed delays", ("left", "front"), "front", _REVERSED),
]
_SOUND = [(_ALL, 1), (_ALL, 3), (_THREE[:2], 3), (("left", "front"), 2), (_ALL[3:], 1)]
_SCENES = (
    *("paper-room-rt03", "paper-room-rt06", "drone-3cam", "av163-seq11-audio"),
    *(f"av163-seq30-{part}" for part in ("p1", "p2", "all")),
    *(f"av163-seq45-{part}" for part in ("p1", "p2", "p3", "all")),
)


def _rig(names: Sequence[str]) -> Rig:
    rig = paper_rig()
    cameras = {name: own for name, own in rig.cameras.items() if name in names}
    arrays = {name: own for name, own in rig.arrays.items() if name in names}
    return Rig(rig.frame_id, cameras, arrays, bounds=rig.bounds)


def _simulated(rig: Rig, faults: dict[str, Fault], people: int, seed: int, on: bool) -> Array:
    """Return the median error, the share of truth in the regions, and their size."""
    frames = faulty_room(
        rig,
        faults,
        _END,
        lambda time: [walk(time + 7 * seed, person) for person in range(people)],
        _RATE,
        seed,
    )
    since = _SETTLED if faults else _START
    scores = followed(rig, frames, LocaliserParameters(correct_sensors=on), since)[1]
    return np.array([scores.median, scores.coverage, scores.region_size], float)


def _recorded(rig: Rig, steps: list[Step], truth: Rows, on: bool) -> Array:
    localiser = Localiser(rig, LocaliserParameters(correct_sensors=on))
    found = [(step[0], source) for step in steps for source in localiser.step(*step).estimates]
    scores = score_positions(rows_of(found), truth)
    return np.array([scores.median, scores.rmse, scores.region_size], float)


def _cost(name: str, errors: float, sizes: float) -> None:
    measured = f"error {errors:.3f}, sd {sizes:.3f} times that with correction off"
    harness.figure(name, measured, "1.02; 1.2", errors <= 1.02 and sizes <= 1.2)


def faults() -> None:
    for title, names, name, fault in _FAULTS:
        given = (
            _rig(names),
            {name: fault if fault is _REVERSED else fault._replace(start=_START)},
            1,
        )
        on, off = (
            np.mean([_simulated(*given, seed, flag) for seed in range(_SEEDS)], axis=0)
            for flag in (True, False)
        )
        measured = f"{100 * on[0]:.1f} cm, {on[1]:.0%}; off: {100 * off[0]:.1f} cm, {off[1]:.0%}"
        harness.figure(title, measured, "90%", on[1] >= 0.9)


def sound() -> None:
    for names, people in _SOUND:
        on, off = (_simulated(_rig(names), {}, people, 0, flag) for flag in (True, False))
        _cost(f"Sound: {', '.join(names)}; {people} walking", on[0] / off[0], on[2] / off[2])
    for scene in _SCENES:
        loaded = load_scene(scene)
        ratios = _recorded(*loaded, True) / _recorded(*loaded, False)
        _cost(f"Sound: {scene}", ratios[:2].max(), ratios[2])


def run() -> None:
    faults()
    sound()

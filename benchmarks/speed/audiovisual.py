"""The localiser against aniposelib's RANSAC, a lean tracker of crowds and the clock."""

import contextlib
import io
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import harness
from benchmarks._rooms import Step, floor_idf1, load_scene
from benchmarks.speed._crowd_baseline import Linker, triangulated
from fusion_nodes.apps.cli.main import main
from fusion_nodes.audiovisual import Localiser, Rig
from fusion_nodes.audiovisual.io.audio_files import delays_from_recordings
from fusion_nodes.files.rig_file import read_rig
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.rotations import log_rotation
from fusion_nodes.tracking import assignment
from fusion_nodes.tracking.scoring import Rows

_FRAMES = 500
_REPLAYED = ("av163-seq30-all", "av163-seq45-all", "av163-seq45-p2", "drone-3cam")


def _in_turns(
    ours: Callable[[Any], Any], peer: Callable[[Any], Any], inputs: Sequence[Any], turn: int = 50
) -> list[tuple[list[float], list[Any]]]:
    """Time both on the same inputs, in turns, so that a busy machine slows both alike."""
    both: list[tuple[list[float], list[Any]]] = [([], []), ([], [])]
    for first in range(0, len(inputs), turn):
        for work, (durations, results) in zip((ours, peer), both, strict=True):
            more_durations, more_results = harness.timed(work, inputs[first : first + turn])
            durations += more_durations
            results += more_results
    return both


def _rmse(points: Sequence[Array], truth: Array) -> float:
    """In centimetres, over the frames that were answered."""
    return 100 * float(np.sqrt(np.nanmean(np.square(np.array(points) - truth).sum(axis=1))))


def _three_talkers() -> None:
    folder = harness.shared_data() / "talkers" / "respeaker-3-150cm"
    rig, start = read_rig(folder / "rig.yaml"), time.process_time()
    localiser = Localiser(rig)
    for stamp, delays in delays_from_recordings(rig, [str(folder / "audio.flac")]):
        localiser.step(stamp, [], [delays])
    share = (time.process_time() - start) / (stamp / 1e9)
    harness.figure("Four microphones, three talkers", f"{share:.1%} of a core", "20%", share <= 0.2)


def _anipose_group(rig: Rig) -> Any:
    from aniposelib.cameras import Camera, CameraGroup

    cameras = []
    for camera in rig.cameras.values():
        pose, lens = camera.rig_from_camera.inverse(), camera.lens
        distortion = np.array(lens.distortion or [0.0] * 5)
        turn = log_rotation(pose.rotation)
        cameras.append(Camera(lens.matrix, distortion, lens.size, turn, pose.translation))
    return CameraGroup(cameras)


def _whole_step(scene: str, title: str) -> None:
    """Time the frames in which all three cameras have a blob: on others the peer does less."""
    rig, steps, truth = load_scene(scene)
    group, localiser = _anipose_group(rig), Localiser(rig)
    places = dict(zip(truth.stamps, truth.values, strict=True))
    steps = [step for step in steps[:_FRAMES] if step[0] in places]

    def ours(step: Step) -> Array:
        focus = localiser.step(*step).focus
        return np.full(3, np.inf) if focus is None else focus.position

    def peer(step: Step) -> Array:
        first = {image.camera: image.pixels[:1] for image in step[1]}
        if len(first) < 2:
            return np.full(3, np.nan)
        pixels = np.array([first.get(name, np.full((1, 2), np.nan)) for name in rig.cameras])
        return group.triangulate_ransac(pixels)[0][0]

    full = np.array([len(blobs) == 3 for _, blobs, _ in steps])
    peer(steps[int(full.argmax())])  # It compiles on its first call.
    results = [[np.array(part)[full] for part in side] for side in _in_turns(ours, peer, steps)]
    (own, own_points), (theirs, their_points) = results
    expected = np.array([places[stamp] for stamp, _, _ in steps])[full]
    errors = _rmse(list(own_points), expected), _rmse(list(their_points), expected)
    harness.compare(f"{title}; aniposelib RANSAC", list(own), list(theirs), 4, errors)


def _crowd(scene: str) -> None:
    rig, steps, truth = load_scene(scene, kind="talkers")
    localiser, linker = Localiser(rig), Linker()
    assignment.prepare()

    def ours(step: Step) -> list[tuple[int, Any, Array]]:
        return [(step[0], own.id, own.position) for own in localiser.step(*step).estimates]

    def lean(step: Step) -> list[tuple[int, Any, Array]]:
        points = triangulated(rig, step[1])
        return [(step[0], *each) for each in zip(linker.ids(points), points, strict=True)]

    print(f"Localiser step, {scene}")
    means = []
    for name, (durations, found) in zip(
        ("ours", "lean"), _in_turns(ours, lean, steps, 5), strict=True
    ):
        stamps, ids, places = zip(*(row for rows in found for row in rows), strict=True)
        idf1 = floor_idf1(Rows(stamps, ids, np.array(places)), truth)
        means.append(np.mean(durations))
        print(f"    {name} {harness.timing(durations)}, IDF1 {idf1:.1f}")
    harness.figure(scene, f"{means[0] / means[1]:.3g} times as long", label="    in all")


def _replay(scene: str, scratch: Path) -> float:
    folder, bag = harness.shared_data() / "audiovisual" / scene, scratch / scene
    tables = [str(path) for path in (folder / "blobs.csv", folder / "delays.csv") if path.exists()]
    parameters = scratch / "parameters.yaml"
    parameters.write_text(f"av_localiser:\n  ros__parameters:\n    rig: '{folder / 'rig.yaml'}'\n")
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        failed = main(["to-bag", *tables, "--rig", str(folder / "rig.yaml"), "-o", str(bag)])
        start = time.process_time()
        failed |= main(["replay", str(bag), "-o", f"{bag}-out", "--params-file", str(parameters)])
        spent = time.process_time() - start
    if failed:
        raise RuntimeError(f"{scene} could not be replayed")
    _, steps, _ = load_scene(scene)
    return (steps[-1][0] - steps[0][0]) / 1e9 / spent


def run() -> None:
    _three_talkers()
    for name in ("clean", "missed", "rough"):
        _crowd(f"wildtrack-{name}")
    with tempfile.TemporaryDirectory() as scratch:
        _replay("av163-seq30-p1", Path(scratch))  # The first run also pays for the imports.
        for scene in _REPLAYED:
            ratio = float(np.median([_replay(scene, Path(scratch)) for _ in range(5)]))
            harness.figure(f"Replay of {scene}", f"{ratio:.3g} times real time", "20", ratio >= 20)
    _whole_step("paper-room", "Localiser step, clean")
    _whole_step("paper-room-rt06", "Localiser step, echoes and false blobs")

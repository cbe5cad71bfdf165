"""The localiser against SciPy's Levenberg-Marquardt, aniposelib's RANSAC and the clock."""

import contextlib
import io
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from benchmarks import harness
from benchmarks._rooms import Step, load_scene
from fusion_nodes.audiovisual import Localiser, Rig
from fusion_nodes.audiovisual.observations import Peak, Sighting, peaks_from, sightings_from
from fusion_nodes.audiovisual.solver import solve
from fusion_nodes.audiovisual.space import Space
from fusion_nodes.cli.main import main
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.rotations import log_rotation

_FRAMES = 500
_TURN = 50
_START_ERROR = 0.03
"""Metres on each axis: about what a linear triangulation leaves."""
_REPLAYED = ("av163-seq30-all", "av163-seq45-all", "av163-seq45-p2", "drone-3cam")


class _Problem:
    """One frame's whitened residuals and their Jacobian, stacked in advance for SciPy."""

    def __init__(self, sightings: list[Sighting], peaks: list[Peak], start: Array) -> None:
        self.sightings, self.peaks, self.start = sightings, peaks, start
        self._planes = np.array([(s.across, s.down, s.forward) for s in sightings])
        self._shifts = np.einsum("nij,nj->ni", self._planes, [s.origin for s in sightings])
        self._ends = np.array([(peak.a, peak.b) for peak in peaks])
        self._paths = np.array([peak.path for peak in peaks])
        self._weights = np.array([peak.variance for peak in peaks]) ** -0.5

    def residuals(self, point: Array) -> Array:
        seen, offsets = self._planes @ point - self._shifts, point - self._ends
        distances = np.sqrt((offsets * offsets).sum(axis=2))
        heard = (distances[:, 0] - distances[:, 1] - self._paths) * self._weights
        return np.concatenate([(seen[:, :2] / seen[:, 2:]).ravel(), heard])

    def jacobian(self, point: Array) -> Array:
        seen, offsets = (self._planes @ point - self._shifts)[..., None], point - self._ends
        rows = (self._planes[:, :2] - seen[:, :2] / seen[:, 2:] * self._planes[:, 2:]) / seen[:, 2:]
        units = offsets / np.sqrt((offsets * offsets).sum(axis=2, keepdims=True))
        heard = (units[:, 0] - units[:, 1]) * self._weights[:, None]
        return np.concatenate([rows.reshape(-1, 3), heard])


def _in_turns(
    ours: Callable[[Any], Any], peer: Callable[[Any], Any], inputs: Sequence[Any]
) -> list[tuple[list[float], list[Any]]]:
    """Time both on the same inputs, in turns, so that a busy machine slows both alike."""
    both: list[tuple[list[float], list[Any]]] = [([], []), ([], [])]
    for first in range(0, len(inputs), _TURN):
        for work, (durations, results) in zip((ours, peer), both, strict=True):
            more_durations, more_results = harness.timed(work, inputs[first : first + _TURN])
            durations += more_durations
            results += more_results
    return both


def _rmse(points: Sequence[Array], truth: Array) -> float:
    """In centimetres, over the frames that were answered."""
    return 100 * float(np.sqrt(np.nanmean(np.square(np.array(points) - truth).sum(axis=1))))


def _joint_estimate() -> None:
    rig, steps, truth = load_scene("paper-room")
    space, places = Space(rig), truth.values[:_FRAMES]
    starts = places + np.random.default_rng(0).normal(0, _START_ERROR, places.shape)
    problems = [
        _Problem(
            [sighting for image in blobs for sighting in sightings_from(rig, image)],
            [peak for window in delays for peak in peaks_from(rig, window)],
            start,
        )
        for (_, blobs, delays), start in zip(steps, starts, strict=False)
    ]

    def ours(problem: _Problem) -> Array:
        fix = solve(problem.start.tolist(), problem.sightings, problem.peaks, space)
        return np.full(3, np.inf) if fix is None else fix.position

    def peer(problem: _Problem) -> Array:
        result = least_squares(problem.residuals, problem.start, problem.jacobian, method="lm")
        np.linalg.inv(result.jac.T @ result.jac)
        return result.x

    (own, own_points), (theirs, their_points) = _in_turns(ours, peer, problems)
    errors = _rmse(own_points, places), _rmse(their_points, places)
    harness.compare("Joint estimate, 3 blobs and 6 delays; SciPy LM", own, theirs, 2, errors)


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
    _joint_estimate()
    with tempfile.TemporaryDirectory() as scratch:
        _replay("av163-seq30-p1", Path(scratch))  # The first run also pays for the imports.
        for scene in _REPLAYED:
            ratio = float(np.median([_replay(scene, Path(scratch)) for _ in range(5)]))
            harness.figure(f"Replay of {scene}", f"{ratio:.3g} times real time", "20", ratio >= 20)
    _whole_step("paper-room", "Localiser step, clean")
    _whole_step("paper-room-rt06", "Localiser step, echoes and false blobs")

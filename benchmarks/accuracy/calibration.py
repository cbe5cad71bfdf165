"""The three calibrations against truth, and whether their uncertainties are honest."""

import dataclasses
import math

import numpy as np

from benchmarks import harness
from fusion_nodes.audiovisual import Blobs, Delays, Localiser, LocaliserParameters, Rig
from fusion_nodes.audiovisual.calibration.arrays import calibrate_arrays
from fusion_nodes.audiovisual.calibration.room import calibrate_walk
from fusion_nodes.audiovisual.calibration.survey import calibrate_cameras
from fusion_nodes.audiovisual.calibration.walker import PixelTracks
from fusion_nodes.audiovisual.io.tables import read_blobs, read_delays
from fusion_nodes.audiovisual.simulation.room import paper_rig
from fusion_nodes.audiovisual.simulation.surveys import (
    misplace_arrays,
    record_walk,
    rigid_alignment,
    survey_points,
)
from fusion_nodes.files.rig_file import read_rig
from fusion_nodes.files.tables import read_table
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.rotations import log_rotation


def run() -> None:
    _cameras(40)
    _arrays(20, 104.0, 8)
    _arrays(20, 300.0, 5)
    _room("paper-room", 0.03)
    _room("drone-3cam", 0.0)


def _rms(values: Array) -> float:
    return math.sqrt(float(np.mean(np.square(values))))


def _cameras(runs: int) -> None:
    rig, random, errors, scores = paper_rig(), np.random.default_rng(0), [], []
    for _ in range(runs):
        survey, test = (survey_points(rig, 37, 1.0, random) for _ in range(2))
        result = calibrate_cameras(survey, (720, 576), test=test)
        errors.append(1000 * _rms(result.held_out))
        for name, fit in result.cameras.items():
            miss = result.rig.cameras[name].position - rig.cameras[name].position
            scores.append(miss / fit.position_sd)
    measured = f"RMS {_rms(np.array(errors)):.1f} mm, worst of {runs} runs {max(errors):.1f} mm"
    harness.figure("Cameras: error of 37 other points", measured, "13 mm", max(errors) < 13)
    harness.figure("Cameras: positions within 1.96 sd", f"{(np.abs(scores) < 1.96).mean():.0%}")


def _arrays(runs: int, duration: float, clock_bound: float) -> None:
    rig, random, errors, scores = paper_rig(), np.random.default_rng(0), [], []
    for _ in range(runs):
        images, windows = record_walk(rig, duration, random, audio_offset=0.03)
        wrong = misplace_arrays(rig, 0.1, math.radians(5), random)
        result = calibrate_arrays(wrong, PixelTracks.gather(wrong, images), windows)
        for name, fit in result.arrays.items():
            found, true = result.rig.arrays[name], rig.arrays[name]
            turn = log_rotation(rigid_alignment(true.positions, found.positions).rotation)
            shift, late = found.centre - true.centre, found.time_offset - 0.03
            errors.append(
                [100 * np.linalg.norm(shift), np.degrees(np.linalg.norm(turn)), 1e3 * abs(late)]
            )
            scores += [*shift / fit.position_sd, *turn / fit.rotation_sd, late / fit.time_offset_sd]
    limits = (("position", 2, " cm"), ("turn", 1, "°"), ("clock", clock_bound, " ms"))
    for values, (name, limit, unit) in zip(np.transpose(errors), limits, strict=True):
        within = f"{(values < limit).sum()} of {len(values)} within {limit}{unit}"
        measured = f"RMS {_rms(values):.2f}{unit}, worst {values.max():.2f}{unit}, {within}"
        harness.figure(
            f"Arrays, {duration:g} s: {name}", measured, f"{limit}{unit}", values.max() < limit
        )
    inside = (np.abs(scores) < 1.96).mean()
    name = f"Arrays, {duration:g} s: values within 1.96 sd"
    harness.figure(name, f"{inside:.0%}", "92%", inside >= 0.92)


def _room(scene: str, bound: float) -> None:
    folder = harness.shared_data() / "audiovisual" / scene
    true = read_rig(folder / "rig.yaml")
    images = read_blobs(folder / "blobs.csv", true)
    (first, a), (second, b) = list(true.cameras.items())[:2]
    shapes = misplace_arrays(true, 5.0, 2.0, np.random.default_rng(0))
    sightings = PixelTracks.gather(shapes, images)
    length = float(np.linalg.norm(a.position - b.position))
    rig, windows = calibrate_walk(shapes, sightings, (first, second), length).rig, []
    if rig.arrays:
        windows = read_delays(folder / "delays.csv", true)
        rig = calibrate_arrays(rig, sightings, windows, placed=False).rig
    sensors = _aligned_error(_sensors(rig), _sensors(true))
    goal = f"{100 * bound:g} cm" if bound else ""
    harness.figure(
        f"Room, {scene}: sensors",
        f"RMSE {100 * sensors:.2f} cm",
        goal,
        not goal or sensors < bound,
    )

    steps: dict[int, tuple[list[Blobs], list[Delays]]] = {}
    for stamp, image in images:
        steps.setdefault(stamp, ([], []))[0].append(image)
    for stamp, window in windows:
        steps.setdefault(stamp, ([], []))[1].append(window)
    localiser = Localiser(dataclasses.replace(rig, bounds=None), LocaliserParameters(filter=False))
    table, found, truth = read_table(folder / "truth.csv"), [], []
    for stamp, place in zip(table.times().tolist(), table.vectors("xyz"), strict=True):
        blobs, delays = steps.get(stamp, ([], []))
        if len(blobs) >= 2 and (estimates := localiser.step(stamp, blobs, delays).estimates):
            found.append(estimates[0].position)
            truth.append(place)
    error = _aligned_error(np.array(found), np.array(truth))
    measured = f"RMSE {100 * error:.2f} cm over {len(found)} frames"
    harness.figure(f"Room, {scene}: unfiltered source", measured, goal, not goal or error < bound)


def _sensors(rig: Rig) -> Array:
    return np.array([*(c.position for c in rig.cameras.values()), *rig.microphones.values()])


def _aligned_error(points: Array, goals: Array) -> float:
    return _rms(np.linalg.norm(rigid_alignment(points, goals).apply(points) - goals, axis=1))

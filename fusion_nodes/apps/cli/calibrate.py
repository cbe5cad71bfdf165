"""`fusion-nodes calibrate`: find where a room's cameras and arrays are, and write the rig."""

import argparse
import dataclasses
from pathlib import Path

import numpy as np

from fusion_nodes.apps.cli.options import (
    add_parameter_flags,
    add_strict_flag,
    file_path,
    note,
    parameters_from_flags,
    report_rejections,
)
from fusion_nodes.audiovisual.blob_detection import BlobParameters
from fusion_nodes.audiovisual.calibration.arrays import calibrate_arrays
from fusion_nodes.audiovisual.calibration.results import Calibration, SensorFit
from fusion_nodes.audiovisual.calibration.room import calibrate_walk
from fusion_nodes.audiovisual.calibration.survey import calibrate_cameras
from fusion_nodes.audiovisual.calibration.walker import PixelTracks
from fusion_nodes.audiovisual.core.measurements import Delays
from fusion_nodes.audiovisual.gcc_phat import DelayParameters
from fusion_nodes.audiovisual.io.audio_files import audio_files, delays_from_recordings
from fusion_nodes.audiovisual.io.image_files import blobs_from_images
from fusion_nodes.audiovisual.io.survey_table import read_survey
from fusion_nodes.audiovisual.io.tables import read_blobs, read_delays
from fusion_nodes.errors import InputError
from fusion_nodes.files.output import check_output
from fusion_nodes.files.rig_file import read_rig, write_rig
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.progress import progress
from fusion_nodes.sensors.rig import Rig
from fusion_nodes.streams.rejections import Rejections, one_line


def add_arguments(parser: argparse.ArgumentParser) -> None:
    kinds = parser.add_subparsers(dest="kind", metavar="KIND", required=True)
    for name, summary, add in (
        ("cameras", "cameras, from surveyed points and their pixels", _add_survey_flags),
        ("audio", "arrays and their clock, from a talker whom the cameras see", _add_walk_flags),
        ("room", "cameras and arrays, from a talker and one measured length", _add_room_flags),
    ):
        command = kinds.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.add_argument("-o", "--output", required=True, type=Path, help="rig file to write")
        add_strict_flag(command)
        add(command)


def _add_survey_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("points", type=Path, help="table with the columns camera, x, y, z, u, v")
    add("--size", nargs=2, type=int, metavar=("W", "H"), help="image size: find the lenses too")
    add("--rig", type=file_path, help="rig to add to, whose lenses are kept unless --size is given")
    add("--test", type=Path, help="further points, only to measure the error")
    add("--point-sd", type=float, default=0.002, help="error of the survey [m; default 0.002]")


def _add_walk_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--rig", required=True, type=file_path, help="rig with what is known so far")
    sight = parser.add_mutually_exclusive_group(required=True)
    sight.add_argument("--blobs", type=Path, help="table of the talker's blobs")
    sight.add_argument("--images", action="append", metavar="CAMERA=FOLDER", help="or the frames")
    add("--frame-rate", type=float, help="of numbered images [Hz; default 25]")
    sound = parser.add_mutually_exclusive_group()
    sound.add_argument("--delays", type=Path, help="table of delays")
    sound.add_argument("--audio", action="append", metavar="[ARRAY=]FILE", help="the recording")
    add("--separate-clocks", action="store_true", help="each array in --delays has its own clock")
    add("--max-offset", type=float, default=1.0, help="largest clock offset to try [s; default 1]")
    add_parameter_flags(parser, DelayParameters, skip=["cross_array_spacing"])
    add_parameter_flags(parser, BlobParameters)


def _add_room_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--length",
        required=True,
        nargs=3,
        metavar=("CAMERA", "CAMERA", "METRES"),
        help="the measured distance between two cameras' lenses",
    )
    parser.add_argument(
        "--height",
        type=float,
        default=1.6,
        help="usual height of the blobs' point [m; default 1.6]",
    )
    _add_walk_flags(parser)


def run(options: argparse.Namespace) -> None:
    names = ("points", "test", "rig", "blobs", "delays")
    inputs = [getattr(options, name, None) for name in names]
    rig = None
    if options.rig:
        rig = read_rig(options.rig, options.kind == "audio", need_sensors=options.kind != "cameras")
        inputs += list(audio_files(rig, getattr(options, "audio", None) or []))
    check_output(options.output, inputs, is_own=None)
    if options.kind == "cameras" or rig is None:
        result = _from_survey(options, rig)
    else:
        result = _from_walk(options, rig)
    lines = [one_line(line) for line in _report(result)]
    write_rig(result.rig, options.output, inputs, "\n".join(lines))
    if str(options.output) != "-":
        print("\n".join(lines))
    for line in result.notes:
        note(one_line(line))


def _from_survey(options: argparse.Namespace, rig: Rig | None) -> Calibration:
    if rig is None and options.size is None:
        raise InputError("give the images' --size, or a --rig that holds the cameras' intrinsics")
    if not 0 <= options.point_sd <= 10:
        raise InputError("--point-sd must be from 0 to 10 m")
    rejections = Rejections()
    survey = read_survey(options.points, rejections, options.strict)
    test = read_survey(options.test, rejections, options.strict) if options.test else None
    report_rejections(rejections)
    for name, camera in rig.cameras.items() if rig else ():
        if (
            name not in survey.cameras
            and not camera.position.any()
            and camera.rig_from_camera.rotation.trace() == 3
        ):
            raise InputError(
                f"{options.points}: has no points for {name}, which has no pose either"
            )
    try:
        size = (options.size[0], options.size[1]) if options.size else None
        return calibrate_cameras(survey, size, rig, options.point_sd, test)
    except InputError as error:
        raise InputError(f"{options.points}: {error}") from error


def _from_walk(options: argparse.Namespace, rig: Rig) -> Calibration:
    has_sound = bool(options.delays or options.audio)
    if not has_sound and (rig.arrays or options.kind == "audio"):
        raise InputError("give the talker's sound as --audio or --delays, to place the arrays")
    clocks = [[name] for name in rig.arrays] if options.separate_clocks else []
    if options.audio:
        clocks = list(audio_files(rig, options.audio).values())
    sightings, windows = _sightings(options, rig), _windows(options, rig)
    if options.kind == "audio":
        return calibrate_arrays(rig, sightings, windows, clocks, True, options.max_offset)
    if clocks and sum(map(len, clocks)) < len(rig.arrays):
        raise InputError("every array needs its audio, since the old frame is given up")
    first, second, text = options.length
    try:
        length = float(text)
    except ValueError as error:
        raise InputError(f"--length needs two cameras and then metres, not {text!r:.40}") from error
    seen = calibrate_walk(rig, sightings, (first, second), length, options.height)
    if not has_sound:
        return seen
    placed = calibrate_arrays(seen.rig, sightings, windows, clocks, False, options.max_offset)
    return dataclasses.replace(seen, rig=placed.rig, arrays=placed.arrays, speed_sd=placed.speed_sd)


def _sightings(options: argparse.Namespace, rig: Rig) -> PixelTracks:
    rejections = Rejections()
    if options.blobs:
        images = list(read_blobs(options.blobs, rig, None, rejections, options.strict))
    else:
        parameters = parameters_from_flags(options, BlobParameters)
        found = blobs_from_images(rig, options.images, parameters, options.frame_rate, rejections)
        images = list(progress(found, "looking"))
    report_rejections(rejections, options.strict and not options.blobs)
    try:
        return PixelTracks.gather(rig, images)
    except InputError as error:
        raise InputError(f"{options.blobs or '--images'}: {error}") from error


def _windows(options: argparse.Namespace, rig: Rig) -> list[tuple[int, Delays]]:
    rejections, windows = Rejections(), []
    if options.delays:
        windows = list(read_delays(options.delays, rig, None, rejections, options.strict))
    elif options.audio:
        parameters = parameters_from_flags(options, DelayParameters)
        # Until they are placed, the distance between arrays is not known well enough to pair them.
        parameters = dataclasses.replace(parameters, cross_array_spacing=0.0)
        heard = delays_from_recordings(rig, options.audio, parameters, rejections)
        windows = list(progress(heard, "listening"))
    report_rejections(rejections, options.strict and not options.delays)
    return windows


def _report(result: Calibration) -> list[str]:
    lines = ["Calibrated; ± is one standard deviation."]
    for name, fit in result.cameras.items():
        place = _place(result.rig.cameras[name].position, fit)
        lines.append(f"camera {name}: {place}; {_share(fit)} pixels fit to {fit.residual:.2f} px")
    for name, fit in result.arrays.items():
        array = result.rig.arrays[name]
        clock = f"time_offset {1e3 * array.time_offset:.1f} ± {1e3 * fit.time_offset_sd:.1f} ms"
        misfit = f"{_share(fit)} delays fit to {1e6 * fit.residual:.0f} µs"
        lines.append(f"array {name}: {_place(array.centre, fit)}; {clock}; {misfit}")
    if result.speed_sd:
        lines.append(f"speed of sound: {result.rig.speed_of_sound:.1f} ± {result.speed_sd:.1f} m/s")
    if len(result.held_out_pixels):
        lines.append(f"held-out pixels: {_spread(result.held_out_pixels, 'px')}")
    if len(result.held_out):
        lines.append(f"held-out points: {_spread(1e3 * result.held_out, 'mm')}")
    return lines


def _place(position: Array, fit: SensorFit) -> str:
    x, y, z = np.round(position, 3) + 0.0
    shift, turn = 1e3 * np.linalg.norm(fit.position_sd), np.degrees(np.linalg.norm(fit.rotation_sd))
    return f"({x:.3f}, {y:.3f}, {z:.3f}) m ± {shift:.1f} mm, ± {turn:.2f}°"


def _share(fit: SensorFit) -> str:
    return f"{fit.used} of {fit.given}"


def _spread(errors: Array, unit: str) -> str:
    return (
        f"RMS {np.sqrt((errors**2).mean()):.1f} {unit}, worst {errors.max():.1f} of {len(errors)}"
    )

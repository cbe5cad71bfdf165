"""`fusion-nodes coverage`: map a rig's predicted error, and suggest better places."""

import argparse
import math
from pathlib import Path

import numpy as np

from fusion_nodes.apps.cli.options import add_parameter_flags, file_path, parameters_from_flags
from fusion_nodes.audiovisual.calibration.coverage_maps import draw_coverage
from fusion_nodes.audiovisual.calibration.placement import (
    CoverageParameters,
    floor_grid,
    predicted_errors,
    room_of,
    suggest_places,
    usual_height,
)
from fusion_nodes.errors import InputError
from fusion_nodes.files.output import check_output
from fusion_nodes.files.rig_file import read_rig, write_rig
from fusion_nodes.files.tables import write_table
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.sensors.rig import Rig

_CELLS = 10_000
_SUFFIXES = (".png", ".svg", ".pdf", ".csv")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--rig", required=True, type=file_path, help="rig file, with bounds")
    parser.add_argument(
        "-o", "--output", type=Path, help="maps as .png, .svg or .pdf, or their numbers as .csv"
    )
    parser.add_argument(
        "--height", type=float, help="z of the maps [m; default 1.6 above the floor of the bounds]"
    )
    parser.add_argument(
        "--suggest",
        nargs="?",
        const="",
        metavar="RIG",
        help="find better places on the walls; with a file name, also write them as a rig",
    )
    add_parameter_flags(parser, CoverageParameters)


def run(options: argparse.Namespace) -> None:
    noise, rig = parameters_from_flags(options, CoverageParameters), read_rig(options.rig)
    if options.output:
        check_output(options.output, [options.rig])
    if options.suggest:
        check_output(options.suggest, [options.rig], is_own=None)
    if options.output and options.output.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{options.output}: the name must end in one of {', '.join(_SUFFIXES)}")
    try:
        room = room_of(rig)
    except InputError as error:
        raise InputError(f"{options.rig}: {error}") from error
    height = usual_height(room) if options.height is None else options.height
    if not room.low[2] <= height <= room.high[2]:
        raise InputError(
            f"--height must lie within the bounds, {room.low[2]:g} to {room.high[2]:g}"
        )
    rigs = {"now": rig}
    if options.suggest is not None:
        rigs["suggested"] = suggest_places(rig, height, noise)
    points = floor_grid(room, height, _CELLS)
    maps = {title: (each, predicted_errors(each, points, noise)) for title, each in rigs.items()}

    if options.output and options.output.suffix.lower() == ".csv":
        columns = ["rig", "x", "y", "z", "audio", "video", "both"]
        rows = ([title, *row] for title, (_, e) in maps.items() for row in _cells(points, e))
        write_table(options.output, columns, rows, [options.rig])
    elif options.output:
        draw_coverage(options.output, maps, height)
    if options.suggest:
        comment = "Suggested places. Calibrate again once the sensors hang there."
        write_rig(rigs["suggested"], options.suggest, [options.rig], comment)

    print(f"{f'At z = {height:g} m':18}{'has a fix':>10}{'median':>10}{'95%':>10}")
    for title, (_, senses) in maps.items():
        for sense, errors in senses.items():
            print(f"{f'{title}: {sense}':18}{_summary(errors)}")
    if options.suggest is not None:
        print(
            "\n".join(_moves(rig, rigs["suggested"])) or "No place on the walls is clearly better."
        )


def _cells(points: Array, senses: dict[str, Array]) -> list[list[float]]:
    table = np.column_stack([points.reshape(-1, 3), *(e.ravel() for e in senses.values())])
    return np.where(np.isfinite(table), table, np.nan).tolist()


def _summary(errors: Array) -> str:
    ordered = np.sort(errors.ravel())
    levels = [100 * ordered[int(share * len(ordered))] for share in (0.5, 0.95)]
    cells = [f"{level:.1f} cm" if math.isfinite(level) else "none" for level in levels]
    return f"{np.isfinite(ordered).mean():>10.0%}{cells[0]:>10}{cells[1]:>10}"


def _moves(before: Rig, after: Rig) -> list[str]:
    lines = []
    for name, camera in after.cameras.items():
        if camera is not before.cameras[name]:
            x, y, z = camera.rig_from_camera.rotation[:, 2]
            aim = f"facing {math.degrees(math.atan2(y, x)):.0f}° from x"
            tilt = f"{math.degrees(-math.asin(z)):.0f}° down"
            lines.append(f"Move camera {name} to {_place(camera.position)}, {aim} and {tilt}.")
    for name, array in after.arrays.items():
        if array is not before.arrays[name]:
            lines.append(f"Move array {name} to {_place(array.centre)}, along the wall.")
    return lines


def _place(position: Array) -> str:
    return "({:.2f}, {:.2f}, {:.2f})".format(*position)

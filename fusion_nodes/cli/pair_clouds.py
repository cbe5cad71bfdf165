"""`fusion-nodes pair-clouds`: find a model in a cloud, and write the pairings of their patches."""

import argparse

from fusion_nodes.cli.options import (
    add_parameter_flags,
    add_strict_flag,
    note,
    parameters_from_flags,
    report_rejections,
)
from fusion_nodes.errors import InputError
from fusion_nodes.files.clouds.reading import read_shape
from fusion_nodes.files.clouds.templates import read_templates
from fusion_nodes.files.output import check_output
from fusion_nodes.files.pairing_table import write_pairings
from fusion_nodes.files.table_cells import parse_time
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.clouds.matcher import Match, Matcher
from fusion_nodes.pose.clouds.parameters import MatcherParameters, TemplateParameters
from fusion_nodes.pose.clouds.shapes import DROPPED_POINT, Cloud
from fusion_nodes.pose.patches import View
from fusion_nodes.resources import resolve_path
from fusion_nodes.streams.rejections import Rejections, one_line
from fusion_nodes.streams.stamps import MAX_STAMP


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model", help="mesh (STL, OBJ, PLY), cloud (PLY, PCD, XYZ) or model file (YAML)"
    )
    parser.add_argument("scene", help="cloud (PLY, PCD, XYZ) from one sensor")
    parser.add_argument("-o", "--output", required=True, help="table of pairings to write")
    parser.add_argument("--object", default="", help="the object's name [default: from the model]")
    parser.add_argument("--time", default="0", help="the scene's time [s; default 0]")
    parser.add_argument(
        "--scene-scale",
        type=float,
        default=1.0,
        metavar="X",
        help="metres in one unit of the scene [default 1]",
    )
    parser.add_argument(
        "--last-pose",
        type=float,
        nargs=7,
        metavar=("X", "Y", "Z", "QX", "QY", "QZ", "QW"),
        help="look near this pose first, and prefer it among poses that fit equally",
    )
    add_strict_flag(parser)
    add_parameter_flags(parser, TemplateParameters)
    add_parameter_flags(parser, MatcherParameters)


def run(args: argparse.Namespace) -> None:
    parameters = parameters_from_flags(args, MatcherParameters)
    model_path, rejections = resolve_path(args.model), Rejections()
    check_output(args.output, [model_path, args.scene])
    stamp = parse_time(args.time, ".")
    if stamp is None or not 0 <= stamp <= MAX_STAMP:
        raise InputError(f"--time is {args.time!r:.80}, but must be seconds from 0 to 2e9")
    last = None
    if args.last_pose:
        last = Match(poses=(Transform.from_quaternion(args.last_pose[3:], args.last_pose[:3]),))
    templates = read_templates(
        model_path, args.object, parameters_from_flags(args, TemplateParameters), rejections
    )
    cloud = _read_scene(args.scene, args.scene_scale, rejections)
    report_rejections(rejections, args.strict)

    views = []
    for name, template in templates.items():
        try:
            found = Matcher(template, parameters).match(cloud, last)
        except InputError as error:
            raise InputError(f"{args.model} in {args.scene}: {error}") from None
        for line in (found.summary, *found.warnings):
            note(one_line(f"{name}: {line}"))
        views.append(View(stamp, name, found.pairings))
    write_pairings(args.output, views, [model_path, args.scene])


def _read_scene(path: str, scale: float, rejections: Rejections) -> Cloud:
    if not 1e-9 <= scale <= 1e6:
        raise InputError(f"--scene-scale is {scale:g}, but must be from 1e-9 to 1e6")
    shape = read_shape(path)
    if not isinstance(shape, Cloud):
        shape = shape.vertices()
    cloud = shape.scaled(scale)
    if not len(cloud.points):
        raise InputError(f"{path}: has no usable point")
    rejections.add(path, DROPPED_POINT, cloud.dropped)
    return cloud

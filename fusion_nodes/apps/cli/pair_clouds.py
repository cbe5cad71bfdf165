"""`fusion-nodes pair-clouds`: find a model in a cloud, and write the pairings of their patches."""

import argparse

from fusion_nodes.apps.cli.options import (
    add_parameter_flags,
    add_params_file_flag,
    add_strict_flag,
    given_parameters,
    note,
    report_rejections,
)
from fusion_nodes.errors import InputError
from fusion_nodes.files.output import check_output
from fusion_nodes.files.table_cells import parse_time
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.parameters import Settings
from fusion_nodes.pose.core.patches import View
from fusion_nodes.pose.io.clouds.reading import read_scene
from fusion_nodes.pose.io.clouds.templates import read_templates
from fusion_nodes.pose.io.pairing_table import write_pairings
from fusion_nodes.pose.matcher.matcher import CHECK_VIEWPOINT, UNIT_FAULTS, Instance, Matcher
from fusion_nodes.pose.matcher.parameters import MatcherParameters, TemplateParameters
from fusion_nodes.resources import resolve_path
from fusion_nodes.streams.rejections import Rejections, one_line
from fusion_nodes.streams.stamps import MAX_STAMP


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model", help="mesh (STL, OBJ, PLY, DAE, GLB), cloud (PLY, PCD, XYZ) or model file (YAML)"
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
    add_params_file_flag(parser, "patch_matcher")
    add_strict_flag(parser)
    add_parameter_flags(parser, TemplateParameters)
    add_parameter_flags(parser, MatcherParameters)


def run(args: argparse.Namespace) -> None:
    settings = Settings(
        given_parameters(args, "patch_matcher", TemplateParameters, MatcherParameters)
    )
    parameters = settings.read(MatcherParameters)
    model_path, rejections = resolve_path(args.model), Rejections()
    check_output(args.output, [model_path, args.scene, args.params_file])
    stamp = parse_time(args.time, ".")
    if stamp is None or not 0 <= stamp <= MAX_STAMP:
        raise InputError(f"--time is {args.time!r:.80}, but must be seconds from 0 to 2e9")
    if not 1e-9 <= args.scene_scale <= 1e6:
        raise InputError(f"--scene-scale is {args.scene_scale:g}, but must be from 1e-9 to 1e6")
    pose = args.last_pose and Transform.from_quaternion(args.last_pose[3:], args.last_pose[:3])
    templates = read_templates(
        model_path, args.object, settings.read(TemplateParameters), rejections
    )
    cloud = read_scene(args.scene, rejections).scaled(args.scene_scale)
    report_rejections(rejections, args.strict)

    matcher = Matcher(templates, parameters)
    findings = matcher.search(cloud, [Instance(name, pose) for name in templates if pose])
    views = []
    for name in templates:
        own = [each for each in findings.instances if each.name == name]
        if own:
            first = min(own, key=lambda each: each.followed is None)
            first = matcher.turned_like(first, pose or Transform.identity())
            views.append(View(stamp, name, first.pairings))
            others = f"; {len(own) - 1} more in the scene, which find-objects gives" * (
                len(own) > 1
            )
            note(one_line(f"{name}: {first.summary}{others}"))
        elif findings.reasons[name] in UNIT_FAULTS:
            raise InputError(f"{args.model} in {args.scene}: {findings.reasons[name]}")
        else:
            advice = "" if parameters.viewpoint else f"; {CHECK_VIEWPOINT}"
            note(one_line(f"{name}: not found: {findings.reasons[name]}{advice}"))
    write_pairings(args.output, views, [model_path, args.scene, args.params_file])

"""Scores of a table that has several instances of an object, against a table or a BOP folder."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fusion_nodes.files.table_batches import read_head
from fusion_nodes.pose.instance_scores import score_instances
from fusion_nodes.pose.io.clouds.templates import read_all_templates
from fusion_nodes.pose.io.frames import bop_truth
from fusion_nodes.pose.io.pose_table import read_pose_rows
from fusion_nodes.pose.matcher.parameters import TemplateParameters
from fusion_nodes.pose.matcher.search import Target
from fusion_nodes.streams.rejections import Rejections


def has_instances(estimate: Path, truth: Path) -> bool:
    """Tell whether the estimates are those of `find-objects`, or the truth is a BOP folder."""
    return truth.is_dir() or read_head(estimate).has("instance", "qw")


def score_parts(
    estimate: Path,
    truth: Path,
    meshes: Sequence[Path],
    model_scale: float,
    cutoff: float | None,
    rejections: Rejections,
    strict: bool,
) -> dict[str, Any]:
    estimates = read_pose_rows(estimate, rejections, strict, one_of_each=False)
    if truth.is_dir():
        truths = list(bop_truth(truth))
        meshes, model_scale = (meshes, model_scale) if meshes else ([truth / "models"], 0.001)
    else:
        truths = read_pose_rows(truth, rejections, strict, one_of_each=False)
    targets = read_targets(meshes, model_scale, rejections)
    return {"kind": "instances", **score_instances(estimates, truths, targets, cutoff)}


def read_targets(meshes: Sequence[Path], scale: float, rejections: Rejections) -> dict[str, Target]:
    templates = read_all_templates(meshes, "", TemplateParameters(scale), rejections)
    return {name: Target(name, template) for name, template in templates.items()}

"""Score several instances of each object against truth, by ADD up to symmetry.

ADD (Hinterstoisser et al. 2012) is the mean distance between a mesh's surface at two poses.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.io.pose_table import PoseKey, PoseRow
from fusion_nodes.pose.matcher.search import Target
from fusion_nodes.pose.matcher.surfaces.surface import evenly, lengths
from fusion_nodes.pose.scores import (
    MAX_DISPLACEMENT,
    Judged,
    error_in_fixed_directions,
    pose_outcomes,
)
from fusion_nodes.tracking.scoring import Watcher

MAX_INSTANCES = 1000
"""Of one object in one image."""

_RIGHT_WITHIN = 0.1
"""Of the diameter."""
_SAME_TIME = 1_000_000

Rows = Iterable[tuple[PoseKey, PoseRow]]


def score_instances(
    estimates: Rows,
    truths: Rows,
    targets: Mapping[str, Target],
    cutoff: float | None = None,
    watch: Watcher | None = None,
) -> dict[str, float | int | None]:
    """Let each estimate, the best scored first, take the nearest true instance that is left.

    It is right if its ADD is below `cutoff`, by default a tenth of the diameter. Without meshes,
    its displacement and tilt must pass instead.
    """
    estimates, truths = list(estimates), list(truths)
    by_scene = any(row.scene for _, row in truths)
    left: dict[tuple[str, int, str], list[tuple[PoseKey, PoseRow]]] = defaultdict(list)

    def slot(key: PoseKey, row: PoseRow) -> list[tuple[PoseKey, PoseRow]]:
        return left[row.scene * by_scene, round(key[0] / _SAME_TIME), key[1]]

    for key, row in truths:
        slot(key, row).append((key, row))
    if max(map(len, left.values()), default=0) > MAX_INSTANCES:
        raise InputError(f"the truth has over {MAX_INSTANCES} instances of an object at one time")
    gaps, errors, wrong, judged = [], [], [], []
    for key, row in sorted(estimates, key=lambda each: -each[1].score):
        if targets and key[1] not in targets:
            raise InputError(f"no mesh is named {key[1]!r:.80}")
        options = slot(key, row)
        compared = [
            _compared(row, truth.scene_from_model, targets.get(key[1]), cutoff)
            for _, truth in options
        ]
        best = min(range(len(options)), key=lambda index: compared[index][0], default=None)
        if best is None or math.isinf(compared[best][0]):
            wrong.append(row)
            judged.append(Judged(row.labelled(key), "", row, None, False))
            continue
        true_key, truth = options.pop(best)
        gaps.append(compared[best][0])
        errors.append(error_in_fixed_directions(row, compared[best][1]))
        judged.append(Judged(row.labelled(key), truth.labelled(true_key)[1], row, errors[-1], True))
    if watch:
        missed = [row.labelled(key) for options in left.values() for key, row in options]
        watch(pose_outcomes(judged, missed))
    bounded = [error for error in errors if error.has_bound]
    squares = [error.chi_square for error in bounded]
    return {
        "instances": len(truths),
        "found": len(gaps),
        "recall": len(gaps) / max(len(truths), 1),
        "wrong": len(wrong),
        "wrong_and_fixed": sum(not (row.rivals or any(row.free or ())) for row in wrong),
        "median_add" if targets else "median_displacement": float(np.median(gaps))
        if gaps
        else None,
        "median_chi_square": float(np.median(squares)) if bounded else None,
        "coverage": float(np.mean([error.inside_bound for error in bounded])) if bounded else None,
    }


def _compared(
    row: PoseRow, truth: Transform, target: Target | None, cutoff: float | None
) -> tuple[float, Transform]:
    """Return how far off an estimate is, or infinity; and the like of the truth that is nearest."""
    if target is None:
        error = error_in_fixed_directions(row, truth)
        return error.displacement if error.passes(cutoff or MAX_DISPLACEMENT) else math.inf, truth
    template, centring, pose = target.template, target.model_from_template, row.scene_from_model
    nearest = target.symmetries.nearest(truth @ centring, pose)
    points = template.surface.points[evenly(len(template.surface), 1000)]
    gap = float(lengths(nearest.apply(points) - (pose @ centring).apply(points)).mean())
    is_right = gap < (cutoff or _RIGHT_WITHIN * template.diameter)
    return gap if is_right else math.inf, nearest @ centring.inverse()

"""What a scan says for and against each trial pose."""

import math
from dataclasses import dataclass

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.pose.clouds.lookup import unhidden
from fusion_nodes.pose.clouds.poses import Poses
from fusion_nodes.pose.clouds.scene import Scene
from fusion_nodes.pose.clouds.surface import dot, evenly, lengths
from fusion_nodes.pose.clouds.template import Template

_GRAZING = 0.15
_ALIKE = 0.7
_PARALLEL = 0.9
_CLASH_WEIGHT = 3.0


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a scan says of h poses. Amounts are in the template's judged samples."""

    poses: Poses
    shown: BoolArray
    """(h, n): which of those samples the scan shows."""
    expected: Array
    """(h,): how many face the sensor and are not hidden by the model itself."""
    support: Array
    """(h,): how many are shown."""
    clashes: Array
    """(h,): model where the sensor saw empty space, plus scan where the model has nothing."""
    overrun: Array
    """(h,): the share of the shown faces' edges past which the scan's surface runs far on."""

    @property
    def scores(self) -> Array:
        return self.support - _CLASH_WEIGHT * self.clashes


def tolerance_of(template: Template, scene: Scene) -> float:
    """Return how far apart the model and the scene may lie where they are the same surface."""
    return math.hypot(template.surface.tolerance, scene.surface.tolerance)


def visible(template: Template, scene: Scene, poses: Poses, rows: IntArray) -> BoolArray:
    """Tell which of the model's samples `rows` the sensor could see, for each pose: (h, n)."""
    surface = template.surface
    rays = surface.points[rows] - poses.inverse().apply(scene.sensor[None])
    ranges = lengths(rays) + 1e-12
    slants = -dot(rays, surface.normals[rows]) / ranges
    slants = slants if template.signed else np.abs(slants)
    spacing = surface.spacing * math.sqrt(len(surface) / len(rows))
    return (slants > _GRAZING) & unhidden(rays, ranges, slants > 0, spacing)


def weigh(template: Template, scene: Scene, poses: Poses, expected: BoolArray) -> Evidence:
    """Lay the `expected` (h, n) judged samples over the scan, and count agreements and clashes."""
    surface, rows, tolerance = template.surface, template.judged, tolerance_of(template, scene)
    shown, clashes = np.zeros_like(expected), np.zeros(len(poses))
    strays, overrun = np.zeros(len(poses)), np.zeros(len(poses))
    for index in range(len(poses)):
        pose, mine = poses.transform(index), np.flatnonzero(expected[index])
        places = pose.apply(surface.points.take(rows[mine], axis=0))
        normals = surface.normals.take(rows[mine], axis=0) @ pose.rotation.T
        found = shown[index, mine] = _on_scene(scene, places, normals, tolerance, _ALIKE)
        clashes[index] = np.count_nonzero(scene.ranges.saw_past(places[~found], 1.5 * tolerance))
    if template.view is None:
        strays, overrun = _overruns(template, scene, poses, tolerance)
    else:
        some = scene.surface.points[evenly(len(scene.surface), 1000)]
        strays = template.view.saw_past(poses.inverse().apply(some), 1.5 * tolerance).mean(axis=1)
        strays *= len(scene.surface) * (scene.surface.spacing / surface.spacing) ** 2
    clashes += strays * len(rows) / len(surface)
    emphasis = template.emphasis[rows]
    return Evidence(poses, shown, expected @ emphasis, shown @ emphasis, clashes, overrun)


def fits_as_well(
    template: Template, scene: Scene, evidence: Evidence, best: int, other: int
) -> bool:
    """Tell whether the scan fails to prefer pose `best` to pose `other`.

    Only what one pose explains and the other cannot counts, so two poses of a symmetric model tie
    however their samples happen to fall. The margin grows with the best pose's own clashes, which
    show how far the sensor and the model can be trusted.
    """
    flaws = float(evidence.clashes[best])
    margin = 0.04 * evidence.support[best] + _CLASH_WEIGHT * 3 * math.sqrt(flaws + 1)
    if evidence.scores[best] - evidence.scores[other] > margin + 0.2 * evidence.support[best]:
        return False
    lead = _CLASH_WEIGHT * (evidence.clashes[other] - flaws)
    lead += _unexplained(template, scene, evidence, best, other)
    lead -= _unexplained(template, scene, evidence, other, best)
    return bool(lead <= margin)


def _unexplained(template: Template, scene: Scene, evidence: Evidence, pose: int, by: int) -> float:
    """Return how much of one pose's support lies off the model at another."""
    surface, rows = template.surface, template.judged[evidence.shown[pose]]
    if not len(rows):
        return 0.0
    rows = rows[evenly(len(rows), 400)]
    change = evidence.poses.transform(by).inverse() @ evidence.poses.transform(pose)
    reach = math.hypot(surface.spacing, tolerance_of(template, scene) / 2)
    gaps = surface.tree.query(change.apply(surface.points[rows]), distance_upper_bound=reach)[0]
    return float(
        evidence.support[pose] * np.average(np.isinf(gaps), weights=template.emphasis[rows])
    )


def _on_scene(
    scene: Scene, places: Array, normals: Array, tolerance: float, cosine: float
) -> BoolArray:
    """Tell which places have a scene sample close by that lies in their plane."""
    near = scene.grid.near(places)
    offsets = scene.surface.points.take(near, axis=0) - places
    heights = dot(offsets, normals)
    beside = dot(offsets, offsets) - heights**2 < (2 * scene.surface.spacing) ** 2
    alike = np.abs(dot(scene.surface.normals.take(near, axis=0), normals)) > cosine
    return beside & alike & (np.abs(heights) < tolerance)


def _overruns(
    template: Template, scene: Scene, poses: Poses, tolerance: float
) -> tuple[Array, Array]:
    """Return how often the scan's surface runs on past a model's edge, and what share runs far.

    Sensors fatten edges and fill small holes, so only the far share can refute a pose alone.
    """
    apron = template.apron
    places, normals = poses.apply(apron.places), poses.turn(apron.normals)
    facing = (
        dot(normals, places - scene.sensor) < 0
        if template.signed
        else np.ones(places.shape[:2], dtype=bool)
    )
    running = facing.copy()
    running[facing] = _on_scene(scene, places[facing], normals[facing], tolerance, _PARALLEL)
    # The grid's neighbour is only roughly the nearest, and here one spacing decides.
    reach = max(0.9 * template.surface.spacing, 0.7 * scene.surface.spacing)
    running[running] = np.isfinite(
        scene.surface.tree.query(places[running], distance_upper_bound=reach)[0]
    )
    edges = facing & apron.open
    edges[edges] = _on_scene(
        scene, poses.apply(apron.edges)[edges], normals[edges], tolerance, _ALIKE
    )
    far = running & edges
    far[far] = _on_scene(scene, poses.apply(apron.outer)[far], normals[far], tolerance, _PARALLEL)
    return running.sum(axis=1) + far.sum(axis=1), far.sum(axis=1) / np.maximum(edges.sum(axis=1), 1)

"""What a scan says for and against each trial pose."""

import math
from dataclasses import dataclass

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.clouds.lookup import unhidden
from fusion_nodes.pose.clouds.poses import Poses
from fusion_nodes.pose.clouds.scene import Scene
from fusion_nodes.pose.clouds.surface import dot, evenly, lengths, unit
from fusion_nodes.pose.clouds.template import Template

_GRAZING, _SQUARE_ON = 0.04, 0.3
"""Between these cosines with the ray, a sample goes from not counting to counting fully."""
_ALIKE = 0.7
_PARALLEL = 0.9
_CLASH_WEIGHT = 3.0


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a scan says of h poses. Amounts are in the template's judged samples."""

    poses: Poses
    shown: Array
    """(h, n): the weight of each of those samples if the scan shows it, else zero."""
    expected: Array
    """(h,): how many face the sensor and are not hidden by the model itself."""
    support: Array
    """(h,): how many are shown."""
    clashes: Array
    """(h,): model in empty space or inside the scan's solids, plus scan where it has nothing."""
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
    points, normals = surface.points[rows], surface.normals[rows]
    spacing = surface.spacing * math.sqrt(len(surface) / len(rows))
    # Scans that were merged into one model leave layers.
    thickness = 0.7 * spacing if template.exact else 4 * surface.tolerance
    seen = np.zeros((len(poses), len(rows)), dtype=bool)
    for index, sensor in enumerate(poses.inverse().apply(scene.sensor[None])):
        rays = points - sensor
        ranges = lengths(rays) + 1e-12
        slants = -dot(rays, normals) / ranges
        facing = np.flatnonzero((slants if template.signed else np.abs(slants)) > _GRAZING)
        towards = normals.take(facing, axis=0) * np.sign(slants[facing])[:, None]
        seen[index, facing] = unhidden(
            rays.take(facing, axis=0), ranges[facing], towards, spacing, thickness
        )
    return seen


def weigh(template: Template, scene: Scene, poses: Poses, seen: BoolArray) -> Evidence:
    """Lay the `seen` (h, n) judged samples over the scan, and count agreements and clashes."""
    surface, rows, tolerance = template.surface, template.judged, tolerance_of(template, scene)
    shown = np.zeros(seen.shape)
    expected, clashes, overrun = np.zeros((3, len(poses)))
    for index in range(len(poses)):
        pose, mine = poses.transform(index), np.flatnonzero(seen[index])
        places = pose.apply(surface.points.take(rows[mine], axis=0))
        normals = surface.normals.take(rows[mine], axis=0) @ pose.rotation.T
        slants = np.abs(dot(unit(places - scene.sensor), normals))
        weights = ((slants - _GRAZING) / (_SQUARE_ON - _GRAZING)).clip(0, 1)
        weights *= template.emphasis[rows[mine]]
        found = _on_scene(scene, places, normals, tolerance, _ALIKE)
        expected[index], shown[index, mine] = weights.sum(), weights * found
        missing = places[~found]
        clashing = scene.ranges.saw_past(missing, 1.5 * tolerance)
        clashes[index] = np.count_nonzero(
            clashing | _buried(template, scene, pose, missing, tolerance)
        )
    if template.view is None:
        strays, overrun = _overruns(template, scene, poses, shown > 0)
    else:
        some = scene.surface.points[evenly(len(scene.surface), 1000)]
        strays = template.view.saw_past(poses.inverse().apply(some), 1.5 * tolerance).mean(axis=1)
        strays *= len(scene.surface) * (scene.surface.spacing / surface.spacing) ** 2
        strays *= len(rows) / len(surface)
    clashes += strays
    return Evidence(poses, shown, expected, shown.sum(axis=1), clashes, overrun)


def best_pose(template: Template, scene: Scene, evidence: Evidence, ranked: IntArray) -> int:
    """Return the pose that the scan prefers, as the first few of the `ranked` meet one by one."""
    best, *others = ranked[:4].tolist()
    for other in others:
        if _lead(template, scene, evidence, best, other, 0.0) < 0:
            best = other
    return int(best)


def fits_as_well(
    template: Template, scene: Scene, evidence: Evidence, best: int, other: int, warp: float
) -> bool:
    """Tell whether the scan fails to prefer pose `best` to pose `other`.

    The margin grows with the best pose's own clashes and `warp`, which show how far the sensor
    and the model can be trusted.
    """
    margin = (0.02 + 0.6 * warp) * evidence.support[best]
    margin += 3 * _CLASH_WEIGHT * math.sqrt(evidence.clashes[best] + 1)
    return bool(_lead(template, scene, evidence, best, other, margin) <= margin)


def _lead(
    template: Template, scene: Scene, evidence: Evidence, pose: int, other: int, enough: float
) -> float:
    """Return by how much the scan prefers `pose`; only roughly, if that is far above `enough`.

    Only what one pose explains and the other cannot counts, so two poses of a symmetric model tie
    however their samples happen to fall.
    """
    rough = evidence.scores[pose] - evidence.scores[other]
    if rough > enough + 0.15 * evidence.support[pose]:
        return float(rough)
    lead = _CLASH_WEIGHT * (evidence.clashes[other] - evidence.clashes[pose])
    lead += _unexplained(template, scene, evidence, pose, other)
    return float(lead - _unexplained(template, scene, evidence, other, pose))


def _unexplained(template: Template, scene: Scene, evidence: Evidence, pose: int, by: int) -> float:
    """Return how much of one pose's support lies off the model at another."""
    surface, shown = template.surface, np.flatnonzero(evidence.shown[pose])
    if not len(shown):
        return 0.0
    shown = shown[evenly(len(shown), 400)]
    change = evidence.poses.transform(by).inverse() @ evidence.poses.transform(pose)
    reach = math.hypot(surface.spacing, tolerance_of(template, scene) / 2)
    places = change.apply(surface.points[template.judged[shown]])
    off = np.isinf(surface.tree.query(places, distance_upper_bound=reach)[0])
    return float(evidence.support[pose] * np.average(off, weights=evidence.shown[pose, shown]))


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


def _buried(
    template: Template, scene: Scene, pose: Transform, places: Array, tolerance: float
) -> BoolArray:
    """Tell which places lie just under a scanned surface that is not the model's own."""
    near = scene.grid.near(places)
    covers = scene.surface.points.take(near, axis=0)
    depths = dot(covers - places, scene.surface.normals.take(near, axis=0))
    buried = dot(covers - places, covers - places) - depths**2 < (1.5 * scene.surface.spacing) ** 2
    buried &= (depths > 1.2 * tolerance) & (depths < 4 * scene.surface.spacing)
    reach = math.hypot(0.8 * template.surface.spacing, 0.7 * tolerance)
    gaps = template.surface.tree.query(
        pose.inverse().apply(covers[buried]), distance_upper_bound=reach
    )[0]
    buried[buried] = np.isinf(gaps) & scene.surface.are_solid(near[buried])
    return buried


def _overruns(
    template: Template, scene: Scene, poses: Poses, shown: BoolArray
) -> tuple[Array, Array]:
    """Return how often the scan's surface runs on past a shown edge, and what share runs far.

    Sensors fatten edges and fill small holes, so only the far share can refute a pose alone.
    """
    apron, surface, tolerance = template.apron, scene.surface, tolerance_of(template, scene)
    places, normals = poses.apply(apron.places), poses.turn(apron.normals)
    running = shown[:, apron.parents]
    edges = running & apron.open
    running[running] = _on_scene(scene, places[running], normals[running], tolerance, _PARALLEL)
    # The scan's sample must be clearly nearer to the place than the model is.
    slack = math.hypot(
        0.5 * template.surface.spacing, 2 * surface.noise, 2 * template.surface.noise
    )
    reach = np.minimum(apron.gaps - slack, surface.spacing)[np.nonzero(running)[1]]
    gaps, near = surface.tree.query(places[running], distance_upper_bound=surface.spacing)
    running[running] = (gaps < reach) & surface.are_solid(near % len(surface))
    far = running & edges
    far[far] = _on_scene(scene, poses.apply(apron.outer)[far], normals[far], tolerance, _PARALLEL)
    # An exact model's hole has no farther place to test, but is as sure as any edge.
    telling = far | (running & ~apron.open & bool(template.exact))
    far_share = far.sum(axis=1) / np.maximum(edges.sum(axis=1), 1)
    return running.sum(axis=1) + telling.sum(axis=1), far_share


def spill(template: Template, scene: Scene, pose: Transform) -> float:
    """Return the share of the scan's regions that lies off the model, for those that lie on it."""
    surface, labels = scene.surface, scene.regions.labels
    inside = lengths(surface.points - pose.apply(template.centre)) < 1.1 * template.radius
    rows = np.flatnonzero(inside & (labels >= 0))
    reach = math.hypot(1.5 * template.surface.spacing, tolerance_of(template, scene))
    gaps, near = template.surface.tree.query(
        pose.inverse().apply(surface.points[rows]), distance_upper_bound=reach
    )
    rows, near = rows[np.isfinite(gaps)], near[np.isfinite(gaps)]
    normals = template.surface.normals[near] @ pose.rotation.T
    sizes = scene.regions.sizes
    touching = np.bincount(labels[rows], minlength=len(sizes))
    lying = np.bincount(
        labels[rows], np.abs(dot(normals, surface.normals[rows])) > _PARALLEL, len(sizes)
    )
    # A table touches the model all round, but lies on it only where the model is sunk into it.
    lying *= lying > 0.5 * touching
    return float(lying @ (1 - touching / np.maximum(sizes, 1)) / max(lying.sum(), 1))

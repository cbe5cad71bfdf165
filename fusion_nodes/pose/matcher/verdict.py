"""Accept or refuse a candidate, and tell which others fit as well.

A pose gains where its surface and outline show. It loses where the sensor saw through it, where it
lies just under another surface, and where a surface runs on past its outline. The weights are set
by hand, and the score must beat chance, which rises with noise and blur.
"""

import math

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray
from fusion_nodes.pose.matcher.comparison import surface_residuals, tolerance_at
from fusion_nodes.pose.matcher.depth_image import DepthImage
from fusion_nodes.pose.matcher.evidence import (
    BEST_SCORE,
    BURIED,
    COLOURED,
    EDGE,
    HIDDEN,
    RUNS_ON,
    SEEN_THROUGH,
    SHOWN,
)
from fusion_nodes.pose.matcher.parameters import MatcherParameters
from fusion_nodes.pose.matcher.piercing import pierces
from fusion_nodes.pose.matcher.poses import Poses
from fusion_nodes.pose.matcher.search import Candidate
from fusion_nodes.pose.matcher.surfaces.surface import evenly, lengths

_TOO_LITTLE = "the scene shows too little of the model at the best pose"
_RUNS_ON = "the scene's surfaces run on past the model's edges at the best pose"
_PIERCES = "the best pose passes through a surface that the scene shows all round it"

CONVINCING = 1.0
"""The score of a model that shows all its surface."""
PLAIN_SPILL = 0.35
"""More than this is background. A thin part's low faces may seem to go on into its table."""

_CHANCE, _CHANCE_PER_COARSENESS = 0.2, 3.5
"""What clutter scores: more, as tolerance and blur become a larger share of the model's size."""
_AMPLE_CELLS = 150
"""Pieces of surface, each as wide as that, which prove enough however narrow the view."""
_LEAST_PIXELS = 22
_LEAST_MARKS = 0.01
"""The share of what is shown that must tell a pose from each of its twins."""
_LEAST_OUTLINE, _MAX_OVERRUN = 0.05, 0.45
_MAX_SPILL, _SPILL_STEPS = 0.2, np.linspace(0.1, 1.05, 10)
_SPILL_BEND = 0.04
"""Radians by which a surface may bend away and still go on."""
_SMOOTHED_CLASHES = 0.15
"""What a sensor that smooths its image invents or erodes, as a share of a surface."""
_SCANNED_MODEL = 0.2
"""The faults that a model may have from being a measurement itself."""
_LEAST_OVERLAP, _MOST_HIDDEN = 0.15, 0.2
"""Of a model that is a single scan."""
_PARALLEL = 0.08
"""Radians: normals that spread by less in some direction leave a slide free."""


def objection(
    candidate: Candidate,
    image: DepthImage,
    taken: BoolArray,
    parameters: MatcherParameters,
    prior: float = 0.0,
) -> str:
    """Return why the candidate is not the model, or nothing. A `prior` adds to its score."""
    template, evidence = candidate.target.template, candidate.evidence
    shares = evidence.shares[0]
    if candidate.seen < (_LEAST_OVERLAP if template.scan else parameters.min_seen):
        return _TOO_LITTLE
    if evidence.overrun[0] > _MAX_OVERRUN:
        return _RUNS_ON
    clashes = shares[SEEN_THROUGH] + shares[BURIED] + shares[RUNS_ON] / 4
    if template.scan:
        clashes += _seen_through_by(template.scan, candidate, image)
    allowed = parameters.max_clashes + _SMOOTHED_CLASHES * image.quality.shared
    if clashes > allowed * shares[SHOWN]:
        how = differences(candidate, image) or "the scene has things where the model has none"
        return f"the best pose contradicts the scene by more than max_clashes: {how}"
    if not template.closed:
        return _objection_to_overlap(candidate)
    if shares[[EDGE, COLOURED]].sum() < _LEAST_OUTLINE:
        return "the scene shows hardly any of the model's outline at the best pose"

    distance = lengths(candidate.pose.translation[None])
    if template.size < _LEAST_PIXELS * image.pixel_angle * distance[0]:
        return "the model is too few pixels across to be told from other things"
    extent = _extent(candidate, image)  # A narrow view proves less.
    needed = _CHANCE + _CHANCE_PER_COARSENESS * _coarseness(candidate, image) + parameters.min_seen
    if candidate.score * math.sqrt(extent) + prior < needed:
        return _TOO_LITTLE
    most = PLAIN_SPILL if extent == 1 and image.colour is None else _MAX_SPILL
    return _RUNS_ON if spill(candidate, image, taken) > most else ""


def doubt(candidate: Candidate, image: DepthImage, has_rivals: bool, prior: float) -> str:
    """Ask more of a pose that shows nothing that marks the part, which a plain block may fit.

    A hole that fits tightly looks like no hole, so a part that shows its marks may stand in one.
    """
    if not candidate.target.template.is_exact:
        return ""
    if candidate.score + prior < CONVINCING * (1 - image.quality.shared):
        reason = _TOO_LITTLE
    elif not prior and pierces(candidate, image):
        reason = _PIERCES
    else:
        return ""
    return reason if has_rivals or _marks(candidate, image) < _LEAST_MARKS else ""


def _marks(candidate: Candidate, image: DepthImage) -> float:
    """Return the share of what is shown that the model lacks, in the twin pose most like it."""
    template, twins = candidate.target.template, candidate.target.symmetries.twins
    points = template.surface.points[candidate.aspects.rows[candidate.evidence.pixels > 0][:500]]
    tolerance = float(tolerance_at(template, image, lengths(candidate.pose.translation[None]))[0])
    turned = (points - twins.translations[:, None]) @ twins.rotations
    gaps = template.surface.tree.query(turned, distance_upper_bound=tolerance)[0]
    return float(np.isinf(gaps).mean(axis=1).min(initial=1))


def rating(candidate: Candidate, image: DepthImage) -> float:
    """Return what the image proves of a candidate, as a share of the most that it could."""
    extent = _extent(candidate, image) if candidate.target.template.closed else 1.0
    return min(max(candidate.score * extent / BEST_SCORE, 0.0), 1.0)


def _coarseness(candidate: Candidate, image: DepthImage) -> float:
    """Return the tolerance and the blur together, as a share of the model's size."""
    template, distance = candidate.target.template, lengths(candidate.pose.translation[None])
    blur = image.edge_width * image.pixel_angle * distance
    return float((tolerance_at(template, image, distance) + blur)[0]) / template.size


def _extent(candidate: Candidate, image: DepthImage) -> float:
    """Return the visible surface as a share of the model's usual view, or 1 if it is ample."""
    template, aspects = candidate.target.template, candidate.aspects
    area = float(aspects.areas[0]) / max(aspects.in_view, 1e-3)
    cells = area / (_coarseness(candidate, image) * template.size) ** 2
    # A convex body shows a quarter of its area on average. A cloud's area is known but roughly.
    usual = max(template.area / 4, float(template.views.areas.mean()))
    return min(max(area / usual, cells / _AMPLE_CELLS), 1)


def _normal_spreads(candidate: Candidate) -> Array:
    """Return the RMS of the shown normals along their three principal axes, largest first."""
    rows = candidate.aspects.rows[candidate.evidence.pixels > 0]
    normals = candidate.target.template.surface.normals[rows]
    return np.sqrt(np.linalg.eigvalsh(normals.T @ normals / max(len(rows), 1)).clip(0))[::-1]


def _objection_to_overlap(candidate: Candidate) -> str:
    """Any two rooms have a floor and a table top, and any two corners are alike."""
    _, middle, least = _normal_spreads(candidate)
    if middle < _PARALLEL:
        return "the scene and the model have only parallel planes in common"
    is_slight = least < _PARALLEL and candidate.seen < 2 * _LEAST_OVERLAP
    return _TOO_LITTLE if is_slight or candidate.evidence.shares[0, HIDDEN] > _MOST_HIDDEN else ""


def spill(candidate: Candidate, image: DepthImage, taken: BoolArray) -> float:
    """Return the share of what is shown that goes on unbroken for the model's whole diameter.

    That is tried along its principal axes, and along the slide that its normals resist least.
    """
    template, pose = candidate.target.template, candidate.pose
    rows = candidate.aspects.rows[candidate.evidence.pixels > 0][:150]
    if len(rows) < 3:
        return 0.0
    points, normals = template.surface.points[rows], template.surface.normals[rows]
    axes = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[2][:2]
    axes = np.vstack([axes, np.linalg.svd(normals, full_matrices=False)[2][-1]]) @ pose.rotation.T
    shifts = template.diameter * _SPILL_STEPS[:, None, None] * np.vstack([axes, -axes])
    places = pose.translation + shifts.reshape(-1, 3)
    poses = Poses(np.broadcast_to(pose.rotation, (len(places), 3, 3)), places)
    found = surface_residuals(template, image, poses, rows)
    slack = tolerance_at(template, image, lengths(found.places)) + image.smear.take(found.pixels)
    slack += _SPILL_BEND * lengths(shifts).reshape(-1, 1)
    gaps = np.where(taken.take(found.pixels), np.inf, np.abs(found.offsets) / slack)
    gaps = gaps.reshape(len(_SPILL_STEPS), -1, len(rows))
    unbroken = ~(gaps > 1).any(axis=0) & (gaps[-2:] < 1).any(axis=0)
    unbroken &= (gaps < 1).mean(axis=0) > 0.5
    return float(unbroken.mean(axis=1).max())


def differences(candidate: Candidate, image: DepthImage) -> str:
    """Say how the thing in the image differs from the model, where its sensor cannot be blamed."""
    template, shares = candidate.target.template, candidate.evidence.shares[0]
    notable = 0.005 + _SMOOTHED_CLASHES / 3 * image.quality.shared
    if shares[[SEEN_THROUGH, BURIED]].max() < notable and shares[RUNS_ON] < 4 * notable:
        return ""
    found = surface_residuals(template, image, Poses.of([candidate.pose]), candidate.aspects.rows)
    tolerance = tolerance_at(template, image, lengths(found.places))
    parts = []
    for kind, sign, where in ((SEEN_THROUGH, -1, "behind"), (BURIED, 1, "before")):
        gaps = sign * found.offsets[sign * found.offsets > tolerance]
        if shares[kind] >= notable and len(gaps):
            gap = f"about {1000 * np.median(gaps):.0f} mm {where}"
            parts.append(f"the scene lies {gap} {shares[kind]:.1%} of the model's surface")
    if shares[RUNS_ON] >= 4 * notable:
        parts.append(f"the scene has no edge at {shares[RUNS_ON]:.0%} of the model's outline")
    return ", and ".join(parts)


def fits_as_well(other: Candidate, best: Candidate, image: DepthImage, slack: float = 0.0) -> bool:
    """Tell whether the image fails to prefer `best`, whose own faults show what it can tell."""
    faults = float(best.evidence.faults[0])
    margin = 0.01 + slack + (0.15 + 0.2 * image.quality.shared) * faults
    if other.target is not best.target:  # A small model may fit a piece of a larger one.
        faults += (other.support - best.support) / max(other.support, best.support, 1e-30)
    if not best.target.template.is_exact:
        margin += _SCANNED_MODEL
    explains_as_much = other.support > (0.9 - min(margin, 0.2)) * best.support
    return bool(explains_as_much and other.evidence.faults[0] < faults + margin)


def _seen_through_by(scan: DepthImage, candidate: Candidate, image: DepthImage) -> float:
    """Return the share of the scene, in view of the model's own sensor, that it saw through."""
    template = candidate.target.template
    known = np.flatnonzero(np.isfinite(image.ranges))
    points = candidate.pose.inverse().apply(image.at(known[evenly(len(known), 2000)]))
    points = scan.scene_from_sensor.inverse().apply(points + template.origin)
    nearest, ranges = scan.bounds[0].take(scan.index(points)), lengths(points)
    through = nearest > ranges + 2 * tolerance_at(template, scan, ranges)
    return float(through[np.isfinite(nearest)].sum() / max(np.isfinite(nearest).sum(), 1))

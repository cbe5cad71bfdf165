"""Narrow thousands of proposals down to a few aligned candidates, each round looking closer."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from fusion_nodes.geometry.arrays import BoolArray, IntArray
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.matcher.aspects import Aspects, facing
from fusion_nodes.pose.matcher.comparison import align, surface_residuals, tolerance_at
from fusion_nodes.pose.matcher.depth_image import DepthImage
from fusion_nodes.pose.matcher.evidence import SHOWN, Evidence, weigh
from fusion_nodes.pose.matcher.poses import Poses
from fusion_nodes.pose.matcher.proposals import Anchors, model_anchors, propose
from fusion_nodes.pose.matcher.surfaces.surface import lengths
from fusion_nodes.pose.matcher.symmetry import Symmetries, symmetries_of
from fusion_nodes.pose.matcher.template import Template

_SCALE_STEP, _NARROWEST_VIEWS = math.sqrt(2), 3.5
_WEIGHED, _ALIGNED = 400, 60
"""Poses at a time. The arrays for so many stay in the processor's cache."""
_CLOSE, _CLOSE_TRIES = 4.5, 12
"""In radii."""
_WIDE_GATES, _GATES = (0.04, 0.02, 0.01, 0.01, 0.0, 0.0), (0.02, 0.0, 0.0)
_SAMPLES, _EDGES, _RENDERINGS = 1000, 200, 3


@dataclass(frozen=True, eq=False)
class Target:
    """A model to look for, with what the search works out from it once."""

    name: str
    template: Template

    @functools.cached_property
    def scale(self) -> float:
        """The reach of the votes, rounded so that models of about one size share anchors.

        Votes that reach far beyond the model's narrowest view would be cast by other things.
        """
        size = self.template.size
        if self.template.closed:
            narrowest = math.sqrt(self.template.views.areas.min())
            size = min(size, max(_NARROWEST_VIEWS * narrowest, size / 2))
        return float(_SCALE_STEP ** round(math.log(size, _SCALE_STEP)))

    @property
    def model_from_template(self) -> Transform:
        return Transform(np.eye(3), self.template.origin)

    @functools.cached_property
    def anchors(self) -> Anchors:
        return model_anchors(self.template, self.scale)

    @functools.cached_property
    def symmetries(self) -> Symmetries:
        return symmetries_of(self.template)

    def distance(self, pose: Transform, other: Transform) -> float:
        """Return the RMS distance between the model's samples at two poses, up to symmetry."""
        both = Poses.of([self.symmetries.nearest(pose, other), other])
        return float(np.linalg.norm(np.subtract(*both.features(self.template.spread))))


@dataclass(frozen=True, eq=False)
class Candidate:
    """One pose `sensor_from_template`, with its one aspect and what the image says of it."""

    target: Target
    pose: Transform
    aspects: Aspects
    evidence: Evidence

    @functools.cached_property
    def score(self) -> float:
        return float(self.evidence.scores[0])

    @property
    def seen(self) -> float:
        """The share of the camera-facing surface that the image shows."""
        return float(self.evidence.shares[0, SHOWN] * self.evidence.measured[0])

    @property
    def support(self) -> float:
        """The surface that the image shows, in m²."""
        return float(self.evidence.shares[0, SHOWN] * self.evidence.areas[0])

    @functools.cached_property
    def shown_pixels(self) -> IntArray:
        return self.evidence.pixels[self.evidence.pixels > 0]

    @property
    def merit(self) -> float:
        """What ranks candidates that want the same pixels: the larger one explains more."""
        return self.score * float(self.evidence.areas[0]) ** 0.25

    def reweighed(self, image: DepthImage, taken: BoolArray | None) -> "Candidate":
        poses = Poses.of([self.pose])
        return replace(
            self, evidence=weigh(self.target.template, image, poses, self.aspects, taken)
        )

    def footprint(self, image: DepthImage) -> BoolArray:
        """Tell which pixels the candidate explains."""
        template, explained = self.target.template, np.zeros(image.shape, dtype=bool)
        rows, columns = np.divmod(self.shown_pixels, image.shape[1])
        if not len(rows):
            return explained
        gap = math.sqrt(self.aspects.areas[0] / self.aspects.rows.shape[1])
        pixel = float(np.median(image.ranges[rows, columns])) * image.pixel_angle
        width = min(2 * math.ceil(max(gap, template.surface.spacing) / pixel) + 1, 41)
        top, left = rows.min() - width, columns.min() - width
        mask = np.zeros((rows.max() - top + width, columns.max() - left + width), dtype=np.uint8)
        mask[rows - top, columns - left] = 1
        rows, columns = np.nonzero(ndimage.grey_closing(mask, width))
        explained.put(image.index_at(columns + left, rows + top), True)
        return explained


class Proposals:
    """One model's trial poses in one image, which are aligned a few at a time."""

    def __init__(self, target: Target, image: DepthImage, anchors: Anchors) -> None:
        self._target, self._image = target, image
        poses, _, rows = propose(target.anchors, anchors)
        template, scores = target.template, []
        if template.closed:  # A glance at the surface rules out two thirds.
            samples = template.nearest_aspects(poses.eyes, 16, 0).rows
            offsets = surface_residuals(template, image, poses, samples).offsets
            misfits = np.fmin(np.abs(offsets) / template.size, 0.1).sum(axis=1)
            kept = np.argsort(misfits, kind="stable")[: len(poses) // 3 + 1]
            poses, rows = poses[kept], rows[kept]
        for start in range(0, len(poses), _WEIGHED):
            some = poses[start : start + _WEIGHED]
            aspects = template.nearest_aspects(some.eyes, 48, 16)
            scores.append(weigh(template, image, some, aspects, slack=0.04).scores)
        self._scores = np.concatenate(scores)
        self._poses, self._pixels = poses, image.index(anchors.points)[rows]

    def next_best(self, taken: BoolArray) -> list[Candidate]:
        """Align the best proposals that are neither tried nor anchored on `taken` pixels."""
        template = self._target.template
        rows = np.flatnonzero(np.isfinite(self._scores) & ~taken.take(self._pixels))
        # With no outline, a pose has fewer signs of being right before it is aligned.
        apart, most = 0.08 * template.size, _ALIGNED * (1 if template.closed else 4)
        rows = rows[self._poses[rows].distinct(template.spread, self._scores[rows], most, apart)]
        if not len(rows):
            return []
        self._scores[rows] = -np.inf
        poses = self._poses[rows]
        # From close by, a model looks unlike any view that was rendered in advance.
        is_close = lengths(poses.translations[:_CLOSE_TRIES]) < _CLOSE * template.radius
        close = [
            polished(self._target, self._image, poses.transform(row), taken, _WIDE_GATES)
            for row in np.flatnonzero(is_close & template.closed).tolist()
        ]
        aspects = template.nearest_aspects(poses.eyes, 64 if template.closed else 256, 32)
        poses = align(
            template,
            self._image,
            poses,
            aspects,
            [0.08, 0.06, 0.04, 0.03] if template.closed else [0.04, 0.03, 0.02],
        )
        scores = weigh(template, self._image, poses, aspects, taken, slack=0.02).scores
        poses = poses[poses.distinct(template.spread, scores, most // 3, apart / 2)]
        return close + refined(self._target, self._image, poses, taken)


def refined(
    target: Target, image: DepthImage, poses: Poses, taken: BoolArray | None
) -> list[Candidate]:
    """Align poses that are nearly right, by the aspects that were rendered in advance."""
    template = target.template
    aspects = template.nearest_aspects(poses.eyes, 128 if template.closed else 256, 48)
    poses = align(template, image, poses, aspects, [0.04, 0.03, 0.02, 0.01])
    aspects = template.nearest_aspects(poses.eyes, 256, 64)
    evidence = weigh(template, image, poses, aspects, taken)
    return [
        Candidate(target, poses.transform(row), aspects[[row]], evidence[[row]])
        for row in range(len(poses))
    ]


def followed(target: Target, image: DepthImage, pose: Transform, taken: BoolArray) -> Candidate:
    """Draw a last pose onto the image, from far to near."""
    template, poses = target.template, Poses.of([pose])
    aspects = _rendered(template, image, poses).first(256, 64)
    poses = align(template, image, poses, aspects, [0.14, 0.08, 0.04, 0.02])
    return polished(target, image, poses.transform(0), taken)


def polished(
    target: Target,
    image: DepthImage,
    pose: Transform,
    taken: BoolArray | None,
    gates: Sequence[float] = _GATES,
) -> Candidate:
    """Render the model at the pose itself and align it, until it stays; then weigh it."""
    template, poses = target.template, Poses.of([pose])
    for _ in range(_RENDERINGS):
        before, whole = poses, _rendered(template, image, poses)
        poses = align(template, image, poses, whole.first(_SAMPLES, _EDGES), gates)
        moved = np.linalg.norm(poses.features(template.spread) - before.features(template.spread))
        if moved < tolerance_at(template, image, lengths(poses.translations)):
            break
    return Candidate(target, poses.transform(0), whole, weigh(template, image, poses, whole, taken))


def _rendered(template: Template, image: DepthImage, poses: Poses) -> Aspects:
    """Return the aspect of what is in view of the model at one pose."""
    rows = facing(template.surface, poses.eyes[0])
    columns, lines = image.projection.pixels(
        poses.apply(template.surface.points.take(rows, axis=0))[0]
    )
    height, width = image.shape
    inside = (np.abs(columns - width / 2) < 0.55 * width) & (
        np.abs(lines - height / 2) < 0.55 * height
    )
    whole = template.aspect(poses.eyes[0], rows[inside])
    if len(rows) and not template.scan:
        whole = replace(whole, in_view=float(inside.mean()))
    return whole

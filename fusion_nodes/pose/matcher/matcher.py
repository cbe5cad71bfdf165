"""Find every instance of some models in a depth image or a cloud, and pair their patches."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.patches import DIRECTION, Pairings, Patches
from fusion_nodes.pose.matcher.background import flat_widths
from fusion_nodes.pose.matcher.depth_image import DepthImage
from fusion_nodes.pose.matcher.pairing import pair_patches
from fusion_nodes.pose.matcher.parameters import MatcherParameters
from fusion_nodes.pose.matcher.poses import Poses
from fusion_nodes.pose.matcher.proposals import scene_anchors
from fusion_nodes.pose.matcher.quality import Quality
from fusion_nodes.pose.matcher.search import Candidate, Proposals, Target, followed
from fusion_nodes.pose.matcher.selection import Choice, Hint, Selection
from fusion_nodes.pose.matcher.surfaces.fitting import basis_across
from fusion_nodes.pose.matcher.surfaces.shapes import Cloud
from fusion_nodes.pose.matcher.surfaces.surface import MIN_POINTS, dot, evenly, lengths
from fusion_nodes.pose.matcher.template import Template
from fusion_nodes.pose.matcher.verdict import CONVINCING, differences, rating
from fusion_nodes.progress import progress

Scene = DepthImage | Cloud

MAX_INSTANCES = 64
MODEL_TOO_LARGE = (
    "the model is far larger than the scene, as if it were in millimetres or inches; set "
    "model_scale (--model-scale) to 0.001 or 0.0254"
)
SCENE_TOO_LARGE = (
    "the scene's points are farther apart than the model is large, as if the scene were in "
    "millimetres; convert it to metres, or check model_scale"
)
CHECK_VIEWPOINT = "if the sensor is not at the cloud's origin, set viewpoint"
UNIT_FAULTS = MODEL_TOO_LARGE, SCENE_TOO_LARGE

_NOTHING_ALIKE = "nothing in the scene is like the model"
_TOO_FEW = "the scene holds too few points at the model's scale"
_ROUNDS = 8
_NEARBY = 1.4
"""In model radii: the ball round a last pose that is looked at."""
_STILL_SEEN = 0.8
"""An instance that keeps less than this share of its score must compete in a search."""
_CONVENTION_SD = 0.1
"""Radians, of the direction that picks one of a round part's equal poses."""
_CORNERS = np.array(list(itertools.product((-1, 1), repeat=3)))


@dataclass(frozen=True, eq=False)
class Instance:
    """One sighting of a model."""

    name: str
    pose: Transform
    """`scene_from_model`, as aligned; the pose estimator refines it from the pairings."""
    pairings: Pairings = field(default_factory=Pairings.empty)
    """With an alternative for each other pose that fits as well."""
    score: float = 0.0
    """From 0 to 1: how fully and how cleanly the image shows the model's surface and outline."""
    seen: float = 0.0
    """The share of the model's camera-facing surface that the image shows."""
    outline: Array = field(default_factory=lambda: np.zeros((0, 3)))
    """Points of its outline, in the scene's frame."""
    lookalikes: tuple[Transform, ...] = ()
    """The poses of other models that fit as well."""
    warnings: tuple[str, ...] = ()
    followed: int | None = None
    """Which of the last instances led to this one, with no search."""

    @property
    def rivals(self) -> int:
        return int(self.pairings.alternatives.max(initial=0)) + len(self.lookalikes)

    @property
    def summary(self) -> str:
        count = np.count_nonzero(self.pairings.alternatives == 0)
        found = f"{count} pairings, {self.seen:.0%} of the expected surface seen"
        others = [f"other poses that fit as well: {self.rivals}"] * bool(self.rivals)
        return "; ".join([found, *others, *self.warnings])


@dataclass(frozen=True, eq=False)
class Findings:
    """The instances, the best first, and for each model that has none the reason."""

    instances: list[Instance]
    reasons: dict[str, str]
    image: DepthImage | None = None
    """What was looked at."""


class Matcher:
    """Finds some models in scene after scene. It keeps nothing from one to the next."""

    def __init__(
        self, templates: Mapping[str, Template], parameters: MatcherParameters | None = None
    ) -> None:
        self.targets = {name: Target(name, template) for name, template in templates.items()}
        self.parameters = parameters or MatcherParameters()

    def prepare(self) -> None:
        """Work out now what the first search would."""
        for target in self.targets.values():
            _ = target.anchors.components, target.symmetries, target.template.views

    def search(
        self,
        scene: Scene,
        last: Sequence[Instance] = (),
        hints: Sequence[Hint] | None = None,
        searched: DepthImage | None = None,
    ) -> Findings:
        """Follow the `last` instances, and search the rest of the scene.

        With `hints`, only they are searched. Else what an image that was `searched` before shows
        too is left out.
        """
        image = scene if isinstance(scene, DepthImage) else self.image_of(scene, self._crop_ball())
        if image is None or np.count_nonzero(np.isfinite(image.ranges)) < MIN_POINTS:
            return Findings([], dict.fromkeys(self.targets, _TOO_FEW))
        selection = Selection(image, self.parameters, self._outside_crop(image))
        sources, doubted = self._follow(selection, last)
        faults = {name: _unit_fault(each.template, image) for name, each in self.targets.items()}
        if hints is not None:
            selection.restrict_to(list(hints))
        is_new = (
            np.ones(image.shape, bool)
            if searched is None or hints
            else image.differs_from(searched)
        )
        is_new |= bool(doubted)
        self._search(
            selection, is_new, [each.reweighed(image, selection.taken) for each in doubted]
        )
        findings = self._findings(selection, sources)
        reasons = {name: faults[name] or reason for name, reason in findings.reasons.items()}
        return replace(findings, reasons=reasons)

    def follow(self, scene: Scene, last: Sequence[Instance], quality: Quality) -> Findings:
        """Look only near the `last` instances, in the image of a sensor of known quality."""
        balls = []
        for instance in last:
            template = self.targets[instance.name].template
            balls.append((instance.pose.apply(template.origin), _NEARBY * template.radius))
        if isinstance(scene, DepthImage):
            corners = np.concatenate([centre + radius * _CORNERS for centre, radius in balls])
            image = scene.around(scene.scene_from_sensor.inverse().apply(corners), quality)
        elif cropped := self.image_of(scene, balls):
            image = replace(cropped, known_quality=quality)
        else:
            return Findings([], dict.fromkeys(self.targets, _TOO_FEW))
        selection = Selection(image, self.parameters, self._outside_crop(image))
        return self._findings(selection, self._follow(selection, last)[0])

    def turned_like(self, instance: Instance, other: Transform) -> Instance:
        """Return the instance at that one of its symmetric poses which is most like `other`."""
        target = self.targets[instance.name]
        pose = target.symmetries.nearest(instance.pose @ target.model_from_template, other)
        pose = pose @ target.model_from_template.inverse()
        pairings = instance.pairings.with_model_in(pose.inverse() @ instance.pose)
        return replace(instance, pose=pose, pairings=pairings)

    def _crop_ball(self) -> list[tuple[Array, float]]:
        if not self.parameters.crop_box:
            return []
        low, high = np.reshape(self.parameters.crop_box, (2, 3))
        return [((low + high) / 2, math.dist(low, high))]

    def image_of(
        self, cloud: Cloud, balls: Sequence[tuple[Array, float]] = ()
    ) -> DepthImage | None:
        """Return the image of a cloud's points in line with any of the balls, or of all."""
        sensor = np.zeros(3) if cloud.viewpoint is None else cloud.viewpoint
        sensor = np.array(self.parameters.viewpoint) if self.parameters.viewpoint else sensor
        points = cloud.points
        if balls and all(math.dist(centre, sensor) > radius for centre, radius in balls):
            rays = points - sensor
            squares, kept = dot(rays, rays), np.zeros(len(points), dtype=bool)
            for centre, radius in balls:
                along = rays @ (centre - sensor)
                kept |= along * np.abs(along) > squares * (
                    math.dist(centre, sensor) ** 2 - radius**2
                )
            points = points.compress(kept, axis=0)
        return DepthImage.from_cloud(points, sensor) if len(points) >= MIN_POINTS else None

    def _outside_crop(self, image: DepthImage) -> BoolArray:
        """Return the pixels outside `crop_box`, which count as explained by something else."""
        if not self.parameters.crop_box:
            return np.zeros(image.shape, dtype=bool)
        low, high = np.reshape(self.parameters.crop_box, (2, 3))
        points = image.scene_from_sensor.apply(image.points)
        return ((points < low) | (points > high)).any(axis=2)

    def _follow(
        self, selection: Selection, last: Sequence[Instance]
    ) -> tuple[list[int], list[Candidate]]:
        """Choose what lies near the last instances.

        Return which of them each choice continues, and the candidates that have faded.
        """
        image, sources, faded = selection.image, list[int](), dict[int, Candidate]()
        # One that is refused may pass once its neighbours are explained.
        for index in [*range(len(last)), *range(len(last) - 1)]:
            if index in sources:
                continue
            instance, target = last[index], self.targets[last[index].name]
            before = image.scene_from_sensor.inverse() @ instance.pose @ target.model_from_template
            candidate = faded[index] = followed(target, image, before, selection.taken)
            if rating(candidate, image) < _STILL_SEEN * instance.score:
                continue
            has_twins = bool(instance.rivals) or not instance.score
            if choice := selection.contest([candidate], has_twins):
                selection.accept(choice.nearest_to(before))
                sources.append(index)
                del faded[index]
        return sources, list(faded.values())

    def _search(self, selection: Selection, is_new: BoolArray, pool: list[Candidate]) -> None:
        image, proposals, flats = selection.image, [], flat_widths(selection.image)
        for scale in progress(sorted({each.scale for each in self.targets.values()}), "proposing"):
            alike = [target for target in self.targets.values() if target.scale == scale]
            wanted = is_new & ~selection.taken
            if selection.hints is not None:
                names = {hint.name for hint in selection.hints}
                alike = [target for target in alike if names & {"", target.name}]
                names = {"", *(target.name for target in alike)}
                wanted &= np.any([h.pixels for h in selection.hints if h.name in names], axis=0)
            sizes = [each.template.diameter if each.template.closed else math.inf for each in alike]
            longest = max(sizes, default=0.0)
            if alike and (anchors := scene_anchors(image, wanted, flats > longest, scale, longest)):
                proposals += [Proposals(target, image, anchors) for target in alike]
        for turn in progress(range(_ROUNDS), "choosing"):
            before = len(selection.choices)
            pool += [c for each in proposals for c in each.next_best(selection.taken)]
            # A weak candidate waits until every model has had a second look at its pixels.
            pool = selection.choose_among(pool, 0.0 if turn else CONVINCING)
            if turn and not before < len(selection.choices) < MAX_INSTANCES:
                break

    def _findings(self, selection: Selection, sources: list[int]) -> Findings:
        found = [
            replace(_instance(choice, selection.image), followed=source)
            for choice, source in itertools.zip_longest(selection.choices[:MAX_INSTANCES], sources)
        ]
        found = [each for each in found if len(each.pairings)]
        missing = [name for name in self.targets if all(each.name != name for each in found)]
        reasons = {name: selection.reasons.get(name, _NOTHING_ALIKE) for name in missing}
        return Findings(sorted(found, key=lambda each: -each.score), reasons, selection.image)


def _instance(choice: Choice, image: DepthImage) -> Instance:
    best, target, place = choice.best, choice.best.target, image.scene_from_sensor
    own = [best, *(each for each in choice.rivals if each.target is target)]
    others = [each for each in choice.rivals if each.target is not target]
    readings = [each for each in (_pairings(candidate, image) for candidate in own) if len(each)]
    numbered = [
        replace(each, alternatives=each.alternatives + k) for k, each in enumerate(readings)
    ]
    warnings = [f"{name} fits as well" for name in sorted({each.target.name for each in others})]
    if how := differences(best, image):
        warnings.append(f"it differs from its model: {how}")
    return Instance(
        target.name,
        place @ best.pose @ target.model_from_template.inverse(),
        Pairings.concatenate(numbered)
        .with_model_in(target.model_from_template)
        .with_scene_in(place),
        rating(best, image),
        best.seen,
        place.apply(best.pose.apply(best.aspects.outline[0, :, 0])),
        tuple(place @ each.pose @ each.target.model_from_template.inverse() for each in others),
        tuple(warnings),
    )


def _pairings(candidate: Candidate, image: DepthImage) -> Pairings:
    """Pair a candidate's patches. A round part also gets a direction that stands for its spin."""
    pairings, axes = pair_patches(candidate, image), candidate.target.symmetries.axes
    if not len(axes) or not len(pairings):
        return pairings
    across = basis_across(axes[0])[: min(len(axes), 2)]
    model = Patches.of(DIRECTION, 0 * across, across)
    turned = Poses.of([candidate.pose]).turn(across)[0]
    scene = Patches.of(DIRECTION, 0 * across, turned, sd_direction=_CONVENTION_SD)
    return Pairings.concatenate([pairings, Pairings.of(model, scene)])


def _unit_fault(template: Template, image: DepthImage) -> str:
    """Compare sizes, to explain a search that fails."""
    known = np.flatnonzero(np.isfinite(image.ranges))
    points = image.at(known[evenly(len(known), 2000)])
    extent = math.dist(*np.percentile(points, [2, 98], axis=0))
    if template.diameter > max(2.0, 1.2 * extent, 2 * float(np.median(lengths(points)))):
        return MODEL_TOO_LARGE
    return SCENE_TOO_LARGE if extent > max(200 * template.diameter, 30) else ""

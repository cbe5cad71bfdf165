"""Find a model in a cloud, and pair their patches."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.clouds.alignment import align, rough_scores
from fusion_nodes.pose.clouds.evidence import visible, weigh
from fusion_nodes.pose.clouds.parameters import MatcherParameters
from fusion_nodes.pose.clouds.poses import Poses
from fusion_nodes.pose.clouds.proposals import propose
from fusion_nodes.pose.clouds.scene import MAX_SAMPLES, Scene, make_scene
from fusion_nodes.pose.clouds.shapes import Cloud
from fusion_nodes.pose.clouds.surface import evenly
from fusion_nodes.pose.clouds.symmetry import near_symmetries
from fusion_nodes.pose.clouds.template import Template
from fusion_nodes.pose.clouds.verdict import Verdict
from fusion_nodes.pose.patches import Pairings

MODEL_IN_MILLIMETRES = (
    "the model is far larger than the scene, as if it were in millimetres and the scene in "
    "metres; set model_scale to 0.001"
)
SCENE_IN_MILLIMETRES = (
    "the scene's points are farther apart than the model is large, as if the scene were in "
    "millimetres; convert it to metres, or check model_scale"
)

_MAX_MOVE = 0.4
"""From the last pose, in model radii."""
_STILL_SEEN = 0.8
"""A pose that keeps less than this share of the last one's support is searched for afresh."""


@dataclass(frozen=True, eq=False)
class Match:
    """Pairings, or the `reason` why there are none."""

    pairings: Pairings = field(default_factory=Pairings.empty)
    poses: tuple[Transform, ...] = ()
    """Roughly, `scene_from_model` for each alternative of the pairings."""
    reason: str = ""
    seen: float = 0.0
    """The share of the model's camera-facing surface that the scan shows."""
    tracked: bool = False
    """Whether the last pose led to this one, with no search."""
    warnings: tuple[str, ...] = ()

    @property
    def summary(self) -> str:
        if self.reason:
            return f"not found: {self.reason}"
        count = np.count_nonzero(self.pairings.alternatives == 0)
        others = f"; other poses that fit as well: {len(self.poses) - 1}" * (len(self.poses) > 1)
        return f"{count} pairings, {self.seen:.0%} of the expected surface seen{others}"


class Matcher:
    """Finds one model in cloud after cloud. It keeps nothing from one to the next."""

    def __init__(self, template: Template, parameters: MatcherParameters | None = None) -> None:
        self.template = template
        self.parameters = parameters or MatcherParameters()
        self._symmetries = near_symmetries(template)
        box = self.parameters.crop_box
        self._box = np.reshape(box, (2, 3)) if box else None

    def match(self, cloud: Cloud, last: Match | None = None) -> Match:
        """Pair the model's patches with the cloud's, looking first near the `last` match.

        Raises `InputError` where the two are plainly in different units.
        """
        template, spacing = self.template, self.template.surface.spacing
        sensor = np.zeros(3) if cloud.viewpoint is None else cloud.viewpoint
        sensor = np.array(self.parameters.viewpoint) if self.parameters.viewpoint else sensor
        last_pose = last.poses[0] if last and last.poses else None
        if last and last_pose:
            ball = last_pose.apply(template.centre), (1 + _MAX_MOVE) * template.radius + 4 * spacing
            if scene := make_scene(cloud.points, sensor, spacing, self._box, ball):
                found = self._conclude(
                    scene, self._follow(scene, last_pose), last_pose, tracked=True
                )
                if not found.reason and found.seen >= _STILL_SEEN * last.seen:
                    return found

        self._check_units(cloud.points, certain=True)
        scene = make_scene(cloud.points, sensor, spacing, self._box)
        if scene is None or scene.surface.spacing > template.radius / 3:
            where = "the cloud" if self._box is None else "crop_box"
            found = Match(reason=f"{where} holds too few points at the model's scale")
        elif scene.surface.tolerance > template.radius / 6:
            found = Match(reason="the cloud is too noisy for a model of this size")
        else:
            found = self._search(scene, last_pose)
        if found.reason:
            self._check_units(cloud.points, certain=False)
        if scene and scene.left_out:
            warning = f"only the nearest {MAX_SAMPLES:,} samples were searched; set crop_box"
            found = replace(found, warnings=(warning,))
        return found

    def _check_units(self, points: Array, certain: bool) -> None:
        """Compare sizes: strictly before a search, and more readily once it has failed."""
        if len(points) < 100:
            return
        low, high = np.percentile(points[evenly(len(points), 2000)], [2, 98], axis=0)
        scene_size, model_size = float(np.linalg.norm(high - low)), 2 * self.template.radius
        if model_size > (30 if certain else 3) * scene_size > 0 and model_size > 5:
            raise InputError(MODEL_IN_MILLIMETRES)
        if not certain and scene_size > max(200 * model_size, 30):
            raise InputError(SCENE_IN_MILLIMETRES)

    def _search(self, scene: Scene, last_pose: Transform | None) -> Match:
        poses = self._shortlist(scene)
        if not len(poses):
            return Match(reason="no patch of the scene is like one of the model's")
        found = self._conclude(scene, self._with_twins(scene, poses), last_pose, tracked=False)
        if found.reason or not len(self._symmetries):
            return found
        favourite, near = poses.transform(0), 4 * scene.surface.spacing
        if any(_distance(self.template, favourite, pose) < near for pose in found.poses):
            return found
        # An outsider has won, whose twins were not among those judged.
        poses = self._with_twins(scene, Poses.of(found.poses))
        return self._conclude(scene, poses, last_pose, tracked=False)

    def _shortlist(self, scene: Scene) -> Poses:
        """Narrow thousands of proposals down to a few aligned poses, each round looking closer."""
        template, spacing = self.template, scene.surface.spacing
        poses = propose(template, scene.surface, scene.regions)
        if not len(poses):
            return poses
        scores = rough_scores(template, scene, poses, template.probes(48))
        poses = poses[np.argsort(-scores, kind="stable")[:400]]
        probes = template.probes(160)
        scores = rough_scores(template, scene, poses, probes)
        poses = poses[poses.distinct(template, scores, 40, 2 * spacing)]
        poses = align(template, scene, poses, probes, (3, 2, 1.5))
        scores = rough_scores(template, scene, poses, template.probes(500))
        chosen = poses.distinct(template, scores, 12, 2 * spacing)
        return poses[chosen[scores[chosen] >= min(0.5 * scores.max(), scores.max())]]

    def _follow(self, scene: Scene, last_pose: Transform) -> Poses:
        """Draw the last pose onto the scene, from far to near."""
        template, poses = self.template, Poses.of([last_pose])
        seen = template.judged[visible(template, scene, poses, template.judged)[0]]
        widest = max(_MAX_MOVE * template.radius / scene.surface.spacing, 3.0)
        gates = np.geomspace(widest, 2, 8).tolist()
        poses = align(template, scene, poses, seen[evenly(len(seen), 300)], gates)
        return self._with_twins(scene, poses)

    def _with_twins(self, scene: Scene, poses: Poses) -> Poses:
        """Add the first pose's near-symmetric twins, so that no rival hangs on being proposed."""
        first, turns = poses.transform(0), self._symmetries
        twins = Poses(first.rotation @ turns.rotations, first.apply(turns.translations))
        poses = Poses.concatenate([poses, twins])
        in_order, apart = -np.arange(len(poses)), 2 * scene.surface.spacing
        return poses[poses.distinct(self.template, in_order, len(poses), apart)]

    def _conclude(
        self, scene: Scene, poses: Poses, last_pose: Transform | None, tracked: bool
    ) -> Match:
        """Align the poses by their visible samples alone, and let the scan judge them."""
        template = self.template
        seen, probes = visible(template, scene, poses, template.judged), template.probes(700)
        usable = seen[:, np.searchsorted(template.judged, probes)]
        poses = align(template, scene, poses, probes, (2, 1.5, 1, 1), usable)
        evidence = weigh(template, scene, poses, seen)
        verdict = Verdict(template, scene, evidence, self.parameters, thorough=not tracked)
        readings = verdict.readings
        if last_pose:
            readings.sort(key=lambda reading: _distance(template, reading.pose, last_pose))
        sets = [
            Pairings.of(reading.pairings.model, reading.pairings.scene, alternatives=number)
            for number, reading in enumerate(readings)
        ]
        kept = tuple(reading.pose for reading in readings)
        return Match(Pairings.concatenate(sets), kept, verdict.reason, verdict.seen, tracked)


def _distance(template: Template, pose: Transform, other: Transform) -> float:
    """Return the RMS distance between the model's samples at two poses."""
    shift = np.linalg.norm(pose.apply(template.centre) - other.apply(template.centre))
    return math.hypot(shift, np.linalg.norm((pose.rotation - other.rotation) @ template.spread))

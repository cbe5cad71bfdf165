"""Instances over a sequence of images: their ids, when to search, and their estimated poses."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.patches import View
from fusion_nodes.pose.core.result import PoseEstimate
from fusion_nodes.pose.core.tracker import PoseTracker
from fusion_nodes.pose.core.uncertainty import with_rivals
from fusion_nodes.pose.matcher.depth_image import DepthImage
from fusion_nodes.pose.matcher.matcher import MAX_INSTANCES, Findings, Instance, Matcher, Scene
from fusion_nodes.pose.matcher.parameters import SequenceParameters
from fusion_nodes.pose.matcher.selection import Hint
from fusion_nodes.streams.stamps import SECOND, nanoseconds

_REMEMBERED = 5 * SECOND
"""How long an instance that is lost may come back under its id."""
_SEARCHES_OF_CHANGES = 9
"""After so many searches of what has changed, the whole image is searched again."""


@dataclass(frozen=True, eq=False)
class Part:
    """An instance with its id, which no other has had, and the estimate from its pairings."""

    id: int
    stamp: int
    instance: Instance
    estimate: PoseEstimate
    box: Array
    """(2, 3): the model's least and greatest coordinates."""

    @property
    def label(self) -> str:
        return f"{self.instance.name}_{self.id}"


class PartTracker:
    """Follows each instance from its last pose, and now and then searches for new ones."""

    def __init__(
        self, matcher: Matcher, poses: PoseTracker, parameters: SequenceParameters
    ) -> None:
        self.matcher, self._poses, self._parameters = matcher, poses, parameters
        self.reset()

    def reset(self) -> None:
        self._poses.reset()
        self._ids = itertools.count(1)
        self._parts: list[Part] = []
        self._lost: list[Part] = []
        self._searched: DepthImage | None = None
        self._search_stamp = self._searches = 0
        self.reasons: dict[str, str] = {}
        """For each model that has no instance, why."""

    def take_over(self, old: "PartTracker") -> None:
        """Go on with the parts and ids of a tracker of the same models."""
        self._ids, self._parts, self._lost = old._ids, old._parts, old._lost

    def update(self, stamp: int, scene: Scene, hints: Sequence[Hint] | None = None) -> list[Part]:
        """Return the parts in a scene, the best first."""
        last = self._parts if self._parameters.use_last_pose else []
        findings = self._find(stamp, scene, [part.instance for part in last], hints)
        continued = {
            k: last[each.followed]
            for k, each in enumerate(findings.instances)
            if each.followed is not None
        }
        lost = [part for part in self._lost if stamp - part.stamp <= _REMEMBERED]
        lost = [part for part in self._parts + lost if part not in continued.values()]
        self._recognise(findings.instances, lost, continued)
        self._lost = [part for part in lost if part not in continued.values()][:MAX_INSTANCES]
        parts = [
            self._part(stamp, each, continued.get(k)) for k, each in enumerate(findings.instances)
        ]
        self._parts = [part for part in parts if not part.estimate.reason]
        known = {**self.reasons, **{part.instance.name: part.estimate.reason for part in parts}}
        found = {part.instance.name for part in self._parts}
        self.reasons = {
            name: known.get(name) or "lost" for name in self.matcher.targets if name not in found
        }
        return self._parts

    def _find(
        self, stamp: int, scene: Scene, last: list[Instance], hints: Sequence[Hint] | None
    ) -> Findings:
        is_due = stamp - self._search_stamp >= nanoseconds(self._parameters.search_period)
        if last and self._searched and not is_due:
            findings = self.matcher.follow(scene, last, self._searched.quality)
            if len(findings.instances) == len(last):
                return findings
        self._searches += 1
        only_changes = last and is_due and self._searches % (_SEARCHES_OF_CHANGES + 1)
        findings = self.matcher.search(scene, last, hints, self._searched if only_changes else None)
        self._searched, self._search_stamp, self.reasons = findings.image, stamp, findings.reasons
        return findings

    def _recognise(
        self, instances: list[Instance], lost: list[Part], continued: dict[int, Part]
    ) -> None:
        """Let each new instance continue the nearest lost part that is within its own diameter."""
        options = []
        for (k, instance), part in itertools.product(enumerate(instances), lost):
            if k not in continued and instance.name == part.instance.name:
                template = self.matcher.targets[instance.name].template
                moved = instance.pose.apply(template.origin) - part.instance.pose.apply(
                    template.origin
                )
                options.append((float(moved @ moved) / template.diameter**2, k, part))
        for squared, k, part in sorted(options, key=lambda option: option[0]):
            if squared < 1 and k not in continued and part not in continued.values():
                continued[k] = part

    def _part(self, stamp: int, instance: Instance, before: Part | None) -> Part:
        target = self.matcher.targets[instance.name]
        reference = before.instance.pose if before else Transform.identity()
        instance = self.matcher.turned_like(instance, reference)
        number = before.id if before else next(self._ids)
        estimate = self._poses.update([View(stamp, f"{instance.name}_{number}", instance.pairings)])
        if instance.lookalikes and not estimate.reason:
            estimate = with_rivals(estimate, instance.lookalikes)
        estimate = replace(estimate, warnings=(*instance.warnings, *estimate.warnings))
        return Part(number, stamp, instance, estimate, target.template.box)

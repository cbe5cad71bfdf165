"""Accept or refuse the best trial pose, and find the others that fit as well."""

import numpy as np

from fusion_nodes.pose.clouds.evidence import Evidence, best_pose, fits_as_well, spill, tolerance_of
from fusion_nodes.pose.clouds.pairing import Reading, pair_patches
from fusion_nodes.pose.clouds.parameters import MatcherParameters
from fusion_nodes.pose.clouds.scene import Scene
from fusion_nodes.pose.clouds.surface import lengths
from fusion_nodes.pose.clouds.template import Template
from fusion_nodes.pose.patches import MAX_ALTERNATIVES, PLANE

_RUNS_ON = "the scene's surfaces run on past the model's edges at the best pose"

_MAX_OVERRUN, _MAX_SPILL = 0.15, 0.25
_MAX_WARP = 0.1
_STRAY_CLASHES = 3
_MIN_OVERLAP = 0.15
"""Of a model that is a single scan."""
_FLAT_SEEN = 0.7
"""Any flat thing matches one face, so such a match must show this much of what is expected."""
_RIVAL_SLACK = 2.0
"""A rival in the same place may clash this many times as much as an accepted pose."""
_PLACES = 3


class Verdict:
    """The accepted `readings`, the best first; or else the `reason` why there are none.

    Only a `thorough` verdict cuts the whole scene into regions to check them against the model.
    """

    def __init__(
        self,
        template: Template,
        scene: Scene,
        evidence: Evidence,
        parameters: MatcherParameters,
        thorough: bool,
    ) -> None:
        self._template, self._scene, self._evidence = template, scene, evidence
        self._parameters, self._thorough = parameters, thorough
        self.readings: list[Reading] = []
        self.reason = ""
        self.seen = 0.0

        centres = evidence.poses.apply(template.centre[None])[:, 0]
        untried = np.argsort(-evidence.scores, kind="stable")
        # A look-alike may outscore the object, so a refusal rules out only its own place.
        for _ in range(_PLACES):
            best = best_pose(template, scene, evidence, untried)
            objection = self._try(best)
            self.reason = (self.reason or objection) if objection else ""
            untried = untried[lengths(centres[untried] - centres[best]) > template.radius]
            if not objection or not len(untried) or template.view is not None:
                break

    def _try(self, best: int) -> str:
        template, evidence = self._template, self._evidence
        self.seen = float(evidence.support[best] / max(evidence.expected[best], 1))
        if self.seen < (self._parameters.min_seen if template.view is None else _MIN_OVERLAP):
            return "the scene shows too little of the model at the best pose"
        if evidence.overrun[best] > _MAX_OVERRUN:
            return _RUNS_ON
        first = pair_patches(
            template, self._scene, evidence.poses.transform(best), self._parameters
        )
        if first is None:
            return "no patch of the model shows clearly enough to be fitted"
        objection = self._objection(best, first)
        if not objection:
            self._add_readings(best, first)
        return objection

    def _objection(self, best: int, reading: Reading) -> str:
        template, seen = self._template, reading.pairings.scene
        if self._evidence.clashes[best] > self._allowed_clashes(best, reading.warp):
            return "the scene contradicts the model at the best pose, by more than max_clashes"
        if template.view is not None:
            is_lone = len(seen) < min(2, len(template.regions.fits))
            return "the two scans have only one patch in common" if is_lone else ""
        is_flat = (
            (seen.kinds == PLANE) & (np.abs(seen.directions @ seen.directions[0]) > 0.95)
        ).all()
        if is_flat and self.seen < _FLAT_SEEN:
            return "the scene shows only parallel faces of the model, and not its sides"
        if self._thorough and spill(template, self._scene, reading.pose) > _MAX_SPILL:
            return _RUNS_ON
        return ""

    def _allowed_clashes(self, pose: int, warp: float) -> float:
        # Scans that warp their surfaces also blur their edges, so they are allowed more.
        share = self._parameters.max_clashes + min(warp, _MAX_WARP)
        return float(share * self._evidence.support[pose] + _STRAY_CLASHES)

    def _add_readings(self, best: int, first: Reading) -> None:
        """Add a reading for each pose that fits as well, unless an earlier one allows that pose."""
        template, scene, evidence = self._template, self._scene, self._evidence
        tolerance = 3 * tolerance_of(template, scene)
        self.readings = [first]
        for other in np.argsort(-evidence.scores, kind="stable").tolist():
            pose = evidence.poses.transform(other)
            shift = pose.apply(template.centre) - first.pose.apply(template.centre)
            slack = _RIVAL_SLACK if lengths(shift) < template.radius else 1.0
            if (
                len(self.readings) < MAX_ALTERNATIVES
                and other != best
                and evidence.clashes[other] <= slack * self._allowed_clashes(other, first.warp)
                and not any(reading.allows(pose, tolerance) for reading in self.readings)
                and fits_as_well(template, scene, evidence, best, other, first.warp)
                and (reading := pair_patches(template, scene, pose, self._parameters))
            ):
                self.readings.append(reading)

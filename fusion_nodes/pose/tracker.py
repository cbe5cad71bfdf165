"""Several objects over time: each one's last pose, and on request its gathered evidence."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.estimator import TOO_MANY, estimate_pose
from fusion_nodes.pose.gathering import Evidence
from fusion_nodes.pose.model import Model, find_model
from fusion_nodes.pose.parameters import PoseParameters
from fusion_nodes.pose.patches import MAX_ALTERNATIVES, MAX_PAIRINGS, Pairings, View
from fusion_nodes.pose.result import REFUSED, PoseEstimate

MAX_OBJECTS = 100
"""How many are remembered; the one that was seen longest ago makes way."""


@dataclass
class _Memory:
    evidence: Evidence
    last_pose: Transform | None = None


class PoseTracker:
    """Estimates the objects of `models`, and any other whose pairings carry their own model."""

    def __init__(
        self, parameters: PoseParameters | None = None, models: Mapping[str, Model] | None = None
    ) -> None:
        self.parameters, self.models = parameters or PoseParameters(), dict(models or {})
        self._memories: dict[tuple[str, str], _Memory] = {}

    def reset(self) -> None:
        """Forget every last pose and all evidence."""
        self._memories.clear()

    def identify(self, name: str) -> tuple[str, Model]:
        """Return the name and model of the whole object that a view's name refers to."""
        model = find_model(self.models, name)[0]
        return model.name or name, model

    def update(
        self, views: Sequence[View], frame: str = "", frame_from_priors: Transform | None = None
    ) -> PoseEstimate:
        """Estimate one object from simultaneous views of it or of its subcomponents.

        The views' scene patches are in `frame`, as the result is. Its verdicts begin with those of
        the first view.
        """
        name, model = self.identify(views[0].object)
        pairings = self._in_model(views[0])
        try:
            for view in views[1:]:
                pairings = _combined(pairings, self._in_model(view))
        except InputError as error:
            return PoseEstimate(np.full(len(pairings), REFUSED), str(error))
        if frame_from_priors is not None:
            model = model.with_priors_in(frame_from_priors)
        memory = self._memories.get((name, frame)) or _Memory(
            Evidence(self.parameters.gather_repeats)
        )
        estimate = estimate_pose(pairings, self.parameters, model, memory.last_pose)
        if estimate.reason:
            return estimate
        if self.parameters.gather:
            # The estimate's own pairings have had their noise scaled already.
            plain = dataclasses.replace(
                self.parameters, position_noise_scale=1.0, direction_noise_scale=1.0
            )
            estimate = memory.evidence.add(
                pairings,
                estimate,
                lambda every: estimate_pose(every, plain, model, memory.last_pose),
            )
        memory.last_pose = estimate.pose
        self._memories.pop((name, frame), None)
        self._memories[name, frame] = memory
        if len(self._memories) > MAX_OBJECTS:
            del self._memories[next(iter(self._memories))]
        return estimate

    def _in_model(self, view: View) -> Pairings:
        model, path = find_model(self.models, view.object)
        return model.resolve(model.from_subcomponent(path, view.pairings))


def _combined(first: Pairings, second: Pairings) -> Pairings:
    """Return every reading of `first` with every one of `second`; the rows of `first` lead."""
    rows, columns = (
        np.unique(each.alternatives, return_inverse=True)[1] for each in (first, second)
    )
    height, width = int(rows.max(initial=0)) + 1, int(columns.max(initial=0)) + 1
    size = len(first) * width + len(second) * height
    if height * width > MAX_ALTERNATIVES or size > MAX_PAIRINGS:
        raise InputError(TOO_MANY)
    parts = [dataclasses.replace(first, alternatives=rows * width + j) for j in range(width)]
    parts += [dataclasses.replace(second, alternatives=i * width + columns) for i in range(height)]
    return Pairings.concatenate(parts)

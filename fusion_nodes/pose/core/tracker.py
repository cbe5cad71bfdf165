"""Objects over time: each one's last pose and gathered evidence, and each sensor's noise."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.estimator import TOO_MANY, estimate_pose
from fusion_nodes.pose.core.gathering import GatheredViews
from fusion_nodes.pose.core.health import PairingHealth
from fusion_nodes.pose.core.model import Model, find_model
from fusion_nodes.pose.core.parameters import PoseParameters
from fusion_nodes.pose.core.patches import MAX_ALTERNATIVES, MAX_PAIRINGS, Pairings, View
from fusion_nodes.pose.core.result import REFUSED, PoseEstimate
from fusion_nodes.streams.stamps import SECOND

MAX_OBJECTS = 100
"""How many are remembered. One makes way only once it was not seen for `gather_time`."""
MAX_SENSORS = 12
NOT_GATHERED = (
    f"its views are not gathered, since the limit of {MAX_OBJECTS} objects at once is reached"
)


@dataclass
class _Memory:
    evidence: GatheredViews
    stamp: int = 0
    last_pose: Transform | None = None


class PoseTracker:
    """Estimates the objects of `models`, and any other whose pairings carry their own model."""

    def __init__(
        self, parameters: PoseParameters | None = None, models: Mapping[str, Model] | None = None
    ) -> None:
        self.parameters, self.models = parameters or PoseParameters(), dict(models or {})
        self._memories: dict[tuple[str, str], _Memory] = {}
        self.health: dict[str, PairingHealth] = {}
        """By `View.sensor`, for those that were seen last."""

    def reset(self) -> None:
        """Forget every last pose, all evidence and the sensors' noise."""
        self._memories.clear()
        self.health.clear()

    def take_over(self, old: "PoseTracker") -> None:
        """Keep the last poses of `old`; and its evidence, if that was weighed as it is here."""
        self._memories = old._memories
        if old.parameters == self.parameters:
            self.health = old.health
        else:
            for memory in self._memories.values():
                memory.evidence = GatheredViews(self.parameters)

    def identify(self, name: str) -> tuple[str, Model]:
        """Return the name and model of the whole object that a view's name refers to."""
        model = find_model(self.models, name)[0]
        return model.name or name, model

    def update(
        self,
        views: Sequence[View],
        frame: str = "",
        frame_from_priors: Transform | None = None,
        use_priors: bool = True,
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
        if frame_from_priors is not None or not use_priors:
            model = model.with_priors_in(frame_from_priors if use_priors else None)
        memory = self._memories.get((name, frame)) or _Memory(GatheredViews(self.parameters))
        estimate = self._health_of(views[0].sensor).solved(
            lambda scales: estimate_pose(pairings, self.parameters, model, memory.last_pose, scales)
        )
        if estimate.reason:
            return estimate
        if self.parameters.gather:
            # The estimate's own pairings have had their noise scaled already.
            plain = dataclasses.replace(
                self.parameters, position_noise_scale=1.0, direction_noise_scale=1.0
            )
            estimate = memory.evidence.add(
                views[0].stamp,
                pairings,
                estimate,
                lambda every: estimate_pose(every, plain, model, memory.last_pose),
            )
        memory.stamp, memory.last_pose = views[0].stamp, estimate.pose
        if not self._remember((name, frame), memory) and self.parameters.gather:
            return dataclasses.replace(estimate, warnings=(*estimate.warnings, NOT_GATHERED))
        return estimate

    def _health_of(self, sensor: str) -> PairingHealth:
        known = self.health.pop(sensor, None)
        self.health[sensor] = known or PairingHealth(self.parameters)
        if len(self.health) > MAX_SENSORS:
            del self.health[next(iter(self.health))]
        return self.health[sensor]

    def _remember(self, key: tuple[str, str], memory: _Memory) -> bool:
        """Keep `memory` as the newest, if there is room."""
        self._memories.pop(key, None)
        if len(self._memories) == MAX_OBJECTS:
            oldest = next(iter(self._memories))
            unseen = abs(memory.stamp - self._memories[oldest].stamp) / SECOND
            if unseen < self.parameters.gather_time:
                return False
            del self._memories[oldest]
        self._memories[key] = memory
        return True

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

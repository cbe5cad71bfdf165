"""What the estimate of the sensors' errors says of each one, in words and as parameters."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fusion_nodes.audiovisual.core.registration.adjustment import SHIFT, STATES, TIME, TURN
from fusion_nodes.audiovisual.core.registration.estimate import Registration
from fusion_nodes.audiovisual.core.registration.verdict import GROUP_SIZES, Verdict
from fusion_nodes.geometry.arrays import Array, BoolArray
from fusion_nodes.geometry.rotations import exp_rotation, log_rotation
from fusion_nodes.sensors.rig import Rig

OFFSETS = ("x", "y", "z", "roll", "pitch", "yaw", "time")
PARAMETERS = (*(f"correction_{key}" for key in OFFSETS[:TIME]), "time_offset")
_GROUPS = np.split(np.arange(STATES), np.cumsum(GROUP_SIZES)[:-1])
_TOLD = 0.4
"""An offset is not told while its deviation is more than this share of a fault's usual size."""
_SUSPECT, _CERTAIN = 0.1, 0.9
_FEWEST = 12


@dataclass(frozen=True)
class SensorHealth:
    """How one camera or array agrees with the others. None stands for what the data cannot tell."""

    name: str
    correction: dict[str, float | None] = field(default_factory=lambda: dict.fromkeys(OFFSETS))
    """Turn it about its own centre by the rotation vector (roll, pitch, yaw), shift it by x, y and
    z, all along the rig's axes, and add time to its stamps. It includes what is configured."""
    sd: dict[str, float | None] = field(default_factory=lambda: dict.fromkeys(OFFSETS))
    noise_scale: float | None = None
    """Its real error over the one that it states."""
    noise_scale_sd: float | None = None
    left_out: bool = False
    disputed_with: tuple[str, ...] = ()
    """The sensors that may be off in its place."""
    problems: tuple[str, ...] = ()
    parameters: dict[str, Any] = field(default_factory=dict)
    """The sensor's parameters that would remove the problems."""

    @property
    def remedy(self) -> str:
        """The line of a parameter file that makes the correction lasting, or nothing."""
        values = ", ".join(f"{key}: {str(value).lower()}" for key, value in self.parameters.items())
        return f"{self.name}: {{{values}}}" * bool(values)

    def summary(self, with_remedy: bool = True) -> str:
        if self.problems:
            return "; ".join(self.problems) + f". Remedy: {self.remedy}" * (
                with_remedy and bool(self.parameters)
            )
        if self.noise_scale is None:
            return "cannot tell yet: too few of its measurements match another sensor's"
        untold = [key for key, value in self.correction.items() if value is None]
        turns = [(self.correction[key] or 0.0, self.sd[key] or 0.0) for key in OFFSETS[TURN]]
        if (hidden := math.degrees(max(abs(turn) + 2 * sd for turn, sd in turns))) > 1:
            untold.append(f"a turn of up to {hidden:.1f}°")
        return "no fault found" + f"; this scene cannot tell {', '.join(untold)}" * bool(untold)


def health_of(
    estimate: Registration, rig: Rig, name: str, given: Mapping[str, Any]
) -> SensorHealth:
    """Judge a sensor, to which the parameters `given` have been applied already."""
    index, verdict = estimate.names.index(name), estimate.verdict
    corrects = estimate.parameters.correct_sensors
    if estimate.left_out[index] and corrects:
        problem = "left out: no correction makes it agree with the others"
        return SensorHealth(name, left_out=True, problems=(problem,))
    if estimate.unfit[index]:
        problem = (
            "no correction makes it agree with the others: check the poses and lenses"
            if name in rig.cameras
            else "it hears no source that the others find: unless the talker is out of their "
            "sight, check its pose and channels"
        )
        return SensorHealth(name, problems=(problem,))
    if verdict is None or index not in verdict.readings["sensor"]:
        return SensorHealth(name)

    done, blame = "(corrected)" if corrects else "(not corrected)", verdict.blame
    suspect = blame[index] > _SUSPECT
    sure = np.maximum(blame[:, 0] + blame[:, 1], blame[:, 2])
    doubtful = (sure > _SUSPECT) & (sure < _CERTAIN)
    suspect |= doubtful[index] & (blame[index] == blame[index].max())
    rivals = [n for n, own in zip(estimate.names, doubtful, strict=True) if own and n != name]
    rivals *= bool(doubtful[index])
    states, deviations = _as_culprit(estimate, verdict, index, suspect, doubtful)
    totals = np.array([given.get(key, 0.0) for key in PARAMETERS])
    turn = log_rotation(exp_rotation(states[TURN]) @ exp_rotation(totals[TURN]))
    totals += states
    totals[TURN] = turn

    problems, parameters = [], dict[str, Any]()
    if suspect.any():
        sizes = " and ".join(np.array(_sizes(states))[suspect])
        others = " or ".join(rivals)
        problems.append(
            f"either it is {sizes}, or {others} is off {done}, and nothing tells which: set "
            "reference_sensor, or use the remedy if the others are right"
            if rivals
            else f"it {'may be' if doubtful[index] else 'is'} {sizes} {done}"
        )
        rows = np.flatnonzero(np.repeat(suspect, GROUP_SIZES))
        parameters = {PARAMETERS[row]: round(float(totals[row]), 4) + 0.0 for row in rows}
    if estimate.flipped[index]:
        key = "rectified" if name in rig.cameras else "reversed"
        parameters[key] = not given.get(key, False)
        problems.append(
            f"its pixels fit only as {'rectified' if parameters[key] else 'raw'} ones {done}"
            if name in rig.cameras
            else f"its delays fit only with their sign reversed {done}: a delay is arrival at "
            "mic_a minus arrival at mic_b"
        )
    scale = math.sqrt(verdict.fit.variances[index])
    if estimate.scales[index] > 1:
        problems.append(
            f"it is overconfident: its errors are {scale:.1f} times what it states {done}"
        )
        parameters["noise_scale"] = round(min(scale * given.get("noise_scale", 1.0), 1e3), 2)
    if name in rig.arrays and (odd := _odd_microphones(verdict, index, rig.arrays[name].names)):
        problems.append(f"check the position and channel of microphone {', '.join(odd)}")

    told = (
        deviations
        <= _TOLD * np.maximum(estimate.priors.faulty, estimate.priors.sound / _TOLD)[index]
    )
    return SensorHealth(
        name,
        {key: float(totals[i]) if told[i] else None for i, key in enumerate(OFFSETS)},
        {key: float(deviations[i]) if told[i] else None for i, key in enumerate(OFFSETS)},
        scale,
        scale / math.sqrt(2 * verdict.fit.worth[index] + 1),
        False,
        tuple(rivals),
        tuple(problems),
        parameters,
    )


def _as_culprit(
    estimate: Registration, verdict: Verdict, index: int, suspect: BoolArray, doubtful: BoolArray
) -> tuple[Array, Array]:
    """Return a sensor's states and their deviations, if those that it disputes with are right.

    Each group that seems sound is freed in turn, so that it too is measured, and not assumed.
    """
    at_fault = (verdict.blame > _SUSPECT) & ~doubtful[:, None]
    at_fault[index] = suspect
    priors = estimate.priors
    mean, covariance = estimate.posterior(verdict, at_fault)
    states, deviations = np.zeros((2, STATES))
    for group, is_free in zip(_GROUPS, suspect, strict=True):
        rows, narrow = STATES * index + group, priors.sound[index, group]
        wide = narrow if is_free else np.maximum(priors.faulty[index, group], narrow)
        information = np.linalg.inv(covariance[rows[:, None], rows])
        freed = np.linalg.inv(information - np.diag(narrow**-2.0 - wide**-2.0))
        states[group] = freed @ information @ mean[rows]
        deviations[group] = np.sqrt(np.abs(freed.diagonal()))
    return states, deviations


def _sizes(states: Array) -> list[str]:
    return [
        f"shifted by {np.linalg.norm(states[SHIFT]):.3f} m",
        f"turned by {math.degrees(np.linalg.norm(states[TURN])):.1f}°",
        f"stamped {abs(states[TIME]):.3f} s {'late' if states[TIME] < 0 else 'early'}",
    ]


def _odd_microphones(verdict: Verdict, index: int, names: tuple[str, ...]) -> list[str]:
    """Return the microphones whose pairs fit far less often than the rest of their array's."""
    own = verdict.readings["sensor"] == index
    pairs, right = verdict.readings["microphones"][own], verdict.fit.right[own]
    odd = []
    for number, name in enumerate(names):
        has = (pairs == number).any(axis=1)
        if min(has.sum(), (~has).sum()) >= _FEWEST and right[has].mean() < right[~has].mean() / 3:
            odd.append(name)
    return odd

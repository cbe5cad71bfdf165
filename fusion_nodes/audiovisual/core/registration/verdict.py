"""Which sensors are at fault, and how, by a window of readings."""

from typing import NamedTuple

import numpy as np

from fusion_nodes.audiovisual.core.registration.adjustment import (
    STATES,
    TIME,
    WORST_ARRAY,
    WORST_CAMERA,
    Adjustment,
    Work,
    adjust,
    linearised,
)
from fusion_nodes.audiovisual.core.registration.readings import runs, shared
from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.sensors.rig import MAX_MICROPHONES
from fusion_nodes.tracking.registration import (
    FAULT_ODDS,
    Evidence,
    Faults,
    find_faults,
    has_changed,
)

GROUP_SIZES = (3, 3, 1)
"""A sensor's shift, turn and clock are each sound or at fault."""

_PASSES = 5
_LINEAR = 0.1
"""A step of this share of a fault's usual size needs no new linearisation."""
_CAMERA_WITNESSES, _ARRAY_PLACES = 2, 4
"""Evidence from fewer could be of another source nearby, such as a talker whom no camera sees."""
_TURN_SUFFICES = 0.05
"""From this probability on, a turn is taken to explain two sensors' dispute, and not a shift."""
_FEWEST = 6
_MOVING = 2.0
"""By this factor on its squared errors, a moving source must fit better than a standing one."""
_CAMERA_RIGHT, _ARRAY_RIGHT = 0.4, 0.25
"""The least share of right matches. Many delays are echoes."""


class Priors(NamedTuple):
    """The standard deviations (sensors, 7) of a sound sensor's states, and of a faulty one's."""

    sound: Array
    faulty: Array
    alarmed: bool = False
    """Whether a sensor has lately changed, so that a fault is expected."""

    def given(self, at_fault: BoolArray) -> Array:
        """Return the deviations of all states, if these groups (sensors, 3) are at fault."""
        wide = np.repeat(at_fault, GROUP_SIZES, axis=1)
        return np.where(wide, np.maximum(self.faulty, self.sound), self.sound).ravel()


class Verdict(NamedTuple):
    readings: Array
    """Those that were used, with their sources' new places."""
    fit: Adjustment
    faults: Faults
    flipped: BoolArray
    score: float
    """The log of the readings' likelihood and the faults' prior."""

    @property
    def states(self) -> Array:
        return self.faults.mean.reshape(-1, STATES)

    @property
    def blame(self) -> Array:
        return self.faults.blame.reshape(-1, len(GROUP_SIZES))

    def mean_of(self, values: Array) -> Array:
        """Return each sensor's mean of a value of its readings; NaN where it has none."""
        sensors, count = self.readings["sensor"], len(self.flipped)
        return np.bincount(sensors, values, count) / np.bincount(sensors, minlength=count)

    def misfits(self) -> Array:
        """Return how far each sensor is from fitting at all: over 1, no correction will do."""
        blob_share = self.mean_of(self.readings["is_blob"])
        is_camera, is_array = blob_share > 0, blob_share == 0  # With no readings, it is neither.
        excess = self.mean_of(self.readings["angle"]) * np.sqrt(
            np.maximum(self.fit.variances - 1, 0)
        )
        scatter = excess / np.where(is_camera, WORST_CAMERA, WORST_ARRAY)
        least = np.where(is_camera, _CAMERA_RIGHT, _ARRAY_RIGHT)
        misfits = np.nan_to_num(np.maximum(scatter, least / (self.mean_of(self.fit.right) + 1e-3)))
        for index in np.flatnonzero(is_array & (self.blame.any(axis=1) | (excess > 0))).tolist():
            misfits[index] = max(misfits[index], self._standing(index))
        return misfits

    def is_echoing(self, sensor: int) -> bool:
        """Say whether an array's delays, if often wrong, hit far more often than by chance."""
        own = self.readings[(self.readings["sensor"] == sensor) & ~self.readings["is_blob"]]
        errors = linearised(own, 0 * self.states, self.flipped)[:, 0, -1]
        gates = 2 * np.sqrt(1 + own["slack"])
        return bool(
            (np.abs(errors) < gates).sum() > 3 * (2 * gates * own["angle"] / own["width"]).sum()
        )

    def _standing(self, array: int) -> float:
        """Compare an array's misfit with that to a sound that stays, such as a television."""
        own = self.readings["sensor"] == array
        paths = self.readings["value"][own, 0, 0] * self.readings["whitening"][own, 0, 0, 0]
        pairs = self.readings["microphones"][own] @ (MAX_MICROPHONES, 1)
        for pair in np.unique(pairs):
            paths[pairs == pair] -= np.median(paths[pairs == pair])
        return float(_MOVING * np.median(self.fit.squares[own]) / (np.median(paths**2) + 1e-12))


def credible(readings: Array) -> Array:
    """Leave out the sensors that were compared too seldom, or at too few places, to be judged."""
    while len(readings := shared(readings)):
        sensors, is_blob = readings["sensor"], readings["is_blob"]
        _, cells = np.unique(readings["cell"], return_inverse=True)
        present = np.zeros((sensors.max() + 1, cells.max() + 1), bool)
        present[sensors, cells] = True
        witnesses, places = present @ (present.sum(axis=0) - 1), present.sum(axis=1)
        enough = np.where(
            is_blob, witnesses[sensors] >= _CAMERA_WITNESSES, places[sensors] >= _ARRAY_PLACES
        )
        views = runs(readings["point"] * len(places) + sensors)[0]
        enough &= np.bincount(sensors[views])[sensors] >= _FEWEST
        if enough.all():
            break
        readings = readings[enough]
    return readings


def _faults(evidence: Evidence, present: IntArray, priors: Priors) -> Faults:
    count, deviations = len(priors.sound), (priors.sound.ravel(), priors.faulty.ravel())
    groups = np.split(np.arange(count * STATES), np.cumsum(GROUP_SIZES * count)[:-1])
    faults = find_faults(evidence, groups, *deviations, alarmed=priors.alarmed)
    moved = faults.blame.reshape(count, -1)[:, :2].sum(axis=0)
    if (
        len(present) > 2
        or moved.sum() <= faults.blame.sum() / 2
        or not priors.faulty[present].all()
    ):
        return faults
    # Two sensors measure only how they lie to each other, so neither is cleared.
    both = len(GROUP_SIZES) * present + int(moved[1] > _TURN_SUFFICES)
    faults = find_faults(evidence, groups, *deviations, frozenset(both.tolist()))
    faults.blame[:] /= 2
    return faults


def has_drifted(verdict: Verdict, since: int, priors: Priors) -> Work[bool]:
    """Say whether the readings before and after a stamp need different states."""
    later = verdict.readings["stamp"] > since
    if later.all() or not later.any():
        return False
    free = np.maximum(priors.faulty, priors.sound).ravel()
    before = yield from adjust(verdict.readings[~later], verdict.states, verdict.flipped, free)
    after = yield from adjust(verdict.readings[later], verdict.states, verdict.flipped, free)
    return has_changed(before.evidence, after.evidence, free)


def judge(readings: Array, states: Array, flipped: BoolArray, priors: Priors) -> Work[Verdict]:
    """Find the faults by Gauss-Newton steps from `states`, with these sensors `flipped`."""
    readings, free = readings.copy(), np.maximum(priors.faulty, priors.sound).ravel()
    for _ in range(_PASSES):
        fit = yield from adjust(readings, states, flipped, free)
        yield
        faults = _faults(fit.evidence, np.unique(readings["sensor"]), priors)
        yield
        before, states = states, faults.mean.reshape(-1, STATES)
        places = fit.places + fit.place_slopes @ faults.mean
        steps = np.linalg.norm(places - readings["place"], axis=1)
        steps /= np.linalg.norm(places - readings["origin"], axis=1) + 1e-9
        readings["place"] = places
        turns = (np.abs(states - before) / free.reshape(-1, STATES))[:, :TIME]
        if max(turns.max(), 2 * float(np.quantile(steps, 0.9))) < _LINEAR:
            break
    at_fault = (faults.blame >= np.clip(faults.blame.max(), 1e-9, 0.5)).reshape(len(states), -1)
    # One detector or correlator often serves all sensors of its kind, so that is one mistake.
    mistakes = sum(
        min(own.sum(), 1 + (~own).sum())
        for kind in (readings["is_blob"], ~readings["is_blob"])
        for own in [flipped[np.unique(readings["sensor"][kind])]]
    )
    odds = (at_fault.sum() + mistakes) * np.log(FAULT_ODDS)
    return Verdict(
        readings, fit, faults, flipped, fit.log_likelihood(priors.given(at_fault)) + odds
    )

"""Faults that a verdict does not hold: those too faint to prove, and those that began lately.

Each group of states is tried as a step at each of a few onsets (Willsky and Jones, 1976).
"""

import math
from typing import NamedTuple

import numpy as np

from fusion_nodes.audiovisual.core.registration.adjustment import STATES
from fusion_nodes.audiovisual.core.registration.verdict import GROUP_SIZES, Priors, Verdict
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.tracking.registration import FAULT_ODDS

_SUBSTANTIAL = math.log(3)
"""The log Bayes factor from which the data speak for a fault (Jeffreys, 1961)."""
_OUTWEIGHED = math.log(20)


class Suspicion(NamedTuple):
    reach: Array
    """A covariance of all states, by which the regions reach every fault that the data favour."""
    began: tuple[int, int] | None
    """A camera and a stamp, if a fault from then on explains the readings best."""


def suspicion_of(verdict: Verdict, priors: Priors) -> Suspicion:
    fit, count = verdict.fit, len(priors.sound)
    mean, covariance = fit.evidence.posterior(priors.sound.ravel())
    later, own = fit.later.information, np.arange(count * STATES).reshape(count, STATES)
    informations = (later - later @ covariance @ later)[:, own[:, :, None], own[:, None]]
    pulls = (fit.later.vector - later @ mean)[:, None, own, None]
    # Onsets, groups, sensors and states.
    wide = np.repeat(np.eye(len(GROUP_SIZES)), GROUP_SIZES, axis=1)[:, None] * priors.faulty
    outer = wide[..., None] * wide[..., None, :]
    gains = informations[:, None] * outer + np.eye(STATES)
    spreads = np.linalg.inv(gains) * outer
    steps = spreads @ pulls
    factors = ((steps * pulls).sum(axis=(3, 4)) - np.linalg.slogdet(gains)[1]) / 2
    factors[1:] -= math.log(len(factors) - 1)

    onset, _, sensor = np.unravel_index(factors.argmax(), factors.shape)
    at_fault = verdict.blame > 0.1
    held = fit.log_likelihood(priors.given(at_fault)) - fit.log_likelihood(priors.sound.ravel())
    held += (at_fault.sum() - 1) * math.log(FAULT_ODDS)
    # An array also begins to misfit when somebody speaks whom no camera sees.
    is_camera = verdict.mean_of(verdict.readings["is_blob"])[sensor] > 0
    has_begun = onset and is_camera and factors.max() > max(held, -math.log(FAULT_ODDS))

    reach = np.zeros(covariance.shape)
    best = max(factors.max(), held) if at_fault.any() else factors.max()
    weights = np.exp(factors - best) * np.clip(factors / _SUBSTANTIAL, 0, 1)
    weights *= (factors > best - _OUTWEIGHED) & ~at_fault.T
    weights /= max(weights.sum(axis=0).max(), 1.0)
    moments = spreads + steps * steps.swapaxes(3, 4)
    # Half the second moment: the fault is no more than suspected, but its size is vague too.
    reach[own[:, :, None], own[:, None]] = np.einsum("ogs,ogsij->sij", weights, moments) / 2
    return Suspicion(reach, (int(sensor), int(fit.onsets[onset])) if has_begun else None)

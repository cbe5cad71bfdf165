"""The experiment of Thormann and Baum, section VII: two noisy sightings of one ellipse."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.tracks.core.ellipse import gw_distance, shape_matrix, squared_gw_distance, turned
from fusion_nodes.tracks.core.fusion.barycentre import exact_estimate
from fusion_nodes.tracks.core.fusion.methods import (
    METHODS,
    Method,
    fuse_mmgw_lin,
    fuse_mmgw_mc,
    pair_mixtures,
)
from fusion_nodes.tracks.core.fusion.mixture import mmgw_estimate
from fusion_nodes.tracks.scores import ellipse_nees

TRUTH = np.array([0.0, 1.0, math.pi / 2, 4.0, 2.0])
PRINTED_VARIANCES = np.array([[0.5, 0.5, 0.2, 1.0, 0.2], [1.5, 1.5, 0.2, 1.0, 0.2]])
"""Eqs 21 to 23; one row for each sensor, in that sensor's own description."""
AUTHORS_VARIANCES = PRINTED_VARIANCES ** np.array([1, 1, 2, 2, 2])
"""Their script takes the printed variances of yaw and the axes for standard deviations."""

DEFAULT = "mixture"
AUTHORS_LIN = "mmgw-lin, authors' Jacobian"
PUBLISHED = {
    "regular": 1.3316,
    "shape-mean": 1.0924,
    AUTHORS_LIN: 1.0470,
    "heuristic": 0.9661,
    "mmgw-mc": 0.9590,
}
"""Table I."""

_SMALLEST_AXIS = 0.1
_TOLD_THE_REAL_NOISE = ("mmgw-mc", DEFAULT)
_DRAWS_PER_COMPONENT = 64


def authors_jacobian(ellipses: Array) -> Array:
    """Return the Jacobians (n, 5, 5) behind the published MMGW-Lin figure. They are wrong.

    They follow eqs 24 to 41, where s is twice too large, and in eq. 37 they use ∂s/∂yaw, which
    is 0, for the axes too.
    """
    _, _, yaw, length, width = ellipses.T
    cosine, sine = np.cos(yaw), np.sin(yaw)
    entries = shape_matrix(ellipses).reshape(-1, 4)[:, [0, 1, 3], None]
    by_yaw = (length**2 - width**2) * np.array([-np.sin(2 * yaw), np.cos(2 * yaw), np.sin(2 * yaw)])
    by_length = 2 * length * np.array([cosine**2, cosine * sine, sine**2])
    by_width = 2 * width * np.array([sine**2, -cosine * sine, cosine**2])
    slopes = np.array([by_yaw, by_length, by_width]).T
    s = (2 * length * width)[:, None, None]
    t = np.sqrt(entries[:, :1] + entries[:, 2:] + s)
    s_slopes = 2 * np.column_stack([0 * yaw, width, length])[:, None]
    t_slopes = (slopes[:, :1] + slopes[:, 2:]) / (2 * t)
    on_diagonal = np.array([[1], [0], [1]])
    roots = (entries + s * on_diagonal) / t
    jacobians = np.tile(np.eye(5), (len(ellipses), 1, 1))
    jacobians[:, 2:, 2:] = (slopes + s_slopes * on_diagonal - roots * t_slopes) / t
    return jacobians


RULES: dict[str, Method] = {
    "regular": METHODS["regular"],
    "shape-mean": METHODS["shape-mean"],
    AUTHORS_LIN: functools.partial(fuse_mmgw_lin, jacobian=authors_jacobian),
    "mmgw-lin": fuse_mmgw_lin,
    "heuristic": METHODS["heuristic"],
    "mmgw-mc": functools.partial(fuse_mmgw_mc, min_axis=_SMALLEST_AXIS),
    DEFAULT: METHODS[DEFAULT],
}


@dataclass(frozen=True, eq=False)
class Trials:
    """Both sensors' sightings (2, n, 5) of `truth`, drawn with `real` variances (2, 5)."""

    truth: Array
    sightings: Array
    real: Array
    stated: Array

    @classmethod
    def draw(
        cls, runs: int, real: Array, stated: Array | None = None, truth: Array = TRUTH
    ) -> "Trials":
        """The second sensor has the axes swapped and a quarter turn added. Draws are seeded."""
        noise = np.random.default_rng(1904).standard_normal((runs, 2, 5)) * np.sqrt(real)
        sightings = (np.array([truth, turned(truth, 1)]) + noise).transpose(1, 0, 2).copy()
        sightings[..., 3:] = np.maximum(sightings[..., 3:], _SMALLEST_AXIS)
        return cls(truth, sightings, real, real if stated is None else stated)

    def arguments(self, variances: Array) -> tuple[Array, Array, Array, Array]:
        """Return the arguments of a fusion rule."""
        first, second = (
            np.tile(np.diag(row), (self.sightings.shape[1], 1, 1)) for row in variances
        )
        return self.sightings[0], first, self.sightings[1], second

    def fuse(self, name: str) -> tuple[Array, Array]:
        """Apply one of `RULES`. As in the authors' script, sampling uses the real variances."""
        variances = self.real if name in _TOLD_THE_REAL_NOISE else self.stated
        return RULES[name](*self.arguments(variances))

    def errors(self, name: str) -> Array:
        """Return a rule's GW distances (n,) from the truth, in metres."""
        return gw_distance(self.fuse(name)[0], self.truth)


def published_measure(errors: Array) -> float:
    """The paper's RMGW, which is the root of the mean distance, not of the mean squared one."""
    return float(np.sqrt(errors.mean()))


def rms(errors: Array) -> float:
    return float(np.sqrt((errors**2).mean()))


def score_default(runs: int) -> tuple[float, float]:
    """Return the default rule's RMS GW error and NEES, with the noise as printed."""
    means, covariances = Trials.draw(runs, PRINTED_VARIANCES).fuse(DEFAULT)
    nees, _ = ellipse_nees(means, covariances, np.tile(TRUTH, (runs, 1)))
    return rms(gw_distance(means, TRUTH)), float(nees.mean())


@dataclass(frozen=True)
class ApproximationCost:
    """The estimate of eq. 10 against that of eq. 5, on the same fused densities; metres."""

    approximate_rms: float
    exact_rms: float
    apart: float
    """The RMS GW distance between the two estimates."""
    excess: float
    """By what share the approximation raises the mean squared distance that eq. 5 minimises."""


def measure_approximation(trials: Trials) -> ApproximationCost:
    mixtures = pair_mixtures(*trials.arguments(trials.real))
    estimates = mmgw_estimate(mixtures), exact_estimate(mixtures)
    shape = (len(mixtures.group), _DRAWS_PER_COMPONENT // 2, 5)
    roots = np.linalg.cholesky(mixtures.covariance).transpose(0, 2, 1)
    offsets = np.random.default_rng(5).standard_normal(shape) @ roots
    draws = mixtures.mean[:, None] + np.concatenate([offsets, -offsets], axis=1)
    approximate, exact = (
        mixtures.total(squared_gw_distance(estimate[mixtures.group, None], draws).mean(axis=1))
        for estimate in estimates
    )
    return ApproximationCost(
        rms(gw_distance(estimates[0], trials.truth)),
        rms(gw_distance(estimates[1], trials.truth)),
        rms(gw_distance(*estimates)),
        float(approximate.sum() / exact.sum() - 1),
    )

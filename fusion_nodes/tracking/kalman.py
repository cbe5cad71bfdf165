"""Kalman steps and gates for stacks of Gaussians (Bar-Shalom, Li and Kirubarajan, 2001).

Means are (n, k) and covariances (n, k, k). A measurement has m components; its Jacobians are
(n, m, k) and its noises (n, m, m). A matrix that all rows share may lack the first axis.
"""

from typing import NamedTuple

import numpy as np

from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.geometry.gaussians import squared_mahalanobis


class Gaussians(NamedTuple):
    means: Array
    covariances: Array


def transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def applied(matrices: Array, vectors: Array) -> Array:
    """Return the products of matrices (..., m, k) and vectors (..., k)."""
    return (matrices @ vectors[..., None])[..., 0]


def predict(means: Array, covariances: Array, transition: Array, noise: Array) -> Gaussians:
    spread = transition @ covariances @ transposed(transition)
    return Gaussians(applied(transition, means), spread + noise)


def innovation_covariances(covariances: Array, jacobians: Array, noises: Array) -> Array:
    return jacobians @ covariances @ transposed(jacobians) + noises


def update(
    means: Array, covariances: Array, innovations: Array, jacobians: Array, noises: Array
) -> Gaussians:
    """Apply to each row its innovation (n, m): the measurement less the one expected.

    Joseph's form keeps the covariances positive, also where a prior is nearly flat.
    """
    cross = jacobians @ covariances
    gains = transposed(np.linalg.solve(cross @ transposed(jacobians) + noises, cross))
    kept = np.eye(means.shape[-1]) - gains @ jacobians
    after = kept @ covariances @ transposed(kept) + gains @ noises @ transposed(gains)
    return Gaussians(means + applied(gains, innovations), (after + transposed(after)) / 2)


def log_likelihoods(innovations: Array, covariances: Array) -> Array:
    """Return the log density of innovations (..., m) under their covariances (..., m, m)."""
    volumes = np.linalg.slogdet(2 * np.pi * covariances)[1]
    return -(squared_mahalanobis(innovations, covariances) + volumes) / 2


def collapse(
    owners: IntArray, weights: Array, means: Array, covariances: Array, count: int
) -> Gaussians:
    """Return the mean and covariance of each of `count` mixtures, as PDA and IMM need them.

    Component i belongs to mixture `owners[i]`. Each mixture's weights must have a positive sum.
    """
    shares = weights / np.bincount(owners, weights, count)[owners]
    centres = np.zeros((count, *means.shape[1:]))
    np.add.at(centres, owners, shares[:, None] * means)
    offsets = means - centres[owners]
    about_centre = covariances + offsets[:, :, None] * offsets[:, None, :]
    spreads = np.zeros((count, *covariances.shape[1:]))
    np.add.at(spreads, owners, shares[:, None, None] * about_centre)
    return Gaussians(centres, spreads)


def smooth(filtered: Gaussians, later: Gaussians, transition: Array, noise: Array) -> Gaussians:
    """Take one step back of Rauch, Tung and Striebel: `later` is smoothed, one transition on."""
    ahead = predict(*filtered, transition, noise)
    gains = transposed(np.linalg.solve(ahead.covariances, transition @ filtered.covariances))
    change = gains @ (later.covariances - ahead.covariances) @ transposed(gains)
    return Gaussians(
        filtered.means + applied(gains, later.means - ahead.means), filtered.covariances + change
    )

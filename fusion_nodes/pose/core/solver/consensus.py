"""Find the largest sets of pairings that agree, when some are wrong.

Triples that keep their mutual angles and distances each propose a pose. Nothing here depends on
the order of the pairings or on either origin.

The best set must be a majority or too good for chance, no other may come close, and the model's
mirror image must not fit more pairings.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.geometry.rotations import nearest_rotation
from fusion_nodes.pose.core.solver.constraints import Constraints, states_of
from fusion_nodes.pose.core.solver.fitting import descend
from fusion_nodes.pose.core.solver.invariants import Invariants
from fusion_nodes.pose.core.solver.noise import Noise
from fusion_nodes.pose.core.solver.resection import resect
from fusion_nodes.pose.core.solver.solutions import slide_damping

_POOL = 250
"""Triples come from at most this many pairings."""
_ALL_TRIPLES_UP_TO = 32
_SAMPLED_TRIPLES = 2_000
_BATCHES = (16, 112, 384, 1_500)
_REFITTED = 12
"""How many of a batch's proposals are refitted to the pairings that they attract."""
_GATE_FACTORS = (16.0, 4.0, 1.5)
"""What multiplies the gates in each round of refitting, since a pose from a triple is rough."""
_RIVAL_SHARE = 0.8
"""A set of this share of the best one's size may still show that the two contradict."""
_SIGNS = np.array(list(itertools.product((1.0, -1.0), repeat=3)))


class _Hypothesis(NamedTuple):
    score: float
    state: Array
    members: BoolArray


def agreeing_sets(noise: Noise, eligible: BoolArray, gates: Array) -> list[BoolArray]:
    """Return masks over the pairings, the most promising first. Each still needs a proper fit."""
    pairings = noise.pairings
    placed = eligible & (noise.weights[0] > 0)
    points = np.hstack([pairings.model.points, pairings.scene.points])[placed]
    # A median, since a wrong pairing may lie anywhere.
    centres = np.sort(points, axis=0)[len(points) // 2] if len(points) else np.zeros(6)
    everything = Constraints(noise, eligible, centres=centres)
    pool = _pool(everything, eligible)
    search = _Search(everything, pool, gates[pool])
    if noise.has_rays:
        rotations, translations = resect(pairings, eligible, 3 * _REFITTED)
        translations += rotations @ everything.model_centre - everything.scene_centre
        search.refit(
            rotations, translations, search.misfits(rotations, translations, _GATE_FACTORS[0]) < 1
        )
    search.run()
    if not search.found:
        return []
    ranked = sorted(search.found.values(), key=lambda entry: -entry.score)
    least = _RIVAL_SHARE * ranked[0].score - 1
    states = np.array([entry.state for entry in ranked[:_REFITTED] if entry.score > least])
    chi_squares = (everything.apply(states) ** 2).sum(axis=1)
    return list((chi_squares < _GATE_FACTORS[-1] * gates) & eligible)


def more_may_agree(constraints: Constraints, count: int) -> bool:
    """Say whether angles and distances allow that over `count` members are right, or mirrored."""
    pool = np.flatnonzero(constraints.members)
    if len(pool) > _POOL:
        return True
    agree = Invariants(constraints, pool).agree
    while not (enough := agree.sum(axis=1) > count).all():
        agree = agree[enough][:, enough]
    return len(agree) > 0


def _pool(constraints: Constraints, eligible: BoolArray) -> IntArray:
    """Return the pairings to draw from, in an order that their values alone decide."""
    pairings = constraints.noise.pairings
    keys = (constraints.model_points, constraints.scene_points, pairings.scene.directions.T)
    order = np.lexsort(np.round(np.concatenate([pairings.model.directions.T, *keys]), 6))
    order = order[eligible[order]]
    if len(order) > _POOL:
        order = order[np.random.default_rng(len(order)).permutation(len(order))[:_POOL]]
    return order


@functools.cache
def _all_triples(count: int) -> IntArray:
    """Return (k, 3) indices. A repeated index stands for a pair, or for one pairing alone."""
    triples = np.array(list(itertools.combinations_with_replacement(range(count), 3)))
    return triples[(triples[:, 0] != triples[:, 1]) | (triples[:, 1] == triples[:, 2])]


class _Search:
    """Branch and bound over triples: none is tried whose neighbours are too few to win."""

    def __init__(self, constraints: Constraints, pool: IntArray, gates: Array) -> None:
        noise = constraints.noise
        self.invariants = Invariants(constraints, pool)
        self.design = np.ascontiguousarray(constraints.design[:, :, pool])
        rows = self.design.transpose(2, 0, 1)
        self.quadratics = (rows @ rows.swapaxes(1, 2)).reshape(len(pool), -1)
        self.spurious, self.gates = noise.spurious_weights[pool], gates
        self.rays = noise.rays[pool]
        self.weights = noise.weights[0, pool]
        self.points = constraints.model_points.T[pool], constraints.scene_points.T[pool]
        self.found: dict[bytes, _Hypothesis] = {}
        """One for each distinct set of members."""

    def run(self) -> None:
        agree = self.invariants.agree
        triples = self._triples()
        triples = triples[~self.rays[triples].all(axis=1)]  # Those were resected.
        first, second, third = triples.T
        bounds = (agree[first] & agree[second] & agree[third]).sum(axis=1)
        order = np.argsort(-bounds - 0.5 * (second != third), kind="stable")
        triples, bounds = triples[order], bounds[order]
        for size in _BATCHES:
            if not len(triples):
                break
            self._try(triples[:size])
            triples, bounds = triples[size:], bounds[size:]
            if self.found:
                best = max(self.found.values(), key=lambda entry: entry.score).members
                open_ = (bounds >= _RIVAL_SHARE * best.sum()) & ~best[triples].all(axis=1)
                triples, bounds = triples[open_], bounds[open_]

    def _triples(self) -> IntArray:
        agree = self.invariants.agree
        if len(agree) <= _ALL_TRIPLES_UP_TO:
            triples = _all_triples(len(agree))
            first, second, third = triples.T
            return triples[agree[first, second] & agree[first, third] & agree[second, third]]
        links = agree.astype(np.float32)
        first, second = np.nonzero(np.triu(agree, 1))
        if not len(first):
            return np.zeros((0, 3), dtype=int)
        # Two right pairings have all the other right ones as common neighbours.
        chances = (links @ links)[first, second].astype(float) ** 2
        random = np.random.default_rng(len(first))
        drawn = random.choice(len(first), _SAMPLED_TRIPLES, p=chances / chances.sum())
        first, second = first[drawn], second[drawn]
        common = agree[first] & agree[second]
        third = (common * (random.random(common.shape, dtype=np.float32) + 1)).argmax(axis=1)
        return np.unique(np.sort(np.stack([first, second, third], axis=1), axis=1), axis=0)

    def _try(self, triples: IntArray) -> None:
        signed, unsigned = self.invariants.correlations(triples)
        # Try each axis both ways round.
        needed = ((_SIGNS > 0) | self.invariants.axes[triples][:, None, :]).all(axis=2)
        which, signs = np.nonzero(needed)
        correlations = signed[which] + np.einsum("ka,kaij->kij", _SIGNS[signs], unsigned[which])
        rotations = nearest_rotation(correlations)
        members = np.zeros((len(which), len(self.gates)), dtype=bool)
        members[np.arange(len(which))[:, None], triples[which]] = True
        shares = members * self.weights
        shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
        model, scene = (shares @ points for points in self.points)
        translations = scene - (rotations @ model[:, :, None])[:, :, 0]
        self.refit(rotations, translations, members)

    def misfits(self, rotations: Array, translations: Array, factor: float) -> Array:
        """Return (k, m): each pairing's chi-square at k centred poses, over `factor` gates."""
        states = states_of(rotations, translations)
        residuals = (states @ self.design.reshape(16, -1)).reshape(len(states), 6, len(self.gates))
        return np.einsum("krn,krn->kn", residuals, residuals) / (factor * self.gates)

    def refit(self, rotations: Array, translations: Array, members: BoolArray) -> None:
        """Refine k proposals and their `members` in turn, and note the best."""
        if not len(members):
            return
        for round_, factor in enumerate(_GATE_FACTORS):
            rotations, translations = descend(
                (members @ self.quadratics).reshape(-1, 16, 16),
                rotations,
                translations,
                slide_damping(self.spurious, members),
                self.invariants.steps if round_ == 0 else 1,
            )
            misfits = self.misfits(rotations, translations, factor)
            members = misfits < 1
            scores = np.where(members, 1 - misfits / 2, 0.0).sum(axis=1)
            if round_ == 0:
                chosen = _best_distinct(scores, members, 3 * _REFITTED)
                rotations, translations = rotations[chosen], translations[chosen]
                members = members[chosen]
        states = states_of(rotations, translations)
        for index in _best_distinct(scores, members, _REFITTED):
            if scores[index] > 0:
                entry = _Hypothesis(float(scores[index]), states[index], members[index])
                self.found.setdefault(members[index].tobytes(), entry)


def _best_distinct(scores: Array, members: BoolArray, count: int) -> list[int]:
    """Return the indices of the `count` best proposals whose members differ."""
    chosen: dict[bytes, int] = {}
    for index in np.argsort(-scores, kind="stable").tolist():
        chosen.setdefault(members[index].tobytes(), index)
        if len(chosen) == count:
            break
    return list(chosen.values())

"""Choose the instances that explain an image, the best first and each pixel once."""

from dataclasses import dataclass, field

import numpy as np

from fusion_nodes.geometry.arrays import BoolArray
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.matcher.depth_image import DepthImage
from fusion_nodes.pose.matcher.parameters import MatcherParameters
from fusion_nodes.pose.matcher.poses import Poses
from fusion_nodes.pose.matcher.search import Candidate, polished, refined
from fusion_nodes.pose.matcher.verdict import PLAIN_SPILL, doubt, fits_as_well, objection, spill

_WORTH_A_LOOK, _OVERLAP_WORTH_A_LOOK = 0.35, 0.05
"""The least score of a candidate that is rendered at its own pose; the same for an open model."""
_CONTENDERS, _REFUSALS, _MOST_RIVALS = 4, 10, 23
_CONTENDING = 0.7
"""The least merit of a contender, as a share of the best one's for the same pixels."""
_UNPOLISHED = 0.25
"""The faults that a pose may lose by being rendered and aligned once more."""
_SAME_POSE = 0.05
"""Of the model's size."""
_DETECTED = 0.25
"""What a detector's box adds to a score."""


@dataclass(frozen=True, eq=False)
class Hint:
    """A detector's claim that one instance lies within some pixels."""

    pixels: BoolArray
    name: str = ""
    """Of the model. Empty: any."""

    def holds(self, candidate: Candidate) -> bool:
        shown = candidate.shown_pixels
        is_named = self.name in ("", candidate.target.name)
        return is_named and bool(np.count_nonzero(self.pixels.take(shown)) > 0.8 * len(shown))


@dataclass(frozen=True, eq=False)
class Choice:
    """An instance, and the other poses or models that fit its pixels as well."""

    best: Candidate
    rivals: tuple[Candidate, ...]

    def nearest_to(self, pose: Transform) -> "Choice":
        """Put first, of the poses that fit as well, the one that is nearest `pose`."""
        target, every = self.best.target, (self.best, *self.rivals)
        own = [each for each in every if each.target is target]
        best = min(own, key=lambda each: target.distance(each.pose, pose))
        return Choice(best, tuple(each for each in every if each is not best))


@dataclass(eq=False)
class Selection:
    """The choices so far. With `hints`, each of them gives one at most, and nothing else does."""

    image: DepthImage
    parameters: MatcherParameters
    taken: BoolArray
    hints: list[Hint] | None = None
    choices: list[Choice] = field(default_factory=list)
    reasons: dict[str, str] = field(default_factory=dict)
    """For each model, why its best candidate was refused."""
    _refusals: list[tuple[Candidate, BoolArray]] = field(default_factory=list)

    def choose_among(self, pool: list[Candidate], least_score: float) -> list[Candidate]:
        """Choose until the best that is left scores less than `least_score`; return those left."""
        refused: list[Candidate] = []
        while len(refused) < _REFUSALS:
            pool = sorted(filter(self._is_plausible, pool), key=lambda each: -each.merit)
            if not pool or pool[0].score < least_score:
                return pool
            first, footprint = pool[0], pool[0].footprint(self.image)
            near = [first, *(each for each in pool[1:] if _overlap(each, footprint) > 0.5)]
            near = near[:_CONTENDERS]
            pool = [each for each in pool if each not in near]
            if self._is_outdone(first):
                continue
            close = [each for each in near if each.merit >= _CONTENDING * first.merit]
            close = [self._polished(each) for each in close if not self._is_background(each)]
            choice = self.contest(close) if close else None
            if choice is None:
                refused.append(first)
                self._refusals.append((first, footprint))
                continue
            self.accept(choice)
            # A neighbour that is now explained may be what spoke against a refused candidate.
            pool += [each for each in refused if _touch(each, choice.best)]
            refused = [each for each in refused if each not in pool]
            pool = [
                each.reweighed(self.image, self.taken) if _touch(each, choice.best) else each
                for each in pool
                if 2 * self.taken.take(each.shown_pixels).sum() < len(each.shown_pixels)
            ]
        return []

    def contest(self, contenders: list[Candidate], with_twins: bool = True) -> Choice | None:
        """Return the best of candidates for the same pixels, and of its twins, if it passes."""
        first = max(contenders, key=lambda each: each.merit)
        twins = self._twins(first) if with_twins and self._is_plausible(first) else []
        # A twin that is no contender matters only as a rival, and so only if the best passes.
        weak = [each for each in twins if each.merit < _CONTENDING * first.merit]
        contenders = contenders + [self._polished(each) for each in twins if each not in weak]
        # A sensor whose pixels err one by one is seldom wrong about many in one place.
        trust = 2 * (1 - self.image.quality.shared)
        best = max(
            contenders,
            key=lambda c: c.merit - trust * abs(c.merit) * c.evidence.faults[0].clip(0, 0.4),
        )
        prior = 0.0 if self.hints is None else _DETECTED
        if reason := objection(best, self.image, self.taken, self.parameters, prior):
            self.reasons.setdefault(best.target.name, reason)
            return None
        if self.hints is not None and not any(hint.holds(best) for hint in self.hints):
            return None
        kept, contenders = [best], contenders + [self._polished(each) for each in weak]
        for other in sorted(contenders, key=lambda each: -each.merit):
            if not any(_same(other, each) for each in kept) and fits_as_well(
                other, best, self.image
            ):
                kept.append(other)
        # Fine edges may be lost in the blur, so among equals it is the surface that decides.
        kept.sort(key=lambda each: (each.target is not best.target, each.evidence.faults[0]))
        weaker = min(best, kept[0], key=lambda each: each.score)
        if with_twins and (reason := doubt(weaker, self.image, len(kept) > 1, prior)):
            self.reasons.setdefault(best.target.name, reason)
            return None
        return Choice(kept[0], tuple(kept[1 : _MOST_RIVALS + 1]))

    def accept(self, choice: Choice) -> None:
        self.choices.append(choice)
        self.taken |= choice.best.footprint(self.image)
        self._use_hint(choice.best)

    def restrict_to(self, hints: list[Hint]) -> None:
        """Take only what the hints hold from now on; the choices so far use theirs up."""
        self.hints = sorted(hints, key=lambda hint: np.count_nonzero(hint.pixels))
        for choice in self.choices:
            self._use_hint(choice.best)

    def _use_hint(self, candidate: Candidate) -> None:
        holding = [hint for hint in self.hints or () if hint.holds(candidate)]
        if self.hints and holding:
            self.hints.remove(holding[0])

    def _polished(self, candidate: Candidate) -> Candidate:
        return polished(candidate.target, self.image, candidate.pose, self.taken)

    def _twins(self, candidate: Candidate) -> list[Candidate]:
        """Return the candidate under its model's near symmetries, where they come close to it."""
        target = candidate.target
        if not len(target.symmetries.twins):
            return []
        poses = Poses.of([candidate.pose]).then(target.symmetries.twins)
        twins = refined(target, self.image, poses, self.taken)
        return [each for each in twins if fits_as_well(each, candidate, self.image, _UNPOLISHED)]

    def _is_outdone(self, candidate: Candidate) -> bool:
        """Tell whether a pose that explains the same pixels better, and more, was refused."""
        return any(
            other.target is candidate.target
            and other.merit > candidate.merit
            and other.support > candidate.support
            and _overlap(candidate, footprint) > 0.5
            for other, footprint in self._refusals
        )

    def _is_background(self, candidate: Candidate) -> bool:
        """Spare the work on a piece of a wall or a rim."""
        is_closed = candidate.target.template.closed
        return is_closed and spill(candidate, self.image, self.taken) > PLAIN_SPILL

    def _is_plausible(self, candidate: Candidate) -> bool:
        target = candidate.target
        if self.hints is not None and not any(hint.holds(candidate) for hint in self.hints):
            return False
        if target.template.closed:
            return candidate.score > _WORTH_A_LOOK and candidate.seen > self.parameters.min_seen / 2
        # A model that holds its surroundings is there only once.
        is_found = any(choice.best.target is target for choice in self.choices)
        return candidate.score > _OVERLAP_WORTH_A_LOOK and not is_found


def _overlap(candidate: Candidate, footprint: BoolArray) -> float:
    """Return the share of a candidate's pixels that lie in the `footprint`."""
    shown = candidate.shown_pixels
    return np.count_nonzero(footprint.take(shown)) / max(len(shown), 1)


def _touch(*pair: Candidate) -> bool:
    """Tell whether the cones of rays to two models' balls meet."""
    places = np.array([each.pose.translation for each in pair])
    ranges = np.linalg.norm(places, axis=1) + 1e-12
    angles = [each.target.template.radius for each in pair] / ranges
    return bool(np.linalg.norm(np.subtract(*(places / ranges[:, None]))) < angles.sum())


def _same(first: Candidate, second: Candidate) -> bool:
    target = first.target
    if target is not second.target:
        return False
    return target.distance(first.pose, second.pose) < _SAME_POSE * target.template.size

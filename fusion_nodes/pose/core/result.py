"""What the pose estimator returns."""

from dataclasses import dataclass, field

import numpy as np

from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.patches import Pairings

FAILED, FIXED, PARTIAL, AMBIGUOUS = range(4)
STATUS_NAMES = ("failed", "fixed", "partial", "ambiguous")
INLIER, OUTLIER, UNCHECKED, REFUSED, ALTERNATIVE = range(5)
TRANSLATION, ROTATION = 1, 2
"""Numbered as in `PoseEstimate.msg` and `FreeMotion.msg`."""

FREE_VARIANCE = 2e4
"""Stands for "unknown" in a covariance, in m² or rad²."""


@dataclass(frozen=True, eq=False)
class FreeMotion:
    """A slide along the unit `direction`, or a turn about it through `point`; scene frame."""

    kind: int
    point: Array
    direction: Array
    pitch: float = 0.0
    """Metres that a turn advances along its direction for each radian, like a screw."""

    def __str__(self) -> str:
        if self.kind == TRANSLATION:
            return f"slides along {_words(self.direction)}"
        line = f"the line through {_words(self.point)} along {_words(self.direction)}"
        advance = f", advancing {self.pitch:.3g} m per radian" if self.pitch else ""
        return f"turns about {line}{advance}"


def _words(vector: Array) -> str:
    return "(" + ", ".join(f"{round(value, 3) + 0.0:.12g}" for value in vector.tolist()) + ")"


@dataclass(frozen=True, eq=False)
class PoseEstimate:
    """A pose, or the `reason` why there is none. The fields mirror `PoseEstimate.msg`."""

    verdicts: IntArray
    """One for each pairing that was given."""
    reason: str = ""
    warnings: tuple[str, ...] = ()
    pose: Transform = field(default_factory=Transform.identity)
    """`scene_from_model`."""
    covariance: Array = field(default_factory=lambda: FREE_VARIANCE * np.eye(6))
    """Of the model origin's x, y, z and of r, where true rotation = exp(r) · estimate."""
    centre: Array = field(default_factory=lambda: np.zeros(3))
    """The middle of the patches that were seen, in the scene frame."""
    centre_covariance: Array = field(default_factory=lambda: FREE_VARIANCE * np.eye(6))
    """Of a shift and a turn about `centre`. Unlike `covariance`, it is tight for a far origin."""
    fixed_covariance: Array = field(default_factory=lambda: np.zeros((6, 6)))
    """`centre_covariance` without the free motions and the reach of the rivals."""
    information: Array = field(default_factory=lambda: np.zeros((6, 6)))
    """The inverse of `centre_covariance`, but zero along each free motion."""
    free_motions: tuple[FreeMotion, ...] = ()
    symmetry_axes: tuple[FreeMotion, ...] = ()
    rivals: tuple[Transform, ...] = ()
    symmetric_poses: tuple[Transform, ...] = ()
    pairings: Pairings = field(default_factory=Pairings.empty)
    """All but the REFUSED pairings, then any gathered ones; model patches agree with `pose`."""
    misfit: Array = field(default_factory=lambda: np.zeros(2))
    """Inliers' and near misses' squared residuals, in stated variances: positions, directions."""
    redundancy: Array = field(default_factory=lambda: np.zeros(2))
    """What `misfit` is expected to be if the covariances are honest."""
    refusals: tuple[tuple[str, int], ...] = ()
    """The reason and count of each kind of fault in the input."""

    @property
    def status(self) -> int:
        if self.reason:
            return FAILED
        return AMBIGUOUS if self.rivals else PARTIAL if self.free_motions else FIXED

    @property
    def free_translations(self) -> int:
        return sum(motion.kind == TRANSLATION for motion in self.free_motions)

    @property
    def free_rotations(self) -> int:
        return len(self.free_motions) - self.free_translations

    @property
    def used(self) -> Array:
        """A mask over the pairings that were given: those that the pose rests on."""
        return (self.verdicts == INLIER) | (self.verdicts == UNCHECKED)

    @property
    def supporting(self) -> Array:
        """The same as a mask over `pairings`."""
        return self._over_pairings(self.used, True)

    @property
    def contradicting(self) -> Array:
        """A mask over `pairings`: the outliers."""
        return self._over_pairings(self.verdicts == OUTLIER, False)

    def _over_pairings(self, mask: Array, gathered: bool) -> Array:
        own = mask[self.verdicts != REFUSED]
        return np.concatenate([own, np.full(len(self.pairings) - len(own), gathered)])

    @property
    def inliers(self) -> int:
        return int(np.count_nonzero(self.used))

    @property
    def outliers(self) -> int:
        return int(np.count_nonzero(self.verdicts == OUTLIER))

"""Score poses against truth, only in the directions that their pairings fix."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fusion_nodes.files.output import PathLike
from fusion_nodes.files.tables import read_table
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.gaussians import chi_square_quantile, confidence_axes
from fusion_nodes.geometry.rotations import log_rotation, skew
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.io.pose_table import PoseKey, PoseRow, read_poses
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.tracking.scoring import Outcomes, Watcher

MAX_TILT = math.radians(5.0)
MAX_DISPLACEMENT = 0.05

_FREE_TRANSLATION_VARIANCE, _FREE_ROTATION_VARIANCE = 1e3, 0.5
_SAME_TIME = 1_000_000
"""Nanoseconds; a table that went through floats has lost the last digits of its times."""


@dataclass(frozen=True)
class ScoredPatches:
    """The right pairings' scene patches: `kinds`, points and directions (n, 3), and sds (n,)."""

    kinds: Array
    points: Array
    directions: Array
    sd_position: Array
    sd_direction: Array


@dataclass(frozen=True)
class PoseError:
    """Displacement in metres, tilt in radians, and chi-square with its degrees of freedom."""

    displacement: float
    tilt: float
    chi_square: float
    degrees: int
    fixed: tuple[int, int] = (3, 3)
    """How many translations and rotations the displacement and the tilt are taken in."""

    def passes(self, max_displacement: float = MAX_DISPLACEMENT) -> bool:
        return self.displacement < max_displacement and self.tilt < MAX_TILT

    @property
    def has_bound(self) -> bool:
        return self.degrees > 0 and math.isfinite(self.chi_square)

    @property
    def inside_bound(self) -> bool:
        """Whether the truth lies inside the 95% bound."""
        return self.has_bound and self.chi_square <= chi_square_quantile(0.95, self.degrees)


class Judged(NamedTuple):
    """An estimate, with its error if it has a counterpart in the truth."""

    key: PoseKey
    true_name: str
    row: PoseRow
    error: PoseError | None
    is_right: bool


def error_in_fixed_directions(estimate: PoseRow, truth: Transform) -> PoseError:
    """Score a pose by its own covariance, whose huge variances show the free motions.

    The displacement is taken at the patches' centre, or else at the model's origin. Where a
    rotation is free, it is taken at the nearest point of the free axis, since others circle it.
    """
    pose, covariance = estimate.scene_from_model, estimate.usable_covariance
    turn = truth.rotation @ pose.rotation.T
    if covariance is None:
        shift = float(np.linalg.norm(truth.translation - pose.translation))
        return PoseError(shift, float(np.linalg.norm(log_rotation(turn))), math.nan, 0)

    variances, axes = np.linalg.eigh(covariance[3:, 3:])
    free_slides, free_turns = estimate.free or (
        -1,
        int((variances > _FREE_ROTATION_VARIANCE).sum()),
    )
    lever = np.zeros(3) if estimate.centre is None else estimate.centre - pose.translation
    if free_turns:
        # Turning about a free axis d moves the origin by lever × d.
        free_axes = axes[:, 3 - free_turns :]
        swept = covariance[:3, 3:] @ free_axes / variances[3 - free_turns :]
        equations = -skew(free_axes.T).reshape(-1, 3)
        lever += np.linalg.lstsq(equations, swept.T.ravel() - equations @ lever, rcond=1e-6)[0]
    at_pivot = np.eye(6)
    at_pivot[:3, 3:] = -skew(lever)
    covariance = at_pivot @ covariance @ at_pivot.T
    spreads, directions = np.linalg.eigh(covariance[:3, :3])
    if free_slides < 0:
        free_slides = int((spreads > _FREE_TRANSLATION_VARIANCE).sum())

    fixed = np.zeros((6 - free_slides - free_turns, 6))
    fixed[: 3 - free_slides, :3] = directions.T[: 3 - free_slides]
    fixed[3 - free_slides :, 3:] = axes.T[: 3 - free_turns]
    moved = truth.translation + turn @ lever - pose.translation - lever
    tilt = _swing(axes[:, 2], turn @ axes[:, 2]) if free_turns else log_rotation(turn)
    error = fixed @ np.concatenate([moved, tilt])
    weighted = (
        np.linalg.lstsq(fixed @ covariance @ fixed.T, error, rcond=1e-15)[0]
        if len(error)
        else error
    )
    sizes = [float(np.linalg.norm(part)) for part in np.split(error, [3 - free_slides])]
    counts = 3 - free_slides, 3 - free_turns
    return PoseError(sizes[0], sizes[1], float(error @ weighted), len(error), counts)


def error_at_patches(
    pose: Transform, truth: Transform, patches: ScoredPatches, free: tuple[int, int]
) -> PoseError:
    """Score a pose by how far it moves the rightly paired patches across their planes or axes.

    The displacement is their RMS. The tilt is the whole rotation error, or the patches' RMS tilt
    where a rotation is free. The bound is chi-square on both, in the patches' own sds.
    """
    slip = pose @ truth.inverse()
    moved = slip.apply(patches.points) - patches.points
    along = (moved * patches.directions).sum(axis=1) ** 2
    whole = (moved**2).sum(axis=1)
    is_axis = np.isin(patches.kinds, ("cylinder", "line"))
    is_plane, is_direction = patches.kinds == "plane", patches.kinds == "direction"
    across = np.select([is_plane, is_axis], [along, np.maximum(whole - along, 0)], whole)
    tilts = np.linalg.norm(_swing(patches.directions, patches.directions @ slip.rotation.T), axis=1)
    tilts = np.where(is_axis, np.minimum(tilts, math.pi - tilts), tilts) ** 2

    placed, directed = ~is_direction, is_plane | is_axis | is_direction
    chi_square = (across / patches.sd_position**2)[placed].sum()
    chi_square += (tilts / patches.sd_direction**2)[directed].sum()
    angle = _root_mean(tilts[directed]) if free[1] else np.linalg.norm(log_rotation(slip.rotation))
    return PoseError(_root_mean(across[placed]), float(angle), float(chi_square), 6 - sum(free))


def score_poses(
    estimate: PathLike,
    truth: PathLike,
    pairings: PathLike | None = None,
    max_displacement: float = MAX_DISPLACEMENT,
    rejections: Rejections | None = None,
    strict: bool = False,
) -> dict[str, float | int | None]:
    """Return the scores of a pose table, in metres and radians; None where there is no telling.

    `nees` and `coverage` test the estimate's own covariance. With a table of the right
    `pairings`, displacement, tilt and passes are taken at the patches, and `inside_bound`
    counts the poses within the patches' 95% bound.
    """
    estimates, truths = (read_poses(path, rejections, strict) for path in (estimate, truth))
    patches = None if pairings is None else read_scored_patches(pairings, rejections, strict)
    return score_pose_rows(estimates, truths, patches, max_displacement)


def score_pose_rows(
    estimates: Mapping[PoseKey, PoseRow],
    truths: Mapping[PoseKey, PoseRow],
    patches: Mapping[PoseKey, ScoredPatches] | None = None,
    max_displacement: float = MAX_DISPLACEMENT,
    watch: Watcher | None = None,
) -> dict[str, float | int | None]:
    """Return `score_poses` of rows that are read already."""
    answers, patches_of = counterparts(truths, estimates), counterparts(truths, patches or ())
    own, errors, right_counts = [], [], []
    for key, answer in answers.items():
        row, true_row = estimates[answer], truths[key]
        own.append(error_in_fixed_directions(row, true_row.scene_from_model))
        errors.append(own[-1])
        if patches and key in patches_of:
            poses, free = (
                (row.scene_from_model, true_row.scene_from_model),
                true_row.free or row.free,
            )
            errors[-1] = error_at_patches(*poses, patches[patches_of[key]], free or (0, 0))
        if row.free and true_row.free:
            right_counts.append(row.free == true_row.free)
    bounded = [error for error in own if error.has_bound]
    scores: dict[str, float | int | None] = {
        "poses": len(truths),
        "answered": len(answers),
        "unmatched": len(estimates) - len(set(answers.values())),
        "passed": sum(error.passes(max_displacement) for error in errors),
        "with_rivals": sum(estimates[answer].rivals > 0 for answer in answers.values()),
        "free_counts_right": sum(right_counts) if right_counts else None,
        "nees": _mean([error.chi_square for error in bounded]),
        "fixed_directions": _mean([error.degrees for error in bounded]),
        "coverage": _mean([error.inside_bound for error in bounded]),
    }
    whole = [
        e.fixed == (3, 3) and not estimates[k].rivals
        for k, e in zip(answers.values(), own, strict=True)
    ]
    scores["fully_fixed"] = sum(whole) / len(truths) if truths else None
    for part, name in enumerate(("displacement", "tilt")):
        squares = sum(getattr(error, name) ** 2 for error in own)
        directions = sum(error.fixed[part] for error in own)
        scores[f"{name}_per_direction"] = math.sqrt(squares / directions) if directions else None
        values = np.array([getattr(error, name) for error in errors])
        scores[f"median_{name}"] = float(np.median(values)) if errors else None
        scores[f"rms_{name}"] = _root_mean(values**2) if errors else None
    if patches is not None:
        scores["inside_bound"] = sum(error.inside_bound for error in errors)
    if watch:
        judged = [
            Judged(answer, key[1], estimates[answer], error, error.passes(max_displacement))
            for (key, answer), error in zip(answers.items(), own, strict=True)
        ]
        watch(pose_outcomes(judged, [key for key in truths if key not in answers]))
    return scores


def pose_outcomes(judged: Sequence[Judged], missed: Sequence[PoseKey]) -> Outcomes:
    """Return the outcomes of estimates, and of the true poses that have none."""
    rows: list[tuple[Any, ...]]
    rows = [(stamp, "", name, *[math.nan] * 3, False, True, False) for stamp, name in missed]
    for (stamp, name), true_name, row, error, is_right in judged:
        numbers, outside = [math.nan] * 3, False
        if error is not None:
            numbers[0], outside = error.displacement, error.has_bound and not error.inside_bound
            if error.fixed == (3, 3) and (covariance := row.usable_covariance) is not None:
                lever = (
                    np.zeros(3)
                    if row.centre is None
                    else row.centre - row.scene_from_model.translation
                )
                at_centre = np.hstack([np.eye(3), -skew(lever)])
                reach = confidence_axes(at_centre @ covariance @ at_centre.T)[0][-1]
                numbers[1:] = float(reach), error.chi_square
        is_far = not is_right and error is not None
        rows.append((stamp, name, true_name, *numbers, outside, is_far, not is_right))
    columns = np.array(sorted(rows, key=lambda row: row[0]), dtype=object).reshape(-1, 9).T
    kinds = np.int64, object, object, float, float, float, bool, bool, bool
    typed = [column.astype(kind) for column, kind in zip(columns, kinds, strict=True)]
    return Outcomes._make([*typed, np.zeros(len(rows), dtype=int)])


def read_scored_patches(
    path: PathLike, rejections: Rejections | None = None, strict: bool = False
) -> dict[PoseKey, ScoredPatches]:
    """Return the scene side of a pairing table, by time and object."""
    point, direction = ([f"scene_{axis}{name}" for name in "xyz"] for axis in ("", "n"))
    table = read_table(path, ["time", "kind"], rejections, strict)
    stamps, objects = table.times().tolist(), table.text("object", "")
    named = zip(table.text("kind", ""), table.text("scene_kind", ""), strict=True)
    kinds = np.array([(scene_kind or kind).lower() for kind, scene_kind in named], dtype=object)
    points, directions = table.vectors(point, 0.0), table.vectors(direction, 0.0)
    directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-300)
    sds = []
    for name, columns in (("position", point), ("direction", direction)):
        largest = np.max([table.variances(column) for column in columns], axis=0)
        variances = table.variances(name)
        variances = np.where(np.isnan(variances), largest, variances)
        sds.append(np.sqrt(np.where(variances > 1e-100, np.minimum(variances, 1e100), np.nan)))
    groups: dict[PoseKey, list[int]] = {}
    is_main = table.numbers("alternative", 0.0) == 0
    for row in table.rows().tolist():
        if is_main[row]:
            groups.setdefault((stamps[row], objects[row]), []).append(row)
    return {
        key: ScoredPatches(kinds[rows], points[rows], directions[rows], sds[0][rows], sds[1][rows])
        for key, rows in groups.items()
    }


def counterparts(truths: Iterable[PoseKey], others: Iterable[PoseKey]) -> dict[PoseKey, PoseKey]:
    """Find each truth's row. Where each table has just one object, the names need not agree."""
    slots: dict[int, list[PoseKey]] = {}
    for key in others:
        slots.setdefault(key[0] // _SAME_TIME, []).append(key)
    keys = list(truths)
    one_object = len({name for _, name in keys}) == 1
    one_object &= len({name for slot in slots.values() for _, name in slot}) == 1
    found = {}
    for stamp, name in keys:
        near = [
            (abs(key[0] - stamp), key)
            for step in (-1, 0, 1)
            for key in slots.get(stamp // _SAME_TIME + step, ())
            if abs(key[0] - stamp) <= _SAME_TIME and (one_object or key[1] == name)
        ]
        if near:
            found[stamp, name] = min(near)[1]
    return found


def _swing(start: Array, end: Array) -> Array:
    """Return the rotation vectors of the shortest turns between unit vectors (..., 3)."""
    cosine = (start * end).sum(axis=-1, keepdims=True)
    # The second term picks an axis for an exact half turn, where the first vanishes.
    axis = np.cross(start, end) + 1e-15 * np.cross(start, [0.36, 0.48, 0.8]) * (cosine < 0)
    sine = np.linalg.norm(axis, axis=-1, keepdims=True)
    return axis * np.arctan2(sine, cosine) / np.maximum(sine, 1e-300)


def _root_mean(squares: Array) -> float:
    return math.sqrt(squares.mean()) if len(squares) else 0.0


def _mean(values: list[float]) -> float | None:
    return float(np.mean(values)) if values else None

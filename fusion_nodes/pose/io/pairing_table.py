"""The table of pairings: one row for each model patch and the scene patch that it was seen as."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fusion_nodes.files.output import PathLike
from fusion_nodes.files.table_batches import read_items
from fusion_nodes.files.tables import (
    Table,
    covariance_cells,
    covariance_columns,
    write_table,
)
from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.pose.core.model import Model, describe_unknown, find_model
from fusion_nodes.pose.core.parameters import PoseParameters
from fusion_nodes.pose.core.patches import (
    HAS_DIRECTION,
    HAS_POINT,
    KIND_NAMES,
    NAMED,
    POINT,
    Pairings,
    Patches,
    View,
    isotropic_covariances,
)
from fusion_nodes.pose.core.pixels import OUTSIDE_IMAGE, rays_of
from fusion_nodes.pose.core.screening import FAULT_REASONS, NOISE_REPLACED, UNKNOWN_NAME, screen
from fusion_nodes.sensors.lens import Lens
from fusion_nodes.streams.rejections import Rejections

_KINDS = {name: kind for kind, name in enumerate(KIND_NAMES)}
_OPTIONAL = "scene_(kind|u|v)|alternative|(model|scene)_(id|radius)|(model_)?(sd|var|cov)_.+"
_PIXEL = ("scene_u", "scene_v")
_PIXEL_AND_POINT = "the row has both a pixel and a scene point; give each a row of its own"
_PREFIXES = {"model": "model_", "scene": ""}
"""Of each side's `sd_position` and `sd_direction`."""


def _geometry_columns(side: str) -> list[str]:
    return [f"{side}_{name}" for name in ("x", "y", "z", "nx", "ny", "nz")]


def read_pairings(
    path: PathLike,
    rejections: Rejections | None = None,
    strict: bool = False,
    parameters: PoseParameters | None = None,
    models: Mapping[str, Model] | None = None,
    lens: Lens | None = None,
) -> Sequence[View]:
    """Return one view for each time and object, in that order.

    With `parameters`, rows that the estimator would refuse are rejected here, where their lines
    are known; that takes the `models` which `model_id` refers to. Pixels take a `lens`.
    """
    parse = functools.partial(_views, parameters=parameters, models=models or {}, lens=lens)
    return read_items(path, ["time"], parse, rejections, strict)


def _views(
    table: Table, parameters: PoseParameters | None, models: Mapping[str, Model], lens: Lens | None
) -> list[View]:
    if not (table.has("model_id") or table.has(*_PIXEL)):
        table.require("kind")
    stamps, objects = table.times(), np.array(table.text("object", ""), dtype=object)
    pairings = _read_rows(table, lens, (parameters or PoseParameters()).sd_pixel)
    if parameters is not None:
        _reject_unusable(table, pairings, objects, parameters, models)
    views = []
    for stamp, rows in table.steps(stamps):
        ordered = sorted(rows.tolist(), key=objects.__getitem__)
        for name, group in itertools.groupby(ordered, key=objects.__getitem__):
            views.append(View(stamp, str(name), pairings[list(group)]))
    return views


def _read_rows(table: Table, lens: Lens | None, sd_pixel: float) -> Pairings:
    pixels = table.vectors(_PIXEL, math.nan)
    is_pixel = np.isnan(pixels).sum(axis=1) < 2
    kinds = _read_kinds(table, "kind")
    scene_kinds = _read_kinds(table, "scene_kind")
    scene_kinds = np.where(scene_kinds == NAMED, kinds, scene_kinds)
    ids = table.text("model_id", "")
    has_id = np.array([bool(name) for name in ids], dtype=bool)
    kinds = np.where(is_pixel & (kinds == NAMED) & ~has_id, POINT, kinds)
    table.reject((kinds == NAMED) & ~has_id, "kind is empty")
    # An id stands in for the model's columns only where those are left out.
    given = ~np.isnan(table.vectors(_geometry_columns("model"), math.nan)).all(axis=1)
    model = _read_patches(table, "model", np.where(has_id & ~given, NAMED, kinds), ids)
    scene_ids = table.text("scene_id", "")
    scene = _read_patches(table, "scene", np.where(is_pixel, NAMED, scene_kinds), scene_ids)
    if is_pixel.any():
        table.reject(is_pixel & ~np.isnan(scene.points).all(axis=1), _PIXEL_AND_POINT)
        rays = _read_rays(table, pixels, is_pixel, lens, sd_pixel)
        rows = np.arange(len(table)) + len(table) * is_pixel
        scene = Patches.concatenate([scene, dataclasses.replace(rays, ids=scene.ids)])[rows]
    slides = table.variances("slide")
    # In a message zero means "anywhere", which is the opposite of what it says here.
    slides = np.where(np.isnan(slides), 0.0, np.where(slides == 0, 1e-18, slides))
    alternatives = table.numbers("alternative", 0.0)
    whole = (alternatives >= 0) & (alternatives < 2**16) & (alternatives % 1 == 0)
    table.reject(~whole, "alternative is not a whole number from 0 to 65535")
    return Pairings.of(model, scene, slides, alternatives)


def _read_rays(
    table: Table, pixels: Array, given: BoolArray, lens: Lens | None, sd_pixel: float
) -> Patches:
    """Return a ray for every row, of which only the `given` ones mean anything."""
    if lens is None:
        raise table.error("holds pixels, which need `estimate-pose --camera CALIBRATION`")
    table.require(*_PIXEL)
    table.reject(given & np.isnan(pixels).any(axis=1), "scene_u or scene_v is empty or NaN")
    variances, full = table.variances("pixel"), table.covariances(_PIXEL)
    covariances = np.where(np.isnan(full), variances[:, None, None], full)
    lacking = ~(np.einsum("nii->ni", covariances) > 0).all(axis=1)
    table.warn(given & lacking, f"sd_pixel is zero or missing; {sd_pixel:g} is used")
    covariances[lacking] = sd_pixel**2 * np.eye(2)
    rays, valid = rays_of(lens, pixels, np.clip(covariances, -1e6, 1e6))
    table.reject(given & ~valid, OUTSIDE_IMAGE)
    return rays


def _read_kinds(table: Table, column: str) -> IntArray:
    names = table.text(column, "")
    kinds = np.array([_KINDS.get(name.strip().lower(), -1) for name in names], dtype=int)
    table.reject(kinds < 0, f"{column} is none of {', '.join(KIND_NAMES[1:])}", names)
    return np.maximum(kinds, NAMED)


def _read_patches(table: Table, side: str, kinds: IntArray, ids: Sequence[str]) -> Patches:
    columns = _geometry_columns(side)
    values = table.vectors(columns, math.nan)
    for index, column in enumerate(columns):
        needed = (HAS_POINT if index < 3 else HAS_DIRECTION)[kinds]
        if needed.any():
            if needed.all():
                table.require(column)
            table.reject(needed & np.isnan(values[:, index]), f"{column} is empty or NaN")
    # A named patch's kind is not known yet, so an empty cell must still show there.
    values[np.isnan(values) & (kinds != NAMED)[:, None]] = 0.0

    prefix = _PREFIXES[side]
    deviations = []
    for part in ("position", "direction"):
        column = f"{prefix}sd_{part}"
        variances = table.numbers(f"{prefix}var_{part}", 0.0, limit=None)
        deviation = table.numbers(column, math.nan, limit=None)
        table.reject((deviation < 0) | (variances < 0), f"{column} is negative")
        deviation = np.where(np.isnan(deviation), np.sqrt(np.abs(variances)), deviation)
        deviations.append(np.clip(deviation, 0.0, 1e6))
    full = table.covariances(columns)
    isotropic = isotropic_covariances(deviations[0], deviations[1], len(table))
    covariances = np.where(np.isnan(full), isotropic, full)
    return Patches.of(
        kinds,
        values[:, :3],
        values[:, 3:],
        covariances=covariances,
        radii=table.numbers(f"{side}_radius", 0.0),
        radius_variances=np.nan_to_num(table.variances(f"{side}_radius"), posinf=1e12),
        half_lengths=table.numbers(f"{side}_half_length", 0.0),
        concave=table.numbers(f"{side}_concave", 0.0) != 0,
        ids=ids,
    )


def _reject_unusable(
    table: Table,
    pairings: Pairings,
    objects: Array,
    parameters: PoseParameters,
    models: Mapping[str, Model],
) -> None:
    faults, replaced = np.zeros(len(table), dtype=int), np.zeros(len(table), dtype=bool)
    groups: dict[str | None, list[int]] = {}
    for row, named in enumerate((pairings.model.kinds == NAMED).tolist()):
        groups.setdefault(objects[row] if named else None, []).append(row)
    for name, rows in groups.items():
        chosen = pairings[rows]
        if name is not None:
            model, path = find_model(models, name)
            chosen = model.resolve(model.from_subcomponent(path, chosen))
        screened = screen(chosen, parameters)
        faults[rows], replaced[rows] = screened.faults, screened.replaced
    unknown = (faults == UNKNOWN_NAME) & table.usable
    if unknown.any():
        first = int(unknown.argmax())
        example = describe_unknown(models, objects[first], pairings.model.ids[first])
        table.reject(unknown, FAULT_REASONS[UNKNOWN_NAME], [example] * len(table))
    table.reject_faults(faults, FAULT_REASONS)
    table.warn(replaced, NOISE_REPLACED)


def write_pairings(
    path: PathLike, views: Iterable[View], inputs: Iterable[PathLike | None] = ()
) -> int:
    """Write views, with only the optional columns that they need; return the number of rows."""
    views = list(views)
    pairings = Pairings.concatenate([view.pairings for view in views])
    model, scene = pairings.model, pairings.scene
    columns: dict[str, Any] = {
        "time": [view.stamp for view in views for _ in range(len(view.pairings))],
        "object": [view.object for view in views for _ in range(len(view.pairings))],
        "kind": _kind_names(np.where(model.kinds == NAMED, scene.kinds, model.kinds)),
    }
    if (scene.kinds != model.kinds).any():
        columns["scene_kind"] = _kind_names(scene.kinds)
    columns.update(_patch_columns("model", model))
    columns.update(_patch_columns("scene", scene))
    if pairings.slide_variances.any():
        slides = pairings.slide_variances
        columns["sd_slide"] = np.sqrt(np.where(slides > 0, slides, math.nan))
    if pairings.alternatives.any():
        columns["alternative"] = pairings.alternatives
    return write_table(path, list(columns), zip(*columns.values(), strict=True), inputs, _OPTIONAL)


def _kind_names(kinds: IntArray) -> list[str]:
    return [KIND_NAMES[kind] if 0 <= kind < len(KIND_NAMES) else str(kind) for kind in kinds]


def _patch_columns(side: str, patches: Patches) -> Iterator[tuple[str, Any]]:
    kinds = np.clip(patches.kinds, NAMED, len(KIND_NAMES) - 1)
    unknown = (kinds == NAMED) & (side == "scene")
    present = np.stack([HAS_POINT[kinds] | unknown, HAS_DIRECTION[kinds] | unknown], axis=1)
    values = np.hstack([patches.points, patches.directions])
    names = _geometry_columns(side)
    yield from zip(names, np.where(present.repeat(3, axis=1), values, math.nan).T, strict=True)
    if not patches.isotropic or (patches.covariances < 0).any():
        cells = covariance_cells(patches.covariances).T
        yield from zip(covariance_columns(names), cells, strict=True)
    elif side == "scene" or patches.covariances.any():
        yield f"{_PREFIXES[side]}sd_position", np.sqrt(patches.covariances[:, 0, 0])
        yield f"{_PREFIXES[side]}sd_direction", np.sqrt(patches.covariances[:, 3, 3])
    optional = {
        f"{side}_radius": patches.radii,
        f"var_{side}_radius": patches.radius_variances,
        f"{side}_half_length": patches.half_lengths,
    }
    for name, column in optional.items():
        if column.any():
            yield name, np.where(column == 0, math.nan, column)
    if patches.concave.any():
        yield f"{side}_concave", patches.concave
    if any(patches.ids):
        yield f"{side}_id", patches.ids

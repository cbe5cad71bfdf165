"""Read model files: objects with their patches, tags, subcomponents, symmetries and priors."""

import difflib

import numpy as np

from fusion_nodes.files.output import PathLike
from fusion_nodes.files.yaml_file import read_mapping
from fusion_nodes.files.yaml_section import POSE_KEYS, Section
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core import priors
from fusion_nodes.pose.core.model import (
    MAX_SYMMETRIC_POSES,
    MAX_TAG_SIZE,
    Model,
    Symmetry,
    Tag,
    tag_corners,
)
from fusion_nodes.pose.core.patches import (
    HAS_DIRECTION,
    HAS_POINT,
    KIND_NAMES,
    MAX_OUTLINE,
    PLANE,
    RAY,
    Pairings,
    Patches,
)
from fusion_nodes.pose.core.units import LARGEST_SD_DIRECTION, VAGUEST_IN_DEGREES

MAX_MODELS = 200
MAX_PATCHES = 2_000
"""In one object, subcomponents included."""

_MAX_ENTRIES = 32
_DIRECTION_KEYS = ("normal", "axis", "direction")
_SHAPE_KEYS = ("patches", "subcomponents")
_OBJECT_KEYS = (*_SHAPE_KEYS, "tags", "symmetries", "priors", "prior_frame", "place")
_PATCH_KEYS = ("kind", "point", "radius", "half_length", "concave", "outline", *_DIRECTION_KEYS)
_NOISE_KEYS = ("sd_position", "sd_direction")
_PRIOR_SD_POSITION, _PRIOR_SD_DIRECTION = 0.001, 0.002


def read_models(path: PathLike) -> dict[str, Model]:
    """Return a file's objects by name. A file of one object may leave its name empty."""
    top = Section(path, (), read_mapping(path))
    if "objects" in top:
        _allow(top, "objects")
        sections = top.sections("objects", MAX_MODELS)
        if not sections:
            raise top.error("is empty", "objects")
    else:
        sections = {str(top.content.pop("name", "")): top}
    models = {name: _model(name, section) for name, section in sections.items()}
    families: dict[int, set[str]] = {}
    for name, model in models.items():
        for tag in model.tags:
            taken = families.setdefault(tag.id, set())
            if taken and (not tag.family or taken & {"", tag.family}):
                raise sections[name].error(f"repeats the id {tag.id}; a tag has one place", "tags")
            taken.add(tag.family)
    return models


def _allow(section: Section, *keys: str) -> None:
    """Refuse other keys: knowledge that is silently ignored gives a wrong pose."""
    for key in sorted(section.content.keys() - set(keys)):
        close = difflib.get_close_matches(key.lower(), keys, n=1)
        remedy = f"did you mean {close[0]}?" if close else f"expected {', '.join(keys)}"
        raise section.error(f"is unknown; {remedy}", key)


def _model(name: str, section: Section) -> Model:
    _allow(section, *_OBJECT_KEYS)
    if "/" in name:
        raise section.error("has / in its name, which is kept for subcomponents")
    parts: list[Patches] = []
    subcomponents: dict[str, Transform] = {}
    _collect(section, "", Transform.identity(), parts, subcomponents)
    tags = tuple(map(_tag, section.sections("tags", MAX_PATCHES // 4, listed=True).values()))
    if tags and not name:
        raise section.error("need their object to have a name", "tags")
    patches = Patches.concatenate([*parts, *(tag.corners for tag in tags)])
    symmetries = section.sections("symmetries", _MAX_ENTRIES, listed=True).values()
    known = section.sections("priors", _MAX_ENTRIES, listed=True).values()
    model = Model(
        name,
        patches,
        subcomponents,
        tuple(map(_symmetry, symmetries)),
        Pairings.concatenate([_prior(prior, patches) for prior in known]),
        str(section.content.get("prior_frame", "")).lstrip("/"),
        _pose(section.section("place")) if "place" in section else None,
        tags,
    )
    with section.blamed():
        _ = model.symmetry_group  # Refuses axes that generate no finite group.
    return model


def _collect(
    section: Section,
    prefix: str,
    model_from_part: Transform,
    parts: list[Patches],
    subcomponents: dict[str, Transform],
) -> None:
    """Add the patches of one part and of its subcomponents, in the whole model's frame."""
    patches = section.sections("patches", MAX_PATCHES)
    if len(parts) + len(patches) + len(subcomponents) > MAX_PATCHES:
        raise section.error(f"takes the object past {MAX_PATCHES} patches and subcomponents")
    for name, patch in patches.items():
        parts.append(_patch(patch, prefix + name).transformed(model_from_part))
    for name, part in section.sections("subcomponents", MAX_PATCHES).items():
        placed = subcomponents[prefix + name] = model_from_part @ _pose(part, *_SHAPE_KEYS)
        _collect(part, f"{prefix}{name}/", placed, parts, subcomponents)


def _tag(section: Section) -> Tag:
    pose = _pose(section, "id", "size", "family")
    number, size = section.content.get("id"), float(section.numbers("size", 1)[0])
    if type(number) is not int or number < 0:
        raise section.error("needs an id: a whole number from 0")
    if not 0 < size <= MAX_TAG_SIZE:
        raise section.error(f"must be in metres, above 0 and at most {MAX_TAG_SIZE:g}", "size")
    family = str(section.content.get("family", "")).removeprefix("tag")
    return Tag(number, family, tag_corners(size, f"tag_{number}").transformed(pose))


def _pose(section: Section, *other_keys: str) -> Transform:
    _allow(section, *POSE_KEYS, *other_keys)
    return section.pose()


def _unit(section: Section, *keys: str) -> Array:
    """Return the direction under the first of `keys` that is there."""
    key = next((key for key in keys if key in section), keys[0])
    vector = section.numbers(key, 3)
    length = np.linalg.norm(vector)
    if length < 1e-9:
        raise section.error("is zero, so it has no direction", key)
    return vector / length


def _patch(section: Section, name: str) -> Patches:
    _allow(section, *_PATCH_KEYS, *_NOISE_KEYS)
    kind_name = str(section.content.get("kind", "")).lower()
    if kind_name not in KIND_NAMES[1:RAY]:
        raise section.error(f"needs a kind: one of {', '.join(KIND_NAMES[1:RAY])}")
    kind = KIND_NAMES.index(kind_name)
    direction = _unit(section, *_DIRECTION_KEYS) if HAS_DIRECTION[kind] else np.zeros(3)
    outline = _outline(section, kind, direction) if "outline" in section else None
    if outline is not None and "point" not in section:
        point = outline.mean(axis=0)
    else:
        point = section.numbers("point", 3) if HAS_POINT[kind] else np.zeros(3)
    concave = section.content.get("concave", False)
    if not isinstance(concave, bool):
        raise section.error("must be true or false", "concave")
    return Patches.of(
        kind,
        point,
        direction,
        sd_position=section.number("sd_position", 0.0, 0.0, 1e3),
        sd_direction=_sd_direction(section, 0.0, 0.0),
        radii=section.number("radius", 0.0, 0.0, 1e6),
        half_lengths=section.number("half_length", 0.0, 0.0, 1e6),
        concave=concave,
        ids=[name],
        outlines=[outline],
    )


def _sd_direction(section: Section, default: float, least: float) -> float:
    deviation = section.number("sd_direction", default, least, 1e9)
    if deviation >= LARGEST_SD_DIRECTION:
        raise section.error(
            f"must be under {LARGEST_SD_DIRECTION}; give radians, not degrees", "sd_direction"
        )
    return deviation


def _outline(section: Section, kind: int, normal: Array) -> Array:
    values = section.numbers("outline")
    if kind != PLANE or len(values) % 3 or not 3 <= len(values) // 3 <= MAX_OUTLINE:
        raise section.error(f"must be 3 to {MAX_OUTLINE} corners [x, y, z] of a plane", "outline")
    corners = values.reshape(-1, 3)
    offsets = corners - (section.numbers("point", 3) if "point" in section else corners[0])
    if np.abs(offsets @ normal).max() > 0.05 * np.linalg.norm(offsets, axis=1).max():
        raise section.error("does not lie in the plane of point and normal", "outline")
    return corners


def _symmetry(section: Section) -> Symmetry:
    _allow(section, "axis", "point", "order")
    order = section.content.get("order")
    if order != "continuous" and not (type(order) is int and 2 <= order <= MAX_SYMMETRIC_POSES):
        raise section.error(f"needs an order: 2 to {MAX_SYMMETRIC_POSES}, or continuous")
    point = section.numbers("point", 3) if "point" in section else np.zeros(3)
    return Symmetry(point, _unit(section, "axis"), order if isinstance(order, int) else 0)


def _prior(section: Section, patches: Patches) -> Pairings:
    if "pose" in section:
        _allow(section, "pose", "sd_position", "sd_rotation")
        deviations = [
            np.resize(section.numbers(key, 1, 3), 3) for key in ("sd_position", "sd_rotation")
        ]
        if np.min(deviations) < 1e-9:
            raise section.error("needs standard deviations above zero")
        if 1 <= deviations[1].min() <= VAGUEST_IN_DEGREES:
            remedy = "give radians, not degrees, or 1000 for a turn that is unknown"
            raise section.error(f"is a radian or more about every axis; {remedy}", "sd_rotation")
        return priors.near_pose(_pose(section.section("pose")), *deviations)
    sd_direction = _sd_direction(section, _PRIOR_SD_DIRECTION, 1e-9)
    if "points_along" in section:
        _allow(section, "direction", "points_along", "sd_direction")
        directions = _unit(section, "direction"), _unit(section, "points_along")
        return priors.pointing_along(*directions, sd_direction)
    if "rests_on" not in section:
        raise section.error("needs one of rests_on, points_along and pose")
    _allow(section, "patch", "rests_on", *_NOISE_KEYS)
    surface = section.section("rests_on")
    _allow(surface, "point", "normal")
    patch, point, up = (
        _resting(section, patches),
        surface.numbers("point", 3),
        _unit(surface, "normal"),
    )
    sd_position = section.number("sd_position", _PRIOR_SD_POSITION, 1e-9, 1e3)
    with section.blamed():
        return priors.resting_on(patch, point, up, sd_position, sd_direction)


def _resting(section: Section, patches: Patches) -> Patches:
    """Return the patch that a prior names, or spells out."""
    patch = section.content.get("patch")
    if isinstance(patch, dict):
        return _patch(section.section("patch"), "")
    if str(patch) not in patches.ids.tolist():
        raise section.error("must name one of the object's patches, or describe one", "patch")
    return patches[patches.ids == str(patch)][:1]

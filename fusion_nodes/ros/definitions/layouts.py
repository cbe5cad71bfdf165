"""Bring a message from a bag's own layout of a known type into the layout that the nodes read.

ROS 1 and older releases name some fields differently, and a bag may define a type in any way.
"""

from collections.abc import Callable
from operator import attrgetter
from typing import Any

from fusion_nodes.errors import InputError
from fusion_nodes.ros.definitions.schema import PRIMITIVES, Field

Convert = Callable[[Any], Any]

_FORMER_NAMES = {"class_id": "id", "id": "tracking_id"}
_ONCE_INLINE = {("ObjectHypothesisWithPose", "hypothesis"), ("Pose2D", "position")}
"""Fields whose own fields stood in their parent before vision_msgs 3 and 4."""
_OPTIONAL = {
    *((f"Detection{size}", name) for size in ("2D", "3D") for name in ("header", "id")),
    ("RadarTrack", "acceleration"),
    ("RadarTrack", "acceleration_covariance"),
    ("TrackedObjectKinematics", "acceleration_with_covariance"),
    ("TrackedObjectKinematics", "is_stationary"),
    ("PredictedObjectKinematics", "initial_acceleration_with_covariance"),
    ("PredictedObjectKinematics", "predicted_paths"),
    ("AudioInfo", "sample_format"),
}
"""Fields that the nodes can do without."""


def converter(own: Any, known: Any) -> Convert | None:
    """Return what makes a message of the plain class `known` from one of `own`.

    None means that `own` serves as it is. A field that is missing or of another kind raises
    `InputError`.
    """
    short = known._schema.name.rpartition("/")[2]
    given = {field.name.lower(): field for field in own._schema.fields}
    getters: dict[str, Convert] = {}
    is_same = True
    for field in known._schema.fields:
        source = given.get(field.name) or given.get(_FORMER_NAMES.get(field.name, ""))
        try:
            if source is not None:
                convert = _field_converter(own, source, known, field)
                getters[field.name] = _chained(attrgetter(source.name), convert)
                is_same &= convert is None and source.name == field.name
                continue
            if (short, field.name) not in _ONCE_INLINE:
                raise InputError(f"the bag's definition of {short} lacks the field {field.name}")
            getters[field.name] = converter(own, known._parts[field.type]) or (lambda whole: whole)
        except InputError:
            if (short, field.name) not in _OPTIONAL:
                raise
        is_same = False
    if is_same:
        return None
    return lambda message: known(**{name: get(message) for name, get in getters.items()})


def _field_converter(own: Any, source: Field, known: Any, field: Field) -> Convert | None:
    if source.is_array == field.is_array and field.length in (None, source.length):
        if source.is_message and field.is_message:
            convert = converter(own._parts[source.type], known._parts[field.type])
            if convert is None or not field.is_array:
                return convert
            return lambda items: [convert(item) for item in items]
        if source.type == field.type:
            return None
        if _is_number(source) and field.type.startswith("float"):
            return list if field.is_array else float
        if "int" in source.type and _is_number(source) and not field.is_array:
            if field.type == "string":
                return str
            if _is_number(field):
                return int
    raise InputError(
        f"the bag's definition of {known._schema.name.rpartition('/')[2]} gives the field "
        f"{field.name} as {source.declaration}, where {field.declaration} is needed"
    )


def _is_number(field: Field) -> bool:
    return field.type in PRIMITIVES and field.type not in ("bool", "byte")


def _chained(get: Convert, convert: Convert | None) -> Convert:
    return get if convert is None else lambda message: convert(get(message))

"""Message classes that need no ROS, with the fields, defaults and constants of `rclpy`'s."""

import array
import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np

from fusion_nodes.ros.definitions.library import schema_closure
from fusion_nodes.ros.definitions.schema import PRIMITIVES, Field, Schema, full_type_name


class PlainMessage:
    """The base of generated classes. Fields are neither checked nor converted when set."""

    __slots__ = ()
    _schema: ClassVar[Schema]
    _parts: ClassVar[dict[str, Any]]
    """The class of each type that a field holds."""

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, PlainMessage) or other._schema.name != self._schema.name:
            return False
        names = [field.name for field in self._schema.fields]
        return all(_same(getattr(self, name), getattr(other, name, None)) for name in names)

    def __repr__(self) -> str:
        fields = (f"{field.name}={getattr(self, field.name)!r}" for field in self._schema.fields)
        return f"{type(self).__name__}({', '.join(fields)})"


class PlainFactory:
    """Gives the class of a type such as `std_msgs/msg/Header`; `schemas` beat shipped ones."""

    def __init__(self, schemas: Mapping[str, Schema] | None = None) -> None:
        self.schemas = {} if schemas is None else schemas
        self._classes: dict[str, Any] = {}

    def __call__(self, type_name: str) -> Any:
        if type_name not in self._classes:
            for name, schema in schema_closure(type_name, self.schemas).items():
                if name not in self._classes:
                    self._classes[name] = _make_class(schema, self._classes)
            self._classes[type_name] = self._classes[full_type_name(type_name)]
        return self._classes[type_name]


plain_factory = PlainFactory()


def type_name_of(message: Any) -> str:
    """Return `pkg/msg/Type` of a plain or an `rclpy` message."""
    if isinstance(message, PlainMessage):
        return message._schema.name
    return f"{type(message).__module__.split('.')[0]}/msg/{type(message).__name__}"


def schemas_of(cls: Any) -> dict[str, Schema]:
    """Return the schemas that a plain class was made from; none for anything else."""
    schemas: dict[str, Schema] = {}
    waiting = [cls] if isinstance(cls, type) and issubclass(cls, PlainMessage) else []
    while waiting:
        part = waiting.pop()
        if part._schema.name not in schemas:
            schemas[part._schema.name] = part._schema
            waiting += part._parts.values()
    return schemas


def is_numeric(field: Field) -> bool:
    """Tell whether `rclpy` keeps an array of this field's type in a buffer, not in a list."""
    return field.type in PRIMITIVES and field.type not in ("bool", "byte")


def _make_class(schema: Schema, classes: Mapping[str, Any]) -> Any:
    parts = {field.type: classes[field.type] for field in schema.fields if field.is_message}
    # Generated source is several times faster than a loop over the fields. Only names reach it,
    # and `checked_schema` has made sure that they are identifiers.
    scope: dict[str, Any] = {}
    arguments, body = ["_self"], ["pass"]
    for field in schema.fields:
        name = field.name
        if field.is_array or field.is_message:
            scope[f"_{name}_default"] = _default_maker(field, parts)
            arguments.append(f"{name}=None")
            body.append(f"_self.{name} = _{name}_default() if {name} is None else {name}")
        else:
            scope[f"_{name}_default"] = _zero(field) if field.default is None else field.default
            arguments.append(f"{name}=_{name}_default")
            body.append(f"_self.{name} = {name}")
    exec(f"def __init__({', '.join(arguments)}):\n " + "\n ".join(body), scope)
    members = {
        **dict(schema.constants),
        "__slots__": tuple(field.name for field in schema.fields),
        "__init__": scope["__init__"],
        "_schema": schema,
        "_parts": parts,
    }
    return type(schema.name.split("/")[-1], (PlainMessage,), members)


def _zero(field: Field) -> Any:
    others = {"string": "", "wstring": "", "bool": False, "byte": b"\0"}
    return others.get(field.type, 0.0 if field.type.startswith("float") else 0)


def _default_maker(field: Field, parts: Mapping[str, Any]) -> Callable[[], Any]:
    count = field.length or 0
    if field.is_message:
        part = parts[field.type]
        if not field.is_array:
            return part
        return (lambda: [part() for _ in range(count)]) if count else list
    if not is_numeric(field):
        return functools.partial(list, field.default or [_zero(field)] * count)
    code = PRIMITIVES[field.type]
    if not count:
        return functools.partial(array.array, code, field.default or ())
    if field.default:
        return functools.partial(np.array, field.default, code)
    return functools.partial(np.zeros, count, code)


def _same(a: Any, b: Any) -> bool:
    """Compare field values; containers may differ in kind, and NaN equals NaN."""
    if isinstance(a, list | tuple | array.array | np.ndarray | bytes):
        return hasattr(b, "__len__") and len(a) == len(b) and all(map(_same, a, b))
    return bool(a == b or (a != a and b != b))

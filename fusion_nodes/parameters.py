"""Parameters, declared once as dataclass fields.

The ROS declarations, the command's flags, the shipped YAML and the reference page all derive
from these declarations.
"""

import dataclasses
import difflib
import functools
import math
import numbers
import typing
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, TypeVar

from fusion_nodes.errors import InputError

T = TypeVar("T")

_LARGEST = 1e12
_EXPECTED = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def parameter(
    default: T,
    doc: str,
    *,
    unit: str = "",
    minimum: float | None = None,
    above: float | None = None,
    maximum: float | None = None,
    choices: Sequence[str] = (),
    lengths: Sequence[int] = (),
) -> T:
    """Declare a dataclass field as a parameter.

    The field's type is bool, int, float, str or `tuple[X, ...]` of one of these. `minimum` and
    `maximum` are inclusive and `above` is exclusive; on a tuple they bind each element, and
    `lengths` lists the sizes that it may have.
    """
    details = {"doc": doc, "unit": unit, "minimum": minimum, "above": above, "maximum": maximum}
    metadata = {"parameter": {**details, "choices": tuple(choices), "lengths": tuple(lengths)}}
    return dataclasses.field(default=default, metadata=metadata)


@dataclass(frozen=True)
class Spec:
    """All that is declared about one parameter. `kind` is the element's type for a list."""

    name: str
    kind: type
    is_list: bool
    default: Any
    doc: str
    unit: str
    minimum: float | None
    above: float | None
    maximum: float | None
    choices: tuple[str, ...]
    lengths: tuple[int, ...]

    @property
    def allowed(self) -> str:
        """The allowed values in words, or nothing where the type is the only limit."""
        bounds = (("at least", self.minimum), ("above", self.above), ("at most", self.maximum))
        parts = [f"{words} {bound:g}" for words, bound in bounds if bound is not None]
        if self.choices:
            parts.append("one of " + ", ".join(choice or '""' for choice in self.choices))
        if self.lengths:
            parts.append(" or ".join(map(str, self.lengths)) + " values")
        return ", ".join(parts)

    def checked(self, value: Any) -> Any:
        """Return `value` in this parameter's type, or raise an error that gives the remedy."""
        if not self.is_list:
            return self._element(value)
        if isinstance(value, str) or not hasattr(value, "__iter__"):
            value = [value]
        # ROS cannot type an empty list, so [""] stands for one.
        items = tuple(self._element(item) for item in value if not _is_blank(item))
        if self.lengths and len(items) not in self.lengths:
            raise self._refusal(list(items), self.allowed)
        return items

    def _element(self, value: Any) -> Any:
        if self.kind in (bool, str):
            if not isinstance(value, self.kind):
                quotes = " (put it in quotes)" if self.kind is str else ""
                raise self._refusal(value, _EXPECTED[self.kind] + quotes)
            if self.choices and value not in self.choices:
                raise self._refusal(value, self.allowed)
            return value
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise self._refusal(value, _EXPECTED[self.kind])
        given: Any = value
        if not abs(given) <= _LARGEST:
            raise self._refusal(value, f"a finite number within ±{_LARGEST:g}")
        number = float(value)
        if self.kind is int and not number.is_integer():
            raise self._refusal(value, _EXPECTED[int])
        low = -math.inf if self.minimum is None else self.minimum
        high = math.inf if self.maximum is None else self.maximum
        if not low <= number <= high or (self.above is not None and number <= self.above):
            raise self._refusal(value, self.allowed)
        return self.kind(number)

    def _refusal(self, value: Any, expected: str) -> InputError:
        unit = f" (in {self.unit})" if self.unit else ""
        return InputError(f"parameter {self.name} is {value!r:.80}, but must be {expected}{unit}")


def _is_blank(item: Any) -> bool:
    return isinstance(item, str) and not item


@functools.cache
def specs_of(cls: Any) -> tuple[Spec, ...]:
    """Return the declarations of a parameter dataclass, in order."""
    hints = typing.get_type_hints(cls)
    specs = []
    for field in dataclasses.fields(cls):
        if "parameter" in field.metadata:
            hint = hints[field.name]
            is_list = typing.get_origin(hint) is tuple
            kind = typing.get_args(hint)[0] if is_list else hint
            details = field.metadata["parameter"]
            specs.append(Spec(field.name, kind, is_list, field.default, **details))
    return tuple(specs)


def check_parameters(instance: Any) -> None:
    """Refuse a parameter dataclass whose values are out of range; for `__post_init__`."""
    for spec in specs_of(instance.__class__):
        object.__setattr__(instance, spec.name, spec.checked(getattr(instance, spec.name)))


class Settings:
    """The values that a user gave, by flat dotted name, and what has been declared so far.

    `resolve` gives the full name that a topic has for the node.
    """

    def __init__(
        self,
        given: Mapping[str, Any] | None = None,
        resolve: Callable[[str], str] = lambda topic: "/" + topic.lstrip("/"),
    ) -> None:
        self.resolve = resolve
        self.given = MappingProxyType(dict(given or {}))
        self.declared: dict[str, Spec] = {}
        self.values: dict[str, Any] = {}

    def read(self, cls: type[T], prefix: str = "", **defaults: Any) -> T:
        """Build `cls` from the values named `prefix.field`; `defaults` replace its own."""
        fields = {}
        for spec in specs_of(typing.cast(Any, cls)):
            name = f"{prefix}.{spec.name}" if prefix else spec.name
            default = defaults.get(spec.name, spec.default)
            declared = self.declared[name] = dataclasses.replace(spec, name=name, default=default)
            value = declared.checked(self.given[name]) if name in self.given else default
            fields[spec.name] = self.values[name] = value
        return cls(**fields)

    def misspelt(self) -> list[str]:
        """Return one line for each given name that nothing declared."""
        lines = []
        for name in sorted(self.given.keys() - self.declared.keys()):
            if name in ("use_sim_time", "start_type_description_service"):
                continue
            if name.startswith("qos_overrides."):
                continue
            close = difflib.get_close_matches(name, self.declared, n=1)
            hint = f"; did you mean {close[0]}?" if close else ""
            lines.append(f"parameter {name} is unknown and has no effect{hint}")
        return lines

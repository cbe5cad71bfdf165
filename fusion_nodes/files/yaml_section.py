"""Take checked values from nested YAML mappings, with errors that say where."""

import contextlib
import difflib
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.files.output import PathLike
from fusion_nodes.files.text_file import read_text
from fusion_nodes.files.yaml_file import MAX_YAML_BYTES
from fusion_nodes.geometry.arrays import MAX_COORDINATE, Array
from fusion_nodes.geometry.euler import matrix_from_roll_pitch_yaw
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.streams.rejections import one_line

POSE_KEYS = ("position", "quaternion_xyzw", "roll_pitch_yaw")


class Section:
    """One mapping of a YAML file, whose errors name the file, the line and the keys."""

    def __init__(
        self, path: PathLike, keys: tuple[str, ...], content: Any, listed: bool = False
    ) -> None:
        self.path, self.keys = path, keys
        if listed and isinstance(content, list):
            content = {str(number): item for number, item in enumerate(content, start=1)}
        if content is not None and not isinstance(content, dict):
            raise self.error("must hold lines of the form `name: value`")
        self.content = {k: v for k, v in (content or {}).items() if v is not None}

    def __contains__(self, key: str) -> bool:
        return key in self.content

    def refuse_misspellings(self, known: str) -> None:
        for key in sorted(self.content.keys() - set(known.split())):
            if close := difflib.get_close_matches(key.lower(), known.split(), n=1, cutoff=0.78):
                raise self.error(f"is unknown; did you mean {close[0]}?", key)

    def section(self, key: str) -> "Section":
        return Section(self.path, (*self.keys, key), self.content.get(key))

    def sections(self, key: str, limit: int, listed: bool = False) -> dict[str, "Section"]:
        """Return the mappings under `key` by name; with `listed`, a list's are named 1, 2, …"""
        parent = Section(self.path, (*self.keys, key), self.content.get(key), listed)
        if len(parent.content) > limit:
            raise self.error(f"has more than {limit} entries", key)
        return {name: parent.section(name) for name in parent.content}

    def numbers(self, key: str, *counts: int) -> Array:
        """Return a list, a list of rows or a ROS `data` matrix, flat."""
        if key not in self:
            raise self.error(f"lacks {key}")
        value = self.content[key]
        value = value.get("data") if isinstance(value, dict) else value
        rows = value if isinstance(value, list) else [value]
        flat: list[Any] = [
            item for row in rows for item in (row if isinstance(row, list) else [row])
        ]
        if counts and len(flat) not in counts:
            raise self.error(f"needs {' or '.join(map(str, counts))} values, not {len(flat)}", key)
        for item in flat:
            if type(item) not in (int, float) or not abs(item) <= MAX_COORDINATE:
                raise self.error(f"holds {item!r:.40}, where a number within ±1e9 belongs", key)
        return np.array(flat, dtype=float)

    def number(self, key: str, default: float, low: float, high: float) -> float:
        value = float(self.numbers(key, 1)[0]) if key in self else default
        if not low <= value <= high:
            raise self.error(f"must lie between {low:g} and {high:g}", key)
        return value

    def size(self, key: str) -> tuple[int, int]:
        width, height = self.numbers(key, 2).tolist()
        if min(width, height) < 1 or width % 1 or height % 1:
            raise self.error("must be a width and a height in whole pixels", key)
        return int(width), int(height)

    def pose(self, required: bool = False) -> Transform:
        """Return the pose under `POSE_KEYS`. Unless `required`, a missing part is no motion."""
        position = self.numbers("position", 3) if required or "position" in self else np.zeros(3)
        if "roll_pitch_yaw" in self:
            angles = self.numbers("roll_pitch_yaw", 3)
            if "quaternion_xyzw" in self:
                raise self.error("cannot stand beside quaternion_xyzw", "roll_pitch_yaw")
            if np.abs(angles).max() > 6.3:
                raise self.error("passes a full turn; give radians, not degrees", "roll_pitch_yaw")
            return Transform(matrix_from_roll_pitch_yaw(*angles.tolist()), position)
        given = required or "quaternion_xyzw" in self
        quaternion = self.numbers("quaternion_xyzw", 4) if given else np.array([0, 0, 0, 1.0])
        with self.blamed():
            return Transform.from_quaternion(quaternion, position)

    @contextlib.contextmanager
    def blamed(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise self.error(str(error)) from None

    def error(self, cause: str, *keys: str) -> InputError:
        text, place = read_text(self.path, MAX_YAML_BYTES), 0
        for key in (*self.keys, *keys):
            found = re.compile(rf"(?<![\w#]){re.escape(key)}['\"]?\s*:").search(text, place)
            place = found.start() if found else place
        where = ".".join((*self.keys, *keys))
        line = text.count("\n", 0, place) + 1
        return InputError(f"{self.path}, line {line}: {one_line(f'{where} {cause}'.strip())}")

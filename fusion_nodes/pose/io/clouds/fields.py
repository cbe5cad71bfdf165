"""What the cloud and mesh formats share: numbers in text, and named fields."""

from collections.abc import Mapping, Sequence

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array

MAX_HEADER_BYTES = 1 << 20


def numbers(words: Sequence[bytes]) -> Array:
    """Return the words as floats; a comma may stand for the decimal point."""
    try:
        return np.fromiter(map(float, words), dtype=float, count=len(words))
    except ValueError:
        return np.array([_number(word) for word in words])


def _number(word: bytes) -> float:
    try:
        return float(word.replace(b",", b"."))
    except ValueError:
        # How C libraries other than glibc spell NaN and infinity: -nan(ind), 1.#QNAN, 1.#INF.
        if b"nan" in word.lower() or b".#" in word:
            return float("nan")
        raise InputError(f"{word[:30].decode('latin-1')!r} is not a number") from None


def whole_number(word: str, meaning: str) -> int:
    """Return a count from a header."""
    if not (word.isascii() and word.isdigit() and len(word) < 19):
        raise InputError(f"{meaning} is {word[:30]!r}, not a whole number")
    return int(word)


def coordinates(fields: Mapping[str, Array]) -> Array:
    """Return points (n, 3) from fields by lower-case name."""
    if not all(name in fields for name in "xyz"):
        found = " ".join(list(fields)[:12]) or "none"
        raise InputError(f"the points need the fields x, y and z, but have: {found}")
    with np.errstate(all="ignore"):
        return np.column_stack([fields[name] for name in "xyz"])


def cut_short(promised: int, what: str) -> InputError:
    return InputError(f"the file is cut short: its header promises {promised} {what}")

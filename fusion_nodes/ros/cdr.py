"""Serialise and deserialise messages as CDR, the bytes that DDS carries and bags hold.

For speed, each type gets generated code in which every run of fixed-size fields, across nested
messages, is one `struct` call. Padding depends on where a run starts, so there are eight structs
for it: one for each position modulo 8. That is about twice as fast as the codec of `rosbags`.
"""

import array
import functools
import struct
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.ros.definitions.schema import PRIMITIVES, Field
from fusion_nodes.ros.plain import PlainMessage, is_numeric, plain_factory, type_name_of

_LITTLE_ENDIAN_HEADER = b"\x00\x01\x00\x00"
_HEADER_SIZE = 4
_NATIVE = "<" if sys.byteorder == "little" else ">"
_MAX_INLINED_FIELDS = 5000
MAX_ITEMS = 200_000
"""The longest list of messages or texts; as objects they take many times their bytes."""
_MISMATCH = "the bytes do not fit the type's definition; give the right one with --msg-path"


def serialise(message: Any) -> bytes:
    """Return the bytes of a plain message, or of an `rclpy` one whose type is shipped."""
    is_plain = isinstance(message, PlainMessage)
    cls: Any = type(message) if is_plain else plain_factory(type_name_of(message))
    write = _writer(cls)
    out = bytearray(_LITTLE_ENDIAN_HEADER)
    try:
        write(out, message)
    except (struct.error, ValueError, OverflowError) as error:
        raise InputError(f"a {type_name_of(message)} cannot be serialised: {error}") from error
    return bytes(out)


def deserialise(data: bytes, message_type: Any) -> Any:
    """Return the plain message in `data`; `message_type` is a plain class or a type's name."""
    cls = plain_factory(message_type) if isinstance(message_type, str) else message_type
    if data[:2] not in (b"\x00\x01", b"\x00\x00"):
        raise InputError("the bytes are not plain CDR")
    read = _reader(cls, "<" if data[1] else ">")
    try:
        message, end = read(data, _HEADER_SIZE)
    except InputError:
        raise
    except (struct.error, ValueError, IndexError):
        raise InputError(_MISMATCH) from None
    # Middlewares pad the end by a few bytes; more than that means another type.
    if len(data) - end >= 8 and any(data[end:]):
        raise InputError(_MISMATCH)
    return message


def check_readable(cls: Any) -> None:
    """Raise `InputError` if no message of a plain class could be deserialised."""
    _reader(cls, "<")


class _Source:
    """The lines of one generated function, and the run of fixed-size fields not yet emitted."""

    def __init__(self, cls: Any, order: str) -> None:
        self.cls = cls
        self.order = order
        self.lines: list[str] = []
        self.scope: dict[str, Any] = {}
        self.run: list[tuple[str, int, str]] = []
        self.count = 0

    def name(self, value: Any = None) -> str:
        """Return a fresh name, bound to `value` if there is one."""
        self.count += 1
        if self.count > _MAX_INLINED_FIELDS:
            raise InputError(f"the type {self.cls._schema.name} has too many fields")
        if value is not None:
            self.scope[f"v{self.count}"] = value
        return f"v{self.count}"

    def add(self, code: str, expression: str, length: int | None = None) -> None:
        size = struct.calcsize("<" + code)
        self.run.append((code if length is None else f"{size * length}s", size, expression))

    def take_run(self) -> tuple[str, str]:
        """Return the name of the pending run's eight structs, and its expressions."""
        structs = []
        for start in range(8):
            layout, position = self.order, start - _HEADER_SIZE
            for code, alignment, _ in self.run:
                padded = "x" * (-position % alignment) + code
                layout += padded
                position += struct.calcsize("<" + padded)
            structs.append(struct.Struct(layout))
        expressions = "".join(f"{expression}, " for _, _, expression in self.run)
        self.run = []
        return self.name(structs), expressions

    def compile(self, arguments: str) -> Any:
        exec(f"def run({arguments}):\n " + "\n ".join(self.lines), self.scope)
        return self.scope["run"]


class _ReadSource(_Source):
    def flush(self) -> None:
        if self.run:
            structs, names = self.take_run()
            self.lines.append(f"s = {structs}[at & 7]; {names}= s.unpack_from(data, at)")
            self.lines.append("at += s.size")

    def message(self, cls: Any) -> str:
        """Emit what reads a message's fields; return the expression that builds it."""
        if not cls._schema.fields:
            self.add("B", self.name())
        values = [self.field(field, cls) for field in cls._schema.fields]
        return f"{self.name(cls)}({', '.join(values)})"

    def field(self, field: Field, owner: Any) -> str:
        if field.is_message and not field.is_array:
            return self.message(owner._parts[field.type])
        value = self.name()
        if field.type in PRIMITIVES and not field.is_array:
            self.add(PRIMITIVES[field.type], value)
            return value
        if field.length and is_numeric(field):
            code = PRIMITIVES[field.type]
            self.add(code, value, field.length)
            unpack = (
                f"{self.name(np.frombuffer)}({value}, {self.name(np.dtype(self.order + code))})"
            )
            return f"{unpack}.astype({self.name(np.dtype(code))})"
        if not field.length:
            self.add("I", "n")
        self.flush()
        if field.type == "string" and not field.is_array:
            self.lines += [
                f"{value} = data[at : at + n - 1].decode('utf-8', 'replace'); at += n",
                "if n and data[at - 1]: raise ValueError('a string lacks its final zero')",
            ]
        else:
            read = f"{self.name(_array_reader(field, owner, self.order))}(data, at, n)"
            if field.length:
                self.lines.append(f"n = {field.length}")
            when_empty = "" if is_numeric(field) else " if n else ([], at)"
            self.lines.append(f"{value}, at = {read}{when_empty}")
        return value


class _WriteSource(_Source):
    def flush(self) -> None:
        if self.run:
            structs, expressions = self.take_run()
            self.lines.append(f"out += {structs}[len(out) & 7].pack({expressions})")

    def message(self, cls: Any, variable: str) -> None:
        if not cls._schema.fields:
            self.add("B", "0")
        for field in cls._schema.fields:
            self.field(field, cls, f"{variable}.{field.name}")

    def field(self, field: Field, owner: Any, value: str) -> None:
        code = PRIMITIVES.get(field.type)
        if code and not field.is_array:
            self.add(code, f"{self.name(_as_byte)}({value})" if code == "c" else value)
            return
        if code and field.length:
            self.add(code, f"{self.name(_buffer)}({value}, '{code}', {field.length})", field.length)
            return
        local = self.name()
        if not field.is_array:
            if field.is_message:
                self.lines.append(f"{local} = {value}")
                self.message(owner._parts[field.type], local)
                return
            self.lines.append(f"{local} = {value}.encode('utf-8', 'replace') + b'\\0'")
            self.add("I", f"len({local})")
            self.flush()
            self.lines.append(f"out += {local}")
        elif code:
            size = struct.calcsize("<" + code)
            self.lines.append(f"{local} = {self.name(_buffer)}({value}, '{code}')")
            self.add("I", f"len({local}) // {size}")
            self.flush()
            padding = f"bytes(({_HEADER_SIZE} - len(out)) % {size})"
            self.lines.append(f"if {local}: out += {padding}; out += {local}")
        else:
            self.lines.append(f"{local} = {value}")
            if field.length:
                self.lines.append(f"if len({local}) != {field.length}: raise ValueError('length')")
            else:
                self.add("I", f"len({local})")
            self.flush()
            write = _writer(owner._parts[field.type]) if field.is_message else _write_string
            self.lines.append(f"for item in {local}: {self.name(write)}(out, item)")


@functools.lru_cache(maxsize=1024)
def _reader(cls: Any, order: str) -> Callable[[bytes, int], tuple[Any, int]]:
    source = _ReadSource(cls, order)
    result = source.message(cls)
    source.flush()
    source.lines.append(f"return {result}, at")
    return source.compile("data, at")


@functools.lru_cache(maxsize=1024)
def _writer(cls: Any) -> Callable[[bytearray, Any], None]:
    source = _WriteSource(cls, "<")
    source.message(cls, "message")
    source.flush()
    return source.compile("out, message")


def _array_reader(field: Field, owner: Any, order: str) -> Callable[[bytes, int, int], Any]:
    """Return what reads an array, given where it starts and its length."""
    if field.type in PRIMITIVES:
        return functools.partial(_read_primitives, PRIMITIVES[field.type], order)
    if field.is_message:
        return functools.partial(_read_items, _reader(owner._parts[field.type], order))
    if field.type != "string":
        raise InputError(f"the type {owner._schema.name} holds a {field.type}, which is not read")
    return functools.partial(_read_items, functools.partial(_read_string, order))


def _read_string(order: str, data: bytes, at: int) -> tuple[str, int]:
    start = at + -at % 4 + 4
    end = start + struct.unpack_from(order + "I", data, start - 4)[0]
    if data[end - 1]:
        raise ValueError("a string lacks its final zero")
    return data[start : end - 1].decode("utf-8", "replace"), end


def _read_items(read: Any, data: bytes, at: int, count: int) -> tuple[list[Any], int]:
    if count > len(data) - at:
        raise ValueError("more items than bytes")
    if count > MAX_ITEMS:
        raise InputError(f"a list in the message has more than the limit of {MAX_ITEMS:,} items")
    items = []
    for _ in range(count):
        item, at = read(data, at)
        items.append(item)
    return items, at


def _read_primitives(code: str, order: str, data: bytes, at: int, count: int) -> tuple[Any, int]:
    if code in "?c":
        return list(struct.unpack_from(f"{count}{code}", data, at)), at + count
    values = array.array(code)
    if not count:
        return values, at
    at += (_HEADER_SIZE - at) % values.itemsize
    end = at + count * values.itemsize
    if end > len(data):
        raise ValueError("more values than bytes")
    values.frombytes(memoryview(data)[at:end])
    if order != _NATIVE:
        values.byteswap()
    return values, end


def _write_string(out: bytearray, text: str) -> None:
    encoded = text.encode("utf-8", "replace") + b"\0"
    out += bytes(-len(out) % 4) + struct.pack("<I", len(encoded)) + encoded


def _as_byte(value: Any) -> bytes:
    return value if isinstance(value, bytes) else bytes([value])


def _buffer(values: Any, code: str, length: int | None = None) -> bytes:
    """Return an array field's values as little-endian bytes."""
    if type(values) is array.array and values.typecode == code and _NATIVE == "<":
        data = values.tobytes()
    elif code in "Bbc" and isinstance(values, bytes | bytearray):
        data = bytes(values)
    elif code == "c":
        data = b"".join(map(_as_byte, values))
    else:
        data = np.asarray(values, "<" + code).tobytes()
    if length and len(data) != length * struct.calcsize("<" + code):
        raise ValueError(f"an array does not have its {length} values")
    return data

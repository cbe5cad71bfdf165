"""Messages of any type with every field filled, and their values as plain Python."""

import random
import zlib

import numpy as np

from fusion_nodes.ros.definitions.library import find_schema
from fusion_nodes.ros.plain import plain_factory


def filled(type_name, seed=0, factory=plain_factory):
    """Return a message whose values depend only on its type and `seed`."""
    return _message(type_name, random.Random(zlib.crc32(f"{type_name}{seed}".encode())), factory)


def values_of(message, type_name):
    """Return nested dicts and lists, from the classes of any library."""
    values = {}
    for field in find_schema(type_name, {}).fields:
        value = getattr(message, field.name)
        items = [_plain(item, field) for item in (value if field.is_array else [value])]
        values[field.name] = items if field.is_array else items[0]
    return values


def _plain(value, field):
    if field.is_message:
        return values_of(value, field.type)
    if isinstance(value, bytes):
        return value[0]
    return value.item() if isinstance(value, np.generic) else value


def _message(type_name, rng, factory):
    fields = {}
    for field in find_schema(type_name, {}).fields:
        # One item at most in a list of messages that the real classes may bound.
        count = field.length or int(rng.random() * (2 if field.name == "pixel" else 4))
        items = [_value(field, rng, factory) for _ in range(count if field.is_array else 1)]
        fields[field.name] = items if field.is_array else items[0]
    return factory(type_name)(**fields)


def _value(field, rng, factory):
    if field.is_message:
        return _message(field.type, rng, factory)
    number = int(rng.random() * 100)
    special = {"string": "é" + "x" * (number % 9), "bool": number < 50, "byte": bytes([number])}
    return special.get(field.type, number / 8 - 5 if field.type.startswith("float") else number)

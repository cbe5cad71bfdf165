import contextlib
import io
import itertools
import struct

import numpy as np
import pytest
from PIL import Image

from fusion_nodes.errors import InputError
from fusion_nodes.ros.images import (
    COMPRESSED_IMAGE,
    camera_info_topic,
    is_depth,
    pixels_from_compressed,
)
from fusion_nodes.ros.plain import plain_factory

RANDOM = np.random.default_rng(0)
DEPTH = (RANDOM.integers(1, 65536, (30, 40)) * (RANDOM.random((30, 40)) < 0.7)).astype(np.uint16)


def saved(pixels, codec="PNG"):
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, codec)
    return file.getvalue()


def rvl(image):
    """The coder of Wilson's paper, a pixel at a time."""
    numbers, previous = [], 0
    runs = [list(run) for _, run in itertools.groupby(image.ravel().tolist(), bool)]
    runs = [[], *runs] if runs[0][0] else runs
    for zeros, others in itertools.zip_longest(runs[::2], runs[1::2], fillvalue=[]):
        numbers += [len(zeros), len(others)]
        for value in others:
            numbers.append(2 * (value - previous) ^ (value - previous) >> 31)
            previous = value
    digits = ""
    for number in numbers:
        octal = f"{number:o}"[::-1]
        digits += "".join(f"{int(digit) + 8:x}" for digit in octal[:-1]) + octal[-1]
    words = [int(digits[at : at + 8].ljust(8, "0"), 16) for at in range(0, len(digits), 8)]
    return struct.pack(f"<{len(words) + 2}I", *image.shape[::-1], *words)


def decoded(form, data):
    return pixels_from_compressed(plain_factory(COMPRESSED_IMAGE)(format=form, data=data))


@pytest.mark.parametrize(
    ("form", "codec"), [("jpeg", "JPEG"), ("bgr8; jpeg compressed bgr8", "JPEG"), ("png", "PNG")]
)
def test_red_stays_red(form, codec):
    red = np.full((16, 24, 3), [250, 10, 10], np.uint8)
    assert decoded(form, saved(red, codec)) == pytest.approx(red, abs=3)


def test_a_compressed_mosaic_gets_its_colours():
    mosaic = np.tile(np.array([[255, 0], [0, 0]], np.uint8), (4, 4))
    assert (decoded("bayer_rggb8; png compressed ", saved(mosaic)) == [1, 0, 0]).all()


@pytest.mark.parametrize(
    ("form", "data"),
    [
        ("16UC1; compressedDepth", bytes(12) + saved(DEPTH)),
        ("16UC1; compressedDepth png", saved(DEPTH)),
        ("16UC1; compressedDepth rvl", bytes(12) + rvl(DEPTH)),
        ("16UC1; png compressed ", saved(DEPTH)),
    ],
    ids=["old", "no header", "rvl", "plain png"],
)
def test_depth_in_steps_comes_back_exactly(form, data):
    assert is_depth(plain_factory(COMPRESSED_IMAGE)(format=form))
    assert decoded(form, data).dtype == np.uint16 and (decoded(form, data) == DEPTH).all()


@pytest.mark.parametrize(("codec", "pack"), [("png", saved), ("rvl", rvl)])
def test_quantised_inverse_depth_gives_metres(codec, pack):
    a, b = 10100.0, -1009.0
    values = np.array([[0, a / 0.5 + b, a / 2 + b]]).astype(np.uint16)
    metres = decoded(f"32FC1; compressedDepth {codec}", struct.pack("<i2f", 0, a, b) + pack(values))
    assert metres[0] == pytest.approx([np.nan, 0.5, 2.0], nan_ok=True)


def test_video_and_absurd_sizes_are_named():
    with pytest.raises(InputError, match="video stream"):
        decoded("h264", b"\0\0\0\1")
    with pytest.raises(InputError, match="40,000,000 pixels"):
        decoded("16UC1; compressedDepth rvl", bytes(12) + b"\xff" * 20)


@pytest.mark.parametrize(("codec", "pack"), [("png", saved), ("rvl", rvl)])
def test_damaged_depth_is_an_image_or_a_refusal(codec, pack):
    random, whole = np.random.default_rng(1), bytes(12) + pack(DEPTH)
    for _ in range(100):
        data = bytearray(whole[: random.choice([len(whole), random.integers(1, len(whole))])])
        data[random.integers(len(data))] = random.integers(256)
        with contextlib.suppress(InputError):
            assert decoded(f"32FC1; compressedDepth {codec}", bytes(data)).ndim == 2


@pytest.mark.parametrize("transport", ["", "/compressed", "/compressedDepth"])
def test_camera_info_lies_beside_the_raw_image(transport):
    assert camera_info_topic(f"/left/image_raw{transport}") == "/left/camera_info"

"""What the readers of each storage format have in common."""

import io
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from fusion_nodes.errors import InputError

MAX_RECORD_BYTES = 2**30
"""The largest message or chunk, after decompression."""

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
CUT_SHORT = "is cut short or damaged; using the messages that can be read"

Warn = Callable[[str], None]
RawRecord = tuple[str, int, bytes]
"""A topic, the time of recording in nanoseconds, and the serialised message."""

_PIECE = 1 << 16


class Topic(NamedTuple):
    """A recorded topic; `definition` is empty where the bag has none."""

    name: str
    type: str
    serialisation: str = "cdr"
    definition_encoding: str = ""
    definition: str = ""


def decompressed_pieces(file: Any, compression: str) -> Iterator[bytes]:
    """Yield what a compressed stream holds, up to its end or to the first damage."""
    try:
        if compression == "zstd":
            import zstandard

            decompressor = zstandard.ZstdDecompressor()
            read = decompressor.stream_reader(file, read_across_frames=True).read1
            faults: Any = zstandard.ZstdError
        elif compression == "lz4":
            import lz4.frame

            read, faults = lz4.frame.LZ4FrameFile(file).read1, (EOFError, RuntimeError)
        else:
            return
    except ImportError as error:
        package = {"zstd": "zstandard"}.get(compression, compression)
        remedy = f"install the Python package {package}"
        raise InputError(f"the bag is compressed with {compression}; {remedy}") from error
    try:
        while piece := read(_PIECE):
            yield piece
    except faults:
        return


def decompress(data: bytes, compression: str, limit: int = MAX_RECORD_BYTES) -> bytes:
    """Return as much of compressed `data` as can be read, and little more than `limit` bytes."""
    pieces, size = [], 0
    for piece in decompressed_pieces(io.BytesIO(data), compression):
        pieces.append(piece)
        size += len(piece)
        if size > min(limit, MAX_RECORD_BYTES):
            break
    return b"".join(pieces)

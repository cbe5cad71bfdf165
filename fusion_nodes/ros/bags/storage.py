"""What the readers of each storage format have in common."""

import bz2
import io
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple, Protocol

from fusion_nodes.errors import InputError, needs_package

MAX_RECORD_BYTES = 2**30
"""The largest message or chunk, after decompression."""
MAX_HELD_MESSAGES = 1_000_000
"""The most in one chunk, or in chunks whose times overlap."""

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
CUT_SHORT = "is cut short or damaged; using the messages that can be read"

Warn = Callable[[str], None]
RawRecord = tuple[str, int, bytes]
"""A topic, the time of recording in nanoseconds, and the serialised message."""

_PIECE = 1 << 16


class LimitError(InputError):
    """Reading on would take more memory than the limits allow."""

    def __init__(self, culprit: str) -> None:
        super().__init__(
            f"{culprit} is larger than the limit of {MAX_RECORD_BYTES >> 30} GiB unpacked, "
            f"or {MAX_HELD_MESSAGES:,} messages; rewrite the bag in small chunks, by time"
        )


class Topic(NamedTuple):
    """A recorded topic; `definition` is empty where the bag has none."""

    name: str
    type: str
    serialisation: str = "cdr"
    definition_encoding: str = ""
    definition: str = ""


class Storage(Protocol):
    """One file of a bag, in any format. It reports damage through `Warn`, and goes on."""

    def topics(self) -> list[Topic]: ...

    def records(self, topics: Collection[str]) -> Iterator[RawRecord]:
        """Yield the messages on `topics`, by time of recording."""


def decompressed_pieces(file: Any, compression: str) -> Iterator[bytes]:
    """Yield what a compressed stream holds, up to its end or to the first damage."""
    if compression == "zstd":
        with needs_package("reading a compressed bag", "zstandard"):
            import zstandard

        read = zstandard.ZstdDecompressor().stream_reader(file, read_across_frames=True).read1
        faults: Any = zstandard.ZstdError
    elif compression == "lz4":
        with needs_package("reading a compressed bag", "lz4"):
            import lz4.frame

        read, faults = lz4.frame.LZ4FrameFile(file).read1, (EOFError, RuntimeError)
    elif compression == "bz2":
        read, faults = bz2.BZ2File(file).read1, (EOFError, OSError)
    else:
        return
    try:
        while piece := read(_PIECE):
            yield piece
    except faults:
        return


def decompress(data: bytes, compression: str, declared: int = MAX_RECORD_BYTES) -> bytes:
    """Return as much of compressed `data` as can be read, up to the size that was `declared`."""
    content = io.BytesIO()
    for piece in decompressed_pieces(io.BytesIO(data), compression):
        content.write(piece)
        if content.tell() > MAX_RECORD_BYTES:
            raise LimitError("a message or chunk")
        if content.tell() > declared:
            break
    return content.getvalue()

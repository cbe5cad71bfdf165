"""Audio files, read block by block, and the delays in them."""

import contextlib
import heapq
import io
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from fusion_nodes.audiovisual.core.measurements import Delays
from fusion_nodes.audiovisual.gcc_phat import DelayExtractor, DelayParameters
from fusion_nodes.errors import InputError
from fusion_nodes.files.text_file import unreadable
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.sensors.rig import Rig
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.streams.stamps import nanoseconds

_BLOCK = 4096
_CUT_SHORT = "the file is damaged or cut short; what could be read was used"
_EMPTY_DATA = b"data\0\0\0\0"
_SAMPLE_BYTES = {"PCM_U8": 1, "PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4, "DOUBLE": 8}
_LOSSY = ("MPEG", "VORBIS", "OPUS", "GSM")


def audio_files(rig: Rig, arguments: Sequence[str]) -> dict[Path, list[str]]:
    """Return the arrays in each file, from one `FILE` or from several `ARRAY=FILE`."""
    files: dict[Path, list[str]] = {}
    for argument in map(str, arguments):
        name, equals, file = argument.partition("=")
        if equals and name in rig.arrays:
            if any(name in arrays for arrays in files.values()):
                raise InputError(f"array {name} is given two audio files; give it one")
            files.setdefault(Path(file), []).append(name)
        elif equals and not Path(argument).exists():
            known = ", ".join(rig.arrays) or "none"
            raise InputError(f"{argument}: the rig has no array {name!r:.60}; it has {known}")
        elif len(arguments) > 1:
            raise InputError(f"{argument}: with several audio files, give each as ARRAY=FILE")
        else:
            files[Path(argument)] = list(rig.arrays)
    return files


def delays_from_recordings(
    rig: Rig,
    audio: Sequence[str],
    parameters: DelayParameters | None = None,
    rejections: Rejections | None = None,
) -> Iterator[tuple[int, Delays]]:
    """Yield the delays of every window, in order of its middle's time from the file's start.

    `audio` is as for `audio_files`. Arrays in different files are never paired with each other.
    """
    counted = Rejections() if rejections is None else rejections
    streams = [
        _delays_in_file(path, rig, arrays, parameters, counted)
        for path, arrays in sorted(audio_files(rig, audio).items(), key=lambda item: item[1])
    ]
    return heapq.merge(*streams, key=lambda item: item[0])


def _delays_in_file(
    path: Path,
    rig: Rig,
    arrays: list[str],
    parameters: DelayParameters | None,
    rejections: Rejections,
) -> Iterator[tuple[int, Delays]]:
    from fusion_nodes.audiovisual.front_ends.audio_windows import AudioWindows  # Loads SciPy.

    with _opened(path) as file:
        try:
            extractor = DelayExtractor(rig, file.samplerate, file.channels, parameters, arrays)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
        windows, count = AudioWindows(extractor, rejections, str(path)), 0
        for block in _blocks(file, path, rejections):
            yield from windows.add(block, nanoseconds(count / file.samplerate))
            count += len(block)
        if count < extractor.length:
            raise InputError(f"{path}: holds {count} samples, fewer than one window of audio")


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        import soundfile
    except (ImportError, OSError) as error:
        raise InputError(f"{path}: reading audio needs `pip install soundfile`") from error
    except TypeError as error:
        raise InputError(f"{path}: this NumPy needs `pip install 'soundfile<0.14'`") from error
    try:
        stream = path.open("rb")
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from error
    with stream:
        try:
            file = soundfile.SoundFile(stream.fileno(), closefd=False)
        except (RuntimeError, ValueError, TypeError) as error:
            raise InputError(
                f"{path}: not audio that can be read; save it as WAV, FLAC, AIFF or CAF"
            ) from error
        with file:
            if file.subtype.startswith(_LOSSY):
                raise InputError(
                    f"{path}: lossy compression ({file.subtype}) destroys the phase between "
                    "channels; record as WAV or FLAC"
                )
            yield file


def _blocks(file: Any, path: Path, rejections: Rejections) -> Iterator[Array]:
    with path.open("rb") if path.is_file() else io.BytesIO() as stream:
        header, size = stream.read(_BLOCK), stream.seek(0, io.SEEK_END)
        if header.startswith(b"RIFF"):
            if not file.frames and _EMPTY_DATA in header and file.subtype in _SAMPLE_BYTES:
                # A recorder that is killed never writes the length of what it recorded.
                stream.seek(header.index(_EMPTY_DATA) + len(_EMPTY_DATA))
                yield from _headless_blocks(stream, file)
                return
            # Programs that write to a pipe state a length of about 2 or 4 GB.
            if size < int.from_bytes(header[4:8], "little") < 0x7FFF_0000:
                rejections.add(str(path), _CUT_SHORT)
    try:
        while len(block := file.read(_BLOCK, dtype="float32", always_2d=True)):
            yield block
    except (RuntimeError, ValueError):
        rejections.add(str(path), _CUT_SHORT)


def _headless_blocks(stream: Any, file: Any) -> Iterator[Array]:
    import soundfile

    layout = {"samplerate": file.samplerate, "channels": file.channels, "subtype": file.subtype}
    while data := stream.read(_BLOCK * file.channels * _SAMPLE_BYTES[file.subtype]):
        with soundfile.SoundFile(io.BytesIO(data), format="RAW", endian="LITTLE", **layout) as raw:
            yield raw.read(dtype="float32", always_2d=True)

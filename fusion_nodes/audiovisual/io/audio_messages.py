"""Samples from `audio_common_msgs`.

Two packages have that name. In ros-drivers' the audio is bytes, described on another topic by
`AudioInfo`. In mgonzs13's, `AudioStamped` holds typed samples and describes itself. Both
interleave the channels, and stamp the first sample.
"""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.ros.common import Message, message_bytes, stamp_from_time

AUDIO = "audio_common_msgs/msg/AudioData"
STAMPED_AUDIO = "audio_common_msgs/msg/AudioDataStamped"
DESCRIBED_AUDIO = "audio_common_msgs/msg/AudioStamped"
AUDIO_INFO = "audio_common_msgs/msg/AudioInfo"

MAX_CHUNK_BYTES = 16 * 2**20
MAX_CHANNELS = 1024
COMPRESSED = "the audio is compressed, which destroys delays; set audio_capture's format to wave"

_RAW_CODINGS = ("", "wave", "wav", "pcm", "raw")
_FORMAT = re.compile(r"([SUF])(8|16|24|32|64)(_32|_3)?_?(LE|BE)?")
_ALIASES = {"FLOAT_": "F32", "FLOAT64_": "F64", "FLOAT": "F", "UINT": "U", "INT": "S"}
_CONTAINERS = (b"OggS\0", b"fLaC", b"ID3\3\0", b"ID3\4\0")
_MP3_KILOBITS = {
    True: (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
    False: (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
}
_TYPED_FIELDS = {"float32": "F32", "int32": "S32", "int16": "S16", "int8": "S8", "uint8": "U8"}


@dataclass(frozen=True)
class SampleFormat:
    """Signed (`S`), unsigned (`U`) or float (`F`) samples of `bits`, in `size` bytes each."""

    kind: str
    bits: int
    size: int
    big_endian: bool = False

    @classmethod
    def parse(cls, name: str) -> "SampleFormat":
        """Read a name as GStreamer (`S16LE`, `S24_32LE`), ALSA (`S24_3LE`) or NumPy spells it."""
        text = name.strip().upper()
        for alias, short in _ALIASES.items():
            text = text.replace(alias, short, 1) if text.startswith(alias) else text
        found = _FORMAT.fullmatch(text)
        bits = int(found[2]) if found else 0
        if not found or (bits < 32 if found[1] == "F" else bits > 32) or (found[3] and bits != 24):
            raise InputError(
                "the sample format is unknown; use S8, U8, S16LE, S24LE, S24_32LE, S32LE, F32LE, "
                "F64LE or their BE forms"
            )
        # GStreamer's S24LE is packed, while ALSA's S24_LE is padded.
        padded = found[3] == "_32" or text[1:] in ("24_LE", "24_BE")
        return cls(found[1], bits, 4 if padded else bits // 8, found[4] == "BE")

    def decode(self, data: Array) -> Array:
        """Return whole samples' bytes as float32, with 1 as full scale."""
        order = ">" if self.big_endian else "<"
        if self.kind == "F":
            with np.errstate(all="ignore"):
                return data.view(f"{order}f{self.size}").astype(np.float32)
        if self.size == 3:
            wide = np.zeros((len(data) // 3, 4), np.uint8)
            wide[:, int(self.big_endian) :][:, :3] = data.reshape(-1, 3)
            data = wide.ravel()
        words = data.view(f"{order}u{4 if self.size == 3 else self.size}").astype(np.uint32)
        # With the sample's top bit at the word's top, every width has the same sign and scale.
        words <<= np.uint32(32 - self.bits)
        if self.kind == "U":
            words ^= np.uint32(1 << 31)
        return words.view(np.int32).astype(np.float32) * np.float32(2.0**-31)


@dataclass(frozen=True)
class AudioFormat:
    """What raw bytes of audio mean. Zero or empty stands for not known."""

    sample_rate: int = 0
    channels: int = 0
    sample_format: str = ""
    compressed: bool = False


def format_from_info(info: Message) -> AudioFormat:
    """Return what an `AudioInfo` says."""
    if not hasattr(info, "sample_rate"):
        return AudioFormat(int(info.rate), int(info.channels))
    compressed = info.coding_format.strip().lower() not in _RAW_CODINGS
    return AudioFormat(int(info.sample_rate), int(info.channels), info.sample_format, compressed)


def samples_from_bytes(data: Message, audio_format: AudioFormat) -> Array:
    """Return interleaved audio as float32 (samples, channels), with 1 as full scale."""
    raw = message_bytes(data)
    if audio_format.compressed or _looks_compressed(raw):
        raise InputError(COMPRESSED)
    if not audio_format.sample_rate or not audio_format.channels:
        raise InputError(
            "the audio's format is not known yet; publish AudioInfo, or set sample_rate and "
            "channels"
        )
    return _decoded(raw, audio_format.sample_format or "S16LE", audio_format.channels)


class AudioChunk(NamedTuple):
    """One message's interleaved samples, as bytes."""

    data: Array
    stamp: int | None = None
    """None for a type without a header."""
    own_format: AudioFormat | None = None
    """None for a type that does not describe itself."""

    def samples(self, audio_format: AudioFormat) -> tuple[Array, int]:
        """Return the samples and their rate; see `samples_from_bytes`."""
        own = self.own_format
        if own is None:
            return samples_from_bytes(self.data, audio_format), audio_format.sample_rate
        if not len(self.data):
            return np.empty((0, 1), np.float32), own.sample_rate
        return _decoded(self.data, own.sample_format, own.channels), own.sample_rate


def _bare_chunk(audio: Message) -> AudioChunk:
    if not hasattr(audio, "data"):
        raise InputError(f"this AudioData does not describe itself; publish {DESCRIBED_AUDIO}")
    return AudioChunk(message_bytes(audio.data))


def _stamped_chunk(message: Message) -> AudioChunk:
    return _bare_chunk(message.audio)._replace(stamp=stamp_from_time(message.header.stamp))


def _described_chunk(message: Message) -> AudioChunk:
    fields = {field: getattr(message.audio.audio_data, f"{field}_data") for field in _TYPED_FIELDS}
    field = next((field for field, values in fields.items() if len(values)), "uint8")
    raw = np.ascontiguousarray(fields[field], np.dtype(field).newbyteorder("<")).view(np.uint8)
    own = replace(format_from_info(message.audio.info), sample_format=_TYPED_FIELDS[field])
    return AudioChunk(raw, stamp_from_time(message.header.stamp), own)


AUDIO_DECODERS = {
    STAMPED_AUDIO: _stamped_chunk,
    AUDIO: _bare_chunk,
    DESCRIBED_AUDIO: _described_chunk,
}


def _decoded(raw: Array, format_name: str, channels: int) -> Array:
    sample_format = SampleFormat.parse(format_name)
    if len(raw) > MAX_CHUNK_BYTES:
        raise InputError("the chunk of audio is larger than 16 MB; publish shorter chunks")
    if not 1 <= channels <= MAX_CHANNELS:
        raise InputError(f"the audio must have from 1 to {MAX_CHANNELS} channels")
    if len(raw) % (sample_format.size * channels):
        raise InputError(
            "the chunk holds no whole number of samples; check channels and sample_format"
        )
    return sample_format.decode(raw).reshape(-1, channels)


def _looks_compressed(raw: Array) -> bool:
    """Recognise MP3, which `audio_capture` sends unless told otherwise, and other containers."""
    start = raw[:5].tobytes()
    if start.startswith(_CONTAINERS):
        return True
    if len(start) < 5 or start[0] != 0xFF or start[1] & 0xE6 != 0xE2:
        return False
    version, kilobits, rate = start[1] >> 3 & 3, start[2] >> 4, start[2] >> 2 & 3
    if version == 1 or not 1 <= kilobits <= 14 or rate == 3:
        return False
    # Samples can spell a header by chance, but hardly one that also foretells the frame's end.
    bit_rate = 1000 * _MP3_KILOBITS[version == 3][kilobits - 1]
    sample_rate = (44_100, 48_000, 32_000)[rate] // (4, 0, 2, 1)[version]
    end = (144 if version == 3 else 72) * bit_rate // sample_rate + (start[2] >> 1 & 1)
    return end == len(raw) or raw[end : end + 2].tobytes() == start[:2]

"""One audio topic: its format, its clock, and the delays in it."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

from fusion_nodes.audiovisual.core.measurements import Delays
from fusion_nodes.audiovisual.front_ends.audio_clock import AudioClock, TimedChunk
from fusion_nodes.audiovisual.front_ends.audio_windows import AudioWindows
from fusion_nodes.audiovisual.gcc_phat import MAX_SAMPLE_RATE, DelayExtractor, DelayParameters
from fusion_nodes.audiovisual.io.audio_messages import (
    MAX_CHANNELS,
    AudioChunk,
    AudioFormat,
    SampleFormat,
)
from fusion_nodes.errors import InputError
from fusion_nodes.parameters import parameter
from fusion_nodes.ros.ports import InputParameters
from fusion_nodes.sensors.rig import Rig
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.streams.stamps import MAX_STAMP, SECOND, nanoseconds
from fusion_nodes.streams.status import OK, WARN, Status

_RATE_TOLERANCE = 0.05
_RATE_CHECKED_AFTER = 3.0
"""Seconds of audio."""
_LONGEST_BACKLOG = 2.0
"""Seconds of audio that a driver may hold, and send at once."""
TOO_FAST = (
    "more samples come than the stated format has; check sample_rate, channels and sample_format"
)


@dataclass(frozen=True)
class AudioInputParameters:
    info_topic: str = parameter("", "Topic of the AudioInfo that describes the audio.")
    sample_rate: int = parameter(
        0, "0: as AudioInfo says.", unit="Hz", minimum=0, maximum=MAX_SAMPLE_RATE
    )
    channels: int = parameter(
        0, "Channels in the audio. 0: as AudioInfo says.", minimum=0, maximum=MAX_CHANNELS
    )
    sample_format: str = parameter(
        "", "Such as S16LE, S24LE, S32LE or F32LE. Empty: as AudioInfo says, else S16LE."
    )


class AudioInput:
    """Turns the messages of one recorder, which carries `arrays`, into stamped delays."""

    def __init__(
        self,
        name: str,
        rig: Rig,
        arrays: Sequence[str],
        parameters: tuple[InputParameters, AudioInputParameters, DelayParameters],
        rejections: Rejections,
    ) -> None:
        self.name, self.arrays = name, arrays
        self._rig, self._rejections = rig, rejections
        self._timing, self._given, self._parameters = parameters
        if self._given.sample_format:
            try:
                SampleFormat.parse(self._given.sample_format)
            except InputError as error:
                raise InputError(f"parameter {name}.sample_format: {error}") from error
        # A rig or a rate that cannot work is refused at the start, not at the first chunk.
        rate, channels = self._given.sample_rate or 48_000, self._given.channels or MAX_CHANNELS
        DelayExtractor(rig, rate, channels, self._parameters, arrays)
        self._info = AudioFormat()
        self.reset()

    def reset(self) -> None:
        self._shape = (0, 0)
        self._stream: tuple[AudioClock, AudioWindows] | None = None
        self._last_header: int | None = None
        self._last_window = -1

    def describe(self, info: AudioFormat) -> None:
        """Take what an `AudioInfo` says."""
        self._info = info

    def add(self, chunk: AudioChunk, arrival: int | None) -> list[tuple[int, Delays]]:
        """Take a chunk of audio, and return the delays of the windows that are now complete."""
        given = self._given
        known = AudioFormat(given.sample_rate, given.channels, given.sample_format)
        overrides = {key: value for key, value in vars(known).items() if value}
        audio_format = dataclasses.replace(self._info, **overrides)
        samples, rate = chunk.samples(audio_format)
        if not len(samples):
            return []
        header = None if chunk.stamp is None else self._header_stamp(chunk.stamp, arrival)
        if self._stream is None or self._shape != (rate, samples.shape[1]):
            extractor = DelayExtractor(
                self._rig, rate, samples.shape[1], self._parameters, self.arrays
            )
            self._stream = AudioClock(rate), AudioWindows(extractor, self._rejections, self.name)
            self._shape = (rate, samples.shape[1])
        self._last_header = seen = header
        if arrival is not None and (header is None or self._timing.stamp_by_arrival):
            seen = arrival - nanoseconds(len(samples) / rate)
        clock, windows = self._stream
        chunks, surplus = clock.add(samples, seen), 1 - rate / max(clock.apparent_rate, 1.0)
        # Loss explains too few samples, but nothing explains too many: every delay would be wrong.
        if surplus > _RATE_TOLERANCE and clock.lead > _LONGEST_BACKLOG:
            raise InputError(TOO_FAST)
        return self._delays(windows, chunks)

    def flush(self) -> list[tuple[int, Delays]]:
        """Return the delays in the chunks that are still held."""
        return self._delays(self._stream[1], self._stream[0].flush()) if self._stream else []

    def status(self) -> Status:
        name = f"{self.name} clock"
        if self._stream is None:
            return Status(name, OK, "no audio yet")
        clock, (rate, channels) = self._stream[0], self._shape
        values = {"gaps": str(clock.gaps), "lost (s)": f"{clock.lost:.3f}"}
        if clock.counted > _RATE_CHECKED_AFTER and (
            abs(clock.apparent_rate / rate - 1) > _RATE_TOLERANCE
        ):
            advice = "chunks are being lost, or sample_rate, channels or sample_format is wrong"
            found = f"samples have come at {clock.apparent_rate:.0f} Hz, not {rate}"
            return Status(name, WARN, f"{found}: {advice}", values)
        return Status(name, OK, f"{channels} channels at {rate} Hz", values)

    def _header_stamp(self, stamp: int, arrival: int | None) -> int | None:
        if stamp == 0 and (self._last_header == 0 or (arrival or 0) > SECOND):
            return None
        last = self._last_header
        if last is not None and 0 <= last - stamp < SECOND and not self._timing.stamp_by_arrival:
            raise InputError(
                "the chunk's stamp is repeated or out of order; correct the driver, "
                "or set stamp_by_arrival"
            )
        return stamp

    def _delays(self, windows: AudioWindows, chunks: list[TimedChunk]) -> list[tuple[int, Delays]]:
        results = []
        for chunk in chunks:
            if chunk.rewound:
                windows.extractor.reset()
                self._last_window = -1
            if chunk.gap:
                windows.mark_gap()
            start = chunk.stamp + nanoseconds(self._timing.time_offset)
            for stamp, delays in windows.add(chunk.samples, start):
                if self._last_window < stamp <= MAX_STAMP:
                    self._last_window = stamp
                    results.append((stamp, delays))
                else:
                    reason = "the clock stepped back or out of range, which cost a window"
                    self._rejections.add(self.name, reason)
        return results

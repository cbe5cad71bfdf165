"""Multichannel audio in, delays between microphones out."""

from dataclasses import dataclass

import numpy as np

from fusion_nodes.audiovisual.core.measurements import Delays
from fusion_nodes.audiovisual.front_ends.audio_input import AudioInput, AudioInputParameters
from fusion_nodes.audiovisual.front_ends.playback import PlaybackTimes
from fusion_nodes.audiovisual.gcc_phat import DelayParameters
from fusion_nodes.audiovisual.io.audio_messages import (
    AUDIO_DECODERS,
    AUDIO_INFO,
    AudioChunk,
    AudioFormat,
    format_from_info,
)
from fusion_nodes.audiovisual.io.delay_messages import DELAYS, delays_to_message
from fusion_nodes.errors import InputError
from fusion_nodes.files.rig_file import read_rig
from fusion_nodes.parameters import Settings, parameter
from fusion_nodes.resources import resolve_path
from fusion_nodes.ros.common import Factory, Message
from fusion_nodes.ros.pipeline import Pipeline, Result, Results
from fusion_nodes.ros.ports import Input, Output, side_input
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.streams.stamps import nanoseconds
from fusion_nodes.streams.status import Status
from fusion_nodes.streams.timeline import Item
from fusion_nodes.streams.transforms import TransformBuffer

_WAITING_CHUNKS = 1000


@dataclass(frozen=True)
class DelayExtractorParameters:
    rig: str = parameter("", "Rig file with the microphones' places and channels.")
    arrays: tuple[str, ...] = parameter((), "The rig's arrays that this node serves. Empty: all.")
    topic_per_array: bool = parameter(
        False, "Each array has its own clock and its own topic, NAME/audio, in place of audio."
    )


@dataclass(frozen=True)
class PlaybackParameters:
    """What the robot plays, for an array that has no `playback_channel`."""

    topic: str = parameter(
        "", "Audio that the robot plays, or a Bool that is true meanwhile. Nobody is heard then."
    )
    sample_rate: int = parameter(16_000, "Of the playback.", unit="Hz", minimum=1)
    channels: int = parameter(1, "Of the playback.", minimum=1)
    sample_format: str = parameter("S16LE", "Of the playback, unless its type describes itself.")


class DelayExtractorPipeline(Pipeline):
    """Publishes `ARRAY/delays` for every window. A pair across arrays goes with its first."""

    node_name = "delay_extractor"

    def __init__(
        self, settings: Settings, rejections: Rejections, transforms: TransformBuffer
    ) -> None:
        super().__init__(settings, rejections, transforms)
        self.parameters = settings.read(DelayExtractorParameters)
        if not self.parameters.rig:
            raise InputError("no rig is named: set the parameter rig to your rig file")
        self.rig = read_rig(resolve_path(self.parameters.rig), need_poses=False)
        arrays = list(dict.fromkeys(self.parameters.arrays or self.rig.arrays))
        if not arrays:
            raise InputError(
                f"{self.parameters.rig}: has no arrays, so there are no delays to take"
            )
        delay_parameters = settings.read(DelayParameters)
        self._recorders: dict[str, AudioInput] = {}
        if self.parameters.topic_per_array:
            for array in arrays:
                self._add_recorder(array, f"{array}/", [array], delay_parameters)
        else:
            self._add_recorder("audio", "", arrays, delay_parameters)
        self._playback, self._played = (
            PlaybackTimes(),
            settings.read(PlaybackParameters, "playback"),
        )
        if self._played.topic:
            decoders = {**AUDIO_DECODERS, "std_msgs/msg/Bool": lambda message: bool(message.data)}
            self.inputs.append(side_input("playback", self._played.topic, decoders))
        self._output_of = {array: Output(f"{array}/delays", DELAYS, _encode) for array in arrays}
        self.outputs = list(self._output_of.values())

    def _add_recorder(
        self, name: str, prefix: str, arrays: list[str], delay_parameters: DelayParameters
    ) -> None:
        timing, decoders = self.read_sensor(name, f"{prefix}audio", AUDIO_DECODERS)
        given = self.settings.read(AudioInputParameters, name, info_topic=f"{prefix}audio_info")
        parameters = timing, given, delay_parameters
        self._recorders[name] = AudioInput(name, self.rig, arrays, parameters, self.rejections)
        # The recorder times its chunks by counting samples, so they are not stamped here.
        self.inputs.append(
            Input(name, timing.topic, decoders, ordered=False, depth=_WAITING_CHUNKS)
        )
        if given.info_topic:
            info = {AUDIO_INFO: format_from_info}
            self.inputs.append(side_input(f"{name} info", given.info_topic, info))

    def take(self, item: Item) -> Results:
        if recorder := self._recorders.get(item.input):
            yield from self._results(recorder, recorder.add(item.data, item.arrival))
        elif item.input == "playback":
            self._note_playback(item.data, item.arrival or 0)
        else:
            self._recorders[item.input.removesuffix(" info")].describe(item.data)

    def finish(self) -> Results:
        for recorder in self._recorders.values():
            yield from self._results(recorder, recorder.flush())

    def _note_playback(self, played: AudioChunk | bool, arrival: int) -> None:
        if isinstance(played, bool):
            self._playback.add_state(played, arrival)
        else:
            given = self._played
            audio_format = AudioFormat(given.sample_rate, given.channels, given.sample_format)
            self._playback.add_audio(*played.samples(audio_format), arrival)

    def _results(self, recorder: AudioInput, windows: list[tuple[int, Delays]]) -> Results:
        for stamp, heard in windows:
            half = nanoseconds(heard.window / 2)
            is_own = self._playback.overlaps(stamp - half, stamp + half)
            delays = Delays.empty(heard.window) if is_own else heard
            parts, silence = delays.by_array(self.rig), delays.select(np.zeros(0, int))
            for array in recorder.arrays:
                own = parts.get(array, silence)
                yield Result(self._output_of[array], stamp, self.rig.frame_id, own)

    def reset(self) -> None:
        self._playback = PlaybackTimes()
        for recorder in self._recorders.values():
            recorder.reset()

    def statuses(self) -> list[Status]:
        return [recorder.status() for recorder in self._recorders.values()]


def _encode(factory: Factory, stamp: int, frame: str, delays: Delays) -> Message:
    return delays_to_message(factory, delays, stamp, frame)

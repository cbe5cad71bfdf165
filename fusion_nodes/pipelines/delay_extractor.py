"""Multichannel audio in, delays between microphones out."""

from dataclasses import dataclass

import numpy as np

from fusion_nodes.audiovisual.gcc_phat import DelayParameters
from fusion_nodes.audiovisual.measurements import Delays
from fusion_nodes.errors import InputError
from fusion_nodes.files.rig_file import read_rig
from fusion_nodes.messages.audio import AUDIO, AUDIO_INFO, DESCRIBED_AUDIO, STAMPED_AUDIO
from fusion_nodes.messages.common import Factory, Message
from fusion_nodes.messages.delays import DELAYS, delays_to_message
from fusion_nodes.parameters import Settings, parameter
from fusion_nodes.pipelines.audio_input import AudioInput, AudioInputParameters
from fusion_nodes.pipelines.base import Pipeline, Published
from fusion_nodes.pipelines.ports import Input
from fusion_nodes.resources import EXAMPLE_RIG, resolve_path
from fusion_nodes.streams.status import WARN, Status

_WAITING_CHUNKS = 1000


@dataclass(frozen=True)
class DelayExtractorParameters:
    rig: str = parameter(EXAMPLE_RIG, "Rig file with the microphones' places and channels.")
    arrays: tuple[str, ...] = parameter((), "The rig's arrays that this node serves. Empty: all.")
    topic_per_array: bool = parameter(
        False, "Each array has its own clock and its own topic, NAME/audio, in place of audio."
    )


class DelayExtractorPipeline(Pipeline):
    """Publishes `ARRAY/delays` for every window. A pair across arrays goes with its first."""

    node_name = "delay_extractor"

    def __init__(self, settings: Settings, factory: Factory) -> None:
        super().__init__(settings, factory)
        self.parameters = settings.read(DelayExtractorParameters)
        self.rig = read_rig(resolve_path(self.parameters.rig), need_poses=False)
        arrays = list(dict.fromkeys(self.parameters.arrays or self.rig.arrays))
        if not arrays:
            raise InputError(
                f"{self.parameters.rig}: has no arrays, so there are no delays to take"
            )
        delay_parameters = settings.read(DelayParameters)
        self._recorders: list[AudioInput] = []
        if self.parameters.topic_per_array:
            for array in arrays:
                self._add_recorder(array, f"{array}/", [array], delay_parameters)
        else:
            self._add_recorder("audio", "", arrays, delay_parameters)
        for array in arrays:
            self.add_output(f"{array}/delays", DELAYS)

    def _add_recorder(
        self, name: str, prefix: str, arrays: list[str], delay_parameters: DelayParameters
    ) -> None:
        accepted = (STAMPED_AUDIO, AUDIO, DESCRIBED_AUDIO)
        timing, types = self.read_input(name, f"{prefix}audio", accepted)
        given = self.settings.read(AudioInputParameters, name, info_topic=f"{prefix}audio_info")
        parameters = timing, given, delay_parameters
        recorder = AudioInput(name, self.rig, arrays, parameters, self.rejections)
        self._recorders.append(recorder)

        def on_audio(message: Message, type_name: str) -> None:
            self._send(recorder, recorder.add(message, type_name, self.now))

        def on_info(message: Message, _: str) -> None:
            recorder.describe(message)

        self.add_input(Input(name, timing.topic, types, on_audio, depth=_WAITING_CHUNKS))
        if given.info_topic:
            info = f"{name} info", given.info_topic, (AUDIO_INFO,)
            self.add_input(Input(*info, on_info, required=False, perishable=False))

    def _send(self, recorder: AudioInput, windows: list[tuple[int, Delays]]) -> None:
        for stamp, delays in windows:
            owners = np.array([self.rig.array_of[first] for first, _ in delays.pairs], dtype=object)
            for array in recorder.arrays:
                own = delays.select(np.flatnonzero(owners == array))
                message = delays_to_message(self.factory, own, stamp, self.rig.frame_id)
                self.publish(f"{array}/delays", message)

    def flush(self) -> Published:
        for recorder in self._recorders:
            self._send(recorder, recorder.flush())
        return super().flush()

    def reset(self) -> None:
        for recorder in self._recorders:
            recorder.reset()

    def statuses(self) -> list[Status]:
        statuses = [recorder.status() for recorder in self._recorders]
        if self.parameters.rig == EXAMPLE_RIG:
            statuses.append(Status("rig", WARN, "using the example rig; set rig to your own file"))
        return statuses

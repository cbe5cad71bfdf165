"""Delays to and from `TimeDelayArray`."""

import numpy as np

from fusion_nodes.audiovisual.core.measurements import MAX_DELAYS, Delays
from fusion_nodes.audiovisual.core.screening import TOO_MANY_DELAYS
from fusion_nodes.errors import InputError
from fusion_nodes.ros.common import (
    Factory,
    Message,
    duration_message,
    floats,
    header_message,
    stamp_from_time,
)
from fusion_nodes.streams.stamps import nanoseconds, seconds

DELAYS = "fusion_nodes/msg/TimeDelayArray"


def delays_to_message(factory: Factory, delays: Delays, stamp: int, frame_id: str) -> Message:
    item = factory("fusion_nodes/msg/TimeDelay")
    columns = floats(delays.delays), floats(delays.variances), floats(delays.peaks)
    return factory(DELAYS)(
        header=header_message(factory, stamp, frame_id),
        window=duration_message(factory, nanoseconds(delays.window)),
        steady=bool(delays.steady),
        delays=[
            item(mic_a=a, mic_b=b, delay=delay, variance=variance, peak=peak)
            for (a, b), delay, variance, peak in zip(delays.pairs, *columns, strict=True)
        ],
    )


def delays_from_message(message: Message) -> Delays:
    items = message.delays
    if len(items) > MAX_DELAYS:
        raise InputError(TOO_MANY_DELAYS)
    values = np.array([(item.delay, item.variance, item.peak) for item in items], dtype=float)
    delays, variances, peaks = values.reshape(-1, 3).T
    pairs = tuple((item.mic_a, item.mic_b) for item in items)
    window = seconds(stamp_from_time(message.window))
    return Delays(pairs, delays, variances, peaks, window, bool(message.steady))

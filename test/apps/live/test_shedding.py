"""Overload, on a simulated clock."""

from collections import deque

import pytest

from fusion_nodes.apps.live.shedding import Shedder, Waiting
from fusion_nodes.ros.cdr import serialise
from fusion_nodes.ros.ports import Input, InputParameters
from test.apps.live.scenes import START, cars

MS = 1_000_000


class Queue:
    def __init__(self, latency, offset=0.0):
        self.port = Input("a", "a", {}, InputParameters(time_offset=offset))
        self.waiting, self.latency, self.sent, self.taken = deque(), latency, 0, []

    def receive(self, now, period):
        while (received := START + self.sent * period + self.latency) <= now:
            stamp = START + self.sent * period - self.port.time_offset
            self.waiting.append(Waiting(received, str(self.sent), serialise(cars(stamp))))
            self.sent += 1

    def drop(self):
        self.waiting.popleft()


@pytest.mark.parametrize("period", [16 * MS, 4 * MS])
@pytest.mark.parametrize(("latency", "offset"), [(MS // 10, 0.0), (60 * MS, 0.0), (MS, -50.0)])
def test_both_sensors_keep_the_same_steps_and_nothing_waits_too_long(period, latency, offset):
    """Decoding takes 5 ms, and the second sensor's message closes a step of 20 ms."""
    first, second = queues = Queue(0), Queue(latency, offset)
    shedder, now = Shedder(), START
    while now < START + 6000 * MS:
        for queue in queues:
            queue.receive(now, period)
        shedder.shed(queues, now, 1000 * MS)
        if filled := [queue for queue in queues if queue.waiting]:
            queue = min(filled, key=lambda queue: queue.waiting[0].received)
            assert now - queue.waiting[0].received <= 1000 * MS
            shedder.note_handed_on(queue)
            queue.taken.append(queue.waiting.popleft().type)
            now += 20 * MS * (queue is second)
        now += 5 * MS
    assert 150 < len(second.taken) < 0.6 * second.sent
    assert first.taken[: len(second.taken)] == second.taken

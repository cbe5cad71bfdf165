"""The fuser's output at a rate, over DDS."""

import statistics
import time

from fusion_nodes.ros.common import stamp_from_time
from fusion_nodes.ros.plain import plain_factory
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.tracks.io.messages import tracks_to_message
from test.apps.live.scenes import TRAFFIC, stamp_of
from test.tracks.scenes import car

DELAYS = {"sensor_a": 0, "sensor_b": 28 * SECOND // 100}


def test_lists_come_at_the_rate_and_wait_for_no_late_sensor(network):
    output = TRAFFIC.listen(network)
    network.start("track_fuser", {"rate": 20.0})

    def send():
        for sensor, delay in DELAYS.items():
            message = tracks_to_message(plain_factory, time.time_ns() - delay, "base_link", car())
            network.publish(f"{sensor}/tracks", message)
        time.sleep(0.03)

    def with_both():
        return [each for each in output if each.tracks and len(each.tracks[0].sources) == 2]

    network.wait(lambda: len(with_both()) >= 30, meanwhile=send)
    lists = with_both()
    assert {stamp_of(each) % (SECOND // 20) for each in lists} == {0}
    assert {track.id for each in lists for track in each.tracks} == {"1"}
    prompt = [stamp_of(each) - stamp_from_time(each.tracks[0].sources[0].stamp) for each in lists]
    assert 0 <= statistics.median(prompt) < DELAYS["sensor_b"] / 2

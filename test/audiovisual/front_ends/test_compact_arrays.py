"""Several talkers, the robot's own voice, interference and faulty channels, at a ReSpeaker."""

import dataclasses
import functools

import numpy as np
import pytest

from fusion_nodes.audiovisual.front_ends.audio_windows import AudioWindows
from fusion_nodes.audiovisual.gcc_phat import DelayExtractor
from fusion_nodes.audiovisual.io.audio_messages import AUDIO, STAMPED_AUDIO
from fusion_nodes.audiovisual.simulation.sound import record, speech
from fusion_nodes.errors import InputError
from fusion_nodes.files.rig_file import read_rig, write_rig
from fusion_nodes.ros.plain import plain_factory as factory
from fusion_nodes.sensors.array_presets import PRESETS
from fusion_nodes.streams.rejections import Rejections
from test.audiovisual.front_ends.test_delay_extractor import MS, START, stamped, summary, unstamped
from test.audiovisual.sounds import LOUDSPEAKER, RATE, TABLE, TALKERS, talking
from test.support.driver import Driven

pytestmark = pytest.mark.filterwarnings("error")


def with_array(**changes):
    array = dataclasses.replace(TABLE.arrays["mic"], **changes)
    return dataclasses.replace(TABLE, arrays={"mic": array})


def heard(rig, sound, places=TALKERS):
    """How many sounds come from each place, how many from elsewhere, and what was remarked."""
    rejections = Rejections()
    windows = AudioWindows(DelayExtractor(rig, RATE, sound.shape[1]), rejections, "card")
    counts = np.zeros(len(places) + 1, int)
    for _, delays in windows.add(sound, 0):
        size = len(set(delays.pairs)) or 1
        for rows in np.arange(len(delays)).reshape(-1, size):
            own = delays.select(rows)
            errors = np.abs(TABLE.delays(places, own.pairs) - own.delays).max(axis=1)
            counts[errors.argmin() if errors.min() < 4e-5 else -1] += 1
    return counts[:-1], counts[-1], "\n".join(rejections.lines())


@pytest.mark.parametrize("count", [1, 2, 3])
def test_each_of_several_talkers_gives_delays_of_its_own(count):
    found, strays, remarks = heard(TABLE, sum(talking(who) for who in range(count)))
    assert (found[:count] >= 4).all() and not found[count:].any()
    assert strays <= 0.15 * found.sum() and not remarks


@functools.cache
def robot():
    played = speech(2.0, RATE, np.random.default_rng(9))
    sound = np.pad(3 * record(TABLE, played, RATE, LOUDSPEAKER, 0.3), ((0, 0), (0, 1)))
    sound[:, 5] = np.roll(played, -100)
    return sound


def test_the_playback_is_no_sound_but_a_talker_after_it_is():
    sound, places = np.vstack([robot(), talking(0)]), [LOUDSPEAKER, TALKERS[0]]
    assert heard(TABLE, sound, places)[0][0] > 20
    (own, talker), strays, _ = heard(with_array(playback_channel=5), sound, places)
    assert own == 0 and talker > 20 and strays < 4


def test_somebody_can_talk_over_the_robot():
    sound = np.vstack([robot(), robot() + 3 * talking(0)])
    (own, talker), _, _ = heard(with_array(playback_channel=5), sound, [LOUDSPEAKER, TALKERS[0]])
    assert own == 0 and talker >= 5


@pytest.mark.parametrize("as_flag", [False, True])
def test_nothing_is_heard_while_a_topic_says_that_the_robot_plays(tmp_path, as_flag):
    write_rig(TABLE, tmp_path / "rig.yaml")
    given = {"audio.sample_rate": RATE, "audio.channels": 6, "playback.topic": "voice"}
    node = Driven("delay_extractor", {"rig": str(tmp_path / "rig.yaml"), **given})
    if as_flag:
        for playing, time in ((True, 0), (False, 2000)):
            kind = "std_msgs/msg/Bool"
            node.receive("voice", factory(kind)(data=playing), kind, START + time * MS)
    else:
        for half in np.split(robot()[:, 5], 2):
            node.receive("voice", unstamped(half), AUDIO, START)
    message = stamped(np.vstack([robot(), talking(0)]), START)
    windows = summary(node.receive("audio", message, STAMPED_AUDIO), "mic/delays")
    assert not any(delays for _, delays in windows[:50])
    assert sum(bool(delays) for _, delays in windows[50:]) > 15


@pytest.mark.parametrize("upright", [False, True])
@pytest.mark.parametrize("size", [1, 5])
def test_noise_on_all_channels_at_once_is_no_sound(upright, size):
    offsets = size * (TABLE.arrays["mic"].positions - TABLE.arrays["mic"].centre)
    rig = with_array(positions=offsets[:, ::-1] if upright else offsets)
    random = np.random.default_rng(0)
    buzz = speech(2.0, RATE, random)[:, None] + random.normal(0, 1e-4, (2 * RATE, 6))
    found, strays, _ = heard(rig, buzz)
    assert found.sum() + strays <= 1


def test_a_rig_that_counts_the_processed_channel_as_a_microphone_is_put_right():
    found, strays, remarks = heard(with_array(channels=(0, 1, 2, 3)), talking(0))
    assert "channel 0 is no raw microphone" in remarks and "channels 1, 2, 3, 4" in remarks
    assert found[0] > 20 and strays < 6


@pytest.mark.parametrize(("gain", "words"), [(0, "is dead"), (1e-3, "is dead"), (-1, "is no raw")])
def test_a_dead_or_inverted_channel_is_named_and_left_out(gain, words):
    found, strays, remarks = heard(TABLE, talking(0) * [1, 1, 1, gain, 1, 1])
    assert f"channel 3 {words}" in remarks
    assert found[0] > 15 and strays < 8


def test_channels_out_of_order_are_named_and_give_no_delays():
    sound = np.vstack([talking(1), talking(1)])[:, [0, 2, 1, 3, 4, 5]]
    rejections = Rejections()
    windows = AudioWindows(DelayExtractor(TABLE, RATE, 6), rejections, "card").add(sound, 0)
    assert "channels 1, 2" in rejections.lines()[0] and "out of order" in rejections.lines()[0]
    assert not any(len(delays) for _, delays in windows[50:])


def test_copies_of_one_channel_are_named():
    assert "copies of each other" in heard(TABLE, talking(0)[:, [1] * 6])[2]


@pytest.mark.parametrize("preset", PRESETS)
def test_a_preset_is_placed_by_its_pose_and_hears_a_talker(tmp_path, preset):
    path = tmp_path / "rig.yaml"
    pose = "position: [2, 2, 0.8], roll_pitch_yaw: [0, 0, 1.5707963]"
    path.write_text(f"arrays: {{head: {{preset: {preset}, {pose}}}}}")
    rig = read_rig(path)
    array, (x, y) = rig.arrays["head"], PRESETS[preset].places[1]
    assert rig.microphones["head_1"] == pytest.approx([2 - y, 2 + x, 0.8])
    write_rig(rig, tmp_path / "again.yaml")
    assert (
        read_rig(tmp_path / "again.yaml").arrays["head"].playback_channel == array.playback_channel
    )
    sound = record(rig, speech(0.6, RATE, np.random.default_rng(0)), RATE, TALKERS[0])
    windows = AudioWindows(DelayExtractor(rig, RATE, 8), Rejections(), "")
    last = [d for _, d in windows.add(np.pad(sound, ((0, 0), (0, 8)))[:, :8], 0) if len(d)][-1]
    assert last.delays == pytest.approx(rig.delays(TALKERS[0], last.pairs), abs=3e-6)


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ("preset: respeaker", "respeaker_usb"),
        ("preset: uma_8, playback_channel: 2", "microphone's"),
    ],
)
def test_a_bad_array_is_refused(tmp_path, entry, words):
    (tmp_path / "rig.yaml").write_text(f"arrays: {{head: {{{entry}}}}}")
    with pytest.raises(InputError, match=words):
        read_rig(tmp_path / "rig.yaml")

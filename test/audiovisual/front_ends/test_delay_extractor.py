import array
import contextlib
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fusion_nodes.audiovisual.io.audio_messages import (
    AUDIO,
    AUDIO_INFO,
    DESCRIBED_AUDIO,
    STAMPED_AUDIO,
    AudioFormat,
    samples_from_bytes,
)
from fusion_nodes.audiovisual.simulation.recorder import chunk_times
from fusion_nodes.audiovisual.simulation.room import paper_rig
from fusion_nodes.audiovisual.simulation.sound import record, speech
from fusion_nodes.errors import InputError
from fusion_nodes.files.rig_file import write_rig
from fusion_nodes.ros.common import header_message, stamp_from_time
from fusion_nodes.ros.plain import plain_factory as factory
from fusion_nodes.streams.status import WARN
from test.audiovisual.sounds import motor
from test.support.driver import Driven

pytestmark = pytest.mark.filterwarnings("error")
RIG, RATE, SOURCE, MS = paper_rig(), 16_000, (3.0, 4.0, 1.5), 1_000_000
SOUND = record(RIG, np.random.default_rng(0).normal(0, 0.1, RATE), RATE, SOURCE)
FORMAT = {"audio.sample_rate": RATE, "audio.channels": 6}
START = 1_700_000_000_000 * MS


@pytest.fixture(scope="module")
def rig_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("rig") / "rig.yaml"
    write_rig(RIG, path)
    return str(path)


def extractor(rig_file, given=FORMAT):
    return Driven("delay_extractor", {"rig": rig_file, **given})


def unstamped(samples):
    data = samples if isinstance(samples, bytes) else (samples * 32767).astype("<i2").tobytes()
    return factory(AUDIO)(data=array.array("B", data))


def stamped(samples, stamp):
    return factory(STAMPED_AUDIO)(
        header=header_message(factory, stamp, ""), audio=unstamped(samples)
    )


def play(pipeline, sound, size=400, start=START):
    return [
        published
        for first in range(0, len(sound), size)
        for published in pipeline.receive(
            "audio", stamped(sound[first : first + size], start + first * 62_500), STAMPED_AUDIO
        )
    ]


def summary(published, topic="front/delays"):
    return [
        (stamp_from_time(message.header.stamp), [each.delay for each in message.delays])
        for name, message in published
        if name == topic
    ]


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("U8", "c0 40"),
        ("S8", "40 c0"),
        ("S16LE", "0040 00c0"),
        ("s16_le", "0040 00c0"),
        ("int16", "0040 00c0"),
        ("S16BE", "4000 c000"),
        ("U16LE", "00c0 0040"),
        ("S24LE", "000040 0000c0"),
        ("S24_3LE", "000040 0000c0"),
        ("S24BE", "400000 c00000"),
        ("S24_32LE", "00004000 0000c0ff"),
        ("S24_LE", "00004000 0000c000"),
        ("S32LE", "00000040 000000c0"),
        ("F32LE", "0000003f 000000bf"),
        ("FLOAT_LE", "0000003f 000000bf"),
        ("float32", "0000003f 000000bf"),
        ("F32BE", "3f000000 bf000000"),
        ("F64LE", "000000000000e03f 000000000000e0bf"),
    ],
)
def test_sample_formats(name, data):
    assert samples_from_bytes(bytes.fromhex(data), AudioFormat(RATE, 2, name)).tolist() == [
        [0.5, -0.5]
    ]


@given(
    st.binary(max_size=64),
    st.from_regex(r"[SUF](8|16|24|32|64)(_32|_3)?_?(LE|BE)?", fullmatch=True) | st.text(max_size=6),
    st.integers(0, 3),
)
def test_any_bytes_give_samples_or_a_reason(data, name, channels):
    with contextlib.suppress(InputError):
        assert samples_from_bytes(data, AudioFormat(RATE, channels, name)).shape[1] == channels


@pytest.mark.parametrize("size", [37, 640, 5000])
def test_each_array_gets_its_delays_at_the_windows_middles(rig_file, size):
    published = play(extractor(rig_file), SOUND, size)
    for name, microphones in RIG.arrays.items():
        stamps, delays = zip(*summary(published, f"{name}/delays"), strict=True)
        assert stamps == tuple(START + (20 + 40 * index) * MS for index in range(25))
        assert np.abs(delays - RIG.delays(SOURCE, microphones.pairs)).max() < 5e-6
    assert stamp_from_time(published[0][1].window) == 40 * MS


def test_silence_is_published_as_empty_arrays(rig_file):
    assert [delays for _, delays in summary(play(extractor(rig_file), 0 * SOUND))] == [[]] * 25


def test_format_comes_from_audio_info(rig_file):
    pipeline = extractor(rig_file, {})
    assert play(pipeline, SOUND) == [] and "AudioInfo" in pipeline.rejections.lines()[0]
    info = factory(AUDIO_INFO)(
        channels=6, sample_rate=RATE, sample_format="S16LE", coding_format="wave"
    )
    pipeline.receive("audio_info", info)
    assert summary(play(pipeline, SOUND)) == summary(play(extractor(rig_file), SOUND))


def test_compressed_audio_is_refused_with_or_without_audio_info(rig_file):
    told, untold = extractor(rig_file), extractor(rig_file)
    told.receive(
        "audio_info", factory(AUDIO_INFO)(channels=6, sample_rate=RATE, coding_format="mp3")
    )
    assert play(told, SOUND) == []
    # One frame of MPEG-2 layer III at 160 kbit/s and 16 kHz, which is a whole number of samples.
    untold.receive("audio", unstamped(b"\xff\xf3\xe8\xc4".ljust(720, b"U")), AUDIO, START)
    assert all("compressed" in pipeline.rejections.lines()[0] for pipeline in (told, untold))


def test_audio_that_describes_itself(rig_file):
    empty = {f"{kind}_data": [] for kind in ("int32", "int16", "int8", "uint8")}
    data = SimpleNamespace(float32_data=array.array("f", SOUND.ravel()), **empty)
    audio = SimpleNamespace(audio_data=data, info=SimpleNamespace(rate=RATE, channels=6))
    message = SimpleNamespace(header=header_message(factory, START, ""), audio=audio)
    found = summary(extractor(rig_file, {}).receive("audio", message, DESCRIBED_AUDIO))
    assert len(found) == 25
    assert found[-1][1] == pytest.approx(RIG.delays(SOURCE, RIG.arrays["front"].pairs), abs=5e-6)


def test_bad_chunks_leave_the_result_as_it_was(rig_file):
    pipeline = extractor(rig_file)
    published = play(pipeline, SOUND[:8000])
    for bad in (stamped(b"odd", START + 500 * MS), stamped(SOUND[:400], START + 475 * MS)):
        published += pipeline.receive("audio", bad, STAMPED_AUDIO)
    published += play(pipeline, SOUND[8000:], start=START + 500 * MS)
    assert summary(published) == summary(play(extractor(rig_file), SOUND))
    assert len(pipeline.rejections.lines()) == 2


def test_looping_bag_gives_the_same_twice(rig_file):
    pipeline, sound = extractor(rig_file), np.tile(SOUND, (2, 1))
    assert summary(play(pipeline, sound)) == summary(play(pipeline, sound))


@pytest.mark.parametrize("with_stamps", [False, True])
def test_arrays_on_their_own_clocks_stay_on_time(rig_file, with_stamps):
    given = {"topic_per_array": True, "cross_array_spacing": 100.0}
    for name in RIG.arrays:
        given |= {
            f"{name}.sample_rate": RATE,
            f"{name}.channels": 3,
            f"{name}.stamp_by_arrival": True,
        }
    pipeline = extractor(rig_file, given)
    # Only the last chunk has sound, so its delays show where the clock has got to.
    for seed, (name, drift) in enumerate((("front", 4e-4), ("side", -1e-4))):
        chunks = list(chunk_times(12, 0.04, drift=drift, lost=0.03, jitter=0.002, seed=seed))
        published, sound = [], SOUND[1000:2280, list(RIG.arrays[name].channels)]
        for index, _, arrival in chunks:
            samples = sound if index == chunks[-1][0] else 0 * sound[:640]
            arrival += (len(samples) - 640) * 62_500
            message = stamped(samples, (index + 1) * 40 * MS) if with_stamps else unstamped(samples)
            kind = STAMPED_AUDIO if with_stamps else AUDIO
            published += pipeline.receive(f"{name}/audio", message, kind, arrival)
        stamp, delays = summary(published + pipeline.flush(), f"{name}/delays")[-1]
        assert abs(stamp - chunks[-1][1] - 60 * MS) < 20 * MS
        assert delays == pytest.approx(RIG.delays(SOURCE, RIG.arrays[name].pairs), abs=5e-6)


def test_wrong_sample_rate_is_pointed_out_and_gives_no_delays(rig_file):
    pipeline = extractor(rig_file)
    for index in range(100):
        pipeline.receive("audio", unstamped(0 * SOUND[:960]), AUDIO, START + index * 20 * MS)
    status = pipeline.statuses()[0]
    assert status.level == WARN and "not 16000" in status.message
    assert float(status.message.split()[4]) == pytest.approx(48_000, rel=0.03)
    assert not pipeline.receive("audio", unstamped(SOUND[:960]), AUDIO, START + 2000 * MS)
    assert "more samples come than" in pipeline.rejections.lines()[-1]


def test_a_backlog_at_the_start_is_not_taken_for_a_wrong_rate_for_long(rig_file):
    pipeline, chunk = extractor(rig_file), unstamped(0 * SOUND[:3200])
    counts = [
        len(pipeline.receive("audio", chunk, AUDIO, START + max(end, 4000) * MS))
        for end in range(200, 10_000, 200)
    ]
    assert counts[-10:] == [10] * 10 and pipeline.statuses()[0].level != WARN


def test_an_old_lead_does_not_make_a_drop_in_latency_a_wrong_rate(rig_file):
    """A fast sound card gains such a lead within hours; here a backlog gives it at once."""
    pipeline, chunk = extractor(rig_file), unstamped(0 * SOUND[:3200])
    arrivals = [max(end, 4000) - 400 * (end > 70_000) for end in range(200, 74_000, 200)]
    counts = [len(pipeline.receive("audio", chunk, AUDIO, START + t * MS)) for t in arrivals]
    assert counts[-15:] == [10] * 15


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"audio.channels": 2}, "channel 5"),
        ({"audio.sample_format": "MP3"}, "audio.sample_format"),
        ({"arrays": ["top"]}, "no array"),
        ({"min_frequency": 7400}, "too narrow"),
    ],
)
def test_bad_parameters_are_refused_at_the_start(rig_file, given, words):
    with pytest.raises(InputError, match=words):
        extractor(rig_file, given)


VALUES = st.sampled_from([1.0, 0.0, 1e-44, 1e9, 3e38, np.nan, np.inf])
STAMPS = st.sampled_from([0, 1, 2**31 * 1000 * MS - 1]) | st.integers(START, START + 3000 * MS)


@given(
    st.lists(st.tuples(VALUES, st.integers(0, 1500), STAMPS, STAMPS, st.booleans()), max_size=12)
)
def test_any_messages_give_only_sound_delays(rig_file, chunks):
    pipeline, published = extractor(rig_file, {**FORMAT, "audio.sample_format": "F32LE"}), []
    for gain, count, stamp, arrival, has_stamp in chunks:
        with np.errstate(all="ignore"):
            data = (SOUND[:count] * np.float32(gain)).tobytes()
        message = stamped(data, stamp) if has_stamp else unstamped(data)
        published += pipeline.receive(
            "audio", message, STAMPED_AUDIO if has_stamp else AUDIO, arrival
        )
    for topic, message in published + pipeline.flush():
        for each in message.delays if topic != "/diagnostics" else ():
            assert abs(each.delay) < 1e-3 and 0 < each.variance < 1e-5 and 0 < each.peak <= 1


def test_motor_is_no_speaker_but_the_talker_is(rig_file):
    random, talker = np.random.default_rng(0), (4.0, 5.0, 1.6)
    sound = 0.3 * record(RIG, motor(4.0, RATE, random), RATE, (2.0, 2.0, 0.5))
    sound[2 * RATE :] += record(RIG, speech(2.0, RATE, random), RATE, talker)
    localiser, results = Driven("av_localiser", {"rig": rig_file}), []
    localiser.markers = False
    for topic, message in play(extractor(rig_file), sound):
        results += localiser.receive(topic, message)
    scenes = [message for topic, message in results + localiser.flush() if topic == "~/sources"]
    assert not any(scene.speaker_id for scene in scenes[:50])
    (speaker,) = (each for each in scenes[-1].estimates if each.id == scenes[-1].speaker_id)
    place = speaker.position
    assert [place.x, place.y, place.z] == pytest.approx(talker, abs=0.3)

import tracemalloc

import numpy as np
import pytest

from fusion_nodes.audiovisual.gcc_phat import DelayParameters
from fusion_nodes.audiovisual.io.audio_files import delays_from_recordings
from fusion_nodes.audiovisual.simulation.room import paper_rig
from fusion_nodes.audiovisual.simulation.sound import record
from fusion_nodes.errors import InputError
from fusion_nodes.files.rig_file import read_rig
from fusion_nodes.files.tables import read_table
from fusion_nodes.streams.rejections import Rejections
from test.audiovisual.front_ends.rigs import best_errors, lagged_noise, pair_rig

soundfile = pytest.importorskip("soundfile")
SOUND = lagged_noise(6400, 3.25)


def delays_in(path, rejections=None):
    windows = delays_from_recordings(pair_rig(), [str(path)], None, rejections)
    return [delays.delays[0] * 16_000 for _, delays in windows if len(delays)]


@pytest.mark.parametrize(
    ("kind", "subtype"),
    [
        *[("WAV", name) for name in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE")],
        *[(name, "PCM_24") for name in ("WAVEX", "RF64", "W64", "FLAC", "AIFF", "CAF", "AU")],
        ("WAV", "ULAW"),
    ],
)
def test_every_usual_format_gives_the_same_delays_whatever_its_name(tmp_path, kind, subtype):
    path = tmp_path / "Täke=1.raw"
    soundfile.write(path, SOUND, 16_000, subtype, format=kind)
    assert delays_in(path) == pytest.approx([3.25] * 10, abs=0.03)


def test_floats_on_an_integer_scale_give_the_same_delays(tmp_path):
    soundfile.write(tmp_path / "a.wav", SOUND * 2.0**31, 16_000, "FLOAT")
    assert delays_in(tmp_path / "a.wav") == pytest.approx([3.25] * 10, abs=0.03)


@pytest.mark.parametrize("size", [b"\0\0\0\0", b"\xff\xff\xff\xff", b"\0\0\0\x80"])
def test_recorder_that_never_finished_its_header(tmp_path, size):
    path = tmp_path / "a.wav"
    soundfile.write(path, SOUND, 16_000)
    data = path.read_bytes()
    path.write_bytes(data[:4] + size + data[8:40] + size + data[44:])
    assert delays_in(path) == pytest.approx([3.25] * 10, abs=0.03)


@pytest.mark.parametrize("name", ["a.wav", "a.flac"])
def test_file_cut_short_gives_its_start_and_says_so(tmp_path, name):
    path, rejections = tmp_path / name, Rejections()
    soundfile.write(path, np.tile(SOUND, (10, 1)), 16_000)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2 + 1])
    assert 35 <= len(delays_in(path, rejections)) <= 50
    assert "cut short" in rejections.lines()[0]


def test_copied_channels_are_pointed_out(tmp_path):
    rejections = Rejections()
    soundfile.write(tmp_path / "a.wav", SOUND[:, [0, 0]], 16_000)
    assert delays_in(tmp_path / "a.wav", rejections) == pytest.approx([0] * 10, abs=1e-4)
    assert "copies" in rejections.lines()[0]


def test_unusable_files_are_refused_with_the_cause(tmp_path):
    soundfile.write(tmp_path / "mono.wav", SOUND[:, 0], 16_000)
    soundfile.write(tmp_path / "short.wav", SOUND[:100], 16_000)
    soundfile.write(tmp_path / "lossy.ogg", SOUND, 16_000)
    (tmp_path / "text.wav").write_text("time,delay\n")
    causes = {
        "mono.wav": "has 1 channel;",
        "short.wav": "fewer than one window",
        "lossy.ogg": "lossy",
        "text.wav": "not audio",
        "absent.wav": "cannot be read",
        "": "cannot be read",
    }
    for name, cause in causes.items():
        with pytest.raises(InputError, match=f"{name}.*{cause}"):
            delays_in(tmp_path / name)


@pytest.mark.parametrize("name", ["a.wav", "a.flac", "a.aiff"])
def test_damaged_files_give_delays_or_a_reason(tmp_path, name):
    path, random = tmp_path / name, np.random.default_rng(0)
    soundfile.write(path, SOUND[:2000], 16_000)
    clean, outcomes = np.frombuffer(path.read_bytes(), np.uint8), set()
    for _ in range(120):
        data = clean[: random.choice([len(clean), random.integers(100, len(clean))])].copy()
        data[random.integers(0, 64, 2)] = random.integers(0, 256, 2)
        path.write_bytes(data.tobytes())
        try:
            outcomes.add(bool(np.isfinite(delays_in(path)).all()))
        except InputError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


def test_each_array_may_have_a_file_and_a_rate_of_its_own(tmp_path):
    rig, source, arguments = paper_rig(), (3.0, 4.0, 1.5), []
    for name, rate, channels in (("front", 16_000, slice(3)), ("side", 44_100, slice(3, 6))):
        sound = record(rig, np.random.default_rng(0).normal(0, 0.1, rate // 2), rate, source)
        soundfile.write(tmp_path / f"{name}.wav", sound[:, channels], rate)
        arguments.append(f"{name}={tmp_path / name}.wav")
    everything = DelayParameters(cross_array_spacing=100.0)
    stamps, windows = zip(*delays_from_recordings(rig, arguments, everything), strict=True)
    assert stamps[:4] == (20_000_000, 20_000_000, 60_000_000, 60_000_000)
    assert {pair for delays in windows for pair in delays.pairs} == set(rig.pairs)
    assert np.abs(best_errors(rig, windows, source)[:, 0]).max() < 5e-6


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(["a.wav", "b.wav"], "ARRAY=FILE"), (["top=a.wav"], "no array"), (["bar=a", "bar=b"], "two")],
)
def test_unclear_arguments_are_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        delays_from_recordings(pair_rig(), arguments)


def test_memory_does_not_grow_with_the_recording(tmp_path):
    soundfile.write(tmp_path / "long.wav", np.zeros((16_000 * 200, 2), np.int16), 16_000)
    tracemalloc.start()
    windows = delays_from_recordings(
        pair_rig(), [str(tmp_path / "long.wav")], DelayParameters(hop=1)
    )
    assert sum(1 for _ in windows) == 200
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6e6


def test_recorded_talker_is_mostly_within_a_sample(shared_data):
    folder = shared_data / "audiovisual" / "av163-seq11-audio"
    rig, truth = read_rig(folder / "rig-6mic.yaml"), read_table(folder / "reference.csv")
    within = DelayParameters(cross_array_spacing=0.0)
    windows = dict(delays_from_recordings(rig, [str(folder / "audio.wav")], within))
    close = 0
    for stamp, source in zip(truth.times().tolist(), truth.vectors("xyz"), strict=True):
        beside = [windows[stamp - 20_000_000], windows[stamp + 20_000_000]]
        close += (np.abs(best_errors(rig, beside, source)[:, 0]) < 1 / 16_000).sum()
    assert close / (2 * len(truth) * len(rig.pairs)) >= 0.78

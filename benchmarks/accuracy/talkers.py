"""Several talkers at one array, crowds, and faces in video: `localise` with default parameters."""

import contextlib
import dataclasses
import io
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks import harness
from benchmarks._rooms import floor_idf1
from fusion_nodes.apps.cli.main import main
from fusion_nodes.apps.report.score_files import POSITIONS, read_rows
from fusion_nodes.audiovisual.scores import score_positions
from fusion_nodes.files.rig_file import read_rig, write_rig
from fusion_nodes.files.tables import read_table
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.tracking.assignment import assign_within
from fusion_nodes.tracking.scoring import Rows, paired_frames

_FOUND = np.radians(15)
_FLAGS = {"blobs.csv": "--blobs", "delays.csv": "--delays", "audio.flac": "--audio"}


def _localise(name: str, *more: str) -> tuple[Rows, Rows, Array]:
    """Return a scene's estimates, its truth, and which estimates speak."""
    folder = harness.shared_data() / "talkers" / name
    flags = [f"{flag}={folder / file}" for file, flag in _FLAGS.items() if (folder / file).exists()]
    rig = read_rig(folder / "rig.yaml")
    if name == "sim-own-voice":
        arrays = {"mic": dataclasses.replace(rig.arrays["mic"], playback_channel=5)}
        rig = dataclasses.replace(rig, arrays=arrays)
    with tempfile.TemporaryDirectory() as scratch, contextlib.redirect_stderr(io.StringIO()):
        rig_file, output = Path(scratch, "rig.yaml"), Path(scratch, "positions.csv")
        write_rig(rig, rig_file)
        if main(["localise", f"--rig={rig_file}", *flags, *more, f"--output={output}"]):
            raise RuntimeError(f"{name} could not be localised")
        table = read_table(output)
    truth = read_rows(read_table(folder / "truth.csv"), POSITIONS)
    return read_rows(table, POSITIONS), truth, table.numbers("speaking") > 0.5


def _bearings(title: str, names: list[str], bound: float) -> None:
    """A talker is found within 15°, on either side of the array. A stray speaks where none is."""
    totals, links = Counter[str](), Counter[object]()
    for name in names:
        estimate, truth, speaks = _localise(name)
        (array,) = read_rig(harness.shared_data() / "talkers" / name / "rig.yaml").arrays.values()
        rays = [rows.values - array.centre for rows in (estimate, truth)]
        for own in rays:
            own[:, 2] = np.abs(own[:, 2])
            own /= np.linalg.norm(own, axis=1, keepdims=True)
        for rows, true_rows in paired_frames(estimate, truth):
            angles = np.arccos(np.clip(rays[0][rows] @ rays[1][true_rows].T, -1, 1))
            i, j = assign_within(angles, _FOUND)
            heard = int(speaks[rows[i]].sum())
            totals.update(times=1, talkers=len(true_rows), found=len(i), heard=heard)
            totals.update(strays=int(speaks[rows].sum()) - heard)
            pairs = zip(rows[i], true_rows[j], strict=True)
            links.update((name, estimate.ids[a], truth.ids[b]) for a, b in pairs)
    found, strays = totals["found"] / totals["talkers"], totals["strays"] / totals["times"]
    measured = (
        f"found {found:.2f}, speaking {totals['heard'] / totals['talkers']:.2f}, "
        f"strays {strays:.2f}, ids {sum(count > 2 for count in links.values())}"
    )
    harness.figure(title, measured, f"{bound}; 0.2 strays", found >= bound and strays <= 0.2)


def _norm_music(names: list[str], count: int) -> None:
    """The peer is told the number of talkers, and takes the 0.5 s around each time of the truth."""
    import pyroomacoustics as pra
    import soundfile

    found = talkers = 0
    for name in names:
        folder = harness.shared_data() / "talkers" / name
        (array,) = read_rig(folder / "rig.yaml").arrays.values()
        samples, rate = soundfile.read(folder / "audio.flac")
        spectra = pra.transform.stft.analysis(samples[:, array.channels], 512, 256).T
        peer = pra.doa.NormMUSIC(array.positions.T[:2], rate, 512, num_src=count, n_grid=180)
        truth = read_rows(read_table(folder / "truth.csv"), POSITIONS)
        for rows, _ in paired_frames(truth, truth):
            start = max(round((truth.stamps[rows[0]] / 1e9 - 0.25) * rate / 256), 0)
            peer.locate_sources(spectra[..., start : start + rate // 512], freq_range=[500, 4000])
            x, y, _ = (truth.values[rows] - array.centre).T
            angles = np.abs(np.angle(np.exp(1j * peer.azimuth_recon)[:, None] / (x + 1j * y)))
            found, talkers = found + len(assign_within(angles, _FOUND)[0]), talkers + len(rows)
    harness.figure(f"{', '.join(names)}: NormMUSIC", f"found {found / talkers:.2f}")


def _crowd(name: str, bound: float) -> None:
    idf1 = floor_idf1(*_localise(name)[:2])
    harness.figure(f"{name}: IDF1", f"{idf1:.1f}", str(bound), idf1 >= bound)


def _video() -> None:
    folder = harness.shared_data() / "talkers"
    flags = [f"--video=cam{n}={folder / 'av163-video' / f'cam{n}.mp4'}" for n in (1, 2, 3)]
    model = f"--face-model={folder / 'yunet_n_dynamic.onnx'}"
    scores = score_positions(*_localise("av163-video", *flags, model)[:2])
    found, rmse, coverage = (100 * (v or 0) for v in (scores.found, scores.rmse, scores.coverage))
    measured = f"found {found:.1f}%, RMSE {rmse:.2f} cm, coverage {coverage:.1f}%"
    met = found >= 98 and rmse <= 3 and coverage >= 85
    harness.figure("av163-video", measured, "98%; 3 cm; 85%", met)


def run() -> None:
    for count, bound in ((1, 0.9), (2, 0.8), (3, 0.6)):
        for ranges in ((150,), (50, 250)):
            names = [f"respeaker-{count}-{centimetres}cm" for centimetres in ranges]
            _bearings(", ".join(names), names, bound)
    for name in ("sim-overlap", "sim-meeting", "sim-off-camera", "sim-own-voice"):
        _bearings(name, [name], 0.9)
    estimate, _, speaks = _localise("sim-own-voice")
    times = np.array(estimate.stamps)[speaks] / 1e9
    rows = int(((times > 3) & (times < 5.9)).sum())
    harness.figure("sim-own-voice: rows that speak while the robot does", str(rows), "0", not rows)
    for name, bound in (("clean", 98), ("missed", 92), ("rough", 75)):
        _crowd(f"wildtrack-{name}", bound)
    _video()
    for count in (1, 2, 3):
        _norm_music([f"respeaker-{count}-{centimetres}cm" for centimetres in (50, 250)], count)

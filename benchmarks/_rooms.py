"""The real audio-visual scenes, as the localiser takes them."""

from collections.abc import Iterable

import numpy as np

from benchmarks import harness
from fusion_nodes.apps.report.score_files import POSITIONS, read_rows
from fusion_nodes.audiovisual import Blobs, Delays, Rig
from fusion_nodes.audiovisual.io.audio_files import delays_from_recordings
from fusion_nodes.audiovisual.io.schedule import Stamped, in_order
from fusion_nodes.audiovisual.io.tables import read_blobs, read_delays
from fusion_nodes.files.rig_file import read_rig
from fusion_nodes.files.tables import read_table
from fusion_nodes.streams.stamps import nanoseconds
from fusion_nodes.tracking.identity_scores import IdentityScorer
from fusion_nodes.tracking.scoring import Rows, paired_frames

Step = tuple[int, list[Blobs], list[Delays]]


def load_scene(
    name: str, rig_file: str = "rig.yaml", kind: str = "audiovisual"
) -> tuple[Rig, list[Step], Rows]:
    """Return a scene's rig, its steps and its truth."""
    folder = harness.shared_data() / kind / name
    rig = read_rig(folder / rig_file)
    streams: list[Iterable[Stamped]] = []
    if (folder / "blobs.csv").exists():
        streams.append(read_blobs(folder / "blobs.csv", rig))
    if (folder / "delays.csv").exists():
        streams.append(read_delays(folder / "delays.csv", rig))
    if (folder / "audio.wav").exists():
        streams.append(delays_from_recordings(rig, [str(folder / "audio.wav")]))
    truth = next(path for path in (folder / "truth.csv", folder / "reference.csv") if path.exists())
    return rig, _steps(rig, streams), read_rows(read_table(truth), POSITIONS)


def floor_idf1(estimate: Rows, truth: Rows) -> float:
    """Return IDF1 in percent, where a person is found within 0.5 m along the floor."""
    scorer = IdentityScorer(0.5)
    for rows, true_rows in paired_frames(estimate, truth):
        offsets = estimate.values[rows, None, :2] - truth.values[true_rows, :2]
        names = [estimate.ids[row] for row in rows], [truth.ids[row] for row in true_rows]
        scorer.add(*names, np.linalg.norm(offsets, axis=2))
    return 100 * scorer.scores().idf1


def _steps(rig: Rig, streams: list[Iterable[Stamped]]) -> list[Step]:
    sensors = {**rig.cameras, **rig.arrays}
    offsets = {name: nanoseconds(sensor.time_offset) for name, sensor in sensors.items()}
    steps: dict[int, Step] = {}
    for stamp, data in in_order(rig, streams, offsets):
        _, blobs, delays = steps.setdefault(stamp, (stamp, [], []))
        (blobs if isinstance(data, Blobs) else delays).append(data)
    return list(steps.values())

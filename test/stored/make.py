"""Store this release's files: `python -m test.stored.make`, once, when the release is made.

Every later release must read them, so never change or remove the folder of a released version.
All of it is simulated.
"""

import contextlib
import json
import shutil
import sqlite3
from pathlib import Path

from fusion_nodes import __version__
from fusion_nodes.apps.cli.main import main
from fusion_nodes.audiovisual.io.tables import write_blobs, write_delays
from fusion_nodes.audiovisual.simulation.room import simulate_room
from fusion_nodes.files.rig_file import read_rig
from fusion_nodes.pose.io.pairing_table import write_pairings
from fusion_nodes.pose.simulation.parts import simulate_part
from fusion_nodes.resources import share
from fusion_nodes.ros.bags.writer import write_bag
from fusion_nodes.ros.definitions.library import find_schema
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.tracks.io.table import write_tracks
from fusion_nodes.tracks.simulation.traffic import DEMO_SENSORS, Traffic
from test.support.filled_messages import filled, values_of
from test.support.message_types import shipped_types

PARAMETERS = """\
track_fuser:
  ros__parameters:
    sensors: [sensor_a, sensor_b]
av_localiser:
  ros__parameters:
    rig: rig.yaml
pose_estimator:
  ros__parameters:
    model: model.yaml
"""
TABLE_COMMANDS = {
    "fused.csv": "fuse-tracks sensor_a.csv sensor_b.csv",
    "positions.csv": "localise --rig rig.yaml --blobs blobs.csv --delays delays.csv",
    "poses.csv": "estimate-pose pairings.csv --model model.yaml",
}


def store_every_message(folder):
    expected = {}
    with write_bag(folder / "every_message") as bag:
        for name in (name for name in shipped_types() if name.startswith("fusion_nodes/")):
            message = filled(name)
            bag.write("/" + name.split("/")[-1], SECOND, message)
            constants = dict(find_schema(name, {}).constants)
            expected[name] = {"constants": constants, "values": values_of(message, name)}
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in expected.items()]
    (folder / "every_message.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    # As on Humble, the bag holds no definitions, so it is read by those of the day.
    with contextlib.closing(sqlite3.connect(next(folder.glob("every_message/*.db3")))) as database:
        database.executescript(
            "DROP TABLE message_definitions; UPDATE schema SET schema_version = 3; VACUUM"
        )


def store_inputs(folder):
    shutil.copy(share("config/rigs/room.yaml"), folder / "rig.yaml")
    shutil.copy(share("config/models/part.yaml"), folder / "model.yaml")
    (folder / "params.yaml").write_text(PARAMETERS)
    seen = list(Traffic().sightings(DEMO_SENSORS, 0.3, SECOND))
    for sensor in DEMO_SENSORS:
        own = [(s.stamp, s.tracks.select(slice(3))) for s in seen if s.sensor == sensor.name]
        write_tracks(folder / f"{sensor.name}.csv", own)
    frames = list(simulate_room(read_rig(folder / "rig.yaml"), 0.2))
    write_blobs(folder / "blobs.csv", [(f.stamp, each) for f in frames for each in f.blobs])
    heard = [(f.stamp, each) for f in frames for each in f.delays.values()]
    write_delays(folder / "delays.csv", heard)
    views = simulate_part(0.2)
    write_pairings(folder / "pairings.csv", [view for view, _ in views])


def store_results(folder):
    def run(command):
        words = [str(folder / word) if "." in word else word for word in command.split()]
        assert main(words) == 0

    inputs = "sensor_a.csv sensor_b.csv blobs.csv delays.csv pairings.csv"
    run(f"to-bag {inputs} --rig rig.yaml -o ./inputs")
    for name, command in TABLE_COMMANDS.items():
        run(f"{command} -o {name}")


if __name__ == "__main__":
    release = Path(__file__).parent / __version__
    release.mkdir()
    store_every_message(release)
    shutil.copytree(share("config"), release / "config")
    store_inputs(release)
    store_results(release)

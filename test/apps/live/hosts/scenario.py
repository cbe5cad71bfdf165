"""Sensors, a fuser and a second fuser fed by it, on three hosts, under packet loss and a partition.

Exit status: 0 if every check holds, 1 if one fails, 2 if there can be no namespaces here.
"""

import argparse
import itertools
import json
import signal
import sys
import tempfile
import time
from pathlib import Path

from fusion_nodes.apps.demo import processes
from test.apps.live.hosts.namespaces import NoNamespacesError, hosts

OBJECTS = 18
LOSS, PARTITION, RESUME = 20, 5.0, 2.0
FRESH = 1.0
"""Seconds: an older list is a late delivery, and no sign that output has resumed."""
PATIENCE = 60.0

# Processes on one machine would otherwise talk through shared memory, past the faults.
_UDP_ONLY = """<profiles xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
  <transport_descriptors><transport_descriptor>
    <transport_id>udp</transport_id><type>UDPv4</type>
  </transport_descriptor></transport_descriptors>
  <participant profile_name="udp_only" is_default_profile="true"><rtps>
    <userTransports><transport_id>udp</transport_id></userTransports>
    <useBuiltinTransports>false</useBuiltinTransports>
  </rtps></participant>
</profiles>"""


def start(network, folder, running):
    (folder / "udp.xml").write_text(_UDP_ONLY)
    variables = {"ROS_AUTOMATIC_DISCOVERY_RANGE": "SUBNET", "ROS_LOCALHOST_ONLY": ""}
    variables |= {"ROS_STATIC_PEERS": "", "ROS_DISCOVERY_SERVER": "", "ROS_LOG_DIR": str(folder)}
    variables["FASTRTPS_DEFAULT_PROFILES_FILE"] = str(folder / "udp.xml")
    fuser = [processes.find_executable("track_fuser"), "--ros-args", "-p", "fixed_frame:=map"]
    second = ["-r", "__node:=second", "-p", "sensors:=[first]", "-p", "first.topic:=first/tracks"]
    for host, name, command in (
        ("sensors", "sensors", [processes.find_executable("simulated_sensors")]),
        ("first", "first", [*fuser, "-r", "__node:=first"]),
        ("second", "second", [*fuser, *second]),
        (
            "second",
            "watcher",
            [sys.executable, "-m", "test.apps.live.hosts.watcher", "/second/tracks"],
        ),
    ):
        running.append(processes.start(network.on(host, *command), variables, folder / name))


def lists_since(folder, moment):
    lines = (folder / "watcher").read_text().split("\n")[:-1]
    lists = (json.loads(line) for line in lines if line.startswith("{"))
    return [each for each in lists if each["arrival"] >= moment]


def is_whole(each):
    return len(each["places"]) >= OBJECTS and each["arrival"] - each["stamp"] < FRESH


def await_output(folder, moment):
    """Return how long after `moment` the first fresh list with every object came."""
    while time.time() < moment + PATIENCE:
        if whole := [each for each in lists_since(folder, moment) if is_whole(each)]:
            return whole[0]["arrival"] - moment
        time.sleep(0.1)
    return float("inf")


def is_doubled(each):
    """Say whether a list has too many tracks, two of them on one object."""
    places = [complex(*place) for place in each["places"]]
    gaps = (abs(a - b) for index, a in enumerate(places) for b in places[:index])
    return len(places) > OBJECTS and min(gaps) < 2.0


def check(holds, text):
    print(f"{'ok  ' if holds else 'FAIL'} {text}", flush=True)
    return holds


def trial(network, folder, rounds):
    began = time.time()
    if not check(await_output(folder, began) < PATIENCE, "the second fuser publishes"):
        return False
    results = []
    for loss in (0, LOSS):
        for name in network.names:
            network.lose(name, loss)
        moment = time.time()
        time.sleep(10.0 if loss else 1.0)
        fresh = [each["arrival"] for each in lists_since(folder, moment) if is_whole(each)]
        times = [moment, *fresh, time.time()]
        gap = max(b - a for a, b in itertools.pairwise(times))
        results.append(check(gap < RESUME, f"{loss}% loss: longest gap in output {gap:.2f} s"))
        for _ in range(rounds):
            network.lose("first", 100)
            cut = time.time()
            time.sleep(PARTITION)
            leaked = [each for each in lists_since(folder, cut) if each["stamp"] > cut]
            network.lose("first", loss)
            took = await_output(folder, time.time())
            text = f"{loss}% loss: output resumes {took:.2f} s after a {PARTITION:g} s partition"
            results.append(check(took < RESUME and not leaked, text))
            time.sleep(2.0)
    lists = lists_since(folder, began)
    doubled = sum(map(is_doubled, lists))
    for each in filter(is_doubled, lists):
        print(f"     {len(each['places'])} tracks, {each['stamp'] - began:.1f} s into the run")
    return check(not doubled, f"{doubled} of {len(lists)} lists double an object") and all(results)


def main():
    parser = argparse.ArgumentParser(prog="scripts/across-hosts", description=__doc__)
    parser.add_argument("--rounds", type=int, default=2, help="partitions at each level of loss")
    rounds, running = parser.parse_args().rounds, []
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with hosts(["sensors", "first", "second"]) as network, tempfile.TemporaryDirectory() as at:
            try:
                start(network, Path(at), running)
                passed = trial(network, Path(at), rounds)
            finally:
                processes.stop(running)
            for name in () if passed else network.names:
                print(f"\n{name}:\n{Path(at, name).read_text()}", end="")
            return 0 if passed else 1
    except NoNamespacesError as error:
        print(f"cannot run across hosts: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main())

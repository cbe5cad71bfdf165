"""Hosts on a switch of their own, as network namespaces with no way out."""

import contextlib
import os
import shutil
import subprocess

_SUBNET = "192.0.2"  # Set aside for examples by RFC 5737.


class NoNamespacesError(Exception):
    pass


def _run(*words, text=None):
    done = subprocess.run(words, input=text, capture_output=True, text=True)
    if done.returncode:
        raise NoNamespacesError(f"`{' '.join(words)}` failed: {done.stderr.strip()}")


class Hosts:
    def __init__(self, names):
        self.names = names
        self._prefix = f"fusion-{os.getpid()}-"

    def namespace(self, name):
        return self._prefix + name

    def on(self, name, *command):
        """Return `command` as it is run on one host."""
        return ["ip", "netns", "exec", self.namespace(name), *command]

    def lose(self, name, percent):
        """Drop this share of the packets that reach a host; at 100, also those that leave it."""
        if percent < 100:
            incoming, outgoing = f'iifname "eth0" numgen random mod 100 < {percent} drop', ""
        else:
            incoming, outgoing = 'iifname "eth0" drop', 'oifname "eth0" drop'
        rules = f"""flush ruleset
        table inet faults {{
            chain incoming {{ type filter hook input priority 0; {incoming}
            }}
            chain outgoing {{ type filter hook output priority 0; {outgoing}
            }}
        }}"""
        _run(*self.on(name, "nft", "-f", "-"), text=rules)


@contextlib.contextmanager
def hosts(names):
    """Yield `Hosts`, or raise `NoNamespacesError` with the reason why there can be none."""
    if os.geteuid() != 0:
        raise NoNamespacesError("only root may make network namespaces; run this with sudo")
    if not (shutil.which("ip") and shutil.which("nft")):
        raise NoNamespacesError("ip or nft is missing; run: apt install iproute2 nftables")
    made = Hosts(names)
    switch = ("ip", "-n", made.namespace("switch"))
    with contextlib.ExitStack() as stack:
        for name in ("switch", *names):
            _run("ip", "netns", "add", made.namespace(name))
            stack.callback(_run, "ip", "netns", "delete", made.namespace(name))
        _run(*switch, "link", "add", "bridge0", "up", "type", "bridge", "mcast_snooping", "0")
        for number, name in enumerate(names, start=1):
            port, host = f"port{number}", ("ip", "-n", made.namespace(name))
            peer = ("peer", "name", "eth0", "netns", made.namespace(name))
            _run(*switch, "link", "add", port, "type", "veth", *peer)
            _run(*switch, "link", "set", port, "master", "bridge0", "up")
            _run(*host, "address", "add", f"{_SUBNET}.{number}/24", "dev", "eth0")
            _run(*host, "link", "set", "eth0", "up")
            _run(*host, "link", "set", "lo", "up")
            _run(*host, "route", "add", "224.0.0.0/4", "dev", "eth0")
        yield made

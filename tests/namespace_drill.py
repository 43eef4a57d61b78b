"""Runs checks and a build on nodes in separate network namespaces, which a bridge joins with a delay of 1 ms.

Run it as root on Linux, as `python tests/namespace_drill.py`. The namespaces have no way out of this machine. Each
reaches the bridge through a pair of TAP devices, between which a process holds every frame back, since not every
kernel has netem.
"""

import collections
import contextlib
import ctypes
import fcntl
import json
import multiprocessing
import os
import select
import socket
import struct
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
from support import ROOT, SUBREACH, essence

sys.path.append(str(ROOT / "deploy"))
from local_cluster import local_cluster

DELAY = 0.001  # seconds, each way
NODES = 4  # the head and three workers
FRAME_BYTES = 65_000
TUNSETIFF, TAP_WITHOUT_HEADER = 0x400454CA, 0x1002
POLLING = ["polling", "-c", "capacity=16,speed=8", "--epsilon", "0.01", "--json", "-q"]
CHECKS = {
    "full": ["--explore", "full"],
    "auto": ["--fringe", "trivial"],
    "window": ["-p", 'Pmax=? [F[1,2] "one_empty"]', "--explore", "full"],
}


def address_of(node):
    return f"10.213.0.{node + 1}"


def enter(path):
    with open(path) as namespace:
        if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), 0):
            raise OSError(ctypes.get_errno(), f"cannot enter {path}")


@contextlib.contextmanager
def inside(name):
    """This thread, and the processes that it starts, are in the namespace."""
    with open("/proc/thread-self/ns/net") as before:
        enter(f"/run/netns/{name}")
        try:
            yield
        finally:
            enter(f"/proc/self/fd/{before.fileno()}")


def ip(namespace, command):
    subprocess.run(["ip", "-n", namespace, *command.split()], check=True)


def new_tap(namespace, name):
    with inside(namespace):
        device = os.open("/dev/net/tun", os.O_RDWR)
        fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH22x", name.encode(), TAP_WITHOUT_HEADER))
    ip(namespace, f"link set {name} mtu {FRAME_BYTES} up")
    return device


def relay(to_bridge):
    """Passes frames on: those of a node to its port of the bridge after the delay, and the others at once."""
    to_node = {port: node for node, port in to_bridge.items()}
    held = collections.deque()
    while True:
        wait = max(0, held[0][0] - time.monotonic()) if held else None
        for device in select.select([*to_bridge, *to_node], [], [], wait)[0]:
            frame = os.read(device, FRAME_BYTES + 100)
            if device in to_bridge:
                held.append((time.monotonic() + DELAY, to_bridge[device], frame))
            else:
                os.write(to_node[device], frame)
        while held and held[0][0] <= time.monotonic():
            os.write(*held.popleft()[1:])


@contextlib.contextmanager
def bridged_namespaces():
    switch, *nodes = names = [f"subreach-{os.getpid()}-{number}" for number in range(NODES + 1)]
    with contextlib.ExitStack() as stack:
        for name in names:
            subprocess.run(["ip", "netns", "add", name], check=True)
            stack.callback(subprocess.run, ["ip", "netns", "delete", name])
            ip(name, "link set lo up")
        ip(switch, "link add name br0 up type bridge")
        to_bridge = {}
        for number, node in enumerate(nodes):
            to_bridge[new_tap(node, "eth0")] = new_tap(switch, f"port{number}")
            ip(node, f"address add {address_of(number)}/24 dev eth0")
            ip(switch, f"link set port{number} master br0")
        process = multiprocessing.get_context("fork").Process(target=relay, args=(to_bridge,), daemon=True)
        process.start()
        stack.callback(process.kill)
        yield nodes


def round_trip_seconds(nodes):
    with inside(nodes[1]):
        server = socket.create_server((address_of(1), 0))
    times = []
    with server, inside(nodes[2]):
        for _ in range(20):
            started = time.perf_counter()
            socket.create_connection(server.getsockname()).close()
            times.append(time.perf_counter() - started)
    return min(times)


def namespaces_of_blocks():
    found = set()
    for process in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error, OSError):
            if "".join(process.cmdline()).startswith("ray::SubreachBlock"):
                found.add(os.readlink(f"/proc/{process.pid}/ns/net"))
    return found


def run(*arguments):
    """Returns the JSON of a command, and in how many namespaces it had blocks."""
    job = subprocess.Popen([*SUBREACH, *arguments], stdout=subprocess.PIPE, text=True)
    seen = set()
    while job.poll() is None:
        seen |= namespaces_of_blocks()
        time.sleep(0.5)
    assert job.returncode == 0
    return json.loads(job.stdout.read()), len(seen)


def main():
    expected = {
        name: run("check", *POLLING, *flags, "--workers", "1", "--solve-on", "workers")[0]
        for name, flags in CHECKS.items()
    }
    with bridged_namespaces() as nodes, inside(nodes[0]), tempfile.TemporaryDirectory() as folder:
        round_trip = round_trip_seconds(nodes)
        print(f"A round trip between two nodes takes {1000 * round_trip:.1f} ms.", flush=True)
        assert round_trip >= 2 * DELAY
        with local_cluster(nodes=0, cpus=1, head_address=address_of(0)) as cluster:
            for number in range(1, NODES):
                with inside(nodes[number]):
                    cluster.add_node(1, address=address_of(number))
            there = ["--address", cluster.ray.address]
            for name, flags in CHECKS.items():
                result, spanned = run("check", *POLLING, *flags, *there, "--solve-on", "workers")
                assert (essence(result), spanned) == (essence(expected[name]), NODES - 1)
                print(
                    f"{name}: {result['explored']:,} states in {result['seconds']:.1f} s, as on one worker", flush=True
                )
            built, spanned = run("build", *POLLING[:3], "--out", Path(folder, "store"), "--json", "-q", *there)
            assert (built["states"], spanned) == (17**4 + 16 * 16 * 17**3, NODES - 1)
            print(f"build: {built['states']:,} states in {built['seconds']:.1f} s")


if __name__ == "__main__":
    main()

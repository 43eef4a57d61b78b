"""Kills or pauses the coordinator, a worker or a node at random moments, or resets the connections between workers.

Most runs have their states on the workers. Each is stored, in a folder or on S3, and must end like an undisturbed one.

Run it as `python tests/fault_drill.py [RUNS] [SEED]`. It takes minutes, so it is no part of the test suite.
"""

import contextlib
import ctypes
import itertools
import json
import os
import random
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import servers
from support import ROOT, SUBREACH, essence
from teams import on_threads

import subreach
from subreach.storage.location import Location
from subreach.storage.locking import LOCK

sys.path.append(str(ROOT / "deploy"))
from local_cluster import local_cluster

QUESTION = {"constants": {"capacity": 10}, "fringe": "trivial", "epsilon": 1e-3}
FLAGS = ["polling", "-c", "capacity=10", "--fringe", "trivial", "--epsilon", "1e-3", "--json", "--resume"]
ROUNDS_BEFORE_A_FAULT = 4
FAULTS = [*itertools.product(("coordinator", "worker", "node"), ("kill", "pause")), ("connections", "reset")]
PLACES_TO_SOLVE = ("workers", "workers", "head")
RESETS = 5  # in one run
PIDFD_GETFD = 438  # the number of Linux's call that copies another process's descriptor


def titled(word, parent=None):
    found = []
    for process in psutil.Process(parent).children(recursive=True):
        with contextlib.suppress(psutil.Error):
            found += [process] * "".join(process.cmdline()).startswith(word)
    return found


def victims_among(kind, job, cluster, rng):
    if kind == "coordinator":
        return [psutil.Process(job.pid)]
    if kind == "worker":
        return rng.sample(workers, 1) if (workers := titled("ray::Subreach")) else []
    [raylet] = next(iter(cluster.ray.worker_nodes)).all_processes["raylet"]
    return [psutil.Process(raylet.process.pid), *titled("ray::", raylet.process.pid)]


def to_each(processes, method):
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            getattr(process, method)()


def shut_down(process, link):
    with contextlib.suppress(OSError), open(os.pidfd_open(process.pid), "rb", buffering=0) as handle:
        copy = ctypes.CDLL(None).syscall(PIDFD_GETFD, handle.fileno(), link.fd, 0)
        with socket.socket(fileno=copy) as connection:
            connection.shutdown(socket.SHUT_RDWR)
        return True
    return False


def reset_connections():
    """Breaks every connection from one of this drill's blocks to another, and returns how many there were."""
    try:
        links = [(block, link) for block in titled("ray::SubreachBlock") for link in block.net_connections()]
    except psutil.Error:
        return 0
    ports = {link.laddr.port for _, link in links if link.status == psutil.CONN_LISTEN}
    return sum(shut_down(block, link) for block, link in links if link.raddr and link.raddr.port in ports)


def check_here(solve_on, **options):
    with on_threads(1) if solve_on == "workers" else contextlib.nullcontext():
        return essence(subreach.check("polling", workers=0, solve_on=solve_on, **QUESTION, **options))


def disturbed_run(cluster, store, solve_on, kind, fault, rng, undisturbed):
    """Returns whether the fault came while the job was still running."""
    place = ["--address", cluster.ray.address, "--solve-on", solve_on, "--store", store]
    job = subprocess.Popen(
        [*SUBREACH, "check", *FLAGS, *place], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )
    rounds = (line for line in job.stderr if line.lstrip().startswith("round"))
    list(itertools.islice(rounds, rng.randint(1, ROUNDS_BEFORE_A_FAULT)))
    time.sleep(rng.uniform(0, 0.15))
    victims = [] if fault == "reset" else victims_among(kind, job, cluster, rng)
    has_struck = bool(victims) and job.poll() is None
    if fault == "reset":
        for _ in range(RESETS):
            has_struck |= reset_connections() > 0
            time.sleep(rng.uniform(0, 0.3))
    elif fault == "kill" and kind == "node":
        cluster.ray.remove_node(next(iter(cluster.ray.worker_nodes)), allow_graceful=False)
        cluster.add_node(1)
    elif fault == "kill":
        to_each(victims, "kill")
    else:
        to_each(victims, "suspend")
        if kind == "coordinator" and store.startswith("s3:"):  # its lease runs out, and another writer takes over
            Location.of(store).delete(LOCK)
            check_here(solve_on, store=store, resume=True)
        else:
            time.sleep(rng.uniform(0.1, 1))
        to_each(victims, "resume")
    printed, errors = job.communicate(timeout=300)
    if kind != "coordinator" or job.returncode == 0:
        assert job.returncode == 0, errors
        assert essence(json.loads(printed)) == undisturbed
    elif fault == "pause":
        assert "taken it over" in errors, errors
    # Resuming checks the checksum of every file.
    assert check_here(solve_on, store=store, resume=True) == undisturbed
    return has_struck


def main(runs=50, seed=0):
    rng = random.Random(seed)
    undisturbed = {solve_on: check_here(solve_on) for solve_on in set(PLACES_TO_SOLVE)}
    os.environ.update(servers.CREDENTIALS)
    server = servers.seaweed_server if shutil.which("weed") else servers.moto_server
    with server() as endpoint, tempfile.TemporaryDirectory() as folder, local_cluster(nodes=2, cpus=1) as cluster:
        places = {"S3": servers.new_bucket(endpoint), "folder": lambda name: str(Path(folder, name))}
        plans = zip(*map(itertools.cycle, (FAULTS, PLACES_TO_SOLVE, places)), strict=True)
        struck, names = 0, map(str, itertools.count())
        while struck < runs:
            (kind, fault), solve_on, place = next(plans)
            if (kind, solve_on) != ("connections", "head"):
                store = places[place](next(names))
                struck += disturbed_run(cluster, store, solve_on, kind, fault, rng, undisturbed[solve_on])
                print(
                    f"{struck} of {runs}: {fault} the {kind}; solved on the {solve_on}, stored on {place}", flush=True
                )
    print(f"Every run gave the undisturbed result; S3 was {server.__name__}.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

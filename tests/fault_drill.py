"""Kills or pauses the coordinator, a worker or a node at random moments, on a folder and on S3.

Run it as `python tests/fault_drill.py [RUNS] [SEED]`. It takes minutes, so it is no part of the test suite.
"""

import contextlib
import itertools
import json
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import servers
from support import ROOT, SUBREACH, essence

import subreach
from subreach.storage.location import Location
from subreach.storage.locking import LOCK

sys.path.append(str(ROOT / "deploy"))
from local_cluster import local_cluster

QUESTION = {"constants": {"capacity": 10}, "fringe": "trivial", "epsilon": 1e-3}
FLAGS = ["polling", "-c", "capacity=10", "--fringe", "trivial", "--epsilon", "1e-3", "--json", "--resume"]
ROUNDS_BEFORE_A_FAULT = 4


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


def disturbed_run(cluster, store, kind, fault, rng, undisturbed):
    """Returns whether the fault came while the job was still running."""
    place = ["--address", cluster.ray.address, "--solve-on", "head", "--store", store]
    job = subprocess.Popen(
        [*SUBREACH, "check", *FLAGS, *place], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )
    rounds = (line for line in job.stderr if line.lstrip().startswith("round"))
    list(itertools.islice(rounds, rng.randint(1, ROUNDS_BEFORE_A_FAULT)))
    time.sleep(rng.uniform(0, 0.15))
    victims = victims_among(kind, job, cluster, rng)
    has_struck = bool(victims) and job.poll() is None
    if fault == "kill" and kind == "node":
        cluster.ray.remove_node(next(iter(cluster.ray.worker_nodes)), allow_graceful=False)
        cluster.add_node(1)
    elif fault == "kill":
        to_each(victims, "kill")
    else:
        to_each(victims, "suspend")
        if kind == "coordinator" and store.startswith("s3:"):  # its lease runs out, and another writer takes over
            Location.of(store).delete(LOCK)
            subreach.check("polling", store=store, resume=True, workers=0, **QUESTION)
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
    assert essence(subreach.check("polling", store=store, resume=True, workers=0, **QUESTION)) == undisturbed
    return has_struck


def main(runs=60, seed=0):
    rng, undisturbed = random.Random(seed), essence(subreach.check("polling", workers=0, **QUESTION))
    os.environ.update(servers.CREDENTIALS)
    server = servers.seaweed_server if shutil.which("weed") else servers.moto_server
    with server() as endpoint, tempfile.TemporaryDirectory() as folder, local_cluster(nodes=2, cpus=1) as cluster:
        places = {"S3": servers.new_bucket(endpoint), "folder": lambda name: str(Path(folder, name))}
        plans = itertools.cycle(itertools.product(("coordinator", "worker", "node"), ("kill", "pause"), places))
        struck, names = 0, map(str, itertools.count())
        while struck < runs:
            kind, fault, place = next(plans)
            struck += disturbed_run(cluster, places[place](next(names)), kind, fault, rng, undisturbed)
            print(f"{struck} of {runs}: {fault} the {kind}, on {place}", flush=True)
    print(f"Every run gave the undisturbed result; S3 was {server.__name__}.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

"""Two writers at one store where no lock can be trusted: on S3, and on a file system without locks."""

import errno
import fcntl
import json
import os
import shutil
import subprocess
import threading
import time
from pathlib import Path

import pytest
from support import SUBREACH, essence, wait_until

import subreach
from subreach.storage import locking
from subreach.storage.location import Location
from subreach.storage.manifest import read_manifest
from subreach.storage.writer import open_store

RUN = {"constants": {"capacity": 4}, "epsilon": 0.01}


@pytest.fixture
def without_locks(monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr(fcntl, "flock", flock)


def committed(store):
    location = Location.of(store)
    return {part.name: location.read(part.name) for part in read_manifest(location).parts}


def displace_at(operation, store, monkeypatch, job, rival):
    """Runs `job`, and all of `rival` just before the job's n-th change to the store. Returns whether that came."""
    changes, after_rival = [], {}
    with monkeypatch.context() as patch:
        patch.setattr(locking._Lease, "_other_holder", lambda _: None)  # as if the job had been paused for long
        for name in ("write", "delete"):
            original = getattr(Location, name)

            def change(location, *args, original=original):
                changes.append(args[0])
                if len(changes) == operation:
                    rival()
                    after_rival.update(committed(store))
                original(location, *args)

            patch.setattr(Location, name, change)
        try:
            job()
        except subreach.StoreError as error:
            assert "in use" in str(error) or "already holds" in str(error)
    assert after_rival.items() <= committed(store).items()
    return len(changes) >= operation


def test_a_displaced_writer_never_harms_a_run(without_locks, monkeypatch):
    """The rival explores other states, so a file of one would fail the other's checksum."""
    for operation in (*range(1, 8), *range(8, 1000, 3)):
        store = f"run{operation}"

        def run(seed, store=store):
            return subreach.check("polling", store=store, resume=True, seed=seed, threads=1, max_states=300, **RUN)

        came = displace_at(operation, store, monkeypatch, lambda run=run: run(1), lambda run=run: run(2))
        assert run(3).explored == 300
        if not came:
            break
    assert operation > 40


def test_a_displaced_writer_never_harms_a_finished_build(bucket, monkeypatch):
    for operation in range(2, 11, 2):
        store = bucket(f"model{operation}")

        def build(partitions, store=store):
            return subreach.build("erlang", store, partitions=partitions, threads=1)

        assert displace_at(
            operation, store, monkeypatch, lambda build=build: build(2), lambda build=build: try_to(build, 3)
        )
        assert essence(subreach.check(store)) == essence(subreach.check("erlang"))


def try_to(job, *args):
    try:
        job(*args)
    except subreach.StoreError as error:
        assert "already holds" in str(error)


def can_unshare():
    return shutil.which("unshare") and subprocess.run(["unshare", "-pf", "true"], capture_output=True).returncode == 0


@pytest.mark.skipif(not can_unshare(), reason="needs the right to make a PID namespace")
def test_a_writer_in_another_container_does_not_take_a_live_lease(bucket):
    with open_store(Location.of(bucket("run")), "run", {}, 1, False):
        second = ["unshare", "-pf", "--mount-proc", *SUBREACH, "check", "erlang", "--store", bucket("run")]
        refused = subprocess.run(second, capture_output=True, text=True)
    assert (refused.returncode, "in use" in refused.stderr) == (2, True)


def leave_a_lease(store, seconds):
    lease = {"token": "old", "host": "elsewhere", "pid": 1, "space": "other", "expires": time.time() + seconds}
    Location.of(store).write("_lock", json.dumps(lease).encode())


def test_resuming_waits_out_a_lease_that_nobody_renews(bucket):
    leave_a_lease(bucket("run"), 1.5)
    with pytest.raises(subreach.StoreError, match="in use by process 1 on elsewhere"):
        subreach.check("erlang", store=bucket("run"))
    result = subreach.check("erlang", store=bucket("run"), resume=True)
    assert result.converged
    assert "waiting for the store" in result.notes[0]


def test_resuming_refuses_a_lease_that_is_renewed(bucket):
    leave_a_lease(bucket("run"), 60)
    with pytest.raises(subreach.StoreError, match="in use"):
        subreach.check("erlang", store=bucket("run"), resume=True, progress=lambda _: leave_a_lease(bucket("run"), 60))


def test_a_manifest_can_be_read_while_commits_go_on(bucket):
    location, seen = Location.of(bucket("run")), []
    with open_store(location, "run", {}, 1, False) as writer:
        commits = threading.Thread(
            target=lambda: [writer.commit([], {"n": n, "text": "x" * 99 * n}) for n in range(25)]
        )
        commits.start()
        while commits.is_alive():
            seen.append(read_manifest(location).content.get("n", 0))
    assert seen == sorted(seen)
    assert len(set(seen)) > 2


def test_a_file_system_without_locks_takes_a_lease(without_locks):
    with open_store(Location.of("run"), "run", {}, 1, False), pytest.raises(subreach.StoreError, match="in use"):
        subreach.check("erlang", store="run", resume=True)
    assert subreach.check("erlang", store="run").converged


def test_the_processes_of_a_node_share_one_copy_of_a_stored_model(bucket, tmp_path):
    subreach.build("polling", bucket("model"), constants={"capacity": 4}, partitions=2)
    script = f"""import subreach, sys
print(subreach.check(model := subreach.load({bucket("model")!r})).lower, flush=True)
sys.stdin.read()"""
    command = [SUBREACH[0], "-c", script]
    readers = [subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) for _ in range(2)]
    try:
        assert len({reader.stdout.readline() for reader in readers}) == 1
        mapped = [
            {
                line.split()[-1]
                for line in Path(f"/proc/{reader.pid}/maps").read_text().splitlines()
                if "/stores/" in line
            }
            for reader in readers
        ]
    finally:
        for reader in readers:
            reader.communicate()
    assert mapped[0] == mapped[1]
    assert len(mapped[0]) == 2
    wait_until(lambda: not any(map(os.path.exists, mapped[0])), 5)

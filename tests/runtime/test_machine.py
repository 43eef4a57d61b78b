"""The limits of control groups, from files as the kernel writes them; and the kernel cache."""

import os
import subprocess
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
from support import SUBREACH

import subreach
from subreach.runtime import machine
from subreach.runtime.cache import cache_folder

GIB = 1 << 30


@pytest.fixture
def groups(monkeypatch, tmp_path):
    """On a host with 256 GiB and 64 cores."""

    def write(membership, files):
        Path("cgroup").write_text(membership)
        for name, content in files.items():
            Path("groups", name).parent.mkdir(parents=True, exist_ok=True)
            Path("groups", name).write_text(f"{content}\n")
        machine._memory_limits.cache_clear()

    monkeypatch.setattr(machine, "OWN_GROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(machine, "GROUPS", tmp_path / "groups")
    monkeypatch.setattr(machine, "MEMORY_INFO", tmp_path / "meminfo")
    Path("meminfo").write_text(f"MemTotal: {256 << 20} kB\nMemAvailable: {250 << 20} kB\nHugePages_Total: 0\n")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    yield write
    machine._memory_limits.cache_clear()


@pytest.mark.parametrize("told", [None, "MemTotal: 8 kB\n", "MemTotal: 8 kB\nMemAvailable: 0 kB\n"])
def test_memory_is_found_where_linux_does_not_tell_it(groups, monkeypatch, told):
    groups("0::/\n", {})
    assert machine.free_memory(None) == 250 * GIB - 0.02 * 256 * GIB
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=8 * GIB, available=4 * GIB))
    Path("meminfo").write_text(told) if told else Path("meminfo").unlink()
    assert machine.free_memory(None) == 4 * GIB - 300e6


def test_a_small_container_on_a_large_host_runs(groups):
    groups("0::/\n", {"memory.max": 4 * GIB, "memory.current": GIB, "memory.stat": f"inactive_file {GIB // 2}"})
    assert machine.free_memory(None) == 3.5 * GIB - 300e6
    assert subreach.check("polling", constants={"capacity": 4}, threads=1).converged


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/slurm/job_7/step_0\n",
            {
                "slurm/job_7/step_0/memory.max": "max",
                "slurm/job_7/step_0/cpu.max": "max 100000",
                "slurm/job_7/memory.max": 2 * GIB,
                "slurm/job_7/memory.current": 2 * GIB - 10**8,
                "slurm/cpu.max": "300000 100000",
            },
        ),
        (
            "5:cpu,cpuacct:/user/job\n4:memory:/user/job\n",
            {
                "memory/memory.limit_in_bytes": 2**63 - 4096,
                "memory/user/job/memory.limit_in_bytes": 2 * GIB,
                "memory/user/job/memory.usage_in_bytes": 2 * GIB - 10**8,
                "cpu/cpu.cfs_quota_us": -1,
                "cpu/cpu.cfs_period_us": 100000,
                "cpu/user/cpu.cfs_quota_us": 300000,
                "cpu/user/cpu.cfs_period_us": 100000,
            },
        ),
    ],
    ids=["version 2", "version 1"],
)
def test_the_limits_of_an_outer_group_count(groups, membership, files):
    groups(membership, files)
    assert machine.usable_cores() == 3
    assert subreach.check("polling", threads=1).stopped == "memory limit"


@pytest.mark.parametrize(
    ("membership", "limit", "usage", "prefix"),
    [
        ("0::/\n", "memory.max", "memory.current", ""),
        ("0::/\n", "memory.high", "memory.current", ""),
        ("4:memory:/\n", "memory/memory.limit_in_bytes", "memory/memory.usage_in_bytes", "total_"),
    ],
)
def test_cached_files_count_as_free_and_shared_memory_does_not(groups, membership, limit, usage, prefix):
    statistics = f"{prefix}active_file {2 * GIB}\n{prefix}inactive_file {GIB // 2}\n{prefix}shmem {GIB}"
    groups(membership, {limit: 4 * GIB, usage: 4 * GIB, str(Path(usage).with_name("memory.stat")): statistics})
    assert machine.free_memory(None) == 2.5 * GIB - 300e6


def test_beside_ray_a_run_stops_before_ray_would_kill_workers(groups):
    groups("0::/\n", {"memory.max": 100 * GIB, "memory.current": 94 * GIB})
    assert machine.free_memory(None) > 0 > machine.free_memory(None, beside_ray=True)


def test_a_read_only_cache_is_used():
    subreach.check("erlang")
    # Whoever runs this may be root, whom permissions do not stop.
    script = f"""import tempfile
def refuse(dir, create=tempfile.TemporaryFile):
    if str(dir).startswith({str(cache_folder())!r}): raise PermissionError
    return create(dir=dir)
tempfile.TemporaryFile = refuse
from subreach.cli.main import run
from subreach.runtime.cache import cache_folder
print(run(["check", "erlang"]), cache_folder())"""
    done = subprocess.run([SUBREACH[0], "-c", script], capture_output=True, text=True, check=True)
    status, folder = done.stdout.split()[-2:]
    assert (status, "compiling" in done.stderr) == ("0", False)
    assert Path(folder) != cache_folder()


def test_two_processors_do_not_share_a_cache_entry(tmp_path):
    script = "import numpy; from subreach.model.generator.keys import ranks_among as r; r(*numpy.ones((2, 1, 1), int))"
    for count, processor in enumerate([{}, {"NUMBA_CPU_NAME": "generic"}], 1):
        environment = os.environ | processor | {"SUBREACH_CACHE": str(tmp_path)}
        subprocess.run([SUBREACH[0], "-c", script], env=environment, check=True)
        assert len(list((tmp_path / "kernels").iterdir())) == count

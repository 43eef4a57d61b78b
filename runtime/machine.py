"""The cores and the memory that this process may use."""

import os
from pathlib import Path

_RESERVE_SHARE, _RESERVE_BYTES = 0.02, 300e6  # of the machine's memory, left to others


def usable_cores() -> int:
    """The cores that this process may use, within a container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        with open("/sys/fs/cgroup/cpu.max") as quota:
            allowed, period = map(int, quota.read().split())
    except (OSError, ValueError):
        return cores
    return max(1, min(cores, allowed // period))


def _free_in_container() -> float:
    for folder, limit, usage, cache in (
        ("/sys/fs/cgroup", "memory.max", "memory.current", "inactive_file"),
        ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
    ):
        try:
            statistics = dict(line.split() for line in Path(folder, "memory.stat").read_text().splitlines())
            return int(Path(folder, limit).read_text()) - int(Path(folder, usage).read_text()) + int(statistics[cache])
        except (OSError, ValueError, KeyError):
            continue
    return float("inf")


def free_memory(limit_gigabytes: float | None) -> float:
    """The bytes that this process may still take."""
    import psutil

    machine = psutil.virtual_memory()
    free = min(machine.available, _free_in_container()) - max(_RESERVE_BYTES, _RESERVE_SHARE * machine.total)
    if limit_gigabytes:
        free = min(free, 1e9 * limit_gigabytes - psutil.Process().memory_info().rss)
    return float(free)

"""The cores and the memory that this process may use: the machine's, within the limits of its control groups.

A container, Slurm and systemd each set theirs somewhere between the process's own group and the root.
"""

import ctypes
import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

OWN_GROUPS = Path("/proc/self/cgroup")
GROUPS = Path("/sys/fs/cgroup")
MEMORY_INFO = Path("/proc/meminfo")

# The memory that is left to others: a share of all, but at least some bytes, unless those are too large a share.
_RESERVE_SHARE = 0.02
_RESERVE_BYTES = 300e6
_MOST_RESERVE_SHARE = 0.15

# Two settings of the GNU C library's allocator.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_LARGEST_KEPT_BYTES = 2 << 20
_LARGEST_REUSED_BYTES = 32 << 20  # the most that the C library allows

_RAY_THRESHOLD = 0.95  # Ray ends workers once this share of the memory is in use
_BELOW_RAY = 0.02  # how far to stay below that

# The kernel gives up cached files, active or not, before it ends a process. Shared memory is on neither list.
_PAGE_CACHE = ("active_file", "inactive_file")
_PAGE_CACHE_OF_VERSION_1 = ("total_active_file", "total_inactive_file")


class _Memory(NamedTuple):
    """In bytes."""

    available: float
    total: int


class _MemoryLimit(NamedTuple):
    """The limit of one control group, and where to read how much of it is used."""

    limit: int
    usage: Path
    page_cache: tuple[str, ...]  # its names in memory.stat


def _group_folders(controller: str) -> set[Path]:
    """Lists the folders of this process's control groups and of all above them, in version 2 and in version 1."""
    try:
        lines = OWN_GROUPS.read_text().splitlines()
    except OSError:
        lines = []
    folders = {GROUPS, GROUPS / controller}  # in a container, the roots are its own groups
    for line in lines:
        _, controllers, path = line.split(":", maxsplit=2)
        if not controllers:  # version 2 has one tree for all
            root = GROUPS
        elif controller in controllers.split(","):
            root = GROUPS / controller
        else:
            continue
        own = Path(path.lstrip("/"))
        folders.update(root / folder for folder in (own, *own.parents))
    return folders


def usable_cores() -> int:
    """Counts the cores that this process may run on, within the CPU quotas of its control groups."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for folder in _group_folders("cpu"):
        # Version 2 has the quota and the period in one file, and version 1 in two.
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # no file, or "max"
                text = " ".join((folder / name).read_text() for name in names)
                quota, period = (int(word) for word in text.split())
                if quota > 0:
                    cores = min(cores, max(1, quota // period))
    return cores


@cache
def _memory_limits() -> list[_MemoryLimit]:
    found = []
    for folder in _group_folders("memory"):
        for limit, usage, page_cache in (
            ("memory.max", "memory.current", _PAGE_CACHE),
            ("memory.high", "memory.current", _PAGE_CACHE),
            ("memory.limit_in_bytes", "memory.usage_in_bytes", _PAGE_CACHE_OF_VERSION_1),
        ):
            with suppress(OSError, ValueError):  # no file, or "max"
                found.append(_MemoryLimit(int((folder / limit).read_text()), folder / usage, page_cache))
    return found


def _free_within(group: _MemoryLimit) -> float:
    """Gives the bytes that a group may still take, as far as its files tell. Cached files count as free."""
    free = math.inf
    with suppress(OSError, ValueError):
        free = group.limit - int(group.usage.read_text())
        statistics = dict(line.split() for line in group.usage.with_name("memory.stat").read_text().splitlines())
        free += sum(int(statistics.get(name, 0)) for name in group.page_cache)
    return free


def _machine_memory() -> _Memory:
    """Asks Linux itself where it can, since importing psutil takes a twentieth of a small check."""
    with suppress(OSError, KeyError, ValueError):
        lines = dict(line.split()[:2] for line in MEMORY_INFO.read_text().splitlines())
        memory = _Memory(available=1024 * int(lines["MemAvailable:"]), total=1024 * int(lines["MemTotal:"]))
        if 0 < memory.available <= memory.total:  # some containers report nonsense
            return memory
    import psutil

    machine = psutil.virtual_memory()
    return _Memory(machine.available, machine.total)


def _reserve(total: float, *, beside_ray: bool) -> float:
    """Gives the bytes to leave free, out of `total`."""
    reserve = min(max(_RESERVE_BYTES, _RESERVE_SHARE * total), _MOST_RESERVE_SHARE * total)
    if not beside_ray:
        return reserve
    threshold = float(os.environ.get("RAY_memory_usage_threshold", _RAY_THRESHOLD))  # noqa: SIM112
    return max(reserve, (1 - threshold + _BELOW_RAY) * total)


def free_memory(limit_gigabytes: float | None, *, beside_ray: bool = False) -> float:
    """Gives the bytes that this process may still take: within the machine, its control groups and the user's limit."""
    machine = _machine_memory()
    budgets = [machine]
    budgets += [_Memory(_free_within(group), group.limit) for group in _memory_limits() if group.limit < machine.total]
    free = min(available - _reserve(total, beside_ray=beside_ray) for available, total in budgets)
    if limit_gigabytes:
        import psutil

        free = min(free, 1e9 * limit_gigabytes - psutil.Process().memory_info().rss)
    return float(free)


def stop_keeping_freed_memory() -> None:
    """Has the C library return freed arrays to the system, now and from now on, where it can be asked to.

    That saves a hundred megabytes or so. Temporary arrays of a middling size take a little longer afterwards.
    """
    with suppress(AttributeError):
        library = ctypes.CDLL(None)
        library.mallopt(_M_MMAP_THRESHOLD, _LARGEST_KEPT_BYTES)
        library.mallopt(_M_TRIM_THRESHOLD, _LARGEST_KEPT_BYTES)
        library.malloc_trim(0)


def keep_freed_memory() -> None:
    """Has the C library reuse freed arrays of a middling size. Fresh pages cost more than copying into them does."""
    with suppress(AttributeError):
        library = ctypes.CDLL(None)
        library.mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED_BYTES)
        library.mallopt(_M_TRIM_THRESHOLD, 8 * _LARGEST_REUSED_BYTES)

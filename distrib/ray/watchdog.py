"""Run as a script beside a private Ray: ends its processes and removes its folder if their owner is killed.

    python watchdog.py FOLDER PID...

The owner holds this script's standard input open, and writes a byte to it when it has cleaned up by itself.
"""

import contextlib
import select
import shutil
import sys

import psutil

_LOOK_SECONDS = 0.5


def main(folder: str, pids: list[int]) -> None:
    family: set[psutil.Process] = set()
    for pid in pids:
        with contextlib.suppress(psutil.Error):
            family.add(psutil.Process(pid))
    roots = list(family)
    while True:
        for root in roots:
            with contextlib.suppress(psutil.Error):
                family.update(root.children(recursive=True))
        if select.select([sys.stdin], [], [], _LOOK_SECONDS)[0]:
            break
    if not sys.stdin.read(1):
        for process in family:
            with contextlib.suppress(psutil.Error):  # psutil checks that the number is still that process's
                process.kill()
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    main(sys.argv[1], list(map(int, sys.argv[2:])))

"""Connects to Ray: the program's own cluster, one at an address, or a private one that stays on loopback."""

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from subreach.runtime.cancellation import poll
from subreach.runtime.errors import InputError, ResourceError

from . import joining
from .loopback import environment, loopback_home

_QUIET: dict[str, Any] = {"logging_level": "ERROR", "log_to_driver": False, "configure_logging": True}

# What the workers of a private cluster get back, since its processes start with a private HOME.
worker_environment: dict[str, str] = {}


def is_private() -> bool:
    """Whether the cluster in use was started for this job alone."""
    return bool(worker_environment)


def ray_is_running() -> bool:
    """Whether this process is connected to a cluster. It does not import Ray."""
    is_initialized = getattr(sys.modules.get("ray"), "is_initialized", None)
    return is_initialized is not None and bool(is_initialized())


def _on_one_line(error: Exception) -> str:
    return " ".join(str(error).split())


@contextmanager
def _with_watchdog(home: Path, pids: list[int]) -> Iterator[None]:
    """Sees to it that these processes end if this one is killed. Left to themselves, some would stay for a minute."""
    script = Path(__file__).with_name("watchdog.py")
    watchdog = subprocess.Popen(
        [sys.executable, "-P", str(script), str(home), *(str(pid) for pid in pids)],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    try:
        yield
    finally:
        watchdog.communicate(b"done")


def _start_private(workers: int, home: Path) -> None:
    import ray

    try:
        with environment({"HOME": str(home)}), _keeping_sigterm():
            ray.init("local", num_cpus=workers, num_gpus=0, include_dashboard=False, _temp_dir=str(home), **_QUIET)
    except Exception as error:
        poll()  # Ctrl-C also reaches the processes that are starting
        raise ResourceError(f"Ray could not start: {_on_one_line(error)}") from error


@contextmanager
def _private_cluster(workers: int) -> Iterator[None]:
    """Runs a cluster on this machine for as long as the block lasts."""
    with loopback_home() as home:
        import psutil
        import ray

        worker_environment.update(HOME=os.path.expanduser("~"))
        earlier_children = psutil.Process().children()
        try:
            _start_private(workers, home)
            pids = [child.pid for child in psutil.Process().children() if child not in earlier_children]
            with _with_watchdog(home, pids):
                yield
        finally:
            worker_environment.clear()
            ray.shutdown(wait_for_processes=True)


def _connect(address: str) -> None:
    import ray

    try:
        with _keeping_sigterm():
            ray.init(address, **_QUIET)
    except Exception as error:
        raise ResourceError(f"cannot join a Ray cluster there: {_on_one_line(error)}", address) from None


@contextmanager
def _joined_cluster(address: str) -> Iterator[None]:
    """Is connected to a running cluster for as long as the block lasts."""
    with environment(joining.settings_for(address)):
        joining.wait_for_answer(address)
        import ray  # only now, since it reads the settings as it is imported

        try:
            _connect(address)
            yield
        finally:
            ray.shutdown()


def _refuse_ray_client(address: str | None) -> None:
    """Refuses Ray Client, which relays calls from outside a cluster and lacks some that the coordinator needs."""
    advice = "run subreach on a node of the cluster, as with `ray job submit`, and give 'auto' or the head's HOST:PORT"
    if ray_is_running():
        client = sys.modules.get("ray.util.client")
        if client and client.ray.is_connected():
            raise InputError(f"this program is connected through Ray Client, which is not supported; {advice}")
        return
    if address == "auto":
        address = os.environ.get("RAY_ADDRESS")  # Ray prefers it
    if address and "://" in address:
        raise InputError(f"a Ray address cannot be a URL, as of Ray Client or the dashboard; {advice}", address)


@contextmanager
def _keeping_sigterm() -> Iterator[None]:
    """Keeps our handler of SIGTERM while Ray starts. Ray's own would end the process at once, and lose the result."""
    from ray._private import utils

    handler = signal.getsignal(signal.SIGTERM)
    original = utils.set_sigterm_handler
    utils.set_sigterm_handler = lambda _: None
    try:
        yield
    finally:
        utils.set_sigterm_handler = original
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)  # Ray's C++ part has put in one too


@contextmanager
def _notices_out_of_the_way(*, is_quiet: bool) -> Iterator[None]:
    """Moves Ray's notices, as of a lost worker, off standard output, where programs expect the result alone."""
    from ray._private import worker

    original = worker.print_to_stdstream

    def print_notice(data: dict[str, Any], ignore_prefix: bool) -> None:
        if not is_quiet:
            original(data | {"is_err": True}, ignore_prefix)

    worker.print_to_stdstream = print_notice
    try:
        yield
    finally:
        worker.print_to_stdstream = original


@contextmanager
def ray_session(workers: int | None, address: str | None, *, is_quiet: bool) -> Iterator[bool]:
    """Connects to Ray if the work is to run there, and gives whether it is. A connection that was open stays open."""
    if workers == 0 or not (workers or address or ray_is_running()):
        yield False
        return
    _refuse_ray_client(address)
    if ray_is_running():
        yield True
        return
    cluster = _joined_cluster(address) if address else _private_cluster(workers or 1)
    with cluster, _notices_out_of_the_way(is_quiet=is_quiet):
        yield True

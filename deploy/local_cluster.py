"""Starts a Ray cluster of several nodes on this machine, on loopback only, and keeps it until Ctrl-C."""

import argparse
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from subreach.distrib.ray.loopback import LOOPBACK_SETTINGS, environment, loopback_home

_OBJECT_STORE_BYTES = 500_000_000
_LOOPBACK = "127.0.0.1"


class LocalCluster:
    """Ray nodes on loopback. A process that joins them needs `client_environment`."""

    def __init__(self, home: Path) -> None:
        from ray.cluster_utils import Cluster

        self._home = home
        self.ray = Cluster(shutdown_at_exit=False)
        authentication = {name: os.environ[name] for name in ("RAY_AUTH_MODE", "RAY_AUTH_TOKEN_PATH")}
        self.client_environment = LOOPBACK_SETTINGS | authentication

    @property
    def dashboard_url(self) -> str:
        return f"http://{self.ray.webui_url}"

    def add_node(self, cpus: int, address: str = _LOOPBACK, **settings: Any) -> Any:
        """Starts a node, with further `settings` of Ray's. The first one is the head.

        Another `address` than loopback is only for a network namespace that has no way out.
        """
        with environment({"HOME": str(self._home)}):
            resources = {"num_cpus": cpus, "num_gpus": 0, "object_store_memory": _OBJECT_STORE_BYTES}
            # The agent's default port is fixed. Where another Ray holds it, a head starts but accepts no jobs.
            return self.ray.add_node(node_ip_address=address, dashboard_agent_listen_port=0, **resources, **settings)


@contextmanager
def local_cluster(
    nodes: int, cpus: int, dashboard_port: int | None = None, head_address: str = _LOOPBACK
) -> Iterator[LocalCluster]:
    """Runs a head without CPUs, and `nodes` worker nodes with `cpus` each, for as long as the block lasts."""
    with loopback_home() as home, environment({"RAY_TMPDIR": str(home)}):
        cluster = LocalCluster(home)
        try:
            cluster.add_node(
                0, head_address, include_dashboard=dashboard_port is not None, dashboard_port=dashboard_port
            )
            for _ in range(nodes):
                cluster.add_node(cpus)
            yield cluster
        finally:
            cluster.ray.shutdown()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=2)
    parser.add_argument("--cpus", type=int, default=1, help="per node")
    parser.add_argument(
        "--dashboard-port", type=int, help="also accept `ray job submit` on this port; 0 takes a free one"
    )
    options = parser.parse_args()
    ending = threading.Event()
    with local_cluster(options.nodes, options.cpus, options.dashboard_port) as cluster:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: ending.set())
        print("export", *(f"{name}={value}" for name, value in cluster.client_environment.items()))
        if options.dashboard_port is not None:
            print(f"ray job submit --address {cluster.dashboard_url} -- subreach check polling --address auto")
        print(f"subreach check polling --address {cluster.ray.address}", flush=True)
        ending.wait()


if __name__ == "__main__":
    main()

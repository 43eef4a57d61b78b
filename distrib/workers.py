"""Sets up the workers for one job, on Ray or in this process, and always takes them down again."""

from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager

from subreach.distrib.ray.session import ray_session
from subreach.jobs.options import JobOptions
from subreach.model.generator.next_state import Machine
from subreach.runtime.monitor import Watch
from subreach.runtime.threads import usable_cores
from subreach.storage.location import Location
from subreach.storage.manifest import Part

from .pool import LocalPool, Pool, Role
from .shard import Written

PARTITIONS = 16  # fixed apart from the number of workers, so that results and stores do not depend on it


def thread_count(options: JobOptions) -> int:
    return options.threads or usable_cores()


@contextmanager
def crew(
    machine: Machine, options: JobOptions, watch: Watch, *roles: Role, partitions: int = PARTITIONS
) -> Iterator[Pool]:
    watch.enter("starting workers")
    with ray_session(options.workers, options.address, watch.poll) as on_ray:
        watch.take_signals()  # Ray puts in its own
        pool: Pool
        if on_ray:
            from subreach.distrib.ray.pool import RayPool

            pool = RayPool(machine.program, options.workers, partitions, watch.poll)
            pool.hire(*roles)
        else:
            pool = LocalPool(machine, thread_count(options), watch.poll)
        with closing(pool):
            try:
                yield pool
            finally:
                watch.enter("stopping workers")


def finish_writing(location: Location, results: Iterable[Written]) -> list[Part]:
    """Writes the files that workers without access to the store have sent here instead."""
    parts = []
    for part, content in results:
        if content is not None:
            location.write(part.name, content.data)
        parts.append(part)
    return sorted(parts, key=lambda part: part.name)

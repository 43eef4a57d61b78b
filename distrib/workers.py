"""Sets up the workers for one job, on Ray or in this process, and always takes them down again."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager

from subreach.distrib.ray.session import ray_session
from subreach.model.generator.next_state import NextStateGenerator
from subreach.runtime.monitor import RunMonitor

from .pool import Blocks, Cluster, LocalPool, Pool, Role
from .settings import Placement
from .thread_blocks import ThreadBlocks

PARTITIONS = 16  # fixed apart from the number of workers, so that results and stores do not depend on it


@contextmanager
def open_pool(generator: NextStateGenerator, options: Placement, monitor: RunMonitor, *roles: Role) -> Iterator[Pool]:
    """Gives the pool that the options ask for. On Ray, actors of the given `roles` start at once, and others on use."""
    monitor.enter("starting workers")
    with ray_session(options.workers, options.address, is_quiet=monitor.is_quiet) as on_ray, ExitStack() as stack:
        pool: Pool
        if on_ray:
            from subreach.distrib.ray.pool import RayPool

            pool = stack.enter_context(closing(RayPool(generator, options.workers, PARTITIONS, monitor)))
            pool.start_actors(*roles)
        else:
            pool = stack.enter_context(closing(LocalPool(generator, options.thread_count)))
        try:
            yield pool
        finally:
            monitor.enter("stopping workers")


@contextmanager
def open_blocks(generator: NextStateGenerator, options: Placement, monitor: RunMonitor) -> Iterator[Blocks]:
    """Gives blocks on Ray if the options ask for it and it has a free CPU, and else on threads of this process."""
    with open_pool(generator, options, monitor, "block") as pool:
        if isinstance(pool, Cluster) and pool.can_start_blocks():
            yield pool
        else:
            with closing(ThreadBlocks(generator, options.thread_count)) as blocks:
                yield blocks

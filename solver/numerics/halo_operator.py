"""The Bellman operator of one part of a sub-model, which takes its steps together with the other parts.

`submodel.border` says why they compute what one process would.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from subreach.runtime.arrays import Values
from subreach.runtime.cancellation import poll
from subreach.runtime.threads import ThreadGroup
from subreach.solver.interface import Query
from subreach.solver.submodel.matrix import SubModel

from .bellman_kernel import BellmanSettings, Steps
from .bellman_operator import BellmanOperator


class HaloOperator(BellmanOperator):
    """Exchanges the values at the border in every step."""

    def __init__(self, submodel: SubModel, query: Query, group: ThreadGroup) -> None:
        assert submodel.border
        self._border = submodel.border
        super().__init__(submodel, query, group)

    def largest(self, *numbers: float) -> tuple[float, ...]:
        return self._border.peers.largest(*numbers)

    def at_root(self, values: Values) -> Values:
        """Every part has a root. That of the first counts, so that no last digit can set them apart."""
        return self._border.peers.of_the_first(super().at_root(values))

    def take_steps(self, steps: int, settings: BellmanSettings, absorbing: Values) -> None:
        """Takes the steps one by one. The first phase of a step updates the timed nodes, and the others the instant."""
        border = self._border
        phases_before_exchange = self.phases if border.after_instant else self.phases[:1]
        ratio = 1.0
        for step in range(steps + 1):
            poll(self.done)
            before_exchange = Steps(step, step, ratio, phases_before_exchange, first_phase=0, absorbing=absorbing)
            next_ratio = self.run_kernel(settings, before_exchange)
            border.pull(self.vectors.values[step % 2])  # the steps write to two vectors in turn
            if not border.after_instant:
                self.run_kernel(settings, before_exchange._replace(phases=self.phases, first_phase=1))
            ratio = next_ratio
        # The solver takes maxima over whole vectors, in which a ghost must not count.
        border.clear(self.vectors.values[steps % 2])
        if settings.mean > 0:
            border.clear(self.vectors.average)


@contextmanager
def open_operator(submodel: SubModel, query: Query) -> Iterator[BellmanOperator]:
    """Gives the operator of a sub-model or of a part of one. Its threads end with the block."""
    kind = HaloOperator if submodel.border else BellmanOperator
    with ThreadGroup(query.threads, submodel.size) as group:
        yield kind(submodel, query, group)

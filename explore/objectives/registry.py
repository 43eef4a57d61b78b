"""Which objective answers which property."""

from subreach.model.language.properties import Property

from .interface import Objective
from .reachability import Reachability, Safety


def objective_class(prop: Property) -> type[Objective]:
    """Picks the objective of a property."""
    if prop.is_time_bounded_reachability:
        return Safety if prop.is_negated else Reachability
    from .staged_registry import OBJECTIVES  # it loads every kind of stage

    return OBJECTIVES[type(prop.measure)]

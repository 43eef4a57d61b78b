"""Which chain of stages answers which measure."""

from subreach.model.language.measures import (
    LongRun,
    Next,
    RewardAt,
    RewardInTotal,
    RewardUntil,
    RewardUpTo,
    StateValue,
    Until,
)

from .interface import StagedObjective
from .long_run import LongRunAverage, TotalReward
from .paths import ExpressionValue, NextProbability, PathProbability
from .rewards import CumulativeReward, InstantaneousReward, ReachabilityReward

OBJECTIVES: dict[type, type[StagedObjective]] = {
    Until: PathProbability,
    Next: NextProbability,
    RewardAt: InstantaneousReward,
    RewardUpTo: CumulativeReward,
    RewardUntil: ReachabilityReward,
    RewardInTotal: TotalReward,
    LongRun: LongRunAverage,
    StateValue: ExpressionValue,
}

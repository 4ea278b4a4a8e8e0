"""The steps from which a household's period is put together."""

from agentkit.stages.consumption import Bequeath, Consume
from agentkit.stages.passage import Discount, Earn, Grow, Return, Start, Switch
from agentkit.stages.portfolio import ChooseShare

__all__ = [
    "Bequeath",
    "ChooseShare",
    "Consume",
    "Discount",
    "Earn",
    "Grow",
    "Return",
    "Start",
    "Switch",
]

"""The household of an overlapping-generations economy."""

from agentkit.model import Model
from agentkit.numerics.compiled import Array
from agentkit.parameters import parameter


class OLGHousehold(Model):
    """A saver with a known income at each age, who values what it leaves at death."""

    discount: float = parameter(0.95, above=0, doc="Discount factor")
    crra: float = parameter(2.0, above=0, doc="Relative risk aversion")
    bequest_weight: float = parameter(2.5, above=0, doc="Weight on the utility of wealth left at death")
    hand_to_mouth_share: float = parameter(0.0, at_least=0, at_most=1, doc="Share who consume their income")
    interest: float = parameter(1.04, above=0, over="moves", doc="Gross return on wealth")
    survival: float = parameter(1.0, above=0, at_most=1, over="moves", doc="Chance of reaching the next age")
    income: Array = parameter([1.0] * 60 + [0.0] * 20, at_least=0, over="ages", doc="Income")

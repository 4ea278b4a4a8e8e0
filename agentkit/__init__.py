"""Households: write one once, then solve it, simulate it and find its distribution."""

from agentkit.agent import AgentType
from agentkit.bellman.agent import BellmanAgent
from agentkit.core.ages import Age
from agentkit.errors import AccuracyWarning, ParameterError, SolutionError
from agentkit.households.consumer import IndShockConsumer
from agentkit.households.labor import LifeCycleLabor
from agentkit.households.markov import HuggettAgent, KrusellSmithAgent, MarkovConsumer
from agentkit.households.olg import OLGHousehold
from agentkit.households.portfolio import PortfolioConsumer
from agentkit.numerics.chains import rouwenhorst, tauchen
from agentkit.numerics.shocks import Discrete, lognormal
from agentkit.parameters import parameter
from agentkit.population import Population
from agentkit.version import __version__ as __version__

__all__ = [
    "AccuracyWarning",
    "Age",
    "AgentType",
    "BellmanAgent",
    "Discrete",
    "HuggettAgent",
    "IndShockConsumer",
    "KrusellSmithAgent",
    "LifeCycleLabor",
    "MarkovConsumer",
    "OLGHousehold",
    "ParameterError",
    "Population",
    "PortfolioConsumer",
    "SolutionError",
    "lognormal",
    "parameter",
    "rouwenhorst",
    "tauchen",
]

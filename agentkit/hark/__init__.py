"""HARK's consumer types and names, over agentkit's own agents: change a script's imports, and it runs here."""

from agentkit.hark.consumers import (
    IndShockConsumerType,
    KinkedRconsumerType,
    MarkovConsumerType,
    PerfForesightConsumerType,
    PortfolioConsumerType,
)
from agentkit.hark.defaults import (
    init_cyclical,
    init_idiosyncratic_shocks,
    init_indshk_markov,
    init_kinked_R,
    init_perfect_foresight,
    init_portfolio,
)
from agentkit.hark.utilities import get_lorenz_shares, get_percentiles, plot_funcs

__all__ = [
    "IndShockConsumerType",
    "KinkedRconsumerType",
    "MarkovConsumerType",
    "PerfForesightConsumerType",
    "PortfolioConsumerType",
    "get_lorenz_shares",
    "get_percentiles",
    "init_cyclical",
    "init_idiosyncratic_shocks",
    "init_indshk_markov",
    "init_kinked_R",
    "init_perfect_foresight",
    "init_portfolio",
    "plot_funcs",
]

"""Aiyagari's (1994) economy: households insure themselves by holding the firm's capital."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from agentkit.core.members import about
from agentkit.errors import ParameterError
from agentkit.households.markov import HuggettAgent, MarkovConsumer
from agentkit.population import members_of
from economies.census import Means
from economies.firm import VARIABLES, Firm
from economies.market_clearing import MarketEconomy


class AiyagariEconomy(Firm, MarketEconomy):
    """Markov consumers, or a population of them, who rent their savings and their endowments to a firm."""

    variables = {name: VARIABLES[name] for name in ("Y", "C", "I", "K", "r", "w")} | {"L": "labour"}

    def check(self) -> None:
        super().check()
        for name, _, agent in members_of(self.agent):
            with about(name):
                if not isinstance(agent, MarkovConsumer) or isinstance(agent, HuggettAgent):
                    raise ParameterError(
                        f"{type(self).__name__} needs a MarkovConsumer who earns interest and a wage, "
                        f"not a {type(agent).__name__}."
                    )
                if np.ndim(agent.interest) or np.ndim(agent.wage):
                    raise ParameterError(
                        f"{type(self).__name__} sets interest and wage, so they cannot be sequences. "
                        "Put a profile of earnings in income."
                    )

    def prices(self) -> Mapping[str, tuple[float, float]]:
        ceiling = min(member.agent._highest_return() for member in members_of(self.agent))  # type: ignore[attr-defined]
        return {"r": (-self.depreciation, ceiling - 1 if ceiling > 1 - self.depreciation else math.inf)}

    def facing(self, price: Any) -> Mapping[str, Any]:
        _, _, w = self._production(self._capital_demand(price.r, 1.0), 1.0, self.tfp)
        return {"interest": 1 + price.r, "wage": w}

    def excess_demands(self, price: Any, mean: Means) -> Mapping[str, float]:
        return {"capital": self._capital_demand(price.r, mean.income) - mean.a}

    def aggregates(self, price: Any, mean: Means) -> Mapping[str, float]:
        L = mean.income
        K = self._capital_demand(price.r, L)
        Y, _, w = self._production(K, L, self.tfp)
        return {"w": w, "K": K, "L": L, "Y": Y, "C": mean.c, "I": self._investment(K, K)}

    def _implied_residuals(self, values: Mapping[str, float], mean: Means) -> dict[str, float]:
        # What the dead leave, less what newborns bring, goes to no household.
        estates = (1 + values["r"]) * (mean.a - mean.k)
        return {"goods": values["C"] + values["I"] + estates - values["Y"]}

"""Markets: equilibrium prices, and how economies respond to shocks."""

from economies.economy import Economy
from economies.perturbation import PerturbationEconomy
from economies.shocks import AR1

__all__ = [
    "AR1",
    "Economy",
    "PerturbationEconomy",
]

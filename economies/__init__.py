"""Markets: equilibrium prices, and how economies respond to shocks."""

from economies.babymakro import BabyMAKRO, FiscalBabyMAKRO
from economies.economy import Economy
from economies.perturbation import PerturbationEconomy
from economies.sequence import SequenceEconomy
from economies.shocks import AR1

__all__ = [
    "AR1",
    "BabyMAKRO",
    "Economy",
    "FiscalBabyMAKRO",
    "PerturbationEconomy",
    "SequenceEconomy",
]

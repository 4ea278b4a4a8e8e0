"""Markets: equilibrium prices, and how economies respond to shocks."""

from economies.aiyagari import AiyagariEconomy
from economies.babymakro import BabyMAKRO, FiscalBabyMAKRO
from economies.economy import Economy
from economies.huggett import HuggettEconomy
from economies.market_clearing import MarketEconomy
from economies.perturbation import PerturbationEconomy
from economies.sequence import SequenceEconomy
from economies.shocks import AR1
from economies.winberry import WinberryEconomy

__all__ = [
    "AR1",
    "AiyagariEconomy",
    "BabyMAKRO",
    "Economy",
    "FiscalBabyMAKRO",
    "HuggettEconomy",
    "MarketEconomy",
    "PerturbationEconomy",
    "SequenceEconomy",
    "WinberryEconomy",
]

"""Markets: equilibrium prices, and how economies respond to shocks."""

from economies.economy import Economy

__all__ = [
    "Economy",
]

"""Business cycles with heterogeneous households, by the method of Winberry (2018)."""

from economies.winberry.economy import WinberryEconomy
from economies.winberry.plots import plot_density

__all__ = ["WinberryEconomy", "plot_density"]

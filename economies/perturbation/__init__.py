"""Perturbation: equilibrium conditions in, a Taylor expansion of their solution out."""

from economies.perturbation.economy import PerturbationEconomy

__all__ = ["PerturbationEconomy"]

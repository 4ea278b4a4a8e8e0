"""Households: write one once, then solve it, simulate it and find its distribution."""

from agentkit.errors import AccuracyWarning, ParameterError, SolutionError
from agentkit.parameters import parameter
from agentkit.version import __version__ as __version__

__all__ = [
    "AccuracyWarning",
    "ParameterError",
    "SolutionError",
    "parameter",
]

"""The error for data that cannot be used, and what counts as a failure of the model."""

from collections.abc import Iterable

# What a model may raise at one point and not at the next. The toolkit's own errors derive from the first two.
FAILURES = (ValueError, RuntimeError, ArithmeticError)


class DataError(ValueError):
    """A file, a table or a set of moments cannot be used as it is."""


def described(fault: BaseException) -> str:
    """An error on one line."""
    return " ".join(f"{type(fault).__name__}: {fault}".split())


def listed(names: Iterable[object]) -> str:
    """Names as a sentence lists them."""
    *others, last = map(repr, names)
    return f"{', '.join(others)} and {last}" if others else last

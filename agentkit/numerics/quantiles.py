"""Quantiles of a sample or a histogram: the first value at which the cumulative weight reaches a level."""

import math

import numpy as np
from numpy.typing import ArrayLike

from agentkit.numerics.compiled import Array, kernel

_SHORT = 2048  # so few values are as quickly sorted
_SLACK = 1 - 1e-12  # a level that is reached but for rounding counts as reached


def quantiles(values: ArrayLike, levels: ArrayLike, weights: ArrayLike | None = None) -> Array:
    """The quantiles of all of `values`, in the shape of `levels`, each in [0, 1].

    `weights`, none negative, broadcast against `values`. NaNs and values without weight are left out;
    where nothing is left the answer is NaN, which the caller must explain.
    """
    sample, shares = np.asarray(values, dtype=float), np.asarray(levels, dtype=float)
    if weights is not None:
        sample, masses = np.broadcast_arrays(sample, np.asarray(weights, dtype=float))
        return _weighted(sample.ravel(), shares, masses.ravel())
    if sample.size <= _SHORT or shares.size > 4:
        return _weighted(sample.ravel(), shares, np.ones(sample.size))
    return np.array([_selected(sample.ravel(), level) for level in shares.ravel().tolist()]).reshape(shares.shape)


def _weighted(values: Array, levels: Array, weights: Array) -> Array:
    order = np.argsort(values)
    order = order[(weights[order] > 0) & ~np.isnan(values[order])]
    if not order.size:
        return np.full(levels.shape, np.nan)
    cumulative = np.cumsum(weights[order])
    return np.asarray(values[order[np.searchsorted(cumulative, levels * _SLACK * cumulative[-1])]])


def _selected(values: Array, level: float) -> float:
    """One quantile without sorting: bracket it from a subsample, and search only what lies between."""
    guide = np.sort(values[:: values.size // 512 | 1])
    guide = guide[: guide.searchsorted(np.nan)] if math.isnan(guide[-1]) else guide
    centre, reach = level * guide.size, 2.5 * math.sqrt(guide.size * level * (1 - level)) + 2
    low = guide[int(centre - reach)] if centre - reach >= 0 else -np.inf
    high = guide[int(centre + reach)] if centre + reach < guide.size else np.inf
    room = np.empty(values.size)
    for bracket in ((low, high), (-np.inf, np.inf)):  # the first misses about once in 100 times
        below, inside, present = _gather(values, *bracket, room)
        rank = max(math.ceil(level * _SLACK * present), 1) - 1 - below
        if 0 <= rank < inside:
            return _ranked(room[:inside], rank)
    return math.nan


@kernel
def _gather(values: Array, low: float, high: float, room: Array) -> tuple[int, int, int]:
    """Copy the values in [low, high] to `room`, and count those below, those copied, and all but the NaNs."""
    below = present = 0
    wanted = np.empty(values.size, np.uint8)
    for i in range(values.size):  # apart from the copying, so that the comparisons are vectorised
        value = values[i]
        below += value < low
        present += value == value
        wanted[i] = (value >= low) & (value <= high)
    inside = np.uint64(0)  # unsigned, so that indexing needs no test for a negative index
    for i in range(values.size):
        room[inside] = values[i]  # always written, and kept only if the count moves on: no branch to mispredict
        inside += np.uint64(wanted[i])
    return below, int(np.int64(inside)), present


@kernel
def _ranked(values: Array, rank: int) -> float:
    """The value that sorting would put at `rank`, by quickselect. Reorders `values`."""
    scatter, pivot, stuck = 1, 0.0, False
    while True:
        scatter = scatter * 48271 % 2147483647  # pivots that follow no pattern of the data
        pivot = np.nextafter(pivot, np.inf) if stuck else values[scatter % values.size]  # step over a heap of ties
        front, ties = np.uint64(0), 0
        for i in range(values.size):  # move the lesser values to the front
            value = values[i]
            values[i] = values[front]
            values[front] = value
            front += np.uint64(value < pivot)
            ties += value == pivot
        lesser = int(np.int64(front))
        stuck = lesser == 0 and not stuck
        if rank < lesser:
            values = values[:lesser]
        elif rank < lesser + ties:
            return pivot
        else:
            values, rank = values[lesser:], rank - lesser

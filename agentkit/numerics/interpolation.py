"""Monotone cubic interpolation (Steffen 1990) of several tables at once.

A repeated node is a break: the pieces on its two sides are fitted apart, so kinks and jumps stay exact.
"""

import numpy as np

from agentkit.numerics.compiled import Array, Integers, kernel

ONE_ROW = np.empty(0, np.int32)  # stands for "every query is in row 0"
_OCTAVES = 16


@kernel
def _fit(x: Array, y: Array, pieces: Array) -> None:
    """For each node: its place, the next node's, and the cubic's coefficients between them."""
    n = x.size
    scratch = np.zeros((4, n + 1))
    width, inverse, secant, slope = scratch[0], scratch[1], scratch[2], scratch[3]  # entry i + 1 is for interval i
    for i in range(n - 1):
        width[i + 1] = x[i + 1] - x[i]
    for i in range(n):
        inverse[i] = (width[i] > 0) / max(width[i], 1e-300)
    for i in range(n - 1):
        secant[i + 1] = (y[i + 1] - y[i]) * inverse[i + 1]
    for i in range(n):
        left, right = secant[i], secant[i + 1]
        parabola = (left * width[i + 1] + right * width[i]) / (width[i] + width[i + 1])
        limit = 2 * min(abs(left), abs(right))
        slope[i] = min(max(parabola, -limit), limit) if left * right > 0 else 0.0
    for i in range(n - 1):
        s, start, end = secant[i + 1], slope[i], slope[i + 1]
        if width[i] <= 0:  # at the end of a piece, the slope of a parabola
            start = 2 * s - end if width[i + 2] > 0 else s
        if width[i + 2] <= 0:
            end = 2 * s - start
        if 4 * i > n > 16 and width[i + 1] > 0.55 * (x[i] - x[0]):
            start = end = s  # cubics across a sparse tail would feed a sawtooth into an iteration
        pieces[i, 0], pieces[i, 1], pieces[i, 2], pieces[i, 3] = x[i], x[i + 1], y[i], start
        pieces[i, 4] = (3 * s - 2 * start - end) * inverse[i + 1]
        pieces[i, 5] = (start + end - 2 * s) * inverse[i + 1] * inverse[i + 1]
    pieces[n - 1, 0], pieces[n - 1, 1], pieces[n - 1, 2] = x[n - 1], np.nan, y[n - 1]  # no query passes NaN
    pieces[n - 1, 3], pieces[n - 1, 4], pieces[n - 1, 5] = secant[n - 1], 0.0, 0.0


@kernel
def interpolate(x: Array, y: Array, rows: Integers, queries: Array) -> Array:
    """Table `rows[i]` at `queries[i]`: flat below its first node and linear above its last.

    The leading bits of a float are nearly its logarithm, so they index a short list of where to start looking.
    """
    tables, n = x.shape
    each = queries.size // tables
    bits = 8 if each > 4000 else 6 if each > 300 else 3
    shift, size = 52 - bits, _OCTAVES << bits
    pieces, guide = np.empty((tables, n, 6)), np.zeros((tables, size + 1), np.uint32)
    margin, base = np.empty(tables), np.empty(tables, np.int64)
    for row in range(tables):
        _fit(x[row], y[row], pieces[row])
        margin[row] = 0.25 * (x[row, n // 3] - x[row, 0]) + 1e-300
        base[row] = np.float64(margin[row]).view(np.int64) >> shift
        for i in range(n):
            key = (np.float64(x[row, i] - x[row, 0] + margin[row]).view(np.int64) >> shift) - base[row]
            guide[row, min(max(key, 0), size - 1) + 1] = i
        last = np.uint32(0)
        for key in range(size):
            last = max(last, guide[row, key])
            guide[row, key] = last

    out = np.empty(queries.size)
    if tables == 1 or rows.size == 0:  # two passes, so that the first is vectorised
        keys, lowest, width, first = np.empty(queries.size, np.uint32), x[0, 0], margin[0], base[0]
        for j in range(queries.size):
            key = (np.float64(max(queries[j] - lowest, 0.0) + width).view(np.int64) >> shift) - first
            keys[j] = min(max(key, 0), size - 1)
        for j in range(queries.size):
            out[j] = _cubic(pieces, np.uint64(0), np.uint64(guide[0, keys[j]]), queries[j])
        return out
    for j in range(queries.size):
        table = np.uint64(rows[j])
        key = (np.float64(max(queries[j] - x[table, 0], 0.0) + margin[table]).view(np.int64) >> shift) - base[table]
        out[j] = _cubic(pieces, table, np.uint64(guide[table, np.uint64(min(max(key, 0), size - 1))]), queries[j])
    return out


@kernel
def _cubic(pieces: Array, row: np.uint64, i: np.uint64, query: float) -> float:
    i += np.uint64(query >= pieces[row, i, 1])  # most queries need one step at most: take it without a branch
    while query >= pieces[row, i, 1]:
        i += np.uint64(1)
    t = max(query - pieces[row, i, 0], 0.0)
    return pieces[row, i, 2] + t * (pieces[row, i, 3] + t * (pieces[row, i, 4] + t * pieces[row, i, 5]))

"""Stratified random draws: one uniform number in each of n equal intervals, dealt out in a shuffled order."""

import hashlib
import threading
from collections.abc import Hashable

import numpy as np

from agentkit.numerics.compiled import Array, Integers, kernel

_CACHE_BYTES = 2**25
_ENTRY_BYTES = 500


class _Shuffles:
    """Recent shuffles, kept because an estimator asks for the same ones at every evaluation."""

    def __init__(self) -> None:
        self.kept: dict[Hashable, tuple[Integers, float]] = {}
        self.size = 0
        self.lock = threading.Lock()

    def __call__(self, stream: tuple[int | str, ...], count: int) -> tuple[Integers, float]:
        """Ranks and an offset, which make the uniform numbers (rank + offset) / count. `stream` names them.

        Ranks take two bytes each, so `count` is 65,536 at most.
        """
        if found := self.kept.get((stream, count)):
            return found
        digest = np.frombuffer(hashlib.blake2b(repr(stream).encode(), digest_size=16).digest(), "<u8")
        found = _shuffled(digest[0], count), (int(digest[1]) >> 32) / 2**32
        with self.lock:
            if self.size > _CACHE_BYTES:
                self.kept, self.size = {}, 0
            self.kept[stream, count] = found
            self.size += 2 * count + _ENTRY_BYTES
        return found


shuffle = _Shuffles()


@kernel
def _shuffled(key: np.uint64, count: int) -> Integers:
    """Fisher and Yates' shuffle, driven by the SplitMix64 generator (Steele, Lea and Flood 2014)."""
    places = np.empty(count, np.uint16)
    for i in range(count):
        z = key + np.uint64(i + 1) * np.uint64(0x9E3779B97F4A7C15)
        z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        places[i] = (((z ^ (z >> np.uint64(31))) >> np.uint64(20)) * np.uint64(i + 1)) >> np.uint64(44)
    ranks = np.zeros(count, np.uint16)
    for i in range(count):
        place = places[i]
        ranks[i] = ranks[place]
        ranks[place] = i
    return ranks


@kernel
def outcomes(ranks: Integers, offset: float, count: int, cumulative: Array, rows: Integers) -> Integers:
    """For each rank, where its uniform number falls in its row of probabilities, as an index into the flat table."""
    tables, nodes = cumulative.shape
    first = np.full((tables, nodes + 3), count, np.int32)  # the first rank beyond each outcome
    for row in range(tables):
        for j in range(nodes):
            first[row, j] = np.ceil(cumulative[row, j] * count - offset)
    out = np.zeros(ranks.size, np.int32)
    if (tables == 1 or rows.size == 0) and nodes <= 32:
        for j in range(0, nodes - 1, 4):
            a, b, c, d = first[0, j], first[0, j + 1], first[0, j + 2], first[0, j + 3]
            for i in range(ranks.size):
                rank = np.int32(ranks[i])
                out[i] += (rank >= a) + (rank >= b) + (rank >= c) + (rank >= d)
        return out
    for i in range(ranks.size):
        row = rows[i] if tables > 1 and rows.size else 0
        low, left = 0, nodes
        while left > 1:
            half = left >> 1
            low += half * (ranks[i] >= first[row, low + half - 1])
            left -= half
        out[i] = row * nodes + low
    return out

"""A household's Jacobians by the fake-news algorithm (Auclert, Bardóczy, Rognlie and Straub 2021).

News of a change u periods ahead moves today's policies in the same way whatever today's date. So one pass backward
gives, for every u, the effect on today's means and on tomorrow's histogram; and one pass of expectations carries the
latter to all later means. These effects are the differences J[t, s] - J[t - 1, s - 1].
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from agentkit.core.period import Period
from agentkit.errors import ParameterError
from agentkit.numerics.compiled import Array, Integers
from economies.sequence.derivatives import scale
from economies.sequence.motion import Dates, Motion

_STEP = 1e-6  # of a price's scale, for one-sided differences
_RANK_TOLERANCE = 3e-7
_SAMPLES = 120  # entries of a value function by which to compare it with others
_BATCH = 50  # expectations held at a time


class _News(NamedTuple):
    """A change in a price, `offset` periods after the one whose stages read it."""

    price: str
    offset: int
    step: float
    outcome: Array  # in that period
    values: list[list[Any]]  # in that period, and in each one before it


def fake_news(motion: Motion, horizon: int) -> dict[str, Array]:
    """For each price, the derivatives of the means by (variable, time, date of the change)."""
    return _FakeNews(motion, horizon).jacobians()


class _FakeNews:
    def __init__(self, motion: Motion, horizon: int) -> None:
        self.motion, self.steady, self.horizon = motion, motion.steady, horizon
        # Differences are taken from one more step at steady prices, which cancels most of the steady state's error.
        self.periods = motion.periods(Dates(self.steady, self.steady, self.steady))
        self.value = _flat(motion.backward(self.periods, motion.values))
        self.at_rest = self.outcome(self.periods)

    def jacobians(self) -> dict[str, Array]:
        horizon, count = self.horizon, len(self.motion.variables)
        jacobians = {price: np.zeros((count, horizon, horizon)) for price in self.steady}
        found = [news for price in self.steady for offset in (-1, 0, 1) if (news := self.news(price, offset))]
        if not found:
            return jacobians
        continuations = [values for news in found for values in news.values]
        chosen, weights = self.skeleton(continuations)
        outcomes = [news.outcome for news in found]
        for index in chosen:
            self.motion.backward(self.periods, continuations[index])
            outcomes.append(self.outcome(self.periods))
        effects = self.effects(np.array(outcomes) - self.at_rest)
        ends = np.cumsum([len(news.values) for news in found])
        for i, (news, own) in enumerate(zip(found, np.split(weights, ends[:-1], axis=1), strict=True)):
            matrices = np.zeros((count, horizon, horizon))
            matrices[..., 0], matrices[..., 1 : 1 + own.shape[1]] = effects[..., i], effects[..., len(found) :] @ own
            for time in range(1, horizon):
                matrices[:, time, 1:] += matrices[:, time - 1, :-1]
            low, high = max(news.offset, 0), horizon + min(news.offset, 0)
            jacobians[news.price][..., low:high] += matrices[..., low - news.offset : high - news.offset] / news.step
        return jacobians

    def news(self, price: str, offset: int) -> _News | None:
        """The pass backward, or None if the stages do not read the price at that date."""
        motion, step = self.motion, _STEP * scale(self.steady[price])
        changed = {**self.steady, price: self.steady[price] + step}
        periods = motion.periods(Dates(*(changed if date == offset else self.steady for date in (-1, 0, 1))))
        if any(new.floors[-1] != old.floors[-1] for new, old in zip(periods, self.periods, strict=True)):
            raise ParameterError(f"{price} moves the borrowing limit of {motion.life.owner}, which must stay put.")
        values = [motion.backward(periods, motion.values)]
        outcome = self.outcome(periods)
        if np.array_equal(outcome, self.at_rest) and np.array_equal(_flat(values[0]), self.value):
            if (price, offset) == ("interest", 0):
                raise ParameterError(
                    f"{motion.life.owner} is not paid its interest as a period starts, so it would miss a surprise "
                    "in it. Open its stages with Return(now.previous.interest)."
                )
            return None
        reach = self.horizon if motion.life.endless else min(self.horizon, len(periods))  # nobody sees past a life
        while len(values) < reach - 1:
            values.append(motion.backward(self.periods, values[-1]))
        return _News(price, offset, step, outcome, values)

    def outcome(self, periods: list[Period]) -> Array:
        """Today's means, and then tomorrow's histogram, from the steady state's."""
        moves, levels = self.motion.moves(periods)
        return np.concatenate([levels @ self.motion.mass.ravel(), self.motion.push(moves, self.motion.mass).ravel()])

    def skeleton(self, continuations: list[list[Any]]) -> tuple[Integers, Array]:
        """A few continuations, and the weights by (chosen one, continuation) that combine them into all the others.

        News far ahead looks much the same at neighbouring distances, so only these few need be taken to the histogram.
        """
        every = np.arange(len(continuations)), np.eye(len(continuations))
        if len(self.periods) > 1:
            return every
        entries = np.unique(np.linspace(0, self.value.size - 1, _SAMPLES).astype(int))
        samples = np.empty((len(continuations), entries.size))
        for row, values in zip(samples, continuations, strict=True):
            if (flat := _flat(values)).size != self.value.size:
                return every
            row[:] = flat[entries]
        changes = (samples - self.value[entries]) / (np.abs(self.value[entries]) + 0.1 * self.motion.life.unit)
        triangle, order = linalg.qr(changes.T, mode="r", pivoting=True, check_finite=False)
        sizes = np.abs(triangle.diagonal())
        rank = int(np.count_nonzero(sizes > _RANK_TOLERANCE * sizes[0]))
        if not 0 < rank < 0.6 * _SAMPLES:  # too few samples to tell
            return every
        weights = np.empty((rank, len(samples)))
        weights[:, order] = linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank])
        return order[:rank], weights

    def effects(self, changes: Array) -> Array:
        """What changes in the outcome do to the means from then on, by (variable, time, change)."""
        motion, count = self.motion, len(self.motion.variables)
        effects = np.empty((count, self.horizon, len(changes)))
        effects[:, 0], masses = changes[:, :count].T, changes[:, count:].T
        for levels, rows in zip(motion.levels, effects, strict=True):
            expected = (levels - levels @ motion.mass.ravel()).reshape(motion.mass.shape)
            for start in range(1, self.horizon, _BATCH):
                batch = np.empty((len(rows[start : start + _BATCH]), len(masses)))
                for row in batch:
                    row[:] = expected.ravel()
                    expected = motion.pull(expected)
                rows[start : start + _BATCH] = batch @ masses
        return effects


def _flat(values: list[Any]) -> Array:
    return values[0].flat() if len(values) == 1 else np.concatenate([value.flat() for value in values])

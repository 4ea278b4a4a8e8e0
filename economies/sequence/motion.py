"""One type of household away from its steady state: a step back for its policies, a step on for its histogram."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from agentkit.agent import AgentType
from agentkit.core.distribution import advance, born
from agentkit.core.period import Period
from agentkit.numerics.compiled import Array
from agentkit.numerics.histogram import Transition

Prices = Mapping[str, float]  # values of some of the agent's parameters, at one date

# A return is dated when it is paid, a period after the move that it governs began.
PAID_ON_ARRIVAL = ("interest", "borrowing_interest")


class Dates(NamedTuple):
    """What a period's stages can see."""

    before: Prices
    now: Prices
    after: Prices


class Motion:
    """A solved agent's laws of motion. Arrays are by (age, state, point); an endless life has one age."""

    def __init__(self, agent: AgentType, variables: Sequence[str]) -> None:
        self.agent, self.variables, self.life = agent, tuple(variables), agent._solved()
        histogram = agent._histogram()
        self.nodes = histogram.nodes
        self.mass = histogram.mass * (histogram.alive / histogram.alive.sum())[:, None, None]
        self.values = [period.value for period in self.life.periods]
        self._following = [self.life.following(age) for age in range(len(self.nodes))]
        self._lasting = agent._lasting()
        self._newborn = None
        if agent._mortal:
            cells = born(self.life, agent._birth())
            self._newborn = self.onto(0, cells.state, cells.x, cells.chance)

    def onto(self, age: int, state: Any, x: Array, mass: Array) -> Array:
        """Mass at any points, split onto the nodes of an age."""
        origin, states = np.zeros(x.size, np.int32), self.mass.shape[1]
        return Transition.onto(self.nodes[age], states, origin, state, x, mass, None).push(np.ones(1))

    def periods(self, dates: Dates) -> list[Period]:
        """Every age's stages at these prices, unsolved."""
        agent, past = self._agent_at(dates.now), self._agent_at(dates.before)
        now, before = _governing(dates.now, dates.after), _governing(dates.before, dates.now)
        periods = []
        for age, steady in zip(self.life.ages, self.life.periods, strict=True):
            changed = age.changed(**now, _agent=agent, previous=age.previous.changed(**before, _agent=past))
            periods.append(self.life.period(changed, agent.stages(changed), steady.floors[0]))
        return periods

    def _agent_at(self, prices: Prices) -> AgentType:
        """An unchecked copy, so that what a subclass derives from its prices follows them."""
        agent = object.__new__(type(self.agent))
        vars(agent).update(self._lasting, _kept=(None, {}), **prices)
        return agent

    def backward(self, periods: Sequence[Period], values: Sequence[Any]) -> list[Any]:
        """Solve the periods in place, given each age's value at the next date. Returns the values at this one."""
        grid = self.life.grid
        return [
            period.backward(None if following is None else values[following], grid)
            for period, following in zip(periods, self._following, strict=True)
        ]

    def moves(self, periods: Sequence[Period]) -> tuple[list[Transition], Array]:
        """How solved periods move mass, and the variables by (variable, cell)."""
        moves, levels = [], np.zeros((len(self.variables), *self.mass.shape))
        for age, period in enumerate(periods):
            onto = self.nodes[self._following[age] or 0]
            move, means = advance(self.life, period, self.nodes[age], onto, self.variables)
            moves.append(move)
            for row, name in enumerate(self.variables):
                levels[row, age] = means.get(name, 0)
        return moves, levels.reshape(len(levels), -1)

    def push(self, moves: Sequence[Transition], mass: Array) -> Array:
        """The mass a period later, with the dead replaced."""
        pushed = np.zeros_like(mass)
        for age, following in enumerate(self._following):
            if following is not None:
                pushed[following] = moves[age].push(mass[age])
        if self._newborn is not None:
            pushed[0] += (mass.sum() - pushed.sum()) * self._newborn
        return pushed

    def pull(self, moves: Sequence[Transition], values: Array) -> Array:
        """The transpose of `push`: in each cell, the expectation of next period's values."""
        reborn = 0.0 if self._newborn is None else np.vdot(self._newborn, values[0])
        pulled = np.full_like(values, reborn)
        for age, following in enumerate(self._following):
            if following is not None:
                pulled[age] += moves[age].pull(values[following] - reborn)
        return pulled

    def plan(self, dates: Sequence[Dates]) -> list[list[Period]]:
        """The solved periods at each date, back from the steady state."""
        calendar, values = [self.periods(one) for one in dates], self.values
        for periods in reversed(calendar):
            values = self.backward(periods, values)
        return calendar

    def path(self, calendar: Sequence[Sequence[Period]], mass: Array) -> tuple[Array, list[Array]]:
        """The variables' means by (variable, time), and the mass with which each period starts."""
        means, masses = np.empty((len(self.variables), len(calendar))), []
        for time, periods in enumerate(calendar):
            moves, levels = self.moves(periods)
            means[:, time] = levels @ mass.ravel()
            masses.append(mass)
            mass = self.push(moves, mass)
        return means, masses


def _governing(start: Prices, end: Prices) -> dict[str, float]:
    """The parameters of the period that runs from one date to the next."""
    return {name: (end if name in PAID_ON_ARRIVAL else start)[name] for name in start}

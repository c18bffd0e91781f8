"""Doses and infusions, as the instants at which they act. Every method applies them from here."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from oedengine.arrays import Array


@dataclass(frozen=True)
class Doses:
    """A bolus has one edge, and an infusion two. Where all draws share them, the axis of draws has length 1."""

    states: int
    state: Array
    """`[edge]`: the index of the state."""
    time: Array
    """`[edge, column, draw]`. Column 0 is the value; further ones are its sensitivities, if they were asked for."""
    jump: Array
    """Likewise: what is added to the state."""
    rate: Array
    """Likewise: what is added to the state's drift from then on."""
    early: bool = False
    """Whether an edge was moved up to the start."""

    @classmethod
    def of_inputs(
        cls, states: int, state: Array, repeats: Array, spread: Array, values: Array, start: float
    ) -> "Doses":
        """`values` is `[input, (time, amount, duration, interval), column, draw]`. Only `spread` ones may last."""
        source = np.repeat(np.arange(len(state)), repeats)
        number = np.arange(len(source)) - np.repeat(np.cumsum(repeats) - repeats, repeats)
        first, amount, duration, interval = values.swapaxes(0, 1)
        lasts = duration[:, :1] > 0
        length = np.where(lasts, duration[:, :1], 1)
        rate = lasts * amount / length
        rate[:, 1:] -= rate[:, :1] * duration[:, 1:] / length
        begins, ending = first[source] + number[:, None, None] * interval[source], spread[source]
        time = np.concatenate([begins, begins[ending] + duration[source[ending]]])
        jump = np.concatenate([(~lasts * amount)[source], np.zeros_like(begins[ending])])
        early = time[:, :1] < start
        time[:, :1], time[:, 1:] = np.maximum(time[:, :1], start), time[:, 1:] * ~early
        rates = np.concatenate([rate[source], -rate[source[ending]]])
        return cls(states, state[np.append(source, source[ending])], time, jump, rates, bool(early.any()))

    def of(self, draws: Array) -> "Doses":
        if self.time.shape[2] == 1:
            return self
        return replace(self, time=self.time[:, :, draws], jump=self.jump[:, :, draws], rate=self.rate[:, :, draws])

    def _sum(self, amounts: Array, chosen: Array) -> Array:
        (edges,) = np.nonzero(chosen.any(axis=1))
        into = (self.state[edges] == np.arange(self.states)[:, None]).astype(float)
        return np.tensordot(into, amounts[edges] * chosen[edges, None], 1)

    def meet(self, times: Array, slack: float) -> bool:
        """Whether a bolus falls on one of the ascending times."""
        boluses = self.time[:, 0][self.jump.any(axis=1)]
        return bool((np.searchsorted(times, boluses - slack) < np.searchsorted(times, boluses + slack, "right")).any())

    def given(self, after: float | Array, until: float | Array) -> Array:
        """`[state, column, draw]`: the boluses later than one time and no later than another."""
        return self._sum(self.jump, (self.time[:, 0] > after) & (self.time[:, 0] <= until))

    def flowing(self, time: float | Array) -> Array:
        """Likewise, the rates of the infusions just after this time."""
        rates = self._sum(self.rate, self.time[:, 0] <= time)
        # When overlapping infusions have all ended, rounding must not leave a trickle.
        return np.where(np.abs(rates) < 1e-13 * self._largest_rates, 0, rates)

    @cached_property
    def _largest_rates(self) -> Array:
        return np.abs(self.rate).max(axis=0, initial=0)

    def next_time(self, after: float | Array) -> Array:
        """`[draw]`: of the first edge later than this, or infinity."""
        return np.where(self.time[:, 0] > after, self.time[:, 0], np.inf).min(axis=0, initial=np.inf)

    def table(self, after: float, rate_rows: Array) -> Array:
        """The edges later than a time, as the kernel's `edges`. `rate_rows[state]` is where its infusions go."""
        infused = self.rate.any(axis=1)
        rows = np.where(infused, rate_rows[self.state, None], self.state[:, None])
        amounts, times = self.jump + self.rate, np.where(self.time[:, 0] > after, self.time[:, 0], np.inf)
        table = np.concatenate(
            [times[:, None], rows[:, None], amounts[:, :1], self.time[:, 1:], amounts[:, 1:]], axis=1
        )
        table = np.append(table, np.full((1, *table.shape[1:]), np.inf), axis=0).transpose(2, 0, 1)
        order = np.argsort(table[:, :, 0], axis=1, kind="stable")
        return np.ascontiguousarray(table[np.arange(len(table))[:, None], order])

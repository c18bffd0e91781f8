"""Doses, infusions and resets, as the instants at which they act. Every method applies them from here."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from oedengine.arrays import Array
from oedengine.ode.kernel.frame import Action


@dataclass(frozen=True)
class Doses:
    """A bolus has one edge, and an infusion two. Where all draws share them, the axis of draws has length 1.

    Edges at one instant act in the order in which they are listed.
    """

    states: int
    row: Array
    """`[edge]`: the index of the state, or of the event that the edge fires."""
    action: Array
    origin: Array
    """`[edge]`: the edge at which its input began."""
    time: Array
    """`[edge, column, draw]`. Column 0 is the value; further ones are its sensitivities, if they were asked for."""
    jump: Array
    """Likewise: what is added to the state, or what the state is set to."""
    rate: Array
    """Likewise: what is added to the state's drift from then on."""
    early: bool = False
    """Whether an edge was moved up to the start."""

    @classmethod
    def of_inputs(cls, states: int, inputs: Array, values: Array, start: float, until: float = np.inf) -> "Doses":
        """From `inputs[input, (row, action, repeats, whether it may last)]`.

        `values` is `[input, (time, amount, duration, interval), column, draw]`. Repeats after `until` may be left out.
        """
        (row, action, repeats, spread), (first, amount, duration, interval) = inputs.T, values.swapaxes(0, 1)
        with np.errstate(all="ignore"):
            needed = ((until - first[:, 0]) / interval[:, 0]).max(axis=1, initial=0) + 2
        repeats = np.fmin(repeats, needed).astype(int)
        source = np.repeat(np.arange(len(inputs)), repeats)
        number = np.arange(len(source)) - np.repeat(np.cumsum(repeats) - repeats, repeats)
        lasts = duration[:, :1] > 0
        length = np.where(lasts, duration[:, :1], 1)
        rate = lasts * amount / length
        rate[:, 1:] -= rate[:, :1] * duration[:, 1:] / length
        ending = np.flatnonzero(spread[source])
        origin = np.append(np.arange(len(source)), ending)
        # With thousands of doses and draws each of these arrays is large, so they are made in place, or shared.
        time = interval[source[origin]]
        time *= number[origin, None, None]
        time += first[source[origin]]
        time[len(source) :] += duration[source[ending]]
        if any_early := bool(time[:, 0].min(initial=start) < start):
            time[:, 1:] *= time[:, :1] >= start
            np.maximum(time[:, :1], start, out=time[:, :1])

        def by_edge(begins: Array, ends: Array) -> Array:
            table = np.concatenate([begins, ends])
            table = table[:, :, :1] if (table == table[:, :, :1]).all() else table
            return np.broadcast_to(table[np.append(source, len(inputs) + source[ending])], time.shape)

        jump, rates = by_edge(~lasts * amount, 0 * amount), by_edge(rate, -rate)
        return cls(states, row[source[origin]], action[source[origin]], origin, time, jump, rates, any_early)

    def of(self, draws: Array | slice) -> "Doses":
        if self.time.shape[2] == 1:
            return self
        return replace(self, time=self.time[:, :, draws], jump=self.jump[:, :, draws], rate=self.rate[:, :, draws])

    def _edges(self, edges: Array, time: Array, jump: Array, rate: Array) -> "Doses":
        return Doses(self.states, self.row[edges], self.action[edges], np.arange(len(edges)), time, jump, rate)

    def none(self) -> "Doses":
        return self._edges(self.origin[:0], *np.empty((3, 0, self.time.shape[1], 1)))

    def cycled(self, start: float, period: float, count: int, slack: float) -> "Doses":
        """The inputs that begin in the first period, repeated. An infusion that outlasts it runs on into the next."""
        inside = self.time[self.origin, :1] < start + period - slack
        (edges,) = np.nonzero(inside.any(axis=(1, 2)))
        inside, time = inside[edges], self.time[edges]
        laps = np.floor((time[:, :1] - start) / period) * inside
        time[:, :1] = np.where(inside, time[:, :1] - laps * period, np.inf)
        rate, (spilling,) = self.rate[edges] * inside, np.nonzero(laps.any(axis=(1, 2)))
        value = np.eye(time.shape[1])[0, :, None]
        shifts = period * np.arange(count)[:, None, None, None] * value
        carried = -(laps * rate)[spilling]
        parts = (
            (np.zeros_like(carried) + start * value, time + shifts),
            (np.zeros_like(carried), np.tile(self.jump[edges], (count, 1, 1))),
            (carried, np.tile(rate, (count, 1, 1))),
        )
        joined = (np.concatenate([first, later.reshape(-1, *first.shape[1:])]) for first, later in parts)
        return self._edges(np.append(edges[spilling], np.tile(edges, count)), *joined)

    def _sum(self, amounts: Array, chosen: Array) -> Array:
        (edges,) = np.nonzero(chosen.any(axis=1) & (self.action == Action.ADD))
        into = (self.row[edges] == np.arange(self.states)[:, None]).astype(float)
        return np.tensordot(into, amounts[edges] * chosen[edges, None], 1)

    def meet(self, times: Array, slack: float) -> bool:
        """Whether a state jumps at one of the ascending times."""
        when = self.time[:, 0]

        def near(first: Array, last: Array) -> Array:
            return np.searchsorted(times, first - slack) < np.searchsorted(times, last + slack, "right")

        (edges,) = np.nonzero(near(when.min(axis=1, initial=np.inf), when.max(axis=1, initial=-np.inf)))
        jumps = when[edges][self.jump[edges].any(axis=1) | (self.action[edges] != Action.ADD)[:, None]]
        return bool(near(jumps, jumps).any())

    def _between(self, after: float | Array, until: float | Array) -> Array:
        return (self.time[:, 0] > after) & (self.time[:, 0] <= until)

    def given(self, after: float | Array, until: float | Array) -> Array:
        """`[state, column, draw]`: the boluses later than one time and no later than another."""
        return self._sum(self.jump, self._between(after, until))

    def apply(
        self, x: Array, after: float | Array, until: float | Array, fire: Callable[[int, Array, Array], Array]
    ) -> Array:
        """`x[variable, draw]` after the edges of that instant; the same array if there are none.

        `fire(event, time, x)` is x after an event.
        """
        due = self._between(after, until)
        for edge in np.flatnonzero(due.any(axis=1) & (self.jump[:, 0].any(axis=1) | (self.action != Action.ADD))):
            row, action = self.row[edge], self.action[edge]
            new = fire(row, self.time[edge, 0], x) if action == Action.FIRE else x.copy()
            if action != Action.FIRE:
                new[row] = self.jump[edge, 0] + (x[row] if action == Action.ADD else 0)
            x = np.where(due[edge], new, x)
        return x

    def flowing(self, time: float | Array) -> Array:
        """`[state, column, draw]`: the rates of the infusions just after this time."""
        rates = self._sum(self.rate, self.time[:, 0] <= time)
        # When overlapping infusions have all ended, rounding must not leave a trickle.
        return np.where(np.abs(rates) < 1e-13 * self._largest_rates, 0, rates)

    @cached_property
    def _largest_rates(self) -> Array:
        return np.abs(self.rate).max(axis=0, initial=0)

    def next_time(self, after: float | Array) -> Array:
        """`[draw]`: of the first edge later than this, or infinity."""
        return np.where(self.time[:, 0] > after, self.time[:, 0], np.inf).min(axis=0, initial=np.inf)

    def table(self, after: float, rate_rows: Array, shared: Array) -> Array:
        """The edges later than a time, as the kernel's `edges`. `rate_rows[state]` is where its infusions go.

        `shared[edge, (time, row, action, amount)]` are further edges, which are the same for every draw.
        """
        edges, columns, draws = self.time.shape
        table = np.zeros((draws, len(shared) + edges + 1, 2 + 2 * columns))
        table[:, : len(shared), :4], table[:, -1, 0] = shared, np.inf
        # Amounts that all draws share are worked on once.
        jump, rate = (part[:, :, :1] if not part.strides[2] else part for part in (self.jump, self.rate))
        own, amounts, when = table[:, len(shared) : -1].transpose(1, 2, 0), jump + rate, table[:, :, 0]
        own[:, 0], own[:, 2], own[:, 3] = self.time[:, 0], self.action[:, None], amounts[:, 0]
        own[:, 1] = np.where(rate.any(axis=1), rate_rows.take(self.row, mode="clip")[:, None], self.row[:, None])
        own[:, 4 : 3 + columns], own[:, 3 + columns :] = self.time[:, 1:], amounts[:, 1:]
        if after > -np.inf:
            when[when <= after] = np.inf
        if (when[:, 1:] >= when[:, :-1]).all():
            return table
        order = np.argsort(when, axis=1, kind="stable") + when.shape[1] * np.arange(draws)[:, None]
        return table.reshape(-1, table.shape[2]).take(order, axis=0)

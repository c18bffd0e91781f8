"""Some draws solved by one scheme: handed to the kernel a group of lanes at a time, on every core."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from oedengine.arrays import Array
from oedengine.ode import compiler
from oedengine.ode.equations import RESIDUE, Equations
from oedengine.ode.kernel import dense, programs
from oedengine.ode.kernel.driver import SchemeName
from oedengine.ode.kernel.exponential import Exponential
from oedengine.ode.kernel.frame import STAGES
from oedengine.ode.kernel.schemes import Stepping
from oedengine.ode.workspace import Layout, Workspace, aligned, kernel, runners, target_with
from oedengine.runtime import Runtime

_HOT_PROGRAMS = ("drift", "factor", "solve", "jacobian", "curvature", "watch", "blur", "domain")
# Compiling takes about as long as interpreting each instruction this many times.
_WORTH_COMPILING = 30_000
# Beyond this many instructions, compiling would take several seconds.
_MOST_COMPILED = 30_000
# Counted in vector operations, of about a nanosecond each: what repays a thread, and what may pass unchecked.
_WORTH_A_THREAD, _BETWEEN_CHECKS = 1e6, 5e7
_CHUNKS_PER_THREAD = 16
# A chunk's table of edges is made just before it is read, and with so many pairs of numbers it stays in the cache.
_EDGE_NUMBERS = 2**17
# Draws whose steps together would take more are solved one at a time.
_MOST_BYTES_FOR_A_GROUP = 2**28


@dataclass(frozen=True)
class Job:
    """Draws in the kernel's terms: the states include those that hold the rates of infusions."""

    x: Array
    """`[variable, column, draw]` at the start: the value, then its sensitivities."""
    floors: Array
    """`[state, draw]`"""
    sizes: Array
    edges: Callable[[slice], Array]
    """Makes the kernel's table for some draws; or one for all, if they share it."""
    own_edges: int
    """How many each draw has, or 0 if they share them."""
    wanted: Array
    """The variables to report."""
    places: Array
    """Their rows in the output."""
    settings: dict[str, float]
    """Of the kernel's table."""
    opening: bool
    """Whether this is the start of the run, at which events may fire."""
    steps: float
    """Roughly how many a draw will take."""


@dataclass
class _Chunk:
    """Groups that one thread solves in a row, with their record."""

    first: int
    last: int
    record: Array
    blocks: Array


class Batch:
    def __init__(self, equations: Equations, scheme: SchemeName, job: Job, runtime: Runtime) -> None:
        self._equations, self._scheme, self._job, self._runtime = equations, scheme, job, runtime
        self.draws, columns = job.x.shape[2], job.x.shape[1] - 1
        size = equations.size
        self._recorded = np.arange(size) if scheme == "exponential" else job.wanted[job.wanted < size]
        terms = (Exponential if scheme == "exponential" else Stepping).terms
        self._block = dense.HEADER + terms * len(self._recorded) * (1 + columns)
        wide = compiler.host().lanes
        bulky = 8 * wide * self._block * job.steps > _MOST_BYTES_FOR_A_GROUP
        self._lanes = 1 if 2 * self.draws <= wide or bulky or equations.sparse_pattern else wide
        self._target, self._layout = target_with(self._lanes), Layout(equations, scheme, columns)
        self._groups = -(-self.draws // self._lanes)
        self.width = self._groups * self._lanes
        """The draws, filled up to whole groups."""
        # A column of sensitivities costs a stage about a quarter of all the programs.
        self._step_cost = STAGES * (equations.length + STAGES * size) * (1 + columns / 4)
        self._report = aligned(self._groups, size + 3, self._lanes)
        self._chunks: list[_Chunk] = []

    def _grouped(self, *parts: Array) -> Array:
        """Each `[..., draw]` in turn, as `[group, slot, lane]`. The last draw fills the spare lanes."""
        ends = np.cumsum([0, *(part[..., 0].size for part in parts)])
        grouped, (full, rest) = np.empty((self._groups, ends[-1], self._lanes)), divmod(self.draws, self._lanes)
        for part, (first, last) in zip(parts, pairwise(ends), strict=True):
            slots = part.shape[:-1]
            own = np.moveaxis(grouped[:, first:last].reshape(self._groups, *slots, self._lanes), 0, -2)
            own[..., :full, :] = part[..., : self.draws - rest].reshape(*slots, full, self._lanes)
            if rest:
                own[..., full, :rest], own[..., full, rest:] = part[..., -rest:], part[..., -1:]
        return grouped

    @cached_property
    def _settings(self) -> dict[str, Array | float]:
        job, equations, layout = self._job, self._equations, self._layout
        return {
            **job.settings,
            "states": equations.size,
            "parameters": len(job.x) - equations.size,
            "columns": layout.columns,
            "guards": equations.guards,
            "events": len(equations.drift.events),
            "watches": equations.watches,
            "saturating": equations.saturating,
            "saturating_count": len(equations.saturating),
            "has_roots": "domain" in equations.programs,
            "poll_mask": (1 << int(_BETWEEN_CHECKS / self._step_cost).bit_length()) - 1,
            "initial": self._grouped(job.x[:, 0], job.floors, job.x[:, 1:]),
            "report": self._report,
            "entries": len(self._recorded) * (1 + layout.columns),
            "recorded": np.stack([layout.slots(self._recorded), layout.stage_slots(self._recorded)], axis=2),
        }

    @cached_property
    def _shared_edges(self) -> Array:
        return self._job.edges(slice(1))

    def _edges(self, chunk: _Chunk) -> dict[str, Array | float]:
        if not self._job.own_edges:
            return {"edges": self._shared_edges, "edge_stride": 0}
        edges = self._job.edges(slice(chunk.first * self._lanes, chunk.last * self._lanes))
        if spare := -len(edges) % self._lanes:
            edges = np.concatenate([edges, *[edges[-1:]] * spare])
        return {"edges": edges, "edge_stride": edges[0].size, "edge_group": chunk.first}

    def _functions(self, times: int) -> dict[str, tuple[int, Array | None]]:
        """Few draws are interpreted, since that is over before compiling would be. The digits are the same."""
        equations, general = self._equations, runners(self._target)
        hot = {name: program for name, program in equations.programs.items() if name in _HOT_PROGRAMS}
        worth_it = (
            self._groups * (self._job.steps + self._output_steps(times)) * STAGES > _WORTH_COMPILING
            and equations.length <= _MOST_COMPILED
        )
        if worth_it and self._target not in equations.compiled:
            equations.compiled[self._target] = compiler.load(programs.straight_line(hot, self._target), self._target)
        functions: dict[str, tuple[int, Array | None]] = {}
        if library := equations.compiled.get(self._target):
            functions = {name: (library.address(name), None) for name in hot}
        for name in equations.programs.keys() - functions.keys():
            functions[name] = general.address("interpret"), equations.programs[name].table
        moved = np.asarray(self._job.x[equations.size :, 1:].any(axis=2))
        combine = general.address("combine_rows")
        return functions | {name: (combine, table) for name, table in self._layout.row_tables(moved).items()}

    def _request(self, times: Array, output: Array) -> dict[str, Array | float]:
        """Asks for `output[side, row, column, time, draw]`."""
        job, layout = self._job, self._layout
        side, row, column, time, _ = (stride // (8 * self._lanes) for stride in output.strides)
        places = job.places[:, None] * row + np.arange(1 + layout.columns) * column
        residue = np.zeros(places.shape)
        states = job.wanted < self._equations.size
        residue[states, 0] = RESIDUE * job.sizes[job.wanted[states]]
        own = output
        if times.ndim > 1:
            own = aligned(len(times), self.width)
            own[:], own[:, : self.draws] = times[:, -1:], times
        return {
            "times": np.append(times if own is output else times[:, 0], np.inf),
            "has_own_times": int(own is not output),
            "own_times": own,
            "time_count": len(times),
            "sides": len(output),
            "side_stride": side,
            "time_stride": time,
            "shown_count": places.size,
            "shown": np.stack([layout.slots(job.wanted), places], axis=2),
            "residue": residue,
            "output": output,
        }

    def _output_steps(self, times: int) -> int:
        """The exponential takes a step of its own to each output."""
        return times * (self._scheme == "exponential")

    def _threads(self, cost: float) -> int:
        return int(min(self._runtime.threads, self._groups, 1 + self._groups * cost / _WORTH_A_THREAD))

    def _run(self, work: Callable[[Workspace, _Chunk], None], request: dict[str, Array | float], threads: int) -> None:
        settings, functions, spaces = (
            self._settings | request,
            self._functions(int(request["time_count"])),
            dict[int, Workspace](),
        )

        def serve(chunk: _Chunk) -> None:
            if (thread := threading.get_ident()) not in spaces:
                spaces[thread] = space = Workspace(self._layout, self._target, functions, self._runtime.check)
                space.view("size", len(self._job.sizes))[:] = self._job.sizes[:, None]
                space.view("opening", 1)[:] = self._job.opening
                space.table.update(settings)
            work(spaces[thread], chunk)

        self._runtime.map(serve, self._chunks, threads)

    def _call(self, space: Workspace, function: str, chunk: _Chunk, first: int) -> int:
        space.table.update({"first_group": first, "last_group": chunk.last, "blocks": chunk.blocks})
        space.table.update({"record": chunk.record, "capacity": len(chunk.record)})
        return space.call(kernel(self._scheme, self._target).address(function))

    def solve(self, times: Array, output: Array, keep: bool) -> None:
        """Fill the output at these times. With `keep`, `interpolate` can do so at others."""
        cost, steps = (self._job.steps + self._output_steps(len(times))) * self._step_cost, int(self._job.steps) + 8
        threads = self._threads(cost)
        # A chunk costs a call from Python, so a short solve has few.
        shared = min(_CHUNKS_PER_THREAD * threads, threads + self._groups * cost / _WORTH_A_THREAD) * (threads > 1)
        tables = self.width * self._job.own_edges * (2 + self._layout.columns) / _EDGE_NUMBERS
        count = min(self._groups, max(shared, self._groups * cost / _BETWEEN_CHECKS, tables))
        bounds = np.linspace(0, self._groups, 1 + max(int(count), 1)).astype(int).tolist()
        self._chunks = [
            _Chunk(first, last, np.empty(0), np.zeros(self._groups + 1, dtype=np.int64))
            for first, last in pairwise(bounds)
        ]
        scratch: dict[Workspace, Array] = {}

        def work(space: Workspace, chunk: _Chunk) -> None:
            space.table.update(self._edges(chunk))
            room = 2 * steps * (chunk.last - chunk.first) if keep else min(2 * steps, 2 * self._lanes * len(times) + 8)
            chunk.record, done = (
                scratch[space] if space in scratch else aligned(room, self._block, self._lanes),
                chunk.first,
            )
            while (done := self._call(space, "integrate", chunk, done)) < chunk.last:
                full, chunk.record = chunk.record, aligned(4 * len(chunk.record), self._block, self._lanes)
                used = chunk.blocks[done] * keep
                chunk.record[:used] = full[:used]
            if not keep:
                scratch[space], chunk.record = chunk.record, np.empty(0)

        kernel(self._scheme, self._target)
        self._run(work, self._request(times, output) | {"keeps": keep}, threads)

    def interpolate(self, times: Array, output: Array) -> None:
        def work(space: Workspace, chunk: _Chunk) -> None:
            self._call(space, "interpolate", chunk, chunk.first)

        self._run(
            work,
            self._request(times, output),
            self._threads(8 * len(times) * self._block + self._output_steps(len(times)) * self._step_cost),
        )

    @property
    def report(self) -> Array:
        """`[(status, steps, time, states), draw]` at each draw's end."""
        return self._report.swapaxes(0, 1).reshape(-1, self.width)[:, : self.draws]

    def step_ends(self, draw: int) -> tuple[Array, Array]:
        """When each of a draw's steps ended, and whether at an input or a switch. The record must have been kept."""
        group, lane = divmod(draw, self._lanes)
        chunk = next(chunk for chunk in self._chunks if group < chunk.last)
        headers = chunk.record[chunk.blocks[group] : chunk.blocks[group + 1], : dense.HEADER, lane]
        headers = headers[np.isfinite(headers[:, dense.END])]
        return headers[:, dense.END], headers[:, dense.MARGIN] > 0

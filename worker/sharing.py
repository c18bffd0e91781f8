"""Spreads one job's Monte Carlo blocks over idle workers.

Blocks travel in chunks. The job's own worker adds them up in block order, and computes any chunk that is
late, so the numbers never depend on who helped.
"""

import json
import logging
import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from oedengine.problem.request import Request
from oedengine.run import BlockServer
from oedengine.runtime import Batch, Runtime, Stopped, Tally
from worker.activity import NO_LEASE, Activity
from worker.engine import ENGINE
from worker.errors import Unavailable
from worker.records import Assignment, Beat, Lease
from worker.store import Store

log = logging.getLogger("oed.worker")

# Long enough to dwarf a write to Redis, short enough that a waiting job soon gets the helper.
_CHUNK_SECONDS = 0.05
_CHUNKS_PER_WORKER = 6
_HAND_OVER_SECONDS = 1e-3


def pack_tallies(chunk: int, tallies: list[Tally]) -> bytes:
    """A line of JSON that lays out the arrays, and then their bytes."""
    arrays = [{name: np.asarray(value) for name, value in tally.items()} for tally in tallies]
    layout = [{name: (array.dtype.str, array.shape) for name, array in tally.items()} for tally in arrays]
    header = json.dumps([chunk, layout]).encode()
    return b"".join([header, b"\n", *(array.tobytes() for tally in arrays for array in tally.values())])


def unpack_tallies(packed: bytes) -> tuple[int, list[Tally]]:
    offset = packed.index(b"\n") + 1
    chunk, layout = json.loads(packed[:offset])
    tallies: list[Tally] = []
    for entries in layout:
        tallies.append({})
        for name, (dtype, shape) in entries.items():
            array = np.frombuffer(packed, dtype, math.prod(shape), offset)
            tallies[-1][name] = array.reshape(shape).copy()[()]
            offset += array.nbytes
    return chunk, tallies


def chunk_size(blocks: int, block_seconds: float, workers: int, threads: int = 1) -> int:
    """Small chunks even out the workers' loads, but all pass through one worker, which many would keep waiting."""
    share = blocks / (threads * workers)
    least = min(workers * _HAND_OVER_SECONDS / block_seconds, math.ceil(share))
    return threads * max(1, int(min(_CHUNK_SECONDS / block_seconds, max(share / _CHUNKS_PER_WORKER, least))))


def _compute(runtime: Runtime, compute: Callable[[int], Tally], blocks: range) -> list[Tally]:
    def checked(index: int) -> Tally:
        runtime.check()
        return compute(index)

    if runtime.threads == 1 or len(blocks) <= 1:
        return [checked(index) for index in blocks]
    with ThreadPoolExecutor(runtime.threads) as pool:
        return list(pool.map(checked, blocks))


class SharingRuntime(Runtime):
    """The runtime of a job's own worker."""

    def __init__(self, store: Store, lease: Lease, spare_workers: int) -> None:
        super().__init__(store.settings.threads)
        self.spare_workers = spare_workers
        self._store, self._lease = store, lease

    def map_blocks(self, batch: Batch) -> Iterator[Tally]:
        if 0 < batch.blocks * self.block_seconds < self._store.settings.share_seconds * self.threads:
            yield from super().map_blocks(batch)
            return
        yield self.compute(batch, 0)
        rest, block_seconds = range(1, batch.blocks), self.block_seconds
        while rest:
            workers = max(self.spare_workers, 0) + 1
            size = chunk_size(len(rest), block_seconds, workers, self.threads)
            long = len(rest) * block_seconds >= self._store.settings.share_seconds * self.threads
            if workers > 1 and len(rest) > size and long:
                with suppress(Unavailable):
                    for tally in self._share(batch, rest, size, size / self.threads * block_seconds):
                        rest = rest[1:]
                        yield tally
                    return
                self.spare_workers = 0
            yield from _compute(self, batch.compute, rest[:size])
            rest = rest[size:]

    def _share(self, batch: Batch, blocks: range, size: int, chunk_seconds: float) -> Iterator[Tally]:
        chunks = math.ceil(len(blocks) / size)
        # Under the engine's name, where a helper of another version finds nothing to compute.
        terms = {ENGINE: batch.describe(), "start": blocks.start, "stop": blocks.stop, "size": size}
        self._store.offer(self._lease, json.dumps(terms))
        done: dict[int, list[Tally]] = {}
        try:
            for needed in range(chunks):
                idle_since = time.monotonic()
                while needed not in done:
                    self.check()
                    chunk, returned = self._store.collect(self._lease, needed, chunks)
                    done.update(item for item in map(unpack_tallies, returned) if item[0] >= needed)
                    if chunk is None and needed not in done:
                        if time.monotonic() - idle_since < 1.5 * chunk_seconds:
                            time.sleep(min(chunk_seconds / 20, 0.05))
                            continue
                        chunk = needed
                    if chunk is not None and chunk >= needed:
                        done[chunk] = _compute(self, batch.compute, _blocks_of(terms, chunk))
                        idle_since = time.monotonic()
                yield from done.pop(needed)
        finally:
            with suppress(Unavailable):
                self._store.withdraw(self._lease)


def _blocks_of(terms: dict[str, Any], chunk: int) -> range:
    return range(terms["start"], terms["stop"])[chunk * terms["size"] : (chunk + 1) * terms["size"]]


class Helper(Activity):
    """An idle worker that computes another's blocks. It keeps the last model, which is slow to build."""

    def __init__(self, store: Store) -> None:
        super().__init__(NO_LEASE, Runtime(store.settings.threads))
        self._store = store
        self._declined = ""
        self.forget()

    def forget(self) -> None:
        self.lease, self.runtime, self.stopped_at = NO_LEASE, Runtime(self.runtime.threads), None
        self._server: BlockServer | None = None
        self._offer = b""
        self._terms: dict[str, Any] = {}

    def hear(self, beat: Beat) -> None:
        if not beat.running and self.lease != NO_LEASE:
            self.stop()
        elif beat.urgent:
            self.runtime.stop()

    def run(self) -> None:
        """Help until there is nothing on offer, or a job waits."""
        if self.stopped_at:
            self.forget()
        tallies = b""
        try:
            while assignment := self._store.assist(self.lease.job_id, self._offer, tallies, self._declined):
                tallies = self._work_on(assignment)
                if self.leaving:
                    return
            self.runtime.check()
        except (Stopped, Unavailable):
            self.forget()
        except Exception as error:
            # The job's own worker will meet the same fault, and report it.
            log.warning("job %s cannot be helped here: %r", self.lease.job_id, error)
            self._declined = self.lease.job_id
            self.forget()

    def _work_on(self, assignment: Assignment) -> bytes:
        if assignment.request is not None:
            self.forget()
            self.lease = Lease(assignment.job_id, "")
            log.info("job %s gets help from this worker", assignment.job_id)
            request = Request.from_document(json.loads(assignment.request), self._store.settings.limits)
            self._server = BlockServer(request, self.runtime)
        if assignment.terms is not None:
            self._offer, self._terms = assignment.offer, json.loads(assignment.terms)
        if ENGINE not in self._terms:
            raise LookupError("its worker runs another version of the engine")
        assert self._server is not None
        compute = partial(self._server.compute, self._terms[ENGINE])
        blocks = _blocks_of(self._terms, assignment.chunk)
        # The first block of a new offer builds what the others use, so it runs before any threads do.
        tallies = [] if assignment.terms is None else [compute(blocks[0])]
        tallies += _compute(self.runtime, compute, blocks[len(tallies) :])
        return pack_tallies(assignment.chunk, tallies)

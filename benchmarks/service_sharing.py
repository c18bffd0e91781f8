"""One heavy job on two workers against one, and what the measured costs promise for more."""

import math
import time
from collections.abc import Iterator

from benchmarks.harness import duration, side_by_side, table, timed
from oedengine.problem.request import Request
from oedengine.run import Run
from oedengine.runtime import Batch, Runtime, Tally
from tests.service.problems import heavy, numbers
from tests.stack import fresh_stack
from worker.records import Submission
from worker.sharing import chunk_size, pack_tallies, unpack_tallies

PROBLEM = heavy(iterations=6, samples=2**19)


class Stopwatch(Runtime):
    """Times the blocks of each batch."""

    def __init__(self) -> None:
        super().__init__(threads=1)
        self.batches: list[list[float]] = []
        self.tally: Tally = {}

    def map_blocks(self, batch: Batch) -> Iterator[Tally]:
        self.batches.append(seconds := [])
        for index in range(batch.blocks):
            started = time.perf_counter()
            self.tally = batch.compute(index)
            seconds.append(time.perf_counter() - started)
            yield self.tally


def _hand_over_seconds(tally: Tally) -> float:
    """Redis's and the job's own worker's time for one chunk, neither of which more workers can share."""
    with fresh_stack(workers=0, api=False) as stack:
        store = stack.store
        store.submit("", Submission(None, "optimise", b"", b""))
        lease = store.claim("worker", "token").lease
        store.offer(lease, "{}")
        store.collect(lease, 0, 10**6)
        offer, packed = store.assist("", b"", b"", "").offer, pack_tallies(0, [tally])

        def hand_over() -> None:
            store.assist(lease.job_id, offer, packed, "")
            unpack_tallies(*store.collect(lease, 0, 10**6)[1])

        return timed(hand_over, repeats=200).warm


def _projected(batches: list[list[float]], serial: float, hand_over: float, workers: int) -> float:
    """A batch's first block runs alone. Its chunks then wait for the workers, or for their hand-overs."""
    total = serial
    for first, *rest in batches:
        total += first
        if rest:
            block = sum(rest) / len(rest)
            size = chunk_size(len(rest), block, workers)
            chunks = math.ceil(len(rest) / size)
            total += max(math.ceil(chunks / workers) * (size * block + hand_over), chunks * hand_over)
    return total


def main() -> None:
    results = []
    with (
        fresh_stack(workers=1) as one,
        fresh_stack(workers=2) as two,
        one.client() as alone,
        two.client() as helped,
    ):
        for job in [client.submit(heavy(iterations=1)) for client in (alone, helped, helped)]:
            job.result()
        timings = side_by_side(
            lambda: results.append(numbers(alone.submit(PROBLEM).result())),
            lambda: results.append(numbers(helped.submit(PROBLEM).result())),
            lambda: [job.result() for job in [helped.submit(PROBLEM), helped.submit(PROBLEM)]],
            repeats=1,
        )
    single, double, pair = ((timing.first + timing.warm) / 2 for timing in timings)
    gains, same = (single / double, 2 * single / pair), all(result == results[0] for result in results)
    table(
        "A heavy job on one-thread workers",
        ["One worker", "Two", "Gain", "A job each", "Their gain", "Share", "Same numbers"],
        [
            (
                *(duration(single), duration(double), f"{gains[0]:.2f}×"),
                *(duration(pair), f"{gains[1]:.2f}×", f"{gains[0] / gains[1]:.0%}", same),
            )
        ],
    )

    list(Run(Request.from_document(heavy(iterations=1))).steps())  # Loads the libraries, as a warm worker has.
    watch, started = Stopwatch(), time.perf_counter()
    list(Run(Request.from_document(PROBLEM), watch).steps())
    whole, blocks = time.perf_counter() - started, [seconds for batch in watch.batches for seconds in batch]
    serial, hand_over = whole - sum(blocks), _hand_over_seconds(watch.tally)
    speed_ups = [whole / _projected(watch.batches, serial, hand_over, workers) for workers in (2, 10, 100)]
    table(
        "The same job's costs, and the speed-ups projected from them",
        ["Blocks", "One block", "Handing over a chunk", "Outside the blocks", "2 workers", "10", "100"],
        [
            (
                len(blocks),
                *map(duration, (sum(blocks) / len(blocks), hand_over, serial)),
                *(f"{ratio:.1f}" for ratio in speed_ups),
            )
        ],
    )


if __name__ == "__main__":
    main()

"""`python -m fuzz` tries every parser. `python -m fuzz tables:0:17` shows one input, and reads it without caps."""

import argparse
import sys

from fuzz.harness import run
from fuzz.targets import TARGETS


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m fuzz", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"{', '.join(TARGETS)}; or NAME:SEED:INDEX")
    parser.add_argument("--count", type=int, default=10_000, help="inputs for each parser")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seconds", type=float, default=5, help="the cap on one input's CPU time")
    parser.add_argument("--mib", type=int, default=1024, help="the cap on added memory")
    options, failed = parser.parse_args(), False
    for word in options.names or TARGETS:
        name, *case = word.split(":")
        if (target := TARGETS.get(name)) is None:
            parser.error(f"there is no parser {name}")
        if case:
            print(ascii(given := target.input(*map(int, case)))[:2000], flush=True)
            target.read(given)
            continue
        found = run(target, options.seed, options.count, options.seconds, options.mib)
        for index, failure in found.failures.items():
            print(f"{name}:{options.seed}:{index}  {failure}")
        print(
            f"{name}: {found.outcomes['read']} read, {found.outcomes['refused']} refused, {len(found.failures)} failed"
        )
        failed |= bool(found.failures)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())

"""python -m audit: put random problems to the engine, and count how many it gets right."""

import argparse
import json
import sys
from collections import Counter
from contextlib import suppress

import numpy as np
from threadpoolctl import threadpool_limits

from audit.families import FAMILIES
from audit.running import Finding, names, run
from audit.trials import Verdict

# The audit passes with no silent fault, no refusal, and at least this share right.
LEAST_RIGHT = 0.98
_PROGRESS = 50
# Seconds of the engine's processor time within which a problem counts as quick.
_QUICK = 10


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m audit", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="FAMILY:SEED:NUMBER", help="run only these, and show them in full")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument(
        "--families", nargs="+", choices=FAMILIES, default=[], metavar="FAMILY", help=", ".join(FAMILIES)
    )
    parser.add_argument("--limit", type=float, default=60, help="seconds of processor time for each problem")
    arguments = parser.parse_args()
    for name in arguments.names:
        family, *numbers = name.split(":")
        if family not in FAMILIES or len(numbers) != 2 or not all(map(str.isdigit, numbers)):
            parser.error(f"{name} is not the name of a problem, such as value:0:12")
    if arguments.count < 1 or arguments.seed < 0:
        parser.error("the count must be at least 1, and the seed at least 0")
    return arguments


def _show(finding: Finding) -> None:
    for call in finding.trial.calls:
        print(json.dumps(call, default=lambda record: record.model_dump()))
    print(*(f"holds: {claim}" for claim in finding.trial.passed), finding, sep="\n", flush=True)


def _report(findings: list[Finding]) -> None:
    print(f"\n{'':16}{'problems':>9}{'right':>7}{'seconds':>9}{'engine':>8}")
    for family in FAMILIES:
        if own := [finding for finding in findings if finding.name.startswith(f"{family}:")]:
            right = sum(finding.verdict is Verdict.RIGHT for finding in own)
            seconds, engine = sum(finding.seconds for finding in own), sum(finding.trial.seconds for finding in own)
            print(f"{family:16}{len(own):9}{right:7}{seconds:9.0f}{engine:8.0f}")
    slowest = sorted(findings, key=lambda finding: -finding.trial.seconds)[:12]
    print("\nSlowest in the engine:", ", ".join(f"{one.name} ({one.trial.seconds:.1f} s)" for one in slowest))
    quick = sum(one.trial.seconds <= _QUICK and one.verdict is not Verdict.UNFINISHED for one in findings)
    print(f"Within {_QUICK} s in the engine: {quick} of {len(findings)} ({quick / max(len(findings), 1):.1%})")
    print(f"Drawn again, as unfit for an oracle: {sum(finding.redrawn for finding in findings)}")
    print("To see one in full: make audit ARGS=FAMILY:SEED:NUMBER\n")
    counts = Counter(finding.verdict for finding in findings)
    for verdict in Verdict:
        print(f"{counts[verdict]:6}  {verdict.value}")


def main() -> int:
    arguments = _arguments()
    findings = []
    np.set_printoptions(linewidth=1000, precision=6)
    # Ctrl-C ends the audit early, with the counts so far.
    with threadpool_limits(1), suppress(KeyboardInterrupt):
        for name in arguments.names or names(arguments.seed, arguments.count, arguments.families):
            findings.append(finding := run(name, arguments.limit))
            if len(findings) % _PROGRESS == 0:
                print(f"{len(findings)} done", file=sys.stderr, flush=True)
            if arguments.names:
                _show(finding)
            elif finding.verdict is not Verdict.RIGHT:
                print(finding, flush=True)
    if not arguments.names:
        _report(findings)
    verdicts = [finding.verdict for finding in findings]
    right = verdicts.count(Verdict.RIGHT) >= LEAST_RIGHT * (len(arguments.names) or arguments.count)
    return int(not right or Verdict.WRONG in verdicts or Verdict.REFUSED in verdicts)


if __name__ == "__main__":
    sys.exit(main())

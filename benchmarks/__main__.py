"""`python -m benchmarks [NAME…]` runs the benchmarks, each in a process of its own, and prints Markdown tables."""

import os
import platform
import subprocess
import sys
from importlib.util import find_spec

from oedengine.runtime import available_cores

# Each with the peer that it needs.
BENCHMARKS = {
    "examples": None,
    "solver": "roadrunner",
    "release": None,
    "ensemble": "pyro",
    "counts": None,
    "kalman": "jax",
    "zakai": "jax",
    "compartment": "cvxpy",
    "greedy": None,
    "studies": None,
    "fitting": None,
    "published": None,
    "growth": None,
    "cores": None,
    "sampling": None,
    "particle": None,
    "replanning": None,
    "space": None,
    "service": None,
}
NEED_MODELS = ("solver",)


def main(names: list[str]) -> int:
    if unknown := set(names) - set(BENCHMARKS):
        print(f"There is no benchmark {min(unknown)}; choose from {', '.join(BENCHMARKS)}.", file=sys.stderr)
        return 2
    print(f"{available_cores()} cores, {platform.machine()}, Python {platform.python_version()}", flush=True)
    failed = []
    for name in names or BENCHMARKS:
        if (peer := BENCHMARKS[name]) and not find_spec(peer):
            print(f'\n{name} is skipped: it needs {peer}, from the extra "peers".', flush=True)
        elif name in NEED_MODELS and "MODELS" not in os.environ:
            print(f"\n{name} is skipped: set MODELS to a folder of published models' case files.", flush=True)
        elif subprocess.run([sys.executable, "-m", f"benchmarks.{name}"]).returncode:
            failed.append(name)
    if failed:
        print(f"Failed: {', '.join(failed)}", file=sys.stderr)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

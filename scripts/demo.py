"""Starts a service, solves the logistic example through the client, prints the answer and stops."""

import os
import subprocess
import sys
import tempfile

from oedclient import Client
from oedengine import examples


def solve(url: str) -> None:
    with Client(url) as client:
        job = client.submit(examples.path("logistic"))
        print(f"Submitted the logistic example as job {job.id}\n\niteration  information (nats)  gap")
        for iterate in job.iterates():
            print(f"{iterate.iteration:9}  {iterate.value:18.4f}  {iterate.relative_gap:.3f}", flush=True)
        print(f"\n{job.result()}\n", flush=True)


def main() -> int:
    print("Starting Redis, the workers and the API", flush=True)
    # A service of its own, whatever the shell's settings point to.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("OED_")}
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        command = [sys.executable, "-m", "service", "serve", "--port", "0", "--data-dir", folder]
        with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=log, text=True) as service:
            assert service.stdout is not None
            try:
                if listening := service.stdout.readline():
                    print(listening, end="")
                    solve(listening.split()[-1])
            finally:
                service.terminate()
        if not listening:
            log.seek(0)
            print(log.read(), end="", file=sys.stderr)
            return 1
    print("The service has stopped. `make serve` keeps it up, with its dashboard.")
    return 0


if __name__ == "__main__":
    sys.exit(main())

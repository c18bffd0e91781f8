"""`python -m worker NAME` is one Celery worker, as the supervisor starts it. People run `oed worker`."""

import gc
import signal
import sys
import threading

from worker.app import create_app
from worker.logs import start_logging
from worker.process import WorkerProcess
from worker.settings import read_settings
from worker.store import Store


def main(name: str) -> None:
    start_logging()
    settings = read_settings()
    process = WorkerProcess(name, Store(settings, timeout=10))
    assert settings.redis_url is not None
    consumer = create_app(settings.redis_url, process.work).WorkController(
        hostname=name, without_mingle=True, without_gossip=True, without_heartbeat=True
    )
    gc.freeze()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: process.leave())
    threading.Thread(target=process.keep, name="keeper", daemon=True).start()
    consumer.start()


if __name__ == "__main__":
    main(sys.argv[1])

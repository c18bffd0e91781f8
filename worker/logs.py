"""One log format for every process, on standard error."""

import logging


def start_logging() -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(name)s[%(process)d] %(message)s")
    logging.getLogger("oed").setLevel(logging.INFO)
    # Celery would add a traceback to every outage of Redis, which the sweeper reports in a line.
    logging.getLogger("celery.worker.consumer").setLevel(logging.CRITICAL)

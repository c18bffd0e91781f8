"""The Celery app. It has one task, which carries no arguments: the store says what there is to do."""

import ssl
from collections.abc import Callable
from typing import Any
from urllib.parse import parse_qs, urlsplit

from celery import Celery
from celery.worker.consumer import Consumer
from kombu import Connection, Exchange, Queue

from worker.store import QUEUE, TASK


class EagerConsumer(Consumer):
    """Reconnects as soon as Redis returns, where Celery would wait for up to half a minute."""

    def ensure_connected(self, conn: Connection) -> Connection:
        return conn.ensure_connection(interval_start=1, interval_step=0, interval_max=1)


def broker_settings(redis_url: str) -> dict[str, Any]:
    """A URL of redis-py, in Celery's spelling."""
    url = urlsplit(redis_url)
    if url.scheme == "unix":
        database = parse_qs(url.query).get("db", ["0"])[0]
        return {"broker_url": f"redis+socket://{url.netloc}{url.path}?virtual_host={database}"}
    if url.scheme == "rediss" and "ssl_" not in url.query:
        # Unless told to, Celery does not check the server's certificate.
        return {"broker_url": redis_url, "broker_use_ssl": {"ssl_cert_reqs": ssl.CERT_REQUIRED}}
    return {"broker_url": redis_url}


def create_app(redis_url: str, work: Callable[[], None]) -> Celery:
    app = Celery("oedengine")
    app.conf.update(
        **broker_settings(redis_url),
        accept_content=["json"],
        # Messages only wake workers, so Celery need not write to Redis at all, and works on when it is full.
        task_queues=[Queue(QUEUE, Exchange(""), routing_key=QUEUE, no_declare=True)],
        task_default_queue=QUEUE,
        task_ignore_result=True,
        broker_transport_options={"ack_emulation": False, "socket_timeout": 10, "socket_connect_timeout": 2},
        broker_channel_error_retry=True,
        broker_connection_retry_on_startup=True,
        worker_consumer=EagerConsumer,
        # The task runs in the consumer's own thread, which therefore cannot fetch ahead.
        worker_pool="solo",
        worker_concurrency=1,
        worker_prefetch_multiplier=0,
        worker_enable_prefetch_count_reduction=False,
        worker_enable_remote_control=False,
        worker_cancel_long_running_tasks_on_connection_loss=False,
    )

    @app.task(name=TASK)
    def see_what_there_is_to_do() -> None:
        work()

    return app

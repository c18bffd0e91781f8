"""The Celery app. It has one task, which carries no arguments: the store says what there is to do."""

import os
from collections.abc import Callable
from typing import Any

from celery import Celery
from celery.worker.consumer import Consumer
from kombu import Connection, Exchange, Queue
from kombu.transport import redis as kombu_redis

from worker.connection import connection_options
from worker.store import QUEUE, TASK

_TCP_ONLY = ("host", "port", "socket_keepalive", "socket_keepalive_options")


class EagerConsumer(Consumer):
    """Reconnects as soon as Redis returns, where Celery would wait for up to half a minute."""

    def ensure_connected(self, conn: Connection) -> Connection:
        return conn.ensure_connection(interval_start=1, interval_step=0, interval_max=1)


class Channel(kombu_redis.Channel):
    """Connects as the store does. Celery's own reading of a URL differs on ?db=, ?password=, ; and certificates."""

    def _connparams(self, asynchronous: bool = False) -> dict[str, Any]:
        options = connection_options(self.connection.client.transport_options["redis_url"])
        self.connection_class = options.pop("connection_class", kombu_redis.Channel.connection_class)
        parameters = super()._connparams(asynchronous) | options
        return {name: value for name, value in parameters.items() if "path" not in options or name not in _TCP_ONLY}


class Transport(kombu_redis.Transport):
    Channel = Channel

    @property
    def default_connection_params(self) -> dict[str, Any]:
        """None, or Kombu would log that it falls back on localhost, which the channel never does."""
        return {}


def create_app(redis_url: str, work: Callable[[], None]) -> Celery:
    # These would override what is set here, and were meant for another program.
    for name in [name for name in os.environ if name.startswith("CELERY_")]:
        del os.environ[name]
    app = Celery("oedengine", fixups=[])
    app.conf.update(
        broker_transport=f"{__name__}:Transport",
        broker_transport_options={
            "redis_url": redis_url,
            "ack_emulation": False,
            "socket_timeout": 10,
            "socket_connect_timeout": 2,
        },
        accept_content=["json"],
        # Messages only wake workers, so Celery need not write to Redis at all, and works on when it is full.
        task_queues=[Queue(QUEUE, Exchange(""), routing_key=QUEUE, no_declare=True)],
        task_default_queue=QUEUE,
        task_ignore_result=True,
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

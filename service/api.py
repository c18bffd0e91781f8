"""Serves the app on a listening socket.

`oed serve` passes it one, and the folder of its private Redis: `python -m service.api DESCRIPTOR [FOLDER]`.
"""

import socket
import sys
from pathlib import Path
from types import FrameType

import uvicorn

from worker.logs import start_logging
from worker.settings import Settings, read_settings


def run_api(settings: Settings, listener: socket.socket, data_dir: Path | None = None) -> None:
    from service.app import create_app

    app = create_app(settings, data_dir)

    class Server(uvicorn.Server):
        def handle_exit(self, sig: int, frame: FrameType | None) -> None:
            """Followers would keep the server up for ever. They resume elsewhere, or later."""
            self.force_exit, self.should_exit = self.should_exit, True
            if self.started:
                app.state.backend.feed.close()

    config = uvicorn.Config(app, log_config=None, access_log=False, ws="none", timeout_graceful_shutdown=3)
    Server(config).run([listener])


if __name__ == "__main__":
    start_logging()
    run_api(read_settings(), socket.socket(fileno=int(sys.argv[1])), *map(Path, sys.argv[2:]))

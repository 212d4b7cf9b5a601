"""The node as a TCP server, with a thread for each connection."""

import logging
import socket
import socketserver
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from wcrr.errors import WcrrError
from wcrr.node.link import Link
from wcrr.node.session import Overrides, Session

log = logging.getLogger(__name__)

LOOPBACK = "127.0.0.1"


class Server(socketserver.ThreadingTCPServer):
    """Listens from the moment it is made. Port 0 takes a free one."""

    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 128  # A distributor opens all its connections at once.

    def __init__(self, host: str, port: int, overrides: Overrides, timeout: float | None) -> None:
        self._overrides = overrides
        self._timeout = timeout
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, port), socketserver.BaseRequestHandler)
        except OSError as error:
            raise WcrrError(
                f"The node cannot listen on {host}:{port}: {error.strerror or error}. Choose another --port or --host."
            ) from error
        self.port: int = self.socket.getsockname()[1]
        log.info("Listening on %s:%d", host, self.port)

    def finish_request(self, request: object, client_address: object) -> None:
        assert isinstance(request, socket.socket)
        log.debug("Connection from %s", client_address)
        Session(Link(request, self._timeout), self._overrides).run()


@contextmanager
def running_server(overrides: Overrides | None = None, timeout: float | None = None) -> Iterator[int]:
    """A server in a thread of this process, on the loopback address. Gives its port."""
    with Server(LOOPBACK, 0, overrides or Overrides(), timeout) as server:
        thread = threading.Thread(target=server.serve_forever, args=[0.01], name="wcrr server", daemon=True)
        thread.start()
        try:
            yield server.port
        finally:
            server.shutdown()
            thread.join()

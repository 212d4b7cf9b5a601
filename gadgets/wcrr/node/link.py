"""A socket as a two-way stream of messages."""

import io
import queue
import socket
import threading
import time
from contextlib import suppress

from wcrr.errors import WcrrError
from wcrr.mrd.decoding import read_message
from wcrr.mrd.encoding import encode
from wcrr.mrd.messages import Close, Message
from wcrr.mrd.wire import Wire


class ConnectionLost(WcrrError):
    """The socket failed or timed out."""


class Link:
    """A thread reads all that arrives at once, so the sender is never held up, however long we compute."""

    def __init__(self, connection: socket.socket, timeout: float | None) -> None:
        """`timeout` is how many seconds the peer may send nothing, or take nothing."""
        connection.settimeout(timeout)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        self.timeout = timeout
        self.is_empty = False
        """Whether the peer left without sending a byte."""
        self._socket = connection
        self._arrived: queue.SimpleQueue[Message | Exception] = queue.SimpleQueue()
        self._next: Message | Exception | None = None
        self._last_heard = time.monotonic()
        self._discarding = False
        self._input_over = threading.Event()
        self._reader = threading.Thread(target=self._read, name="wcrr reader", daemon=True)
        self._reader.start()

    def receive(self) -> Message:
        """The next message. What went wrong with the stream is raised after all that arrived before it."""
        message = self._arrived.get() if self._next is None else self._next
        self._next = None
        if isinstance(message, Exception):
            raise message
        return message

    def peek(self, seconds: float | None = None) -> Message | None:
        """What `receive` will return, or None if that is not a message or takes longer to arrive."""
        if self._next is None:
            with suppress(queue.Empty):
                self._next = self._arrived.get(timeout=seconds)
        return None if isinstance(self._next, Exception) else self._next

    def send(self, message: Message) -> None:
        # Unlike sendall, this applies the timeout to each stall rather than to the whole message.
        unsent = memoryview(encode(message))
        try:
            while unsent:
                unsent = unsent[self._socket.send(unsent) :]
        except OSError as error:
            # Nothing may follow half a message.
            self.finish_sending()
            raise self._lost(error, "took") from error

    def finish_sending(self) -> None:
        """For peers that read up to the end of the stream rather than up to CLOSE."""
        self._shut_down(socket.SHUT_WR)

    def discard_input(self, silence: float | None) -> None:
        """Throw away what arrives until the peer sends CLOSE, leaves, or is silent for so many seconds."""
        self._discarding = True
        while not self._input_over.wait(0.05):
            if silence is not None and time.monotonic() - self._last_heard > silence:
                return

    def close(self) -> None:
        self._shut_down()
        self._reader.join()
        self._socket.close()

    def _shut_down(self, how: int = socket.SHUT_RDWR) -> None:
        with suppress(OSError):
            self._socket.shutdown(how)

    def _read(self) -> None:
        with self._socket.makefile("rb") as stream:
            try:
                self._read_messages(stream)
            except OSError as error:
                self._arrived.put(self._lost(error, "sent"))
                self._input_over.set()
            except Exception as error:
                self._arrived.put(error)
            # Closing a socket with unread bytes resets it, and the peer may then lose our last messages.
            with suppress(OSError):
                while stream.read1():
                    self._last_heard = time.monotonic()
            self._input_over.set()

    def _read_messages(self, stream: io.BufferedReader) -> None:
        self.is_empty = not stream.peek(1)
        wire = Wire(stream)
        while not self._input_over.is_set():
            message = read_message(wire)
            self._last_heard = time.monotonic()
            if not self._discarding:
                self._arrived.put(message)
            if isinstance(message, Close):
                self._input_over.set()

    def _lost(self, error: OSError, verb: str) -> ConnectionLost:
        if isinstance(error, TimeoutError) and self.timeout is not None:
            return ConnectionLost(f"The other side {verb} nothing for {self.timeout:g} s, so the session was ended.")
        return ConnectionLost(f"The connection was lost: {error.strerror or error}.")

"""A signal between threads that `select` can wait for beside a network socket."""

from __future__ import annotations

import socket
import threading
from contextlib import suppress


class Wakeup:
    """Any thread may `set` it, even once it is closed. One thread waits, clears and closes."""

    def __init__(self) -> None:
        # Sockets, because on Windows `select` takes no pipe.
        self._reader, self._writer = socket.socketpair()
        self._reader.setblocking(False)
        self._writer.setblocking(False)
        self._lock = threading.Lock()  # or a late `set` could write to a reused descriptor

    def fileno(self) -> int:
        return self._reader.fileno()

    def set(self) -> None:
        with self._lock, suppress(OSError):  # it is closed, or full and so set already
            self._writer.send(b"!")

    def clear(self) -> None:
        with suppress(BlockingIOError):
            self._reader.recv(1 << 16)

    def close(self) -> None:
        with self._lock:
            self._reader.close()
            self._writer.close()

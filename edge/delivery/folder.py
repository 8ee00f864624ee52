"""The state folder: its lock, its damaged files, and the mark that makes a night safe to resume."""

from __future__ import annotations

import os
import sys
import time
from contextlib import suppress
from pathlib import Path

from sicrnn.edge.delivery.database import FILE_NAME, OutboxDatabase
from sicrnn.edge.errors import InputError

KEEP_DAMAGED = 2


class StateFolder:
    """Held by one process at a time. Nothing here but `mark_complete` needs free space."""

    def __init__(self, path: Path) -> None:
        self.database = path / FILE_NAME
        self._mark = path / "complete"
        self._handle: int | None = None
        try:
            path.mkdir(0o700, parents=True, exist_ok=True)
        except OSError as error:
            cause = "not a folder" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"{path}: {cause}; choose another --state-dir") from error
        if not os.access(path, os.R_OK | os.W_OK) and not _on_read_only_disk(path):
            raise InputError(f"{path}: Permission denied; choose another --state-dir")
        self._lock(path)

    def _lock(self, path: Path) -> None:
        if sys.platform == "win32":
            return
        import fcntl

        self._handle = os.open(path, os.O_RDONLY)
        try:
            fcntl.flock(self._handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.close()
            raise InputError(f"{path}: in use by another `sicrnn run` or `sync`") from None

    def close(self) -> None:
        if self._handle is not None:
            os.close(self._handle)
            self._handle = None

    def open_database(self) -> OutboxDatabase:
        """A new one belongs to the folder's owner. Were it root's, the service could not write."""
        if sys.platform != "win32" and os.geteuid() == 0:
            # SQLite gives its log the same owner. It also reports whatever fails here.
            with suppress(OSError), self.database.open("xb") as file:
                folder = self.database.parent.stat()
                os.fchown(file.fileno(), folder.st_uid, folder.st_gid)
        return OutboxDatabase(self.database)

    @property
    def complete(self) -> bool:
        """Whether the database holds every message that may have been published."""
        return os.path.exists(self._mark)

    def mark_complete(self) -> None:
        with suppress(OSError):
            self._mark.touch()
            self._sync()

    def mark_incomplete(self) -> bool:
        """Returns False if the disk would not even take that."""
        with suppress(OSError):
            self._mark.unlink()
            self._sync()
        return not self.complete

    def set_aside(self) -> Path:
        """Rename the database, with its log, and return the new name."""
        aside = self.database.with_name(f"outbox.corrupt-{time.time_ns()}.db")
        for old in sorted(aside.parent.glob("outbox.corrupt-*.db"))[::-1][KEEP_DAMAGED - 1 :]:
            for suffix in ("", "-wal", "-shm"):
                Path(f"{old}{suffix}").unlink(missing_ok=True)
        for suffix in ("", "-wal", "-shm"):
            with suppress(FileNotFoundError):
                os.replace(f"{self.database}{suffix}", f"{aside}{suffix}")
        return aside

    def _sync(self) -> None:
        if self._handle is not None:
            os.fsync(self._handle)


def _on_read_only_disk(path: Path) -> bool:
    """A failing SD card is remounted read-only. That is a fault to survive, not a mistake."""
    return sys.platform != "win32" and bool(os.statvfs(path).f_flag & os.ST_RDONLY)

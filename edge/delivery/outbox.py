"""Every result is committed here before it is sent. A failing disk is reported and survived."""

from __future__ import annotations

import logging
import sqlite3
import threading
import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import TypeVar

from sicrnn.edge.delivery.database import (
    LIVE,
    Key,
    OutboxDatabase,
    StoredMessage,
    StoredSession,
    is_damage,
)
from sicrnn.edge.delivery.folder import StateFolder
from sicrnn.edge.delivery.salvage import salvage

log = logging.getLogger(__name__)
T = TypeVar("T")

# While the disk takes nothing, this many wait in memory: 33 hours of them, in about 11 MB.
MAX_HELD = 20_000
RETRY_DISK_S = 60
# Acknowledgements are saved with the next result. A crash before that only repeats a message.
MAX_UNSAVED_ACKS = 100
# Losses stay in the heartbeat long enough for somebody to see them in the morning.
FAULT_MEMORY_S = 24 * 3600


class SessionLostError(Exception):
    """The session can be neither extended nor marked as unsafe to resume. Begin another."""


class Outbox:
    """Safe to share between threads. No method raises because of the disk."""

    def __init__(
        self,
        state_dir: Path,
        keep_nights: int = 30,
        max_disk_mb: float = 500,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.changed = threading.Event()  # set whenever there is more to send
        self.on_change: Callable[[], None] = lambda: None  # called after `append` has set it
        self.lost = 0  # messages that were dropped undelivered
        self._limits = keep_nights, int(max_disk_mb * 1e6)
        self._clock = clock
        self._lock = threading.RLock()
        self._store: OutboxDatabase | None = None
        # What the disk has yet to take.
        self._sessions: dict[str, StoredSession] = {}
        self._held: dict[Key, StoredMessage] = {}
        self._accepted: set[Key] = set()
        self._saved: StoredSession | None = None  # the latest session, as the disk has it
        self._disk_fault: str | None = None
        self._retry_s = 0.0
        self._past_faults: dict[str, float] = {}
        self._folder = StateFolder(state_dir)
        try:
            self._flush()
        except BaseException:
            self._folder.close()
            raise

    def __enter__(self) -> Outbox:
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._retry_s = 0.0
            self._flush()
            self._disconnect()
            self._folder.close()

    @property
    def faults(self) -> tuple[str, ...]:
        """What is, or lately was, wrong with storage."""
        with self._lock:
            past = [name for name, until_s in self._past_faults.items() if self._clock() < until_s]
            return tuple(filter(None, (self._disk_fault, *past)))

    def append(self, session: StoredSession, messages: Sequence[StoredMessage] = ()) -> None:
        """Commit a session's next messages, together with any change to the session."""
        with self._lock:
            name = session.session_id
            if session != self._saved or name in self._sessions:
                self._sessions[name] = session
            self._held.update((message.key, message) for message in messages)
            if not self._flush() and messages:
                self._hold(session, messages)
        self.changed.set()
        self.on_change()

    def accept(self, keys: Collection[Key], save: bool = False) -> None:
        """Note that the broker has taken these messages. `save` if no result may follow soon."""
        with self._lock:
            self._accepted.update(keys)
            if save or len(self._accepted) >= MAX_UNSAVED_ACKS:
                self._flush()

    def unsent(
        self, limit: int, skip: Collection[Key] = (), topics: Collection[str] = ()
    ) -> list[StoredMessage]:
        """The oldest messages to send, leaving out `skip` and everything on `topics`."""
        with self._lock:
            done = self._accepted.union(skip)
            stored = self._rows(lambda store: store.unsent(limit, done, topics))
            held = (m for key, m in self._held.items() if key not in done and m.topic not in topics)
            return [*stored, *islice(held, limit - len(stored))]

    def messages(
        self, session_id: str, first_seq: int = 0, last_seq: int = 2**62
    ) -> list[StoredMessage]:
        """A session's messages in order, sent or not. Both ends are included."""
        with self._lock:
            stored = self._rows(lambda store: store.messages(session_id, first_seq, last_seq))
            held = (m for m in self._held.values() if m.session_id == session_id)
            return [*stored, *(m for m in held if first_seq <= m.seq <= last_seq)]

    def sessions(self) -> list[StoredSession]:
        """Every session, oldest first."""
        with self._lock:
            stored = {s.session_id: s for s in self._rows(OutboxDatabase.sessions)}
            return list((stored | self._sessions).values())

    def interrupted(self, source: str = LIVE) -> list[StoredSession]:
        """The sessions that were left open, and whose next `seq` is certain."""
        with self._lock:
            sessions = self.sessions() if self._folder.complete else []
            return [s for s in sessions if s.source == source and not s.closed]

    def backlog(self, stored: bool = True) -> int:
        """How many messages no broker has accepted, with or without those that are on disk."""
        with self._lock:
            on_disk = self._use(OutboxDatabase.backlog, 0) if stored else 0
            on_disk = max(0, on_disk - len(self._accepted - self._held.keys()))
            return on_disk + len(self._held.keys() - self._accepted)

    def next_seq(self, session_id: str) -> int:
        with self._lock:
            stored = self._use(lambda store: store.last_seq(session_id), -1)
            return 1 + max([stored, *(seq for name, seq in self._held if name == session_id)])

    def last_accepted_seq(self, session_id: str) -> int | None:
        with self._lock:
            stored = self._use(lambda store: store.last_seq(session_id, sent=True), -1)
            last = max([stored, *(seq for name, seq in self._accepted if name == session_id)])
            return None if last < 0 else last

    def check(self) -> None:
        """Read every night. Damage is noticed, and the file rescued, only where it is read."""
        for session in self.sessions():
            self.messages(session.session_id)

    def prune(self, spare: str) -> None:
        """Keep to the limits on nights and disk, sparing the session in progress."""
        with self._lock:
            if self._flush():
                lost = self._use(lambda store: store.prune(*self._limits, spare), 0)
                self._lose(lost, "to stay within max_disk_mb")

    def _flush(self) -> bool:
        """Write what is waiting, and return whether the disk took it."""
        if self._disk_fault and self._clock() < self._retry_s:
            return False
        if not self._use(self._write, False, connect=True):
            return False
        self._saved = next(reversed(self._sessions.values()), self._saved)
        self._sessions, self._held, self._accepted = {}, {}, set()
        if not self._folder.complete:
            self._folder.mark_complete()
        if self._disk_fault:
            log.warning("%s: results are being stored again", self._folder.database)
            self._disk_fault = None
        return True

    def _write(self, store: OutboxDatabase) -> bool:
        unsafe = []
        if not self._folder.complete:
            # These may have published more than is stored, so their next `seq` is unknown.
            ours = self._saved and self._saved.session_id
            open_ = (s for s in store.sessions() if not s.closed)
            unsafe = [replace(s, closed=True) for s in open_ if s.session_id != ours]
        store.write([*unsafe, *self._sessions.values()], self._held.values(), self._accepted)
        return True

    def _hold(self, session: StoredSession, messages: Sequence[StoredMessage]) -> None:
        """Let messages go out from memory, once no restart can give their `seq` to others."""
        # A replay can do without the mark: run again, it gives the same messages.
        if not self._folder.mark_incomplete() and session.source == LIVE:
            stored = self._rows(OutboxDatabase.sessions)
            if any(s and s.session_id == session.session_id for s in (self._saved, *stored)):
                for message in messages:
                    del self._held[message.key]
                self._sessions.pop(session.session_id, None)
                raise SessionLostError
        if len(self._held) > MAX_HELD:
            by_value = sorted(self._held, key=lambda key: key not in self._accepted)
            dropped = set(by_value[: len(by_value) - MAX_HELD * 9 // 10])
            self._lose(len(dropped - self._accepted), "because neither disk nor broker takes them")
            self._held = {key: m for key, m in self._held.items() if key not in dropped}
            self._accepted -= dropped

    def _rows(self, query: Callable[[OutboxDatabase], list[T]]) -> list[T]:
        nothing: list[T] = []
        return self._use(query, nothing)

    def _use(self, action: Callable[[OutboxDatabase], T], otherwise: T, connect: bool = False) -> T:
        """Run `action` on the database, replacing the file first if it proves to be damaged."""
        if self._store is None and not connect:
            return otherwise
        try:
            try:
                self._store = self._store or self._folder.open_database()
                return action(self._store)
            except sqlite3.Error as error:
                if not is_damage(error):
                    raise
                return action(self._replace_database(error))
        except (sqlite3.Error, OSError) as error:
            if not self._disk_fault:
                log.error("%s: %s; results wait in memory", self._folder.database, error)
            self._disk_fault = "disk_full" if "full" in str(error) else "storage_failed"
            self._retry_s = self._clock() + RETRY_DISK_S
            return otherwise

    def _replace_database(self, error: sqlite3.Error) -> OutboxDatabase:
        self._disconnect()
        aside = self._folder.set_aside()
        log.error("%s: %s; it is corrupt, and kept as %s", self._folder.database, error, aside.name)
        self._past_faults["database_corrupt"] = self._clock() + FAULT_MEMORY_S
        self._saved = None
        self._store = self._folder.open_database()
        salvage(aside, self._store)
        return self._store

    def _disconnect(self) -> None:
        store, self._store = self._store, None
        if store:
            store.close()

    def _lose(self, count: int, reason: str) -> None:
        if count:
            log.error("%d undelivered messages were dropped %s", count, reason)
            self.lost += count
            self._past_faults["results_lost"] = self._clock() + FAULT_MEMORY_S

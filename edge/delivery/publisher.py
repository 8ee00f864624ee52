"""The thread that empties the outbox into the broker. Nothing else ever waits for the network."""

from __future__ import annotations

import json
import logging
import math
import random
import re
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace

from sicrnn.edge.delivery.broker import Broker
from sicrnn.edge.delivery.connection import TOO_LARGE, BrokerConnection, DroppedError
from sicrnn.edge.delivery.database import StoredMessage
from sicrnn.edge.delivery.messages import (
    ID_PATTERN,
    LIST_SESSIONS,
    MAX_RESEND,
    MIN_PAUSE_S,
    ResendRequest,
    Status,
    encode_control,
    topic,
    utc_text,
)
from sicrnn.edge.delivery.outbox import Outbox
from sicrnn.edge.delivery.pace import MAX_RATE_HZ, Pace
from sicrnn.edge.delivery.wakeup import Wakeup
from sicrnn.edge.events.sensor_gate import MAX_PAUSE_S

log = logging.getLogger(__name__)

# Only while messages are on their way, or wait for their turn at a limited rate.
POLL_S = 0.05
RETRY_S = (0.25, 5.0)
MAX_REST_S = 15.0
ACK_DEADLINE_S = 60
GOODBYE_S = 3.0
LAST_CALL_S = 8.0
MIN_STATUS_GAP_S = 0.5
# Where nothing is retained, a late subscriber learns of us only when we say it again.
UNRETAINED_HEARTBEAT_S = 30
ANNOUNCE_S = 300
SESSIONS_PER_STATUS = 64
# Refusals that no lower rate would mend.
_NOT_OVERLOAD = ("Not authorized", "Topic name invalid", "Payload format invalid", TOO_LARGE)
PAUSE_STEP_S = 4


def parse_request(payload: bytes) -> ResendRequest | None:
    """A resend request cut to `MAX_RESEND` messages, or None if it is not one."""
    try:
        values = json.loads(payload)
        session_id, first, last = (values[k] for k in ("session_id", "first_seq", "last_seq"))
        if session_id == LIST_SESSIONS.session_id:
            return LIST_SESSIONS
        if re.fullmatch(ID_PATTERN, session_id) and type(first) is type(last) is int:
            last = min(last, first + MAX_RESEND - 1)
            return ResendRequest(session_id, first, last) if 0 <= first <= last < 2**62 else None
    except (ValueError, TypeError, KeyError, RecursionError):
        pass
    return None


def _as_news(status: Status) -> Status:
    """Rounds the pause, so that ordinary breathing or an empty bed is not a change of status."""
    if status.pause_s is None:
        return status
    beyond_s = min(status.pause_s, MAX_PAUSE_S) - MIN_PAUSE_S
    return replace(status, pause_s=max(-1, beyond_s // PAUSE_STEP_S))


class Publisher:
    """Delivers, resends and keeps the heartbeat, from `__enter__` to `__exit__`.

    Set `status` at any time. `vitals` completes it for each heartbeat, and `announcements` are
    (topic, payload) to retain at each connection.
    """

    def __init__(
        self,
        outbox: Outbox,
        broker: Broker,
        status: Status,
        *,
        heartbeat_s: float = 30,
        mqtt_version: str = "auto",
        max_rate_hz: float = MAX_RATE_HZ,
        vitals: Callable[[Status], Status] = lambda status: status,
        announcements: Sequence[tuple[str, bytes]] = (),
    ) -> None:
        broker.client()  # unusable certificates are the user's to fix, so say it now
        self._status = status
        self.problem: str | None = None  # why messages are not getting through
        self.delivered = 0
        self.alive_s = self._accepted_s = time.monotonic()
        self._outbox, self._broker, self._version = outbox, broker, mqtt_version
        self._heartbeat_s, self._vitals, self._announcements = heartbeat_s, vitals, announcements
        self._in_flight: dict[
            int, tuple[StoredMessage | None, bool]
        ] = {}  # and whether it is a resend
        self._resends: deque[StoredMessage] = deque()
        self._refused: dict[str, tuple[float, float]] = {}  # topic: until when, and for how long
        self._reported: tuple[object, float] = (None, -math.inf)
        self._unlisted: list[tuple[str, int]] | None = None  # the rest of a list that was asked for
        self._pace = Pace(max_rate_hz)
        self._heard_s = self._announce_s = 0.0
        self._connected = False
        self._stop = threading.Event()
        self._wakeup = Wakeup()
        self._thread = threading.Thread(target=self._run, name="publisher", daemon=True)

    @property
    def status(self) -> Status:
        return self._status

    @status.setter
    def status(self, status: Status) -> None:
        before, self._status = self._status, status
        if status != before and _as_news(status) != _as_news(before):
            self._wakeup.set()

    def __enter__(self) -> Publisher:
        self._outbox.on_change = self._wakeup.set
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._wakeup.set()
        # A thread that is stuck in a name look-up has no connection to close.
        self._thread.join(GOODBYE_S + 1 if self._connected else 0.2)

    def drain(
        self, stall_s: float, stop: threading.Event | None = None, limit_s: float = math.inf
    ) -> bool:
        """Wait for an empty outbox. Gives up once nothing has been accepted for `stall_s`."""
        began_s = shown_s = time.monotonic()
        while self._outbox.unsent(1):
            now_s = time.monotonic()
            stalled = now_s - max(began_s, self._accepted_s) > stall_s
            if stalled or now_s - began_s > limit_s or (stop and stop.is_set()):
                return False
            if now_s - shown_s >= 10:
                shown_s = now_s
                log.info("%d messages still to deliver", self._outbox.backlog())
            time.sleep(POLL_S)
        return True

    def last_call(self) -> None:
        """At shutdown, give the last messages a few seconds."""
        self.drain(LAST_CALL_S / 2, limit_s=LAST_CALL_S)

    def _run(self) -> None:
        with closing(self._wakeup):
            self._stay_connected()

    def _stay_connected(self) -> None:
        delay_s = RETRY_S[0]
        while not self._stop.is_set():
            self.alive_s = began_s = time.monotonic()
            try:
                self._serve(
                    BrokerConnection.open(self._broker, self.status.device_id, self._version)
                )
            except Exception as error:  # whatever it was, the next connection may work
                self._complain(str(getattr(error, "strerror", None) or error) or repr(error))
            worked = max(self._accepted_s, time.monotonic() - ACK_DEADLINE_S) > began_s
            delay_s = RETRY_S[0] if worked else min(delay_s * 1.5, RETRY_S[1])
            # At random, so that a ward of devices does not return all at once.
            self._stop.wait(delay_s * random.uniform(0.5, 1))

    def _serve(self, link: BrokerConnection) -> None:
        self._in_flight, self._refused, self._reported = {}, {}, (None, -math.inf)
        self._connected, self.problem = True, None
        caveat = "" if link.mqtt5 else " with MQTT 3.1.1, which cannot show a refusal"
        log.info("connected to %s%s", self._broker, caveat)
        link.limits.report(self._broker)
        self._outbox.changed.set()
        try:
            self._heard_s = self._announce_s = time.monotonic()
            while not self._stop.is_set():
                self._announce(link)
                self._heartbeat(link)
                self._list_sessions(link)
                self._send(link)
                self._listen(link, self._idle_s(link))
            self._say_goodbye(link)
        except OSError as error:
            if any(message for message, _ in self._in_flight.values()):
                # Each drop takes seconds to notice, so it is worth a longer step.
                self._pace.slow(4 if isinstance(error, DroppedError) else 2, time.monotonic())
                log.info("slowing to %.0f messages a second", self._pace.rate_hz(time.monotonic()))
            raise
        finally:
            self._connected = False
            link.close()

    def _publish(
        self,
        link: BrokerConnection,
        where: str,
        payload: bytes,
        result: tuple[StoredMessage | None, bool] = (None, False),
        retain: bool = False,
    ) -> None:
        if not retain:  # or a quick heartbeat could use up a low rate, and no result would go
            self._pace.spend(1)
        self._in_flight[link.publish(where, payload, retain)] = result

    def _room(self, link: BrokerConnection) -> int:
        free = link.max_in_flight - len(self._in_flight)
        return min(free, self._pace.allowance(time.monotonic()))

    def _announce(self, link: BrokerConnection) -> None:
        if time.monotonic() >= self._announce_s and not self._in_flight:
            self._announce_s = math.inf if link.limits.retain else time.monotonic() + ANNOUNCE_S
            for where, payload in self._announcements:
                self._publish(link, where, payload, retain=True)

    def _list_sessions(self, link: BrokerConnection) -> None:
        """Send the next part of the list, in a status that is not retained."""
        if self._unlisted is None or self._room(link) <= 0:
            return
        status, where = self._completed(self.status), topic(self.status.device_id, "status")
        count = SESSIONS_PER_STATUS
        while True:
            payload = encode_control(replace(status, sessions=dict(self._unlisted[:count])))
            if count == 1 or link.limits.fit(where, payload):
                break
            count //= 2
        self._unlisted = self._unlisted[count:] or None
        self._publish(link, where, payload)

    def _answer(self, request: ResendRequest | None) -> None:
        if request == LIST_SESSIONS:
            ours = (s for s in self._outbox.sessions() if s.device_id == self.status.device_id)
            ends = ((s.session_id, self._outbox.last_accepted_seq(s.session_id)) for s in ours)
            self._unlisted = [(name, seq) for name, seq in ends if seq is not None]
        elif request:
            wanted = request.session_id, request.first_seq, request.last_seq
            self._resends += self._outbox.messages(*wanted)

    def _send(self, link: BrokerConnection) -> None:
        now_s, room = time.monotonic(), self._room(link)
        if room <= 0:
            return
        paused = [where for where, (until_s, _) in self._refused.items() if now_s < until_s]
        batch: list[tuple[StoredMessage, bool]] = []
        if self._outbox.changed.is_set() or len(paused) < len(self._refused):
            self._outbox.changed.clear()
            flying = {message.key for message, _ in self._in_flight.values() if message}
            batch = [(message, False) for message in self._outbox.unsent(room, flying, paused)]
            if len(batch) == room:
                self._outbox.changed.set()
        if link.requests and not self._resends:
            self._answer(parse_request(link.requests.popleft()))
        while self._resends and len(batch) < room:
            batch.append((self._resends.popleft(), True))
        for message, is_resend in batch:
            self._publish(link, message.topic, message.payload, (message, is_resend))

    def _idle_s(self, link: BrokerConnection) -> float:
        """How long there is nothing to do, unless the broker, the outbox or the status has news."""
        asked = link.requests or self._resends or self._unlisted is not None
        if self._in_flight or asked or self._outbox.changed.is_set():
            return POLL_S
        retries_s = (until_s for until_s, _ in self._refused.values())
        due_s = min(self._heartbeat_due_s(link), self._announce_s, *retries_s)
        return max(POLL_S, due_s - time.monotonic())

    def _listen(self, link: BrokerConnection, timeout_s: float) -> None:
        try:
            link.poll(timeout_s, self._wakeup)
        finally:
            self.alive_s = time.monotonic()
            acks, link.acks = link.acks, []
            for mid, refusal in acks:
                message, is_resend = self._in_flight.pop(mid, (None, False))
                if refusal and refusal not in _NOT_OVERLOAD:
                    self._pace.slow(2, time.monotonic())
                if message and not is_resend:
                    self._settle(message, refusal)
        if acks or not self._in_flight:
            self._heard_s = self.alive_s
        elif self.alive_s - self._heard_s > ACK_DEADLINE_S:
            raise TimeoutError("it stopped acknowledging")

    def _settle(self, message: StoredMessage, refusal: str | None) -> None:
        now_s = time.monotonic()
        if refusal is None:
            # Or a night that has ended would show as unsent until the next one begins.
            self._outbox.accept([message.key], save=message.topic.endswith("/night"))
            self._accepted_s = now_s
            self.delivered += 1
            if self._refused.pop(message.topic, None):
                self._outbox.changed.set()
                self.problem = self.problem if self._refused else None
            return
        # Access is granted by topic, so rest this one and let the others go on.
        until_s, rest_s = self._refused.get(message.topic, (0.0, RETRY_S[0]))
        if now_s >= until_s:
            rest_s = min(rest_s * 2, MAX_REST_S)
            self._refused[message.topic] = now_s + rest_s, rest_s
        self._complain(f"it refused {', '.join(sorted(self._refused))} ({refusal})")

    def _news(self, status: Status) -> object:
        return _as_news(status), self._outbox.faults, bool(self._refused)

    def _heartbeat_due_s(self, link: BrokerConnection) -> float:
        """The status is published at each heartbeat, and soon after it changes."""
        last_news, last_s = self._reported
        wait_s = self._heartbeat_s if self._news(self.status) == last_news else MIN_STATUS_GAP_S
        if not link.limits.retain:
            wait_s = min(wait_s, UNRETAINED_HEARTBEAT_S)
        return last_s + wait_s

    def _heartbeat(self, link: BrokerConnection) -> None:
        now_s, status = time.monotonic(), self.status
        if now_s >= self._heartbeat_due_s(link) and len(self._in_flight) < link.max_in_flight:
            self._reported = self._news(status), now_s
            self._publish_status(link, status)

    def _publish_status(self, link: BrokerConnection, status: Status) -> None:
        payload = encode_control(self._completed(status))
        self._publish(link, topic(status.device_id, "status"), payload, retain=True)

    def _completed(self, status: Status) -> Status:
        refused = ("broker_refused",) if self._refused else ()
        status = replace(
            status,
            time=utc_text(time.time()),
            last_seq=self._outbox.last_accepted_seq(status.session_id or ""),
            backlog=self._outbox.backlog(),
            faults=(*status.faults, *self._outbox.faults, *refused),
        )
        return self._vitals(status)

    def _say_goodbye(self, link: BrokerConnection) -> None:
        end_s = time.monotonic() + GOODBYE_S
        for last in (False, True):
            if last and len(self._in_flight) < link.max_in_flight:
                gone = replace(self.status, online=False, state="stopped", pause_s=None)
                self._publish_status(link, gone)
            while self._in_flight and time.monotonic() < end_s:
                self._listen(link, POLL_S)
        link.close(politely=not self._in_flight)

    def _complain(self, cause: str) -> None:
        problem = f"{self._broker}: {cause}"
        if problem != self.problem and not self._stop.is_set():
            log.warning("%s; results wait in the outbox", problem)
        self.problem = problem

"""One connection to the broker, driven by one thread.

A client is never reused, so paho's own queue cannot repeat what the outbox sends again. Callbacks
only take notes, and run inside `poll`: none can fail, or come before `publish` has returned.
"""

from __future__ import annotations

import select
import time
from collections import deque
from dataclasses import replace
from itertools import count
from typing import Any

from sicrnn.edge.delivery.broker import Broker
from sicrnn.edge.delivery.limits import BrokerLimits
from sicrnn.edge.delivery.messages import Status, encode_control, topic
from sicrnn.edge.delivery.wakeup import Wakeup

KEEPALIVE_S = 30
MAX_IN_FLIGHT = 20
MAX_REQUESTS = 16
MAX_REQUEST_BYTES = 1024
ANSWER_S = 10.0
QUICK_ANSWER_S = 1.5
# A message is dropped if it stays unacknowledged this long, and as long again after the broker
# has answered something that was sent later.
OVERDUE_S = 2.0
TOO_LARGE = "Packet too large"
# The will is sent before the broker announces its limits, so only a refusal can show them.
_WILL_REFUSALS: dict[str, dict[str, Any]] = {
    "Retain not supported": {"retain": False},
    "QoS not supported": {"qos": 0},
    "Implementation specific error": {"will": False},
}


class DroppedError(ConnectionError):
    """The broker is there, and passes over messages. MQTT sends them again only on reconnecting."""


class _RefusedError(ConnectionError):
    def __init__(self, reason: str) -> None:
        super().__init__(f"it refused to sign us in ({reason})")
        self.reason = reason


class _UnansweredError(ConnectionError):
    """The broker took the connection, and then hung up or said nothing."""


class _HungUpError(_UnansweredError):
    """Under MQTT 3.1.1, this is also how a retained will is refused."""


class _OldBrokerError(ConnectionError):
    """The broker says that it does not speak this version of MQTT."""


class BrokerConnection:
    """A signed-in connection with our last will. Every failure is an OSError."""

    def __init__(
        self, broker: Broker, device_id: str, mqtt5: bool, answer_s: float, limits: BrokerLimits
    ) -> None:
        """`limits` are those known so far, and the broker's announcement adds to them."""
        self.mqtt5, self.limits = mqtt5, limits
        self.acks: list[tuple[int, str | None]] = []  # a `publish` id, and why it was refused
        self.requests: deque[bytes] = deque(maxlen=MAX_REQUESTS)
        self._resend_topic = topic(device_id, "resend")
        self._unacknowledged: dict[int, float] = {}  # when each was sent, oldest first
        self._unsent_ids = count(-1, -1)
        self._probe: tuple[int | None, list[int]] | None = None  # its id, and what went before it
        self._passed_over: tuple[float, list[int]] | None = None
        self._answer: Any = None
        self._goodbye = "the connection was closed"
        self._client = client = broker.client(
            f"sicrnn-{device_id}", mqtt5=mqtt5, reconnect_on_failure=False
        )
        if limits.will:
            will = encode_control(Status(device_id, False))
            client.will_set(topic(device_id, "status"), will, limits.qos, limits.retain)
        client.on_subscribe = self._on_subscribe
        client.on_connect = self._on_connect
        client.on_disconnect = self._on_disconnect
        client.on_publish = self._on_publish
        client.on_message = self._on_message
        try:
            client.connect(broker.host, broker.port, KEEPALIVE_S)
            self._await_answer(answer_s)
        except BaseException:
            self.close()
            raise
        self.max_in_flight = min(MAX_IN_FLIGHT, self.limits.in_flight)
        client.subscribe(self._resend_topic, self.limits.qos)

    @classmethod
    def open(cls, broker: Broker, device_id: str, version: str = "auto") -> BrokerConnection:
        """Connect. "auto" is MQTT 5, or 3.1.1 if the broker has nothing newer."""

        def sign_in(mqtt5: bool, answer_s: float = ANSWER_S) -> BrokerConnection:
            return cls._sign_in(broker, device_id, mqtt5, answer_s)

        if version != "auto":
            return sign_in(version == "5")
        try:
            return sign_in(True, QUICK_ANSWER_S)
        except _OldBrokerError:
            return sign_in(False)
        except _UnansweredError:
            pass
        # Some old brokers choke on MQTT 5, and a slow or restarting one looks the same. Under
        # 3.1.1 a refusal passes for success, so ask again once the broker is known to be up.
        began_s = time.monotonic()
        sign_in(False).close(politely=True)
        try:
            return sign_in(True, QUICK_ANSWER_S + 4 * (time.monotonic() - began_s))
        except (_OldBrokerError, _UnansweredError):
            return sign_in(False)

    @classmethod
    def _sign_in(
        cls, broker: Broker, device_id: str, mqtt5: bool, answer_s: float
    ) -> BrokerConnection:
        """Connect with the strongest last will that the broker takes."""
        limits, up = BrokerLimits(), False
        while True:
            try:
                return cls(broker, device_id, mqtt5, answer_s, limits)
            except _RefusedError as error:
                weaker = replace(limits, **_WILL_REFUSALS.get(error.reason, {}))
                if weaker == limits:
                    raise
                limits = weaker
            except _HungUpError:
                if mqtt5 or not limits.retain:
                    raise
                unretained = replace(limits, retain=False)
                if up:
                    limits = unretained
                else:  # a restarting broker hangs up too, so see that it is up and ask again
                    cls(broker, device_id, mqtt5, answer_s, unretained).close(politely=True)
                    up = True

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> int:
        """Send within the broker's limits, and return the id that its entry in `acks` will have."""
        fitted = self.limits.fit(topic, payload)
        if fitted is None:
            self.acks.append((mid := next(self._unsent_ids), TOO_LARGE))
            return mid
        sent = self._client.publish(topic, fitted, self.limits.qos, retain and self.limits.retain)
        if sent.rc:
            raise ConnectionError(self._goodbye)
        self._unacknowledged[sent.mid] = time.monotonic()
        return sent.mid

    def poll(self, timeout_s: float, wakeup: Wakeup) -> None:
        """Wait at most `timeout_s` for the socket or `wakeup`, and read and write what can be."""
        self._send_probe()
        self._wait(timeout_s, wakeup)
        if self._client.loop(0) or self._client.socket() is None:
            raise ConnectionError(self._goodbye)
        if self._passed_over and time.monotonic() >= self._passed_over[0]:
            if any(mid in self._unacknowledged for mid in self._passed_over[1]):
                raise DroppedError("it dropped messages")
            self._passed_over = None

    def _wait(self, timeout_s: float, wakeup: Wakeup) -> None:
        sock: Any = self._client.socket()
        # `select` cannot see bytes that TLS has already decrypted.
        if sock is None or (hasattr(sock, "pending") and sock.pending()):
            return
        # paho pings only inside `loop`, and a broker hangs up once a ping is half a period late.
        timeout_s = min(timeout_s, (self._client.keepalive or KEEPALIVE_S) / 8)
        writing = [sock] if self._client.want_write() else []
        if wakeup in select.select([sock, wakeup], writing, [], timeout_s)[0]:
            wakeup.clear()

    def _send_probe(self) -> None:
        """Subscribe again. The answer shows that the broker has read all that went before.

        At QoS 0 that is the only acknowledgement. At QoS 1 it tells a drop from a slow network.
        """
        if self._unacknowledged and not self._probe and not self._passed_over:
            waited_s = time.monotonic() - next(iter(self._unacknowledged.values()))
            if not self.limits.qos or waited_s >= OVERDUE_S:
                _, mid = self._client.subscribe(self._resend_topic, self.limits.qos)
                self._probe = mid, list(self._unacknowledged)

    def close(self, politely: bool = False) -> None:
        """Hang up. Unless it is done politely, the broker publishes the last will."""
        if politely:
            self._client.disconnect()
        if sock := self._client.socket():
            sock.close()
        # Without its references back to us, the client and its sockets go at once.
        client = self._client
        client.on_connect = client.on_disconnect = client.on_publish = client.on_message = None
        client.on_subscribe = None

    def _await_answer(self, answer_s: float) -> None:
        end_s = time.monotonic() + answer_s
        while self._answer is None and time.monotonic() < end_s and not self._client.loop(0.1):
            pass
        if self._answer is None:
            error = _HungUpError if time.monotonic() < end_s else _UnansweredError
            raise error("no answer to signing in; check mqtt or mqtts, and certificates")
        if self._answer == "Unsupported protocol version":
            raise _OldBrokerError(f"it does not speak MQTT {5 if self.mqtt5 else '3.1.1'}")
        if self._answer.is_failure:
            raise _RefusedError(str(self._answer))

    def _on_connect(self, _: Any, __: Any, flags: Any, reason: Any, properties: Any) -> None:
        self._answer = reason
        known, told = self.limits, BrokerLimits.announced(properties)
        self.limits = replace(
            told, retain=told.retain and known.retain, qos=min(told.qos, known.qos), will=known.will
        )

    def _on_subscribe(self, _: Any, __: Any, mid: int, reasons: Any, properties: Any) -> None:
        if not self._probe or mid != self._probe[0]:
            return
        earlier, self._probe = self._probe[1], None
        if self.limits.qos:
            self._passed_over = time.monotonic() + OVERDUE_S, earlier
        else:
            for sent in earlier:
                self._acknowledge(sent, None)

    def _acknowledge(self, mid: int, refusal: str | None) -> None:
        self._unacknowledged.pop(mid, None)
        self.acks.append((mid, refusal))

    def _on_disconnect(self, _: Any, __: Any, flags: Any, reason: Any, properties: Any) -> None:
        if flags.is_disconnect_packet_from_server:
            self._goodbye = f"it closed the connection ({reason})"

    def _on_publish(self, _: Any, __: Any, mid: int, reason: Any, properties: Any) -> None:
        if self.limits.qos:  # at QoS 0, this only says that the socket took it
            self._acknowledge(mid, str(reason) if reason.is_failure else None)

    def _on_message(self, _: Any, __: Any, message: Any) -> None:
        # A retained request would be answered again at every connection.
        wanted = not message.retain and len(message.payload) <= MAX_REQUEST_BYTES
        if wanted and message.payload not in self.requests:
            self.requests.append(message.payload)

"""A subscriber's connection. It runs on the caller's thread, and acknowledges only when told."""

from __future__ import annotations

import logging
import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from sicrnn.edge.delivery.broker import Broker
from sicrnn.edge.delivery.limits import SESSION_EXPIRY_S, BrokerLimits
from sicrnn.edge.delivery.messages import ResendRequest, Status, encode_control, topic
from sicrnn.edge.records import RECORD_TYPES
from sicrnn.portal.contract import Message, Rejected, decode

log = logging.getLogger(__name__)

BATCH = 500
# A batch waits this long for more messages, so that a busy ward costs a few commits a second.
LINGER_S = 0.1
# Some 3.1.1 brokers never answer MQTT 5. Falling back from a slow one costs only throughput.
MQTT5_ANSWER_S = 1.5
ANSWER_S = 10
RETRY_S = 2


@dataclass
class Batch:
    """What one call to `Inbox.receive` brought."""

    messages: list[Message] = field(default_factory=list)
    statuses: list[Status] = field(default_factory=list)
    heard: set[str] = field(default_factory=set)  # not from retained messages, which may be old
    rejected: Counter[str] = field(default_factory=Counter)
    receipts: list[tuple[int, int]] = field(default_factory=list)  # packet id and QoS

    @property
    def full(self) -> bool:
        """Whether the broker probably holds more."""
        return len(self.receipts) >= BATCH


class Inbox:
    """With a `client_id` the session is persistent. Members of a `group` share the results."""

    def __init__(
        self,
        broker: Broker,
        client_id: str = "",
        *,
        device_id: str = "+",
        kinds: Iterable[str] = (*RECORD_TYPES, "status"),
        group: str | None = None,
    ) -> None:
        self.broker = broker
        self.problem: str | None = "not connected yet"  # None while subscribed
        self._client_id = client_id
        self._device_id, self._kinds, self._group = device_id, tuple(kinds), group
        self._limits: BrokerLimits | None = None  # None until this connection's CONNACK
        self._client: Client | None = None
        self._batch = Batch()
        self._answer: ReasonCode | None = None
        self._retry_at_s = self._warn_at_s = 0.0

    def connect(self) -> bool:
        """Try once, with MQTT 5 and then 3.1.1. After a failure, `problem` says why."""
        for mqtt5 in (True, False):
            try:
                self._open(mqtt5)
            except OSError as error:
                return self._failed(error.strerror or str(error))
            if self._answer is not None and not self._answer.is_failure:
                if self._retry_at_s:
                    log.info("Broker %s: connected again", self.broker)
                self.problem = None
                return True
            if self._answer is not None and self._answer != "Unsupported protocol version":
                return self._failed(f"refused: {self._answer}")
            self.close()
        return self._failed("no MQTT answer")

    def receive(self, timeout_s: float) -> Batch:
        """Wait for messages, reconnecting if need be. Acknowledge each batch before the next."""
        if self._client is None:
            if time.monotonic() >= self._retry_at_s:
                self.connect()
            else:
                time.sleep(min(timeout_s, RETRY_S))
        deadline_s, waiting = time.monotonic() + timeout_s, True
        while self._client and not self._batch.full:
            before = len(self._batch.receipts)
            if self._client.loop(max(0.0, min(1.0, deadline_s - time.monotonic()))):
                self._failed("connection lost")
            if waiting and self._batch.receipts:
                deadline_s, waiting = time.monotonic() + LINGER_S, False
            # Read on while more is waiting, or a slow machine would never see a full batch, and
            # would ask the devices for what is still queued.
            if time.monotonic() >= deadline_s and len(self._batch.receipts) == before:
                break
        batch, self._batch = self._batch, Batch()
        return batch

    def acknowledge(self, batch: Batch) -> None:
        """Let the broker forget a batch. Without this, it sends the batch again."""
        for packet_id, qos in batch.receipts:
            if self._client:
                self._client.ack(packet_id, qos)

    def ask(self, device_id: str, request: ResendRequest) -> None:
        """Ask a device to publish a range again. A lost request is made good by asking again.

        So it goes at QoS 0, which every broker takes, and which no Receive Maximum counts.
        """
        if self._client:
            self._client.publish(topic(device_id, "resend"), encode_control(request))

    def leave(self) -> None:
        """Unsubscribe. What the broker has queued already still comes."""
        if self._client and self._limits:
            self._client.unsubscribe([where for where, _ in self._filters(self._limits)])

    def close(self) -> None:
        """Disconnect. The broker keeps a persistent session."""
        client, self._client = self._client, None
        if client:
            client.disconnect()
        # Packet ids mean nothing on another connection.
        self._batch.receipts.clear()

    def _filters(self, limits: BrokerLimits) -> list[tuple[str, int]]:
        share = f"$share/{self._group}/" if self._group and limits.shared else ""
        # Status is not shared, or no retained one would come. It is taken at QoS 0, so that while
        # we are away the broker's queue is kept for results.
        return [
            (topic(self._device_id, kind), 0)
            if kind == "status"
            else (share + topic(self._device_id, kind), limits.qos)
            for kind in self._kinds
        ]

    def _open(self, mqtt5: bool) -> None:
        options: dict[str, Any] = {} if mqtt5 else {"clean_session": not self._client_id}
        client = self.broker.client(
            self._client_id, mqtt5=mqtt5, manual_ack=True, reconnect_on_failure=False, **options
        )
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        client.on_message = self._on_message
        session: dict[str, Any] = {}
        if mqtt5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.SessionExpiryInterval = SESSION_EXPIRY_S if self._client_id else 0
            properties.ReceiveMaximum = BATCH
            session = {"clean_start": not self._client_id, "properties": properties}
        self._answer = self._limits = None
        client.connect(self.broker.host, self.broker.port, **session)
        self._client = client
        began_s = time.monotonic()
        while self._answer is None and not client.loop(0.2):
            patience_s = MQTT5_ANSWER_S if mqtt5 and not self._limits else ANSWER_S
            if time.monotonic() - began_s >= patience_s:
                break

    def _failed(self, problem: str) -> bool:
        self.close()
        if problem != self.problem:
            log.warning("Broker %s: %s", self.broker, problem)
        self.problem, self._retry_at_s = problem, time.monotonic() + RETRY_S
        return False

    def _on_connect(self, client: Client, _: Any, __: Any, reason: ReasonCode, told: Any) -> None:
        if reason.is_failure:
            self._answer = reason
            return
        self._limits = limits = BrokerLimits.announced(told)
        if not self._client_id:  # no session was asked for
            limits = replace(limits, session_s=SESSION_EXPIRY_S)
        replace(limits, shared=limits.shared or not self._group).report(self.broker)
        client.subscribe(self._filters(limits))

    def _on_subscribe(self, _: Any, __: Any, ___: int, reasons: list[ReasonCode], *a: Any) -> None:
        self._answer = next((reason for reason in reasons if reason.is_failure), reasons[0])

    def _on_message(self, _: Any, __: Any, packet: MQTTMessage) -> None:
        batch = self._batch
        batch.receipts.append((packet.mid, packet.qos))
        if not packet.payload and packet.topic.endswith("/status"):
            return  # someone cleared a retained status
        try:
            decoded = decode(packet.topic, bytes(packet.payload))
        except Rejected as error:
            batch.rejected[error.reason] += 1
            if time.monotonic() >= self._warn_at_s:  # a flood must not fill the log
                self._warn_at_s = time.monotonic() + 10
                log.warning("Dropped a message on %.120r: %s", packet.topic, error)
            return
        if isinstance(decoded, Status):
            batch.statuses.append(decoded)
        else:
            batch.messages.append(decoded)
        if not packet.retain:
            batch.heard.add(packet.topic.split("/")[-2])

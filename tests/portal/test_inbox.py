"""How the subscriber's connection gathers a batch."""

import socket
from contextlib import closing

from sicrnn.edge.delivery.broker import Broker
from sicrnn.portal import inbox
from support.mosquitto import wait_until
from support.nights import night_messages, night_records
from support.portal import publish_all


def test_a_slow_machine_still_takes_all_that_is_waiting(broker, monkeypatch):
    """Only a full batch keeps the backfill from asking for what the broker still holds."""
    monkeypatch.setattr(inbox, "LINGER_S", 0)  # as if it passed while one message was read
    monkeypatch.setattr(inbox, "BATCH", 10)
    messages = night_messages(night_records(0.1))[:10]
    with closing(inbox.Inbox(Broker.parse(broker.url))) as connection:
        assert connection.connect()
        publish_all(broker, messages)
        unread = connection._client.socket()
        wait_until(lambda: messages[-1][1] in _peek(unread))
        batch = connection.receive(0)
    assert [message.envelope.seq for message in batch.messages] == list(range(10))
    assert batch.full


def _peek(unread):
    try:
        return unread.recv(65_536, socket.MSG_PEEK)
    except BlockingIOError:
        return b""

import json
import signal
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sicrnn.edge.delivery import connection as link_module
from sicrnn.edge.delivery import publisher as publisher_module
from sicrnn.edge.delivery.archive import list_nights
from sicrnn.edge.delivery.broker import Broker
from sicrnn.edge.delivery.journal import tally_of
from sicrnn.edge.delivery.messages import MAX_RESEND, ResendRequest, Status, encode_control
from sicrnn.edge.delivery.outbox import Outbox
from sicrnn.edge.delivery.publisher import Publisher, _as_news, parse_request
from sicrnn.edge.records import Event
from support.monitor import by_seq, store_night, windows
from support.mosquitto import DEADLINE_S, Collector, Mosquitto, free_port, wait_until


@pytest.fixture
def outbox(tmp_path):
    with Outbox(tmp_path / "state") as outbox:
        yield outbox


def publisher_for(outbox, broker, options=None, **credentials):
    status = Status("bed", True, session_id="a")
    return Publisher(outbox, Broker.parse(broker.url, **credentials), status, **options or {})


def test_every_message_arrives_once_and_in_order_and_the_status_says_so(tmp_path, outbox):
    store_night(outbox, "a", 300)
    with Mosquitto(tmp_path, config="max_inflight_messages 3") as broker, Collector(broker) as seen:
        with publisher_for(
            outbox, broker, {"announcements": [("sicrnn/hello", b"{}")]}
        ) as publisher:
            assert publisher.drain(DEADLINE_S)
        seen.wait(lambda: any(not status["online"] for status in seen.payloads("status")))
        assert [payload["seq"] for payload in seen.payloads()] == list(range(300))
        with Collector(broker) as late:
            (status,) = late.wait(lambda: late.payloads("hello") and late.payloads("status"))
    assert (status["state"], status["backlog"], status["last_seq"]) == ("stopped", 0, 299)


@pytest.mark.parametrize("transport", [{}, {"tls": True, "websocket": True}])
def test_it_sleeps_until_a_result_a_status_a_request_or_the_end(
    tmp_path, outbox, monkeypatch, transport
):
    """No timer runs out within this test, so only a signal can bring each message."""
    poll, waits_s = link_module.BrokerConnection.poll, [0]

    def noted_poll(link, timeout_s, wakeup):
        waits_s.append(timeout_s)
        poll(link, timeout_s, wakeup)
        waits_s.append(0)

    def fall_asleep():
        wait_until(lambda: waits_s[-1] > 10 * DEADLINE_S, "the publisher to sleep")

    monkeypatch.setattr(link_module, "KEEPALIVE_S", 60_000)
    monkeypatch.setattr(link_module.BrokerConnection, "poll", noted_poll)
    with Mosquitto(tmp_path, **transport) as broker, Collector(broker) as seen:
        options = {"heartbeat_s": 3600}
        with publisher_for(outbox, broker, options, ca_file=broker.ca_file) as publisher:
            fall_asleep()
            store_night(outbox, "a", 3)
            seen.wait(lambda: len(seen.payloads()) == 3)
            fall_asleep()
            publisher.status = replace(publisher.status, pause_s=12)
            seen.wait(lambda: any(status["pause_s"] == 12 for status in seen.payloads("status")))
            fall_asleep()
            seen.publish("sicrnn/v1/bed/resend", encode_control(ResendRequest("a", 0, 1)))
            seen.wait(lambda: len(seen.payloads()) == 5)
            fall_asleep()
        seen.wait(lambda: seen.payloads("status")[-1]["state"] == "stopped")


def test_a_night_that_has_ended_is_listed_as_sent_while_the_monitor_runs(tmp_path, outbox):
    store_night(outbox, "a", 3).write(tally_of(windows(3)).finish(), close=True)
    with Mosquitto(tmp_path) as broker, publisher_for(outbox, broker) as publisher:
        assert publisher.drain(DEADLINE_S)
        assert [night.backlog for night in list_nights(tmp_path / "state")] == [0]


def test_a_backlog_outlives_the_broker_and_the_process(tmp_path):
    with Mosquitto(tmp_path, persistence=True) as broker, Collector(broker, client_id="c") as seen:
        broker.stop()
        with Outbox(tmp_path) as outbox, publisher_for(outbox, broker) as publisher:
            store_night(outbox, "a", 40)
            assert "refused" in wait_until(lambda: publisher.problem)
            assert not publisher.drain(0.1)
        with Outbox(tmp_path) as outbox, publisher_for(outbox, broker) as publisher:
            broker.start()
            assert publisher.drain(DEADLINE_S)
        seen.wait(lambda: len(seen.payloads()) >= 40)
        assert len(by_seq(seen.messages)) == 40


def test_a_refused_topic_stays_in_the_outbox_and_holds_up_no_other(tmp_path, outbox):
    allowed = "topic read #\ntopic sicrnn/v1/bed/event\ntopic sicrnn/v1/bed/status"
    store_night(outbox, "a", 100).write([Event(6.0, 12.0)])
    with (
        Mosquitto(tmp_path, acl=allowed, persistence=True) as broker,
        Collector(broker, client_id="c") as seen,
        publisher_for(outbox, broker) as publisher,
    ):
        seen.wait(lambda: any("broker_refused" in s["faults"] for s in seen.payloads("status")))
        wait_until(lambda: seen.payloads("event") and outbox.backlog() == 100)
        assert "refused sicrnn/v1/bed/window (Not authorized)" in publisher.problem
        (broker.folder / "acl").write_text("topic #\n")
        broker._process.send_signal(signal.SIGHUP)
        assert publisher.drain(DEADLINE_S)
        seen.wait(lambda: len(seen.payloads()) == 101)
        assert len(by_seq(seen.messages)) == 101
        assert publisher.problem is None


def test_a_broker_that_stops_acknowledging_is_left_and_found_again(tmp_path, outbox, monkeypatch):
    monkeypatch.setattr(publisher_module, "ACK_DEADLINE_S", 0.5)
    journal = store_night(outbox, "a", 1)
    with Mosquitto(tmp_path) as broker, Collector(broker) as seen:
        with publisher_for(outbox, broker) as publisher:
            assert publisher.drain(DEADLINE_S)
            broker._process.send_signal(signal.SIGSTOP)
            journal.write(windows(30, 1))
            assert "stopped acknowledging" in wait_until(lambda: publisher.problem)
            assert outbox.backlog() == 30
            broker._process.send_signal(signal.SIGCONT)
            assert publisher.drain(DEADLINE_S)
        seen.wait(lambda: len({payload["seq"] for payload in seen.payloads()}) == 31)


def test_an_unexpected_error_does_not_end_reconnection(tmp_path, outbox):
    errors = [RuntimeError("once")]

    def vitals(status):
        if errors:
            raise errors.pop()
        return status

    store_night(outbox, "a", 5)
    with Mosquitto(tmp_path) as broker, Collector(broker) as seen:
        with publisher_for(outbox, broker, {"vitals": vitals}) as publisher:
            assert publisher.drain(DEADLINE_S)
        will = seen.wait(lambda: seen.payloads("status"))[0]
    assert (errors, will["device_id"], will["online"], will["time"]) == ([], "bed", False, None)


def test_a_resend_request_is_answered_within_its_bound(tmp_path, outbox):
    store_night(outbox, "a", 700)
    outbox.accept([("a", seq) for seq in range(700)])
    with Mosquitto(tmp_path) as broker, Collector(broker) as seen:
        seen.publish("sicrnn/v1/bed/resend", encode_control(ResendRequest("a", 0, 5)), retain=True)
        with publisher_for(outbox, broker):
            seen.wait(lambda: seen.payloads("status"))
            asks = [
                ResendRequest("b", 0, 9),
                ResendRequest("a", 50, 9999),
                ResendRequest("a", 7, 7),
            ]
            for payload in (b"[" * 1000, b"\xff", b" " * 5000, *map(encode_control, asks)):
                seen.publish("sicrnn/v1/bed/resend", payload)
            seen.wait(lambda: len(seen.payloads()) > MAX_RESEND)
    again = [body for topic, body in seen.messages if topic.endswith("window")]
    assert again == [m.payload for m in outbox.messages("a", 50, 549) + outbox.messages("a", 7, 7)]


VALUES = st.integers() | st.floats() | st.text(max_size=3) | st.none() | st.booleans()


@given(st.just("a") | VALUES, st.integers(0, 9) | VALUES, st.integers(0, 10**30) | VALUES)
def test_any_request_is_bounded_or_ignored(session_id, first, last):
    values = {"session_id": session_id, "first_seq": first, "last_seq": last}
    request = parse_request(json.dumps(values).encode())
    if session_id == "a" and type(first) is type(last) is int and 0 <= first <= min(9, last):
        assert request == ResendRequest("a", first, min(last, first + MAX_RESEND - 1))
    assert request is None or 0 <= request.last_seq - request.first_seq < MAX_RESEND


def test_tls_is_verified_and_a_password_checked(tmp_path, outbox):
    store_night(outbox, "a", 3)
    with Mosquitto(tmp_path, tls=True, passwords={"bed": "right"}) as broker:
        trusting = {"ca_file": broker.ca_file, "username": "bed"}
        for credentials, cause in (
            ({"username": "bed", "password": "right"}, "certificate verify failed"),
            ({**trusting, "password": "wrong"}, "refused to sign us in"),
        ):
            with publisher_for(outbox, broker, **credentials) as publisher:
                assert cause in wait_until(lambda: publisher.problem)
        assert outbox.backlog() == 3
        with publisher_for(outbox, broker, **trusting, password="right") as publisher:
            assert publisher.drain(DEADLINE_S)


def test_a_client_certificate_signs_in(tmp_path, outbox):
    store_night(outbox, "a", 3)
    with Mosquitto(tmp_path, client_certificates=True, acl="pattern sicrnn/v1/%u/#") as broker:
        cert_file, key_file = broker.certificate("bed")
        files = {"ca_file": broker.ca_file, "cert_file": cert_file, "key_file": key_file}
        with publisher_for(outbox, broker, **files) as publisher:
            assert publisher.drain(DEADLINE_S)


AMQTT = """
import asyncio, sys
from amqtt.broker import Broker

async def main():
    listeners = {"default": {"type": "tcp", "bind": sys.argv[1]}}
    plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    await Broker({"listeners": listeners, "plugins": plugins}).start()
    print(flush=True)
    await asyncio.Event().wait()

asyncio.run(main())
"""


@contextmanager
def old_broker():
    """amqtt, which speaks only MQTT 3.1.1."""
    port = free_port()
    arguments = [sys.executable, "-c", AMQTT, f"127.0.0.1:{port}"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline()
            yield SimpleNamespace(host="127.0.0.1", port=port, url=f"mqtt://127.0.0.1:{port}")
        finally:
            process.kill()


def test_an_old_broker_gets_mqtt_311(outbox):
    journal = store_night(outbox, "a", 25)
    with old_broker() as broker, Collector(broker) as seen:
        with publisher_for(outbox, broker, {"mqtt_version": "3.1.1"}) as publisher:
            assert publisher.drain(DEADLINE_S)
        journal.write(windows(25, 25))
        with publisher_for(outbox, broker) as publisher:
            assert publisher.drain(DEADLINE_S)
        seen.wait(lambda: len(seen.payloads()) == 50)
    assert len(by_seq(seen.messages)) == 50


def test_one_unanswered_attempt_does_not_cost_mqtt_5(tmp_path, monkeypatch):
    """Under 3.1.1, a refusal would pass for success."""
    real, waits = link_module.BrokerConnection._await_answer, [0]
    monkeypatch.setattr(
        link_module.BrokerConnection,
        "_await_answer",
        lambda link, _: real(link, waits.pop() if waits else 60),
    )
    with Mosquitto(tmp_path) as broker:
        link = link_module.BrokerConnection.open(Broker.parse(broker.url), "bed")
        link.close()
    assert link.mqtt5
    assert not waits


def test_only_a_pause_that_matters_is_news():
    def changes(pauses):
        news = [_as_news(Status("bed", True, pause_s=pause_s)) for pause_s in pauses]
        return [pauses[at] for at in range(1, len(news)) if news[at] != news[at - 1]]

    assert changes([0, 6, 8, 0, 6, 0]) == []
    assert changes([0, *range(6, 22, 2), 0, None]) == [10, 14, 18, 0, None]
    assert changes(range(146, 3600, 2)) == [150]

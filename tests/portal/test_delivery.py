"""The portal as a process, between a real Mosquitto and a real database."""

import json
import signal
import socket

from support.mosquitto import Mosquitto, wait_until
from support.nights import START_EPOCH_S, night_messages, night_records
from support.portal import TOKEN, Portal, device, publish_all

DAY_S = 86_400


def starts(portal, session_id="s1", device_id="bed-1"):
    windows = portal.everything(f"devices/{device_id}/windows")
    return [window["start_s"] for window in windows if window["session_id"] == session_id]


def test_after_a_whole_night_down_every_window_is_stored_exactly_once(broker, database, tmp_path):
    hours = 8 if database.startswith("sqlite") else 4
    records = night_records(hours)
    with Portal(broker.url, database) as portal, device(broker.url, tmp_path) as send:
        send(records[:100])
        portal.wait_stored(100)
        assert portal.stop() == 0
        send(records[100:])
        assert "messages are being dropped" in broker.log
        portal.start().wait_stored(len(records))
        assert starts(portal) == list(range(0, hours * 3600, 6))
        (night,) = portal.get("devices/bed-1/sessions")
        assert (night["complete"], night["ahi"], night["severity"]) == (True, 20, "moderate")
        assert portal.get("health")["messages"]["stored"] == len(records)
        assert TOKEN not in portal.log


def test_what_is_dropped_while_the_portal_stalls_is_fetched(tmp_path):
    """The first bed fills the queue, so the second's night and heartbeats are all dropped."""
    first, second = night_records(0.9), night_records(0.1)
    with (
        Mosquitto(tmp_path, config="max_queued_messages 10") as broker,
        Portal(broker.url, tmp_path / "db") as portal,
        device(broker.url, tmp_path, "bed-1") as send_first,
        device(broker.url, tmp_path, "bed-2") as send_second,
    ):
        portal.process.send_signal(signal.SIGSTOP)
        send_first(first)
        send_second(second)
        assert "messages are being dropped" in broker.log
        portal.process.send_signal(signal.SIGCONT)
        portal.wait_stored(len(first) + len(second))
        nights = [bed["session"] for bed in portal.get("devices")]
        assert [(night["received"], night["complete"]) for night in nights] == [
            (len(first), True),
            (len(second), True),
        ]


def test_nights_that_passed_wholly_unseen_are_fetched(broker, tmp_path):
    """The first night fills the queue, and the heartbeat names only the last."""
    nights = {"full": night_records(2), "unseen": night_records(0.5), "last": night_records(1)[:99]}
    with Portal(broker.url, tmp_path / "db") as portal, device(broker.url, tmp_path) as send:
        portal.stop()
        for day, (session_id, records) in enumerate(nights.items()):
            send(records, session_id, START_EPOCH_S + day * DAY_S)
        portal.start().wait_stored(sum(map(len, nights.values())))
        found = portal.get("devices/bed-1/sessions")
        assert [(s["session_id"], s["complete"], s["finished"]) for s in found] == [
            ("last", True, False),
            ("unseen", True, True),
            ("full", True, True),
        ]


def test_the_end_of_an_earlier_night_is_fetched_when_the_broker_forgot_us(broker, tmp_path):
    records = night_records(1.5)
    with Portal(broker.url, tmp_path / "db") as portal:
        with device(broker.url, tmp_path) as send:
            send(records[:50])
            portal.wait_stored(50)
            portal.stop()
        broker.restart()
        with device(broker.url, tmp_path) as send:
            send(records[50:])
            send(records[:5], "s2", START_EPOCH_S + DAY_S)
            portal.start().wait_stored(len(records) + 5)
        assert starts(portal) == list(range(0, 5400, 6))


def test_nothing_is_acknowledged_while_the_database_is_down(broker, postgres):
    """No device is there to resend, so only the broker's copy can save these."""
    messages = night_messages(night_records(0.5))
    with Portal(broker.url, postgres.database()) as portal:
        postgres.stop()
        try:
            publish_all(broker, messages)
            wait_until(lambda: "cannot store results" in portal.log)
            assert portal.http.get("/api/v1/devices").status_code == 503
            portal.stop(kill=True)
        finally:
            postgres.start()
        portal.start().wait_stored(len(messages))
        assert starts(portal) == list(range(0, 1800, 6))


def test_it_outlives_restarts_of_the_database_and_the_broker(broker, postgres):
    messages = night_messages(night_records(0.1))
    with Portal(broker.url, postgres.database()) as portal:
        postgres.stop()
        try:
            publish_all(broker, messages[:20])
            wait_until(lambda: "cannot store results" in portal.log)
        finally:
            postgres.start()
        portal.wait_stored(20)
        wait_until(lambda: portal.get("health")["ok"])
        broker.stop()
        wait_until(lambda: "broker" in (portal.get("health")["problem"] or ""))
        assert "No results are coming in" in portal.http.get("/").text
        broker.start()
        wait_until(lambda: portal.get("health")["ok"])
        publish_all(broker, messages[20:])
        portal.wait_stored(len(messages))


def test_instances_share_the_load_and_one_takes_over_from_another(broker, postgres):
    """No device is there to resend, so what was set aside for the dead one must be collected."""
    url, messages = postgres.database(), night_messages(night_records(0.5))
    with (
        Portal(broker.url, url, "--instance", "a") as first,
        Portal(broker.url, url, "--instance", "b") as second,
    ):
        publish_all(broker, messages[:100])
        second.wait_stored(100)
        assert second.get("health")["messages"]["duplicates"] == 0
        first.stop(kill=True)
        publish_all(broker, messages[100:200])
        second.wait_stored(200)
        assert "Collecting what the broker holds for instance 'a'" in second.log
        publish_all(broker, messages[200:])
        second.wait_stored(len(messages))
        assert starts(second) == list(range(0, 1800, 6))


def test_bad_payloads_are_counted_and_dropped(broker, tmp_path):
    (topic, good), *rest = night_messages(night_records(0.1))
    bad = [
        (topic, b"\xff\x00 not JSON"),
        (topic, b"[" * 10_000),
        (topic, json.dumps(json.loads(good) | {"seq": "0"})),
        ("sicrnn/v1/bed-1/status", b"{}"),
        (topic, good + b" " * 1_000_000),
        ("sicrnn/v1/bed-2/window", good),
    ]
    with Portal(broker.url, tmp_path / "db") as portal:
        publish_all(broker, [*bad, (topic, good), (topic, good), *rest[:9]])
        portal.wait_stored(10)
        counts = {"stored": 10, "duplicates": 1, "malformed": 4, "oversized": 1, "wrong_device": 1}
        assert portal.get("health")["messages"] == counts
        assert [bed["device_id"] for bed in portal.get("devices")] == ["bed-1"]


def test_it_signs_in_over_tls_and_listens_on_loopback_alone(tmp_path):
    with Mosquitto(tmp_path, tls=True, passwords={"portal": "s3cret-word"}) as broker:
        url = broker.url.replace("//", "//portal:s3cret-word@")
        with Portal(url, tmp_path / "db", "--ca-file", broker.ca_file) as portal:
            assert portal.get("health")["ok"]
            assert "s3cret-word" not in portal.log
            with socket.socket() as probe:  # would clash with a listener on every address
                probe.bind(("127.0.0.2", portal.http.base_url.port))

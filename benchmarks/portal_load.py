"""One portal, fed by many beds at their real pace, while somebody watches the ward page.

python benchmarks/portal_load.py [--beds 1000] [--minutes 3] [--postgresql] [--erase-nights 30]

Mosquitto's queue is as long as `sicrnn fleet` makes it, so a portal that falls behind shows as lag.
Nothing answers resend requests, so a message that is dropped stays lost. Exits 1 if any is.
"""

import argparse
import os
import statistics
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from sicrnn.edge.delivery.messages import Envelope, utc_text
from sicrnn.edge.records import WINDOW_S
from sicrnn.firmware_bridge.provision.mosquitto import QUEUED_PER_BED
from sicrnn.portal.contract import Message
from sicrnn.portal.db import writes
from sicrnn.portal.db.engine import open_database
from sicrnn.portal.inbox import Batch
from support.mosquitto import Collector, Mosquitto
from support.nights import START_EPOCH_S, night_messages, night_records, status_message
from support.portal import Portal
from support.postgres import Postgres

HEARTBEAT_WINDOWS = 5
WARD_EVERY_S = 3
PATIENCE_S = 30
LEAVER = "leaver"
ERASE_AT_S = 5


def timetable(beds, records):
    """(when, topic, payload) for all beds, spread evenly. Each night ends with its summaries."""
    entries = []
    for number in range(beds):
        name, windows = f"bed-{number}", 0
        messages = night_messages(records, name, start_epoch_s=time.time())
        for seq, (record, message) in enumerate(zip(records, messages, strict=True)):
            windows += record.kind == "window"
            due_s = (windows - 1 + number / beds) * WINDOW_S
            entries.append((due_s, *message))
            if record.kind == "window" and (windows + number) % HEARTBEAT_WINDOWS == 0:
                status = status_message(name, state="monitoring", session_id="s1", last_seq=seq)
                entries.append((due_s, *status))
    return sorted(entries, key=lambda entry: entry[0])


def publish(broker, entries, began_s):
    with Collector(broker, "nothing") as beds:
        for due_s, topic, payload in entries:
            time.sleep(max(0, began_s + due_s - time.monotonic()))
            sent = beds.client.publish(topic, payload, 1, retain=topic.endswith("status"))
        sent.wait_for_publish(PATIENCE_S)


def watch_ward(portal, stop):
    times_s = []
    while not stop.wait(WARD_EVERY_S):
        times_s.append(portal.http.get("/").raise_for_status().elapsed.total_seconds())
    return times_s


def store_nights(database, count):
    """Eight hours each, for the bed that will be erased. Returns how many messages that is."""
    records, engine = night_records(8, evidence=True), open_database(database)
    for day in range(count):
        times = (utc_text(START_EPOCH_S + day * 86_400 + record.start_s) for record in records)
        envelopes = (Envelope(LEAVER, f"s{day}", n, at, True, "m") for n, at in enumerate(times))
        writes.save(engine, Batch(list(map(Message, envelopes, records))), time.time())
    engine.dispose()
    return count * len(records)


def erase(portal):
    time.sleep(ERASE_AT_S)
    response = portal.http.delete(f"/api/v1/devices/{LEAVER}", timeout=600).raise_for_status()
    return response.elapsed.total_seconds()


def follow(portal, dues_s, began_s, before):
    """How long the oldest unstored result has been due, twice a second until all are stored."""
    lags_s, most, gained_s = {}, 0, 0
    while (stored := portal.get("health")["messages"]["stored"] - before) < len(dues_s):
        now_s = time.monotonic() - began_s
        if stored > most:
            most, gained_s = stored, now_s
        if now_s > gained_s + PATIENCE_S:  # a slow portal has lost nothing while it still stores
            break
        lags_s[now_s] = max(0, now_s - dues_s[stored])
        time.sleep(0.5)
    return stored, lags_s


def spread(lags_s):
    if not lags_s:
        return "not sampled"
    return f"median {statistics.median(lags_s):.2f} s, worst {max(lags_s):.2f} s"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--beds", type=int, default=1000, help="how many publish (default 1000)")
    parser.add_argument("--minutes", type=float, default=3, help="for how long (default 3)")
    parser.add_argument("--postgresql", action="store_true", help="use PostgreSQL, not SQLite")
    parser.add_argument(
        "--erase-nights", type=int, default=0, help="meanwhile, erase a bed with this many nights"
    )
    args = parser.parse_args()
    records = night_records(args.minutes / 60)
    entries = timetable(args.beds, records)
    dues_s = [due_s for due_s, topic, _ in entries if not topic.endswith("status")]
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        database = f"{folder}/portal.db"
        if args.postgresql:
            database = stack.enter_context(Postgres(durable=True)).database()
        before = store_nights(database, args.erase_nights)
        queue = f"max_queued_messages {QUEUED_PER_BED * args.beds}"
        broker = stack.enter_context(Mosquitto(folder, config=queue))
        portal = stack.enter_context(Portal(broker.url, database))
        pool, stop = stack.enter_context(ThreadPoolExecutor(3)), threading.Event()
        stack.callback(stop.set)
        began_s, cpu_s = time.monotonic(), portal.cpu_s
        ward = pool.submit(watch_ward, portal, stop)
        publisher = pool.submit(publish, broker, entries, began_s)
        erasure = pool.submit(erase, portal) if before else None
        stored, lags_s = follow(portal, dues_s, began_s, before)
        wall_s, cpu_s = time.monotonic() - began_s, portal.cpu_s - cpu_s
        stop.set()
        publisher.result()
        if erasure:
            took_s = erasure.result()
            during = [lag_s for at_s, lag_s in lags_s.items() if 0 <= at_s - ERASE_AT_S <= took_s]
            print(f"erased {before:,} messages in {took_s:.1f} s; lag meanwhile: {spread(during)}")
        nights = [bed["session"] for bed in portal.everything("devices")]
        whole = sum(night["complete"] and night["received"] == len(records) for night in nights)
        print(f"stored {stored:,} of {len(dues_s):,} results; {whole} of {args.beds} nights whole")
        if "messages are being dropped" in broker.log:
            print("Mosquitto's queue for the portal was full, and it dropped messages")
        print(f"lag: {spread(lags_s.values())}")
        print(f"ward page: {spread(ward.result())}")
        print(f"portal: {cpu_s:.0f} s of CPU in {wall_s:.0f} s; load {os.getloadavg()[0]:.1f}")
    return whole != args.beds


if __name__ == "__main__":
    sys.exit(main())

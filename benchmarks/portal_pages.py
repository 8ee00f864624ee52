"""How long pages take in Chromium with a month of nights stored.

python benchmarks/portal_pages.py [--beds 50] [--nights 30] [--postgresql]

One bed is stored by the portal's own code, and copied to the others in SQL. The defaults need
5 GB of disk. Each night is nine hours long, with its breath level, SpO2 and pulse.
"""

import argparse
import os
import random
import statistics
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from sqlalchemy import func, select, text

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from sicrnn.edge.report.exports import write_night
from sicrnn.portal.db.engine import open_database
from sicrnn.portal.db.tables import devices, messages, sessions
from support.chromium import chromium, new_page, sign_in
from support.mosquitto import Mosquitto
from support.nights import START_EPOCH_S, night_messages, night_records
from support.portal import TOKEN, Portal, save
from support.postgres import Postgres

HOURS = 9
VISITS = 15
PAGE = 5000
DRAWN = "new Promise(drawn => requestAnimationFrame(() => setTimeout(drawn)))"
# In the order in which a ward's messages arrive, so that a night is as scattered as in real use.
COPY = text("""
    INSERT INTO messages
    SELECT s.id, m.seq, m.kind, replace(m.payload, 'bed-0', s.device_id)
    FROM messages m, sessions s
    WHERE m.session = :id AND s.session_id = :session_id AND s.id <> :id
    ORDER BY m.seq, s.id
""")


def fill(database, beds, nights):
    engine, records = open_database(database), night_records(HOURS, evidence=True)
    names = [f"bed-{number}" for number in range(1, beds)]
    for day in range(nights):
        session_id = f"night-{day}"
        save(engine, night_messages(records, "bed-0", session_id, START_EPOCH_S + day * 86_400))
        with engine.begin() as connection:
            query = select(sessions).where(sessions.c.name == f"bed-0/{session_id}")
            row = dict(connection.execute(query).mappings().one())
            original = {"id": row.pop("id"), "session_id": session_id}
            copies = [row | {"name": f"{name}/{session_id}", "device_id": name} for name in names]
            connection.execute(sessions.insert(), copies)
            connection.execute(COPY, original)
    with engine.begin() as connection:
        connection.execute(devices.insert(), [{"device_id": n, "heard_epoch_s": 0} for n in names])
        count = connection.scalar(select(func.count()).select_from(messages))
    engine.dispose()
    assert count == beds * nights * len(records)
    print(f"{count:,} messages stored")


def measure(label, portal, load, paths):
    times_s, cpu_s = [], portal.cpu_s
    for path in paths:
        began_s = time.monotonic()
        load(portal.url + path)
        times_s.append(time.monotonic() - began_s)
    print(
        f"{label}: median {statistics.median(times_s):.2f} s, worst {max(times_s):.2f} s;",
        f"portal's CPU {(portal.cpu_s - cpu_s) / len(paths):.2f} s each",
    )


def measure_report(page, path):
    write_night(path, night_records(HOURS, evidence=True), name="bed", model="test")
    session, times_s, cpu_s = page.context.new_cdp_session(page), [], []
    for _ in range(VISITS):
        page.goto("about:blank")
        session.send("Performance.enable", {"timeDomain": "threadTicks"})
        began_s = time.monotonic()
        page.goto(path.as_uri())
        page.evaluate(DRAWN)
        times_s.append(time.monotonic() - began_s)
        metrics = session.send("Performance.getMetrics")["metrics"]
        cpu_s += [metric["value"] for metric in metrics if metric["name"] == "TaskDuration"]
        session.send("Performance.disable")
    print(
        f"report of {path.stat().st_size / 1e3:.0f} kB: median {statistics.median(times_s):.2f} s,",
        f"worst {max(times_s):.2f} s; the page's CPU {statistics.median(cpu_s):.2f} s",
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--beds", type=int, default=50, help="how many to store (default 50)")
    parser.add_argument("--nights", type=int, default=30, help="for each bed (default 30)")
    parser.add_argument("--postgresql", action="store_true", help="use PostgreSQL, not SQLite")
    args, rng = parser.parse_args(), random.Random(0)
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        database = f"{folder}/portal.db"
        if args.postgresql:
            database = stack.enter_context(Postgres()).database()
        fill(database, args.beds, args.nights)
        if not args.postgresql:
            print(f"the file takes {os.path.getsize(database) / 1e9:.1f} GB")
        broker = stack.enter_context(Mosquitto(folder))
        portal = stack.enter_context(Portal(broker.url, database))
        page = new_page(stack.enter_context(chromium()))
        sign_in(page, portal.url, TOKEN)

        def show(url):
            assert page.goto(url).ok
            page.evaluate(DRAWN)

        def fetch(url):
            assert len(portal.http.get(url).json()) == PAGE

        beds = [f"/devices/bed-{rng.randrange(args.beds)}" for _ in range(VISITS)]
        nights = [f"{bed}/sessions/night-{rng.randrange(args.nights)}" for bed in beds]
        measure("night page", portal, show, nights)
        assert page.locator("#ahi").inner_text() == "20.0"
        assert page.locator("#plots canvas").count() == 3
        measure_report(page, Path(folder) / "night.html")
        measure("trend page", portal, show, beds)
        last = f"windows?limit={PAGE}&offset={args.nights * HOURS * 600 - PAGE}"
        measure("last page of windows", portal, fetch, [f"/api/v1{bed}/{last}" for bed in beds[:5]])
        print(f"load {os.getloadavg()[0]:.1f}")


if __name__ == "__main__":
    main()

import os
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sicrnn.edge.delivery import outbox as outbox_module
from sicrnn.edge.delivery.archive import list_nights
from sicrnn.edge.delivery.database import OutboxDatabase, StoredSession
from sicrnn.edge.delivery.outbox import FAULT_MEMORY_S, MAX_UNSAVED_ACKS, RETRY_DISK_S, Outbox
from sicrnn.edge.errors import InputError
from support.monitor import FakeClock, store_night, windows


def seqs(messages):
    return [message.seq for message in messages]


def deliver(outbox):
    outbox.accept([message.key for message in outbox.unsent(10**6)])


def names(outbox):
    return [session.session_id for session in outbox.sessions()]


def set_room(outbox, pages):
    """SQLite then fails just as it does on a full disk."""
    outbox._store._db.execute(f"PRAGMA max_page_count = {pages}")


@given(st.lists(st.integers(0, 150) | st.sampled_from(["accept", "reopen"]), max_size=10))
def test_what_is_unsent_is_exactly_what_was_not_accepted(steps):
    with tempfile.TemporaryDirectory() as folder:
        outbox, waiting = Outbox(Path(folder)), []
        for number, step in enumerate(steps):
            if step == "accept":
                outbox.accept(waiting[::2])
                waiting = waiting[1::2]
            elif step == "reopen":
                outbox.__exit__()
                outbox = Outbox(Path(folder))
            else:
                store_night(outbox, f"n{9 - number}", step)
                waiting += [(f"n{9 - number}", seq) for seq in range(step)]
            assert [message.key for message in outbox.unsent(50)] == waiting[:50]
            assert outbox.backlog() == len(waiting)
        outbox.__exit__()


def test_a_result_is_on_disk_before_it_can_be_sent(tmp_path):
    with Outbox(tmp_path / "state") as outbox:
        store_night(outbox, "a", 3)
        with closing(OutboxDatabase(tmp_path / "state" / "outbox.db", read_only=True)) as other:
            assert other.messages("a") == outbox.unsent(9) != []
    assert (tmp_path / "state").stat().st_mode & 0o077 == 0


@pytest.mark.parametrize("full", [False, True])
def test_messages_are_chosen_alike_from_disk_and_from_memory(tmp_path, full):
    with Outbox(tmp_path) as outbox:
        if full:
            set_room(outbox, 1)
        store_night(outbox, "a", 90)
        assert outbox.backlog(stored=False) == (90 if full else 0)
        assert seqs(outbox.unsent(3, skip=[("a", 0), ("a", 2)])) == [1, 3, 4]
        assert outbox.unsent(3, topics=[outbox.unsent(1)[0].topic]) == []
        assert seqs(outbox.messages("a", 4, 6)) == [4, 5, 6]
        assert outbox.next_seq("a") == 90


def test_a_crash_while_a_backlog_drains_does_not_repeat_all_of_it(tmp_path):
    with Outbox(tmp_path) as outbox:
        store_night(outbox, "a", MAX_UNSAVED_ACKS + 5)
        for seq in range(MAX_UNSAVED_ACKS):
            outbox.accept([("a", seq)])
        with closing(OutboxDatabase(tmp_path / "outbox.db", read_only=True)) as other:
            assert other.backlog() == 5


def test_the_microphone_never_resumes_a_replay(tmp_path):
    with Outbox(tmp_path) as outbox:
        store_night(outbox, "live", 1)
        outbox.append(StoredSession("replayed", "bed", "m", 0.0, True, "a-recording"))
        assert [session.session_id for session in outbox.interrupted()] == ["live"]
        assert [session.session_id for session in outbox.interrupted("a-recording")] == ["replayed"]


def test_a_past_fault_is_reported_for_a_day_and_then_clears(tmp_path):
    clock = FakeClock()
    (tmp_path / "outbox.db").write_bytes(b"\xa5" * 5000)
    with Outbox(tmp_path, clock=clock.uptime_s) as outbox:
        clock.now_s += FAULT_MEMORY_S - 1
        assert outbox.faults == ("database_corrupt",)
        clock.now_s += 2
        assert outbox.faults == ()


def test_only_delivered_nights_expire_and_naps_do_not_count(tmp_path):
    with Outbox(tmp_path, keep_nights=2) as outbox:
        store_night(outbox, "old", 2, day=0)
        deliver(outbox)
        store_night(outbox, "unsent", 2, day=1)
        for name, day in (("b", 2), ("nap", 2), ("c", 3)):
            store_night(outbox, name, 2, day)
            outbox.accept([(name, 0), (name, 1)])
        assert names(outbox) == ["unsent", "b", "nap", "c"]
        assert outbox.messages("old") == []
        assert outbox.faults == ()


def test_the_disk_cap_takes_delivered_nights_first_and_reports_the_others(tmp_path):
    with Outbox(tmp_path, max_disk_mb=1.0) as outbox:
        store_night(outbox, "unsent", 1000)
        store_night(outbox, "sent", 1000)
        outbox.accept([("sent", seq) for seq in range(1000)])
        store_night(outbox, "c", 1000)
        assert (names(outbox), outbox.faults) == (["unsent", "c"], ())
        store_night(outbox, "d", 1000)
        assert (names(outbox), outbox.faults) == (["c", "d"], ("results_lost",))
    assert (tmp_path / "outbox.db").stat().st_size <= 1_000_000


def test_a_full_disk_is_reported_and_results_wait_in_memory_until_there_is_room(tmp_path):
    clock = FakeClock()
    with Outbox(tmp_path, clock=clock.uptime_s) as outbox:
        journal = store_night(outbox, "a", 5)
        set_room(outbox, 1)
        journal.write(windows(50, 5))
        outbox.accept([("a", seq) for seq in range(10)])
        assert outbox.faults == ("disk_full",)
        assert seqs(outbox.unsent(99)) == list(range(10, 55))
        assert (outbox.backlog(), outbox.last_accepted_seq("a")) == (45, 9)
        set_room(outbox, 10**6)
        clock.now_s += RETRY_DISK_S
        journal.write(windows(1, 55))
        assert outbox.faults == ()
    with Outbox(tmp_path) as outbox:
        assert seqs(outbox.messages("a")) == list(range(56))
        assert (outbox.backlog(), len(outbox.interrupted())) == (46, 1)


def test_a_session_that_published_more_than_it_stored_is_never_resumed(tmp_path):
    with Outbox(tmp_path) as outbox:
        journal = store_night(outbox, "a", 5)
        set_room(outbox, 1)
        journal.write(windows(50, 5))
    for _ in range(2):
        with Outbox(tmp_path) as outbox:
            assert (len(outbox.messages("a")), outbox.interrupted()) == (5, [])


def test_memory_is_bounded_while_the_disk_is_full(tmp_path, monkeypatch):
    monkeypatch.setattr(outbox_module, "MAX_HELD", 100)
    with Outbox(tmp_path) as outbox:
        set_room(outbox, 1)
        journal = store_night(outbox, "a", 90)
        deliver(outbox)
        journal.write(windows(60, 90))
        assert (outbox.backlog(), outbox.lost) == (60, 0)
        journal.write(windows(60, 150))
        assert seqs(outbox.messages("a")) == list(range(120, 210))
        assert (outbox.lost, outbox.faults) == (30, ("disk_full", "results_lost"))


@pytest.mark.parametrize(("damage", "rescued"), [("header", 1000), ("middle", 980), ("tail", 400)])
def test_a_corrupt_database_is_set_aside_rescued_and_reported(tmp_path, damage, rescued):
    with Outbox(tmp_path) as outbox:
        store_night(outbox, "a", 1000)
        before = set(outbox.messages("a"))
    path = tmp_path / "outbox.db"
    middle = path.stat().st_size // 2048 * 1024
    with path.open("r+b") as file:
        file.seek(0 if damage == "header" else middle)
        file.truncate() if damage == "tail" else file.write(b"\xa5" * 4096)
    with Outbox(tmp_path) as outbox:
        found = set(outbox.unsent(10**6))
        store_night(outbox, "b", 3)
        assert found <= before
        assert rescued <= len(found)
        assert outbox.faults == ("database_corrupt",)
        assert [session.session_id for session in outbox.interrupted()] == ["b"]
    assert len(list(tmp_path.glob("outbox.corrupt-*.db"))) == 1


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
@pytest.mark.parametrize("damaged", [False, True])
def test_a_database_made_under_sudo_belongs_to_the_service(tmp_path, damaged):
    os.chown(tmp_path, 65534, 65534)
    if damaged:
        (tmp_path / "outbox.db").write_bytes(b"\xa5" * 5000)
    with Outbox(tmp_path) as outbox:
        store_night(outbox, "a", 1)
        owners = {path.name: path.stat().st_uid for path in tmp_path.glob("outbox.db*")}
    assert owners == dict.fromkeys(("outbox.db", "outbox.db-wal", "outbox.db-shm"), 65534)


def test_damaged_files_do_not_pile_up(tmp_path):
    for _ in range(4):
        (tmp_path / "outbox.db").write_bytes(os.urandom(5000))
        Outbox(tmp_path).__exit__()
    assert len(list(tmp_path.glob("outbox.corrupt-*.db"))) == 2


def test_a_database_of_format_1_is_listed_delivered_and_continued(tmp_path):
    with closing(sqlite3.connect(tmp_path / "outbox.db")) as db:
        db.executescript(Path(__file__).with_name("outbox-format-1.sql").read_text())
    (tmp_path / "complete").touch()
    (listed,) = list_nights(tmp_path)
    assert (listed.night.duration_s, listed.night.valid_s, listed.backlog) == (12, 6, 1)
    with Outbox(tmp_path) as outbox:
        (session,) = outbox.interrupted()
        assert (session.device_id, session.drift_s, session.by_hand) == ("bed", 0.02, True)
        assert (seqs(outbox.unsent(9)), outbox.next_seq(session.session_id)) == ([1], 2)
        assert outbox.faults == ()


def test_a_newer_format_is_refused_and_left_alone(tmp_path):
    with closing(sqlite3.connect(tmp_path / "outbox.db")) as db:
        db.execute("PRAGMA user_version = 99")
    before = (tmp_path / "outbox.db").read_bytes()
    with pytest.raises(InputError, match="newer sicrnn"):
        Outbox(tmp_path)
    assert (tmp_path / "outbox.db").read_bytes() == before


def test_a_folder_serves_one_process_and_must_be_a_folder(tmp_path):
    with Outbox(tmp_path), pytest.raises(InputError, match="in use"):
        Outbox(tmp_path)
    with pytest.raises(InputError, match="not a folder"):
        Outbox(tmp_path / "outbox.db")

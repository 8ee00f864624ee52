"""`run`, `sync`, `session` and `nights`, with the bundled model and a real broker."""

import json
import resource
import signal
import socket
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
import soundfile

from sicrnn.cli.main import main
from sicrnn.edge.delivery.database import LIVE, StoredSession
from sicrnn.edge.delivery.journal import Journal
from sicrnn.edge.delivery.outbox import Outbox
from sicrnn.edge.events.cautions import in_order
from sicrnn.edge.offline import score
from sicrnn.train.simulate import generate_night
from support.monitor import EPOCH_S, breathing, by_seq, command, running, store_night, windows
from support.mosquitto import DEADLINE_S, Collector, Mosquitto, free_port, wait_until
from support.ordeal import Ordeal
from support.pulse import Pulse


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    path = tmp_path_factory.mktemp("night") / "61-minutes.wav"
    generate_night(hours=61 / 60, ahi=20, seed=1).write(path)
    return path


@pytest.fixture(scope="module")
def minute(night):
    path = night.with_name("minute.wav")
    samples, rate_hz = soundfile.read(night, frames=60 * soundfile.info(night).samplerate)
    soundfile.write(path, samples, rate_hz)
    return path


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture
def seen(broker):
    with Collector(broker, "#") as seen:
        yield seen


@pytest.fixture
def sicrnn(capsys):
    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run


def test_61_minutes_reach_mosquitto_whole_and_stay_on_the_device(
    tmp_path, broker, seen, night, sicrnn
):
    state = tmp_path / "state"
    assert sicrnn(*command("run", broker.url, state, "--input", night, "--home-assistant"))[0] == 0
    seen.wait(lambda: seen.payloads("night"))
    payloads = by_seq(seen.messages)
    kinds = Counter(payload["kind"] for payload in payloads)
    assert (kinds["window"], kinds["hour"], payloads[-1]["kind"]) == (610, 2, "night")
    assert len(seen.payloads()) == len(payloads)
    assert seen.payloads("config")[0]["components"]
    scored = score(night).to_dict()
    for record in (scored["windows"][0], *scored["hours"], scored["night"]):
        record["cautions"] = list(in_order([*record["cautions"], "replay"]))
    assert payloads[-1].items() >= scored["night"].items()

    session_id = payloads[0]["session_id"]
    (listed,) = json.loads(sicrnn("nights", "--json", "--state-dir", state)[1])
    assert listed.items() >= (scored["night"] | {"session_id": session_id, "backlog": 0}).items()
    table = sicrnn("nights", "--state-dir", state)[1]
    assert f"{session_id} has no severity: under 4 hours of valid signal" in table
    for wanted, name in ((session_id[:10], "night.json"), ("latest", "night.html")):
        out = tmp_path / name
        assert sicrnn("nights", "export", wanted, "--out", out, "--state-dir", state)[0] == 0
    assert json.loads((tmp_path / "night.json").read_text()).items() >= scored.items()
    report = (tmp_path / "night.html").read_text()
    assert session_id in report and "was played back" in report


def test_a_recorded_replay_shows_in_the_status_and_is_not_taken_for_real_or_overwritten(
    tmp_path, broker, seen, sicrnn
):
    source, folder = tmp_path / "night.wav", tmp_path / "sound"
    with soundfile.SoundFile(source, "w", 4000, 1) as file:
        file.comment = "sicrnn generated"
        file.write(breathing(0, 60))
    replay = command("run", broker.url, tmp_path / "state", "--input", source)
    assert sicrnn(*replay, "--record", folder, "--start", "2026-03-14T23:59:30")[0] == 0
    seen.wait(lambda: "idle" in [status["recording"] for status in seen.payloads("status")])
    (kept,) = folder.iterdir()
    assert score(kept).night.valid_s == score(source).night.valid_s == 60
    assert kept.read_bytes()[168:184] == b"14.03.2623.59.30"
    moved = json.loads(sicrnn("score", kept, "--json", "--start", "2026-05-15T12:00:00")[1])
    assert moved["recording"]["time"].startswith("2026-05-1")
    assert b"sicrnn generated" in kept.read_bytes()[:256]
    assert "not an earlier result" in sicrnn("score", source, "--export", kept)[2]
    status, _, said = sicrnn(*replay, "--record", tmp_path / "small", "--record-max-mb", 1)
    assert status == 1 and "not all of the sound" in said


def test_a_live_recording_survives_a_kill(tmp_path, broker, seen, night):
    folder = tmp_path / "sound"
    arguments = command("run", broker.url, tmp_path / "state", "--record", folder)
    with Pulse() as pulse:
        pulse.play(night)
        with running(arguments, **pulse.environment):
            seen.wait(lambda: len(seen.payloads("window")) >= 2)
            seen.wait(lambda: "on" in [status["recording"] for status in seen.payloads("status")])
    (kept,) = folder.iterdir()
    assert kept.stem == seen.payloads("window")[0]["session_id"]
    assert {window.quality for window in score(kept).windows} != {"silence"}


def test_kills_restarts_a_night_offline_and_a_refusal_lose_nothing(tmp_path, night):
    with Ordeal(tmp_path) as ordeal:
        # Paced, because an hour at full speed could be over before its kill arrives.
        for restart_broker in (False, True):
            goal = ordeal.count() + 1
            ordeal.kill_when(
                lambda goal=goal: ordeal.count() >= goal,
                *("--input", night, "--realtime"),
                restart_broker=restart_broker,
            )
        assert ordeal.finish("run", "--input", night) == 0
        assert ordeal.offline_then_refused(night) > 610
        counts = ordeal.check()
    assert (counts["sessions"], counts["window"], counts["night"]) == (2, 1220, 2)


def test_what_is_not_delivered_is_said_with_its_cause(tmp_path, minute, sicrnn):
    with Mosquitto(tmp_path, acl="topic read #") as broker:
        arguments = command("run", broker.url, tmp_path / "s", "--input", minute, "--timeout-s", 1)

        def refusal():
            """On a busy machine, it may give up before the broker has answered."""
            result = sicrnn(*arguments)
            return "(Not authorized)" in result[2] and result

        status, out, err = wait_until(refusal, "a refusal")
    assert (status, out) == (1, "")
    assert "messages are not delivered and wait for `sicrnn sync`" in err


def test_when_writes_fail_everything_is_still_delivered(tmp_path, broker, seen, night):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000))

    arguments = command("run", broker.url, tmp_path / "state", "--input", night)
    done = subprocess.run(
        [sys.executable, "-m", "sicrnn", *arguments],
        preexec_fn=limit_files,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0
    assert "results wait in memory" in done.stderr
    seen.wait(lambda: any(status["faults"] for status in seen.payloads("status")))
    seen.wait(lambda: seen.payloads("night"))
    assert len(by_seq(seen.messages)) > 610


def test_without_a_broker_a_night_is_stored_and_delivered_later(
    tmp_path, broker, seen, minute, sicrnn, caplog, monkeypatch
):
    monkeypatch.setattr(socket, "gethostname", lambda: "bed.home")
    status, said, _ = sicrnn("run", "--input", minute, "--state-dir", tmp_path / "state")
    assert status == 0 and "stored, and none published" in said
    assert "nothing is published" in caplog.text
    (listed,) = json.loads(sicrnn("nights", "--json", "--state-dir", tmp_path / "state")[1])
    assert listed["finished"] and listed["device_id"] == "bed"
    assert "--broker is needed" in sicrnn("sync", "--state-dir", tmp_path / "state")[2]
    assert sicrnn(*command("sync", broker.url, tmp_path / "state"))[0] == 0
    seen.wait(lambda: seen.payloads("night"))
    assert len(by_seq(seen.messages)) == listed["backlog"] > 10


def test_sync_rescues_a_delivered_night_that_export_cannot_read(tmp_path, sicrnn):
    state, out = tmp_path / "state", tmp_path / "night.json"
    with Outbox(state) as outbox:
        store_night(outbox, "a", 200)
        outbox.accept([("a", seq) for seq in range(200)])
    data = bytearray((state / "outbox.db").read_bytes())
    page = data.index(b'"seq":100,') // 1024 * 1024
    data[page : page + 1024] = b"\xa5" * 1024
    (state / "outbox.db").write_bytes(data)
    export = "nights", "export", "--out", out, "--state-dir", state
    assert "`sicrnn sync` rescues it" in sicrnn(*export)[2]
    sicrnn("sync", "--state-dir", state)
    assert sicrnn(*export)[0] == 0
    assert 195 <= len(json.loads(out.read_text())["windows"]) < 200


@pytest.mark.parametrize(
    ("source", "synced", "trusted"),
    [(LIVE, True, True), (LIVE, False, False), ("replay-1", False, True)],
)
def test_an_export_says_when_the_devices_clock_was_not_set(
    tmp_path, sicrnn, source, synced, trusted
):
    state, out = tmp_path / "state", tmp_path / "night.json"
    with Outbox(state) as outbox:
        Journal(outbox, StoredSession("a", "bed", "m", EPOCH_S, synced, source)).write(windows(3))
    assert sicrnn("nights", "export", "--out", out, "--state-dir", state)[0] == 0
    assert json.loads(out.read_text())["clock_synced"] is trusted


def test_mistakes_get_one_line(tmp_path, minute, sicrnn):
    soundfile.write(tmp_path / "short.wav", np.zeros(8000), 4000)
    nowhere, state = f"mqtt://127.0.0.1:{free_port()}", tmp_path / "state"
    for arguments, cause in (
        (["run", "--broker", nowhere], "--device-id is needed"),
        (command("run", "http://host", state), "must look like mqtt://"),
        (command("run", nowhere, state, "--realtime"), "add --input"),
        (command("run", nowhere, state, "--channel", "Tracheal"), "left, right or a number"),
        (command("run", nowhere, state, "--input", tmp_path / "no.wav"), "no.wav: No such file"),
        (command("run", nowhere, minute, "--input", minute), "minute.wav: not a folder"),
        (command("sync", nowhere, state), "no such folder"),
        (command("run", nowhere, state, "--input", tmp_path / "short.wav"), "short.wav: 2.00 s"),
        (["session", "stop", "--state-dir", state], "no monitor is running"),
        (["nights", "export", "--state-dir", state], "--out night.html"),
        (
            ["nights", "export", "--state-dir", state, "--out", tmp_path / "a.csv"],
            "no stored night",
        ),
    ):
        status, out, err = sicrnn(*arguments)
        assert (status, out, err.count("\n")) == (2, "", 1)
        assert cause in err


def test_a_live_night_through_portaudio(tmp_path, broker, seen, night, sicrnn):
    """Its start, SIGTERM, a restart that goes on, a stop by command, and a kill."""
    state = tmp_path / ("long-" * 25)
    arguments = command("run", broker.url, state, "--schedule", "manual")
    with Pulse() as pulse, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        pulse.play(night)
        systemd.bind(str(pulse.folder / "notify"))
        systemd.settimeout(DEADLINE_S)
        environment = pulse.environment | {"NOTIFY_SOCKET": systemd.getsockname()}
        with running(arguments, **environment) as process:
            assert systemd.recv(99) == b"READY=1"
            assert sicrnn("session", "start", "--state-dir", state)[0] == 0
            seen.wait(lambda: any(status["signal"] for status in seen.payloads("status")))
            assert "in use by another" in sicrnn(*command("sync", broker.url, state))[2]
            process.terminate()
            assert process.wait(DEADLINE_S) == 0
        (hour,) = seen.wait(lambda: seen.payloads("hour"))
        assert 6 <= hour["duration_s"] < 3600
        with running(arguments, **pulse.environment) as process:
            wait_until(lambda: "signal" in sicrnn("session", "status", "--state-dir", state)[1])
            ended = sicrnn("session", "stop", "--state-dir", state)[1]
            assert ended == f"ended {hour['session_id']}\n"
            seen.wait(lambda: len({night["seq"] for night in seen.payloads("night")}) == 2)
        seen.wait(lambda: seen.payloads("status")[-1]["time"] is None, "the last will")
    assert "gap" in [payload.get("quality") for payload in by_seq(seen.messages)]


def test_live_needs_only_three_flags_and_ctrl_c_ends_it(tmp_path, broker, seen):
    with Pulse() as pulse:
        with running(
            command("run", broker.url, tmp_path / "state"), **pulse.environment
        ) as process:
            (window, *_) = seen.wait(lambda: seen.payloads("window"))
            process.send_signal(signal.SIGINT)
            assert process.wait(DEADLINE_S) == 0
        seen.wait(lambda: seen.payloads("status")[-1]["state"] == "stopped")
    assert (window["apnea"], window["quality"] in ("silence", "gap")) == (None, True)
    assert {night["ahi"] for night in seen.payloads("night")} == {None}

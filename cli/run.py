"""`sicrnn run`."""

from __future__ import annotations

import argparse
import logging
import re
import shutil
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

from sicrnn.edge.delivery.messages import ID_PATTERN
from sicrnn.edge.errors import InputError
from sicrnn.edge.records import NOTICE
from sicrnn.edge.settings import Settings, add_flags, load_settings

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = NOTICE
    parser.add_argument(
        "--input",
        nargs="+",
        action="extend",
        metavar="FILE",
        help="replay a recording, or its consecutive parts, instead of listening",
    )
    parser.add_argument(
        "--realtime", action="store_true", help="replay in real time (default: as fast as possible)"
    )
    parser.add_argument(
        "--spo2", metavar="FILE", help="an oximeter's file of blood oxygen, for the replay"
    )
    parser.add_argument(
        "--start",
        metavar="TIME",
        help="when the replay's sound began, such as 2026-03-14T23:59:30 (default: as its file "
        "says, else now)",
    )
    add_flags(parser)


def run(args: argparse.Namespace) -> int:
    settings = load_settings(vars(args))
    if settings.broker is None and settings.device_id is None:
        settings = replace(settings, device_id=_host_name())
    settings.require("device_id")
    if not args.input and (args.realtime or args.spo2 or args.start):
        raise InputError("--start, --realtime and --spo2 are for a replay: add --input FILE")
    with _stop_on_signals() as stop:
        return _replay(args, settings, stop) if args.input else _live(settings, stop)


def _host_name() -> str:
    name = socket.gethostname().partition(".")[0]
    return name if re.fullmatch(ID_PATTERN, name) else "bed"


class _Stop(threading.Event):
    by_person = False


@contextmanager
def _stop_on_signals() -> Iterator[_Stop]:
    """The first signal asks for a clean stop. A second Ctrl-C insists."""
    stop = _Stop()

    def handle(number: int, _: object) -> None:
        if not stop.is_set():
            stop.by_person = number == signal.SIGINT
            stop.set()
        elif number == signal.SIGINT:
            raise KeyboardInterrupt

    numbers = [signal.SIGINT, signal.SIGTERM]
    # A dropped ssh connection, unless `nohup` is in use.
    if sys.platform != "win32" and signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:
        numbers.append(signal.SIGHUP)
    in_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, handle) for number in numbers if in_main}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _live(settings: Settings, stop: _Stop) -> int:
    if sys.platform == "win32":
        raise InputError("live monitoring needs Linux; here, replay a file with --input")
    if not shutil.which("arecord") and find_spec("pyaudio") is None:
        raise InputError(
            "live monitoring needs arecord or PyAudio: run `sudo apt install alsa-utils`, "
            "or `pip install 'sicrnn-edge[mic]'`"
        )
    from sicrnn.firmware_bridge.monitor.loop import monitor

    log.info(NOTICE)
    # Ctrl-C is somebody getting up. SIGTERM may be a reboot, after which the night goes on.
    if shortfall := monitor(settings, stop, for_good=lambda: stop.by_person):
        log.warning("%s", shortfall)
    return 0


def _replay(args: argparse.Namespace, settings: Settings, stop: _Stop) -> int:
    from sicrnn.cli.outputs import check_recording_folder
    from sicrnn.edge.delivery.replay import replay
    from sicrnn.edge.recording import open_recording
    from sicrnn.firmware_bridge.devices.clock import Clock
    from sicrnn.firmware_bridge.devices.health import HealthMeter

    recording = open_recording(
        args.input, channel=settings.channel, spo2=args.spo2, start=args.start
    )
    clock, recorder = Clock(), None
    # Only on request: under the monitor's own settings, a replay would push out recorded nights.
    if args.record:
        check_recording_folder(Path(args.record), recording.paths)
        # Simulated sound must keep its mark, or `prepare` would take the copy for real.
        with recording.paths[0].open("rb") as file:
            mark = re.search(rb"sicrnn (composed|generated)", file.read(4096))
        recorder = settings.to_recorder(mark[0].decode() if mark else "", patient=True)
    done = replay(
        settings,
        recording,
        realtime=args.realtime,
        start_epoch_s=recording.start_epoch_s,
        # Nothing is known of the clock that dated a file.
        clock_synced=recording.start_epoch_s is None and clock.synced(),
        stop=stop,
        vitals=HealthMeter(settings.state_dir, clock),
        recorder=recorder,
    )
    if done.shortfall:
        print(f"sicrnn: {done.shortfall}", file=sys.stderr)
        return 1
    early = ", stopped early" if stop.is_set() else ""
    fate = "delivered" if settings.broker else "stored, and none published"
    print(f"{done.session_id}: {done.messages} messages {fate}{early}")
    if recorder and not recorder.complete:
        print(f"sicrnn: {settings.record}: not all of the sound could be kept", file=sys.stderr)
        return 1
    return 0

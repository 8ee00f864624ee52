"""`sicrnn doctor`."""

from __future__ import annotations

import argparse
import json
import os
import sys
from collections.abc import Callable, Iterator
from dataclasses import asdict

from sicrnn.edge.errors import InputError
from sicrnn.edge.settings import BROKER_SETTINGS, DEFAULT_CONFIG, Settings, add_flags, load_settings
from sicrnn.firmware_bridge.devices.clock import Clock
from sicrnn.firmware_bridge.doctor import oximeters, system
from sicrnn.firmware_bridge.doctor.finding import Finding

CHECKS = ("model", "broker", "clock", "disk", "temperature", "throttling", "oximeter", "microphone")
MAX_SECONDS = 300
_METER_FLOOR_DB = -90


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Exits with 1 if a check fails. A warning or a skipped check does not count."
    parser.add_argument(
        "--only",
        nargs="+",
        choices=CHECKS,
        metavar="CHECK",
        help=f"run only these checks: {', '.join(CHECKS)}",
    )
    parser.add_argument(
        "--seconds",
        type=float,
        default=36,
        metavar="N",
        help="seconds to listen to the microphone (default: 36)",
    )
    parser.add_argument("--json", action="store_true", help="print the findings as JSON")
    own = ("device_id", "state_dir", "model", "event_counter", "threads", "microphone")
    add_flags(parser, (*BROKER_SETTINGS, *own, "microphone_gain", "channel"))


def run(args: argparse.Namespace) -> int:
    if not 1 <= args.seconds <= MAX_SECONDS:
        raise InputError(f"--seconds must be from 1 to {MAX_SECONDS}")
    _refuse_hidden_settings(args)
    settings, findings = load_settings(vars(args)), []
    for name in dict.fromkeys(args.only or CHECKS):
        for finding in _check(name, settings, args.seconds):
            findings.append(finding)
            if not args.json:
                print(finding, flush=True)
    if args.json:
        print(json.dumps([asdict(finding) for finding in findings]))
    return int(any(finding.result == "fail" for finding in findings))


def _refuse_hidden_settings(args: argparse.Namespace) -> None:
    """A device keeps its settings from ordinary users, whose check would be of the defaults."""
    folder = DEFAULT_CONFIG.parent
    chosen = args.config or os.environ.get("SICRNN_CONFIG")
    if not chosen and os.path.isdir(folder) and not os.access(folder, os.X_OK):
        raise InputError(f"{folder}: Permission denied; run `sudo sicrnn doctor`")


def _check(name: str, settings: Settings, seconds: float) -> Iterator[Finding]:
    if name == "microphone":
        from sicrnn.firmware_bridge.doctor.sound import check_sound

        findings = check_sound(settings, seconds, _meter)
        _on_terminal("")
        yield from findings
    else:
        checks: dict[str, Callable[[], Finding]] = {
            "model": lambda: system.check_model(settings),
            "broker": lambda: _broker(settings),
            "clock": lambda: system.check_clock(Clock()),
            "disk": lambda: system.check_disk(settings),
            "temperature": system.check_temperature,
            "throttling": system.check_throttling,
            "oximeter": lambda: oximeters.check_oximeter(settings.oximeter),
        }
        yield checks[name]()


def _broker(settings: Settings) -> Finding:
    from sicrnn.firmware_bridge.doctor.roundtrip import check_broker

    if settings.broker is None:
        return Finding("broker", "skip", "none is set, so nights are stored and not published")
    try:
        return check_broker(settings.to_broker(), settings.require("device_id"))
    except InputError as error:
        return Finding("broker", "fail", f"settings: {error}", "Mend that setting.")


def _meter(heard_s: float, level_db: float) -> None:
    bar = "#" * round(40 * min(1, max(0, 1 - level_db / _METER_FLOOR_DB)))
    _on_terminal(f"{heard_s:3.0f} s [{bar:<40}] {level_db:4.0f} dBFS")


def _on_terminal(line: str) -> None:
    if sys.stderr.isatty():
        print(f"\r\x1b[K{line}", end="", file=sys.stderr, flush=True)

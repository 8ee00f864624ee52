"""`sicrnn score`."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from sicrnn.edge.inference.modelfile import DEFAULT_MODEL
from sicrnn.edge.records import Record

if TYPE_CHECKING:
    from sicrnn.edge.recording import Recording

_SETTINGS = ("model", "channel", "threshold", "event_counter", "sleep_model")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help="a recording, or its consecutive parts")
    add("--model", help=f"mel12, mel8 or a .tflite file (default: {DEFAULT_MODEL})")
    add(
        "--channel",
        help="the throat microphone's channel: a label, left, right, or a number from 1 (default: "
        "automatic)",
    )
    add(
        "--spo2",
        metavar="FILE",
        help="an oximeter's file of blood oxygen: CSV, EDF, .vld, O2Ring S or Domino",
    )
    add(
        "--start",
        metavar="TIME",
        help="when the sound began, such as 2026-03-14T23:59:30 (default: as its file says)",
    )
    add(
        "--threshold",
        type=float,
        metavar="P",
        help="flag windows that score this or more, between 0 and 1 (default: the model's)",
    )
    add(
        "--event-counter",
        metavar="COUNTER",
        help="count events with this network, rsn-light or a .tflite file (default: by rules)",
    )
    add(
        "--sleep-model",
        metavar="FILE",
        help="also give events per hour of sleep, with this .tflite sleep model",
    )
    add(
        "--config",
        metavar="FILE",
        help="take the models, channel and threshold from this TOML settings file",
    )
    add("--json", action="store_true", help="print every window, event and hour as JSON")
    add("--report", type=Path, metavar="OUT.html", help="write a printable report")
    add(
        "--export",
        type=Path,
        metavar="OUT",
        action="append",
        default=[],
        help="write the night as .csv, .edf, .fhir.json or .json; may be repeated",
    )


def run(args: argparse.Namespace) -> int:
    from sicrnn.edge.events.counting.model import with_counter
    from sicrnn.edge.events.sleep import with_sleep
    from sicrnn.edge.inference.detector import load_model
    from sicrnn.edge.offline import stream
    from sicrnn.edge.recording import open_recording
    from sicrnn.edge.report.text import TextReport

    _apply_settings(args)
    outputs = _outputs(args)
    recording = open_recording(
        args.files, channel=args.channel, spo2=args.spo2, start=args.start, keep_int16=True
    )
    model = with_counter(load_model(args.model or DEFAULT_MODEL), args.event_counter or None)
    model = with_sleep(model, args.sleep_model or None)
    records = stream(recording, model, args.threshold)
    threshold = model.threshold if args.threshold is None else args.threshold
    kept: list[Record] = []
    with TextReport(recording, model.name, threshold, args.json) as text_report:
        for record in _with_progress(records, recording) if sys.stderr.isatty() else records:
            text_report.add(record)
            if outputs:
                kept.append(record)
        # The result is printed even if an output cannot be written.
        try:
            _write(outputs, kept, recording, model.name)
        finally:
            text_report.write(sys.stdout)
    return 0


def _apply_settings(args: argparse.Namespace) -> None:
    """The monitor's own file is read only on request: its channel is that of a microphone."""
    names = [f"SICRNN_{name.upper()}" for name in (*_SETTINGS, "config")]
    variables = {name: os.environ[name] for name in names if os.environ.get(name)}
    if args.config or variables:
        from sicrnn.edge.settings import load_settings

        settings = load_settings(vars(args), {"SICRNN_CONFIG": os.devnull} | variables)
        for name in _SETTINGS:
            setattr(args, name, getattr(settings, name))


def _outputs(args: argparse.Namespace) -> list[tuple[Path, str]]:
    """Each file to write and its format, checked before the long work."""
    if not (args.report or args.export):
        return []
    from sicrnn.cli.outputs import check_outputs, is_export
    from sicrnn.edge.report.exports import choose_format

    outputs = [(args.report, "html")] if args.report else []
    outputs += [(path, choose_format(path)) for path in args.export]
    names = (*args.files, args.spo2, args.model, args.event_counter, args.sleep_model, args.config)
    check_outputs([path for path, _ in outputs], names, is_export)
    return outputs


def _write(
    outputs: list[tuple[Path, str]], records: list[Record], recording: Recording, model: str
) -> None:
    for path, format in outputs:
        from sicrnn.edge.report.exports import write_night

        name = recording.paths[0].name
        if recording.warnings:
            name += f" (warning: {recording.warnings[0].rpartition(': ')[2]})"
        write_night(
            path,
            records,
            format=format,
            name=name,
            model=model,
            start_epoch_s=recording.start_epoch_s,
            warnings=recording.warnings,
        )
        print(f"Wrote {path}", file=sys.stderr)


def _with_progress(records: Iterator[Record], recording: Recording) -> Iterator[Record]:
    from sicrnn.edge.recording.part import duration_text

    total = f" of {duration_text(recording.duration_s)}" if recording.duration_s else ""
    try:
        for record in records:
            if record.kind == "window" and record.start_s % 300 == 0:
                line = f"\x1b[KScored {duration_text(record.start_s)}{total}\r"
                print(line, end="", file=sys.stderr, flush=True)
            yield record
    finally:
        print("\x1b[K", end="", file=sys.stderr, flush=True)

"""A night as a file: HTML report, CSV, EDF+, FHIR or JSON. Works in the plain install."""

from __future__ import annotations

import csv
import io
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from pathlib import Path

from sicrnn.edge.delivery.messages import utc_text
from sicrnn.edge.errors import InputError
from sicrnn.edge.records import NOTICE, RECORD_TYPES, Record, Result, to_dict
from sicrnn.edge.report.view import EXPORT_VERSION, NightView

# The first release's columns keep their places, for spreadsheets that count on them.
_FIRST_COLUMNS = (
    *("kind", "time", "start_s", "apnea", "score", "quality", "spo2", "duration_s", "type"),
    *("desaturation", "valid_s", "event_count", "ahi", "odi", "spo2_nadir", "basis", "severity"),
    *("format_version", "name", "model", "clock_synced", "finished", "complete", "note"),
)


@dataclass(frozen=True)
class Format:
    """One way to write a night."""

    label: str
    suffix: str
    media_type: str
    encode: Callable[[NightView], bytes]


def write_night(
    path: Path,
    records: Sequence[Record],
    *,
    format: str | None = None,
    name: str,
    model: str,
    start_epoch_s: float | None = None,
    clock_synced: bool = True,
    warnings: Sequence[str] = (),
) -> None:
    """Write a night in one of `FORMATS`, which by default the suffix chooses.

    Without its final `Night` record, the night is written as unfinished. `warnings` are those of a
    `Recording`.
    """
    encode = FORMATS[choose_format(path, format)].encode
    # A file name that is not valid UTF-8 reaches us with surrogates in it.
    texts = (name, model, *map(_without_folder, warnings))
    name, model, *warnings = (text.encode(errors="replace").decode() for text in texts)
    view = NightView.build(
        records,
        name=name,
        model=model,
        start_epoch_s=start_epoch_s,
        clock_synced=clock_synced,
        warnings=warnings,
    )
    content = encode(view)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from error


def _without_folder(warning: str) -> str:
    """An export is passed on, and a folder's name may be a person's."""
    path, colon, cause = warning.partition(": ")
    return f"{Path(path).name}{colon}{cause}"


def choose_format(path: Path, format: str | None = None) -> str:
    """The key in `FORMATS` for a file. Call it before long work, to refuse a bad name early."""
    if format is None:
        suffix = ".fhir" if path.name.lower().endswith(".fhir.json") else path.suffix.lower()
        format = "html" if suffix == ".htm" else suffix.removeprefix(".")
    if format not in FORMATS:
        suffixes = ", ".join(known.suffix for known in FORMATS.values())
        raise InputError(f"{path}: a night cannot be written as {format!r}; use one of {suffixes}")
    return format


def _html(view: NightView) -> bytes:
    from sicrnn.edge.report.render import render

    return render("report.html", view=view).encode()


def _about(view: NightView) -> dict[str, object]:
    """What a reader needs to know before trusting the figures."""
    return {
        "format_version": EXPORT_VERSION,
        "name": view.name,
        "model": view.model,
        "clock_synced": None if view.start_epoch_s is None else view.clock_synced,
        "finished": view.verdict.finished,
        "complete": view.verdict.complete,
        "note": view.verdict.note,
        "cautions_text": view.verdict.cautions,
        "warnings": view.warnings,
        "notice": NOTICE,
    }


def _time(view: NightView, start_s: float) -> str | None:
    return None if view.start_epoch_s is None else utc_text(view.start_epoch_s + start_s)


def _json(view: NightView) -> bytes:
    results = Result(view.windows, view.events, view.hours, view.night).to_dict()
    document = _about(view) | {"time": _time(view, 0)} | results
    return json.dumps(document, allow_nan=False).encode() + b"\n"


def _csv(view: NightView) -> bytes:
    """One table with a `kind` column: the night first, then hours, events and windows."""
    names = dict.fromkeys(field.name for cls in RECORD_TYPES.values() for field in fields(cls))
    text, about = io.StringIO(), _about(view)
    writer = csv.DictWriter(text, list(dict.fromkeys([*_FIRST_COLUMNS, *names, *about])))
    writer.writeheader()
    records: list[Record] = [view.night, *view.hours, *view.events, *view.windows]
    for record in records:
        row = {"kind": record.kind, "time": _time(view, record.start_s), **to_dict(record)}
        if record is view.night:
            row |= about | {"warnings": " | ".join(view.warnings)}
        writer.writerow({key: _cell(value) for key, value in row.items()})
    return text.getvalue().encode()


def _cell(value: object) -> object:
    if isinstance(value, tuple | list):
        if not all(isinstance(item, str) for item in value):
            return json.dumps(value, separators=(",", ":"))  # "-3 -5" would pass for a formula
        value = " ".join(value)
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"  # or a spreadsheet would run it as a formula
    return int(value) if isinstance(value, bool) else value


def _edf(view: NightView) -> bytes:
    from sicrnn.edge.report.edf import encode

    return encode(view)


def _fhir(view: NightView) -> bytes:
    from sicrnn.edge.report.fhir import bundle

    return json.dumps(bundle(view), indent=1, allow_nan=False).encode() + b"\n"


FORMATS = {
    "html": Format("Printable report", ".html", "text/html; charset=utf-8", _html),
    "csv": Format("CSV", ".csv", "text/csv; charset=utf-8", _csv),
    "edf": Format("EDF+", ".edf", "application/octet-stream", _edf),
    "fhir": Format("FHIR R4", ".fhir.json", "application/fhir+json", _fhir),
    "json": Format("JSON", ".json", "application/json", _json),
}

"""What `sicrnn score` prints: a summary to read, or every record as JSON."""

from __future__ import annotations

import json
import shutil
import tempfile
import textwrap
from collections import Counter
from collections.abc import Iterator
from typing import TextIO

from sicrnn.edge.events.cautions import in_plain_words, why_no_index, why_no_severity
from sicrnn.edge.recording import Recording
from sicrnn.edge.recording.part import duration_text
from sicrnn.edge.records import (
    NOTICE,
    WINDOW_S,
    Event,
    Hour,
    Night,
    Quality,
    Record,
    Window,
    index_text,
    to_dict,
)
from sicrnn.edge.report.words import findings, hour_cautions

REASONS: dict[Quality, str] = {
    "gap": "nothing was recorded",
    "silence": "digital silence: the input was muted or unplugged",
    "dropout": "dropouts: the sound stops for moments",
    "clipping": "clipping: lower the gain",
    "static": "static: loud, steady noise",
    "no_breathing": "no breathing heard: the sensor may have been off the neck",
}
_BATCH = 1000
# About twenty hours of windows. The rest waits on disk, so memory does not grow with length.
_SPOOL_BYTES = 1 << 20


class TextReport:
    """Collects one recording's records. Nothing is printed until all of it has been scored."""

    def __init__(self, recording: Recording, model: str, threshold: float, as_json: bool) -> None:
        self._as_json = as_json
        self._recording, self._model, self._threshold = recording, model, threshold
        self._spool = tempfile.SpooledTemporaryFile(_SPOOL_BYTES, "w+", encoding="ascii")  # noqa: SIM115
        self._windows: list[Window] = []  # not yet spooled
        self._unscored_s: Counter[Quality] = Counter()
        self._events: list[Event] = []
        self._hours: list[Hour] = []
        self._night = Night(0.0, 0.0, 0.0, 0, None, None)

    def __enter__(self) -> TextReport:
        return self

    def __exit__(self, *_: object) -> None:
        self._spool.close()

    def add(self, record: Record) -> None:
        """Take the next record."""
        if isinstance(record, Window):
            if len(self._windows) == _BATCH:
                self._spool.write(self._window_json() + ", ")
                self._windows = []
            if self._as_json:
                self._windows.append(record)
            if record.quality != "ok":
                self._unscored_s[record.quality] += WINDOW_S
        elif isinstance(record, Event):
            self._events.append(record)
        elif isinstance(record, Hour):
            self._hours.append(record)
        else:
            self._night = record

    def write(self, out: TextIO) -> None:
        """Print one JSON object, or the night for a person."""
        if self._as_json:
            self._write_json(out)
        else:
            self._write_summary(out)

    def _write_json(self, out: TextIO) -> None:
        from sicrnn.edge.delivery.messages import utc_text

        recording = self._recording
        start_s = recording.start_epoch_s
        rest = {
            "events": [to_dict(event) for event in self._events],
            "hours": [to_dict(hour) for hour in self._hours],
            "night": to_dict(self._night),
            "cautions_text": [in_plain_words(word) for word in self._night.cautions],
            "unscored_s": self._unscored_s,
            "recording": {
                "files": [str(path) for path in recording.paths],
                "channel": recording.channel,
                "rate_hz": recording.rate_hz,
                "time": None if start_s is None else utc_text(start_s),
                "start_source": recording.start.source if recording.start else None,
            },
            "model": self._model,
            "threshold": self._threshold,
            "warnings": recording.warnings,
            "notice": NOTICE,
        }
        out.write('{"windows": [')
        self._spool.seek(0)
        shutil.copyfileobj(self._spool, out)
        out.write(f"{self._window_json()}], {json.dumps(rest, allow_nan=False)[1:]}\n")

    def _write_summary(self, out: TextIO) -> None:
        facts = [f"{label:<13}{text}" for label, text in self._facts()]
        warnings = [f"Warning: {warning}" for warning in self._recording.warnings]
        basis = "The AHI counts events per hour of valid signal; sleep itself is not measured."
        if self._night.sleep_s is not None:
            basis = "The AHI is per hour of valid signal; Asleep is per hour of estimated sleep."
        cautions = [
            textwrap.fill(f"Caution: {in_plain_words(word)}", 100, subsequent_indent=" " * 9)
            for word in self._night.cautions
        ]
        found = [
            textwrap.fill(f"{label:<13}{sentence}", 100, subsequent_indent=" " * 13)
            for label, sentence in findings(self._night)
        ]
        sections = (facts, cautions, found, list(self._hour_table()), warnings, [basis, NOTICE])
        text = "\n\n".join("\n".join(lines) for lines in sections if lines) + "\n"
        # A file's name may hold what the terminal's encoding cannot.
        encoding = out.encoding or "utf-8"
        out.write(text.encode(encoding, "replace").decode(encoding))

    def _window_json(self) -> str:
        return json.dumps([to_dict(window) for window in self._windows], allow_nan=False)[1:-1]

    def _facts(self) -> Iterator[tuple[str, str]]:
        night, recording = self._night, self._recording
        paths = recording.paths
        parts = f" to {paths[-1].name} ({len(paths)} parts)" if len(paths) > 1 else ""
        channel = f", channel {recording.channel}" if recording.channel else ""
        yield "Recording", f"{paths[0]}{parts}{channel}, {recording.rate_hz:g} Hz"
        yield "Start", str(recording.start or "not known; --start gives it")
        yield "Model", f"{self._model}, threshold {self._threshold:g}"
        yield "Valid signal", f"{duration_text(night.valid_s)} of {duration_text(night.duration_s)}"
        for position, (quality, seconds) in enumerate(self._unscored_s.most_common()):
            reason = REASONS.get(quality, quality)
            yield "" if position else "Unscored", f"{duration_text(seconds)} {reason}"
        yield "Events", self._event_text()
        if night.ahi is None:
            yield "AHI", f"not given: {why_no_index(night)}"
        else:
            yield "AHI", f"{index_text(night.ahi)} per hour"
        yield "Severity", night.severity or f"not given: {why_no_severity(night)}"
        if night.sleep_s is not None:
            yield "Sleep", f"{duration_text(night.sleep_s)}, as estimated by the sleep model"
            rate = f"{index_text(night.sleep_ahi)} per hour of sleep"
            if night.sleep_ahi is None:
                rate = "too little sleep for an index"
            yield "In sleep", f"{night.sleep_event_count} events, {rate}"
        if night.spo2_nadir is not None:
            odi = f", {index_text(night.odi)} desaturations per hour (3% ODI)"
            yield "SpO2", f"lowest {night.spo2_nadir:g}%{'' if night.odi is None else odi}"

    def _event_text(self) -> str:
        if not self._events:
            return "0" if self._night.valid_s else "unknown: nothing could be scored"
        kinds = Counter(event.type for event in self._events)
        longest = max(self._events, key=lambda event: event.duration_s)
        return (
            f"{len(self._events)} ({', '.join(f'{n} {kind}' for kind, n in sorted(kinds.items()))})"
            f"; the longest {longest.duration_s:.0f} s, at {duration_text(longest.start_s)}"
        )

    def _hour_table(self) -> Iterator[str]:
        if len(self._hours) < 2:
            return
        oximetry = self._night.spo2_nadir is not None
        columns = {"AHI": "ahi"}
        if oximetry:
            columns |= {"ODI": "odi", "Lowest": "spo2_nadir"}
        if self._night.sleep_s is not None:
            columns["Asleep"] = "sleep_ahi"
        yield "    From    Valid  Events" + "".join(f"{title:>8}" for title in columns)
        for hour in self._hours:
            numbers = [getattr(hour, name) for name in columns.values()]
            yield (
                f"{duration_text(hour.start_s):>8}{duration_text(hour.valid_s):>9}"
                f"{hour.event_count:>8}"
                + "".join(f"{'-' if n is None else index_text(n):>8}" for n in numbers)
            )
        for caution in hour_cautions(self._hours, self._night, duration_text):
            yield textwrap.fill(caution, 100, subsequent_indent=" " * 9)

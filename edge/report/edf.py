"""A night as EDF+: annotations, over traces that give a sleep viewer something to draw."""

from __future__ import annotations

import io
import math
from collections.abc import Iterator

import numpy as np
from edfio import Edf, EdfAnnotation, EdfSignal, Recording

from sicrnn.edge.arrays import Array
from sicrnn.edge.events.cautions import in_plain_words, of_hours_only
from sicrnn.edge.records import LEVEL_RANGE_DB, LEVELS_PER_S, WINDOW_S
from sicrnn.edge.report.charts import local
from sicrnn.edge.report.view import EXPORT_VERSION, NightView
from sicrnn.edge.report.viewer import levels_db

# The header's two-digit year.
_YEARS = range(1985, 2085)
# edfio divides by this and compares the results exactly, so it must be a power of two.
_RECORD_S = 2
_NO_LEVEL_DB = -70


def encode(view: NightView) -> bytes:
    """The file. Its start is in local time, as EDF prescribes, or anonymous if unknown."""
    start = None if view.start_epoch_s is None else local(round(view.start_epoch_s))
    if start is not None and start.year not in _YEARS:
        start = None
    edf = Edf(
        _signals(view),
        recording=Recording(
            startdate=start.date() if start else None,
            equipment_code="sicrnn",
            additional=[f"format_version={EXPORT_VERSION}"],
        ),
        starttime=start.time() if start else None,
        data_record_duration=_RECORD_S,
        annotations=list(_annotations(view)),
    )
    content = io.BytesIO()
    edf.write(content)
    return content.getvalue()


def _signals(view: NightView) -> list[EdfSignal]:
    """EDF has no null: the score is -1 where unscored, and SpO2 and pulse are 0 if unread."""
    seconds = math.ceil(view.end_s / WINDOW_S) * WINDOW_S
    score, spo2, pulse = np.full(seconds, -1.0), np.zeros(seconds), np.zeros(seconds)
    for window in view.windows:
        span = slice(int(window.start_s), int(window.start_s) + WINDOW_S)
        score[span] = -1 if window.score is None else window.score
        spo2[span] = window.spo2 or 0
        pulse[span] = window.pulse or 0
    signals = [
        EdfSignal(
            score, 1, label="Apnea score", physical_range=(-1, 1), digital_range=(-10000, 10000)
        )
    ]
    if spo2.any():
        signals.append(_in_tenths(spo2, 1, "SpO2", "%", (0, 100)))
    if any(window.level_db for window in view.windows):
        level = np.full(seconds * LEVELS_PER_S, float(_NO_LEVEL_DB))
        for window, row in zip(view.windows, levels_db(view.windows, _NO_LEVEL_DB), strict=True):
            level[int(window.start_s) * LEVELS_PER_S :][: len(row)] = row
        limits = (_NO_LEVEL_DB, LEVEL_RANGE_DB[1])
        signals.append(_in_tenths(level, LEVELS_PER_S, "Breath level", "dB", limits))
    if pulse.any():
        signals.append(_in_tenths(pulse, 1, "Pulse", "bpm", (0, 500)))
    return signals


def _in_tenths(
    values: Array, rate_hz: int, label: str, unit: str, limits: tuple[int, int]
) -> EdfSignal:
    return EdfSignal(
        values,
        rate_hz,
        label=label,
        physical_dimension=unit,
        physical_range=limits,
        digital_range=(10 * limits[0], 10 * limits[1]),
    )


def _annotations(view: NightView) -> Iterator[EdfAnnotation]:
    if not view.verdict.complete:
        yield EdfAnnotation(0, None, "Incomplete night")
    if not view.clock_synced:
        yield EdfAnnotation(0, None, "Clock not synchronised")
    notes = [f"Caution: {caution}" for caution in view.verdict.cautions]
    notes += [f"Warning: {warning}" for warning in view.warnings]
    # Every record is as large as the fullest, so each note goes in a record of its own.
    for position, note in enumerate(notes):
        yield EdfAnnotation(position * _RECORD_S % view.end_s, None, _printable(note))
    for word, hours in of_hours_only(view.hours, view.night).items():
        note = _printable(f"Caution for this hour: {in_plain_words(word)}")
        yield from (EdfAnnotation(hour.start_s, hour.duration_s, note) for hour in hours)
    for event in view.events:
        text = event.type.capitalize() if event.type != "unspecified" else "Respiratory event"
        yield EdfAnnotation(event.start_s, event.duration_s, text)
    stretches = {f"Unscored: {reason}": spans for reason, spans in view.unscored().items()}
    for text, spans in (stretches | {"Not received": view.holes}).items():
        for start_s, end_s in spans:
            yield EdfAnnotation(start_s, end_s - start_s, text)


def _printable(text: str) -> str:
    """Control characters separate annotations, and a device's word could hold one."""
    return "".join(letter if letter.isprintable() else " " for letter in text)

"""An oximeter's own file in; SpO2 and pulse out, lined up with the sound."""

from __future__ import annotations

import math
from array import array
from datetime import time
from pathlib import Path

import numpy as np

from sicrnn.edge.arrays import Array
from sicrnn.edge.errors import InputError
from sicrnn.edge.recording import edf, edffile, part
from sicrnn.edge.recording.clock_text import DAY_S, written
from sicrnn.edge.recording.part import Warn
from sicrnn.edge.recording.spo2 import domino, table, viatom
from sicrnn.edge.recording.spo2.placement import LONGEST_NIGHT_S, place
from sicrnn.edge.recording.spo2.readings import MAX_HOLD_S, Readings, wall_s
from sicrnn.edge.recording.start import Start
from sicrnn.edge.records import VALID_PERCENT, VALID_PULSE
from sicrnn.edge.textfile import read_text

MAX_BYTES = 32 << 20


def read_spo2(path: Path, start: Start | None, duration_s: float | None, warn: Warn) -> Array:
    """A row of SpO2 and pulse for each second of the sound, with NaN where there is none."""
    readings = _read(path, warn)
    times_s = place(path, readings, start, duration_s, warn)
    values = np.stack(
        [_valid(readings.percents, VALID_PERCENT), _valid(readings.pulses, VALID_PULSE)], axis=1
    )
    end_s = duration_s or part.MAX_DURATION_S
    # The readings round the sound show how far apart they are, however short it is.
    near = (times_s > -LONGEST_NIGHT_S) & (times_s < end_s + LONGEST_NIGHT_S)
    _check_repeats(path, times_s[near], values[near, 0])
    order = np.flatnonzero(near)[np.argsort(times_s[near], kind="stable")]
    starts = np.floor(times_s[order] + 1e-3)
    steps_s = np.diff(np.unique(starts))
    step_s = float(np.median(steps_s)) if len(steps_s) else 1.0
    if step_s > MAX_HOLD_S and (np.diff(starts) == 0).mean() > 0.6:
        raise InputError(
            f"{path}: its times have lost their seconds, as happens when a spreadsheet saves "
            "them; give the oximeter's own export"
        )
    if step_s > MAX_HOLD_S:
        warn(
            f"{path}: its readings are {step_s:g} s apart, too sparse to show desaturations; "
            f"export one at least every {MAX_HOLD_S} s"
        )
        return _each_second(starts, values[order], 1, end_s)
    seconds = _each_second(starts, values[order], math.ceil(step_s), end_s)
    if duration_s is not None:
        part.check_spo2(path, np.count_nonzero(~np.isnan(seconds[:, 0])), duration_s, warn)
    return seconds


def _read(path: Path, warn: Warn) -> Readings:
    """The content decides the format, whatever the file is called."""
    if part.is_edf(path):
        return _read_edf(path, warn)
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path}: too large (the limit is {MAX_BYTES:,} bytes)")
    with path.open("rb") as file:
        head = file.read(16)
    if head.startswith(viatom.RING_S_SIGNATURE):
        return viatom.read_ring_s(path)
    if head.startswith(viatom.VLD_SIGNATURE):
        return viatom.read_vld(path, warn)
    text = read_text(path, MAX_BYTES, ascii_fields=True)
    return domino.read_domino(path, text) if domino.is_domino(text) else table.read_csv(path, text)


def _read_edf(path: Path, warn: Warn) -> Readings:
    source = edffile.open_edf(path, warn)
    if edf.spo2_signal(source) is None:
        raise InputError(f"{path}: has no signal labelled SpO2 or SaO2")
    if source.duration_s > part.MAX_DURATION_S:
        raise InputError(f"{path}: longer than {part.MAX_DURATION_S // DAY_S} days")
    oximeter, rows = edf.EdfOximeter(source), array("d")
    with path.open("rb") as file:
        for run in source.runs:
            end_s = run.start_s + run.count * source.record_s
            for start_s in np.arange(run.start_s, end_s, part.BLOCK_S).tolist():
                stop_s = min(start_s + part.BLOCK_S, end_s)
                percents, pulses = map(dict, oximeter.between(file, run, start_s, stop_s))
                for second in range(math.ceil(start_s), math.ceil(stop_s)):
                    rows.extend((second, percents.get(second, 0), pulses.get(second, 0)))
    if not rows:
        raise InputError(f"{path}: has no readings after its header")
    times_s, *values = np.array(rows).reshape(-1, 3).T
    clock = source.clock
    if clock is None or (not source.dated and clock.time() == time.min):
        return Readings(times_s, "first", *values)
    if source.dated:
        return Readings(times_s + wall_s(clock), "wall", *values)
    return Readings(times_s + written(clock).time_s, "midnight", *values)


def _valid(values: Array, limits: tuple[float, float]) -> Array:
    return np.where((values >= limits[0]) & (values <= limits[1]), values, np.nan)


def _check_repeats(path: Path, times_s: Array, percents: Array) -> None:
    """Joined recordings whose times each start again would be mixed into one."""
    fresh = np.diff(times_s, prepend=np.nan) != 0
    if len(times_s) > 60 and fresh.sum() == 1:
        raise InputError(f"{path}: all its rows have one time; give the oximeter's own export")
    order = np.flatnonzero(fresh)[np.argsort(times_s[fresh], kind="stable")]
    clashes = (np.diff(times_s[order]) == 0) & (np.abs(np.diff(percents[order])) > 0)
    if clashes.sum() > 3:
        raise InputError(
            f"{path}: gives different readings for the same times, as joined recordings do; "
            "keep only this night's rows"
        )


def _each_second(starts: Array, values: Array, step_s: int, end_s: float) -> Array:
    """A reading holds until the next, or before a hole for `step_s`."""
    if not len(starts):
        return values
    apart_s = np.diff(starts, append=np.inf)
    holds_s = np.where(apart_s <= MAX_HOLD_S, apart_s, step_s)
    seconds = np.arange(max(0, math.ceil(min(starts[-1] + step_s, end_s))))
    latest = np.searchsorted(starts, seconds, "right") - 1
    fresh = (latest >= 0) & (seconds - starts[latest] < holds_s[latest])
    return np.where(fresh[:, None], values[latest], np.nan)

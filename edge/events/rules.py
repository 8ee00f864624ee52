"""Dips in the breath level to candidate events: how much each one needs beside its sound."""

from __future__ import annotations

from collections import deque
from statistics import median

from sicrnn.edge.events.dips import Dip, DipFinder
from sicrnn.edge.events.sensor_gate import Step
from sicrnn.edge.records import Event, Reason

MIN_EVENT_S = 10
# Airflow has about halved. With two flags in a row, a little less will do.
DEEP_FALL_DB = 10.0
FLAGGED_FALL_DB = 8.0
# A pause can fall no further than the noise, so a flagged one that reaches it needs only this.
# Faint breathing is flagged now and then too, but is no quieter than what surrounds it.
SILENT_FALL_DB = 3.0
SILENT_CONTRAST_DB = 2.0
# Quieter breathing that lasts longer than this is a new posture or sleep stage.
MAX_UNFLAGGED_S = 90
# A dip's edges take in the ordinary pauses beside it.
MIN_UNFLAGGED_S = 12
# Obstruction comes in runs; a sigh and its pause come alone.
SERIES_FALL_DB = 7.0
SERIES_BEFORE = 3
SERIES_S = 300
# Between two apneas, one ordinary breath among loud ones makes a brief dip near the baseline.
MIN_SHALLOW_S = 14
# Any dip this long may be the cause of a desaturation.
MIN_LOW_STEPS = 3
# Where breaths stand this far above the pauses between them, those pauses are the sensor's own
# noise. If that falls with the breathing, the gain has changed.
CLEAR_PAUSES_DB = 20.0


class EventRules:
    """Turns steps into candidates, in order of time. `confirmation` decides which of them count."""

    delay_s = 12  # from a candidate's end until it is known

    def __init__(self) -> None:
        self._finder = DipFinder()
        self._series_s: deque[float] = deque(maxlen=SERIES_BEFORE)
        self._next_s = 0.0

    @property
    def settled_s(self) -> float:
        """No candidate that is still to come starts before this."""
        first_s = self._finder.first_s
        return (self._next_s if first_s is None else first_s) - MIN_EVENT_S / 2

    def push(self, step: Step) -> list[Event]:
        """Add the next step and return the candidates that it completes."""
        self._next_s = step.start_s
        dips = self._finder.push(step)
        return self._judged(dips) if dips else []

    def finish(self) -> list[Event]:
        """Return the candidates that the end of the sound completes."""
        return self._judged(self._finder.finish())

    def _judged(self, dips: list[Dip]) -> list[Event]:
        return [_event(dip, reason) for dip in dips if (reason := self._reason(dip))]

    def _reason(self, dip: Dip) -> Reason | None:
        if _is_change_of_gain(dip):
            return None
        duration_s = dip.end_s - dip.start_s
        if duration_s > MAX_UNFLAGGED_S and not dip.flagged:
            return None
        in_series = self._joins_series(dip)
        if dip.flagged and dip.fall_db >= SILENT_FALL_DB and _is_silent(dip):
            return "silence"
        if dip.flagged and dip.fall_db >= FLAGGED_FALL_DB:
            return "deep_fall"
        # Without flags, a skipped breath or the fall from a gasp must not pass for an event.
        fall_db = min(dip.lasting_fall_db, dip.under_baseline_db)
        if fall_db >= DEEP_FALL_DB and duration_s >= MIN_UNFLAGGED_S:
            return "deep_fall"
        if in_series and (fall_db >= SERIES_FALL_DB or duration_s >= MIN_SHALLOW_S):
            return "repeated_fall"
        return "desaturation" if len(dip.low) >= MIN_LOW_STEPS else None

    def _joins_series(self, dip: Dip) -> bool:
        if dip.lasting_fall_db < SERIES_FALL_DB:
            return False
        earlier = self._series_s
        joins = len(earlier) == SERIES_BEFORE and dip.start_s - earlier[0] < SERIES_S
        earlier.append(dip.end_s)
        return joins


def _is_silent(dip: Dip) -> bool:
    return sum(step.contrast_db < SILENT_CONTRAST_DB for step in dip.low) >= MIN_LOW_STEPS


def _is_change_of_gain(dip: Dip) -> bool:
    floor_fall_db = dip.before.floor_db - median(step.floor_db for step in dip.low)
    clear = median(step.contrast_db for step in dip.low) >= CLEAR_PAUSES_DB
    return clear and dip.fall_db >= SERIES_FALL_DB and abs(floor_fall_db / dip.fall_db - 1) < 0.25


def _event(dip: Dip, reason: Reason) -> Event:
    covered_s = dip.end_s - dip.start_s
    duration_s = float(max(covered_s, MIN_EVENT_S))
    return Event(
        max(0.0, dip.start_s - (duration_s - covered_s) / 2),
        duration_s,
        "apnea" if dip.flagged and reason in ("silence", "deep_fall") else "hypopnea",
        reason=reason,
        fall_db=float(round(dip.fall_db)),
    )

"""Turns placed marks into a timeline. A mark that is left out is counted, never lost unseen."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from sicrnn.edge.recording.part import MAX_DURATION_S, Warn
from sicrnn.edge.recording.start import Start
from sicrnn.train.data.scoring.marks import EPOCH_S, Mark, Scoring
from sicrnn.train.data.scoring.placement import Placed, is_of_same_study, misfit, origin_s, place
from sicrnn.train.data.scoring.vocabulary import (
    event_kind,
    is_harmless,
    is_snore,
    is_unstaged,
    sleep_stage,
)
from sicrnn.train.data.timeline import ScoredEvent, Stage, Timeline

__all__ = ["event_kind", "has_events", "has_stages", "stage_runs", "to_timeline"]

# The longest of PSG-Audio's events lasts 128.5 s. Much more is a mistake of units or columns.
MAX_EVENT_S = 600
MAX_LABELS = 2000
_LISTED_LABELS = 40


def has_events(scoring: Scoring) -> bool:
    """Whether any mark is an apnea or a hypopnea."""
    return any(map(event_kind, _labels(scoring)))


def has_stages(scoring: Scoring) -> bool:
    """Whether any mark is a sleep stage."""
    return any(map(sleep_stage, _labels(scoring)))


def to_timeline(
    scoring: Scoring, start: Start | None, duration_s: float, warn: Warn, note: Warn
) -> tuple[Timeline, bool]:
    """The scoring in seconds of a sound, and whether a clock placed it.

    What a clock put outside the sound is still there, for the caller to count.
    """
    labels = _labels(scoring)
    for mark in scoring.marks:
        if fault := _fault(mark):
            raise scoring.error(fault, mark)
    if is_of_same_study(scoring, start, duration_s):
        warn(
            f"{scoring.path}: its start does not fit the sound's, {start}; they are equally long, "
            "so they were taken to start together"
        )
        scoring = replace(scoring, origin=None)
    placed, by_clock = place(scoring, start, duration_s, warn)
    overlaps = (-(mark.duration_s or 0) <= time_s < duration_s for time_s, mark in placed)
    if start and by_clock and placed and not any(overlaps):
        raise misfit(scoring, placed, start, duration_s)
    _report_others(scoring, labels, warn, note)
    events, instants = set(), Counter[str]()
    for time_s, mark in placed:
        if (kind := event_kind(mark.label)) and mark.duration_s:
            events.add(ScoredEvent(time_s, mark.duration_s, kind))
        elif kind:
            instants[mark.label] += 1
    if instants and not events:
        raise scoring.error(f"none of its events has a length: {_listing(instants)}")
    if instants:
        warn(f"{scoring.path}: left out because they have no length: {_listing(instants)}")
    for doubt in scoring.doubts:
        warn(f"{scoring.path}: {doubt}")
    snores = set(filter(is_snore, labels))
    snoring = [_span(time_s, mark.duration_s) for time_s, mark in placed if mark.label in snores]
    stages = stage_runs(placed)
    shift_s = origin_s(scoring, start, duration_s)
    timeline = Timeline(
        duration_s,
        tuple(sorted(events, key=lambda event: (event.start_s, event.duration_s, event.kind))),
        tuple(replace(fall, start_s=fall.start_s + shift_s) for fall in scoring.desaturations),
        tuple(sorted(span for span in snoring if span[0] < span[1])),
        tuple((first_s, last_s) for first_s, last_s, stage in stages if stage == "wake"),
        tuple(scoring.segments),
        tuple(stages),
    )
    return timeline, by_clock


def _labels(scoring: Scoring) -> Counter[str]:
    labels = Counter(mark.label for mark in scoring.marks)
    if len(labels) > MAX_LABELS:
        raise scoring.error(f"too many different labels (the limit is {MAX_LABELS:,})")
    return labels


def _fault(mark: Mark) -> str | None:
    length_s = mark.duration_s
    if isinstance(mark.start, float | int):
        least_s = 0 if event_kind(mark.label) else -MAX_DURATION_S
        if not least_s <= mark.start <= MAX_DURATION_S:
            return f"an event starts at {mark.start:g} s; times are seconds from the start"
    if not event_kind(mark.label):
        return None if math.isfinite(length_s or 0) else f"{mark.label[:40]!r} never ends"
    if length_s is None:
        return f"{mark.label[:40]!r} has no duration"
    if not 0 <= length_s <= MAX_EVENT_S:
        return f"{mark.label[:40]!r} lasts {length_s:g} s; the limit is {MAX_EVENT_S} s"
    return None


def _report_others(scoring: Scoring, labels: Counter[str], warn: Warn, note: Warn) -> None:
    harmless, unknown = Counter[str](), Counter[str]()
    for label, count in labels.items():
        if not (event_kind(label) or sleep_stage(label) or is_snore(label)):
            (harmless if is_harmless(label) else unknown)[label] = count
    if unknown and not has_events(scoring) and scoring.scores_breathing:
        raise scoring.error(
            f"has no apnea or hypopnea annotations, only {_listing(unknown)}; rename those that "
            "are, or for a night without any, give a CSV file with no such rows"
        )
    if unknown:
        warn(f"{scoring.path}: unknown labels, not counted as events: {_listing(unknown)}")
    if harmless:
        note(f"not apneas or hypopneas: {_listing(harmless)}")


def _listing(labels: Counter[str]) -> str:
    shown = [f"{label[:40]!r} ({count})" for label, count in labels.most_common(_LISTED_LABELS)]
    more = len(labels) - len(shown)
    return ", ".join(shown) + (f" and {more} other labels" if more else "")


def _span(time_s: float, length_s: float | None) -> tuple[float, float]:
    return max(0.0, time_s), max(0.0, round(time_s + (length_s or 0), 6))


def stage_runs(placed: Placed) -> Sequence[tuple[float, float, Stage]]:
    """Runs of one stage. A mark without a length lasts until the next."""
    unstaged = set(filter(is_unstaged, {mark.label for _, mark in placed}))
    marks = [pair for pair in placed if sleep_stage(pair[1].label) or pair[1].label in unstaged]
    marks.sort(key=lambda pair: pair[0])
    runs: list[tuple[float, float, Stage]] = []
    for i, (time_s, mark) in enumerate(marks):
        until_s = marks[i + 1][0] - time_s if i + 1 < len(marks) else EPOCH_S
        first_s, last_s = _span(time_s, mark.duration_s or until_s)
        if not (stage := sleep_stage(mark.label)) or last_s <= first_s:
            continue
        if runs and runs[-1][2] == stage and first_s <= runs[-1][1]:
            runs[-1] = runs[-1][0], max(last_s, runs[-1][1]), stage
        else:
            runs.append((first_s, last_s, stage))
    return runs

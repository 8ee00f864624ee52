"""One night: what the device would publish, set against its scoring."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sicrnn.edge.arrays import Array
from sicrnn.edge.errors import InputError
from sicrnn.edge.events.counting.decoder import CountingDecoder
from sicrnn.edge.events.stage import EventStage
from sicrnn.edge.features.analyzer import Windows
from sicrnn.edge.features.frontend import Frontend
from sicrnn.edge.inference.detector import Detector
from sicrnn.edge.records import HOUR_S, WINDOW_S, Event, Night, Record, Result, Window
from sicrnn.train.data.labels import APNEA, LEFT_OUT, NORMAL, LabelRule
from sicrnn.train.data.store import NightInfo, Store, StoredNight
from sicrnn.train.data.timeline import ScoredEvent, Timeline

# Published scores have four decimals, so a histogram with this many steps loses nothing.
SCORE_STEPS = 10_000


@dataclass(frozen=True)
class WindowCounts:
    """A night's windows under one rule. The first axis is the label: `NORMAL` or `APNEA`."""

    flags: Array  # (2, 3): clear, flagged and unscored
    scores: Array  # (2, SCORE_STEPS + 1)
    left_out: int


@dataclass(frozen=True)
class Outcome:
    """All that the figures need of one night."""

    info: NightInfo
    night: Night
    unscored_s: Counter[str]
    windows: Mapping[str, WindowCounts]
    scored: Sequence[tuple[ScoredEvent, bool]]  # each with whether it was found
    found: Sequence[tuple[Event, bool]]  # each with whether it was scored
    missed_unscored: int  # missed events that touch unscored time
    recorded_ahi: float | None
    sleep_ahi: float | None  # None unless sleep was staged


def check_frontend(detector: Detector, store: Store) -> None:
    """Refuse data that was prepared for another model. Spare upper bands do no harm."""
    wanted, stored = detector.frontend, store.frontend
    if not stored.feeds(wanted):
        raise InputError(
            f"{store.folder}: prepared with {_describe(stored)}, but {detector.name} needs "
            f"{_describe(wanted.analyzed)}; prepare the data again with --model"
        )


def _describe(frontend: Frontend) -> str:
    return (
        f"{frontend.bands} {frontend.scale!r} bands and {frontend.frames} frames "
        f"at {frontend.rate_hz} Hz"
    )


def score_night(
    detector: Detector,
    night: StoredNight,
    threshold: float | None = None,
    votes: list[tuple[float, float]] | None = None,
    oximeter: bool = True,
) -> Result:
    """The records that a device would publish for a stored night.

    With an event counter, each valid hop's start and mean vote are added to `votes`.
    """
    check_frontend(detector, Store(night.folder.parent))
    stage = EventStage(detector, threshold)
    if isinstance(stage.decoder, CountingDecoder):
        stage.decoder.votes = votes
    for time_s, percent in enumerate(night.spo2.tolist() if oximeter else []):
        stage.oximetry.add(time_s, percent)
    records: list[Record] = []
    for batch in night.batches():
        features = np.ascontiguousarray(batch.features[..., : detector.frontend.bands])
        records += stage.push(Windows(features, batch.measures))
    return Result.collect(records + stage.finish())


def compare(info: NightInfo, result: Result, rules: Mapping[str, LabelRule]) -> Outcome:
    """Count agreements. Scored events that start after the sound has ended are ignored."""
    end_s = min(result.night.duration_s, info.timeline.duration_s)
    scored = sorted((e for e in info.timeline.events if e.start_s < end_s), key=lambda e: e.start_s)
    pairs = match_events(scored, result.events)
    hits, matched = {i for i, _ in pairs}, {j for _, j in pairs}
    unscored = np.array([window.quality != "ok" for window in result.windows])
    missed = (event for i, event in enumerate(scored) if i not in hits)
    spans = (slice(int(e.start_s // WINDOW_S), int(-(-e.end_s // WINDOW_S))) for e in missed)
    recorded_s, asleep_s = _reference_time_s(info.timeline, result.windows, end_s)
    staged = info.timeline.staged_spans
    in_staged = sum(any(a <= event.start_s < b for a, b in staged) for event in scored)
    return Outcome(
        info,
        result.night,
        Counter(w.quality for w in result.windows if w.quality != "ok" for _ in range(WINDOW_S)),
        {key: _count(result.windows, info.timeline, rule) for key, rule in rules.items()},
        [(event, i in hits) for i, event in enumerate(scored)],
        [(event, j in matched) for j, event in enumerate(result.events)],
        sum(bool(unscored[span].any()) for span in spans),
        len(scored) * HOUR_S / recorded_s if recorded_s else None,
        in_staged * HOUR_S / asleep_s if asleep_s else None,
    )


def match_events(scored: Sequence[ScoredEvent], found: Sequence[Event]) -> list[tuple[int, int]]:
    """As many one-to-one overlapping pairs as there can be, as positions. `found` is in order."""
    starts = np.array([event.start_s for event in scored])
    ends = np.array([event.end_s for event in scored])
    free = np.ones(len(scored), bool)
    pairs = []
    for j, event in enumerate(found):
        overlaps = (starts < event.start_s + event.duration_s) & (ends > event.start_s)
        if len(candidates := np.flatnonzero(free & overlaps)):
            # The one that ends first is the least use to later events.
            i = int(candidates[ends[candidates].argmin()])
            free[i] = False
            pairs.append((i, j))
    return pairs


def _count(windows: Sequence[Window], timeline: Timeline, rule: LabelRule) -> WindowCounts:
    labels = rule.apply(timeline, np.array([window.start_s for window in windows]))
    answers = np.array([2 if window.apnea is None else int(window.apnea) for window in windows])
    steps = np.array([round((window.score or 0) * SCORE_STEPS) for window in windows])
    classes = [labels == NORMAL, labels == APNEA]
    return WindowCounts(
        np.array([np.bincount(answers[c], minlength=3) for c in classes]),
        np.array(
            [np.bincount(steps[c & (answers < 2)], minlength=SCORE_STEPS + 1) for c in classes],
            np.int32,
        ),
        int((labels == LEFT_OUT).sum()),
    )


def _reference_time_s(
    timeline: Timeline, windows: Sequence[Window], end_s: float
) -> tuple[int, int]:
    """Seconds that were recorded, and those of them that were staged as sleep."""
    present = [not timeline.segments and window.quality != "gap" for window in windows]
    recorded = np.repeat(present, WINDOW_S)[: round(end_s)]
    for first_s, last_s in timeline.segments:
        recorded[round(first_s) : round(last_s)] = True
    asleep = np.zeros_like(recorded)
    for first_s, last_s in timeline.staged_spans:
        asleep[round(first_s) : round(last_s)] = True
    for first_s, last_s in timeline.wake:
        asleep[round(first_s) : round(last_s)] = False
    return int(recorded.sum()), int((asleep & recorded).sum())

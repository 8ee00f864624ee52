"""Timelines to compose over: made up, thinned from a real one, or cut from one. And their SpO2."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from sicrnn.edge.arrays import Array
from sicrnn.edge.records import HOUR_S
from sicrnn.train.data.timeline import EventKind, ScoredDesaturation, ScoredEvent, Timeline
from sicrnn.train.simulate import dsp

MAX_AHI = 100
_LEAD_S = 40
_MIN_GAP_S = 12
_MISSED_FALL_SHARE = 0.1
# About their shares in PSG-Audio.
_KINDS: dict[EventKind, float] = {
    "obstructive": 0.59,
    "hypopnea": 0.24,
    "mixed": 0.13,
    "central": 0.04,
}


def invented(rng: Generator, duration_s: float, ahi: float) -> Timeline:
    """A night with `ahi` events an hour, in clusters, as far as they fit."""
    lengths = (10 + rng.gamma(1.2, 6, round(ahi * duration_s / HOUR_S))).clip(max=90).round(1)
    lengths = lengths[np.cumsum(lengths + _MIN_GAP_S) <= duration_s - _LEAD_S]
    spare_s = max(0, duration_s - _LEAD_S - (lengths + _MIN_GAP_S).sum())
    gaps = spare_s * rng.dirichlet(np.full(len(lengths) + 1, 0.8))
    events, falls, time_s = [], [], float(_LEAD_S)
    for length_s, gap_s in zip(lengths.tolist(), gaps.tolist(), strict=False):
        time_s += gap_s
        kind = list(_KINDS)[rng.choice(len(_KINDS), p=list(_KINDS.values()))]
        events.append(ScoredEvent(round(time_s, 1), length_s, kind))
        points = round(3 + length_s * rng.uniform(0, 0.25))
        falls.append(ScoredDesaturation(time_s + 16, length_s, 96, 96 - points))
        time_s += length_s + _MIN_GAP_S
    return Timeline(duration_s, tuple(events), tuple(falls))


def thinned(rng: Generator, timeline: Timeline, ahi: float) -> Timeline:
    """A milder night: events are removed at random, with their desaturations and snores."""
    count = min(len(timeline.events), round(ahi * timeline.duration_s / HOUR_S))
    kept = sorted(rng.choice(len(timeline.events), count, replace=False))
    events = tuple(timeline.events[index] for index in kept)
    falls = tuple(
        fall
        for fall in timeline.desaturations
        if any(event.start_s <= fall.start_s <= event.end_s + 20 for event in events)
    )
    # Snoring stops for every event, so the holes in it would still mark the removed ones.
    snoring = tuple(
        (first_s, last_s)
        for first_s, last_s in timeline.snoring
        if any(event.start_s - 30 <= last_s and first_s <= event.end_s + 30 for event in events)
    )
    return replace(timeline, events=events, desaturations=falls, snoring=snoring)


def excerpt(timeline: Timeline, start_s: float, duration_s: float) -> Timeline:
    """A part of a night, with its own start as time zero."""

    def clipped(first_s: float, last_s: float) -> list[tuple[float, float]]:
        span = max(0.0, first_s - start_s), min(duration_s, last_s - start_s)
        return [span] if span[0] < span[1] else []

    return Timeline(
        duration_s,
        tuple(
            ScoredEvent(first_s, last_s - first_s, event.kind)
            for event in timeline.events
            for first_s, last_s in clipped(event.start_s, event.end_s)
        ),
        tuple(
            replace(fall, start_s=fall.start_s - start_s)
            for fall in timeline.desaturations
            if 0 <= fall.start_s - start_s < duration_s
        ),
        tuple(part for span in timeline.snoring for part in clipped(*span)),
        tuple(part for span in timeline.wake for part in clipped(*span)),
        stages=tuple(
            (*part, stage)
            for first_s, last_s, stage in timeline.stages
            for part in clipped(first_s, last_s)
        ),
    )


def saturation(rng: Generator, timeline: Timeline) -> Array:
    """One whole-percent SpO2 reading a second that follows the scored desaturations.

    The night's oximeter answers up to 12 s later than the scored one did, and misses some falls.
    """
    seconds = np.arange(int(timeline.duration_s))
    falls = [fall for fall in timeline.desaturations if 50 <= fall.nadir < fall.before]
    resting = float(np.median([fall.before for fall in falls])) if falls else 96.0
    drop = np.zeros(len(seconds))
    late_s = rng.uniform(0, 12)
    for fall in falls:
        if rng.random() < _MISSED_FALL_SHARE:
            continue
        knots = fall.start_s + late_s + np.array([0, fall.duration_s, fall.duration_s + 12])
        near = slice(int(knots[0]), int(knots[2]) + 1)
        shape = np.interp(seconds[near], knots, [0, fall.before - fall.nadir, 0])
        drop[near] = np.maximum(drop[near], shape)
    readings: Array = np.rint(resting - drop + 0.35 * dsp.wander(rng, len(seconds), 40))
    return readings.clip(50, 100)

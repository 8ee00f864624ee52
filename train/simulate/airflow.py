"""Tracheal sound that follows a real night's airflow, with that night's SpO2 and scoring."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import edfio
import numpy as np
from numpy.random import Generator

from sicrnn.edge.arrays import Array
from sicrnn.edge.errors import InputError
from sicrnn.edge.records import VALID_PERCENT
from sicrnn.train.data.scoring.annotations import stage_runs
from sicrnn.train.data.scoring.marks import Mark
from sicrnn.train.data.scoring.vocabulary import event_kind, is_unstaged, sleep_stage
from sicrnn.train.data.timeline import ScoredEvent, Stage, Timeline
from sicrnn.train.simulate import dsp
from sicrnn.train.simulate.dsp import RATE_HZ, amplitude
from sicrnn.train.simulate.rendered import BLOCK_S, RenderedNight

# A breath's spectrum: the corners below and above it, in Hz.
TRACHEAS = {"usual": (100, 800), "dull": (60, 400), "bright": (200, 1600)}
HUM_DB = 20.0  # above the hiss
# An ordinary breath lies this far below full scale, which leaves room for gasps.
_HEADROOM_DB = 45.0
_BREATH_S = 5  # any stretch this long holds a breath's peak
_NOISE_SAMPLES = 1 << 20
_ENVELOPE_HZ = 100


@dataclass(frozen=True)
class Acoustics:
    """How airflow becomes sound."""

    flow_power: float = 1.66  # the amplitude grows as airflow to this power
    breath_db: float = 30.0  # of an ordinary breath's peak, above the hiss
    trachea: str = "usual"

    def __post_init__(self) -> None:
        if not (0.5 <= self.flow_power <= 4 and 0 <= self.breath_db <= 60):
            raise InputError("the flow's power must be 0.5 to 4, and the breaths' level 0 to 60 dB")


@dataclass(frozen=True)
class AirflowNight(RenderedNight):
    """Noise with a trachea's spectrum, whose amplitude follows the airflow, over hiss and hum."""

    timeline: Timeline  # where sleep was staged, all other time is `wake`
    flow: Array  # its size, as a share of an ordinary breath's peak
    flow_hz: float
    readings: Array
    stages: tuple[tuple[float, float, str], ...]  # start, duration and label
    acoustics: Acoustics
    seed: int = 0
    rate_hz: int = RATE_HZ
    spo2: bool = True

    def saturation(self) -> Array:
        """The night's own SpO2."""
        return self.readings

    def _render(self) -> Iterator[Array]:
        rng, acoustics = np.random.default_rng(self.seed), self.acoustics
        low_hz, high_hz = TRACHEAS[acoustics.trachea]
        breath = _noise(rng, dsp.high_pass(low_hz, 2) * dsp.low_pass(high_hz, 3))
        hiss = dsp.noise(rng, _NOISE_SAMPLES)
        hum = dsp.hum(BLOCK_S * RATE_HZ, RATE_HZ, 50) * np.float32(amplitude(HUM_DB))
        gain = np.float32(amplitude(-_HEADROOM_DB - acoustics.breath_db))
        total, held = round(self.timeline.duration_s * RATE_HZ), RATE_HZ // _ENVELOPE_HZ
        for first in range(0, total, len(hum)):
            size = min(len(hum), total - first)
            places = np.arange(first, first + size, held) * (self.flow_hz / RATE_HZ)
            near = np.arange(int(places[0]), min(len(self.flow), int(places[-1]) + 2))
            envelope = np.interp(places, near, self.flow[near]) ** acoustics.flow_power
            loudness = (envelope * amplitude(acoustics.breath_db)).astype(np.float32).repeat(held)
            one, other = rng.integers(_NOISE_SAMPLES - size, size=2)
            sound = loudness[:size] * breath[one:][:size] + hiss[other:][:size] + hum[:size]
            yield (sound * gain).clip(-1, 1)


def _noise(rng: Generator, response: Array) -> Array:
    coloured = dsp.Filter(response)(dsp.noise(rng, _NOISE_SAMPLES))
    unit: Array = coloured / coloured.std()
    return unit


def read_airflow(path: Path, acoustics: Acoustics) -> AirflowNight:
    """The night of an EDF file that holds airflow, and perhaps SpO2, events and sleep stages."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            edf = edfio.read_edf(path)
            annotations, continuous = edf.annotations, edf.is_continuous
    except (ValueError, IndexError, ArithmeticError, UnboundLocalError) as error:
        raise InputError(f"{path}: not a readable EDF file ({error})") from error
    if not continuous:
        raise InputError(f"{path}: has breaks; export one unbroken stretch of it")
    flow = _signal(edf, "flow|nasal|cannula")
    if flow is None:
        raise InputError(f"{path}: none of its signals is called airflow: {', '.join(edf.labels)}")
    size, span = np.abs(flow.data - flow.data.mean()), round(_BREATH_S * flow.sampling_frequency)
    peaks = size[: len(size) // max(1, span) * span].reshape(-1, max(1, span)).max(axis=1)
    if not len(peaks) or not np.median(peaks) > 0:
        raise InputError(f"{path}: {flow.label} holds no breathing")
    spans = [(a.onset, a.duration or 0.0, a.text) for a in annotations]
    events = [ScoredEvent(at, s, kind) for at, s, text in spans if s and (kind := event_kind(text))]
    stages = tuple(span for span in spans if sleep_stage(span[2]) or is_unstaged(span[2]))
    runs = tuple(stage_runs([(span[0], Mark(*span)) for span in stages]))
    wake = _not_asleep(runs, edf.duration)
    timeline = Timeline(edf.duration, tuple(events), wake=wake, stages=runs)
    readings = _readings(_signal(edf, "s[pa]o2"))
    shares = size / np.median(peaks)
    return AirflowNight(timeline, shares, flow.sampling_frequency, readings, stages, acoustics)


def _signal(edf: edfio.Edf, pattern: str) -> edfio.EdfSignal | None:
    return next((s for s in edf.signals if re.search(pattern, s.label, re.I)), None)


def _readings(signal: edfio.EdfSignal | None) -> Array:
    if signal is None:
        return np.zeros(0)
    places = np.arange(0, len(signal.data), signal.sampling_frequency).astype(int)
    percent = signal.data[places].round(1)
    return np.where((percent >= VALID_PERCENT[0]) & (percent <= VALID_PERCENT[1]), percent, 0)


def _not_asleep(
    runs: tuple[tuple[float, float, Stage], ...], duration_s: float
) -> tuple[tuple[float, float], ...]:
    if not runs:
        return ()
    asleep = [(first_s, last_s) for first_s, last_s, stage in runs if stage != "wake"]
    if not asleep:  # only wake is marked, so the rest is sleep
        return tuple((first_s, last_s) for first_s, last_s, _ in runs)
    edges = [0.0, *(edge for span in asleep for edge in span), duration_s]
    return tuple((a, b) for a, b in zip(edges[::2], edges[1::2], strict=True) if a < b)

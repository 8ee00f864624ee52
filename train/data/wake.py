"""Scored sleep stages to window labels, for the sleep-wake recipe."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sicrnn.edge.arrays import Array
from sicrnn.edge.errors import InputError
from sicrnn.edge.records import WINDOW_S
from sicrnn.train.data.labels import LEFT_OUT, LabelRule
from sicrnn.train.data.store import StoredNight
from sicrnn.train.data.timeline import Timeline

SLEEP, WAKE = 0, 1


@dataclass(frozen=True)
class WakeRule(LabelRule):
    """A window is positive if it lies wholly in wake, and negative if wholly in sleep."""

    classes: ClassVar[tuple[str, str]] = ("sleep", "wake")

    def __str__(self) -> str:
        return "staged nights only"

    def apply(self, timeline: Timeline, starts_s: Array) -> Array:
        """`SLEEP`, `WAKE` or `LEFT_OUT` for the windows that begin at the sorted `starts_s`."""
        seconds = np.full(int(starts_s.max(initial=0)) + WINDOW_S, LEFT_OUT, np.int8)
        for label, spans in ((SLEEP, timeline.staged_spans), (WAKE, timeline.wake)):
            for span in spans:
                first, last = np.rint(np.clip(span, 0, len(seconds))).astype(int)
                seconds[first:last] = label
        windows = seconds[starts_s.astype(int)[:, None] + np.arange(WINDOW_S)]
        labels: Array = np.where(np.ptp(windows, axis=1) == 0, windows[:, 0], LEFT_OUT)
        return labels.astype(np.int8)


def staged(nights: list[StoredNight], where: str) -> list[StoredNight]:
    """The nights whose sleep was scored, of which there must be one."""
    if kept := [night for night in nights if night.info.timeline.staged]:
        return kept
    raise InputError(
        f"{where} has no night with sleep stages; prepare nights whose scoring has them, "
        "such as PSG-Audio's"
    )

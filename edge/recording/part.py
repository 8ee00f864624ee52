"""What the reader of every format gives: one file's sound as a stream of blocks."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Literal

from sicrnn.edge.arrays import Array
from sicrnn.edge.records import HOP_S, VALID_PERCENT

BLOCK_S = 64
BLOCK_SAMPLES = 1 << 20
MAX_CHANNELS = 64
MAX_DURATION_S = 31 * 86400
# Time in one file in which nothing was recorded. More than this is a wrong clock.
MAX_GAPS_S = 48 * 3600

CUT_SHORT = "cut short or damaged"

Warn = Callable[[str], None]
StartSource = Literal["edf", "bwf", "name", "option"]


@dataclass(frozen=True)
class Block:
    """A stretch of a recording, after `gap_s` seconds in which nothing was recorded."""

    # Mono at the recording's rate, as float32 with full scale at 1. A reader may give one channel
    # as int16, which `Recording.blocks` converts.
    samples: Array
    gap_s: float = 0.0
    spo2: Sequence[tuple[float, float]] = ()  # (seconds from the recording's start, percent)
    pulse: Sequence[tuple[float, float]] = ()  # (the time of one of `spo2`, beats a minute)


@dataclass(frozen=True)
class Part:
    """The chosen channel of one file. Its blocks count time from the file's own start."""

    path: Path
    rate_hz: float
    duration_s: float | None
    blocks: Callable[[], Iterator[Block]]
    channel: str | None = None  # where there was a choice
    clock: datetime | None = None  # its start by the recorder's clock, which has no time zone
    dated: bool = False  # the clock's date is real, not an anonymiser's
    clock_source: StartSource = "edf"
    has_oximeter: bool = False  # so SpO2 is expected of it


@dataclass(frozen=True)
class Sound:
    """An audio file before its channel is chosen."""

    path: Path
    rate_hz: int
    channels: int
    duration_s: float | None
    # Takes a channel's position, or a slice for blocks of shape (frames, channels).
    blocks: Callable[[int | slice], Iterator[Block]]


def is_edf(path: Path) -> bool:
    """Whether a file begins as EDF or BDF does."""
    with path.open("rb") as file:
        return file.read(8) in (b"0       ", b"0\0\0\0\0\0\0\0", b"\xffBIOSEMI")


def block_frames(rate_hz: float, channels: int = 1) -> int:
    """Frames to read at once: whole hops where they fit, which the analyser need not copy."""
    hop = max(1, round(HOP_S * rate_hz))
    most = BLOCK_SAMPLES // channels
    return min(BLOCK_S // HOP_S, most // hop) * hop or most


def duration_text(seconds: float) -> str:
    """A length of time for a message, such as 7:59:06."""
    minutes, second = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{second:02}"


def cut_short(path: Path, found_s: float, promised_s: float) -> str:
    """The warning for a file that holds less than its header says."""
    return (
        f"{path}: {CUT_SHORT}; only {duration_text(found_s)} of the "
        f"{duration_text(promised_s)} in its header could be read"
    )


def check_spo2(path: Path, valid_s: float, sound_s: float, warn: Warn) -> None:
    """Warn if an oximeter's valid readings leave most of the sound without one."""
    if not valid_s:
        low, high = VALID_PERCENT
        warn(f"{path}: has no SpO2 from {low:g} to {high:g}% during the sound, so none is usable")
    elif sound_s - valid_s > max(sound_s / 2, 30):
        warn(
            f"{path}: its SpO2 is sparse, with usable readings for only {duration_text(valid_s)} "
            f"of the sound's {duration_text(sound_s)}"
        )


def unfinished(path: Path, found_s: float) -> str:
    """The warning for a header that a killed recorder left behind."""
    return f"{path}: its header was never finished; read to its end ({duration_text(found_s)})"

"""When a sound began: from its file's header, from its name, or as the user says."""

from __future__ import annotations

import re
import struct
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from pathlib import Path

from sicrnn.edge.errors import InputError
from sicrnn.edge.recording.part import StartSource
from sicrnn.edge.recording.wav import MAX_CHUNKS, SIGNATURES

START_HELP = "when the sound began, as 2026-03-14T23:59:30, where its file does not say or is wrong"
_SOURCES = {"edf": "its EDF header", "bwf": "its BWF header", "name": "its name"}
_NO_DATE = date(1985, 1, 1)  # as in an anonymised EDF file
_STAMP = re.compile(
    r"(?<!\d)(19[89]\d|20\d\d)[-_.:/ ]?(\d\d)[-_.:/ ]?(\d\d)(?:[-_T ]{0,3}| at )"
    r"(\d\d|\d(?=\.))[-_.:h ]?(\d\d)[-_.:m ]?(\d\d)(?:\d{3})?(?!\d)"
    r"(?:\s?([AP]M)\b|(Z)(?![a-z]))?",
    re.IGNORECASE,
)
_BEXT_CLOCK = slice(320, 338)


@dataclass(frozen=True)
class Start:
    """When a sound began, on this computer's clock and without a time zone."""

    clock: datetime
    source: StartSource
    dated: bool = True  # if not, only the time of day is real

    def __str__(self) -> str:
        form = "%Y-%m-%d %H:%M:%S" if self.dated else "%H:%M:%S"
        return f"{self.clock:{form}} (from {_SOURCES.get(self.source, '--start')})"


def given_start(value: str | datetime) -> Start:
    """The value of `--start`: a date and time, or a time of day alone."""
    if isinstance(value, datetime):
        return Start(value.astimezone().replace(tzinfo=None) if value.tzinfo else value, "option")
    from sicrnn.edge.recording.clock_text import parse_clock

    advice = "write it as 2026-03-14T23:59:30"
    try:
        clock = parse_clock(value)
    except ValueError as error:
        raise InputError(f"--start {value[:40]!r} {error}; {advice}") from None
    if len(clock.dates) > 1:
        either = " or ".join(map(str, clock.dates))
        raise InputError(f"--start {value!r} could be on {either}; {advice}")
    if clock.dates:
        return Start(clock.moments()[0], "option")
    if clock.utc_offset_s is not None:
        raise InputError(f"--start {value!r} has a time zone but no date; {advice}")
    midnight = datetime.combine(_NO_DATE, time.min)
    return Start(midnight + timedelta(seconds=clock.time_s), "option", dated=False)


def audio_start(path: Path) -> Start | None:
    """An audio file's own start. A phone's `creation_time` is not used: it may be the end."""
    return _bwf_start(path) or name_start(path)


def name_start(path: Path) -> Start | None:
    """A date and time in a file's name, year first: 20260314_235930, 2026-03-14 23.59.30."""
    clock = _stamp(path.stem)
    return Start(clock, "name") if clock else None


def _bwf_start(path: Path) -> Start | None:
    with path.open("rb") as file:
        head = file.read(12)
        if head[:4] not in SIGNATURES:
            return None
        for _ in range(MAX_CHUNKS):
            if len(chunk := file.read(8)) < 8:
                break
            name, size = struct.unpack(">4sI" if head[:4] == b"RIFX" else "<4sI", chunk)
            if name == b"bext":
                clock = _stamp(file.read(min(size, _BEXT_CLOCK.stop))[_BEXT_CLOCK].decode("latin1"))
                return Start(clock, "bwf") if clock else None
            file.seek(size + size % 2, 1)
    return None


def _stamp(text: str) -> datetime | None:
    if not (match := _STAMP.search(text)):
        return None
    # Its patterns take 4% of a short recording's time to compile.
    from sicrnn.edge.recording.clock_text import parse_clock

    year, month, day, hour, minute, second, half, zone = match.groups("")
    try:
        clock = parse_clock(f"{year}-{month}-{day} {hour}:{minute}:{second}{half}{zone}")
    except ValueError:
        return None
    return clock.moments()[0]

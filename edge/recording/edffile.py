"""The EDF and BDF container: header, samples and annotations, read leniently and piece by piece.

edfio maps or loads the whole file, and reads a discontinuous one as if it had no breaks.
"""

from __future__ import annotations

import io
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from pathlib import Path

import numpy as np

from sicrnn.edge.arrays import Array
from sicrnn.edge.errors import InputError
from sicrnn.edge.recording import part, pcm
from sicrnn.edge.recording.part import Warn

MAX_ANNOTATION_SAMPLES = 1 << 22
# Writers round a record's onset; a smaller step than this is not a break.
ONSET_TOLERANCE_S = 0.01
# Below this, reading the other signals too is quicker than skipping them.
_SMALL_RECORD_BYTES = 8192
_SIGNAL_FIELDS = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)
_ANNOTATION = re.compile(rb"([+-]\d+(?:\.\d*)?)(?:\x15(\d+(?:\.\d*)?)?)?\x14([^\0]*)")


@dataclass(frozen=True)
class Signal:
    """One signal. Ranges are (minimum, maximum), and NaN where the header's are unreadable."""

    number: int  # from 1
    label: str
    samples: int  # in each record
    offset: int  # bytes from the start of a record
    physical: tuple[float, float]
    digital: tuple[float, float]

    @property
    def is_annotation(self) -> bool:
        """Whether it holds text instead of samples."""
        return self.label.lower() in ("edf annotations", "bdf annotations")


@dataclass(frozen=True)
class Run:
    """Records without a break between them."""

    start_s: float  # from the first record
    first: int
    count: int


@dataclass(frozen=True)
class Annotation:
    """An EDF+ annotation, timed from the file's first sample."""

    start_s: float
    duration_s: float | None
    text: str


@dataclass(frozen=True)
class EdfFile:
    """A file whose header has been read."""

    path: Path
    width: int  # bytes in a sample
    signals: tuple[Signal, ...]
    records: int
    record_s: float
    discontinuous: bool
    header_clock: datetime | None
    dated: bool

    @cached_property
    def record_bytes(self) -> int:
        """The size of one record."""
        return self.width * sum(signal.samples for signal in self.signals)

    @property
    def clock(self) -> datetime | None:
        """When the first sample was taken, by the recorder's clock."""
        return self.header_clock and self.header_clock + timedelta(seconds=self._first_onset_s)

    @property
    def duration_s(self) -> float:
        """From the first sample to the last, breaks included."""
        return self.runs[-1].start_s + self.runs[-1].count * self.record_s

    def rate_hz(self, signal: Signal) -> float:
        """A signal's sampling rate."""
        return round(signal.samples / self.record_s, 6) if self.record_s else 0.0

    def digital(self, file: io.BufferedReader, signal: Signal, first: int, count: int) -> Array:
        """`count` of a signal's stored integers, from its sample `first`."""
        return pcm.integers(self._bytes(file, signal, first, count), self.width)

    @cached_property
    def runs(self) -> list[Run]:
        """The unbroken stretches. Only EDF+D has more than one."""
        if not (self.discontinuous and self._texts):
            return [Run(0.0, 0, self.records)]
        starts = [(0.0, 0)]
        for record, text in enumerate(self._record_texts(self._texts[0])):
            if not (match := _ANNOTATION.match(text)):
                raise InputError(f"{self.path}: discontinuous, and record {record + 1} has no time")
            onset_s = float(match[1]) - self._first_onset_s
            late_s = onset_s - starts[-1][0] - (record - starts[-1][1]) * self.record_s
            if late_s < -max(ONSET_TOLERANCE_S, self.record_s / 2):
                raise InputError(f"{self.path}: time runs backwards at record {record + 1}")
            if onset_s - record * self.record_s > part.MAX_GAPS_S:
                hours = part.MAX_GAPS_S // 3600
                raise InputError(f"{self.path}: its breaks add up to more than {hours} hours")
            if late_s > ONSET_TOLERANCE_S:
                starts.append((onset_s, record))
        ends = [*(first for _, first in starts[1:]), self.records]
        return [Run(s, first, end - first) for (s, first), end in zip(starts, ends, strict=True)]

    def annotations(self) -> Iterator[Annotation]:
        """Every annotation, in the file's order."""
        for signal in self._texts:
            for text in self._record_texts(signal):
                for onset, duration, labels in _ANNOTATION.findall(text):
                    for label in filter(None, labels.split(b"\x14")):
                        yield Annotation(
                            float(onset) - self._first_onset_s,
                            float(duration) if duration else None,
                            label.decode(errors="replace"),
                        )

    @property
    def _texts(self) -> list[Signal]:
        return [signal for signal in self.signals if signal.is_annotation and signal.samples]

    @cached_property
    def _first_onset_s(self) -> float:
        text = next(self._record_texts(self._texts[0]), b"") if self._texts else b""
        match = _ANNOTATION.match(text)
        # Only an annotation with no text keeps time.
        onset_s = float(match[1]) if match and match[3].startswith(b"\x14") else 0.0
        if abs(onset_s) > part.MAX_DURATION_S:
            raise InputError(f"{self.path}: its first record claims to start at {onset_s:g} s")
        return onset_s

    def _record_texts(self, signal: Signal) -> Iterator[bytes]:
        if signal.samples > MAX_ANNOTATION_SAMPLES:
            raise InputError(f"{self.path}: one record's annotations are too large to read")
        with self.path.open("rb") as file:
            for record in range(self.records):
                file.seek(self._place(record) + signal.offset)
                yield file.read(signal.samples * self.width)

    def _place(self, record: int) -> int:
        return 256 * (len(self.signals) + 1) + record * self.record_bytes

    def _bytes(self, file: io.BufferedReader, signal: Signal, first: int, count: int) -> Array:
        size = signal.samples * self.width
        record, skip = divmod(first * self.width, size)
        out = np.empty(count * self.width, np.uint8)
        filled = 0
        while filled < len(out):
            left = len(out) - filled
            if self.record_bytes <= _SMALL_RECORD_BYTES:
                rows = min(-(-(skip + left) // size), 512)
                whole = np.empty((rows, self.record_bytes), np.uint8)
                pcm.read_into(file, self._place(record), whole)
                piece = whole[:, signal.offset : signal.offset + size].reshape(-1)[skip:][:left]
                out[filled : filled + len(piece)] = piece
            else:
                rows, piece = 1, out[filled : filled + size - skip]
                pcm.read_into(file, self._place(record) + signal.offset + skip, piece)
            record, skip, filled = record + rows, 0, filled + len(piece)
        return out


def open_edf(path: Path, warn: Warn) -> EdfFile:
    """Read a header. The file's size, not its header, says how many records there are."""
    with path.open("rb") as file:
        head = file.read(256).decode("latin-1").replace("\0", " ")
        width = 3 if head.startswith("\xff") else 2
        try:
            signals = _signals(file, _count(head[252:256], "number of signals"), width)
            record_s = _number(head[244:252])
            if not 0 <= record_s <= part.MAX_DURATION_S:
                raise ValueError(f"its record duration is {head[244:252].strip()!r}")
        except ValueError as error:
            raise InputError(f"{path}: a damaged EDF or BDF header: {error}") from error
        data_bytes = path.stat().st_size - file.tell()
    records = data_bytes // (width * sum(signal.samples for signal in signals))
    declared = _number(head[236:244])
    if records < declared:
        warn(part.cut_short(path, records * record_s, declared * record_s))
    elif records != declared:
        warn(part.unfinished(path, records * record_s))
    discontinuous = head[192:197] in ("EDF+D", "BDF+D")
    # Anonymisers write 1 January 1985, the earliest date that the format can hold.
    dated = not head[88:168].startswith("Startdate X") and head[168:176] != "01.01.85"
    clock = _clock(head[168:184])
    return EdfFile(path, width, signals, records, record_s, discontinuous, clock, dated)


def _signals(file: io.BufferedReader, count: int, width: int) -> tuple[Signal, ...]:
    fields = [[file.read(size) for _ in range(count)] for size in _SIGNAL_FIELDS]
    if file.tell() != 256 * (count + 1):
        raise ValueError("it is cut short")
    signals, offset = [], 0
    for number, row in enumerate(zip(*fields, strict=True), 1):
        label, _, _, *ranges, _, samples, _ = (_text(field) for field in row)
        low, high, least, most = map(_number, ranges)
        size = _count(samples, f"number of samples of {label!r}")
        signals.append(Signal(number, label, size, offset, (low, high), (least, most)))
        offset += size * width
    if not offset:
        raise ValueError("it has no signals")
    return tuple(signals)


def _text(field: bytes) -> str:
    try:
        text = field.decode()
    except UnicodeDecodeError:
        text = field.decode("latin-1")
    return "".join(c if c.isprintable() else " " for c in text).strip()


def _number(text: str) -> float:
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        return math.nan
    return value if math.isfinite(value) else math.nan


def _count(text: str, what: str) -> int:
    value = _number(text)
    if not (0 <= value < 1e8 and value.is_integer()) or "e" in text.lower():
        raise ValueError(f"its {what} is {text.strip()!r}")
    return int(value)


def _clock(text: str) -> datetime | None:
    try:
        day, month, year, hour, minute, second = (
            int(text[i : i + 2]) for i in (0, 3, 6, 8, 11, 14)
        )
        year += 1900 if year >= 85 else 2000
        return datetime(year, month, day, hour, minute, second)  # noqa: DTZ001
    except ValueError:
        return None

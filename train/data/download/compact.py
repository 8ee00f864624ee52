"""Rewrites one original part as a small EDF file: tracheal sound at 16 kHz, SpO2 and airflow."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from io import BufferedReader
from pathlib import Path

import numpy as np

from sicrnn.edge.arrays import Array
from sicrnn.edge.errors import InputError
from sicrnn.edge.features.resample import resampler
from sicrnn.edge.recording.edf import spo2_signal
from sicrnn.edge.recording.edffile import EdfFile, Signal, open_edf
from sicrnn.edge.recording.part import is_edf
from sicrnn.train.data.download.transfer import UnusableFile

RATE_HZ = 16000  # the highest that any front end reads
_BLOCK_RECORDS = 30
# The widths of a signal's header fields. The ninth is its number of samples in a record.
_FIELDS = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)
_SAMPLES_FIELD = 8


def open_original(path: Path) -> EdfFile:
    """A part whose size is exactly what its header says.

    Nothing is saved from any other: bytes lost in its middle would shift the sound after them.
    """
    if not is_edf(path):
        raise UnusableFile("corrupt: not an EDF file")
    faults: list[str] = []
    try:
        edf = open_edf(path, faults.append)
    except InputError:
        raise UnusableFile("corrupt: its header is damaged") from None
    size = 256 * (len(edf.signals) + 1) + edf.records * edf.record_bytes
    if faults or not edf.records or path.stat().st_size != size:
        raise UnusableFile("corrupt: its size is not what its header says")
    return edf


def write_compact(edf: EdfFile, draft: Path, path: Path) -> None:
    """Write `path` whole or not at all, by way of `draft`, in constant memory."""
    tracheal = next((s for s in edf.signals if s.label.lower().startswith("trach")), None)
    if not (tracheal and tracheal.samples):
        raise UnusableFile("has no Tracheal signal")
    if edf.width != 2 or edf.discontinuous or edf.record_s != 1:
        raise UnusableFile("is not unbroken 16-bit EDF in records of 1 s")
    oximeter = spo2_signal(edf)
    others = [s for s in edf.signals if s.samples and (s == oximeter or "flow" in s.label.lower())]
    samples = min(RATE_HZ, tracheal.samples)
    path.parent.mkdir(parents=True, exist_ok=True)
    with edf.path.open("rb") as file, draft.open("wb") as out:
        out.write(_header(file, len(edf.signals), [*others, tracheal], samples))
        first = 0
        for sound in _sound(edf, file, tracheal, samples):
            columns = [_records(edf, file, signal, first, len(sound)) for signal in others]
            out.write(np.hstack([*columns, sound]).astype("<i2").tobytes())
            first += len(sound)
        out.flush()
        os.fsync(out.fileno())
    draft.replace(path)


def _header(file: BufferedReader, count: int, kept: Sequence[Signal], samples: int) -> bytes:
    """The original's header with only the `kept` signals, of which the last is the sound."""
    head = bytearray(file.read(256))
    head[184:192] = b"%-8d" % (256 * (len(kept) + 1))
    head[192:236] = b" " * 44  # plain EDF, since no annotations are kept
    head[252:256] = b"%-4d" % len(kept)
    for place, width in enumerate(_FIELDS):
        original = [file.read(width) for _ in range(count)]
        values = [original[signal.number - 1] for signal in kept]
        if place == _SAMPLES_FIELD:
            values[-1] = b"%-8d" % samples
        head += b"".join(values)
    return bytes(head)


def _records(edf: EdfFile, file: BufferedReader, signal: Signal, first: int, count: int) -> Array:
    values = edf.digital(file, signal, first * signal.samples, count * signal.samples)
    return values.reshape(count, signal.samples)


def _sound(edf: EdfFile, file: BufferedReader, signal: Signal, samples: int) -> Iterator[Array]:
    """Whole records of `samples` each, on the original's scale."""
    convert = resampler(signal.samples, samples, samples / 2)
    least, most = signal.digital
    if not -32768 <= least < most <= 32767:
        least, most = -32768, 32767
    held: Array = np.zeros(0, np.float32)
    for first in range(0, edf.records, _BLOCK_RECORDS):
        count = min(_BLOCK_RECORDS, edf.records - first)
        block = _records(edf, file, signal, first, count).ravel().astype(np.float32)
        held = np.concatenate([held, convert(block, first + count == edf.records)])
        if whole := len(held) // samples * samples:
            yield np.rint(held[:whole]).clip(least, most).astype("<i2").reshape(-1, samples)
            held = held[whole:]

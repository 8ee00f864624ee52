"""Sound files and oximeter exports in; one stream of mono blocks, and SpO2 readings, out."""

from __future__ import annotations

import logging
import math
import stat
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, time
from functools import partial
from pathlib import Path

import numpy as np

from sicrnn.edge.arrays import Array
from sicrnn.edge.errors import InputError
from sicrnn.edge.recording import wav
from sicrnn.edge.recording.channels import choose_channel
from sicrnn.edge.recording.part import (
    MAX_CHANNELS,
    MAX_DURATION_S,
    Block,
    Part,
    Sound,
    Warn,
    check_spo2,
    is_edf,
)
from sicrnn.edge.recording.sequence import JOINED_ACROSS, arrange
from sicrnn.edge.recording.start import Start, audio_start, given_start
from sicrnn.edge.records import MAX_RATE_HZ, MIN_RATE_HZ
from sicrnn.edge.samples import floats

__all__ = ["Block", "Recording", "open_parts", "open_recording", "with_spo2", "with_start"]

MAX_WARNINGS = 50
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Recording:
    """One recording, perhaps in several consecutive files."""

    parts: Sequence[tuple[float, Part]]  # each after a break of so many seconds
    # Damage and doubts. Those that only decoding shows are added as `blocks` meets them.
    warnings: list[str] = field(default_factory=list)
    spo2: Array | None = None  # SpO2 and pulse for each second, which replace the parts' own
    # Told how many seconds had SpO2, and how many sound, once all of it has been read.
    check_spo2: Callable[[float, float], None] | None = None
    keep_int16: bool = False  # blocks stay int16 where the file is, which a pipeline reads faster

    @property
    def paths(self) -> list[Path]:
        """The files, in the order in which they are read."""
        return [part.path for _, part in self.parts]

    @property
    def rate_hz(self) -> float:
        """Samples in a second."""
        return self.parts[0][1].rate_hz

    @property
    def channel(self) -> str | None:
        """The label or number of the channel that is read, where there was a choice."""
        return self.parts[0][1].channel

    @property
    def duration_s(self) -> float | None:
        """The length with its breaks, or None where only decoding would tell."""
        if any(part.duration_s is None for _, part in self.parts):
            return None
        return sum(gap_s + (part.duration_s or 0) for gap_s, part in self.parts)

    @property
    def start(self) -> Start | None:
        """When it began and how that is known, or None if not even the time of day is."""
        first = self.parts[0][1]
        if not first.clock:
            return None
        blank = first.clock_source == "edf" and not first.dated and first.clock.time() == time.min
        return None if blank else Start(first.clock, first.clock_source, first.dated)

    @property
    def start_epoch_s(self) -> float | None:
        """When it began, if the file says. Its clock is read in this computer's time zone."""
        first = self.parts[0][1]
        return first.clock.timestamp() if first.clock and first.dated else None

    def blocks(self) -> Iterator[Block]:
        """Read from the start, in constant memory."""
        frames = heard = readings = 0
        for break_s, part in self.parts:
            part_start_s = frames / self.rate_hz + break_s
            for block in part.blocks():
                gap_s, break_s = block.gap_s + break_s, 0.0
                from_s = frames / self.rate_hz
                frames += round(gap_s * self.rate_hz) + len(block.samples)
                if self.spo2 is None:
                    spo2 = [(part_start_s + time_s, percent) for time_s, percent in block.spo2]
                    pulse = [(part_start_s + time_s, rate) for time_s, rate in block.pulse]
                else:
                    to_s = frames / self.rate_hz
                    spo2, pulse = (_readings(column, from_s, to_s) for column in self.spo2.T)
                heard, readings = heard + len(block.samples), readings + len(spo2)
                samples = block.samples if self.keep_int16 else floats(block.samples)
                yield Block(samples, gap_s, spo2, pulse)
        if self.check_spo2:
            self.check_spo2(readings, heard / self.rate_hz)


def _readings(spo2: Array, start_s: float, end_s: float) -> list[tuple[float, float]]:
    first = math.ceil(start_s)
    span = spo2[first : math.ceil(end_s)]
    return [(float(first + i), float(span[i])) for i in np.flatnonzero(~np.isnan(span))]


def open_recording(
    paths: Sequence[str | Path],
    *,
    channel: str | int | None = None,
    spo2: str | Path | None = None,
    start: str | datetime | None = None,
    keep_int16: bool = False,
) -> Recording:
    """Check every part of a recording and choose its channel. `start` replaces its own."""
    warnings: list[str] = []
    warn = partial(_note, warnings)
    parts = arrange(open_parts([Path(path) for path in paths], channel, warn), warn)
    recording = Recording(parts, warnings, keep_int16=keep_int16)
    if start is not None:
        recording = with_start(recording, given_start(start))
    if spo2 is not None:
        return with_spo2(recording, Path(spo2), warn)
    if any(part.has_oximeter for _, part in parts):
        return replace(recording, check_spo2=partial(check_spo2, parts[0][1].path, warn=warn))
    return recording


def with_start(recording: Recording, start: Start) -> Recording:
    """The recording with another start. Its parts keep their order and their breaks."""
    (break_s, first), *others = recording.parts
    return replace(recording, parts=[(break_s, _started(first, start)), *others])


def _started(part: Part, start: Start | None) -> Part:
    if start is None:
        return part
    return replace(part, clock=start.clock, dated=start.dated, clock_source=start.source)


def with_spo2(recording: Recording, path: Path, warn: Warn) -> Recording:
    """The recording with an oximeter's own file in place of any SpO2 that it had."""
    from sicrnn.edge.recording.spo2 import read_spo2

    _check_files([path])
    if hole := next((text for text in recording.warnings if JOINED_ACROSS in text), None):
        raise InputError(f"{hole}, and {path.name} cannot be lined up; add what is missing")
    readings = read_spo2(path, recording.start, recording.duration_s, warn)
    check = partial(check_spo2, path, warn=warn) if recording.duration_s is None else None
    return replace(recording, spo2=readings, check_spo2=check)


def _note(warnings: list[str], message: str) -> None:
    if len(warnings) == MAX_WARNINGS:
        message = "there were more warnings than these"
    if message not in warnings and len(warnings) <= MAX_WARNINGS:
        warnings.append(message)
        log.warning("warning: %s", message)


def open_parts(paths: Sequence[Path], channel: str | int | None, warn: Warn) -> list[Part]:
    """The same channel of each file, in the order given."""
    if not paths:
        raise InputError("no recording was given")
    _check_files(paths)
    kinds = [is_edf(path) for path in paths]
    if all(kinds):
        from sicrnn.edge.recording.edf import edf_part
        from sicrnn.edge.recording.edffile import open_edf

        parts = [edf_part(open_edf(path, warn), channel, warn) for path in paths]
    elif any(kinds):
        other = paths[kinds.index(not kinds[0])]
        raise InputError(f"{other}: EDF and audio files cannot be parts of one recording")
    else:
        parts = _audio_parts([_open_sound(path, warn) for path in paths], channel)
    for part in parts:
        _check_stream(part, parts[0])
    return [part for part in parts if part.duration_s != 0] or parts[:1]


def _check_files(paths: Sequence[Path]) -> None:
    seen = set()
    for path in paths:
        try:
            status = path.stat()
            if not stat.S_ISREG(status.st_mode):
                raise InputError(f"{path}: {'a folder' if path.is_dir() else 'a pipe'}, not a file")
            path.open("rb").close()
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from error
        if not status.st_size:
            raise InputError(f"{path}: empty")
        if path.resolve() in seen:
            raise InputError(f"{path}: given twice")
        seen.add(path.resolve())


def _check_stream(stream: Part | Sound, first: Part | Sound) -> None:
    if not MIN_RATE_HZ <= stream.rate_hz <= MAX_RATE_HZ:
        raise InputError(
            f"{stream.path}: sampled at {stream.rate_hz:g} Hz; "
            f"breath sounds need {MIN_RATE_HZ} to {MAX_RATE_HZ} Hz"
        )
    if stream.rate_hz != first.rate_hz:
        raise InputError(
            f"{stream.path}: sampled at {stream.rate_hz:g} Hz where {first.path.name} is at "
            f"{first.rate_hz:g} Hz; the parts of one recording must match"
        )
    if (stream.duration_s or 0) > MAX_DURATION_S:
        raise InputError(f"{stream.path}: claims to last over {MAX_DURATION_S // 86400} days")


def _audio_parts(sounds: Sequence[Sound], channel: str | int | None) -> list[Part]:
    for sound in sounds:
        _check_stream(sound, sounds[0])
        if sound.channels > MAX_CHANNELS:
            raise InputError(f"{sound.path}: has more than {MAX_CHANNELS} channels")
    column = choose_channel(sounds, channel)
    name = str(column + 1) if sounds[0].channels > 1 else None
    parts = [Part(s.path, s.rate_hz, s.duration_s, partial(s.blocks, column), name) for s in sounds]
    return [_started(part, audio_start(part.path)) for part in parts]


def _open_sound(path: Path, warn: Warn) -> Sound:
    """The content decides the format, whatever the file is called."""
    with path.open("rb") as file:
        head = file.read(12)
    if head[:4] in wav.SIGNATURES and head[8:] == b"WAVE" and (sound := wav.open_wav(path, warn)):
        return sound
    from sicrnn.edge.recording import compressed, ffmpeg

    sound = compressed.open_compressed(path, warn)
    # ffmpeg reads to the true end of a file that does not state its length.
    if (sound is None or sound.duration_s is None) and ffmpeg.installed():
        sound = ffmpeg.open_with_ffmpeg(path, warn) or sound
    if sound:
        return sound
    if ffmpeg.installed():
        raise InputError(f"{path}: not a recording in a known format, or damaged at its start")
    raise InputError(
        f"{path}: not a readable WAV, FLAC, Ogg, MP3, EDF or BDF file; "
        "for M4A and other formats, install ffmpeg"
    )

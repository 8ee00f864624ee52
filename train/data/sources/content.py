"""Tells which files hold sound and which hold scoring, whatever they are called."""

from __future__ import annotations

import re
from contextlib import suppress
from pathlib import Path

from sicrnn.edge.errors import InputError
from sicrnn.edge.recording.edffile import EdfFile, open_edf
from sicrnn.edge.recording.part import is_edf
from sicrnn.edge.records import MIN_RATE_HZ
from sicrnn.edge.textfile import peek_text
from sicrnn.train.data.scoring.formats import text_reader
from sicrnn.train.data.scoring.table import has_patients

# Where one night is there in several formats, the earliest in this list is read. A file with one
# of these endings counts as sound even if it is damaged, so that its night fails by name.
SOUND_SUFFIXES = (
    *(".edf", ".bdf", ".rec", ".wav", ".rf64", ".w64", ".flac", ".aiff", ".aif", ".caf"),
    *(".ogg", ".opus", ".mp3", ".m4a", ".aac", ".webm", ".mp4", ".3gp", ".qta", ".mov", ".amr"),
)
_UNFINISHED = (".part", ".partial", ".crdownload", ".tmp", ".draft", ".bak")
# The containers that only ffmpeg reads. Photographs share MP4's.
_CONTAINER = re.compile(
    rb"....(ftyp(?!hei|mif1|avif)|moov|mdat|wide)|RIFF....(AVI|WAVE)|\x1a\x45\xdf\xa3|#!AMR|OggS"
    rb"|\x30\x26\xb2\x75|wvpk|ID3|\x0b\x77|\xff[\xf0\xf1\xf8\xf9]|(....)?(G.{187,191}){3}",
    re.DOTALL,
)


def is_sound(path: Path) -> bool:
    """Whether `score` would take it for a recording."""
    suffix = path.suffix.lower()
    if suffix in SOUND_SUFFIXES:
        return True
    with suppress(OSError):
        if suffix in _UNFINISHED or not path.is_file():
            return False
        with path.open("rb") as file:
            head = file.read(1024)
        if is_edf(path) or (_CONTAINER.match(head) and not peek_text(path)):
            return True
        from sicrnn.edge.recording.compressed import open_compressed

        return not peek_text(path) and open_compressed(path, lambda _: None) is not None
    return False


def is_silent_edf(path: Path) -> bool:
    """Whether it is an EDF file of annotations or slow signals alone."""
    edf = _header(path)
    if edf is None:
        return False
    return all(signal.is_annotation or edf.rate_hz(signal) < MIN_RATE_HZ for signal in edf.signals)


def is_scoring(path: Path) -> bool:
    """Whether it may hold one night's events or stages."""
    if edf := _header(path):
        return any(signal.is_annotation for signal in edf.signals)
    with suppress(OSError):
        return path.is_file() and text_reader(path) is not None and not has_patients(path)
    return False


def _header(path: Path) -> EdfFile | None:
    with suppress(InputError, OSError):
        if path.is_file() and is_edf(path):
            return open_edf(path, lambda _: None)
    return None

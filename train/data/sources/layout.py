"""Finds the nights in a folder: their sound, their scoring and whose they are."""

from __future__ import annotations

import os
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, get_args
from urllib.parse import unquote

from sicrnn.edge.errors import InputError
from sicrnn.edge.recording.part import Warn
from sicrnn.edge.recording.start import Start, given_start
from sicrnn.edge.textfile import Row, read_table
from sicrnn.train.data.gaps import GAP_SUFFIX
from sicrnn.train.data.scoring import domino
from sicrnn.train.data.scoring.formats import SCORING_SUFFIXES, text_reader
from sicrnn.train.data.scoring.marks import Scoring
from sicrnn.train.data.scoring.rml import patient_id
from sicrnn.train.data.scoring.table import has_patients, read_patients
from sicrnn.train.data.sources.content import SOUND_SUFFIXES, is_scoring, is_silent_edf, is_sound
from sicrnn.train.data.store import SPLITS, Audio, Split

SPO2_SUFFIXES = (".spo2.csv", ".spo2.edf")
MANIFEST = "nights.csv"
_OURS = (MANIFEST, "CREDITS")  # `download` writes the second
_PSG_AUDIO = re.compile(r"(?!19|20)\d{8}-\d{6}")  # not a recorder's date and time
_PART = re.compile(r"(.+?) ?\[(\d{1,3})\]")


@dataclass(frozen=True)
class Source:
    """One night's files. They have not been opened yet."""

    name: str
    person: str
    parts: Sequence[tuple[int, Path]]  # numbered from 1; a recording in one piece is part 0
    scoring: Path | Scoring | None
    spo2: Path | None = None
    split: Split | None = None  # where nights.csv says
    audio: Audio | None = None
    start: Start | None = None  # where the user says
    beside: Sequence[Path] = ()  # other files that may hold its events or stages

    @property
    def is_psg_audio(self) -> bool:
        """Whether it is named as that data set's nights are."""
        return bool(_PSG_AUDIO.fullmatch(self.name))


def discover(source: Path, scoring: Path | None, warn: Warn) -> list[Source]:
    """Every recording in or below `source`, which may also be one file."""
    for path in (source, scoring or source):
        if not path.exists():
            raise InputError(f"{path}: no such file or folder")
    root = source if source.is_dir() else source.parent
    files = list(_walk(source)) if source.is_dir() else sorted(root.iterdir())
    sounds = _sounds(files if source.is_dir() else [source], root, source.is_file())
    if not sounds:
        raise InputError(f"{source}: holds no recordings, such as EDF, WAV, FLAC or M4A files")
    scorings = files if scoring is None else list(_walk(scoring)) if scoring.is_dir() else [scoring]
    beside, candidates = _by_name(files), _by_name(scorings)
    nights = []
    for name, parts in sorted(sounds.items()):
        stem, folder = name.rpartition("/")[2], parts[0][1].parent
        if _PSG_AUDIO.fullmatch(name):
            person, found = patient_id(Path(name)), _rml(candidates.get(f"{name}.rml", []))
        else:
            person, found = name.rpartition("/")[0] or name, None
        home = scoring / name.rpartition("/")[0] if scoring and scoring.is_dir() else folder
        found = found or _sidecar(candidates, home, stem, SCORING_SUFFIXES)
        spo2 = _sidecar(beside, folder, stem, SPO2_SUFFIXES)
        nights.append(Source(name, person, parts, found, spo2))
    if any(night.scoring is None for night in nights):
        nights = _with_shared_table(nights, scorings)
    if scoring and scoring.is_file() and len(nights) == 1 and nights[0].scoring is None:
        nights = [nights[0] if has_patients(scoring) else replace(nights[0], scoring=scoring)]
    nights = _with_files_beside(nights, root, files, scoring, scorings)
    _name_unused(
        nights, [*(files if source.is_dir() else ()), *(scorings if scoring else ())], warn
    )
    manifest = root / MANIFEST
    return _with_manifest(nights, manifest, warn) if manifest.is_file() else nights


def _walk(root: Path) -> Iterator[Path]:
    """Links are followed, since a large data set is often spread over several disks."""
    seen = set()
    for folder, folders, names in os.walk(root, onerror=_raise, followlinks=True):
        real = os.path.realpath(folder)
        if real not in seen:
            yield from (Path(folder, name) for name in sorted(names) if not name.startswith("."))
        unwanted = (".", "__MACOSX", "lost+found", "$RECYCLE", "System Volume")
        folders[:] = (
            [] if real in seen else sorted(f for f in folders if not f.startswith(unwanted))
        )
        seen.add(real)


def _raise(error: OSError) -> None:
    raise error


def _sounds(
    files: Sequence[Path], root: Path, given: bool = False
) -> dict[str, list[tuple[int, Path]]]:
    sidecars = (*SCORING_SUFFIXES, *SPO2_SUFFIXES)
    sounds = [p for p in files if given or (not p.name.lower().endswith(sidecars) and is_sound(p))]
    # A numbered part without sound is a fault to be named, and so is a folder of nothing else.
    sounds = [
        p for p in sounds if _PART.fullmatch(unquote(p.stem)) or not is_silent_edf(p)
    ] or sounds
    found: dict[str, dict[str, list[tuple[int, Path]]]] = defaultdict(lambda: defaultdict(list))
    for path in sounds:
        match = _PART.fullmatch(unquote(path.stem))  # wget leaves the brackets as %5B and %5D
        stem, number = (match[1], int(match[2])) if match else (path.stem, 0)
        name = stem if _PSG_AUDIO.fullmatch(stem) else path.parent.relative_to(root) / stem
        found[Path(name).as_posix()][path.suffix.lower()].append((number, path))
    # A half-finished conversion must not hide the whole set of parts that it started from.
    return {
        name: sorted(formats[max((*SOUND_SUFFIXES, *formats), key=lambda s: len(formats[s]))])
        for name, formats in found.items()
    }


def _with_files_beside(
    nights: list[Source],
    root: Path,
    files: Sequence[Path],
    scoring: Path | None,
    scorings: Sequence[Path],
) -> list[Source]:
    """A file goes with the night whose name it begins with, or with its folder's only night."""
    taken = {path for night in nights for path in _files_of(night)}
    folders = defaultdict(list)
    pool = sorted(scoring.parent.iterdir()) if scoring and scoring.is_file() else scorings
    for path in dict.fromkeys([*files, *pool]):
        if path not in taken and not path.name.lower().endswith(SPO2_SUFFIXES):
            folders[path.parent].append(path)
    neighbours = Counter(night.parts[0][1].parent for night in nights)
    described = []
    for night in nights:
        if night.is_psg_audio:
            described.append(night)
            continue
        folder, (above, _, stem) = night.parts[0][1].parent, night.name.rpartition("/")
        home = folder if not scoring else scoring / above if scoring.is_dir() else scoring.parent
        alone = neighbours[folder] == 1 and not _sounds_beside(folders[folder], night, root)
        # A folder of scoring that is kept elsewhere may be many patients'.
        shared = not os.path.samefile(home, folder) if home.is_dir() else True
        own_name = re.compile(rf"{re.escape(stem)}[\W_]\D*", re.IGNORECASE)
        beside = [
            path
            for path in folders[home]
            if (named := own_name.fullmatch(path.name)) or alone
            if not path.name.startswith(".") and is_scoring(path)
            if named or not shared or text_reader(path) is domino.read
            if path.suffix.lower() not in SOUND_SUFFIXES or is_silent_edf(path)
        ]
        described.append(replace(night, beside=beside))
    return described


def _sounds_beside(files: Sequence[Path], night: Source, root: Path) -> bool:
    """Whether the folder has other nights, as it may when the source is one file."""
    audible = [path for path in files if not path.name.startswith(".") and not is_silent_edf(path)]
    return bool(_sounds(audible, root).keys() - {night.name})


def _files_of(night: Source) -> list[Path]:
    scoring = night.scoring.path if isinstance(night.scoring, Scoring) else night.scoring
    found = [*(path for _, path in night.parts), scoring, night.spo2, *night.beside]
    return [path for path in found if path]


def _name_unused(nights: Sequence[Source], files: Sequence[Path], warn: Warn) -> None:
    used = {os.path.abspath(path) for night in nights for path in _files_of(night)}
    unused = defaultdict(list)
    for path in dict.fromkeys(files):
        if os.path.abspath(path) in used or path.name in _OURS or path.suffix == GAP_SUFFIX:
            continue
        if path.suffix.lower() == ".rml" or is_scoring(path):
            reason = "scoring for which there is no sound, or other scoring"
        elif is_sound(path) and not is_silent_edf(path):
            reason = "the same night is there in another format"
        else:
            reason = "neither sound nor scoring"
        unused[path.parent, reason].append(path.name)
    for (folder, reason), names in unused.items():
        warn(f"{folder}: passed over {', '.join(names)} ({reason})")


def _by_name(files: Sequence[Path]) -> Mapping[str, list[Path]]:
    index = defaultdict(list)
    for path in files:
        index[path.name.lower()].append(path)
    return index


def _rml(copies: Sequence[Path]) -> Path | None:
    """The specialists' own scoring comes before a cleaned copy of it, such as APNEA_RML_clean."""
    if not copies:
        return None
    marks = {path: str(path).lower().count("clean") for path in copies}
    first, *others = (path for path in copies if marks[path] == min(marks.values()))
    for other in others:
        if first.read_bytes() != other.read_bytes():
            raise InputError(f"{other}: differs from {first}; choose a folder with --scoring")
    return first


def _sidecar(
    index: Mapping[str, list[Path]], folder: Path, stem: str, suffixes: Sequence[str]
) -> Path | None:
    named = (path for suffix in suffixes for path in index.get((stem + suffix).lower(), []))
    return next((path for path in named if path.parent == folder), None)


def _with_shared_table(nights: list[Source], files: Sequence[Path]) -> list[Source]:
    own = {path for night in nights for path in (night.scoring, night.spo2)}
    tables = [p for p in files if p.suffix.lower() == ".csv" and p not in own and has_patients(p)]
    if len(tables) > 1:
        raise InputError(f"{tables[1]}: lists events as {tables[0]} does; choose with --scoring")
    scorings = read_patients(tables[0]) if tables else {}
    keys = [night.person if night.is_psg_audio else night.name.lstrip("0") for night in nights]
    return [
        replace(night, scoring=night.scoring or scorings.get(key))
        for night, key in zip(nights, keys, strict=True)
    ]


def _with_manifest(nights: list[Source], path: Path, warn: Warn) -> list[Source]:
    by_name = {_composed(night.name): night for night in nights}
    spellings = {_person_key(night.person): night.person for night in nights}
    listed: dict[str, Source] = {}
    table = read_table(path, {"name": ("night", "file")}, ("person", "split", "audio", "start"))
    if table.unknown:
        warn(f"{path}: ignored the columns {', '.join(table.unknown)}")
    for row in table:
        name = _composed(row["name"].replace("\\", "/"))
        night = by_name.get(name) or by_name.get(name.rpartition(".")[0])
        if night is None:
            warn(f"{path}, line {row.line}: found no recording called {name!r}")
            continue
        person = row["person"] or night.person
        described = replace(
            night,
            # Taken for two people, "Ann" and "ann" could land in different splits.
            person=spellings.setdefault(_person_key(person), person),
            split=_choice(row, "split", SPLITS),
            audio=_choice(row, "audio", get_args(Audio)),
            start=_start(row),
        )
        if listed.setdefault(night.name, described) != described:
            raise row.error(f"{name!r} is on an earlier line too, with other values")
    return [listed.get(night.name, night) for night in nights]


def _composed(name: str) -> str:
    """macOS may store a file name's accents apart from their letters."""
    return unicodedata.normalize("NFC", name)


def _person_key(person: str) -> str:
    return " ".join(_composed(person).casefold().split())


def _start(row: Row) -> Start | None:
    try:
        return given_start(row["start"]) if row["start"] else None
    except InputError as error:
        raise row.error(str(error).removeprefix("--")) from None


def _choice(row: Row, column: str, choices: Sequence[str]) -> Any:
    value = row[column].lower()
    if value and value not in choices:
        raise row.error(f"{column} {row[column]!r} must be one of {', '.join(choices)}")
    return value or None

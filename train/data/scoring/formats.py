"""Chooses the reader for a scoring file, by its content."""

from collections.abc import Callable
from pathlib import Path

from sicrnn.edge.errors import InputError
from sicrnn.edge.recording.edffile import open_edf
from sicrnn.edge.recording.part import Warn, is_edf
from sicrnn.edge.textfile import peek_text
from sicrnn.train.data.scoring import (
    audacity,
    domino,
    edfplus,
    mne,
    noxturnal,
    nsrr,
    remlogic,
    resmed,
    rml,
    table,
    ucddb,
)
from sicrnn.train.data.scoring.marks import Scoring
from sicrnn.train.data.scoring.xmlfile import read_xml

Reader = Callable[[Path], Scoring]
# Each text format's test of a file's beginning, and its reader. The first that fits is taken.
READERS: tuple[tuple[Callable[[str], bool], Reader], ...] = (
    (rml.recognises, rml.read),
    (nsrr.recognises, nsrr.read),
    (domino.recognises, domino.read),
    (ucddb.recognises, ucddb.read),
    (remlogic.recognises, remlogic.read),
    (mne.recognises, mne.read),
    (noxturnal.recognises, noxturnal.read),
    (table.recognises, table.read),
    (audacity.recognises, audacity.read),
    (ucddb.recognises_stages, ucddb.read_stages),
)
# A file with a sound's name and one of these endings is its scoring, whatever else lies beside it.
SCORING_SUFFIXES = (".rml", ".events.csv", ".csv", ".tsv", ".events.edf")


def text_reader(path: Path) -> Reader | None:
    """The reader for a file, if it is scoring in one of the text formats."""
    head = peek_text(path)
    return next((read for recognises, read in READERS if recognises(head)), None)


def read_scoring(path: Path, warn: Warn) -> Scoring:
    """A file in any of the formats."""
    if is_edf(path):
        edf = open_edf(path, warn)
        scoring = edfplus.read(edf)
        return resmed.read(scoring) if resmed.recognises(edf, scoring) else scoring
    if reader := text_reader(path):
        return reader(path)
    if peek_text(path).lstrip().startswith("<"):
        tag = read_xml(path, "XML").tag.rpartition("}")[2]
        raise InputError(f"{path}: XML that begins with <{tag[:40]}> is neither RML nor NSRR")
    try:
        return table.read(path)
    except InputError as error:
        raise InputError(f"{error}; nor is it in another known scoring format") from None

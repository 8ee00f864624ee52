"""Chooses which of a night's files give its events and its stages, and names the rest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from sicrnn.edge.errors import InputError
from sicrnn.edge.recording.clock_text import WrittenTime
from sicrnn.edge.recording.part import Warn, is_edf
from sicrnn.train.data.scoring import resmed, ucddb
from sicrnn.train.data.scoring.annotations import has_events, has_stages
from sicrnn.train.data.scoring.formats import read_scoring
from sicrnn.train.data.scoring.marks import Scoring
from sicrnn.train.data.sources.layout import Source


def choose(source: Source, warn: Warn) -> tuple[Scoring, Scoring | None]:
    """The scoring of a night's breathing, and that of its sleep if another file has it."""
    first = source.parts[0][1]
    if source.scoring is None and source.is_psg_audio:
        raise InputError(f"{first}: found no {source.name}.rml or event table; give --scoring")
    named = source.scoring
    if isinstance(named, Path):
        named = read_scoring(named, warn)
    if named and not _scores_breathing(named):
        others, named = [named], None
    else:
        others = []
    for path in source.beside:
        try:
            others.append(read_scoring(path, warn))
        except InputError as error:
            if named is None:
                raise
            warn(f"passed over {error}")
    own = _own(source) if not source.is_psg_audio and not (named and has_stages(named)) else None
    used = [named] if named else _events(source, own, others)
    stages = None if has_stages(used[0]) else _stages(source, used[0], [*others, own])
    chosen = [scoring.path for scoring in (*used, stages) if scoring]
    if unused := [str(scoring.path) for scoring in others if scoring.path not in chosen]:
        warn(f"passed over {', '.join(unused)}: {source.name} is scored in {used[0].path.name}")
    return _joined(used), stages


def _scores_breathing(scoring: Scoring) -> bool:
    return has_events(scoring) or scoring.scores_breathing


def _own(source: Source) -> Scoring | None:
    """The annotations in the sound's own file. They count from its start, whatever its clock."""
    path = source.parts[0][1]
    if len(source.parts) > 1 or not is_edf(path):
        return None
    return replace(read_scoring(path, lambda _: None), origin=None)


def _events(source: Source, own: Scoring | None, others: Sequence[Scoring]) -> list[Scoring]:
    if own and has_events(own) and source.scoring is None:
        return [own]
    first, stem = source.parts[0][1], Path(source.name).name
    found = [scoring for scoring in others if _scores_breathing(scoring)]
    if found and all(scoring.format == resmed.NAME and scoring.origin for scoring in found):
        return found  # the machine starts a new file whenever the mask is put on
    found = [scoring for scoring in found if has_events(scoring)] or found
    found = [scoring for scoring in found if scoring.path.stem == stem] or found
    if len(found) > 1:
        names = ", ".join(scoring.path.name for scoring in found)
        raise InputError(f"{first}: could be scored by any of {names}; choose one with --scoring")
    # Only a clock can show that a file with another name is of this night.
    if found and not (_by_clock(found[0]) or found[0].path.name.lower().startswith(stem.lower())):
        raise InputError(
            f"{first}: has no scoring; if that is {found[0].path.name}, "
            f"call it {stem}{found[0].path.suffix}"
        )
    if found:
        return found
    if unscored := next(iter(others), own if own and own.marks else None):
        raise unscored.error(
            "has no apnea or hypopnea annotations; if the night was scored and had none, "
            f"put {stem}.csv beside its sound with only the header start_s,duration_s,type"
        )
    raise InputError(f"{first}: has no scoring; put {stem}.csv beside it")


def _by_clock(scoring: Scoring) -> bool:
    clocks = all(isinstance(mark.start, WrittenTime) for mark in scoring.marks)
    return bool(scoring.origin or scoring.dates or (scoring.marks and clocks))


def _stages(source: Source, events: Scoring, others: Sequence[Scoring | None]) -> Scoring | None:
    # Bare digits mean other stages elsewhere, and count from the start of that database's EDF.
    digits = events.format == ucddb.EVENTS and is_edf(source.parts[0][1])
    found = [
        scoring
        for scoring in others
        if scoring and has_stages(scoring) and not has_events(scoring)
        if digits or scoring.format != ucddb.STAGES
    ]
    return found[0] if len(found) == 1 else None


def _joined(sessions: Sequence[Scoring]) -> Scoring:
    """Several of ResMed's files as one, with each mark on its own file's clock."""
    if len(sessions) == 1:
        return sessions[0]
    marks = [
        replace(mark, start=replace(session.origin, time_s=session.origin.time_s + mark.start))
        for session in sessions
        for mark in session.marks
        if session.origin and not isinstance(mark.start, WrittenTime)
    ]
    doubts = list(dict.fromkeys(doubt for session in sessions for doubt in session.doubts))
    return replace(sessions[0], marks=marks, origin=None, doubts=doubts)

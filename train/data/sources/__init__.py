"""PSG-Audio, its authors' WAV parts or your own scored recordings in; a feature store out."""

from __future__ import annotations

import multiprocessing
import os
import re
import signal
import threading
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, replace
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Literal

from sicrnn.edge.errors import InputError
from sicrnn.edge.recording import Block, Recording
from sicrnn.edge.recording.part import Warn, duration_text
from sicrnn.train.data.sources.alignment import TOLERANCE_S, assemble
from sicrnn.train.data.sources.fit import summary
from sicrnn.train.data.sources.layout import Source, discover
from sicrnn.train.data.sources.splits import PAPER_SPLITS, assign
from sicrnn.train.data.store import Audio, NightInfo, Split, Store

__all__ = ["Job", "Options", "Progress", "discover", "plan", "prepare"]


@dataclass(frozen=True)
class Options:
    """How to read the nights."""

    channel: str | None = None
    allow_missing: bool = False
    audio: Audio | None = None  # by default real, unless the file says that it was simulated


@dataclass(frozen=True)
class Job:
    """One night to prepare."""

    source: Source
    split: Split
    stored: NightInfo | None  # what the store already holds under its name


@dataclass(frozen=True)
class Progress:
    """What became of one night."""

    name: str
    state: Literal["prepared", "kept", "failed"]
    messages: Sequence[str] = ()  # warnings, or why it failed
    report: Sequence[str] = ()  # what was kept, and then where it came from


def plan(sources: Sequence[Source], store: Store, scheme: str, seed: int, warn: Warn) -> list[Job]:
    """Give each night its split. Nobody is ever put in two."""
    stored = {night.info.name: night.info for night in store.nights()}
    settled = {info.person: info.split for info in stored.values()}
    # Composed nights follow a patient's scoring, which ties that patient to their split too.
    settled = {i.patient: i.split for i in stored.values() if i.patient} | settled
    chosen = {source.person: source.split for source in sources if source.split}
    people = {source.person for source in sources}
    homes = {**assign(people, scheme, seed, chosen | settled), **chosen}
    jobs = []
    for source in sources:
        if (split := source.split or homes.get(source.person)) is None:
            continue
        if settled.setdefault(source.person, split) != split:
            raise InputError(
                f"{store.folder}: {source.person} would be in both {settled[source.person]} and "
                f"{split}; use a new store for another split"
            )
        jobs.append(Job(source, split, stored.get(source.name)))
    _doubt_people(jobs, warn)
    if scheme in PAPER_SPLITS:
        if not jobs:
            raise InputError(f"none of these recordings is of a PSG-Audio patient in {scheme}")
        if absent := [person for person in PAPER_SPLITS[scheme] if person not in settled]:
            warn(f"{scheme} is incomplete without patients {', '.join(absent)}")
        if len(jobs) < len(sources):
            warn(f"left out {len(sources) - len(jobs)} nights that {scheme} does not use")
    return jobs


def _doubt_people(jobs: Sequence[Job], warn: Warn) -> None:
    """Laboratories export a folder for each night, and each such folder passes for a person."""
    nights = Counter(job.source.person for job in jobs)
    below = defaultdict(list)
    for job in jobs:
        person = job.source.person
        if "/" in person and nights[person] == 1 and job.source.name.startswith(f"{person}/"):
            below[person.rpartition("/")[0]].append(job.split)
    for folder, splits in below.items():
        if len(set(splits)) > 1:
            warn(
                f"{folder}: its {len(splits)} sub-folders count as different people, in different "
                "splits; if they are one person's nights, say so in the person column of "
                "nights.csv, and prepare a new store"
            )


def prepare(
    jobs: Sequence[Job], store: Store, options: Options, processes: int = 1
) -> Iterator[Progress]:
    """Add the nights, in the order in which they finish. One that fails does not stop the rest."""
    if processes == 1 or len(jobs) == 1:
        yield from (_attempt(job, store, options) for job in jobs)
        return
    context = multiprocessing.get_context("spawn")
    watched, alive = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(min(processes, len(jobs)), context, _follow_parent, (watched,))
    try:
        for future in as_completed([pool.submit(_attempt, job, store, options) for job in jobs]):
            yield future.result()
        pool.shutdown()
    except BrokenProcessPool as error:
        raise InputError(f"{store.folder}: a worker was killed; run again to resume") from error
    finally:
        alive.close()
        pool.shutdown(cancel_futures=True)
        watched.close()


def _follow_parent(watched: Connection) -> None:
    """A worker that outlived its command would still be writing when the next one resumes."""

    def wait() -> None:
        watched.poll(None)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=wait, daemon=True).start()


def _attempt(job: Job, store: Store, options: Options) -> Progress:
    source, warnings, notes = job.source, list[str](), list[str]()
    try:
        recording, timeline = assemble(
            source, options.channel, options.allow_missing, warnings, notes.append
        )
        audio = source.audio or options.audio or _audio_kind(recording.paths[0])
        info = NightInfo(source.name, source.person, job.split, audio, timeline)
        if job.stored and _is_same(job.stored, info):
            if timeline.staged and not job.stored.timeline.staged:
                warnings.append(
                    f"{source.name}: stored without stages; delete its folder to add them"
                )
            report = [summary(job.stored.timeline), *notes]
            return Progress(source.name, "kept", list(dict.fromkeys(warnings)), report)
        if job.stored:
            raise InputError(
                f"{store.folder}: holds another night called {source.name}, or its scoring or "
                "parts have changed; rename it, or delete its folder from the store"
            )
        store.write(info, recording.rate_hz, _whole(recording))
    except InputError as error:
        return Progress(source.name, "failed", [str(error)])
    except OSError as error:
        if error.filename is None:  # the store's disk, such as a full one
            raise InputError(f"{store.folder}: {error.strerror}; run again to resume") from error
        return Progress(source.name, "failed", [f"{error.filename}: {error.strerror}"])
    return Progress(
        source.name, "prepared", list(dict.fromkeys(warnings)), [summary(timeline), *notes]
    )


def _is_same(stored: NightInfo, found: NightInfo) -> bool:
    """Whether two nights match. Older stores have no stages, and list spans differently."""
    before, now = stored.timeline, found.timeline
    if not before.stages and set(before.events) == set(now.events):
        before = replace(now, duration_s=before.duration_s, segments=before.segments)
    return replace(stored, timeline=before) == found


def _audio_kind(path: Path) -> Audio:
    """`sicrnn simulate` leaves a comment in its files, so that they never pass for real ones."""
    with path.open("rb") as file:
        mark = re.search(rb"sicrnn (composed|generated)", file.read(4096))
    return "real" if not mark else "composed" if mark[1] == b"composed" else "generated"


def _whole(recording: Recording) -> Iterator[Block]:
    """A decoder that skips damage shortens the sound, which would shift the labels after it."""
    found_s = 0.0
    for block in recording.blocks():
        found_s += block.gap_s + len(block.samples) / recording.rate_hz
        yield block
    if found_s < (recording.duration_s or 0) - TOLERANCE_S:
        raise InputError(
            f"{recording.paths[0]}: damaged; only {duration_text(found_s)} of "
            f"{duration_text(recording.duration_s or 0)} could be decoded"
        )

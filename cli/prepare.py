"""`sicrnn prepare`."""

from __future__ import annotations

import argparse
import logging
import os
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import get_args

from sicrnn.cli.evaluate import load_detector
from sicrnn.cli.progress import progress
from sicrnn.edge.errors import InputError
from sicrnn.edge.features.frontend import FRONTENDS, Frontend
from sicrnn.edge.recording.start import START_HELP, given_start
from sicrnn.train.data.sources import Options, discover, plan, prepare
from sicrnn.train.data.sources.splits import SCHEMES
from sicrnn.train.data.store import SPLITS, Audio, Store
from sicrnn.train.presets import PRESETS

# Four workers stay under 500 MB together, and already outrun a disk.
DEFAULT_JOBS = min(4, os.cpu_count() or 1)
log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("source", type=Path, metavar="SOURCE", help="a folder of scored recordings, or one file")
    add(
        "--out",
        type=Path,
        required=True,
        metavar="STORE",
        help="the folder of prepared data to make or add to",
    )
    add(
        "--scoring",
        type=Path,
        metavar="PATH",
        help="a scoring file or folder, if it is not beside the sound",
    )
    add("--start", metavar="TIME", help=START_HELP)
    add(
        "--channel",
        help="the throat microphone's channel: a label, left, right, or a number from 1 (default: "
        "automatic)",
    )
    add(
        "--split",
        choices=SCHEMES,
        default="random",
        help="how to divide people into train, validation and test: at random, 70/15/15 "
        "(default); as in one of the SiCRNN paper's splits; or all into the one named",
    )
    add("--seed", type=int, default=0, help="the seed of the random split (default: 0)")
    add(
        "--audio",
        choices=get_args(Audio),
        help="the kind of audio; `evaluate` reports each kind apart (default: real, unless "
        "`simulate` made it)",
    )
    add(
        "--allow-missing",
        action="store_true",
        help="keep a night that lacks some sound, and leave out the events in that time",
    )
    add(
        "--jobs",
        type=int,
        default=DEFAULT_JOBS,
        metavar="N",
        help="how many nights to read at once (default: one for each core, up to 4)",
    )
    choose = parser.add_mutually_exclusive_group().add_argument
    choose(
        "--frontend",
        choices=FRONTENDS,
        help="how sound becomes a spectrogram (default: the store's own, or light)",
    )
    choose("--preset", choices=PRESETS, help="use this training preset's front end")
    choose("--model", help="use the front end of this model or checkpoint")
    add(
        "--bands",
        type=int,
        metavar="N",
        help="keep the lowest N frequency bands (default: the front end's number)",
    )


def run(args: argparse.Namespace) -> int:
    if args.jobs < 1:
        raise InputError(f"--jobs must be 1 or more, not {args.jobs}")
    frontend = _frontend(args)
    start = None if args.start is None else given_start(args.start)
    sources = discover(args.source, args.scoring, _warn)
    if start and len(sources) > 1:
        raise InputError(
            f"{args.source}: holds {len(sources)} nights, and --start is for one; "
            "give each its own in a nights.csv with the columns name and start"
        )
    if start:
        sources = [replace(sources[0], start=start)]
    store = Store.create(args.out, frontend)
    jobs = plan(sources, store, args.split, args.seed, _warn)
    options = Options(args.channel, args.allow_missing, args.audio)
    states: Counter[str] = Counter()
    failures: list[str] = []
    with progress("preparing", len(jobs), "nights") as advance:
        for night in prepare(jobs, store, options, args.jobs):
            states[night.state] += 1
            advance(states.total())
            if night.state == "failed":
                failures += night.messages
            else:
                print(f"{night.name}: " + "\n  ".join(night.report), flush=True)
                for message in night.messages:
                    _warn(message)
    _summarise(store, states)
    if len(failures) == 1:
        raise InputError(failures[0])
    for failure in sorted(failures):
        log.error("%s", failure)
    if failures:
        raise InputError(f"{args.source}: the {len(failures)} nights above could not be prepared")
    return 0


def _frontend(args: argparse.Namespace) -> Frontend:
    if args.model:
        frontend = load_detector(args.model).frontend
    elif args.preset:
        frontend = PRESETS[args.preset].frontend
    elif not args.frontend and (args.out / "store.json").exists():
        frontend = Store(args.out).frontend
    else:
        frontend = FRONTENDS[args.frontend or "light"]
    try:
        return frontend if args.bands is None else replace(frontend, bands=args.bands)
    except InputError:
        raise InputError(
            f"this front end cannot give --bands {args.bands}; choose another number"
        ) from None


def _warn(message: str) -> None:
    log.warning("warning: %s", message)


def _summarise(store: Store, states: Counter[str]) -> None:
    nights = store.nights()
    if not nights:
        return
    print(f"{store.folder}: {states['prepared']} prepared, {states['kept']} already there")
    print(f"{'':12}{'people':>8}{'nights':>8}{'hours':>8}{'events':>8}")
    for split in SPLITS:
        infos = [night.info for night in nights if night.info.split == split]
        hours = sum(info.timeline.duration_s for info in infos) / 3600
        events = sum(len(info.timeline.events) for info in infos)
        people = len({info.person for info in infos})
        print(f"{split:12}{people:8}{len(infos):8}{hours:8.1f}{events:8}")

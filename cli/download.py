"""`sicrnn download`."""

from __future__ import annotations

import argparse
import errno
import logging
import re
import sys
import threading
from collections.abc import Sequence
from pathlib import Path

from sicrnn.cli.progress import progress
from sicrnn.edge.errors import InputError
from sicrnn.train.data.download import (
    CREDIT,
    LIST_URL,
    ORIGINAL_BYTES_PER_S,
    CompactCopy,
    WantedPart,
)
from sicrnn.train.data.download.listing import choose, read_listing

log = logging.getLogger(__name__)


def _patients(text: str) -> str:
    if not re.fullmatch(r"all|paper|[1-9][0-9]{0,5}", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not all, paper or a number from 1")
    return text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("dataset", choices=("psg-audio",), help="the data set to fetch")
    add(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="the folder to fill; repeat the command to resume",
    )
    add(
        "--urls",
        type=Path,
        metavar="FILE",
        help="a list of the files to fetch, one URL a line (default: the host's own list)",
    )
    add(
        "--patients",
        type=_patients,
        default="all",
        metavar="WHICH",
        help="all (the default), paper for the SiCRNN paper's 37, or a number of patients",
    )
    add(
        "--dry-run",
        action="store_true",
        help="fetch only the scoring, and say how much download and disk the sound needs",
    )
    add("--allow-missing", action="store_true", help="go on without files that do not arrive")


def run(args: argparse.Namespace) -> int:
    print(CREDIT, end="\n\n", flush=True)
    copy = CompactCopy(args.out, _warn, args.allow_missing)
    with copy.locked():
        listed = read_listing(args.urls or copy.fetch_listing(LIST_URL), _warn)
        nights = choose(listed, args.patients, _warn)
        print(f"Nights: {len(nights)}. Their scoring comes first, and gives the size.", flush=True)
        parts: list[WantedPart] = []
        with progress("scoring", len(nights), "nights") as advance:
            for done, night in enumerate(nights, 1):
                parts += copy.wanted(night)
                advance(done)
        _announce(copy, parts)
        if args.dry_run:
            return 0
        _fill(copy, parts)
    _summarise(copy)
    return 0


def _warn(message: str) -> None:
    log.warning("warning: %s", message)


def _size_text(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.1f} MB"


def _original_bytes(parts: Sequence[WantedPart]) -> float:
    return ORIGINAL_BYTES_PER_S * sum(part.duration_s for part in parts if part.url)


def _announce(copy: CompactCopy, parts: Sequence[WantedPart]) -> None:
    needed, free = copy.room(parts)
    listed = [part for part in parts if part.url]
    print(
        f"To fetch: {len(listed)} parts, about {_size_text(_original_bytes(parts))}. "
        f"That needs {_size_text(needed)} of disk, and {_size_text(free)} is free.",
        flush=True,
    )
    if needed > free:
        raise InputError(
            f"{copy.folder}: the disk has no room; free {_size_text(needed - free)}, choose "
            "another --out, or take fewer --patients"
        )


def _fill(copy: CompactCopy, parts: Sequence[WantedPart]) -> None:
    held: dict[Path, int] = {}
    lock = threading.Lock()
    with progress("fetching", _original_bytes(parts) / 1e6, "MB") as advance:

        def on_bytes(path: Path, size: int) -> None:
            with lock:
                held[path] = size
                advance(sum(held.values()) / 1e6)

        try:
            for done, part in enumerate(copy.fill(parts, on_bytes), 1):
                if not sys.stderr.isatty():  # a log gets lines, since it has no bar
                    log.info("%d of %d: %s", done, len(parts), part.path.name)
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise
            raise InputError(f"{copy.folder}: the disk is full; make room and run again") from None


def _summarise(copy: CompactCopy) -> None:
    sizes = [path.stat().st_size for path in copy.folder.glob("APNEA_EDF/*/*.edf")]
    print(f"{copy.folder}: holds {len(sizes)} parts in {_size_text(sum(sizes))}")
    for message in sorted(copy.gaps + copy.unfinished):
        print(f"  {message}")
    if not sizes:
        raise InputError(f"{copy.folder}: no part could be fetched; check the list of URLs")
    if copy.unfinished and not copy.allow_missing:
        raise InputError(
            f"{len(copy.unfinished)} of the files above did not arrive; run the same command to "
            "try them again, or add --allow-missing to go without them"
        )

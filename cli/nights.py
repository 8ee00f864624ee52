"""`sicrnn nights`."""

from __future__ import annotations

import argparse
import json
import time
from pathlib import Path

from sicrnn.cli.outputs import check_outputs, is_export
from sicrnn.edge.delivery.archive import ArchivedNight, list_nights, read_night
from sicrnn.edge.delivery.database import LIVE, StoredSession
from sicrnn.edge.delivery.messages import utc_text
from sicrnn.edge.errors import InputError
from sicrnn.edge.events.cautions import in_order, in_plain_words, why_no_index, why_no_severity
from sicrnn.edge.records import HOUR_S, index_text, to_dict
from sicrnn.edge.settings import add_flags, load_settings

_ROW = "{:<27}{:<18}{:>6}{:>9}{:>8}{:>7}  {:<10}{:>7}  {}"
_HEADINGS = ("session", "began", "hours", "valid h", "events", "AHI", "severity", "unsent")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "action",
        nargs="?",
        choices=("list", "export", "erase"),
        default="list",
        help="list every night (default), write one to a file, or erase it",
    )
    parser.add_argument(
        "session",
        nargs="?",
        help="which night: the first characters of its id, or `latest` (the default for export); "
        "erase also takes `all`",
    )
    parser.add_argument("--out", type=Path, metavar="FILE", help="the file that export writes")
    parser.add_argument(
        "--format", help="html, csv, edf, fhir or json (default: by the file's suffix)"
    )
    parser.add_argument("--json", action="store_true", help="list the nights as JSON")
    parser.add_argument("--yes", action="store_true", help="erase without asking")
    add_flags(parser, ("state_dir", "record"))


def run(args: argparse.Namespace) -> int:
    settings = load_settings(vars(args))
    state_dir = settings.state_dir
    if (args.action == "export") != (args.out is not None):
        raise InputError("to export a night: sicrnn nights export [SESSION] --out night.html")
    if args.action == "export":
        check_outputs([args.out], state_dir.glob("*.db*"), is_export)
        _export(state_dir, args.session or "latest", args.out, args.format)
    elif args.action == "erase":
        from sicrnn.cli.erase import erase

        return erase(settings, args.session, confirmed=args.yes)
    elif args.json:
        print(json.dumps([_as_dict(stored) for stored in list_nights(state_dir)]))
    elif nights := list_nights(state_dir):
        print(_ROW.format(*_HEADINGS, "cautions"))
        print("\n".join(map(_as_row, nights)))
        if withheld := [line for stored in nights if (line := _why_withheld(stored))]:
            print("", *withheld, sep="\n")
        if words := in_order(word for stored in nights for word in stored.night.cautions):
            print("", *(f"{word}: {in_plain_words(word)}" for word in words), sep="\n")
    else:
        print("no nights are stored")
    return 0


def _export(state_dir: Path, wanted: str, out: Path, format: str | None) -> None:
    from sicrnn.edge.report.exports import write_night

    session, records = read_night(state_dir, wanted)
    write_night(
        out,
        records,
        format=format,
        name=f"{session.device_id} {session.session_id}",
        model=session.model,
        start_epoch_s=session.start_epoch_s,
        clock_synced=not _has_doubtful_date(session),
    )
    print(out)


def _has_doubtful_date(session: StoredSession) -> bool:
    """A replay is dated by its file or its user, as in `sicrnn score`."""
    return session.source == LIVE and not session.clock_synced


def _as_dict(stored: ArchivedNight) -> dict[str, object]:
    session = stored.session
    return {
        "device_id": session.device_id,
        "session_id": session.session_id,
        "time": utc_text(session.start_epoch_s),
        "clock_synced": bool(session.clock_synced),
        "model": session.model,
        "finished": stored.finished,
        "backlog": stored.backlog,
        **to_dict(stored.night),
        "severity": stored.night.severity if stored.finished else None,
    }


def _why_withheld(stored: ArchivedNight) -> str | None:
    """The cause of a dash in a night's row."""
    night, name = stored.night, stored.session.session_id
    if night.ahi is None:
        return f"{name} has no AHI: {why_no_index(night)}"
    if stored.finished and night.severity is None:
        return f"{name} has no severity: {why_no_severity(night)}"
    return None


def _as_row(stored: ArchivedNight) -> str:
    night = stored.night
    return _ROW.format(
        stored.session.session_id,
        time.strftime("%Y-%m-%d %H:%M", time.localtime(stored.session.start_epoch_s)),
        f"{night.duration_s / HOUR_S:.1f}",
        f"{night.valid_s / HOUR_S:.1f}",
        night.event_count,
        "-" if night.ahi is None else index_text(night.ahi),
        (night.severity or "-") if stored.finished else "unfinished",
        stored.backlog,
        ", ".join(night.cautions) or "-",
    )

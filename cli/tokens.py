"""`sicrnn tokens`."""

from __future__ import annotations

import argparse
import json
import os
import re
import sys
import time
from typing import TYPE_CHECKING

from sicrnn.cli.portal import DEFAULT_DATABASE
from sicrnn.edge.delivery.messages import ID_PATTERN, utc_text
from sicrnn.edge.errors import InputError

if TYPE_CHECKING:
    from sqlalchemy import Engine

MAX_BEDS = 10_000
_ID_RULE = "up to 64 letters, digits, '-', '_' or '.', starting with a letter or digit"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Changes hold at once on every running portal that uses the database."
    parser.add_argument(
        "action",
        nargs="?",
        choices=("list", "add", "revoke"),
        default="list",
        help="list the tokens (default), make one, or revoke one",
    )
    parser.add_argument("name", nargs="?", help="the token's name, such as night-nurse")
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument(
        "--read-only", action="store_true", help="the token may read and export (default)"
    )
    kind.add_argument(
        "--full",
        action="store_true",
        help="the token may also erase, change stays and read the audit log",
    )
    beds = parser.add_mutually_exclusive_group()
    beds.add_argument(
        "--beds",
        action="append",
        metavar="ID,ID",
        help="the token sees only these beds (default: every bed)",
    )
    beds.add_argument(
        "--no-beds",
        action="store_true",
        help="the token sees no bed, only the portal's health and metrics",
    )
    parser.add_argument("--json", action="store_true", help="list the tokens as JSON")
    parser.add_argument(
        "--db",
        metavar="URL",
        default=os.environ.get("SICRNN_PORTAL_DB") or DEFAULT_DATABASE,
        help=f"the portal's database (or SICRNN_PORTAL_DB; default: {DEFAULT_DATABASE})",
    )


def run(args: argparse.Namespace) -> int:
    from sqlalchemy.exc import SQLAlchemyError

    from sicrnn.portal.db import tokens
    from sicrnn.portal.db.engine import cause, open_database

    _check(args)
    beds = frozenset() if args.no_beds else _beds(args.beds)
    engine = open_database(args.db, create=False)
    try:
        if args.action == "add":
            _add(engine, args.name, args.full, beds)
        elif args.action == "revoke":
            tokens.revoke(engine, args.name, time.time())
            print(f"{args.name} is revoked, and its logins have ended")
        else:
            _list(engine, args.json)
    except SQLAlchemyError as error:
        raise InputError(f"the database failed, and nothing was changed: {cause(error)}") from None
    finally:
        engine.dispose()
    return 0


def _check(args: argparse.Namespace) -> None:
    from sicrnn.portal.db.tokens import PREFIX

    if args.action != "add" and (args.full or args.read_only or args.beds or args.no_beds):
        raise InputError("rights are given by `sicrnn tokens add`; to change them, revoke and add")
    if args.action == "list":
        if args.name is not None:
            raise InputError("`sicrnn tokens list` takes no name")
    elif args.name is None:
        raise InputError(f"give the token's name: sicrnn tokens {args.action} NAME")
    elif re.search(PREFIX + "[0-9a-f]{16}", args.name):  # names are shown and logged
        raise InputError("give the token's name, not its secret; `sicrnn tokens list` shows names")
    elif not re.fullmatch(ID_PATTERN, args.name):
        raise InputError(f"a token's name must be {_ID_RULE}")


def _beds(lists: list[str] | None) -> frozenset[str] | None:
    if lists is None:
        return None
    beds = frozenset(" ".join(lists).replace(",", " ").split())
    if not 0 < len(beds) <= MAX_BEDS:
        raise InputError(f"--beds needs 1 to {MAX_BEDS:,} device ids, such as bed-1,bed-2")
    for bed in sorted(beds):
        if not re.fullmatch(ID_PATTERN, bed):
            raise InputError(f"--beds: {bed[:80]!r} is not a device id, which is {_ID_RULE}")
    return beds


def _add(engine: Engine, name: str, full: bool, beds: frozenset[str] | None) -> None:
    from sicrnn.portal.db import tokens
    from sicrnn.portal.db.reads import Archive

    caller = tokens.Caller(name, full, beds)
    if beds and (new := beds - {bed.device_id for bed in Archive(engine).beds(only=beds)}):
        print(
            f"Not heard from yet, so check the spelling: {' '.join(sorted(new))}", file=sys.stderr
        )
    # The secret alone goes to standard output, for a script to take.
    print(tokens.add(engine, caller, time.time()))
    print(f"{name}: {tokens.rights(caller)}. Copy it now: it is shown once.", file=sys.stderr)


def _list(engine: Engine, as_json: bool) -> None:
    from sicrnn.portal.db import tokens

    found = tokens.listed(engine)
    if as_json:
        rows = [
            {
                "name": caller.name,
                "full": caller.full,
                "beds": None if caller.beds is None else sorted(caller.beds),
                "made": utc_text(made_s),
            }
            for caller, made_s in found
        ]
        print(json.dumps(rows))
    elif found:
        width = max(len(caller.name) for caller, _ in found)
        for caller, made_s in found:
            day = time.strftime("%Y-%m-%d", time.localtime(made_s))
            print(f"{caller.name:<{width}}  made {day}  {tokens.rights(caller)}")
    else:
        print("there are no named tokens; `sicrnn tokens add NAME` makes one")

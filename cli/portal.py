"""`sicrnn portal`."""

from __future__ import annotations

import argparse
import logging
import os
import re
from contextlib import nullcontext

from sicrnn.edge.delivery.messages import ID_PATTERN
from sicrnn.edge.errors import InputError
from sicrnn.edge.settings import BROKER_SETTINGS, add_flags, load_settings
from sicrnn.firmware_bridge.devices.watchdog import Watchdog

log = logging.getLogger(__name__)

SHORT_TOKEN = 16
DEFAULT_DATABASE = "sqlite:///sicrnn-portal.db"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The token in SICRNN_PORTAL_TOKEN may do anything; `sicrnn tokens` makes more."
    add_flags(parser, BROKER_SETTINGS)
    for name, metavar, default, about in (
        ("db", "URL", DEFAULT_DATABASE, "the database: sqlite:///FILE or postgresql://HOST/NAME"),
        ("host", "ADDRESS", "127.0.0.1", "the address to listen on"),
        ("port", "N", "8000", "the port to listen on"),
        ("instance", "NAME", None, "this portal's name, where several share one database"),
        ("max-db-mb", "N", None, "erase the oldest nights to keep SQLite under this many MB"),
        ("retention-days", "N", None, "erase each night this many days after it began"),
    ):
        variable = f"SICRNN_PORTAL_{name.upper().replace('-', '_')}"
        parser.add_argument(
            f"--{name}",
            metavar=metavar,
            type=int if metavar == "N" else str,
            default=os.environ.get(variable) or default,
            help=f"{about} (or {variable}; default: {default or 'none'})",
        )


def run(args: argparse.Namespace) -> int:
    from sicrnn.portal.db.size_cap import capped
    from sicrnn.portal.server import serve

    broker = load_settings(vars(args)).to_broker()
    token = os.environ.get("SICRNN_PORTAL_TOKEN", "").strip()
    if not token:
        raise InputError(
            "the portal holds health data, so it needs a secret in SICRNN_PORTAL_TOKEN; "
            "`openssl rand -hex 24` makes one"
        )
    if args.instance is not None and not re.fullmatch(ID_PATTERN, args.instance):
        raise InputError(f"--instance {args.instance!r} must be letters, digits, '-', '_' or '.'")
    if args.max_db_mb is not None and args.max_db_mb < 1:
        raise InputError("--max-db-mb must be 1 or more")
    if args.retention_days is not None and not 1 <= args.retention_days <= 36_500:
        raise InputError("--retention-days must be 1 to 36500; leave it out to keep every night")
    with capped(args.db, args.max_db_mb) if args.max_db_mb else nullcontext():
        serve(
            broker,
            args.db,
            token,
            host=args.host,
            port=args.port,
            instance=args.instance,
            retention_days=args.retention_days,
            ready=lambda url: _announce(url, token),
        )
    return 0


def _announce(url: str, token: str) -> None:
    log.info("The portal is at %s", url)
    Watchdog().notify("READY=1")
    if len(token) < SHORT_TOKEN:
        log.warning("SICRNN_PORTAL_TOKEN is short enough to be guessed; use a longer one")

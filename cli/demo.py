"""`sicrnn demo`."""

from __future__ import annotations

import argparse
import logging
from importlib.util import find_spec
from pathlib import Path

from sicrnn.edge.errors import InputError
from sicrnn.edge.inference.modelfile import DEFAULT_MODEL


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--hours",
        type=float,
        default=4.5,
        metavar="H",
        help="the night's length in hours (default: 4.5)",
    )
    add(
        "--ahi",
        type=float,
        default=22.0,
        metavar="N",
        help="apneas and hypopneas an hour (default: 22)",
    )
    add(
        "--seed",
        type=int,
        default=0,
        metavar="S",
        help="another seed gives another sleeper (default: 0)",
    )
    add("--model", default=DEFAULT_MODEL, help="mel12 (default), mel8 or a .tflite file")
    add(
        "--out",
        type=Path,
        default=Path("out"),
        metavar="DIR",
        help="the folder for the night's report (default: out)",
    )
    add(
        "--serve",
        action="store_true",
        help="serve the portal with simulated beds, instead of playing one night",
    )
    add(
        "--port",
        type=int,
        default=8000,
        metavar="N",
        help="with --serve: the portal's port (default: 8000)",
    )


def run(args: argparse.Namespace) -> int:
    # The monitor's own progress would only repeat the subscriber's.
    logging.getLogger("sicrnn.edge").setLevel(logging.WARNING)
    if args.serve:
        if not all(map(find_spec, ("amqtt", "alembic", "fastapi", "uvicorn"))):
            raise InputError(
                "`demo --serve` needs the demo and portal extras. "
                "In the project's folder, run: pip install '.[demo,portal]'"
            )
        from sicrnn.cli.demonstration.ward import serve_ward

        serve_ward(args.model, args.hours, args.seed, args.port)
        return 0
    from sicrnn.cli.demonstration.night import play_night

    print(play_night(args.model, args.hours, args.ahi, args.seed, args.out / "demo-night.html"))
    return 0

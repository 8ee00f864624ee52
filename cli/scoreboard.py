"""`sicrnn scoreboard`."""

from __future__ import annotations

import argparse
import json
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from sicrnn.cli.evaluate import load_with_counter
from sicrnn.edge.errors import InputError
from sicrnn.edge.inference.modelfile import DEFAULT_MODEL
from sicrnn.edge.records import NOTICE
from sicrnn.train.scoreboard import text
from sicrnn.train.scoreboard.clips import measure_clips
from sicrnn.train.scoreboard.nights import SWEEP, measure_night
from sicrnn.train.simulate.airflow import Acoustics, read_airflow

FORMAT_VERSION = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "data",
        type=Path,
        metavar="DIR",
        help="a folder with real clips in test/, EDF nights in airflow/, or both",
    )
    add(
        "--model",
        default=DEFAULT_MODEL,
        help="a bundled model, a .tflite file or a checkpoint (default: %(default)s)",
    )
    add(
        "--event-counter",
        metavar="COUNTER",
        help="count events with this network: rsn-light, a .tflite file or a checkpoint (default: "
        "by rules)",
    )
    add(
        "--sweep",
        action="store_true",
        help="repeat the nights with six other ways to turn airflow into sound",
    )
    add("--json", action="store_true", help="print every figure as JSON")


def run(args: argparse.Namespace) -> int:
    def show(lines: Iterable[str]) -> None:
        if not args.json:
            print(*lines, "", sep="\n", flush=True)

    paths, clips = sorted((args.data / "airflow").glob("[!.]*.edf")), args.data / "test"
    if not paths and not clips.is_dir():
        raise InputError(f"{args.data}: holds no test/ or airflow/*.edf; see docs/evaluation.md")
    model = load_with_counter(args.model, args.event_counter)
    report: dict[str, Any] = {"format_version": FORMAT_VERSION, "model": model.name, "airflow": []}
    show([model.name])
    if clips.is_dir():
        report["clips"] = measure_clips(model, clips)
        show(text.clip_lines(report["clips"]))
    settings = [Acoustics(), *SWEEP] if args.sweep else [Acoustics()]
    for acoustics in settings if paths else []:
        nights = [
            figures
            for path in paths
            for figures in measure_night(model, path.stem, read_airflow(path, acoustics))
        ]
        report["airflow"].append(asdict(acoustics) | {"nights": [asdict(n) for n in nights]})
        show(text.night_lines(acoustics, nights))
    print(json.dumps(report | {"notice": NOTICE}, indent=1) if args.json else NOTICE)
    return 0

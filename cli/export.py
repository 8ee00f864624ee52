"""`sicrnn export`."""

from __future__ import annotations

import argparse
import logging
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from sicrnn.cli.outputs import check_outputs
from sicrnn.edge.errors import InputError

if TYPE_CHECKING:
    from sicrnn.train.data.store import Store


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("checkpoint", metavar="CHECKPOINT", help="a run's folder, its model.pt, or a bundled model")
    add("--out", type=Path, required=True, metavar="FILE.tflite", help="the model file to write")
    add(
        "--data",
        type=Path,
        help="prepared data, to set the int8 ranges and check the result (default: the training "
        "data, else generated audio)",
    )
    add(
        "--threshold",
        type=float,
        help="flag windows that score this or more, between 0 and 1; for an event counter, the "
        "vote that makes an event (default: as trained)",
    )
    add(
        "--mixed",
        action="store_true",
        help="keep the recurrent layers in float, if int8 rounds them too coarsely",
    )
    add(
        "--min-agreement",
        type=float,
        metavar="SHARE",
        help="write nothing unless this share of its flags match PyTorch's (default: 0.99)",
    )


def _store(given: Path | None, trained_on: str | None) -> Store | None:
    from sicrnn.train.data.store import Store

    if not given and trained_on and not Path(trained_on).is_dir():
        raise InputError(f"{trained_on}: the training data has moved; name it with --data")
    return Store(Path(data)) if (data := given or trained_on) else None


def run(args: argparse.Namespace) -> int:
    from sicrnn.export import exporter
    from sicrnn.export.counter import export_counter
    from sicrnn.train.counting.checkpoint import CounterCheckpoint, load_either

    if args.out.suffix != ".tflite":
        raise InputError(f"{args.out}: a model file's name ends in .tflite")
    if args.threshold is not None and not 0 < args.threshold < 1:
        raise InputError(f"the threshold must lie between 0 and 1, not {args.threshold}")
    least = exporter.MIN_AGREEMENT if args.min_agreement is None else args.min_agreement
    if not 0.5 <= least <= 1:
        raise InputError(f"--min-agreement must be from 0.5 to 1, not {least}")
    check_outputs([args.out], [args.checkpoint, *Path(args.checkpoint).glob("*.pt")])
    checkpoint = load_either(args.checkpoint)
    store = _store(args.data, checkpoint.data)
    if isinstance(checkpoint, CounterCheckpoint):
        if args.mixed:
            raise InputError("--mixed is not for a counter, which is exported in float")
        if store is None:
            raise InputError(f"{args.checkpoint}: a counter is checked on a store; add --data")
        threshold = args.threshold or checkpoint.counting.threshold
        checkpoint.counting = replace(checkpoint.counting, threshold=threshold)
        description, unit = export_counter(checkpoint, store, args.out, least), "spans"
    else:
        checkpoint.threshold = args.threshold or checkpoint.threshold
        if store:
            samples = exporter.store_samples(store, checkpoint.frontend, checkpoint.scores_wake)
        else:
            logging.getLogger(__name__).warning(
                "No --data: calibrating on generated audio. Your own recordings would do better."
            )
            samples = exporter.generated_samples(checkpoint.frontend)
        description = exporter.export(
            checkpoint, samples, args.out, mixed=args.mixed, min_agreement=least
        )
        unit = "windows"
    counts, parity = description["operations"], description["parity"]
    print(
        f"{args.out}: {args.out.stat().st_size / 1000:.0f} KB, {counts['parameters']:,} "
        f"parameters, {counts['multiply_adds']:,} multiply-adds; agrees with PyTorch on "
        f"{parity['agreement']:.2%} of {parity[unit]} {unit} of {parity['source']}"
    )
    return 0

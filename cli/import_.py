"""`sicrnn import`."""

from __future__ import annotations

import argparse
from pathlib import Path

from sicrnn.cli import plan
from sicrnn.edge.errors import InputError
from sicrnn.train.recipes import DecisionRule


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("checkpoint", type=Path, metavar="CHECKPOINT", help="a SiCRNN's or CO-CRNN's .pth file")
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for model.pt")
    add(
        "--data",
        type=Path,
        metavar="STORE",
        help="prepared data to fit a SiCRNN's centroids on, and to check its export",
    )
    add(
        "--bands",
        type=int,
        help="a SiCRNN's number of Mel bands, if it has no parameters.json beside it",
    )
    add("--name", help="the model's name in results (default: sicrnn-imported or co-crnn-imported)")
    plan.add_decision_rule(parser, "plain")


def run(args: argparse.Namespace) -> int:
    from sicrnn.train.data.store import Store
    from sicrnn.train.fitting.importing import import_checkpoint
    from sicrnn.train.networks.checkpoint import FILE_NAME, check_name

    path = args.out / FILE_NAME
    if path.exists():
        raise InputError(f"{path}: exists already; use a new folder")
    if args.name:
        check_name(args.name)
    store = Store(args.data) if args.data else None
    rule: DecisionRule = args.decision_rule or "plain"
    checkpoint = import_checkpoint(args.checkpoint, store, args.bands, args.name, rule)
    checkpoint.save(path)
    frontend, fitted = checkpoint.frontend, checkpoint.provenance.get("centroid_data")
    centroids = f"; centroids from {' and '.join(fitted['audio'])} audio" if fitted else ""
    print(
        f"{path}: {checkpoint.name}, {frontend.bands} bands x {frontend.frames} frames{centroids}"
    )
    return 0

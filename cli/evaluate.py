"""`sicrnn evaluate`."""

from __future__ import annotations

import argparse
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sicrnn.cli.outputs import check_outputs
from sicrnn.edge.errors import InputError
from sicrnn.edge.inference import modelfile

if TYPE_CHECKING:
    from sicrnn.edge.events.counting.votes import Counter
    from sicrnn.edge.inference.detector import Detector
    from sicrnn.train.data.store import Store, StoredNight


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "model",
        metavar="MODEL",
        help="mel12, mel8, rsn-light, a .tflite file, a checkpoint or its run's folder",
    )
    add(
        "--data",
        type=Path,
        required=True,
        metavar="STORE",
        help="prepared data, from `prepare` or `simulate --store`",
    )
    add(
        "--split",
        choices=("train", "validation", "test", "all"),
        default="test",
        help="whose nights to use (default: test)",
    )
    add("--out", type=Path, metavar="DIR", help="write evaluation.json and plots here")
    add(
        "--threshold",
        type=float,
        metavar="P",
        help="flag windows that score this or more, between 0 and 1 (default: the model's)",
    )
    add(
        "--edges",
        choices=("drop", "negative"),
        default="drop",
        help="drop windows across an event's edge (default), or count them as normal",
    )
    add(
        "--event-counter",
        metavar="COUNTER",
        help="count events with this network: rsn-light, a .tflite file or a checkpoint (default: "
        "by rules)",
    )
    add("--no-oximeter", action="store_true", help="ignore the nights' blood oxygen (SpO2)")
    add(
        "--read-outs",
        action="store_true",
        help="instead, compare three classifiers on a checkpoint's embeddings: k-means, support "
        "vectors and nearest neighbours",
    )
    add("--json", action="store_true", help="print every figure as JSON")


def run(args: argparse.Namespace) -> int:
    from sicrnn.train.data.store import Store

    store = Store(args.data)
    nights = store.nights(None if args.split == "all" else args.split)
    if not nights:
        held = ", ".join(sorted({night.info.split for night in store.nights()})) or "none at all"
        raise InputError(f"{args.data}: has no nights for --split {args.split}; it has {held}")
    if args.out:
        written = ("evaluation.json", "read-outs.json", "*.png", "*.svg")
        earlier = [path for pattern in written for path in args.out.glob(pattern)]
        check_outputs(earlier, [args.model, args.event_counter])
        args.out.mkdir(parents=True, exist_ok=True)
    report, text = _read_outs(args, store, nights) if args.read_outs else _figures(args, nights)
    document = json.dumps(report, indent=1, allow_nan=False)
    print(document if args.json else text)
    if args.out:
        from sicrnn.train.evaluation.plots import write_plots

        path = args.out / ("read-outs.json" if args.read_outs else "evaluation.json")
        path.write_text(document + "\n")
        plots = [] if args.read_outs else write_plots(report, args.out)
        print("Wrote", path, *plots, file=sys.stderr)
    return 0


def _figures(args: argparse.Namespace, nights: list[StoredNight]) -> tuple[dict[str, Any], str]:
    from tqdm import tqdm

    from sicrnn.train.evaluation import evaluate
    from sicrnn.train.evaluation.text import describe

    if args.event_counter:
        model: Detector | Counter = load_with_counter(args.model, args.event_counter)
    else:
        model = load_detector(args.model)
    with tqdm(nights, "Evaluating", unit="night", disable=None, leave=False) as progress:
        report = evaluate(
            model,
            progress,
            threshold=args.threshold,
            edges=args.edges,
            oximeter=not args.no_oximeter,
        )
    return report, describe(report)


def _read_outs(
    args: argparse.Namespace, store: Store, nights: list[StoredNight]
) -> tuple[dict[str, Any], str]:
    from sicrnn.train.data.labels import LabelRule
    from sicrnn.train.fitting.readouts import compare_read_outs, describe
    from sicrnn.train.networks.checkpoint import load_checkpoint

    if _is_tflite(args.model):
        raise InputError(f"{args.model}: gives no embeddings; --read-outs needs its checkpoint")
    if args.event_counter or args.threshold is not None:
        raise InputError("--read-outs takes neither --event-counter nor --threshold")
    checkpoint = load_checkpoint(args.model)
    trained = checkpoint.provenance.get("preset", {}).get("labels", {})
    rule = LabelRule(trained.get("hypopneas", "positive"), args.edges)
    report = compare_read_outs(checkpoint, store, nights, rule)
    return report, describe(report)


def load_with_counter(model: str, counter: str | None) -> Detector:
    """A model that scores windows, with the counter that finds its events if one is named."""
    from sicrnn.edge.events.counting.model import with_counter
    from sicrnn.edge.events.counting.votes import Counter

    detector, counting = load_detector(model), load_detector(counter) if counter else None
    if isinstance(detector, Counter) or not isinstance(counting, Counter | None):
        raise InputError("MODEL must score windows, and --event-counter must be a counter")
    return with_counter(detector, counting)


def load_detector(model: str) -> Detector | Counter:
    """A bundled model or counter, a .tflite file or a checkpoint, which alone needs PyTorch."""
    from sicrnn.edge.events.counting.model import load_counter
    from sicrnn.edge.inference.detector import load_model

    if model in modelfile.bundled_names(modelfile.BUNDLED_COUNTERS):
        return load_counter(model)
    if model in modelfile.bundled_names() or not Path(model).exists():
        return load_model(model)
    if not _is_tflite(model):
        from sicrnn.train.counting.checkpoint import load_either

        checkpoint = load_either(Path(model))
        if getattr(checkpoint, "scores_wake", False):
            raise InputError(f"{model}: a sleep model, which finds no apneas; give a window model")
        return checkpoint
    counts = modelfile.unpack(Path(model))[1].get("kind") == "counter"
    return load_counter(model) if counts else load_model(model)


def _is_tflite(model: str) -> bool:
    if not Path(model).is_file():
        return False
    with open(model, "rb") as file:
        return model.lower().endswith(".tflite") or file.read(8)[4:] == b"TFL3"

"""`sicrnn bench`."""

from __future__ import annotations

import argparse
import json
import logging
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from sicrnn.cli.outputs import check_outputs
from sicrnn.cli.progress import progress
from sicrnn.edge.errors import InputError
from sicrnn.edge.features.frontend import Frontend
from sicrnn.edge.inference.detector import load_model
from sicrnn.edge.inference.modelfile import bundled_names
from sicrnn.edge.records import HOUR_S, WINDOW_S
from sicrnn.firmware_bridge.bench import machine, text, timing
from sicrnn.firmware_bridge.bench.delay import measure_delay
from sicrnn.firmware_bridge.bench.measure import measure
from sicrnn.firmware_bridge.bench.process import command_cost
from sicrnn.firmware_bridge.bench.report import is_report, page, side_by_side
from sicrnn.firmware_bridge.bench.results import FORMAT_VERSION, load_result, shareable
from sicrnn.firmware_bridge.bench.sustained import sustain
from sicrnn.firmware_bridge.bench.verdict import verdict
from sicrnn.firmware_bridge.boards import detect_board, load_board
from sicrnn.train.networks.architecture import Architecture
from sicrnn.train.presets import PRESETS
from sicrnn.train.simulate import generate_night

SOUND_S = 180
DELAY_SOUND_S = 900
SUSTAIN_S = 60
COMPARED_HOURS = 2
log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "models",
        nargs="*",
        metavar="MODEL",
        help="mel12, mel8 or .tflite files (default: the bundled models)",
    )
    add(
        "--model", action="append", default=[], help="the same as a MODEL argument; may be repeated"
    )
    add(
        "--board",
        help="compare with this board's limits of time and memory (default: the board in use)",
    )
    add(
        "--windows",
        type=int,
        default=300,
        metavar="N",
        help="how many windows of sound to time (default: 300)",
    )
    add(
        "--rate",
        type=int,
        default=48000,
        metavar="HZ",
        help="the microphone's sample rate (default: 48000)",
    )
    add(
        "--sustain",
        type=float,
        metavar="S",
        help=f"seconds to run at full load, to check for overheating (default: {SUSTAIN_S} on a "
        "board, else 0)",
    )
    add("--layers", action="store_true", help="list every operator of the network")
    add(
        "--compare",
        action="store_true",
        help="also time the paper's method, in librosa and PyTorch; needs the export extra",
    )
    add("--json", action="store_true", help="print every figure as JSON")
    add("--html", type=Path, metavar="FILE", help="also write a one-page report to share")
    add(
        "--results",
        type=Path,
        nargs="+",
        metavar="JSON",
        help="measure nothing; show one result saved from --json, or compare two",
    )


def run(args: argparse.Namespace) -> int:
    if args.html:
        inputs = [*args.models, *args.model, args.board, *(args.results or ())]
        check_outputs([args.html], inputs, is_report)
        if not args.html.parent.is_dir():
            raise InputError(f"{args.html.parent}: no such folder; make it, or choose another")
    if args.results:
        return _show_saved(args)
    if not 1 <= args.windows <= 100_000:
        raise InputError(f"--windows must be 1 to 100000, not {args.windows}")
    if not 0 <= (args.sustain or 0) <= 24 * HOUR_S:
        raise InputError(f"--sustain must be 0 to {24 * HOUR_S} seconds, not {args.sustain}")
    if not 4000 <= args.rate <= 192_000:
        raise InputError(f"--rate must be 4000 to 192000 Hz, not {args.rate}")
    sources = [*args.models, *args.model] or bundled_names()
    for source in sources:
        load_model(source)  # a bad name is refused before the long work
    report = {
        "format_version": FORMAT_VERSION,
        "machine": machine.describe_machine(),
        "versions": machine.versions(),
        "windows": args.windows,
        "rate_hz": args.rate,
        "paper_convolution_multiply_adds": {
            name: _paper_count(PRESETS[name].architecture, PRESETS[name].frontend)
            for name in ("paper8", "paper12")
        },
    }
    report |= _measured(sources, args)
    print(json.dumps(report, indent=1) if args.json else text.describe(report, args.layers))
    if args.html:
        args.html.write_text(page([shareable(report)]), "utf-8")
    return 0


def _show_saved(args: argparse.Namespace) -> int:
    if len(args.results) > 2:
        raise InputError(f"--results takes one or two files, not {len(args.results)}")
    measuring = args.models or args.model or args.board or args.sustain or args.compare
    if measuring or args.json or args.layers:
        raise InputError("--results shows saved results; give it alone, or with --html")
    results = [load_result(path) for path in args.results]
    print(side_by_side(results))
    if args.html:
        args.html.write_text(page(results), "utf-8")
    return 0


def _measured(sources: list[str], args: argparse.Namespace) -> dict[str, Any]:
    found = detect_board()
    board = load_board(args.board) if args.board else found
    if args.compare:
        from sicrnn.export import compare
    sound = _sound(args.rate)
    sustain_s = (SUSTAIN_S if found else 0) if args.sustain is None else args.sustain
    threads = board.threads if board else 1
    models = []
    for source in sources:
        log.info("measuring %s", source)
        figures = measure(source, sound, args.windows, threads)
        if sustain_s:
            with progress("sustained run", sustain_s, "s") as advance:
                score_hop = timing.listener(load_model(source, threads=threads), sound)
                figures["sustained"] = sustain(score_hop, sustain_s, advance)
        figures["paper_convolution_multiply_adds"] = figures["architecture"] and _paper_count(
            Architecture.from_dict(figures["architecture"]), Frontend(**figures["frontend"])
        )
        figures["within_budget"], figures["verdict"] = verdict(figures, board, board == found)
        models.append(figures)
    report: dict[str, Any] = {"board": board and board.name, "models": models}
    log.info("measuring the delay to a subscriber")
    night = generate_night(DELAY_SOUND_S / HOUR_S, 30, rate_hz=args.rate)
    report["delay"] = measure_delay(load_model(sources[0], threads=threads), night)
    if args.compare:
        rows = compare.compare(_sound(compare.RATE_HZ).samples, args.windows)
        whole = _whole_process(rows[0]["total_ms"], compare.RATE_HZ)
        report["comparison"] = {"paper12": rows, "score": whole}
        report["versions"] = machine.versions(*compare.LIBRARIES)
    return report


def _sound(rate_hz: int) -> timing.LoopedSound:
    night = generate_night(SOUND_S / HOUR_S, 40, rate_hz=rate_hz, spo2=False)
    return timing.LoopedSound(np.concatenate([block.samples for block in night.blocks()]), rate_hz)


def _paper_count(architecture: Architecture, frontend: Frontend) -> int:
    return architecture.convolution_multiply_adds(frontend.bands, frontend.frames)


def _whole_process(reference_ms: float, rate_hz: int) -> dict[str, float]:
    """`sicrnn score` from start to exit. The reference is spared its imports and its decoding."""
    log.info("scoring %d hours", COMPARED_HOURS)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "night.wav")
        generate_night(COMPARED_HOURS, 20, rate_hz=rate_hz).write(path)
        cpu_s = float(np.median([command_cost(["score", path, "--json"]).cpu_s for _ in range(3)]))
    reference_s = reference_ms / 1000 * COMPARED_HOURS * HOUR_S / WINDOW_S
    return {
        "hours": COMPARED_HOURS,
        "cpu_s": round(cpu_s, 3),
        "reference_cpu_s": round(reference_s, 2),
        "times_cheaper": round(reference_s / cpu_s, 2),
    }

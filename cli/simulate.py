"""`sicrnn simulate`."""

from __future__ import annotations

import argparse
import csv
import math
import os
from dataclasses import replace
from functools import partial
from pathlib import Path

from sicrnn.cli.outputs import check_outputs
from sicrnn.cli.progress import progress
from sicrnn.edge.errors import InputError
from sicrnn.edge.features.frontend import FRONTENDS
from sicrnn.train.presets import PRESETS
from sicrnn.train.simulate import generate_night
from sicrnn.train.simulate.airflow import TRACHEAS, Acoustics, AirflowNight, read_airflow
from sicrnn.train.simulate.corpus import EXCERPT_S, Corpus, compose
from sicrnn.train.simulate.rendered import RenderedNight, is_simulated
from sicrnn.train.simulate.timelines import excerpt


def add_arguments(parser: argparse.ArgumentParser) -> None:
    target = parser.add_mutually_exclusive_group(required=True).add_argument
    target(
        "--out",
        type=Path,
        metavar="FILE",
        help="write one night as .wav or .flac, with its events and SpO2 beside it as CSV",
    )
    target(
        "--store",
        type=Path,
        metavar="DIR",
        help="write many recordings as prepared data for `train`",
    )
    add = parser.add_argument
    add("--sounds", type=Path, metavar="DIR", help="use the real breaths and noises in this folder")
    add(
        "--scoring",
        type=Path,
        metavar="DIR",
        help="take the events from PSG-Audio's .rml files in this folder",
    )
    add(
        "--hours",
        type=float,
        help="a night's length in hours (default: the real night's with --scoring or --airflow; "
        "else 1, or 5 with --store)",
    )
    add("--seed", type=int, default=0, help="another seed gives other sound (default: 0)")
    add = parser.add_argument_group("with --out").add_argument
    add(
        "--ahi",
        type=float,
        default=20,
        help="apneas and hypopneas an hour, without --scoring (default: 20)",
    )
    add("--rate", type=int, default=16000, metavar="HZ", help="the sample rate (default: 16000)")
    add = parser.add_argument_group("with --out, from a real night's airflow").add_argument
    add("--airflow", type=Path, metavar="EDF", help="follow this file's airflow, SpO2 and scoring")
    add(
        "--flow-power",
        type=float,
        default=Acoustics.flow_power,
        help="amplitude grows as airflow to this power (default: %(default)s)",
    )
    add(
        "--breath-db",
        type=float,
        default=Acoustics.breath_db,
        help="a typical breath's level, in dB above the hiss (default: 30)",
    )
    add(
        "--trachea",
        choices=TRACHEAS,
        default=Acoustics.trachea,
        help="the breaths' spectrum (default: %(default)s)",
    )
    add = parser.add_argument_group("with --store").add_argument
    add(
        "--excerpts",
        type=int,
        default=Corpus.excerpts,
        help=f"how many {EXCERPT_S} s recordings to make for training (default: %(default)s)",
    )
    add(
        "--nights",
        type=int,
        default=Corpus.nights,
        help="how many whole nights to make for testing (default: %(default)s)",
    )
    add(
        "--preset",
        choices=PRESETS,
        default="mel12",
        help="make the spectrograms that this training preset needs (default: mel12)",
    )
    add(
        "--frontend",
        choices=FRONTENDS,
        help="how sound becomes a spectrogram (default: the preset's)",
    )
    add(
        "--jobs",
        type=int,
        default=os.cpu_count() or 1,
        help="how many processes to use (default: one for each core)",
    )


def _write_truth(night: RenderedNight, audio: Path) -> None:
    spans = [(e.start_s, e.duration_s, str(e.kind)) for e in night.timeline.events]
    if isinstance(night, AirflowNight):
        spans = sorted([*spans, *night.stages])
    rows = [(f"{start_s:.1f}", f"{duration_s:.1f}", text) for start_s, duration_s, text in spans]
    tables: dict[str, list[tuple[object, ...]]] = {
        ".csv": [("start_s", "duration_s", "type"), *rows]
    }
    if len(readings := night.saturation()):
        tables[".spo2.csv"] = [("time_s", "spo2"), *enumerate(readings.round().astype(int))]
    for suffix, table in tables.items():
        with audio.with_suffix(suffix).open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(table)


def _night(args: argparse.Namespace, corpus: Corpus) -> tuple[RenderedNight, str]:
    """The night that the flags ask for, and the kind of its audio."""
    if args.airflow:
        real = read_airflow(args.airflow, Acoustics(args.flow_power, args.breath_db, args.trachea))
        duration_s = min(real.timeline.duration_s, (args.hours or math.inf) * 3600)
        timeline = excerpt(real.timeline, 0, duration_s)
        return replace(
            real,
            timeline=timeline,
            readings=real.readings[: int(duration_s)],
            stages=tuple(stage for stage in real.stages if stage[0] < duration_s),
            seed=args.seed,
            rate_hz=args.rate,
        ), "airflow-driven"
    night = generate_night(args.hours or 1, args.ahi, args.seed, args.rate)
    if not (args.sounds or args.scoring):
        return night, "generated"
    # A test person and patient, so that the bundled models have not met them.
    info, composed = corpus.night("test", True, 5 * args.seed)
    timeline = composed.timeline if args.scoring else night.timeline
    return replace(composed, timeline=timeline, rate_hz=args.rate), info.audio


def _is_earlier_night(audio: Path, path: Path) -> bool:
    """Our tables look like anyone's scoring and oximetry, so the sound beside them decides."""
    sounds = [audio] if path == audio else [audio, *map(audio.with_suffix, (".wav", ".flac"))]
    return any(sound.is_file() and is_simulated(sound) for sound in sounds)


def _one_night(args: argparse.Namespace, corpus: Corpus) -> None:
    if args.out.suffix.lower() not in (".wav", ".flac"):
        raise InputError(f"{args.out}: a night is saved as .wav or .flac")
    outputs = [args.out, args.out.with_suffix(".csv"), args.out.with_suffix(".spo2.csv")]
    inputs = [args.airflow, *(args.sounds.rglob("*") if args.sounds else ())]
    check_outputs(outputs, inputs, partial(_is_earlier_night, args.out))
    night, audio = _night(args, corpus)
    args.out.parent.mkdir(parents=True, exist_ok=True)
    with progress("simulating", night.timeline.duration_s, "s") as advance:
        night.write(args.out, advance, audio)
    _write_truth(night, args.out)
    hours = night.timeline.duration_s / 3600
    print(f"{args.out}: {hours:.2f} h of {audio} audio with {len(night.timeline.events)} events")


def run(args: argparse.Namespace) -> int:
    if min(args.excerpts, args.nights, args.seed, args.jobs - 1) < 0:
        raise InputError("--excerpts, --nights and --seed cannot be negative; --jobs is 1 or more")
    if args.hours is not None and not 0 < args.hours <= 1000:
        raise InputError(f"--hours must be above 0 and at most 1000, not {args.hours}")
    if args.airflow and (args.store or args.sounds or args.scoring):
        raise InputError("--airflow makes one night from its own scoring; give it only with --out")
    corpus = Corpus(args.sounds, args.scoring, args.excerpts, args.nights, args.hours, args.seed)
    if args.out:
        _one_night(args, corpus)
        return 0
    frontend = PRESETS[args.preset].frontend
    frontend = replace(FRONTENDS.get(args.frontend, frontend), bands=frontend.bands)
    total = len(corpus.jobs())
    with progress("composing", total, "nights") as advance:
        for left in compose(corpus, args.store, frontend, args.jobs):
            advance(total - left)
    print(f"{args.store}: {total} simulated recordings")
    return 0

"""`sicrnn train`."""

from __future__ import annotations

import argparse
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sicrnn.cli import plan
from sicrnn.edge.errors import InputError
from sicrnn.train.presets import PRESET_RECIPES, PRESETS, Preset, TrainingSchedule
from sicrnn.train.recipes import RECIPES, Recipe

if TYPE_CHECKING:
    from sicrnn.train.counting.checkpoint import CounterCheckpoint
    from sicrnn.train.networks.checkpoint import Checkpoint

FINE_TUNING_RATE = 0.0005
# For each person. Much longer, and a corrupted recording too is learned by heart.
SCREENING = TrainingSchedule(epochs=1, steps=200, batch=64, augment=False)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    plan.add_shared(parser)
    add = parser.add_argument
    add("--recipe", choices=RECIPES, help="the method of training (default: the preset's)")
    add(
        "--init",
        metavar="MODEL",
        help="fine-tune mel12, mel8, rsn-light or a checkpoint (default: train from scratch)",
    )
    add(
        "--name",
        help="the model's name in results (default: the preset's, or MODEL-tuned with --init)",
    )
    add = parser.add_argument_group("network (default: as the preset)").add_argument
    add("--bands", type=int, help="how many Mel bands to use, from the lowest up")
    add(
        "--kernel",
        type=plan.numbers,
        metavar="F,T",
        help="the convolutions' size in frequency and time, such as 3,3",
    )
    add("--blocks", type=int, help="the number of convolutional blocks")
    add("--hidden", type=int, help="the number of units in the GRU or LSTM")
    add = parser.add_argument_group("for some recipes").add_argument
    add(
        "--forget-rate",
        type=float,
        metavar="SHARE",
        help="the share of each batch that co-teaching skips, 0 to 0.5 (default: 0.3)",
    )
    add(
        "--forget-epochs",
        type=int,
        metavar="N",
        help="epochs until that share is reached (default: 30)",
    )
    add(
        "--wrong-labels",
        type=float,
        metavar="SHARE",
        help="make this share of the labels wrong, as an experiment (default: 0)",
    )
    add(
        "--imagenet",
        type=Path,
        metavar="FILE",
        help="start vgg19-lstm from this file of torchvision's vgg19 weights",
    )
    add(
        "--oximeter",
        action=argparse.BooleanOptionalAction,
        help="let an event counter use blood oxygen, SpO2 (default: yes)",
    )
    add(
        "--guide",
        type=float,
        metavar="WEIGHT",
        help="the weight of a cross-entropy term added to RSN-Count's loss; 0 gives the paper's "
        "loss (default: 1 for rsn-light, else 0)",
    )


def _plan(
    args: argparse.Namespace, start: Checkpoint | CounterCheckpoint | None
) -> tuple[Preset, Recipe]:
    from sicrnn.train.networks.checkpoint import Checkpoint, check_name

    preset, recipe = PRESETS[args.preset], PRESET_RECIPES[args.preset]
    if start:
        if changed := plan.given(args):
            raise InputError(
                f"--{changed[0]} cannot change a model that is being fine-tuned; leave it out"
            )
        if isinstance(start, Checkpoint):
            recipe = Recipe(start.provenance.get("recipe", "siamese"))
            preset = replace(preset, decision_rule=start.decision_rule)
        else:
            preset, recipe = PRESETS["rsn-light"], start.network.recipe
        preset = replace(
            preset,
            name=f"{start.name[:42]}-tuned",
            frontend=start.frontend,
            architecture=start.network.architecture,
            schedule=replace(preset.schedule, learning_rate=FINE_TUNING_RATE),
        )
    if args.recipe and Recipe(args.recipe).counts != recipe.counts:
        name, hint = start.name if start else preset.name, "mel12" if recipe.counts else "rsn-light"
        raise InputError(f"the {args.recipe} recipe does not suit {name}; start from {hint}")
    if args.recipe == "screen":
        preset = replace(preset, schedule=SCREENING)
    preset, recipe = plan.planned(preset, recipe, args)
    if args.imagenet and recipe.name != "vgg19-lstm":
        raise InputError(f"--imagenet is not for the {recipe.name} recipe")
    if start and recipe.name == "screen":
        raise InputError("--init is not for the screen recipe")
    return replace(preset, name=check_name(args.name or preset.name)), recipe


def _as_begun(
    args: argparse.Namespace, preset: Preset, start: Checkpoint | CounterCheckpoint | None
) -> Preset:
    """A run goes on as it began, though an upgrade has changed its preset or its bundled model."""
    from sicrnn.train.fitting.loop import begun_with
    from sicrnn.train.networks.checkpoint import BUNDLED, locate

    # Screening has a run for each person.
    begun = begun_with(args.out) or next(filter(None, map(begun_with, args.out.glob("runs/*"))), {})
    origin = dict(begun.get("fine_tuned_from") or {})
    if start and locate(args.init).parent == BUNDLED and origin.pop("name", None) == args.init:
        start.provenance = origin  # The weights come from the run itself.
    earlier = preset.frontend.analyzed
    if args.frontend or begun.get("preset", {}).get("frontend") != asdict(earlier):
        return preset
    if start:
        start.network.frontend = earlier
    return replace(preset, frontend=earlier)


def run(args: argparse.Namespace) -> int:
    from sicrnn.train.counting.checkpoint import CounterCheckpoint, load_either
    from sicrnn.train.counting.training import train_counter
    from sicrnn.train.fitting.examples import Cohort
    from sicrnn.train.fitting.loop import RESUME_FILE
    from sicrnn.train.fitting.training import train
    from sicrnn.train.networks.checkpoint import FILE_NAME, Checkpoint

    start = load_either(args.init) if args.init else None
    preset, recipe = _plan(args, start)
    preset = _as_begun(args, preset, start)
    store, path = Cohort(args.data, args.exclude), args.out / FILE_NAME
    if path.exists() and not (args.out / RESUME_FILE).exists():
        raise InputError(f"{path}: exists and is not this run's; use a new folder")
    if recipe.name == "screen":
        from sicrnn.train.fitting.screening import screen

        _print_screening(screen(store, preset, args.out, recipe))
    elif recipe.counts:
        assert not isinstance(start, Checkpoint)
        if counter := train_counter(store, preset, args.out, recipe, start):
            figures, counting = counter.provenance["validation_counts"], counter.counting
            print(
                f"{path}: mean AHI error {figures['ahi_mae']:.2f}/h on {figures['nights']:.0f} "
                f"validation recordings ({_about(counter.provenance)}), which also set its "
                f"sub-window of {counting.first_s} to {counting.last_s} s and its threshold"
            )
    else:
        assert not isinstance(start, CounterCheckpoint)
        if checkpoint := train(store, preset, args.out, start, recipe, args.imagenet):
            positive = preset.labels.classes[1]
            figures = checkpoint.provenance[f"validation_{positive}"]
            print(
                f"{path}: {positive} F1 {figures['f1']:.3f}, precision {figures['precision']:.3f}, "
                f"recall {figures['recall']:.3f} on validation windows "
                f"({_about(checkpoint.provenance)}; {preset.labels}; {preset.decision_rule} rule)"
            )
    return 0


def _about(provenance: Mapping[str, Any]) -> str:
    data = provenance["validation_data"]
    return f"{' and '.join(data['audio'])} audio, {data['people']} people"


def _print_screening(report: Mapping[str, Any]) -> None:
    print(f"Centroid distance: median {report['median']:.2f}, suspect below {report['limit']:.2f}")
    for row in report["people"]:
        found = "too few windows" if row["distance"] is None else f"{row['distance']:.2f}"
        line = f"  {row['person']:<20} {row['split']:<11}{row['audio']:<10}{found}"
        print(f"{line}  suspect" if row["suspect"] else line)
    if suspects := [row["person"] for row in report["people"] if row["suspect"]]:
        print("Listen to the suspects. To train without them: --exclude", *suspects)

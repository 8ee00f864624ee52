"""The flags that `train` and `tune` share, and the preset and recipe that they come to."""

from __future__ import annotations

import argparse
from dataclasses import fields, replace
from pathlib import Path
from typing import TypeVar, get_args

from sicrnn.edge.errors import InputError
from sicrnn.edge.features.frontend import FRONTENDS
from sicrnn.train.data.labels import LabelRule
from sicrnn.train.data.wake import WakeRule
from sicrnn.train.networks.architecture import Architecture
from sicrnn.train.presets import PRESETS, Preset, TrainingSchedule
from sicrnn.train.recipes import SLEEP_WAKE, DecisionRule, Recipe

_Options = TypeVar("_Options", TrainingSchedule, LabelRule, Recipe)
_SHAPE_FLAGS = ("frontend", "bands", "kernel", "blocks", "widths", "hidden")
_RECIPE_FLAGS = ("windows", "wrong_labels", "forget_rate", "forget_epochs", "oximeter", "guide")


def numbers(text: str) -> tuple[int, ...]:
    """A flag's list of sizes."""
    try:
        return tuple(int(part) for part in text.lower().replace("x", ",").split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list like 16,32") from None


def add_decision_rule(parser: argparse.ArgumentParser, default: str) -> None:
    """Add the flag that says whether calibration may move the boundary."""
    parser.add_argument(
        "--decision-rule",
        choices=get_args(DecisionRule),
        help="plain flags a window that is nearer to apnea than to normal breathing, as the paper "
        f"does; calibrated moves that boundary to suit the validation windows (default: {default})",
    )


def add_shared(parser: argparse.ArgumentParser) -> None:
    """Add the flags for the data and the schedule."""
    add = parser.add_argument
    add(
        "--data",
        type=Path,
        required=True,
        help="prepared data, from `prepare` or `simulate --store`",
    )
    add(
        "--out",
        type=Path,
        required=True,
        help="the folder for the results; repeat the command to resume",
    )
    add(
        "--preset",
        choices=PRESETS,
        default="mel12",
        help="the front end, network and recipe (default: mel12)",
    )
    add(
        "--exclude",
        nargs="+",
        action="extend",
        default=[],
        metavar="PERSON",
        help="leave out these people's nights",
    )
    add(
        "--frontend",
        choices=FRONTENDS,
        help="how sound becomes a spectrogram; it must suit --data (default: the preset's)",
    )
    add(
        "--widths",
        type=numbers,
        metavar="N,N",
        help="channels in each convolutional block (default: the preset's)",
    )
    add_decision_rule(parser, "the preset's")
    add = parser.add_argument_group("training (default: as the preset)").add_argument
    add("--epochs", type=int, help="rounds of training; each ends with validation")
    add("--steps", type=int, help="batches in an epoch")
    add("--batch", type=int, help="windows in a batch, for each process")
    add(
        "--optimizer",
        choices=("adamw", "sgd"),
        help="adamw warms up and then lowers its learning rate; sgd keeps it fixed",
    )
    add("--learning-rate", type=float, help="the optimizer's step size")
    add(
        "--augment",
        action=argparse.BooleanOptionalAction,
        help="shift and tilt each window's spectrum at random",
    )
    add("--seed", type=int, help="the seed of the starting weights and the batches")
    add(
        "--windows",
        type=int,
        help="train on a fixed sample of this many windows (default: all, or 10000 for tune)",
    )
    add("--hypopneas", choices=("positive", "drop"), help="count hypopneas as apnea, or drop them")
    add(
        "--edges",
        choices=("drop", "negative"),
        help="drop windows across an event's edge, or count them as normal",
    )


def given(args: argparse.Namespace, names: tuple[str, ...] = _SHAPE_FLAGS) -> list[str]:
    """Which of these flags were typed; by default, of those that shape the network."""
    return [name for name in names if getattr(args, name, None) is not None]


def _overridden(options: _Options, args: argparse.Namespace, names: tuple[str, ...]) -> _Options:
    return replace(options, **{name: getattr(args, name) for name in given(args, names)})


def _reshaped(preset: Preset, args: argparse.Namespace) -> Preset:
    flags, shape = {name: getattr(args, name) for name in given(args)}, preset.architecture
    frontend = FRONTENDS.get(args.frontend, preset.frontend)
    frontend = replace(frontend, bands=flags.get("bands", preset.frontend.bands))
    widths = flags.get("widths", shape.widths)
    blocks = max(0, flags.get("blocks", len(widths)))
    widths = (*widths, *[widths[-1]] * blocks)[:blocks]
    kernel = flags.get("kernel", shape.kernels[0])
    if len(kernel) > 2:
        raise InputError("all blocks share one --kernel; give its frequency and time, such as 3,3")
    hidden = flags.get("hidden", shape.hidden)
    new = Architecture.uniform(
        frontend.bands, widths, (kernel[0], kernel[-1]), hidden, shape.normalize
    )
    # A paper's own kernels and pools are kept wherever they still fit.
    if blocks == len(shape.widths) and "kernel" not in flags:
        new = replace(new, kernels=shape.kernels)
    if blocks == len(shape.widths) and frontend.bands == preset.frontend.bands:
        new = replace(new, pools=shape.pools)
    return replace(preset, frontend=frontend, architecture=new)


def planned(preset: Preset, recipe: Recipe, args: argparse.Namespace) -> tuple[Preset, Recipe]:
    """Both as the flags change them. A flag that the recipe would ignore is refused."""
    recipe = _overridden(replace(recipe, name=args.recipe or recipe.name), args, _RECIPE_FLAGS)
    unread = [name for name in given(args, _RECIPE_FLAGS) if name not in recipe.options()]
    if recipe.name == SLEEP_WAKE:
        name = preset.name if SLEEP_WAKE in preset.name else SLEEP_WAKE
        preset = replace(preset, name=name, labels=WakeRule(), decision_rule="plain")
    elif isinstance(preset.labels, WakeRule):
        raise InputError(f"the {recipe.name} recipe does not suit {preset.name}; start from mel12")
    if recipe.counts or recipe.name == SLEEP_WAKE:
        unread += given(args, ("hypopneas", "edges"))
    if recipe.counts or recipe.name == "screen":
        unread += given(args, ("decision_rule",))
    if recipe.name == "vgg19-lstm":
        unread += given(args, ("kernel",))
    if unread:
        raise InputError(f"--{unread[0].replace('_', '-')} is not for the {recipe.name} recipe")
    return replace(
        _reshaped(preset, args) if given(args) else preset,
        schedule=_overridden(
            preset.schedule, args, tuple(f.name for f in fields(TrainingSchedule))
        ),
        labels=_overridden(preset.labels, args, tuple(f.name for f in fields(LabelRule))),
        decision_rule=args.decision_rule or preset.decision_rule,
    ), recipe

"""`sicrnn tune`."""

from __future__ import annotations

import argparse
import re
from dataclasses import replace

from sicrnn.cli import plan
from sicrnn.edge.errors import InputError
from sicrnn.train.presets import PRESET_RECIPES, PRESETS

_RECIPES = ("siamese", "co-siamese", "classifier", "co-classifier")
# The paper searched on this many training windows, and then trained its best on all.
SEARCH_WINDOWS = 10_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    plan.add_shared(parser)
    add = parser.add_argument
    add("--recipe", choices=_RECIPES, help="the method of training (default: the preset's)")
    add(
        "--trials",
        type=int,
        default=60,
        help="how many network shapes to try, over all workers (default: 60)",
    )
    add(
        "--database",
        metavar="URL",
        help="an Optuna database that workers share (default: SQLite, in --out)",
    )
    add("--study", default="sicrnn", help="the search's name in the database (default: sicrnn)")


def run(args: argparse.Namespace) -> int:
    from sicrnn.train.fitting.examples import Cohort
    from sicrnn.train.fitting.tuning import tune

    if args.trials < 1:
        raise InputError(f"--trials must be 1 or more, not {args.trials}")
    if not re.fullmatch(r"\w[\w.-]{0,63}", args.study):
        raise InputError(f"--study is up to 64 letters, digits, - _ and ., not {args.study!r}")
    recipe = replace(PRESET_RECIPES[args.preset], windows=SEARCH_WINDOWS)
    if recipe.name not in _RECIPES:
        raise InputError(
            f"the search is over CRNNs, and --preset {args.preset} is not one; try mel12"
        )
    preset, recipe = plan.planned(PRESETS[args.preset], recipe, args)
    store = Cohort(args.data, args.exclude)
    report = tune(store, preset, recipe, args.out, args.trials, args.database, args.study)
    data = report["validation_data"]
    print(
        f"Apnea class on validation windows ({' and '.join(data['audio'])} audio, "
        f"{data['people']} people; {report['rule']})\n"
        "     F1  precision  recall  bands  kernel  blocks  hidden  multiply-adds  run"
    )
    for trial in report["trials"]:
        print(
            "{f1:7.3f}{precision:11.3f}{recall:8.3f}{bands:7}{kernel:>8}{blocks:8}{hidden:8}"
            "{multiply_adds:15,}  {run}".format(**trial)
        )
    return 0

"""The `sicrnn` command. Only the chosen command's module is imported.

A command's module has `add_arguments(parser)` and `run(args)`, which returns the exit status.
"""

from __future__ import annotations

import argparse
import atexit
import gc
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from sicrnn import __version__
from sicrnn.edge.errors import InputError

# Command: the extra that it needs, and what it does.
COMMANDS = {
    "demo": ("demo", "play a simulated night through the model, a broker and a subscriber"),
    "score": ("", "find the apneas and hypopneas in a recording"),
    "run": ("", "monitor a microphone or replay a file; store and publish the results"),
    "sync": ("", "send stored results that have not reached the broker"),
    "session": ("", "start or stop a night on a running monitor"),
    "nights": ("", "list, export and erase the nights stored on a device"),
    "flash": ("", "set up a device: write its card, an image or an installer"),
    "fleet": ("", "set up many beds and their broker from a CSV file"),
    "doctor": ("", "check a device's microphone, broker, clock and more"),
    "bench": ("", "measure a model's speed and memory on this machine"),
    "portal": ("portal", "serve the care portal: every bed's nights in a browser"),
    "tokens": ("portal", "make, list and revoke the portal's named tokens"),
    "simulate": ("", "make simulated nights of sound with known events"),
    "download": ("train", "fetch PSG-Audio, a public data set of scored nights"),
    "prepare": ("train", "turn scored recordings into training data"),
    "train": ("train", "train or fine-tune a model"),
    "tune": ("train", "search for a good network shape"),
    "evaluate": ("train", "measure a model's accuracy on prepared data"),
    "scoreboard": ("", "measure a model's accuracy on real clips and real airflow"),
    "export": ("export", "turn a trained model into the .tflite file that a device runs"),
    "import": ("train", "convert the SiCRNN or CO-CRNN authors' weights to a checkpoint"),
}
# Libraries that belong to another extra than their command's.
_EXTRAS = {"gpiozero": "gpio", "fastapi": "portal", "sqlalchemy": "portal"}


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sicrnn",
        description="A bedside sleep-apnea monitor that listens to a microphone on the throat.",
        epilog="A screening and research tool. Not a medical device, and not an alarm.",
    )
    parser.add_argument("--version", action="version", version=f"sicrnn {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (_, summary) in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name == chosen:
            module = import_module(f"sicrnn.cli.{'import_' if name == 'import' else name}")
            module.add_arguments(command)
            command.set_defaults(_run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    chosen = arguments[0] if arguments and arguments[0] in COMMANDS else None
    # Our matrices are small: BLAS threads would only spin, and slow the start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if argv is None and chosen == "score":
        # Scoring makes no cycles. Looking for them while importing and at exit is a tenth of the
        # time of a short recording.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    try:
        args = _parser(chosen).parse_args(arguments)
        _log_to_stderr()
        return int(args._run(args) or 0)
    except InputError as error:
        return _fail(str(error))
    except ModuleNotFoundError as error:
        library = (error.name or "sicrnn").partition(".")[0]
        if library == "sicrnn" or chosen is None:
            raise
        extra = _EXTRAS.get(library) or COMMANDS[chosen][0] or "export"
        return _fail(
            f"`{chosen}` needs {library}, from the {extra} extra. "
            f"In the project's folder, run: pip install '.[{extra}]'. "
            f"Without that folder, run: {sys.executable} -m pip install 'sicrnn-edge[{extra}]'"
        )
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except KeyboardInterrupt:
        return 130


def _log_to_stderr() -> None:
    import logging

    logging.basicConfig(format="%(message)s")
    logging.getLogger("sicrnn").setLevel(logging.INFO)


def _fail(message: str) -> int:
    print("sicrnn:", " ".join(message.splitlines()), file=sys.stderr)
    return 2

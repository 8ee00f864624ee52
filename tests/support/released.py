"""Runs the code of the first release, to write the files and messages that must keep working."""

import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

from sicrnn.edge.textfile import read_toml

FIRST_RELEASE = "96180f9"
PROJECT = Path(__file__).resolve().parents[2]
PACKAGES = ("board_configs", "cli", "edge", "export", "firmware_bridge", "portal", "train")
COMMAND = "import sys; from sicrnn.cli.main import main; sys.exit(main())"


def first_release(tmp_path_factory):
    """A folder that holds that release's source tree and, beside it, its `sicrnn` package."""
    folder = tmp_path_factory.getbasetemp() / "first-release"
    if folder.exists():
        return folder
    archive = subprocess.run(["git", "-C", PROJECT, "archive", FIRST_RELEASE], capture_output=True)
    if archive.returncode:
        pytest.skip(f"needs a git clone whose history holds {FIRST_RELEASE}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extractall(folder / "source", filter="data")
    (folder / "sicrnn").mkdir()
    for path in [*(folder / "source/api").iterdir(), *(folder / "source" / p for p in PACKAGES)]:
        (folder / "sicrnn" / path.name).symlink_to(path)
    _add_metadata(folder)
    return folder


def _add_metadata(folder):
    """What pip would have installed beside it. Its `flash` reads its dependencies there."""
    project = read_toml(folder / "source/pyproject.toml")["project"]
    lines = ["Metadata-Version: 2.1", f"Name: {project['name']}", f"Version: {project['version']}"]
    lines += [f"Requires-Dist: {text}" for text in project["dependencies"]]
    info = folder / f"sicrnn_edge-{project['version']}.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("\n".join(lines) + "\n")


def run_released(folder, program, *arguments):
    """Run Python code with that package, and return what it prints."""
    check = f"import sicrnn; assert sicrnn.__file__.startswith({str(folder)!r})\n"
    done = subprocess.run(
        [sys.executable, "-c", check + program, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": str(folder)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout

"""setup.py, on a tiny project, and the version that a build gets."""

import shutil
import subprocess
import sys
from pathlib import Path

import sicrnn
from sicrnn.edge.textfile import read_toml

ROOT = Path(__file__).parents[1]


def test_a_build_leaves_out_the_files_of_an_earlier_one(tmp_path):
    shutil.copy(ROOT / "setup.py", tmp_path)
    (tmp_path / "setup.cfg").write_text("[metadata]\nname = tiny\n[options]\npackages = sicrnn\n")
    for name in ("sicrnn/__init__.py", "build/lib/sicrnn/portal/templates/base.html"):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).touch()
    subprocess.run([sys.executable, "setup.py", "--quiet", "build"], cwd=tmp_path, check=True)
    assert [path.name for path in (tmp_path / "build/lib/sicrnn").iterdir()] == ["__init__.py"]


def test_pip_and_the_package_give_one_version():
    assert read_toml(ROOT / "pyproject.toml")["project"]["version"] == sicrnn.__version__

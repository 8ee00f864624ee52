"""One correction to the build. Everything else is in pyproject.toml."""

import shutil
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py


class FreshBuild(build_py):
    """setuptools ships all of build/lib, with the files of any release that was built there."""

    def run(self) -> None:
        shutil.rmtree(Path(self.build_lib, "sicrnn"), ignore_errors=True)
        super().run()


setup(cmdclass={"build_py": FreshBuild})

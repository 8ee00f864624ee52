import io
import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from importlib import metadata, util
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from sicrnn import __version__
from sicrnn.edge.errors import InputError
from sicrnn.edge.textfile import read_toml
from sicrnn.firmware_bridge.boards import load_board
from sicrnn.firmware_bridge.provision.elf import needs, shortfall
from sicrnn.firmware_bridge.provision.ondevice import install
from sicrnn.firmware_bridge.provision.ownwheel import WHEEL_NAME, build_own_wheel
from sicrnn.firmware_bridge.provision.wheels import wheels_for
from support.provision import BASIC, check, flash, tree
from support.released import COMMAND, first_release, run_released

PROJECT = Path(__file__).resolve().parents[3]


def names(board, position):
    board = load_board(board)
    return {path.name.split("-")[0] for path in wheels_for(board, board.systems[position])}


def test_markers_are_judged_for_the_board_not_for_this_machine():
    trixie, jetpack = names("pi4", 0), names("jetson-orin", 0)
    assert (trixie - jetpack, jetpack - trixie) == ({"for_new"}, {"for_old", "tomli"})
    assert "ai_edge_litert" in trixie and not {"pyaudio", "torch", "sicrnn_edge"} & trixie


def test_the_cache_works_offline_unless_it_is_damaged(monkeypatch, tmp_path):
    monkeypatch.setenv("SICRNN_CACHE_DIR", str(tmp_path))
    board = load_board("pi4")
    wheels = wheels_for(board, board.systems[1])
    monkeypatch.delenv("PIP_FIND_LINKS")
    assert wheels_for(board, board.systems[1]) == wheels
    wheels[0].write_bytes(b"cut short")
    with pytest.raises(InputError, match="needs the internet"):
        wheels_for(board, board.systems[1])


def test_the_wheel_holds_every_package_and_nothing_of_this_machine():
    wheel = zipfile.ZipFile(io.BytesIO(build_own_wheel()))
    for package in read_toml(PROJECT / "pyproject.toml")["tool"]["setuptools"]["package-dir"]:
        assert f"{package.replace('.', '/')}/__init__.py" in wheel.namelist()
    assert "sicrnn/edge/inference/models/mel12.tflite" in wheel.namelist()
    for name in wheel.namelist():
        assert not name.endswith(".pyc") and "direct_url" not in name
        assert f"file://{PROJECT}".encode() not in wheel.read(name)


def test_an_install_from_the_wheel_without_pip_makes_the_same_wheel(tmp_path):
    (tmp_path / WHEEL_NAME).write_bytes(build_own_wheel())
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "env"], check=True)
    (library,) = tmp_path.glob("env/lib/*/site-packages")
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--no-compile", "--target"]
    subprocess.run([*pip, library, tmp_path / WHEEL_NAME], check=True)
    for needed in ("paho", "numpy", "numpy.libs"):
        for found in filter(Path.exists, (Path(entry) / needed for entry in set(sys.path))):
            (library / needed).symlink_to(found)
    command = [tmp_path / "env/bin/python", "-m", "sicrnn", "flash", *BASIC, "--os", "bookworm"]
    environment = os.environ | {"SICRNN_CACHE_DIR": str(tmp_path / "cache")}
    subprocess.run([*command, "--bundle", "out"], cwd=tmp_path, env=environment, check=True)
    rebuilt = tmp_path / "out/sicrnn/wheels" / WHEEL_NAME
    assert rebuilt.read_bytes() == (tmp_path / WHEEL_NAME).read_bytes()


def test_the_first_release_makes_bundles_that_are_older_than_todays(tmp_path, tmp_path_factory):
    """The installer goes by this number when it refuses to go back to older code."""
    options = (*BASIC, "--os", "bookworm", "--bundle", tmp_path)
    run_released(first_release(tmp_path_factory), COMMAND, "flash", *options)
    old = json.loads((tmp_path / "sicrnn/bundle.json").read_text())["version"]
    assert install.numbers(old) < install.numbers(__version__)


def library(folder, soname, *versions):
    """A real shared object that needs these versions of `soname`, as the linker records them."""
    numbers = range(len(versions))
    (folder / "map").write_text("".join(f"{versions[n]} {{ f{n}; }};" for n in numbers))
    (folder / "system.c").write_text("".join(f"void f{n}(void) {{}}" for n in numbers))
    (folder / "user.c").write_text("".join(f"void f{n}(), *p{n} = f{n};" for n in numbers))
    link = ("gcc", "-shared", "-nostdlib", "-fPIC", "-w", "-o")
    options = f"-Wl,-soname,{soname},--version-script,map"
    check(*link, "system.so", "system.c", options, cwd=folder)
    check(*link, "user.so", "user.c", "system.so", cwd=folder)
    return (folder / "user.so").read_bytes()


def wheel(folder, name, version, binary, tag="manylinux_2_17_aarch64"):
    path = folder / f"{name}-{version}-py3-none-{tag}.whl"
    with zipfile.ZipFile(path, "w") as archive:
        about = f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n"
        archive.writestr(f"{name}-{version}.dist-info/METADATA", about)
        archive.writestr(f"{name}-{version}.dist-info/WHEEL", "Wheel-Version: 1.0\n")
        archive.writestr(f"{name}/native.so.1", binary)
    return path


def test_a_real_librarys_needs_are_those_that_readelf_lists(tmp_path):
    (real,) = Path(util.find_spec("soxr").origin).parent.glob("*.so")
    listed = {}
    for family, text in re.findall(
        r"Name: (GLIBC\w*|CXXABI)_([\d.]+)", check("readelf", "-V", real)
    ):
        listed[family] = max(listed.get(family, ()), tuple(map(int, text.split("."))))
    assert len(listed) == 3 and needs(wheel(tmp_path, "a", "1", real.read_bytes())) == listed
    with pytest.raises(InputError, match="damaged"):
        needs(wheel(tmp_path, "a", "2", real.read_bytes()[:5000]))


@pytest.mark.parametrize(
    ("soname", "versions", "lacking"),
    [
        ("libm.so.6", "GLIBC_2.4 GLIBC_2.31", ""),
        ("libc.so.6", "GLIBC_2.34 GLIBC_2.4", "GLIBC 2.34 (the system has 2.31)"),
        ("libc.so.6", "GLIBC_ABI_DT_RELR", "GLIBC 2.36 (the system has 2.31)"),
        ("libstdc++.so.6", "GLIBCXX_3.4.28 CXXABI_1.3.12", ""),
        ("libstdc++.so.6", "GLIBCXX_3.4.30", "GLIBCXX 3.4.30 (the system has 3.4.28)"),
        ("libstdc++.so.6", "CXXABI_1.3.13", "CXXABI 1.3.13 (the system has 1.3.12)"),
        ("libstdc++-0a1b.so.6", "GLIBCXX_3.4.30", ""),
    ],
)
def test_what_jetpack_5_lacks(tmp_path, soname, versions, lacking):
    path = wheel(tmp_path, "a", "1", library(tmp_path, soname, *versions.split()))
    assert shortfall(path, load_board("jetson-orin").systems[1]) == lacking


@pytest.fixture
def offer(index, tmp_path, monkeypatch):
    """Adds a release that needs some glibc, to an index that has no runtime."""
    folder = tmp_path / "index"
    shutil.copytree(index, folder, ignore=shutil.ignore_patterns("ai_edge_litert-*"))
    monkeypatch.setenv("PIP_FIND_LINKS", str(folder))
    monkeypatch.setenv("SICRNN_CACHE_DIR", str(tmp_path / "cache"))

    def offer(name, version, glibc, *tag):
        return wheel(folder, name, version, library(tmp_path, "libc.so.6", f"GLIBC_{glibc}"), *tag)

    return offer


def test_the_newest_runtime_that_loads_is_chosen_whatever_its_tag_says(offer):
    offer("ai_edge_litert", "2.2.0", "2.34")
    older = offer("ai_edge_litert", "2.1.0", "2.30")
    offer("ai_edge_litert", "2.0.0", "2.17")  # older than sicrnn allows
    tflite = offer("tflite_runtime", "2.14.0", "2.27", "manylinux_2_34_aarch64")
    for name, expected in (("jetson-orin", older), ("jetson-nano", tflite)):
        board = load_board(name)
        found = [path.name for path in wheels_for(board, board.systems[-1])]
        assert [name for name in found if "lite" in name] == [expected.name]


def test_a_system_that_cannot_load_a_wheel_is_refused_before_any_writing(offer, tmp_path, capsys):
    offer("ai_edge_litert", "2.1.0", "2.17")
    (tmp_path / f"index/soxr-{metadata.version('soxr')}-py3-none-any.whl").unlink()
    offer("soxr", "1.0", "2.29")
    offer("soxr", "0.1", "2.17")
    assert flash("--board", "jetson-nano", "--bundle", tmp_path / "out") == 2
    said = capsys.readouterr().err
    assert "cannot load soxr 1.0, which needs GLIBC 2.29 (the system has 2.27)" in said
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("system", "machine", "python", "litert"),
    [
        ("linux", "aarch64", "3.13", True),
        ("linux", "x86_64", "3.14", True),
        ("darwin", "arm64", "3.10", True),
        ("win32", "AMD64", "3.12", True),
        ("darwin", "x86_64", "3.12", False),
        ("linux", "armv7l", "3.13", False),
        ("win32", "AMD64", "3.15", False),
    ],
)
def test_litert_is_required_only_where_it_has_a_wheel(system, machine, python, litert):
    host = {"sys_platform": system, "platform_machine": machine, "python_version": python}
    every = map(Requirement, read_toml(PROJECT / "pyproject.toml")["project"]["dependencies"])
    required = {each.name for each in every if not each.marker or each.marker.evaluate(host)}
    assert ("ai-edge-litert" in required) == litert and "tzdata" in required


# What Windows lacks, on a Python that has no runtime either.
WITHOUT_UNIX = """
import os, signal, subprocess, sys
for name in "fcntl pwd grp resource termios tty pty ai_edge_litert tflite_runtime".split():
    sys.modules[name] = None
for name in "geteuid getuid chown fchmod fchown sync fdatasync O_DIRECTORY O_NOFOLLOW".split():
    delattr(os, name)
del signal.SIGHUP, signal.SIGPIPE, signal.SIGUSR1
from sicrnn.cli.main import main
sys.exit(main(sys.argv[1:]))
"""


def test_flash_needs_no_unix_module_no_runtime_and_no_system_zones(bookworm):
    command = [sys.executable, "-c", WITHOUT_UNIX, "flash", *BASIC, "--boot-dir", bookworm]
    environment = os.environ | {"PYTHONTZPATH": ""}
    subprocess.run([*command, "--timezone", "Europe/Rome"], env=environment, check=True)
    texts = {n: data for n, data in tree(bookworm).items() if data and not n.endswith(".whl")}
    assert b"Europe/Rome" in texts["firstrun.sh"]


def test_a_checkout_with_crlf_puts_none_on_the_card(bookworm, tmp_path):
    zipfile.ZipFile(io.BytesIO(build_own_wheel())).extractall(tmp_path / "site")
    own = [path for path in (tmp_path / "site/sicrnn").rglob("*") if path.is_file()]
    for path in own:
        if b"\0" not in (data := path.read_bytes()):
            path.write_bytes(data.replace(b"\n", b"\r\n"))
    command = [sys.executable, "-m", "sicrnn", "flash", *BASIC, "--boot-dir", bookworm]
    subprocess.run(command, cwd=tmp_path / "site", check=True)
    written = {n: data for n, data in tree(bookworm).items() if data and not n.endswith(".whl")}
    with zipfile.ZipFile(bookworm / "sicrnn/wheels" / WHEEL_NAME) as archive:
        written |= {name: archive.read(name) for name in archive.namelist()}
    assert [n for n, data in written.items() if b"\r\n" in data and b"\0" not in data] == []

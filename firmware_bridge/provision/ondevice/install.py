"""Installs the bundle that this file lies in. install.sh starts it with the right Python.

A release is a folder of code, settings and unit. It is built and tested beside the running one,
and one rename of the link /opt/sicrnn/current switches to it. Exit 2 is a refusal; exit 1 may
succeed another time.
"""

from __future__ import annotations

import argparse
import hashlib
import itertools
import json
import os
import platform
import re
import shutil
import signal
import subprocess
import sys
import time
import venv
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

FORMAT_VERSION = 1
MANIFEST = "bundle.json"
USER, UNIT = "sicrnn", "sicrnn.service"
# A device whose settings include this file is standalone, and runs these two units as well.
PORTAL_SETTINGS = "portal.env"
BROKER_UNIT, PORTAL_UNIT = "sicrnn-broker.service", "sicrnn-portal.service"
# In the order in which they start.
UNITS = (BROKER_UNIT, UNIT, PORTAL_UNIT)
GROUPS = ("audio", "dialout", "gpio")
# As a line of the settings. Python 3.10 cannot read TOML.
BLUETOOTH_OXIMETER = rb"(?im)^\s*oximeter\s*=[\s\"']*[0-9a-f]{2}([:-]?[0-9a-f]{2}){5}"
SETTLE_S = 10
MAX_RETRY_S = 300
# Wheels grow to about four times their size when they are unpacked and compiled.
GROWTH = 6
JOURNAL = "[Journal]\nStorage=persistent\nSystemMaxUse=64M\nSyncIntervalSec=30s\n"
# Folders that the monitor never imports. A small board would take minutes to compile them.
NOT_COMPILED = (
    "/(tests?|testing|f2py|distutils|google|ai_edge_litert/[a-z_]+|sicrnn/(train|export))/"
)


class UnsuitableBundle(Exception):
    """The bundle cannot work here."""


class Failure(Exception):
    """A step failed."""


def say(text: str) -> None:
    with suppress(OSError):  # the terminal may be gone
        print(text, flush=True)


def run(*command: str | Path, check: bool = True) -> subprocess.CompletedProcess[str]:
    """Run a program without this process's Python and sicrnn variables, and keep its output."""
    env = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "SICRNN_"))}
    done = subprocess.run(
        command,
        cwd="/",
        env=env | {"DEBIAN_FRONTEND": "noninteractive"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    )
    if check and done.returncode:
        tail = "\n".join(done.stdout.splitlines()[-8:])
        raise Failure(f"`{' '.join(map(str, command))}` ended with {done.returncode}\n{tail}")
    return done


def numbers(version: str) -> list[int]:
    return [int(part) for part in re.findall(r"\d+", version)[:3]]


def read_manifest(bundle: Path) -> dict[str, Any]:
    try:
        manifest: dict[str, Any] = json.loads((bundle / MANIFEST).read_bytes())
        if manifest["format_version"] > FORMAT_VERSION:
            raise UnsuitableBundle(f"{MANIFEST} is newer than this installer")
        files = manifest["files"].items()
    except (ValueError, KeyError, TypeError):
        raise UnsuitableBundle(f"{MANIFEST} is damaged; copy the bundle again") from None
    for name, digest in files:
        path = bundle / name
        if not path.is_file() or hashlib.sha256(path.read_bytes()).hexdigest() != digest:
            raise UnsuitableBundle(f"{name} is missing or changed; make or copy the bundle again")
    return manifest


def choose_system(manifest: dict[str, Any]) -> dict[str, Any]:
    machine = platform.machine() if sys.maxsize > 2**32 else "32-bit"
    python, (libc, glibc) = "{}.{}".format(*sys.version_info), platform.libc_ver()
    for system in manifest["systems"]:
        new_enough = libc == "glibc" and numbers(glibc) >= numbers(system["glibc"])
        if (machine, python) == (manifest["arch"], system["python"]) and new_enough:
            return dict(system)
    titles = " or ".join(f"{s['title']} (glibc {s['glibc']})" for s in manifest["systems"])
    raise UnsuitableBundle(
        f"this system is {machine} with Python {python} and glibc {glibc or 'missing'}; "
        f"the bundle is for {manifest['arch']}: {titles}"
    )


def is_installed(package: str) -> bool:
    query = ("dpkg-query", "--show", "--showformat=${Status}")
    return "ok installed" in run(*query, package, check=False).stdout


def install_packages(packages: list[str], forever: bool) -> None:
    """Needs the network only if one is missing. A wrong clock fails it too, until it is set."""
    missing = [package for package in packages if not is_installed(package)]
    if not missing:
        return
    if "mosquitto" in missing:
        # Its package would start a second broker, which asks for no password.
        run("systemctl", "mask", "mosquitto.service")
    say(f"Fetching {', '.join(missing)} from the OS, which needs the internet")
    apt = ("apt-get", "--quiet", "--yes", "-o", "DPkg::Lock::Timeout=300")
    for attempt in itertools.count(1):
        try:
            run("dpkg", "--configure", "--pending", check=False)  # after a power cut
            run(*apt, "update", check=False)
            run(*apt, "install", "--no-install-recommends", *missing)
            return
        except Failure as error:
            if not forever and attempt == 3:
                raise
            if attempt.bit_count() == 1:  # ever more rarely, so that the log stays short
                say(f"Try {attempt} failed; check the Wi-Fi or cable. Trying again. {error}")
                os.sync()
            time.sleep(min(MAX_RETRY_S, 10 * attempt))


def link(path: Path, target: Path) -> None:
    """Point `path` at `target` in one step, once all that was written is on the disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    fresh = path.with_name(f".{path.name}.new")
    fresh.unlink(missing_ok=True)
    fresh.symlink_to(target)
    os.sync()
    fresh.replace(path)
    os.sync()


def contents(folder: Path) -> dict[str, bytes]:
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    fresh = path.with_name(f".{path.name}.new")
    fresh.write_text(text)
    os.sync()
    fresh.replace(path)


def arm_watchdog(root: Path, seconds: int) -> None:
    """From the next boot, unless the OS or its owner has already chosen."""
    chosen = any(
        re.search(r"(?m)^\s*RuntimeWatchdogSec", path.read_text(errors="replace"))
        for folder in ("etc", "usr/lib")
        for pattern in ("system.conf", "system.conf.d/*.conf")
        for path in (root / folder / "systemd").glob(pattern)
    )
    if seconds and not chosen:
        path = root / "etc/systemd/system.conf.d/sicrnn-watchdog.conf"
        write(path, f"[Manager]\nRuntimeWatchdogSec={seconds}\n")


def keep_journal(root: Path, first_boot: bool) -> None:
    """Raspberry Pi OS keeps its log in memory, so a reboot would erase the night's."""
    # A cap would delete from a journal that the machine's owner already keeps.
    if not first_boot and any(root.glob("var/log/journal/*/*.journal")):
        return
    # After the OS's own file, whose name begins 40, and before raspi-config's.
    write(root / "etc/systemd/journald.conf.d/60-sicrnn.conf", JOURNAL)
    run("systemctl", "restart", "systemd-journald.service", check=False)
    run("journalctl", "--flush", check=False)


def units_of(release: Path | None) -> list[str]:
    return [unit for unit in UNITS if release and (release / unit).exists()]


def start(verb: str, unit: str = UNIT) -> None:
    """Start a service, and see that the same process is still there a little later."""
    run("systemctl", verb, unit)
    show = ("systemctl", "show", "--property=MainPID", unit)
    process = run(*show).stdout.strip()
    time.sleep(SETTLE_S)
    if process == "MainPID=0" or run(*show).stdout.strip() != process:
        name = "the monitor" if unit == UNIT else unit
        raise Failure(f"{name} stopped soon after it started")


def add_user(state: Path) -> None:
    if run("getent", "passwd", USER, check=False).returncode:
        home = ("--home-dir", "/var/lib/sicrnn", "--no-create-home")
        # In two steps, each of which can be repeated after a power cut.
        run("groupadd", "--system", "--force", USER)
        run("useradd", "--system", "--gid", USER, *home, "--shell", "/usr/sbin/nologin", USER)
    for group in GROUPS:
        if not run("getent", "group", group, check=False).returncode:
            run("usermod", "--append", "--groups", group, USER)
    # systemd would make this at the first start, which is too late for the doctor's disk check.
    state.parent.mkdir(parents=True, exist_ok=True)
    state.mkdir(0o700, exist_ok=True)
    run("chown", "-R", f"{USER}:{USER}", state)


class Installer:
    def __init__(self, bundle: Path, root: Path, replace_settings: bool) -> None:
        self.bundle, self.root = bundle, root
        self.manifest = read_manifest(bundle)
        self.system = choose_system(self.manifest)
        self.home, self.etc = root / "opt/sicrnn", root / "etc/sicrnn"
        self.current, self.state = self.home / "current", root / "var/lib/sicrnn"
        self.portal_state = root / "var/lib/sicrnn-portal"
        self.previous = self.current.resolve() if self.current.exists() else None
        if self.previous and numbers(self.previous.name) > numbers(self.manifest["version"]):
            raise UnsuitableBundle(
                "a newer sicrnn is installed, and this one may misread its stored nights; "
                "upgrade sicrnn on your computer, and make the bundle again"
            )
        self.settings = self.choose_settings(replace_settings)
        self.standalone = PORTAL_SETTINGS in self.settings
        if self.standalone and PORTAL_UNIT not in self.manifest["files"]:
            raise UnsuitableBundle(
                "this device has its own portal; make the bundle with --standalone, "
                "or give up the portal with --replace-settings"
            )
        has_bluetooth = any(name.startswith("wheels/bleak-") for name in self.system["wheels"])
        if re.search(BLUETOOTH_OXIMETER, self.settings["sicrnn.toml"]) and not has_bluetooth:
            raise UnsuitableBundle(
                "this device has a Bluetooth oximeter; make the bundle with --bluetooth"
            )
        self.units = UNITS if self.standalone else (UNIT,)
        self.debs = self.system["debs"] if self.standalone else []
        self.packages = list(self.system["packages"])
        if self.standalone and not self.debs:
            self.packages.append("mosquitto")
        parts = (*self.system["wheels"], *self.debs, *self.units)
        code = [self.manifest["files"][name] for name in parts]
        digest = hashlib.sha256(repr((code, self.settings, sys.executable)).encode()).hexdigest()
        name = f"{self.manifest['version']}-{digest[:8]}"
        # The running release keeps its name when its settings are edited.
        if self.previous and self.previous.name == name and contents(self.etc) != self.settings:
            name += "-reset"
        self.release = (self.home / "releases").resolve() / name

    def choose_settings(self, replace: bool) -> dict[str, bytes]:
        ours, theirs = contents(self.bundle / "etc"), contents(self.etc)
        if replace or "sicrnn.toml" not in theirs:
            return ours
        if ours != theirs:
            say("Keeping this device's settings; --replace-settings takes the bundle's instead")
        return theirs

    def install(self, first_boot: bool) -> None:
        # A first boot does what it can before it waits, perhaps for days, for a network.
        if not first_boot:
            install_packages(self.packages, forever=False)
        add_user(self.state)
        keep_journal(self.root, first_boot)
        try:
            if self.release != self.previous:
                self.build()
            say(self.doctor("--only", "model", check=True))
            if first_boot:
                install_packages(self.packages, forever=True)
            if first_boot and not self.standalone:
                say(self.doctor("--seconds", "3"))
            self.activate()
            if first_boot and self.standalone:  # only now is there a broker to check
                say(self.doctor("--seconds", "3"))
        finally:
            self.prune()
        say(f"Done: sicrnn {self.manifest['version']} is running")

    def build(self) -> None:
        wheels = [self.bundle / name for name in self.system["wheels"]]
        needed = GROWTH * sum(path.stat().st_size for path in wheels)
        needed += sum(path.stat().st_size for path in self.databases())
        if shutil.disk_usage(self.home).free < needed:
            raise Failure(f"{self.home} needs {needed / 1e6:.0f} MB of free space")
        say(f"Unpacking sicrnn {self.manifest['version']} for {self.system['title']}")
        shutil.rmtree(self.release, ignore_errors=True)
        # With the system's packages, for GPIO and PyAudio; without pip, which the OS may lack.
        venv.create(self.release, system_site_packages=True, symlinks=True)
        python = self.release / "bin/python"
        library = self.release / f"lib/python{self.system['python']}/site-packages"
        for wheel in wheels:
            with zipfile.ZipFile(wheel) as archive:
                for entry in archive.infolist():
                    entry.filename = re.sub(r"^[^/]+\.data/(pure|plat)lib/", "./", entry.filename)
                    archive.extract(entry, library)
        # The service cannot write here, and would compile everything at every start.
        run(python, "-m", "compileall", "-q", "-x", NOT_COMPILED, library, check=False)
        command = self.release / "bin/sicrnn"
        command.write_text(f'#!/bin/sh\nexec "{python}" -I -m sicrnn "$@"\n')
        command.chmod(0o755)
        for unit in self.units:
            shutil.copyfile(self.bundle / unit, self.release / unit)
        if self.standalone:
            self.build_broker()
        etc = self.release / "etc"
        etc.mkdir(0o750)
        for name, data in self.settings.items():
            (etc / name).parent.mkdir(parents=True, exist_ok=True)
            (etc / name).write_bytes(data)
            (etc / name).chmod(0o640)
        run("chown", "-R", f"root:{USER}", etc)

    def build_broker(self) -> None:
        """Unpacked into the release, and not installed, so that it rolls back with the rest."""
        folder = self.release / "mosquitto"
        for deb in (self.bundle / name for name in self.debs):
            # Prefer the system's copy of a library, because it gets security updates.
            if deb.stem == "mosquitto" or not is_installed(deb.stem):
                run("dpkg-deb", "--extract", deb, folder)
        program = folder / "usr/sbin/mosquitto" if self.debs else "/usr/sbin/mosquitto"
        libraries = ":".join(map(str, folder.glob("**/lib/*-linux-gnu")))
        command = self.release / "bin/mosquitto"
        command.write_text(f'#!/bin/sh\nLD_LIBRARY_PATH="{libraries}" exec "{program}" "$@"\n')
        command.chmod(0o755)
        if self.debs and "mosquitto version" not in (
            said := run(command, "-h", check=False).stdout
        ):
            raise UnsuitableBundle(f"its Mosquitto does not run here\n{said.strip()}")

    def doctor(self, *arguments: str, check: bool = False) -> str:
        """What the new release says of itself, as the user that it will run as."""
        program, config = self.release / "bin/sicrnn", self.release / "etc/sicrnn.toml"
        as_user = ("runuser", "-u", USER, "--")
        done = run(*as_user, program, "doctor", *arguments, "--config", config, check=False)
        if check and done.returncode:
            raise UnsuitableBundle(
                f"the self-test failed (status {done.returncode})\n{done.stdout.strip()}"
            )
        return done.stdout.strip()

    def databases(self) -> list[Path]:
        found = (*self.state.glob("outbox.db*"), *self.portal_state.glob("portal.db*"))
        return [path for path in found if not path.is_symlink()]

    def activate(self) -> None:
        if self.release == self.previous:
            self.switch(self.release)
            for unit in self.units:
                start("start", unit)
            return
        backup = self.home / "nights-before-upgrade"
        shutil.rmtree(backup, ignore_errors=True)
        running = units_of(self.previous) or [UNIT]
        try:
            run("systemctl", "stop", *running, check=False)
            # The new release may migrate the stored nights to a form that the old one refuses.
            backup.mkdir(0o700)
            for path in self.databases():
                run("cp", "-p", path, backup)
        except BaseException:
            run("systemctl", "--no-block", "start", *running, check=False)
            raise
        try:
            self.switch(self.release)
            for unit in self.units:
                start("restart", unit)
        except BaseException:
            for unit in self.units:
                say(run("journalctl", "--no-pager", "-n", "20", "-u", unit, check=False).stdout)
            if self.previous:
                self.roll_back(self.previous, backup)
            raise
        shutil.rmtree(backup)

    def roll_back(self, previous: Path, backup: Path) -> None:
        run("systemctl", "stop", *self.units, check=False)
        # Without its mark, the monitor will not number on from what the failed one may have sent.
        for path in (*self.databases(), self.state / "complete"):
            path.unlink(missing_ok=True)
        for path in backup.iterdir():
            run("mv", path, self.portal_state if path.name.startswith("portal") else self.state)
        self.switch(previous)
        run("systemctl", "--no-block", "restart", *units_of(previous))
        say(f"Rolled back to {previous.name}")

    def switch(self, release: Path) -> None:
        link(self.current, release)
        if self.etc.is_dir() and not self.etc.is_symlink():
            self.etc.rename(self.etc.with_name(f"sicrnn.before-{int(time.time())}"))
        link(self.etc, self.current / "etc")
        link(self.root / "usr/local/bin/sicrnn", self.current / "bin/sicrnn")
        for unit in UNITS:
            installed = self.root / "etc/systemd/system" / unit
            if unit in units_of(release):
                write(installed, (release / unit).read_text())
            elif installed.exists():
                run("systemctl", "disable", unit)
                installed.unlink()
        arm_watchdog(self.root, self.manifest["hardware_watchdog_s"])
        run("systemctl", "daemon-reload")
        run("systemctl", "enable", *units_of(release))

    def prune(self) -> None:
        if self.release == self.previous:
            return
        for release in self.release.parent.glob("*"):
            if release not in (self.current.resolve(), self.previous):
                shutil.rmtree(release, ignore_errors=True)


def main(argv: list[str] | None = None, bundle: Path = Path(__file__).parent) -> int:
    import fcntl

    parser = argparse.ArgumentParser(prog="install.sh", description="Install or upgrade sicrnn.")
    parser.add_argument("--replace-settings", action="store_true", help="use the bundle's settings")
    parser.add_argument("--first-boot", action="store_true", help="wait for a network for ever")
    args = parser.parse_args(argv)
    root = Path(os.environ.get("SICRNN_ROOT") or "/")
    os.umask(0o022)
    # A dropped ssh connection must not leave the monitor stopped half-way through an upgrade.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        if root == Path("/") and os.geteuid():
            raise UnsuitableBundle("this needs root; run it with sudo")
        if not (root / "run/systemd/system").is_dir():
            raise UnsuitableBundle("this system does not run systemd")
        with open(root / "run/sicrnn-install.lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            installer = Installer(bundle.resolve(), root, args.replace_settings)
            installer.home.mkdir(parents=True, exist_ok=True)
            installer.install(args.first_boot)
    except (UnsuitableBundle, Failure, OSError) as error:
        print(f"Not installed: {error}", file=sys.stderr)
        return 2 if isinstance(error, UnsuitableBundle) else 1
    return 0


if __name__ == "__main__":
    sys.exit(main())

"""The `sicrnn` folder that a card and a bundle share: wheels, settings and the installer."""

from __future__ import annotations

import hashlib
import json
import logging
from collections.abc import Sequence
from pathlib import Path

from sicrnn import __version__
from sicrnn.edge.errors import InputError
from sicrnn.firmware_bridge.boards import Board, System
from sicrnn.firmware_bridge.provision.debs import mosquitto_debs
from sicrnn.firmware_bridge.provision.device import DeviceSetup
from sicrnn.firmware_bridge.provision.ondevice.install import (
    BROKER_UNIT,
    FORMAT_VERSION,
    MANIFEST,
    PORTAL_UNIT,
)
from sicrnn.firmware_bridge.provision.ownwheel import WHEEL_NAME, build_own_wheel
from sicrnn.firmware_bridge.provision.volume import Changes, Volume
from sicrnn.firmware_bridge.provision.wheels import wheels_for

log = logging.getLogger(__name__)

FOLDER = "sicrnn"
_ON_DEVICE = Path(__file__).parent / "ondevice"
# The sandbox already lets the monitor reach D-Bus, and BlueZ answers every user.
_BLUETOOTH = b"""
[Unit]
Wants=bluetooth.service
After=bluetooth.service

[Service]
# Raspberry Pi OS may start with the radio blocked. "+" is outside the sandbox, and "-" may fail.
ExecStartPre=-+/usr/sbin/rfkill unblock bluetooth
"""


def on_device(name: str) -> bytes:
    """A script or unit, with the line endings that a board needs whatever git did to it."""
    return (_ON_DEVICE / name).read_bytes().replace(b"\r\n", b"\n")


class PayloadBuilder:
    """Makes payloads. Those of one builder share their wheels, so a fleet reads them once."""

    def __init__(self) -> None:
        self._own_wheel = build_own_wheel()
        self._wheels: dict[tuple[object, ...], dict[str, bytes]] = {}
        self._digests: dict[bytes, str] = {}

    def changes(
        self,
        device: DeviceSetup,
        volume: Volume,
        systems: Sequence[System] = (),
        extra: dict[str, bytes] | None = None,
    ) -> Changes:
        """The payload, and the removal of whatever an earlier one left on `volume`."""
        stale = _earlier_files(volume)
        board = device.board
        systems = [device.system] if device.system else systems or board.systems
        files = {name: on_device(name) for name in ("install.sh", "install.py")}
        files["sicrnn.service"] = _unit(board) + (_BLUETOOTH if device.uses_bluetooth else b"")
        files |= {f"etc/{name}": data for name, data in device.etc.items()} | (extra or {})
        if device.standalone:
            files |= {name: on_device(name) for name in (BROKER_UNIT, PORTAL_UNIT)}
        debs = {system: _deb_files(device, system) for system in systems}
        for system in systems:
            files |= self._wheel_files(device, system) | debs[system]
        manifest = {
            "format_version": FORMAT_VERSION,
            "version": __version__,
            "arch": board.arch,
            "hardware_watchdog_s": board.hardware_watchdog_s,
            "systems": [self._describe(device, s) | {"debs": list(debs[s])} for s in systems],
            "files": {name: self._digest(data) for name, data in files.items()},
        }
        files[MANIFEST] = json.dumps(manifest, indent=1).encode() + b"\n"
        return {f"{FOLDER}/{name}": data for name, data in (dict.fromkeys(stale) | files).items()}

    def _describe(self, device: DeviceSetup, system: System) -> dict[str, object]:
        return {
            "title": system.title,
            "python": system.python,
            "glibc": system.glibc,
            "packages": _packages(device, system),
            "wheels": list(self._wheel_files(device, system)),
        }

    def _wheel_files(self, device: DeviceSetup, system: System) -> dict[str, bytes]:
        board = device.board
        extras: tuple[str, ...] = ("bluetooth",) if device.uses_bluetooth else ()
        extras += ("portal",) if device.standalone else ()
        key = board.arch, board.runtime, system, extras
        if key not in self._wheels:
            paths = wheels_for(board, system, extras)
            found = {f"wheels/{path.name}": path.read_bytes() for path in paths}
            self._wheels[key] = found | {f"wheels/{WHEEL_NAME}": self._own_wheel}
        return self._wheels[key]

    def _digest(self, data: bytes) -> str:
        if data not in self._digests:
            self._digests[data] = hashlib.sha256(data).hexdigest()
        return self._digests[data]


def _deb_files(device: DeviceSetup, system: System) -> dict[str, bytes]:
    """A standalone device's Mosquitto. Without it, the installer asks the device's own apt."""
    if not device.standalone:
        return {}
    try:
        debs = mosquitto_debs(device.board, system, device.standalone.debian_mirror)
    except InputError as error:
        log.warning(
            "Note: Mosquitto cannot be carried (%s). On %s, set-up will need the internet, "
            "and an apt that offers Mosquitto 2.",
            error,
            system.title,
        )
        return {}
    return {f"debs/{system.name}/{name}.deb": data for name, data in debs.items()}


def _packages(device: DeviceSetup, system: System) -> list[str]:
    """ALSA's tools record without PyAudio, which a stock card could get only from the internet."""
    listed = ("alsa-utils", *system.packages, *(system.gpio_packages if device.uses_gpio else ()))
    listed += ("bluez", "rfkill") if device.uses_bluetooth else ()
    return [name for name in dict.fromkeys(listed) if name != "python3-pyaudio"]


def _unit(board: Board) -> bytes:
    # Left empty, LiteRT comes first, and a system that is too old for it uses tflite-runtime.
    runtime = b"" if board.runtime == "ai-edge-litert" else board.runtime.encode()
    unit = on_device("sicrnn.service").replace(b"@RUNTIME@", runtime)
    return unit.replace(b"@WATCHDOG_S@", b"%d" % board.service_watchdog_s)


def _earlier_files(volume: Volume) -> list[str]:
    """Only what a manifest lists is ours to remove: `sicrnn` may be the user's own folder."""
    present = [name.removeprefix(f"{FOLDER}/") for name in volume.files(FOLDER)]
    if not present:
        return []
    try:
        listed = set(json.loads(volume.read(f"{FOLDER}/{MANIFEST}") or b"")["files"])
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{volume}: its folder {FOLDER!r} has no readable {MANIFEST}, so it may not be ours; "
            "move it away"
        ) from None
    return [name for name in present if name in listed]

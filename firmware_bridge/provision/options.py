"""What a user may say about one device: as flags, variables, TOML keys or CSV columns."""

from __future__ import annotations

import argparse
import difflib
import json
import os
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from sicrnn.edge import settings
from sicrnn.edge.errors import InputError
from sicrnn.edge.textfile import read_toml
from sicrnn.firmware_bridge.boards import board_names

Options = Mapping[str, Any]

# The service may write only to its own state folder, and the time-out is for replays.
MONITOR = tuple(
    f.name for f in fields(settings.Settings) if f.name not in ("state_dir", "timeout_s")
)
PROVISIONING = {
    "board": f"{', '.join(board_names())}, or your own TOML file",
    "standalone": "also install a broker and a portal, to read the nights on a phone",
    "debian_mirror": "where --standalone gets Mosquitto (default: apt's mirror, or Debian's)",
    "os": "prepare for one operating system only, such as bookworm or jetpack6",
    "audio": "the kind of microphone: usb (default), or i2s for one on the Pi's pins",
    "gpio": "use a button and an LED on the board's usual pins",
    "bluetooth": "install Bluetooth support; a Bluetooth address in --oximeter implies it",
    "hostname": "the device's name on the network (default: the device id)",
    "ssh_key": "a file of public keys that may log in; without one, ssh is not turned on",
    "wifi_ssid": "the Wi-Fi network's name",
    "wifi_password": "its password",
    "wifi_password_file": "a file that holds the Wi-Fi password; without one, flash asks",
    "wifi_country": "the country in which the Wi-Fi is used, as two letters such as IT",
    "wifi_hidden": "the Wi-Fi network does not announce its name",
    "wifi_open": "the Wi-Fi network has no password",
}
NAMES = (*MONITOR, *PROVISIONING)
# Never flags, because every user of a machine can read command lines.
SECRETS = ("password", "wifi_password")
_SWITCHES = ("standalone", "gpio", "bluetooth", "wifi_hidden", "wifi_open")


def add_flags(parser: argparse.ArgumentParser, without: tuple[str, ...] = ()) -> None:
    """Add a flag for each option, and `--config`."""
    skipped = (*SECRETS, *without)
    add = parser.add_argument_group("the device").add_argument
    add("--config", metavar="FILE", help="a TOML file that sets the options below")
    for name, about in PROVISIONING.items():
        if name in skipped:
            continue
        if name in _SWITCHES:
            add(flag(name), action="store_true", default=None, help=about)
        else:
            metavar = "PATH" if _is_path(name, "") else name.split("_")[-1].upper()
            add(flag(name), metavar=metavar, help=about)
    # The monitor's own flags, less its `--config`, whose help promises a default file.
    monitor = argparse.ArgumentParser(add_help=False)
    settings.add_flags(monitor, [name for name in MONITOR if name not in skipped])
    group = parser.add_argument_group("the monitor's settings")
    for action in monitor._actions[1:]:
        group._add_action(action)


def gather(flags: Options, environ: Mapping[str, str] = os.environ) -> dict[str, Any]:
    """Flags, then variables, then the `--config` file. This machine's own settings play no part."""
    return merge(
        _read(Path(flags["config"]).expanduser()) if flags.get("config") else {},
        anchored({name: environ.get(f"SICRNN_{name.upper()}") for name in NAMES}, Path.cwd()),
        anchored({name: flags.get(name) for name in NAMES}, Path.cwd()),
    )


def merge(*layers: Options) -> dict[str, Any]:
    """Later layers win, also where one gives a password and another gives its file."""
    merged: dict[str, Any] = {}
    for layer in layers:
        for secret in SECRETS:
            if secret in layer or f"{secret}_file" in layer:
                merged.pop(secret, None)
                merged.pop(f"{secret}_file", None)
        merged |= layer
    return merged


def anchored(options: Options, folder: Path) -> dict[str, Any]:
    """The options that are set, with their paths made absolute from `folder`."""
    return {
        name: os.path.abspath(folder / os.path.expanduser(value))
        if isinstance(value, str) and _is_path(name, value)
        else value
        for name, value in options.items()
        if value is not None and value != ""
    }


def to_toml(options: Options) -> bytes:
    """Flat options as a settings file."""
    values = {"format_version": settings.FORMAT_VERSION, **options}
    lines = (
        f"{name} = {quoted(value) if isinstance(value, str) else json.dumps(value)}\n"
        for name, value in values.items()
    )
    return "".join(lines).encode()


def quoted(text: str) -> str:
    """An ASCII string literal that TOML and YAML both read back as `text`."""

    def escaped(character: str) -> str:
        code = ord(character)
        if character in '"\\':
            return "\\" + character
        if 0x20 <= code < 0x7F:
            return character
        return f"\\u{code:04x}" if code <= 0xFFFF else f"\\U{code:08x}"

    return '"' + "".join(map(escaped, text)) + '"'


def flag(name: str) -> str:
    """An option as it is typed."""
    return "--" + name.replace("_", "-")


def _is_path(name: str, value: str) -> bool:
    models = dict.fromkeys(("model", "event_counter", "sleep_model"), ".tflite")
    suffix = {**models, "board": ".toml"}.get(name)
    return name.endswith("_file") or name == "ssh_key" or bool(suffix and value.endswith(suffix))


def _read(path: Path) -> dict[str, Any]:
    table = {key.strip().lower().replace("-", "_"): v for key, v in read_toml(path).items()}
    if str(table.pop("format_version", settings.FORMAT_VERSION)) != str(settings.FORMAT_VERSION):
        raise InputError(f"{path}: its format_version needs a newer sicrnn")
    for name, value in table.items():
        if isinstance(value, dict):
            raise InputError(f"{path}: options have no sections; remove the line [{name}]")
        if name not in NAMES:
            raise InputError(f"{path}: {unknown(name)}")
    return anchored(table, path.absolute().parent)


def unknown(name: str) -> str:
    """Why `name` is refused, with the nearest option."""
    close = difflib.get_close_matches(name.lower(), NAMES, 1)
    hint = f"did you mean {close[0]}?" if close else "`sicrnn flash --help` lists them"
    return f"{name!r} is not an option; {hint}"

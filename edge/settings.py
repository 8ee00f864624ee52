"""The monitor's settings: flags first, then SICRNN_* variables, then a TOML file."""

# ruff: noqa: RUF009 (`_setting` is `dataclasses.field`)
from __future__ import annotations

import argparse
import difflib
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any
from zoneinfo import ZoneInfo

from sicrnn.edge.delivery.broker import Broker
from sicrnn.edge.delivery.messages import check_device_id
from sicrnn.edge.errors import InputError
from sicrnn.edge.inference.modelfile import BUNDLED_COUNTERS, bundled_names
from sicrnn.edge.schedule import Schedule
from sicrnn.edge.textfile import read_text, read_toml

if TYPE_CHECKING:
    from sicrnn.edge.recording.recorder import SoundRecorder

FORMAT_VERSION = 1
DEFAULT_CONFIG = Path("/etc/sicrnn/sicrnn.toml")
CHOICES = {
    "mqtt_version": ("auto", "5", "3.1.1"),
    "oximeter_protocol": ("berrymed", "cms50d", "cms50-v7"),
}
BROKER_SETTINGS = ("broker", "username", "password_file", "ca_file", "cert_file", "key_file")
_MODEL_SETTINGS = ("model", "event_counter", "sleep_model")
_TRUTH = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(
    ("false", "no", "off", "0"), False
)


def _setting(default: Any, help: str, within: tuple[float, float] | None = None) -> Any:
    return field(default=default, metadata={"help": help, "within": within})


@dataclass(frozen=True)
class Settings:
    """Each field is a flag (`--device-id`), a variable (`SICRNN_DEVICE_ID`) and a TOML key."""

    broker: str | None = field(
        default=None,
        repr=False,
        metadata={"help": "the MQTT server: mqtt://HOST:PORT, mqtts:// for TLS, ws:// or wss://"},
    )
    device_id: str | None = _setting(None, "this bed's name, such as bed-1")
    state_dir: Path = _setting(Path("/var/lib/sicrnn"), "the folder in which nights are stored")
    username: str | None = _setting(None, "the user name at the broker")
    # Never a flag, because every user of a machine can read command lines.
    password: str | None = field(default=None, repr=False, metadata={"help": "its password"})
    password_file: Path | None = _setting(None, "a file that holds the password for the broker")
    ca_file: Path | None = _setting(
        None, "the certificate authority to trust for TLS, in PEM (default: the system's)"
    )
    cert_file: Path | None = _setting(None, "a client certificate, if the broker asks for one")
    key_file: Path | None = _setting(None, "the client certificate's key")
    mqtt_version: str = _setting("auto", "5, 3.1.1, or auto to use 5 where the broker has it")
    model: str = _setting("mel12", "mel12, mel8 or a .tflite file")
    threshold: float | None = _setting(
        None,
        "flag windows that score this or more, 0.001 to 0.999 (default: the model's)",
        (0.001, 0.999),
    )
    event_counter: str | None = _setting(
        None, "count events with this network, rsn-light or a .tflite file (default: by rules)"
    )
    sleep_model: str | None = _setting(
        None, "also give events per hour of sleep, with this .tflite sleep model"
    )
    threads: int = _setting(1, "threads for the model", (1, 64))
    microphone: str | None = _setting(
        None, "part of the microphone's name, or an ALSA address such as hw:1,0"
    )
    microphone_gain: int | None = _setting(
        None, "the microphone's gain, 0 to 100 (default: left as it is)", (0, 100)
    )
    channel: str | None = _setting(
        None, "the channel: left, right or a number from 1 (default: the one with sound)"
    )
    oximeter: str | None = _setting(None, "a pulse oximeter's Bluetooth address or serial port")
    oximeter_protocol: str = _setting(
        "berrymed", "a serial oximeter's protocol: berrymed, cms50d or cms50-v7"
    )
    schedule: str = _setting(
        "always",
        "when to monitor: always, breathing (while it is heard), manual, or hours such as "
        "22:00-07:00",
    )
    timezone: str | None = _setting(
        None, "the time zone, such as Europe/Rome (default: the system's)"
    )
    away_minutes: float = _setting(
        30.0,
        "with --schedule breathing, end a night after this many minutes without breathing",
        (3, 720),
    )
    button_pin: int | None = _setting(
        None, "the GPIO number (BCM) of a start and stop button", (0, 53)
    )
    led_pin: int | None = _setting(None, "the GPIO number (BCM) of a status LED", (0, 53))
    home_assistant: bool = _setting(False, "announce this device to Home Assistant (default: no)")
    share_level: bool = _setting(
        False, "send the live breath level while a portal watches it (default: no)"
    )
    heartbeat_s: float = _setting(30.0, "seconds between status messages", (0.1, 3600))
    timeout_s: float = _setting(
        30.0, "give up a replay or sync after this many seconds without progress", (0.1, 1e6)
    )
    keep_nights: int = _setting(
        30, "how many days of delivered nights to keep on the device", (1, 3650)
    )
    max_disk_mb: int = _setting(500, "the most MB that stored nights may take", (1, 1_000_000))
    record: Path | None = _setting(
        None, "the folder in which each night's sound is recorded (default: no recording)"
    )
    record_max_mb: int = _setting(
        8000, "the most MB of recordings; the oldest are deleted", (1, 100_000_000)
    )
    max_rate_hz: int = _setting(1000, "the most messages to publish in a second", (1, 100_000))

    def require(self, name: str) -> str:
        """A text setting that the command cannot do without."""
        value: str | None = getattr(self, name)
        if value is None:
            raise InputError(
                f"{_flag(name)} is needed (or SICRNN_{name.upper()}, or {name} in the TOML file)"
            )
        return value

    def to_broker(self) -> Broker:
        """The broker with our credentials. This reads the password file."""
        password = self.password
        if password is None and self.password_file:
            password = read_text(self.password_file, 65_536).strip("\r\n")
            if not password or "\n" in password:
                raise InputError(f"{self.password_file}: must hold one line, the password")
        return Broker.parse(
            self.require("broker"),
            username=self.username,
            password=password,
            ca_file=self.ca_file,
            cert_file=self.cert_file,
            key_file=self.key_file,
        )

    def to_recorder(self, note: str = "", patient: bool = False) -> SoundRecorder | None:
        """A running recorder, if sound is to be kept. Close it afterwards."""
        if self.record is None:
            return None
        from sicrnn.edge.recording.recorder import SoundFolder, SoundRecorder

        folder = SoundFolder(self.record, self.record_max_mb, self.state_dir, self.max_disk_mb)
        return SoundRecorder(folder, self._zone(), note, patient)

    def _zone(self) -> ZoneInfo | None:
        return ZoneInfo(self.timezone) if self.timezone else None

    def to_schedule(self) -> Schedule:
        """The schedule in its time zone."""
        return Schedule.parse(self.schedule, self._zone())


_FIELDS = {f.name: f for f in fields(Settings)}


def add_flags(parser: argparse.ArgumentParser, names: Iterable[str] | None = None) -> None:
    """Add `--config` and a flag for each named setting, by default for all."""
    parser.add_argument(
        "--config", metavar="FILE", help=f"a TOML settings file (default: {DEFAULT_CONFIG})"
    )
    for name in names or [name for name in _FIELDS if name != "password"]:
        about, default, kind = _FIELDS[name].metadata["help"], _FIELDS[name].default, _kind(name)
        if kind == "bool":
            parser.add_argument(_flag(name), action=argparse.BooleanOptionalAction, help=about)
        else:
            about += "" if default is None else f" (default: {str(default).removesuffix('.0')})"
            metavar = {"Path": "PATH", "str": name.split("_")[-1].upper()}.get(kind, "N")
            parser.add_argument(_flag(name), metavar=metavar, help=about)


def load_settings(
    flags: Mapping[str, Any] | None = None, environ: Mapping[str, str] = os.environ
) -> Settings:
    """Merge and check the three sources. `flags` is `vars(args)`; other keys in it are ignored."""
    flags = flags or {}
    config = flags.get("config") or environ.get("SICRNN_CONFIG")
    if not config and os.path.exists(DEFAULT_CONFIG):
        config = DEFAULT_CONFIG
    variables = {name: f"SICRNN_{name.upper()}" for name in _FIELDS}
    layers = [
        _read_file(Path(config).expanduser()) if config else {},
        {n: _checked(n, environ[v], v) for n, v in variables.items() if environ.get(v)},
        {n: _checked(n, flags[n], _flag(n)) for n in _FIELDS if flags.get(n) is not None},
    ]
    values: dict[str, Any] = {}
    for layer in layers:
        if layer.get("password_file"):
            values.pop("password", None)
        values |= layer
    return Settings(**{name: value for name, value in values.items() if value is not None})


def _read_file(path: Path) -> dict[str, Any]:
    table = dict(read_toml(path))
    version = table.pop("format_version", FORMAT_VERSION)
    if str(version) != str(FORMAT_VERSION):
        raise InputError(
            f"{path}: format_version is {version!r}, and this sicrnn reads {FORMAT_VERSION}; "
            "upgrade sicrnn"
        )
    values: dict[str, Any] = {}
    for key, value in table.items():
        name = key.strip().lower().replace("-", "_")
        if isinstance(value, dict):
            raise InputError(f"{path}: settings have no sections; remove the line [{key}]")
        if name not in _FIELDS:
            close = difflib.get_close_matches(name, _FIELDS, 1)
            hint = f"did you mean {close[0]}?" if close else "`sicrnn run --help` lists them"
            raise InputError(f"{path}: {key!r} is not a setting; {hint}")
        if name in values:
            raise InputError(f"{path}: {name} is set twice")
        value = _checked(name, value, f"{path}: {key}")
        if isinstance(value, Path):
            value = path.parent / value
        elif name in _MODEL_SETTINGS and value and value.endswith(".tflite"):
            value = str(path.parent / Path(value).expanduser())
        values[name] = value
    return values


def _checked(name: str, given: Any, source: str) -> Any:
    """The value in its field's type. Empty text unsets a setting."""
    if given == "":
        return None
    try:
        value = _convert(name, given)
        _check(name, value)
    except ValueError as error:
        shown = "" if name in ("password", "broker") else f", not {repr(given)[:80]}"
        cause = f": {error}" if isinstance(error, InputError) else f" {error}{shown}"
        raise InputError(source + cause) from None
    return value


def _convert(name: str, given: Any) -> Any:
    kind, text = _kind(name), str(given).strip()
    if kind == "bool":
        if text.lower() not in _TRUTH:
            raise ValueError("must be true or false")
        return _TRUTH[text.lower()]
    if kind in ("int", "float"):
        low, high = _FIELDS[name].metadata["within"]
        try:
            number = float(text)
        except ValueError:
            number = float("nan")
        if not low <= number <= high or (kind == "int" and number % 1):
            whole = "whole " if kind == "int" else ""
            raise ValueError(f"must be a {whole}number from {low:,} to {high:,}")
        return int(number) if kind == "int" else number
    if isinstance(given, bool) or not isinstance(given, str | int | Path) or "\0" in text:
        raise ValueError("must be text in quotes")
    if kind == "Path":
        return Path(os.path.expanduser(text))
    return str(given) if name == "password" else text


def _check(name: str, value: Any) -> None:
    if name == "device_id":
        check_device_id(value)
    elif name == "broker":
        Broker.parse(value)
    elif name == "schedule":
        Schedule.parse(value)
    elif name in CHOICES and value not in CHOICES[name]:
        raise ValueError(f"must be one of {', '.join(CHOICES[name])}")
    elif name == "event_counter":
        names = bundled_names(BUNDLED_COUNTERS)
        if value not in names and not value.endswith(".tflite"):
            raise ValueError(f"must be {', '.join(names)} or a .tflite file")
    elif name == "sleep_model" and not value.endswith(".tflite"):
        raise ValueError("must be a .tflite file")
    elif name == "timezone":
        try:
            ZoneInfo(value)
        except (KeyError, ValueError, OSError):
            raise ValueError("must be a zone such as Europe/Rome") from None


def _kind(name: str) -> str:
    return str(_FIELDS[name].type).removesuffix(" | None")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")

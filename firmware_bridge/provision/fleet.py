"""Many beds from one CSV file: a bundle and card options for each, and their broker."""

from __future__ import annotations

import logging
import re
import secrets
import ssl
from collections import defaultdict
from dataclasses import dataclass, field, fields
from pathlib import Path

from sicrnn.edge.delivery.broker import Broker
from sicrnn.edge.delivery.messages import check_device_id
from sicrnn.edge.errors import InputError
from sicrnn.edge.settings import Settings
from sicrnn.edge.textfile import Row, read_table, read_text
from sicrnn.firmware_bridge.devices.oximeter_packets import bluetooth_address
from sicrnn.firmware_bridge.provision import mosquitto, options
from sicrnn.firmware_bridge.provision.device import DeviceSetup, describe, warnings
from sicrnn.firmware_bridge.provision.options import Options
from sicrnn.firmware_bridge.provision.payload import PayloadBuilder
from sicrnn.firmware_bridge.provision.volume import Folder, pending

log = logging.getLogger(__name__)

MAX_BEDS = 2000
# Each bed signs in under its own id, with its own password.
PER_BED = ("device_id", "username", "password", "password_file", "hostname")
# A fleet shares one broker.
STANDALONE = ("standalone", "debian_mirror")
_SERVICES = (mosquitto.PORTAL, mosquitto.HOME_ASSISTANT)
_OPTIONAL = {
    name: () for name in options.NAMES if name not in ("device_id", "username", *STANDALONE)
}
_NUMBERS = [f.name for f in fields(Settings) if f.metadata.get("within")]
_ALIASES = {"wifi_ssid": ("ssid", "wifi", "wifi_name"), "wifi_country": ("country",)}


@dataclass(frozen=True, slots=True)
class FleetBed:
    device: DeviceSetup
    broker: Broker
    options: Options = field(repr=False)


@dataclass(frozen=True, slots=True)
class Server:
    """What only the broker needs."""

    address: str | None = None
    folder: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None


def read_beds(path: Path, shared: Options, out: Path) -> list[FleetBed]:
    """Every row, checked. A cell wins over `shared`. Passwords already in `out` are kept."""
    table = read_table(path, {"device_id": ("id", "device", "bed")}, _OPTIONAL | _ALIASES)
    for heading in table.unknown:
        log.warning("%s: ignoring a column: %s", path, options.unknown(heading))
    shared = {name: value for name, value in shared.items() if name not in PER_BED + STANDALONE}
    beds: list[FleetBed] = []
    lines: dict[tuple[str, str], int] = {}
    for row in table:
        if len(beds) == MAX_BEDS:
            raise row.error(f"more than {MAX_BEDS:,} beds; split the file")
        beds.append(_bed(row, shared, out))
        device, broker, first = beds[-1].device, beds[-1].broker, beds[0]
        # Without regard to case, because each id names a folder.
        names = [
            ("id", device.device_id.lower()),
            ("host", device.hostname or device.default_hostname),
        ]
        # Whichever bed reached a shared oximeter first would store another person's SpO2.
        if address := bluetooth_address(str(beds[-1].options.get("oximeter", ""))):
            names.append(("oximeter", address))
        for name in names:
            if (line := lines.setdefault(name, row.line)) != row.line:
                raise row.error(
                    f"{name[0]} {name[1]!r} is on line {line} too; give each bed its own"
                )
        if (broker.port, broker.tls) != (first.broker.port, first.broker.tls):
            raise row.error(f"a fleet has one broker, and the first bed's is {first.broker}")
    if not beds:
        raise InputError(f"{path}: no beds below its header")
    _note_doubts([bed.device for bed in beds])
    return beds


def _note_doubts(devices: list[DeviceSetup]) -> None:
    doubts = defaultdict(list)
    for device in devices:
        for doubt in warnings(device, as_bundle=device.board.medium == "bundle"):
            doubts[doubt].append(device.device_id)
    for doubt, (first, *others) in doubts.items():
        log.warning("Note (%s): %s", f"{first} and {len(others)} more" if others else first, doubt)


def _bed(row: Row, shared: Options, out: Path) -> FleetBed:
    # A spreadsheet writes numbers in its own language's way.
    cells = {**row.cells, **{name: row.number(name) for name in _NUMBERS if row[name]}}
    try:
        name = check_device_id(row["device_id"])
        if name.lower() in _SERVICES:
            raise InputError(f"{name!r} names one of the broker's other users; choose another id")
        given = options.merge(shared, options.anchored(cells, row.table.path.parent))
        if "password" not in given and "password_file" not in given:
            given["password"] = _password(out, name)
        given["username"] = name
        if "broker" not in given:
            raise InputError("--broker is needed")
        device = describe(given)
        assert device.broker
        return FleetBed(device, device.broker, given)
    except InputError as error:
        # Here an option is a column as well as a flag.
        hint = " (as a flag or a column)" if str(error).endswith("is needed") else ""
        raise row.error(f"{error}{hint}") from None


def _password(out: Path, user: str) -> str:
    kept = out / "passwords" / user
    return (read_text(kept).strip("\n") if kept.exists() else "") or secrets.token_urlsafe(24)


def write_fleet(beds: list[FleetBed], server: Server, out: Path) -> None:
    """The broker's files and the passwords go first, so that an interrupted run can be repeated."""
    passwords = {user: _password(out, user) for user in _SERVICES}
    passwords |= {bed.device.device_id: bed.broker.password or "" for bed in beds}
    shared = _broker_files(beds, server, passwords)
    shared |= {f"passwords/{user}": f"{secret}\n".encode() for user, secret in passwords.items()}
    builder, links = PayloadBuilder(), dict[bytes, Path]()
    out.mkdir(0o700, parents=True, exist_ok=True)
    Folder(out).apply(pending(Folder(out), shared))
    for number, bed in enumerate(beds, 1):
        log.info("%s (%d of %d)", bed.device.device_id, number, len(beds))
        folder = Folder(out / "beds" / bed.device.device_id, links)
        changes = {**builder.changes(bed.device, folder), "flash.toml": _flash_options(bed)}
        folder.apply(pending(folder, changes))
    for gone in sorted(out.glob("beds/*")):
        if gone.name not in passwords:
            log.warning("%s is no longer in the file, and can no longer sign in", gone.name)


def _flash_options(bed: FleetBed) -> bytes:
    password_file = f"../../passwords/{bed.device.device_id}"
    own = {"broker": str(bed.broker), "password_file": password_file}
    return options.to_toml(options.merge(bed.options, own))


def _broker_files(
    beds: list[FleetBed], server: Server, passwords: dict[str, str]
) -> dict[str, bytes]:
    broker = beds[0].broker
    folder = str(server.folder.absolute()) if server.folder else None
    # Mosquitto's configuration has no quoting.
    if not re.fullmatch(r"[\w.:%-]*", server.address or ""):
        raise InputError(f"--listen {server.address!r} must be an IP address or a host name")
    if re.search(r"\s", folder or ""):
        raise InputError(f"{folder}: Mosquitto cannot use a folder with a space in its name")
    listener = mosquitto.Listener(
        broker.port, server.address, broker.tls, folder, websocket=bool(broker.websocket_path)
    )
    texts = {
        "mosquitto.conf": mosquitto.configuration(listener, len(beds)),
        "acl": mosquitto.acl([bed.device.device_id for bed in beds]),
        "passwords": mosquitto.password_file(passwords),
    }
    files = {name: text.encode() for name, text in texts.items()}
    if broker.tls:
        files |= _certificate(server)
    elif server.cert_file or server.key_file:
        raise InputError(
            f"a server certificate is set, but {broker} is not encrypted: use mqtts://"
        )
    else:
        log.warning("Note: with mqtt://, results and passwords cross the network unencrypted")
    return {f"mosquitto/{name}": data for name, data in files.items()}


def _certificate(server: Server) -> dict[str, bytes]:
    if not server.cert_file or not server.key_file:
        raise InputError("an mqtts:// broker needs --server-cert and --server-key")
    files = {
        "server.pem": server.cert_file.read_bytes(),
        "server.key": server.key_file.read_bytes(),
    }
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(
            server.cert_file, server.key_file, password=""
        )
    except ssl.SSLError:
        raise InputError(
            f"{server.cert_file}: needs a PEM certificate and its own unencrypted key"
        ) from None
    return files

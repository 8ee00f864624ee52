"""What to change on a Raspberry Pi OS boot partition, keeping what Raspberry Pi Imager set."""

from __future__ import annotations

import hashlib
import logging
import re
import shlex
from collections.abc import Sequence

from sicrnn.edge.errors import InputError
from sicrnn.firmware_bridge.boards import System
from sicrnn.firmware_bridge.provision import cloudinit
from sicrnn.firmware_bridge.provision.device import DeviceSetup, Wifi
from sicrnn.firmware_bridge.provision.payload import PayloadBuilder, on_device
from sicrnn.firmware_bridge.provision.volume import Changes, Volume

log = logging.getLogger(__name__)

_MARK = cloudinit.MARK
_BEGIN, _END = "# sicrnn: begin", "# sicrnn: end"
_FIRST_BOOKWORM, _FIRST_TRIXIE = "2023-10-10", "2025-10-01"
_KERNELS_32_BIT = {"kernel.img", "kernel7.img", "kernel7l.img"}
_RUN_FIRSTRUN = (
    "systemd.run=/boot/firstrun.sh",
    "systemd.run_success_action=reboot",
    "systemd.unit=kernel-command-line.target",
)
_FIRST_BOOT_FILES = ("firstboot.sh", "erase.sh", "setup.sh", "sicrnn-setup.service")
_IMAGER_CUSTOM = "/usr/lib/raspberrypi-sys-mods/imager_custom"
# Older systems mount the partition at /boot. They are refused, but in a log that can be read.
_FIRST_BOOT = (
    "for boot in /boot/firmware /boot; do "
    'if [ -f "$boot/sicrnn/firstboot.sh" ]; then sh "$boot/sicrnn/firstboot.sh"; fi; done'
)
# The OS cuts this script at the line that removes it, and adds an ending of its own.
_BARE_FIRSTRUN = """\
#!/bin/sh
rm -f /boot/firstrun.sh
sed -i 's| systemd\\.[^ ]*||g' /boot/cmdline.txt
exit 0
"""


def mechanism(volume: Volume) -> str:
    """How this card sets itself up."""
    return "firstrun.sh" if volume.read("meta-data") is None else "cloud-init"


def card_changes(device: DeviceSetup, volume: Volume, builder: PayloadBuilder) -> Changes:
    """Everything that makes the card a monitor at its next boot."""
    arguments = _text(volume, "cmdline.txt").split()
    if not arguments:
        raise InputError(
            f"{volume}: no cmdline.txt, so this is not the boot partition (bootfs) of "
            "Raspberry Pi OS; write the OS to the card first"
        )
    systems = _systems(device, volume)
    extra = {name: on_device(name) for name in _FIRST_BOOT_FILES}
    if device.ssh_keys:
        extra["authorized_keys"] = "".join(f"{key}\n" for key in device.ssh_keys).encode()
    if device.wifi:
        arguments = [a for a in arguments if not a.startswith("cfg80211.ieee80211_regdom=")]
        arguments.append(f"cfg80211.ieee80211_regdom={device.wifi.country}")
    texts = _boot_config(device, _text(volume, "config.txt"))
    if mechanism(volume) == "cloud-init":
        files, arguments = _cloud_init(device, volume, arguments)
        texts |= files
    else:
        texts["firstrun.sh"] = _firstrun(device, volume)
        if device.wifi:
            extra["wifi.nmconnection"] = _connection(device.wifi).encode()
        arguments = [a for a in arguments if not re.match(r"systemd\.(run|unit=)", a)]
        arguments += _RUN_FIRSTRUN
    texts["cmdline.txt"] = " ".join(arguments) + "\n"
    boot = {name: text.encode(errors="surrogateescape") for name, text in texts.items()}
    return {**builder.changes(device, volume, systems, extra), **boot}


def _text(volume: Volume, name: str) -> str:
    """Bytes that are not UTF-8 survive as they are; what Notepad adds does not."""
    data = volume.read(name) or b""
    encoding = "utf-16" if data.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
    return re.sub(r"\r\n?", "\n", data.decode(encoding, "surrogateescape"))


def _systems(device: DeviceSetup, volume: Volume) -> Sequence[System]:
    """The systems that this card may hold. In doubt it carries wheels for each."""
    if _KERNELS_32_BIT & set(volume.files()):
        raise InputError(f"{volume}: a 32-bit system; use Raspberry Pi OS Lite (64-bit)")
    built = re.search(r"reference (\d{4}-\d\d-\d\d)", _text(volume, "issue.txt"))
    if built and built[1] < _FIRST_BOOKWORM:
        raise InputError(f"{volume}: a system of {built[1]} is too old; use Bookworm or Trixie")
    name = "trixie" if mechanism(volume) == "cloud-init" else ""
    if not name and built and built[1] < _FIRST_TRIXIE:
        name = "bookworm"
    if name and device.system and device.system.name != name:
        log.warning("Note: the card seems to hold %s; if it does, leave out --os", name)
    return [s for s in device.board.systems if s.name == name] or device.board.systems


def _boot_config(device: DeviceSetup, old: str) -> dict[str, str]:
    new = re.sub(rf"(?ms)^{_BEGIN}$.*?^{_END}$\n?", "", old)
    if device.audio.boot_config:
        # Without [all], the lines would fall under whichever model's section comes last.
        block = (_BEGIN, "[all]", *device.audio.boot_config, _END)
        new = new.removesuffix("\n") + "\n" + "".join(f"{line}\n" for line in block)
    return {} if new == old else {"config.txt": new}


def _cloud_init(
    device: DeviceSetup, volume: Volume, arguments: list[str]
) -> tuple[dict[str, str], list[str]]:
    try:
        files = {"user-data": cloudinit.user_data(device, _text(volume, "user-data"))}
    except ValueError as error:
        raise InputError(f"{volume}: user-data {error}") from None
    if device.wifi:
        files["network-config"] = cloudinit.network_config(device.wifi)
    # cloud-init applies these once for each id. The id stays on the card, so hash slowly.
    whole = "".join(files.values()).encode(errors="surrogateescape")
    instance = "sicrnn-" + hashlib.pbkdf2_hmac("sha256", whole, b"instance", 20_000).hex()[:12]
    files["meta-data"] = f"instance-id: {instance}\n"
    # As Raspberry Pi Imager does: with the id here, a late mount does not look like a new machine.
    arguments = [a for a in arguments if not a.startswith("ds=nocloud")]
    return files, [*arguments, f"ds=nocloud;i={instance}"]


def _firstrun(device: DeviceSetup, volume: Volume) -> str:
    script = _text(volume, "firstrun.sh") or _BARE_FIRSTRUN
    lines = [line for line in script.removesuffix("\n").split("\n") if not line.endswith(_MARK)]
    if not re.match(r"#!.*\b(ba|da)?sh\b", lines[0]):
        raise InputError(f"{volume}: firstrun.sh is not a shell script; move it away")
    named = any("set_hostname" in line for line in lines)
    wanted = {
        "set_hostname": device.hostname or (None if named else device.default_hostname),
        "set_timezone": device.timezone,
        "set_wlan_country": device.wifi and device.wifi.country,
    }
    ours = [f"{_IMAGER_CUSTOM} {verb} {shlex.quote(v)}" for verb, v in wanted.items() if v]
    ending = (i for i, line in enumerate(lines) if re.search(r"rm.*firstrun\.sh$|^exit\b", line))
    at = next(ending, len(lines))
    lines[at:at] = [line + _MARK for line in (*ours, _FIRST_BOOT)]
    return "\n".join(lines) + "\n"


def _connection(wifi: Wifi) -> str:
    """A NetworkManager key file. As a list of bytes, a name needs no escaping."""
    ssid = "".join(f"{byte};" for byte in wifi.ssid.encode())
    security = f"[wifi-security]\nkey-mgmt=wpa-psk\npsk={wifi.key}\n\n" if wifi.key else ""
    return (
        "[connection]\nid=sicrnn\ntype=wifi\nautoconnect-retries=0\n\n"
        f"[wifi]\nmode=infrastructure\nssid={ssid}\nhidden={str(wifi.hidden).lower()}\n\n"
        f"{security}[ipv4]\nmethod=auto\n\n[ipv6]\nmethod=auto\n"
    )

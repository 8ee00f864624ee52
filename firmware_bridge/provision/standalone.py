"""What makes a device its own broker and portal: fresh secrets, and the files that hold them."""

from __future__ import annotations

import re
import secrets
from dataclasses import dataclass, field

from sicrnn.edge.delivery.messages import check_device_id
from sicrnn.edge.errors import InputError
from sicrnn.edge.settings import BROKER_SETTINGS
from sicrnn.firmware_bridge.provision import mosquitto
from sicrnn.firmware_bridge.provision.ondevice.install import PORTAL_SETTINGS
from sicrnn.firmware_bridge.provision.options import Options, flag

# Not 1883, which a Mosquitto that is already installed would be using.
BROKER_PORT = 1884
BROKER_URL = f"mqtt://127.0.0.1:{BROKER_PORT}"
PORTAL_PORT = 8000
MAX_DATABASE_MB = 1000
# Easy to type on a phone, with no two that look alike. Twenty of them make 99 bits.
_TOKEN_LETTERS = "abcdefghjkmnpqrstuvwxyz23456789"


def _new_token() -> str:
    return "-".join("".join(secrets.choice(_TOKEN_LETTERS) for _ in range(4)) for _ in range(5))


@dataclass(frozen=True, slots=True)
class Standalone:
    """One device's own broker and portal."""

    device_id: str
    debian_mirror: str | None
    token: str = field(default_factory=_new_token, repr=False)
    password: str = field(default_factory=lambda: secrets.token_hex(24), repr=False)
    portal_password: str = field(default_factory=lambda: secrets.token_hex(24), repr=False)

    @classmethod
    def from_options(cls, options: Options) -> Standalone:
        for name in (*BROKER_SETTINGS, "password", "home_assistant"):
            if options.get(name):
                raise InputError(
                    f"--standalone brings a broker that only the device can reach; leave out "
                    f"{flag(name)} (or SICRNN_{name.upper()}), or leave out --standalone"
                )
        device_id = check_device_id(str(options["device_id"]).strip())
        if device_id in (mosquitto.PORTAL, mosquitto.HOME_ASSISTANT):
            raise InputError(
                f"{device_id!r} names one of the broker's other users; choose another id"
            )
        mirror = str(options.get("debian_mirror", "")).strip()
        if mirror and not re.match("(https?|file)://", mirror):
            raise InputError("--debian-mirror must look like https://HOST/debian")
        return cls(device_id, mirror or None)

    def monitor_settings(self) -> dict[str, object]:
        return {
            "broker": BROKER_URL,
            "username": self.device_id,
            "password": self.password,
            "mqtt_version": "5",
            "share_level": True,
        }

    def etc(self) -> dict[str, bytes]:
        """The broker's and the portal's files in /etc/sicrnn."""
        listener = mosquitto.Listener(
            BROKER_PORT, "127.0.0.1", False, "/etc/sicrnn/mosquitto", "/var/lib/sicrnn-broker"
        )
        passwords = {self.device_id: self.password, mosquitto.PORTAL: self.portal_password}
        portal = {
            "SICRNN_PORTAL_TOKEN": self.token,
            # IPv4 alone: a home router hides that from the internet, and may not hide IPv6.
            "SICRNN_PORTAL_HOST": "0.0.0.0",
            "SICRNN_PORTAL_PORT": PORTAL_PORT,
            "SICRNN_PORTAL_MAX_DB_MB": MAX_DATABASE_MB,
            "SICRNN_BROKER": BROKER_URL,
            "SICRNN_USERNAME": mosquitto.PORTAL,
            "SICRNN_PASSWORD": self.portal_password,
        }
        texts = {
            "mosquitto/mosquitto.conf": mosquitto.configuration(listener, beds=1),
            "mosquitto/acl": mosquitto.acl([self.device_id]),
            "mosquitto/passwords": mosquitto.password_file(passwords),
            PORTAL_SETTINGS: "".join(f"{name}={value}\n" for name, value in portal.items()),
        }
        return {name: text.encode() for name, text in texts.items()}

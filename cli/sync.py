"""`sicrnn sync`."""

from __future__ import annotations

import argparse
import sys

from sicrnn.edge.errors import InputError
from sicrnn.edge.settings import BROKER_SETTINGS, add_flags, load_settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    own = "device_id", "state_dir", "mqtt_version", "timeout_s", "max_rate_hz"
    add_flags(parser, (*BROKER_SETTINGS, *own))


def run(args: argparse.Namespace) -> int:
    from sicrnn.edge.delivery.database import FILE_NAME
    from sicrnn.edge.delivery.outbox import Outbox
    from sicrnn.edge.delivery.service import delivering, shortfall

    settings = load_settings(vars(args))
    if not settings.state_dir.is_dir():
        raise InputError(f"{settings.state_dir}: no such folder; check --state-dir")
    if not (settings.state_dir / FILE_NAME).exists():
        print("0 messages delivered: nothing has been stored here")
        return 0
    with Outbox(settings.state_dir) as outbox:  # a rescue needs no broker
        outbox.check()
        faults = outbox.faults
    settings.require("broker")
    with delivering(settings) as (outbox, publisher):
        publisher.drain(settings.timeout_s)
        missing = shortfall(outbox, publisher)
        faults = tuple(dict.fromkeys(faults + outbox.faults))
    print(f"{publisher.delivered} messages delivered")
    if missing or faults:
        cause = missing or f"some messages may not be delivered ({', '.join(faults)})"
        print(f"sicrnn: {cause}", file=sys.stderr)
    return 1 if missing or faults else 0

"""`sicrnn flash`."""

from __future__ import annotations

import argparse
import getpass
import logging
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

from sicrnn.edge.errors import InputError
from sicrnn.firmware_bridge.provision import imager, options
from sicrnn.firmware_bridge.provision.card import card_changes, mechanism
from sicrnn.firmware_bridge.provision.device import DeviceSetup, describe, switch, warnings
from sicrnn.firmware_bridge.provision.image import image_copy
from sicrnn.firmware_bridge.provision.payload import FOLDER, PayloadBuilder
from sicrnn.firmware_bridge.provision.standalone import PORTAL_PORT
from sicrnn.firmware_bridge.provision.volume import Changes, Folder, Volume, pending, preview

log = logging.getLogger(__name__)

_NEXT = (
    "Put the card in the Pi and switch it on. Its first boot reports in sicrnn-setup.log "
    "on the card."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "--board and --device-id are required. Add --standalone to read the nights on a phone, "
        "or --broker to publish them."
    )
    group = parser.add_argument_group("what to write (give one of the first three)")
    where = group.add_mutually_exclusive_group(required=True)
    where.add_argument(
        "--boot-dir",
        type=Path,
        metavar="DIR",
        help="set up the card whose boot partition is mounted here",
    )
    where.add_argument(
        "--image",
        type=Path,
        metavar="IMG",
        help="set up a copy of this .img or .img.xz system image",
    )
    where.add_argument(
        "--bundle",
        type=Path,
        metavar="DIR",
        help="write an installer for a board that already runs",
    )
    group.add_argument(
        "--out",
        type=Path,
        metavar="IMG",
        help="with --image: where the copy goes (default: DEVICE_ID.img)",
    )
    group.add_argument(
        "--device",
        type=Path,
        metavar="DISK",
        help="with --image: also write the copy to this card, which erases it",
    )
    group.add_argument(
        "--yes", action="store_true", help="with --device: erase the card without asking"
    )
    group.add_argument("--dry-run", action="store_true", help="show the changes, and make none")
    options.add_flags(parser)


def run(args: argparse.Namespace) -> int:
    if not args.image and (args.out or args.device):
        raise InputError("--out and --device go with --image")
    device = describe(_with_wifi_password(options.gather(vars(args))))
    as_bundle = bool(args.bundle) or device.board.medium == "bundle"
    if as_bundle and args.image:
        raise InputError(f"{device.board.title} has no boot partition to edit; use --bundle DIR")
    for warning in warnings(device, as_bundle):
        log.warning("Note: %s", warning)
    if device.standalone and not as_bundle:
        # The address that is printed must hold, whatever name the card had.
        device = replace(device, hostname=device.hostname or device.default_hostname)
    if as_bundle:
        _bundle(device, Folder(args.bundle or args.boot_dir), args.dry_run)
    elif args.image:
        _image(device, args)
    else:
        if not args.boot_dir.exists():
            raise InputError(f"{args.boot_dir}: no such folder; is the card in and mounted?")
        card = Folder(args.boot_dir)
        if _commit(card, card_changes(device, card, PayloadBuilder()), args.dry_run):
            print(f"{card} is ready as {device.device_id} ({mechanism(card)}). Eject it. {_NEXT}")
    if device.standalone and not args.dry_run:
        print(_how_to_sign_in(None if as_bundle else device.hostname, device.standalone.token))
    return 0


def _how_to_sign_in(hostname: str | None, token: str) -> str:
    text = (
        "\nWhen it has set itself up, open this on a phone on the same network:\n"
        f"  Address: http://{hostname or 'ITS-HOST-NAME'}.local:{PORTAL_PORT}/\n"
        f"  Token:   {token}\n"
        "Write the token down now: each run of flash makes a new one."
    )
    if hostname is None:
        text += " A device that already has settings takes it only with --replace-settings."
    return text


def _with_wifi_password(given: dict[str, Any]) -> dict[str, Any]:
    known = "wifi_password" in given or "wifi_password_file" in given or switch(given, "wifi_open")
    if "wifi_ssid" in given and not known and sys.stdin.isatty():
        return given | {"wifi_password": getpass.getpass("Wi-Fi password: ")}
    return given


def _commit(volume: Volume, changes: Changes, dry_run: bool) -> bool:
    """Make the changes, or only show them. True unless this is a dry run."""
    left = pending(volume, changes)
    if dry_run:
        print(*preview(volume, left), "Dry run: nothing was changed.", sep="\n")
    elif left:
        log.info("Writing %d files", len(left))
        volume.apply(left)
    else:
        log.info("Nothing needed changing")
    return not dry_run


def _bundle(device: DeviceSetup, folder: Folder, dry_run: bool) -> None:
    if _commit(folder, PayloadBuilder().changes(device, folder), dry_run):
        print(
            f"The bundle for {device.device_id} is ready. Copy {folder.path / FOLDER} to the "
            f"{device.board.title}, and there run: sudo sh {FOLDER}/install.sh"
        )


def _image(device: DeviceSetup, args: argparse.Namespace) -> None:
    out = args.out or Path(f"{device.device_id}.img")
    disk = imager.removable_disk(args.device, imager.ROOT) if args.device else None
    if disk:
        imager.imager_command()
        if args.dry_run:
            print(f"erase   {disk}")
        elif not args.yes:
            _confirm(disk)
    with image_copy(args.image, None if args.dry_run else out) as card:
        if not _commit(card, card_changes(device, card, PayloadBuilder()), args.dry_run):
            return
    if disk:
        imager.write_card(out, disk, imager.ROOT)
    step = f"It is written to {disk}." if disk else "Write it to a card, without customising it."
    print(f"{out} is ready as {device.device_id}, and holds its secrets. {step} {_NEXT}")


def _confirm(disk: imager.Disk) -> None:
    print(f"Everything on {disk} will be erased. Type yes to go on: ", end="", file=sys.stderr)
    sys.stderr.flush()
    if sys.stdin.readline().strip().lower() != "yes":
        raise InputError(f"{disk.path}: not confirmed, so nothing was changed")

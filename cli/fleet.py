"""`sicrnn fleet`."""

from __future__ import annotations

import argparse
from pathlib import Path

from sicrnn.firmware_bridge.provision import options
from sicrnn.firmware_bridge.provision.fleet import (
    PER_BED,
    STANDALONE,
    Server,
    read_beds,
    write_fleet,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "A bed's options may also be columns of BEDS.csv. A filled cell wins over a flag."
    )
    parser.add_argument(
        "beds",
        type=Path,
        metavar="BEDS.csv",
        help="a table with a device_id column and a row for each bed",
    )
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="where to write the beds' and the broker's files",
    )
    group = parser.add_argument_group("the broker")
    group.add_argument(
        "--server-cert", type=Path, metavar="PATH", help="the broker's certificate, for TLS"
    )
    group.add_argument("--server-key", type=Path, metavar="PATH", help="that certificate's key")
    group.add_argument(
        "--listen", metavar="ADDRESS", help="the address that it listens on (default: all)"
    )
    group.add_argument(
        "--broker-dir",
        type=Path,
        metavar="DIR",
        help="the folder for its settings and database, on its own machine (default: "
        "/etc/mosquitto and /var/lib/mosquitto)",
    )
    options.add_flags(parser, without=PER_BED + STANDALONE)


def run(args: argparse.Namespace) -> int:
    beds = read_beds(args.beds, options.gather(vars(args)), args.out)
    write_fleet(
        beds, Server(args.listen, args.broker_dir, args.server_cert, args.server_key), args.out
    )
    first = args.out / "beds" / beds[0].device.device_id
    print(
        f"Beds: {len(beds)}. Keep {args.out} private: it holds every password.\n"
        f"Broker:  copy {args.out / 'mosquitto'}/* to {args.broker_dir or '/etc/mosquitto'}, "
        "owned by its user, and restart it\n"
        f"Portal:  user portal, with the password in {args.out / 'passwords' / 'portal'}\n"
        f"A card:  sicrnn flash --config {first / 'flash.toml'} --boot-dir DIR\n"
        f"A running board:  copy {first / 'sicrnn'} to it, and run: sudo sh sicrnn/install.sh"
    )
    return 0

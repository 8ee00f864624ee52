"""A copy of a disk image, whose FAT partition is edited with mtools and so without root."""

from __future__ import annotations

import logging
import lzma
import os
import re
import shutil
import struct
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from sicrnn.edge.errors import InputError
from sicrnn.firmware_bridge.provision.volume import Changes, no_room

log = logging.getLogger(__name__)

SECTOR_BYTES = 512
MAX_IMAGE_BYTES = 256 << 30
_CHUNK_BYTES = 1 << 20
_FAT_TYPES = (0x04, 0x06, 0x0B, 0x0C, 0x0E)
_XZ = b"\xfd7zXZ\0"


@contextmanager
def image_copy(source: Path, out: Path | None) -> Iterator[FatImage]:
    """A copy to edit, which becomes `out` only if all goes well. None makes a throw-away one."""
    if not shutil.which("mcopy"):
        raise InputError(
            "editing an image needs mtools (apt install mtools, or brew install mtools); "
            "or write the image to a card first, and use --boot-dir"
        )
    if out and out.exists() and (not out.is_file() or out.samefile(source)):
        raise InputError(f"{out}: is the image itself, or not a file; give --out another name")
    folder = out.absolute().parent if out else Path(tempfile.gettempdir())
    try:
        with _open(source) as stream:
            boot_start, boot_end, end = _layout(source, stream.read(SECTOR_BYTES))
        needed = end if out else boot_end
        if (free := shutil.disk_usage(folder).free) < needed:
            raise no_room(folder, needed, free)
        with tempfile.TemporaryDirectory(prefix=".sicrnn-", dir=folder) as scratch:
            copy = Path(scratch) / "card.img"
            copy.touch(0o600)
            _copy(source, copy, needed, whole=bool(out))
            yield FatImage(copy, boot_start, str(source))
            if out:
                with open(copy, "rb+") as file:
                    os.fsync(file.fileno())
                copy.replace(out)
    except (lzma.LZMAError, EOFError) as error:
        raise InputError(f"{source}: damaged or cut short; download it again") from error


def _open(source: Path) -> IO[bytes]:
    if source.exists() and not source.is_file():
        raise InputError(f"{source}: not an image file; for a mounted card, use --boot-dir")
    with open(source, "rb") as file:
        compressed = file.read(len(_XZ)) == _XZ
    return lzma.open(source) if compressed else open(source, "rb")


def _layout(source: Path, mbr: bytes) -> tuple[int, int, int]:
    """Where the first FAT partition starts and ends, and where the last of any kind ends."""
    whole = mbr[510:] == b"\x55\xaa"
    table = struct.iter_unpack("<4xB3xII", mbr[446:510]) if whole else ()
    spans = [(kind, at * SECTOR_BYTES, (at + size) * SECTOR_BYTES) for kind, at, size in table]
    for kind, start, stop in spans:
        if kind in _FAT_TYPES and 0 < start < stop:
            end = max(span[2] for span in spans if span[0])
            if end > MAX_IMAGE_BYTES:
                raise InputError(f"{source}: larger than {MAX_IMAGE_BYTES >> 30} GB")
            return start, stop, end
    raise InputError(f"{source}: not a Raspberry Pi OS .img or .img.xz (no FAT boot partition)")


def _copy(source: Path, copy: Path, needed_bytes: int, whole: bool) -> None:
    done, shown, empty = 0, -1, bytes(_CHUNK_BYTES)
    with _open(source) as stream, open(copy, "rb+") as file:
        while (whole or done < needed_bytes) and (chunk := stream.read(_CHUNK_BYTES)):
            if chunk != empty:  # the rest stays a hole, which takes neither time nor space
                file.seek(done)
                file.write(chunk)
            done += len(chunk)
            if done > MAX_IMAGE_BYTES:
                raise InputError(f"{source}: larger than {MAX_IMAGE_BYTES >> 30} GB")
            if (step := done >> 28) > shown:
                shown = step
                log.info("Copying %s: %d of %d MB", source.name, done / 1e6, needed_bytes / 1e6)
        file.truncate(done)
    if done < needed_bytes:
        raise EOFError


class FatImage:
    """The FAT partition that starts at `offset_bytes` in a scratch image."""

    def __init__(self, path: Path, offset_bytes: int, name: str) -> None:
        self._path, self._offset_bytes, self._name = path, offset_bytes, name
        self._list()

    def __str__(self) -> str:
        return self._name

    def read(self, name: str) -> bytes | None:
        return self._run("mtype", f"::/{name}") if name.lower() in self._present else None

    def files(self, folder: str = "") -> list[str]:
        prefix = f"{folder}/" if folder else ""
        return [n for n in self._names if n.startswith(prefix) and not n.endswith("/")]

    def free_bytes(self) -> int:
        free = re.search(rb"([\d ]+) bytes free", self._run("mdir", "::/"))
        return int(free[1].replace(b" ", b"")) if free else 0

    def apply(self, changes: Changes) -> None:
        staged = self._path.with_name("staged")
        for name, data in changes.items():
            if data is None:
                self._run("mdel", f"::/{name}")
                continue
            for slash in re.finditer("/", name):
                if (folder := name[: slash.end()].lower()) not in self._present:
                    self._run("mmd", f"::/{name[: slash.start()]}")
                    self._present.add(folder)
            staged.write_bytes(data)
            self._run("mcopy", "-o", staged.name, f"::/{name}")
        self._list()

    def _list(self) -> None:
        listing = self._run("mdir", "-/", "-a", "-b", "::/").decode(errors="replace")
        self._names = [line.removeprefix("::/") for line in listing.splitlines()]
        self._present = {name.lower() for name in self._names}

    def _run(self, tool: str, *arguments: str) -> bytes:
        done = subprocess.run(
            # From its own folder, because mtools gives "@@" and ":" in a path a meaning.
            [tool, "-i", f"{self._path.name}@@{self._offset_bytes}", *arguments],
            cwd=self._path.parent,
            env={**os.environ, "MTOOLS_SKIP_CHECK": "1"},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            start_new_session=True,  # it would ask its questions on the terminal
        )
        if done.returncode:
            cause = " ".join(done.stderr.decode(errors="replace").split())[:200]
            raise InputError(f"{self}: its boot partition cannot be edited ({tool}: {cause})")
        return done.stdout

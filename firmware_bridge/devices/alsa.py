"""Listing and recording through ALSA's own `arecord`.

PortAudio gives a sound card a buffer of two periods, and PyAudio cannot ask for more. A busy
board then loses sound in nearly every window. `arecord` gets a whole second, and needs no PyAudio.
"""

from __future__ import annotations

import fcntl
import os
import re
import select
import shutil
import struct
import subprocess
import termios
from contextlib import suppress
from dataclasses import dataclass

BUFFER_US = 1_000_000
# Each period wakes `arecord` and its reader. This is arecord's usual one: a longer one could fill
# the whole buffer of a small card, and arecord refuses that.
PERIOD_US = 125_000
# The most that Linux allows any user: 2.7 s more of 48 kHz stereo.
PIPE_BYTES = 1 << 20
SAMPLE_BYTES = 4
_CARD = re.compile(r"^card (\d+): (\S+) \[(.*)\], device (\d+): .*? \[(.*)\]$", re.MULTILINE)


@dataclass(frozen=True)
class CardInput:
    """One capture device of a sound card."""

    title: str  # as PortAudio names it, without the address
    card: int  # changes from boot to boot
    card_id: str
    device: int

    @property
    def address(self) -> str:
        return f"hw:{self.card},{self.device}"


def installed() -> bool:
    return shutil.which("arecord") is not None


def run_tool(*command: str, stdout: int = subprocess.PIPE) -> subprocess.CompletedProcess[str]:
    """Run one of alsa-utils' programs, in English."""
    return subprocess.run(
        command,
        stdin=subprocess.DEVNULL,
        stdout=stdout,
        stderr=subprocess.PIPE,
        text=True,
        errors="replace",
        env=_in_english(),
    )


def _in_english() -> dict[str, str]:
    return os.environ | {"LC_ALL": "C"}


def widen_pipe(descriptor: int) -> None:
    """Let a pipe hold `PIPE_BYTES`, where the system allows it."""
    with suppress(OSError, AttributeError):  # only Linux has the command
        fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, PIPE_BYTES)


def card_inputs() -> list[CardInput]:
    """Every card's capture devices, the busy ones too."""
    listing = run_tool("arecord", "-l").stdout
    return [
        CardInput(_title(card_name, device_name), int(card), card_id, int(device))
        for card, card_id, card_name, device, device_name in _CARD.findall(listing)
    ]


def _title(card_name: str, device_name: str) -> str:
    """Settings hold PortAudio's names, which leave out the words that repeat the card's."""
    card_words, words = card_name.split(" "), device_name.split(" ")
    if words[0] in card_words:
        for word in card_words[card_words.index(words[0]) :]:
            if words[:1] != [word]:
                break
            del words[0]
    rest = re.sub(r"^[-:] ", "", " ".join(words).lstrip())
    return f"{card_name}: {rest or '-'}"


def channel_range(pcm: str) -> tuple[int, int]:
    """The fewest and the most channels that a device gives. Raises OSError if it does not open."""
    # No card has 256 channels, so arecord describes it and stops. A plugin may run for 1 s.
    options = ("--dump-hw-params", "--nonblock", "-t", "raw", "-c", "256", "-d", "1")
    said = run_tool("arecord", "-D", pcm, *options, stdout=subprocess.DEVNULL).stderr
    if not (found := re.search(r"^CHANNELS: \[?(\d+)(?: (\d+))?", said, re.MULTILINE)):
        raise OSError(_cause(said))
    return int(found[1]), int(found[2] or found[1])


def _cause(said: str) -> str:
    errors = re.findall(r"^arecord: \w+:\d+: (.*)", said, re.MULTILINE)
    return str(errors[-1]) if errors else "arecord ended"


class Recorder:
    """A running `arecord`, which gives 32-bit samples at the device's own rate."""

    def __init__(self, pcm: str, channels: int) -> None:
        self._sound, sound_in = os.pipe()
        widen_pipe(sound_in)
        self._messages, messages_in = os.pipe()
        os.set_blocking(self._messages, False)
        # Raw, because a WAV stream ends after 2 GB. ALSA's resampler is poor, and ours is not.
        command = ["arecord", "-v", "-D", pcm, "-t", "raw", "-f", "S32_LE", "-c", str(channels)]
        command += ["-r", "48000", "--disable-resample", "-B", str(BUFFER_US), "-F", str(PERIOD_US)]
        self._process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=sound_in,
            stderr=messages_in,
            env=_in_english(),
        )
        os.close(sound_in)
        os.close(messages_in)
        self._frame_bytes = channels * SAMPLE_BYTES
        # It has described what it was granted by the time that it gives sound, or ends.
        setup = ""
        while self._sound not in select.select([self._sound, self._messages], [], [])[0]:
            setup += self._said()
        setup += self._said()
        rate, size = (re.search(rf"\n +{key} *: (\d+)", setup) for key in ("rate", "buffer_size"))
        if not (rate and size):
            self.close()
            raise OSError(_cause(setup))
        self.rate_hz = int(rate[1])
        self.buffer_s = int(size[1]) / self.rate_hz
        behind = re.search(r"Hardware PCM card (\d+) '.*' device (\d+)", setup)
        self.address = f"hw:{behind[1]},{behind[2]}" if behind else None

    def read(self, frames: int) -> tuple[bytes, bool]:
        """The next frames, and whether sound was lost before them. Raises OSError at the end."""
        lost = False
        while True:
            data = self._take(frames * self._frame_bytes)
            if not re.search("overrun|Suspended", self._said()):
                return data, lost
            # The break is somewhere in what has been written so far, so none of that is kept.
            self.skip_waiting()
            lost = True

    def waiting_s(self) -> float:
        """How much newer sound waits to be read."""
        return self._waiting_bytes() / self._frame_bytes / self.rate_hz

    def skip_waiting(self) -> None:
        waiting = self._waiting_bytes()
        self._take(waiting + -waiting % self._frame_bytes)

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        os.close(self._sound)
        os.close(self._messages)

    def _waiting_bytes(self) -> int:
        return int(struct.unpack("i", fcntl.ioctl(self._sound, termios.FIONREAD, bytes(4)))[0])

    def _take(self, size: int) -> bytes:
        data = bytearray()
        while len(data) < size:
            if not (part := os.read(self._sound, size - len(data))):
                raise OSError(_cause(self._said()))
            data += part
        return bytes(data)

    def _said(self) -> str:
        try:
            return os.read(self._messages, 1 << 16).decode(errors="replace")
        except BlockingIOError:
            return ""

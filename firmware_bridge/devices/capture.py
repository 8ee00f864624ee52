"""The capture process: a microphone in, frames out through a pipe.

PortAudio can hang for ever when a device is unplugged, and lists devices only once, so it lives
here, where it can be killed and started afresh. This process does without NumPy, to stay small.
"""

from __future__ import annotations

import json
import os
import queue
import struct
import sys
import threading
from dataclasses import asdict, dataclass, replace
from typing import BinaryIO

from sicrnn.firmware_bridge.devices import alsa
from sicrnn.firmware_bridge.devices.clock import Clock
from sicrnn.firmware_bridge.devices.inputs import Input, choose_input, list_inputs, stable_name
from sicrnn.firmware_bridge.devices.mixer import set_levels

HEADER = struct.Struct("<cdI")  # kind, uptime at the end of the sound, bytes that follow
OPENED, FAILED, SOUND, SOUND_AFTER_LOSS = b"O", b"F", b"S", b"L"
CHUNKS_PER_S = 4
# The monitor may stall this long, on a slow SD card say, before sound is lost.
BUFFER_S = 20
SHALLOW_S = 0.25
USUAL_RATES_HZ = (48_000, 44_100, 16_000, 32_000, 8000)
# Sound servers claim dozens of channels, whatever is behind them.
MAX_REAL_CHANNELS = 8


@dataclass(frozen=True)
class Opened:
    """What the monitor is told before the first sound."""

    name: str
    lasting_name: str
    card: str  # the name of the hardware behind it, where that is known
    reader: str  # "arecord", which gives 32-bit integers, or "PortAudio", which gives floats
    rate_hz: int
    channels: int
    problems: tuple[str, ...] = ()


class Buffer:
    """Takes sound from the reading thread without ever blocking it, and marks what is lost."""

    def __init__(self, clock: Clock) -> None:
        self.frames: queue.Queue[tuple[bytes, float, bytes]] = queue.Queue(BUFFER_S * CHUNKS_PER_S)
        self._clock = clock
        self._lost = True

    def put(self, data: bytes, after_loss: bool, age_s: float = 0.0) -> None:
        kind = SOUND_AFTER_LOSS if self._lost or after_loss else SOUND
        try:
            self.frames.put_nowait((kind, self._clock.uptime_s() - age_s, data))
            self._lost = False
        except queue.Full:
            self._lost = True

    def callback(self, data: bytes, count: int, times: object, flags: int) -> tuple[None, int]:
        # For an input stream, any flag is an overflow or an underflow.
        self.put(data, bool(flags))
        return None, 0  # paContinue

    def fill_from(self, recorder: alsa.Recorder) -> None:
        try:
            while True:
                data, after_loss = recorder.read(recorder.rate_hz // CHUNKS_PER_S)
                self.put(data, after_loss, recorder.waiting_s())
        except OSError as error:
            self.frames.put((FAILED, 0, str(error).encode()))


def _channels(name: str, fewest: int, most: int, needed: int) -> int:
    if needed > most:
        raise LookupError(f"{name!r} has no channel {needed}, only {most}")
    return most if most <= MAX_REAL_CHANNELS else max(2, fewest, needed)


def _open(
    wanted: str, least_channels: int, gain_percent: int | None, card: str, buffer: Buffer
) -> tuple[object, Opened]:
    """The stream, which must be kept, and its description. Only `card` will do, if it is given."""
    inputs = list_inputs(wanted)
    chosen = choose_input(inputs, wanted)
    # A name such as "default" shows which card it leads to only once it is open.
    is_plugin = chosen.pcm is not None and not chosen.address
    problems = [] if is_plugin else _prepare(chosen, card, gain_percent)
    if chosen.pcm is None:
        if chosen.address:
            problems.append("without alsa-utils' arecord, a busy board loses sound")
        stream, opened = _open_portaudio(chosen, least_channels, buffer)
        return stream, replace(opened, problems=tuple(problems))
    try:
        channels = _channels(chosen.name, *alsa.channel_range(chosen.pcm), least_channels)
        # "plug" only widens the samples: the rate and the channels are the card's own.
        pcm = f"plug:'{chosen.pcm}'" if is_plugin else f"plug{chosen.pcm}"
        recorder = alsa.Recorder(pcm, channels)
    except OSError as error:
        raise OSError(f"{chosen.name!r} cannot be opened: {error}") from None
    behind = chosen
    if is_plugin:
        behind = next((i for i in inputs if i.address and i.address == recorder.address), chosen)
        problems = _prepare(behind, card, gain_percent)
        recorder.skip_waiting()  # recorded before the gain was set
    if recorder.buffer_s < SHALLOW_S:
        problems.append(f"its buffer holds only {recorder.buffer_s:.2f} s, so sound may be lost")
    threading.Thread(target=buffer.fill_from, args=(recorder,), daemon=True).start()
    names = chosen.name, chosen.lasting_name, _card(behind)
    return recorder, Opened(*names, "arecord", recorder.rate_hz, channels, tuple(problems))


def _card(found: Input) -> str:
    return stable_name(found.name) if found.address else ""


def _prepare(found: Input, card: str, gain_percent: int | None) -> list[str]:
    """Refuse another card than `card`, and set the levels. Returns what could not be set."""
    if card and _card(found) != card:
        raise LookupError(f"{card!r} is gone; to use {found.name!r} instead, restart the monitor")
    mixer = found.address.partition(",")[0] if found.address else found.name
    return set_levels(mixer, gain_percent)


def _open_portaudio(chosen: Input, least_channels: int, buffer: Buffer) -> tuple[object, Opened]:
    import pyaudio

    audio = pyaudio.PyAudio()
    devices = (audio.get_device_info_by_index(i) for i in range(audio.get_device_count()))
    device = next((d for d in devices if d["name"] == chosen.name and d["maxInputChannels"]), None)
    if device is None:
        raise LookupError(f"{chosen.name!r} is gone")
    channels = _channels(chosen.name, 1, int(device["maxInputChannels"]), least_channels)
    failure = None
    for rate_hz in dict.fromkeys((int(device["defaultSampleRate"]), *USUAL_RATES_HZ)):
        try:
            # PortAudio reads the device at the widest width that it has, and scales it to floats.
            stream = audio.open(
                rate_hz,
                channels,
                pyaudio.paFloat32,
                input=True,
                input_device_index=device["index"],
                frames_per_buffer=rate_hz // CHUNKS_PER_S,
                stream_callback=buffer.callback,
            )
        except (OSError, ValueError) as error:
            failure = failure or error
            continue
        names = chosen.name, chosen.lasting_name, _card(chosen)
        return stream, Opened(*names, "PortAudio", rate_hz, channels)
    raise OSError(f"{chosen.name!r} cannot be opened: {failure}")


def _send(pipe: BinaryIO, kind: bytes, uptime_s: float, body: bytes) -> None:
    pipe.write(HEADER.pack(kind, uptime_s, len(body)) + body)
    pipe.flush()


def _exit_with_parent() -> None:
    """However the monitor dies, its end of our input closes, and the microphone is freed."""
    os.read(0, 1)
    os._exit(0)


def main(wanted: str, least_channels: str, gain: str, card: str) -> None:
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    buffer = Buffer(Clock())
    alsa.widen_pipe(1)  # so that a chunk goes through in one piece, and wakes the monitor once
    with os.fdopen(os.dup(1), "wb") as pipe:
        os.dup2(2, 1)  # what audio libraries print must not pass for sound
        try:
            gain_percent = int(gain) if gain else None
            _stream, opened = _open(wanted, int(least_channels), gain_percent, card, buffer)
        except (OSError, LookupError, ImportError) as error:
            _send(pipe, FAILED, 0, str(error).encode())
            return
        _send(pipe, OPENED, 0, json.dumps(asdict(opened)).encode())
        while True:
            _send(pipe, *buffer.frames.get())


if __name__ == "__main__":
    main(*sys.argv[1:])

"""A pulse oximeter's readings, and the oximeters on a serial port."""

from __future__ import annotations

import logging
import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from statistics import median
from typing import Literal

import serial

from sicrnn.firmware_bridge.devices.clock import Clock
from sicrnn.firmware_bridge.devices.oximeter_packets import PROTOCOLS, Decoder, Measured

log = logging.getLogger(__name__)

SILENT_S = 5
KEEPALIVE_S = 5
RETRY_S = 2.0
READING_S = 0.5

# Uptime, SpO2 in percent, and beats a minute.
TimedReading = tuple[float, float, float | None]


class Oximeter(ABC):
    """Reads in its own thread, and connects again whenever the link fails or falls silent."""

    def __init__(self, name: str, clock: Clock) -> None:
        self.state: Literal["ok", "no_finger", "missing"] = "missing"
        self._name, self._clock = name, clock
        self._readings: deque[TimedReading] = deque(maxlen=240)
        self._reported: set[type[Exception]] = set()
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, name="oximeter", daemon=True)
        self._thread.start()

    def take(self) -> list[TimedReading]:
        """The readings since the last call: two a second, so that no second is skipped."""
        return [self._readings.popleft() for _ in range(len(self._readings))]

    def close(self) -> None:
        self._stop.set()
        self._thread.join(2)

    @abstractmethod
    def _run(self) -> None:
        """Read until `_stop` is set."""

    def _sum_up(self, now_s: float, values: Sequence[Measured]) -> None:
        # Most packets have no checksum, so where there are several, none is trusted alone.
        valid = [value for value in values if value is not None]
        self._reported.clear()
        self.state = "ok" if 2 * len(valid) > len(values) else "no_finger"
        if self.state == "ok":
            pulses = [pulse for _, pulse in valid if pulse is not None]
            pulse = float(median(pulses)) if 2 * len(pulses) > len(valid) else None
            self._readings.append((now_s, float(median(percent for percent, _ in valid)), pulse))

    def _lose(self, error: Exception) -> None:
        """Each kind of fault is logged once, until packets come again."""
        if type(error) not in self._reported:
            log.warning("oximeter %s: %s; trying again", self._name, str(error) or "no answer")
        self._reported.add(type(error))
        self.state = "missing"


class SerialOximeter(Oximeter):
    """An oximeter on a cable."""

    def __init__(self, port: str, protocol: str, clock: Clock) -> None:
        self._protocol = PROTOCOLS[protocol]
        super().__init__(port, clock)

    def _run(self) -> None:
        protocol = self._protocol
        while not self._stop.is_set():
            try:
                with serial.Serial(
                    self._name, protocol.baud, parity=protocol.parity, timeout=0, write_timeout=1
                ) as port:
                    self._listen(port)
            except Exception as error:  # pyserial lets termios.error and others through
                self._lose(error)
                self._stop.wait(RETRY_S)

    def _listen(self, port: serial.Serial) -> None:
        decoder = Decoder(self._protocol)
        port.write(self._protocol.start)
        heard_s = asked_s = self._clock.uptime_s()
        values: list[Measured] = []
        # Up to 100 packets come each second. The kernel keeps them, so that none need wake us.
        while not self._stop.wait(READING_S):
            values += decoder.push(port.read(4096))
            now_s = self._clock.uptime_s()
            if values and now_s - heard_s >= READING_S:
                self._sum_up(now_s, values)
                heard_s, values = now_s, []
            elif now_s - heard_s > SILENT_S:
                raise TimeoutError("no packets; check that it is on, and oximeter_protocol")
            if now_s - asked_s >= KEEPALIVE_S:
                asked_s = now_s
                port.write(self._protocol.keepalive)

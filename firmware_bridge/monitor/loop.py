"""The live monitor's loop."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from sicrnn.edge.delivery.publisher import Publisher
from sicrnn.edge.delivery.service import NoPublisher, Undelivered, delivering, shortfall
from sicrnn.edge.errors import InputError
from sicrnn.edge.events.counting.model import with_counter
from sicrnn.edge.events.sleep import with_sleep
from sicrnn.edge.inference.detector import load_model
from sicrnn.edge.settings import Settings
from sicrnn.firmware_bridge.devices.clock import Clock
from sicrnn.firmware_bridge.devices.gpio import Panel
from sicrnn.firmware_bridge.devices.health import HealthMeter
from sicrnn.firmware_bridge.devices.microphone import Microphone
from sicrnn.firmware_bridge.devices.watchdog import Watchdog
from sicrnn.firmware_bridge.monitor.control import Control
from sicrnn.firmware_bridge.monitor.level import LevelSender
from sicrnn.firmware_bridge.monitor.losses import LossMeter
from sicrnn.firmware_bridge.monitor.night import SessionResources
from sicrnn.firmware_bridge.monitor.scheduler import NightScheduler

if TYPE_CHECKING:
    from sicrnn.firmware_bridge.devices.oximeter import Oximeter

log = logging.getLogger(__name__)

# Longer than a chunk, so that while there is sound, only sound wakes the loop.
TURN_S = 0.5
# Well over the longest pause in breathing whose windows are held back and then scored.
NOTHING_SCORED_S = 240
# Longer than any name look-up and connection attempt.
PUBLISHER_STUCK_S = 600


@dataclass
class Monitor:
    """Moves sound to the scheduler, and the monitor's state to everything that shows it."""

    scheduler: NightScheduler
    publisher: Publisher | NoPublisher
    microphone: Microphone
    oximeter: Oximeter | None
    panel: Panel
    control: Control
    watchdog: Watchdog
    clock: Clock
    losses: LossMeter = field(default_factory=LossMeter)
    level: LevelSender | None = None

    def turn(self) -> None:
        """One short round of work."""
        scheduler, microphone = self.scheduler, self.microphone
        for chunk in microphone.read(TURN_S):
            self.losses.hear(chunk)
            scheduler.hear(chunk, self.oximeter.take() if self.oximeter else ())
            if self.level:
                self.level.hear(chunk)
        if microphone.state != "ok":
            scheduler.tick(self.clock.uptime_s(), deaf=True)
        if self.panel.pressed():
            self.obey("stop" if scheduler.active else "start")
        self.control.serve(self.obey)
        self._show()
        # Feed the watchdog even without a microphone or broker: a restart brings neither back.
        if time.monotonic() - self.publisher.alive_s < PUBLISHER_STUCK_S:
            self.watchdog.feed(self.clock.uptime_s())

    def obey(self, command: str) -> str:
        """Carry out "start" or "stop", and describe the state that results."""
        ended = self.scheduler.night if command == "stop" else None
        if command == "start":
            self.scheduler.start()
        elif command == "stop":
            self.scheduler.stop()
        return f"ended {ended.session.session_id}" if ended else self._describe()

    def _describe(self) -> str:
        night, recorder = self.scheduler.night, self.scheduler.recorder
        state = "starting" if self.scheduler.active else "idle"
        parts = [
            f"monitoring {night.session.session_id}" if night else state,
            f"microphone {self.microphone.state}",
            self.scheduler.signal and f"signal {self.scheduler.signal}",
            f"oximeter {self.oximeter.state}" if self.oximeter else None,
            f"recording {recorder.state}" if recorder else None,
            *(f"fault {fault}" for fault in self._sound_faults()),
            self.publisher.problem,
        ]
        return "; ".join(filter(None, parts))

    def _sound_faults(self) -> list[str]:
        night, faults = self.scheduler.night, []
        if self.losses.is_steady(self.clock.uptime_s()):
            faults.append("sound_lost")
        if night and night.unscored_s > NOTHING_SCORED_S:
            faults.append("nothing_scored")
        return faults

    def _show(self) -> None:
        night, before = self.scheduler.night, self.publisher.status
        faults = self._sound_faults()
        for fault in faults:
            if fault not in before.faults:
                log.warning("fault: %s; `sicrnn doctor` says what to do", fault)
        status = replace(
            before,
            state="monitoring" if night else "idle",
            session_id=night.session.session_id if night else before.session_id,
            microphone=self.microphone.state,
            signal=self.scheduler.signal,
            oximeter=self.oximeter.state if self.oximeter else None,
            recording=self.scheduler.recorder.state if self.scheduler.recorder else None,
            faults=(*faults, "gpio_failed") if self.panel.failed else tuple(faults),
        )
        pause_s = night.pause_s if night and self.microphone.state == "ok" else None
        self.publisher.status = replace(status, pause_s=pause_s)
        if status != before:
            self.watchdog.notify(f"STATUS={self._describe()}")
        poor_signal = night is not None and status.signal not in ("ok", None)
        in_trouble = poor_signal or faults or status.microphone in ("missing", "stalled")
        self.panel.show("blink" if in_trouble else "on" if self.scheduler.active else "off")


def monitor(
    settings: Settings,
    stop: threading.Event,
    for_good: Callable[[], bool],
    clock: Clock | None = None,
    microphone: Microphone | None = None,
) -> Undelivered | None:
    """Monitor until `stop` is set. `for_good` then says whether the night ends or may go on."""
    if settings.button_pin is not None and settings.button_pin == settings.led_pin:
        raise InputError(f"button_pin and led_pin are both {settings.led_pin}")
    clock, watchdog = clock or Clock(), Watchdog()
    microphone = microphone or Microphone(
        settings.microphone, settings.channel, clock, gain_percent=settings.microphone_gain
    )
    model = load_model(settings.model, threads=settings.threads)
    model.self_test()
    detector = with_sleep(with_counter(model, settings.event_counter), settings.sleep_model)
    health = HealthMeter(settings.state_dir, clock)
    with delivering(settings, health, microphone="starting", model=detector.name) as delivery:
        outbox, publisher = delivery
        resources = SessionResources(
            settings.require("device_id"), outbox, detector, settings.threshold, clock
        )
        with ExitStack() as parts:
            if recorder := settings.to_recorder():
                parts.callback(recorder.close)
                log.info("the sound of each night is kept in %s", settings.record)
            away_s = settings.away_minutes * 60
            scheduler = NightScheduler(resources, settings.to_schedule(), away_s, recorder)
            loop = Monitor(
                scheduler,
                publisher,
                parts.enter_context(closing(microphone)),
                _oximeter(settings, clock, parts),
                parts.enter_context(closing(Panel(settings.button_pin, settings.led_pin))),
                parts.enter_context(closing(Control(settings.state_dir))),
                watchdog,
                clock,
                level=_level_sender(settings, parts),
            )
            watchdog.notify("READY=1")
            while not stop.is_set():
                loop.turn()
            watchdog.notify("STOPPING=1")
            scheduler.shut_down(for_good())
        if recorder:
            publisher.status = replace(publisher.status, recording=recorder.state)
        publisher.last_call()
        return shortfall(outbox, publisher)


def _level_sender(settings: Settings, parts: ExitStack) -> LevelSender | None:
    if not (settings.share_level and settings.broker):
        return None
    device_id, mqtt5 = settings.require("device_id"), settings.mqtt_version == "5"
    return parts.enter_context(closing(LevelSender(settings.to_broker(), device_id, mqtt5)))


def _oximeter(settings: Settings, clock: Clock, parts: ExitStack) -> Oximeter | None:
    if settings.oximeter is None:
        return None
    from sicrnn.firmware_bridge.devices import oximeter_bluetooth as bluetooth
    from sicrnn.firmware_bridge.devices.oximeter import SerialOximeter
    from sicrnn.firmware_bridge.devices.oximeter_packets import bluetooth_address

    if address := bluetooth_address(settings.oximeter):
        return parts.enter_context(closing(bluetooth.BluetoothOximeter(address, clock)))
    return parts.enter_context(
        closing(SerialOximeter(settings.oximeter, settings.oximeter_protocol, clock))
    )

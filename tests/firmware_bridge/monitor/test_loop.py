"""The monitor's loop with its button, LED, watchdog and health."""

import socket
import threading
import time
from contextlib import closing, suppress
from types import SimpleNamespace

import pytest
from gpiozero import Device
from gpiozero.pins.mock import MockFactory

from sicrnn.edge.delivery.archive import list_nights
from sicrnn.edge.delivery.messages import Status, encode_control
from sicrnn.edge.delivery.outbox import Outbox
from sicrnn.edge.schedule import Schedule
from sicrnn.edge.settings import Settings
from sicrnn.firmware_bridge.devices import gpio
from sicrnn.firmware_bridge.devices.health import HealthMeter
from sicrnn.firmware_bridge.devices.microphone import Chunk
from sicrnn.firmware_bridge.devices.watchdog import Watchdog
from sicrnn.firmware_bridge.monitor.control import Control
from sicrnn.firmware_bridge.monitor.loop import PUBLISHER_STUCK_S, Monitor, monitor
from sicrnn.firmware_bridge.monitor.night import SessionResources
from sicrnn.firmware_bridge.monitor.scheduler import NightScheduler
from sicrnn.portal.ward import Bed
from support.monitor import FakeClock, SteadinessDetector, breathing
from support.mosquitto import wait_until
from support.released import first_release, run_released


class Ear:
    """A microphone that gives a second of `sound` at each turn."""

    state, sound, lossy = "ok", staticmethod(breathing), False

    def __init__(self, clock):
        self.clock = clock

    def read(self, timeout_s):
        self.clock.now_s += 1
        chunk = Chunk(self.sound(self.clock.now_s, 1), 4000, self.clock.now_s, self.lossy)
        return [chunk] if self.state == "ok" else []


@pytest.fixture
def pins(monkeypatch):
    monkeypatch.setattr(Device, "pin_factory", MockFactory())
    monkeypatch.setattr(gpio, "HOLD_S", 0.05)
    return Device.pin_factory


@pytest.fixture
def systemd():
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind("")
        listener.setblocking(False)
        yield listener


@pytest.fixture
def loop(tmp_path, pins, systemd):
    clock, address = FakeClock(), "@" + systemd.getsockname()[1:].decode()
    publisher = SimpleNamespace(status=Status("bed", True), problem=None, alive_s=time.monotonic())
    with (
        Outbox(tmp_path) as outbox,
        closing(gpio.Panel(button_pin=17, led_pin=27)) as panel,
        closing(Control(tmp_path)) as control,
    ):
        resources = SessionResources("bed", outbox, SteadinessDetector(), None, clock)
        watchdog = Watchdog({"NOTIFY_SOCKET": address, "WATCHDOG_USEC": "8000000"})
        scheduler = NightScheduler(resources, Schedule("manual"), 1800)
        yield Monitor(scheduler, publisher, Ear(clock), None, panel, control, watchdog, clock)


def turn(loop, count):
    for _ in range(count):
        loop.turn()
    return loop.publisher.status


def test_the_button_starts_and_ends_a_night_and_the_led_shows_it(loop, pins):
    assert (turn(loop, 3).state, pins.pin(27).state) == ("idle", False)
    for state, lit in (("monitoring", True), ("idle", False)):
        pins.pin(17).drive_low()
        wait_until(loop.panel._pressed.is_set)
        pins.pin(17).drive_high()
        assert (turn(loop, 30).state, pins.pin(27).state) == (state, lit)
        wait_until(lambda: not loop.panel._button.is_held)


def test_a_dead_input_shows_in_the_status_and_blinks_the_led(loop, pins):
    loop.obey("start")
    assert turn(loop, 30).signal == "ok"
    loop.microphone.sound = lambda *span: breathing(*span, pauses=[(0, 1e9)])
    assert turn(loop, 170).signal == "no_breathing"
    wait_until(lambda: not pins.pin(27).state)
    loop.microphone.sound = lambda *span: (breathing(*span, pauses=[(0, 1e9)]) * 300).clip(
        -0.9, 0.9
    )
    assert turn(loop, 10).signal == "static"
    loop.microphone.state = "missing"
    status = turn(loop, 10)
    assert (status.state, status.microphone, status.signal) == ("monitoring", "missing", "gap")


def test_a_steady_loss_of_sound_is_named_until_it_ends(loop, tmp_path_factory):
    loop.microphone.lossy = True
    assert turn(loop, 5).faults == ("sound_lost",)
    loop.obey("start")
    status = turn(loop, 250)
    assert (status.microphone, status.faults) == ("ok", ("sound_lost", "nothing_scored"))
    assert "; fault sound_lost; fault nothing_scored" in loop.obey("status")
    needs = " ".join(Bed("bed", True, 0, status, None).attention)
    assert "Sound is being lost: try" in needs and "Nothing is being scored: check" in needs

    program = (
        "import sys; from sicrnn.portal.contract import decode\n"
        "print(*decode('sicrnn/v1/bed/status', sys.argv[1].encode()).faults)"
    )
    released = first_release(tmp_path_factory)
    said = run_released(released, program, encode_control(status).decode())
    assert said.split() == list(status.faults)

    loop.microphone.lossy = False
    assert turn(loop, 60).faults == ("sound_lost",)
    assert turn(loop, 250).faults == ()


def test_the_longest_apnea_is_not_a_fault(loop):
    loop.microphone.sound = lambda *span: breathing(*span, pauses=[(160, 300)])
    loop.obey("start")
    assert {turn(loop, 1).faults for _ in range(260)} == {()}


def test_a_bed_that_waits_for_breathing_with_a_dead_sensor_needs_attention():
    def attention(signal):
        return Bed("bed", True, 0, Status("bed", True, state="idle", signal=signal), None).attention

    assert attention("silence") == ["Check the sensor: digital silence"]
    assert attention("no_breathing") == []


def test_the_watchdog_is_fed_only_while_the_loop_and_the_publisher_move(loop, systemd):
    def feeds():
        heard = []
        with suppress(BlockingIOError):
            while True:
                heard.append(systemd.recv(999))
        return heard.count(b"WATCHDOG=1")

    turn(loop, 6)
    assert feeds() == 3
    loop.microphone.state = "missing"
    turn(loop, 6)
    assert feeds() == 3
    loop.publisher.alive_s -= PUBLISHER_STUCK_S
    turn(loop, 6)
    assert feeds() == 0


def test_a_pin_that_cannot_be_had_is_reported_and_survived(pins):
    with closing(gpio.Panel(led_pin=50)) as panel:
        panel.show("on")
        assert (panel.failed, panel.pressed()) == (True, False)


def test_health_adds_temperature_disk_and_clock(tmp_path):
    health = HealthMeter(tmp_path, FakeClock(is_synced=False), tmp_path / "temp")
    assert health(Status("bed", True)).temperature_c is None
    (tmp_path / "temp").write_text("81234\n")
    status = health(Status("bed", True, faults=("disk_full",)))
    assert (status.temperature_c, status.clock_synced) == (81.2, False)
    assert status.faults[:2] == ("disk_full", "overheating")
    assert status.disk_free_mb > 0


def test_the_status_times_a_pause_and_is_unknown_without_a_microphone_or_a_night(loop):
    def pause_after(turns):
        for _ in range(turns):
            loop.turn()
        return loop.publisher.status.pause_s

    assert pause_after(1) is None
    loop.obey("start")
    assert pause_after(30) == 0
    loop.microphone.sound = lambda start_s, length_s: breathing(start_s, length_s, 4000, [(0, 999)])
    assert pause_after(30) == pytest.approx(30, abs=4)
    loop.microphone.state = "stalled"
    assert pause_after(1) is None
    loop.microphone.state, loop.microphone.sound = "ok", breathing
    assert pause_after(20) == 0
    loop.obey("stop")
    assert pause_after(1) is None


def test_without_a_broker_a_live_night_is_stored_and_nothing_is_amiss(tmp_path):
    clock, stop = FakeClock(), threading.Event()
    ear = Ear(clock)

    def sound(now_s, duration_s):
        if now_s >= 160:
            stop.set()
        return breathing(now_s, duration_s)

    ear.sound, ear.close = sound, lambda: None
    settings = Settings(device_id="bed", state_dir=tmp_path, share_level=True)
    assert monitor(settings, stop, lambda: True, clock, ear) is None
    (stored,) = list_nights(tmp_path)
    assert stored.finished and stored.night.duration_s == 60 and stored.backlog > 10

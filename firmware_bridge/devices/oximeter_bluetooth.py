"""Pulse oximeters over Bluetooth Low Energy. bleak is an extra, so it is imported late."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, TypeVar

from sicrnn.firmware_bridge.devices.clock import Clock
from sicrnn.firmware_bridge.devices.oximeter import READING_S, Oximeter
from sicrnn.firmware_bridge.devices.oximeter_packets import PROFILES, BluetoothProfile, Measured

if TYPE_CHECKING:
    from bleak import BleakClient

_T = TypeVar("_T")

SEARCH_S = 10.0
# A Pi's Wi-Fi shares the radio, so the search pauses.
RETRY_S = 5.0
# BlueZ may never answer a call.
CALL_S = 30.0
POLL_S = 1.0
# Packets that come once a second come unevenly, so the last one stands for this long.
HOLD_S = 2.0
SILENT_S = 10.0
NEEDS_BLEAK = (
    "Bluetooth needs bleak: flash with --bluetooth, or run `pip install 'sicrnn-edge[bluetooth]'`"
)


class BluetoothOximeter(Oximeter):
    """The oximeter at one address. No other device is ever connected to."""

    def __init__(self, address: str, clock: Clock) -> None:
        self._silent_links = 0
        self._wake: Callable[[], object] = lambda: None
        super().__init__(address, clock)

    def close(self) -> None:
        self._stop.set()
        with suppress(RuntimeError):  # its event loop has ended already
            self._wake()
        super().close()

    def _run(self) -> None:
        if find_spec("bleak") is None:
            self._lose(ImportError(NEEDS_BLEAK))
            return
        asyncio.run(self._until_stopped())

    async def _until_stopped(self) -> None:
        loop = asyncio.get_running_loop()
        stopped = loop.create_future()
        self._wake = lambda: loop.call_soon_threadsafe(stopped.cancel)
        while not self._stop.is_set():
            attempt = asyncio.create_task(self._attempt())
            await asyncio.wait([attempt, stopped], return_when=asyncio.FIRST_COMPLETED)
            attempt.cancel()
            await asyncio.wait([attempt])

    async def _attempt(self) -> None:
        try:
            await self._connect_and_listen()
        except Exception as error:  # bleak lets D-Bus's errors and others through
            self._lose(error)
            await asyncio.sleep(RETRY_S)

    async def _connect_and_listen(self) -> None:
        from bleak import BleakClient, BleakScanner

        # A link outlives a monitor that was killed, and a linked oximeter cannot be found.
        await _within(is_linked(self._name, drop=True), CALL_S)
        search = BleakScanner.find_device_by_address(self._name, SEARCH_S)
        device = await _within(search, SEARCH_S + CALL_S)
        if device is None:
            raise LookupError("not found; put it on, and close its app on the phone")
        client = BleakClient(device, timeout=CALL_S)
        try:
            await client.connect()
            offered = [p for p in PROFILES if client.services.get_characteristic(p.notify)]
            if not offered:
                raise ValueError("not a kind of oximeter that sicrnn reads; check the address")
            await self._listen(client, offered[self._silent_links % len(offered)])
        finally:
            self.state = "missing"
            with suppress(Exception):
                await _within(client.disconnect(), CALL_S)

    async def _listen(self, client: BleakClient, profile: BluetoothProfile) -> None:
        decode, uptime_s = profile.decoder(), self._clock.uptime_s
        fresh: list[Measured] = []
        latest: list[Measured] = []
        notify = client.start_notify(
            profile.notify, lambda _, data: fresh.extend(decode(bytes(data)))
        )
        await _within(notify, CALL_S)
        heard_s, asked_s = uptime_s(), -POLL_S
        while True:
            if profile.request and uptime_s() - asked_s >= POLL_S:
                asked_s = uptime_s()
                await _within(_ask(client, profile), HOLD_S + SILENT_S)
            await asyncio.sleep(READING_S)
            if not client.is_connected:
                raise ConnectionError("the link was lost")
            now_s = uptime_s()
            if fresh:
                heard_s, latest = now_s, fresh.copy()
                fresh.clear()
            if now_s - heard_s > SILENT_S:
                # What has never answered may speak another of the profiles that it offers.
                self._silent_links += not latest
                raise TimeoutError("it is connected, but sends no readings")
            if latest and now_s - heard_s < HOLD_S:
                self._sum_up(now_s, latest)


async def _within(call: Awaitable[_T], seconds: float) -> _T:
    """Before Python 3.12, `asyncio.wait_for` loses a cancel that comes just as `call` ends."""
    task = asyncio.ensure_future(call)
    try:
        done, _ = await asyncio.wait([task], timeout=seconds)
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)
    if not done:
        raise asyncio.TimeoutError
    return task.result()


async def _ask(client: BleakClient, profile: BluetoothProfile) -> None:
    target = client.services.get_characteristic(profile.write)
    unconfirmed = target is not None and "write-without-response" in target.properties
    await client.write_gatt_char(profile.write, profile.request, response=not unconfirmed)


async def is_linked(address: str, drop: bool = False) -> bool:
    """Whether BlueZ holds a link to this address, for any program. bleak knows only its own."""
    from dbus_fast import BusType, Message, MessageType, unpack_variants
    from dbus_fast.aio import MessageBus

    async def call(path: str, interface: str, member: str) -> Any:
        reply = await bus.call(Message("org.bluez", path, interface, member))
        if reply.message_type == MessageType.ERROR:
            raise OSError(f"BlueZ does not answer ({reply.error_name})")
        return unpack_variants(reply.body)

    bus = MessageBus(bus_type=BusType.SYSTEM)
    try:
        await bus.connect()
        (objects,) = await call("/", "org.freedesktop.DBus.ObjectManager", "GetManagedObjects")
        for path, interfaces in objects.items():
            device = interfaces.get("org.bluez.Device1", {})
            if device.get("Address") == address and device.get("Connected"):
                if drop:
                    await call(path, "org.bluez.Device1", "Disconnect")
                return True
        return False
    finally:
        bus.disconnect()

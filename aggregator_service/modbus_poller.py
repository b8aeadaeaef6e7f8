"""Asks a meter for its registers over Modbus TCP, in a task of its own. Needs the extra `modbus`."""

import asyncio
import logging
import struct
from collections.abc import Callable, Sequence

from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException

from aggregator_service.mqtt.link import monotonic_ms
from aggregator_service.settings.modbus import parse_host
from aggregator_service.supply.meters.faults import CONNECTION
from aggregator_service.supply.meters.reader import MeterReader
from aggregator_service.supply.meters.registers import Addresses, RefusedReadError, SunSpec

TIMEOUT_S = 3

_EXCEPTIONS = {
    1: "no such function",
    2: "no such address",
    4: "the device has failed",
    6: "busy",
    10: "the gateway has no path to that unit",
    11: "the unit does not answer the gateway",
}


class Gateway:
    """One connection for all meters at an address, since many devices take only one."""

    def __init__(self, host: str, port: int) -> None:
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # pymodbus would log every attempt
        self._client = AsyncModbusTcpClient(host, port=port, timeout=TIMEOUT_S, retries=0, reconnect_delay=0)
        self._turn = asyncio.Lock()

    async def read(self, unit: int, address: int, count: int, *, is_input: bool) -> bytes:
        client = self._client
        ask = client.read_input_registers if is_input else client.read_holding_registers
        async with self._turn:
            try:
                if not (client.connected or await client.connect()):
                    raise ValueError("cannot connect")
                answer = await ask(address, count=count, device_id=unit)
            except (ModbusException, OSError) as error:
                client.close()  # so that a late answer is not mistaken for the answer to the next read
                raise ValueError(f"no answer within {TIMEOUT_S} s; check modbus_unit") from error
        if answer.isError():
            cause = _EXCEPTIONS.get(answer.exception_code, f"exception {answer.exception_code}")
            raise RefusedReadError(f"register {address}: {cause}")
        if len(answer.registers) != count:
            raise ValueError(f"asked for {count} registers, got {len(answer.registers)}")
        return struct.pack(f">{count}H", *answer.registers)

    def close(self) -> None:
        self._client.close()


async def poll_all(readers: Sequence[MeterReader], on_reading: Callable[[], None]) -> None:
    """Poll every Modbus meter until cancelled."""
    hosts = [parse_host(reader.settings.modbus or "") for reader in readers]
    gateways = {host: Gateway(*host) for host in set(hosts)}
    try:
        async with asyncio.TaskGroup() as group:
            for reader, host in zip(readers, hosts, strict=True):
                group.create_task(_poll(reader, gateways[host], on_reading))
    finally:
        for gateway in gateways.values():
            gateway.close()


async def _poll(reader: MeterReader, gateway: Gateway, on_reading: Callable[[], None]) -> None:
    settings, task = reader.settings, asyncio.current_task()
    table, unit = settings.value("registers"), settings.value("modbus_unit")
    names = [place.path for places in reader.layout.places.values() for place in places]
    names += [place.path for place in reader.layout.battery if not place.topic]
    registers: SunSpec | Addresses | None = None

    async def read(address: int, count: int) -> bytes:
        return await gateway.read(unit, address, count, is_input=table == "input")

    while task and not task.cancelling():  # pymodbus can swallow a cancellation that coincides with an answer
        asked_ms = monotonic_ms()
        registers = registers or (SunSpec(settings.sunspec_meter) if table == "sunspec" else Addresses(names))
        try:
            values = await registers.values(read)
        except ValueError as error:
            registers = None  # a device that reconnects may have different SunSpec models
            reader.faults.note(CONNECTION, f"cannot read {settings.source}: {error}", monotonic_ms())
        else:
            reader.faults.clear(CONNECTION)
            reader.read("", values, asked_ms)
            on_reading()
        await asyncio.sleep(max(0.05, settings.value("poll_seconds") - (monotonic_ms() - asked_ms) / 1000))

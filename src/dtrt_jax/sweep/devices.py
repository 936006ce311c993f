"""Which devices work, and with how much memory."""

import os
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import jax

from ..request.memory import available_memory
from ..request.values import ParameterError, whole

Device: TypeAlias = jax.Device


class Slot(NamedTuple):
    """The place of one worker thread."""

    device: Device
    memory: int  # Bytes that its batches may take.


def cpu_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _all_devices() -> list[Device]:
    """One entry for each worker. XLA's own threads do not speed a scan up, so cores count."""
    devices = jax.local_devices()
    if devices[0].platform != "cpu":
        return devices
    return [devices[i % len(devices)] for i in range(max(len(devices), cpu_cores()))]


def _free_memory(device: Device) -> int:
    stats = device.memory_stats()
    if device.platform == "cpu" or not stats or "bytes_limit" not in stats:
        return available_memory()
    return int(stats["bytes_limit"] - stats["bytes_in_use"])


def choose_slots(devices: object) -> list[Slot]:
    """`devices` is None for all, how many GPUs or CPU cores to use, or JAX devices."""
    if isinstance(devices, jax.Device):
        chosen = [devices]
    elif isinstance(devices, Iterable) and not isinstance(devices, str):
        chosen = list(devices)
        if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
            problem = "give a number of devices, or some of jax.local_devices()"
            raise ParameterError("devices", chosen, problem)
        if len({device.platform for device in chosen}) > 1:
            raise ParameterError("devices", chosen, "must all be of one platform")
    else:
        chosen = _all_devices()
        if devices is not None:
            chosen = chosen[: whole("devices", devices, 1, len(chosen))]
    free = {device: _free_memory(device) for device in set(chosen)}
    sharing = {d: len(chosen) if d.platform == "cpu" else chosen.count(d) for d in free}
    return [Slot(device, free[device] // (2 * sharing[device])) for device in chosen]

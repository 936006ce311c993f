"""Ask LLVM to work on several vectors side by side.

A step is one long chain of dependent instructions, so a core idles unless it has two of them at
hand. XLA passes options on to LLVM in a map, which `Lowered.compile` has no way to fill. So the
map is added to the serialised options, and the program is compiled and called through the backend.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
from jax.extend.backend import get_compile_options
from jax.stages import Lowered

from .devices import Device

# Field numbers, from the outside in: executable_build_options, debug_options,
# xla_backend_extra_options, and the key of its entry.
_PATH = (3, 3, 500, 1)


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)


def _nested(payload: bytes) -> bytes:
    """A protocol buffer that holds only the payload. Appended to another, it is merged in."""
    for field in reversed(_PATH):
        payload = _varint(field << 3 | 2) + _varint(len(payload)) + payload
    return payload


def compile_interleaved(
    lowered: Lowered, device: Device, overrides: Mapping[str, Any], interleave: int
) -> Callable[..., Any]:
    """The function that it gives takes arrays on the device, and every argument must be kept."""
    options = get_compile_options(
        num_replicas=1,
        num_partitions=1,
        device_assignment=[[device.id]],
        env_options_overrides=dict(overrides),
    )
    # Unrolling on top of that would only cost compile time.
    keys = (f"-force-vector-interleave={interleave}", "xla_cpu_disable_loop_unrolling")
    extra = b"".join(_nested(key.encode()) for key in keys)
    options = type(options).ParseFromString(options.SerializeAsString() + extra)
    executable = device.client.compile_and_load(lowered.as_text(), [device], options)
    execute, outputs = executable.execute, lowered.out_tree
    return lambda *arguments: jax.tree.unflatten(outputs, execute(jax.tree.leaves(arguments)))

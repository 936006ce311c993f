"""What this version of JAX makes of the hints. The numbers are the same whatever it does."""

import contextlib
import subprocess
import sys
from functools import cache

import jax
import jaxlib
import numpy as np
from jax import Array, lax

from .devices import Device
from .hints import ONE_FUNCTION, Hints, compile_with_hints, interleaving

_TESTED = ("0.10.2", "0.12.1")  # Versions of jaxlib whose LLVM is known to take the flags.
_IN_A_PROCESS = "from dtrt_jax.device.probes import compiled_loop; compiled_loop({hints!r})"


def compiled_loop(hints: Hints) -> str:
    """XLA's program for a loop too large for JAX 0.10 to make one function of, unasked."""

    def loop(numbers: Array) -> Array:
        turned: Array = lax.while_loop(lambda x: x[0] > 0, lambda x: x - 1, numbers)
        return turned

    device = jax.local_devices(backend="cpu")[0]
    sharding = jax.sharding.make_single_device_sharding(device)
    lowered = jax.jit(loop).lower(jax.ShapeDtypeStruct((2**14,), np.int32, sharding=sharding))
    program = compile_with_hints(lowered, device, {}, hints)
    return str(program.executable.hlo_modules()[0].to_string())


def has_scalar_loops(device: Device) -> bool:
    """Whether it compiles a single lane's whole loop into one function."""
    return device.platform == "cpu" and _takes_one_function()


@cache
def _takes_one_function() -> bool:
    with contextlib.suppress(Exception):  # It leans on JAX's least settled interface.
        return "xla_cpu_small_call" in compiled_loop(ONE_FUNCTION)
    return False


@cache
def can_interleave() -> bool:
    """Whether LLVM takes those flags. An unknown one ends the process, so another asks."""
    if jaxlib.__version__ in _TESTED:
        return True
    code = "import jax; jax.config.update('jax_platforms', 'cpu'); " + _IN_A_PROCESS
    command = [sys.executable, "-c", code.format(hints=interleaving(2, 16))]
    with contextlib.suppress(OSError, subprocess.TimeoutExpired):
        return subprocess.run(command, capture_output=True, timeout=120).returncode == 0
    return False

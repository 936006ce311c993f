"""`dtrt check`: every engine on every device, against the exact solution."""

import shutil
import subprocess
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr
from scipy.sparse import coo_array

from .._api import simulate, solve
from . import say

LIMIT = 5.0  # Standard errors. A sound device fails one of these comparisons once in 10^4 seeds.
_REALIZATIONS = 4000
# Chosen so that no probability is near 0 or 1, where errors are not normal.
_WELL_MIXED: list[dict[str, Any]] = [
    {"k": 100, "a": 25, "f_h": [0.275, 0.28], "t_max": 30},
    {"n_agents": 50, "k": 1, "a": 0.3, "f_h": [0.3, 0.5], "t_max": 30},
    {"n_agents": 12, "k": 3, "k_dist": "square", "a": 0.5, "f_h": 0.25, "t_max": 4, "noise": 0.05},
]
_COMPLETE: dict[str, Any] = {"n_agents": 40, "k": 5, "a": 0.5, "f_h": [0.25, 0.3], "t_max": 8}


def _worst_deviation(simulated: xr.Dataset, exact: xr.Dataset) -> float:
    worst = []
    for name in ("p_high", "p_low", "f_final", "t_final", "flips"):
        if name.startswith("p_"):
            error = (exact[name] * (1 - exact[name]) / _REALIZATIONS) ** 0.5
        else:
            error = simulated[f"{name}_se"]
        worst.append(np.max((abs(simulated[name] - exact[name]) / (error + 1e-8)).values))
    return float(np.max(worst))


def _check_engine(device: Any, name: str, cases: list[dict[str, Any]], **options: Any) -> bool:
    options |= {"devices": [device], "realizations": _REALIZATIONS, "progress": False}
    worst = np.max(
        [_worst_deviation(simulate(**c, **options), solve(**c, progress=False)) for c in cases]
    )
    # A GPU shows its speed only on a wide batch. The first call compiles for that width.
    options["realizations"] *= 1 if device.platform == "cpu" else 256
    for _ in range(1 if device.platform == "cpu" else 2):
        began = time.perf_counter()
        result = simulate(**cases[0], **options)
        seconds = time.perf_counter() - began
    updates = float(result["t_final"].sum() * result["n_agents"]) * options["realizations"]
    agrees = bool(worst <= LIMIT)
    verdict = f"{'agrees' if agrees else 'DISAGREES':<11}at most {worst:.1f} standard errors off"
    print(f"  {name:<21}{verdict}   {updates / seconds / 1e6:,.0f} million updates/s", flush=True)
    return agrees


def _has_nvidia_card() -> bool:
    if any(Path("/proc/driver/nvidia/gpus").glob("*")):
        return True
    tool = shutil.which("nvidia-smi")
    try:
        listing = (
            subprocess.run([tool, "-L"], capture_output=True, timeout=20).stdout if tool else b""
        )
    except (OSError, subprocess.TimeoutExpired):
        return False
    return b"GPU 0" in listing


def check_devices() -> bool:
    devices = jax.local_devices()
    print(f"JAX {jax.__version__}, {len(devices)} {devices[0].platform} device(s)")
    if devices[0].platform == "cpu" and _has_nvidia_card():
        say(
            "warning: an NVIDIA card is present, but JAX is using the CPU. Install the cuda12 or "
            "cuda13 extra, and check JAX_PLATFORMS and CUDA_VISIBLE_DEVICES"
        )
    complete_graph = coo_array(1 - np.eye(_COMPLETE["n_agents"]))
    verdicts = []
    for device in devices:
        print(
            f"{device} ({'one core' if device.platform == 'cpu' else device.device_kind})",
            flush=True,
        )
        verdicts += [
            _check_engine(device, "counts", _WELL_MIXED, engine="counts"),
            _check_engine(device, "agents", _WELL_MIXED, engine="agents"),
            _check_engine(device, "agents on a network", [_COMPLETE], network=complete_graph),
        ]
    agree = all(verdicts)
    print(
        "Every engine agrees with the exact solution."
        if agree
        else "FAILED: do not trust this set-up."
    )
    return agree

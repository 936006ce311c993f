"""A second core, start-up, checkpoints, and how soon Ctrl-C answers."""

import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import numpy as np

import dtrt_jax as dtrt

from .against_c import in_c, library
from .measure import CORES, diagram, heading, on_cores, race, row

_COMMAND = [sys.executable, "-m", "dtrt_jax", "simulate", "--w", "0:2.5:101", "--f-h", "0:1:101"]
_IMPORTS = "import jax, numpy, scipy, xarray, h5netcdf, matplotlib.pyplot, tqdm, cyclopts, psutil"
_ROUNDS = 12  # On a shared machine, both cores are seldom quiet at once.


def _two_cores() -> None:
    def on(cores: int, **arguments: object) -> None:
        with on_cores(cores):
            dtrt.simulate(**arguments)

    for label, arguments in {
        "`counts`, k=1, 20 realizations": diagram(1) | {"realizations": 20},
        "`counts`, k=10": diagram(10),
        "`counts`, k=100": diagram(100),
        "`counts`, k=100, 1000 realizations": diagram(100) | {"realizations": 1000},
        "`agents`, k=100, 1 realization": diagram(100) | {"engine": "agents", "realizations": 1},
        "`agents`, k=100, 5 realizations": diagram(100) | {"engine": "agents", "realizations": 5},
    }.items():
        seconds, _ = race({cores: partial(on, cores, **arguments) for cores in (1, 2)}, _ROUNDS)
        row(f"one core / two cores: {label}", seconds[1], seconds[2], seconds[1] / seconds[2])
    seconds, _ = race({cores: partial(_c_twice, cores) for cores in (1, 2)}, _ROUNDS)
    row("the same for two threads of skipping C", seconds[1], seconds[2], seconds[1] / seconds[2])


def _c_twice(cores: int) -> None:
    """What this machine gives two threads that share nothing."""
    grid = np.linspace(0, 2.5, 101), np.linspace(0, 1, 101)
    job = partial(in_c, library(()).skipping, 10, *grid)
    with on_cores(cores), ThreadPoolExecutor(2) as pool:
        list(pool.map(job, (50, 50)))


def _start_up(folder: str) -> None:
    def execute(*command: str) -> None:
        subprocess.run(command, cwd=folder, check=True, capture_output=True)

    outputs = ["--out", "k100.nc", "--plot", "k100.png", "--overwrite"]
    jobs = {
        "command": partial(execute, *_COMMAND, "--k", "100", *outputs),
        "imports": partial(execute, sys.executable, "-c", _IMPORTS),
        "computing": partial(dtrt.simulate, **diagram(100)),
    }
    seconds, _ = race(jobs, rounds=7)
    rest = seconds["command"] - seconds["computing"]
    label = f"the README's command ({seconds['command']:.1f} s) less its computing / imports alone"
    row(label, rest, seconds["imports"], rest / seconds["imports"])


def _checkpoints(folder: str) -> None:
    def simulate(keep: bool, **arguments: object) -> None:
        dtrt.simulate(**arguments, checkpoint=tempfile.mkdtemp(dir=folder) if keep else None)

    for label, arguments in {"k=100": diagram(100), "k=100, 301×301": diagram(100, 301)}.items():
        seconds, _ = race({keep: partial(simulate, keep, **arguments) for keep in (True, False)}, 9)
        row(
            f"with / without a checkpoint: {label}",
            seconds[True],
            seconds[False],
            seconds[True] / seconds[False],
        )


def _interrupts(folder: str) -> None:
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job would ignore it.
    waits = []
    for delay in (1, 2, 3, 5):
        command = [*_COMMAND, "--k", "1", "--engine", "agents", "--out", "long.nc"]
        with subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL) as process:
            time.sleep(delay)
            began = time.perf_counter()
            process.send_signal(signal.SIGINT)
        waits.append(time.perf_counter() - began)
    row("slowest exit after Ctrl-C, sent at 1, 2, 3 and 5 s", max(waits), "", "")


def run() -> None:
    heading("Overheads", "", "first, s", "second, s", "ratio")
    if jax.default_backend() == "cpu" and len(CORES) > 1:
        _two_cores()
    with tempfile.TemporaryDirectory() as folder:
        _start_up(folder)
        _checkpoints(folder)
        _interrupts(folder)

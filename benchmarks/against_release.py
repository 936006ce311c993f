"""Beside the first release, on one core: the host's share of a sweep, and the other paths."""

import json
import os
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

from .measure import heading, on_cores, row

FIRST, LATEST = "57567f0", "9a38f48"
ROOT = Path(__file__).parents[1]


class Timing(NamedTuple):
    wall: float
    host: float
    megabytes: float
    n_runs: int


@cache
def _checkout(commit: str) -> tempfile.TemporaryDirectory:
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.check_output(["git", "archive", commit, "src"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder.name], input=archive, check=True)
    return folder


def environment(commit: str | None) -> dict[str, str]:
    """For a process that runs a release, or with None, the working tree."""
    source = Path(_checkout(commit).name if commit else ROOT, "src")
    return os.environ | {"PYTHONPATH": str(source)}


def timed(
    commit: str | None, method: str, arguments: str, warm_up: str = "", rounds: int = 2
) -> Timing:
    """The warm-up call has the same arguments, but for those given."""
    script = Path(__file__).with_name("timed_call.py")
    command = [
        sys.executable,
        script,
        method,
        f"dict({arguments})",
        f"dict({warm_up})",
        str(rounds),
    ]
    with on_cores(1):
        printed = subprocess.check_output(command, env=environment(commit))
    return Timing(*json.loads(printed))


def _square(side: int) -> str:
    return f"w='0:2.5:{side}', f_h='0:1:{side}'"


HOST_JOBS = {
    "k=100, w × f_h, 301×301": f"k=100, {_square(301)}",
    "k=100, 101×101, 1000 realizations": f"k=100, {_square(101)}, realizations=1000",
    "k=100, w × x2, 101×101, one f_h": "k=100, w='0:2.5:101', x2='1:4:101', f_h=0.3",
    "k=30, w × enforcement, 101×51, f_h=0.1, t_max=10": (
        "k=30, w='0:2.5:101', enforcement='0:0.5:51', f_h=0.1, t_max=10"
    ),
    "exponential k=10, w × f_h, 101×101": f"k=10, k_dist='exponential', {_square(101)}",
    "`record` at 1,001 times, k=100, 11×21": (
        "k=100, w='0:2.5:11', f_h='0:1:21', record='0:100:1001'"
    ),
}


def run_host() -> None:
    heading(
        "The host's share, beside the release",
        *("", "host, s: release", "now", "less by", "whole job, s: release", "now", "less by"),
        *("peak MB: release", "now"),
    )
    for label, arguments in HOST_JOBS.items():
        old, new = (timed(commit, "simulate", arguments) for commit in (FIRST, None))
        times = (old.host, new.host, old.host / new.host, old.wall, new.wall, old.wall / new.wall)
        row(label, *times, old.megabytes, new.megabytes)


_COUPLED = f"{_square(101)}, engine='coupled'"
_SAMPLE = f"{_square(101)}, realizations=1"
_GRAPHS = {
    "6-regular, noise=0.02": "network=nx.random_regular_graph(6, 1000, seed=0), noise=0.02",
    "scale-free, noise=0.02": "network=nx.barabasi_albert_graph(1000, 3, seed=0), noise=0.02",
    "small world": "network=nx.watts_strogatz_graph(1000, 6, 0.1, seed=0)",
}
_WIDE = "k=100, a='10:180:35', a_width=20, f_h='0:1:21'"
_NARROW = "k=1, a='0.5:2:16', a_width=1, f_h='0:1:21'"
_LONG = "n_agents=10**4, k=1, a=0, noise=0.1, f_h=0.5, t_max=2000, realizations=1"
# Label: the method, and the arguments now and for the release, which may get fewer realizations.
PATH_JOBS = {
    "k=100, a in 10..180, a_width=20": ("simulate", _WIDE, f"{_WIDE}, realizations=10"),
    "k=1, a in 0.5..2, a_width=1": ("simulate", _NARROW, f"{_NARROW}, realizations=20"),
    **{
        f"`coupled`, {name}": ("simulate", f"{graph}, {_COUPLED}", f"{graph}, {_SAMPLE}")
        for name, graph in _GRAPHS.items()
    },
    "`solve`, k=100": ("solve", *[f"k=100, {_square(101)}"] * 2),
    "`mean_field`, k=100": ("mean_field", *[f"k=100, {_square(101)}"] * 2),
    "one long run": ("simulate", _LONG, _LONG),
}


def run_paths() -> None:
    heading(
        "The other paths, beside the release", "", "µs a run or point: release", "now", "faster by"
    )
    for label, (method, new, old) in PATH_JOBS.items():
        is_slow = "network" in new
        costs = []
        for commit, arguments in ((FIRST, old), (None, new)):
            timing = timed(commit, method, arguments, "t_max=1" * is_slow, 1 if is_slow else 3)
            costs.append(timing.wall * 1e6 / timing.n_runs)
        row(label, *costs, costs[0] / costs[1])

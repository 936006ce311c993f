"""Time one call, in a process of its own, with whichever dtrt_jax is first on the path.

python timed_call.py METHOD ARGUMENTS WARM_UP ROUNDS prints the best wall time, the best host time
and the peak memory. The arguments are Python, and may use networkx as `nx`.
"""

import json
import sys
import threading
import time
import warnings
from pathlib import Path

import networkx as nx

import dtrt_jax as dtrt

# Their caches hold compiled programs, the kernels by which those are found, and versions.
_KEPT = (".probes", ".hints", ".kernel", ".local_fields", ".dataset")


def host_seconds() -> float:
    """The process's CPU time, less that of the threads that Python did not start: XLA's."""
    own = {thread.native_id for thread in threading.enumerate()}
    others = [task for task in Path("/proc/self/task").iterdir() if int(task.name) not in own]
    theirs = sum(int((task / "schedstat").read_text().split()[0]) for task in others)
    return time.process_time() - theirs / 1e9


def peak_megabytes() -> float:
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def forget() -> None:
    """Only compiled programs may carry over from call to call."""
    for name, module in list(sys.modules.items()):
        for value in vars(module).values() if name.startswith("dtrt_jax") else ():
            if hasattr(value, "cache_clear") and not value.__module__.endswith(_KEPT):
                value.cache_clear()


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    method = getattr(dtrt, sys.argv[1])
    arguments, warm_up = (eval(text, {"nx": nx}) for text in sys.argv[2:4])
    method(**arguments | warm_up, progress=False)
    first_peak = peak_megabytes()
    wall = host = float("inf")
    for _ in range(int(sys.argv[4])):
        forget()
        began = time.perf_counter(), host_seconds()
        result = method(**arguments, progress=False)
        wall = min(wall, time.perf_counter() - began[0])
        time.sleep(0.05)  # The kernel books a thread's time when it goes to sleep.
        host = min(host, host_seconds() - began[1])
    peak = peak_megabytes() if warm_up else first_peak  # That of a script with one such call.
    n_runs = result["phase"].size * arguments.get(
        "realizations", 100 if method is dtrt.simulate else 1
    )
    print(json.dumps([wall, host, peak, n_runs]))

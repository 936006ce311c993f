"""Time and memory as a job grows. Each row has a process of its own, on all cores."""

from .measure import CORES, diagram, heading, in_fresh_process, on_cores, row

_COLUMNS = ("", "seconds", "peak MB", "growth of time")


def _grow(method: str, base: dict, changes: dict[str, dict], rounds: int) -> None:
    first = None
    for label, change in changes.items():
        # Warming up on the same N and as many runs as fill a batch leaves nothing to compile.
        warm_up = base | change | {"w": 0.1, "f_h": base["f_h"]}
        if method == "simulate":
            warm_up |= {"realizations": 50, "t_max": 0.01}
        seconds, peak, work = in_fresh_process(method, base | change, warm_up, rounds)
        first = first or (seconds, work)
        growth_of_steps = [work / first[1]] if work else []
        row(label, seconds, peak, seconds / first[0], *growth_of_steps)


def run_simulate() -> None:
    heading("Growth of `simulate`, k=100", *_COLUMNS, "growth of steps")
    tenfold = {"10× N": {"n_agents": 10_000}, "10× points": {"w": "0:2.5:1010"}}
    changes = {"`counts`, 101×101, 100 realizations": {}, **tenfold}
    changes["10× realizations"] = {"realizations": 1000}
    _grow("simulate", diagram(100), changes, rounds=2)
    changes = {"`agents`, 101×101, 1 realization": {}, **tenfold}
    changes["10× realizations"] = {"realizations": 10}
    _grow("simulate", diagram(100) | {"engine": "agents", "realizations": 1}, changes, rounds=1)
    seconds, peak, _ = in_fresh_process("simulate", diagram(100, 1001), diagram(100), rounds=1)
    row("`counts`, 1001×1001, 100 realizations (10^8 runs)", seconds, peak, "", "")


def run_solve() -> None:
    heading("Growth of `solve`, k=100", *_COLUMNS)
    changes = {
        "101×101": {},
        "1001×1001": diagram(100, 1001),
        "101×101, t_max=10^4": {"t_max": 10**4},
    }
    _grow("solve", diagram(100), changes, rounds=2)
    changes = {f"one column, N={n:,}": {"n_agents": n} for n in (1000, 10_000, 100_000)}
    _grow("solve", diagram(100) | {"w": 0.25}, changes, rounds=1)

    heading("The solvers' threads, k=100", "", "one core, s", f"{len(CORES)} cores", "faster by")
    for method, label, model in (
        ("solve", "101×101", diagram(100)),
        ("solve", "1001×1001", diagram(100, 1001)),
        ("solve", "21×101, N=10,000", diagram(100) | {"w": "0:2.5:21", "n_agents": 10_000}),
        ("mean_field", "1001×1001", diagram(100, 1001)),
    ):
        seconds = []
        for n_cores in (1, len(CORES)):
            with on_cores(n_cores):
                seconds.append(in_fresh_process(method, model, model | {"w": 0.1}, rounds=2)[0])
        row(f"`{method}`, {label}", *seconds, seconds[0] / seconds[1])

"""One face for a Dask client and for any `concurrent.futures.Executor`: a pool of workers."""

import contextlib
import importlib.util
import os
import secrets
import tempfile
import time
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import CancelledError, Executor, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from typing import Any

from ..support.errors import ParameterError
from ..support.machine import cpu_cores, format_bytes
from ..support.progress import say
from . import serving
from .roster import Roster

_SECONDS_BETWEEN_LOOKS = 0.5
_PATIENCE_SECONDS = 3  # Before a stall is reported.
_ROLL_CALL_SECONDS = 5  # That work waits for a machine's other workers to answer.
_LINGER_SECONDS = 0.2
_MOST_LOSSES = 5  # For each worker, while no task is finished.
_MOST_GROWTH = 4  # The backlog that Dask is shown asks for at most so many times its threads,
_LEAST_BACKLOG = 256  # or for so many.
_TASK_PREFIX = "dtrt-runs"
Future = Any  # Dask's and the standard one have the same methods.


class Pool:
    """An executor. A task goes to whichever worker is free, so a `worker` here is just a number."""

    chooses_workers = False

    def __init__(self, executor: Any, devices: int | str | None):
        self._executor = executor
        self._devices = devices
        self.roster = Roster(serving.software())
        self.n_workers = 0  # With those that are not ready yet.
        self.folder: str | None = None  # Through which tasks report, and learn of a stop.

    def wait_for_workers(self) -> None:
        """Call the roll, to learn which workers share a machine."""
        expected = getattr(self._executor, "_max_workers", None)  # mpi4py's has it too.
        if isinstance(self._executor, ThreadPoolExecutor):  # Its tasks take turns on all the cores.
            expected = 1
        present = self.roster.present
        self._call_roll(expected or cpu_cores(), self._devices)
        patience = _ROLL_CALL_SECONDS if expected else _LINGER_SECONDS
        last_newcomer = time.monotonic()
        while len(present) != expected and time.monotonic() < last_newcomer + patience:
            n_known = len(present)
            self._call_roll(expected or 2 * n_known, self._devices, _LINGER_SECONDS)
            if len(present) > n_known:
                last_newcomer = time.monotonic()
            if expected and len(present) > expected:  # It replaces its processes as it goes.
                break
        self.n_workers = expected or len(present)

    def _call_roll(self, n_calls: int, *arguments: Any) -> None:
        futures = [self._executor.submit(serving.identify, *arguments) for _ in range(n_calls)]
        try:
            for future in futures:
                self.hear(future.result())
        finally:
            self.cancel(futures)

    def hear(self, answer: Mapping[str, Any]) -> None:
        """Note the worker that gave this answer. In a full pool, a new one has replaced another."""
        present = self.roster.present
        if answer["worker"] not in present and 0 < self.n_workers <= len(present):
            self.roster.remove(next(iter(present)))
        self.roster.admit(answer)

    def workers(self) -> list[Hashable]:
        """Those that can be given tasks now."""
        return list(range(self.n_workers))

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        """The time in which tasks are out. Those that can be reached stop when it ends."""
        if not isinstance(self._executor, ProcessPoolExecutor | ThreadPoolExecutor):
            yield
            return
        with tempfile.TemporaryDirectory(prefix="dtrt-", ignore_cleanup_errors=True) as folder:
            self.folder = folder
            Path(folder, serving.GO_ON).touch()
            yield

    def share(self, job: bytes) -> Any:
        """What stands for the job in every task. None if a worker has to ask for it."""
        return None

    def submit(
        self, worker: Hashable, function: Callable[..., Any], *arguments: Any, is_brief: bool
    ) -> Future:
        return self._executor.submit(function, *arguments)

    def runs_done(self, worker: Hashable, name: str) -> float | None:
        """How far the task of this name has got. None if it has not said."""
        if self.folder:
            with contextlib.suppress(OSError, ValueError):  # It may be half written.
                return float(Path(self.folder, name).read_text())
        return None

    def is_stranded(self, worker: Hashable, name: str) -> bool:
        """Whether an unfinished task has to go to another worker."""
        return False

    def show_backlog(self, n_tasks: int) -> None:
        """Tell a cluster that can grow how many workers the job could keep busy."""

    def cancel(self, futures: list[Future]) -> None:
        for future in futures:
            future.cancel()

    def result(self, future: Future) -> Any:
        """A finished task's result, or None if it was lost with its worker. Errors are raised."""
        return future.result()


class DaskPool(Pool):
    """A Dask client. Its workers come, go and pause, and a `worker` is an address.

    `limits` are the options of `client.get_executor`, which may confine a job to some workers.
    """

    chooses_workers = True

    def __init__(self, client: Any, devices: int | str | None, limits: Mapping[str, Any]):
        super().__init__(client, devices)
        self._limits = limits
        self._states: dict[Any, dict[str, Any]] = {}  # By address, as the scheduler has them.
        self._next_look = 0.0
        self._greetings: dict[str, Future] = {}  # Calls of `identify` that are out.
        self._greeted_at: dict[str, float] = {}
        self._ready: set[str] = set()
        self._stalled_since: dict[str | None, float] = {}  # Paused workers. None: there is none.
        self._reported: set[str | None] = set()
        self._n_losses = 0
        self._most_workers = 1
        self._placeholders: list[Future] = []

    @contextlib.contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            if self._executor.status != "running":
                raise OSError(f"the client is {self._executor.status}")
            yield
        except (OSError, RuntimeError, AttributeError) as error:  # A closing client raises each.
            raise ConnectionError(f"lost the Dask scheduler ({error})") from None

    def wait_for_workers(self) -> None:
        with self.working():
            while not self.workers():
                self.show_backlog(0)
                time.sleep(0.01)

    def hear(self, answer: Mapping[str, Any]) -> None:
        self.roster.admit(answer)
        if answer["worker"] not in self._states:  # It has left since.
            self.roster.remove(answer["worker"])
        if "sums" in answer:
            self._n_losses = 0

    def workers(self) -> list[Hashable]:
        if time.monotonic() >= self._next_look:
            self._look()
            self._next_look = time.monotonic() + _SECONDS_BETWEEN_LOOKS
        running = [name for name, state in self._states.items() if state["status"] == "running"]
        self.n_workers = len(running)
        self._greet(running)
        return [name for name in running if name in self._ready]

    def _look(self) -> None:
        with self._connected():  # `scheduler_info` may give an old answer, or only some workers.
            states = self._executor.sync(self._executor.scheduler.identity)["workers"]
        states = {name: state for name, state in states.items() if self._allows(name, state)}
        departed = self._states.keys() - states.keys()
        self._states = states
        self._most_workers = max(self._most_workers, len(states))
        for name in departed:
            self._forget(name)
        self._report_stalls()

    def _allows(self, address: str, state: Mapping[str, Any]) -> bool:
        needs = self._limits.get("resources") or {}
        if any(state["resources"].get(name, 0) < amount for name, amount in needs.items()):
            return False
        named = self._limits.get("workers")
        if named is None or self._limits.get("allow_other_workers"):
            return True
        named = [named] if isinstance(named, str | int) else named
        aliases = address, address.partition("://")[2], state["name"], state["host"]
        return any(alias in named for alias in aliases)

    def _forget(self, name: str) -> None:
        if name in self._greetings:
            self.cancel([self._greetings.pop(name)])
        self._greeted_at.pop(name, None)
        self._ready.discard(name)
        self.roster.remove(name)
        self._count_loss()

    def _count_loss(self) -> None:
        self._n_losses += 1
        if self._n_losses > _MOST_LOSSES * self._most_workers:
            raise ConnectionError(
                "workers keep leaving before they finish a task; see their logs, and check their "
                "memory_limit and their time limit"
            )

    def _greet(self, running: list[str]) -> None:
        """Have new workers identify themselves. One is ready once its neighbours have too."""
        now = time.monotonic()
        for name, future in list(self._greetings.items()):
            if future.done() and (answer := self.result(self._greetings.pop(name))):
                self.hear(answer)
                self._greeted_at[name] = now
        unknown = [name for name in running if name not in self._greeted_at]
        for name in unknown:
            if name not in self._greetings:
                future = self.submit(name, serving.identify, self._devices, is_brief=True)
                self._greetings[name] = future
        incomplete = {self._states[name]["host"] for name in unknown}
        for name in self._greeted_at.keys() - self._ready:
            has_waited = now > self._greeted_at[name] + _ROLL_CALL_SECONDS
            if has_waited or self._states[name]["host"] not in incomplete:
                self._ready.add(name)

    def _report_stalls(self) -> None:
        now = time.monotonic()
        stalled = [name for name, state in self._states.items() if state["status"] == "paused"]
        if not self._states:
            stalled = [None]
        self._stalled_since = {name: self._stalled_since.get(name, now) for name in stalled}
        self._reported &= set(stalled)
        for name in stalled:
            if self._has_stalled(name) and name not in self._reported:
                self._reported.add(name)
                say(self._cause_of_stall(name))

    def _has_stalled(self, name: Any) -> bool:
        now = time.monotonic()
        return now > self._stalled_since.get(name, now) + _PATIENCE_SECONDS

    def _cause_of_stall(self, name: str | None) -> str:
        if name is None:
            return "the cluster has no worker; waiting for one"
        used = format_bytes(self._states[name]["metrics"]["memory"])
        limit = format_bytes(self._states[name]["memory_limit"] or 0)
        outcome = (
            "going on without it" if len(self._stalled_since) < len(self._states) else "waiting"
        )
        return (
            f"Dask has paused worker {name}, which holds {used} of its memory_limit of {limit}; "
            f"{outcome}. Start workers with a higher memory_limit"
        )

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.cancel(list(self._greetings.values()))
            raise
        finally:
            self.cancel(self._placeholders)
            self._placeholders = []

    def share(self, job: bytes) -> Any:
        """A task's result, since scattered data would be lost with the workers that hold it."""
        with self._connected(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # A job goes only once.
            return self._executor.submit(bytes, job, **{**self._limits, "pure": False})

    def submit(
        self, worker: Hashable, function: Callable[..., Any], *arguments: Any, is_brief: bool
    ) -> Future:
        # Dask learns how long tasks take by the start of their keys.
        key = f"{'dtrt-question' if is_brief else _TASK_PREFIX}-{secrets.token_hex(16)}"
        options = {**self._limits, "key": key, "workers": [worker], "allow_other_workers": False}
        with self._connected(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._executor.submit(function, *arguments, **options)

    def runs_done(self, worker: Hashable, name: str) -> float | None:
        metrics = self._states.get(worker, {}).get("metrics", {})
        n_done: float | None = metrics.get(serving.PROGRESS_METRIC, {}).get(name)
        return n_done

    def is_stranded(self, worker: Hashable, name: str) -> bool:
        """A paused worker finishes the task that it has begun, but begins no other."""
        if worker not in self._states:
            return True
        return self._has_stalled(worker) and self.runs_done(worker, name) is None

    def show_backlog(self, n_tasks: int) -> None:
        """Keep placeholders in the scheduler: tasks that need a resource which no worker has.

        An adaptive cluster wants a thread for each task that it sees, and one of our tasks takes
        all of a worker's threads. Real tasks would not do: they are cut for the worker that gets
        them, and Dask cannot move those that have begun to wait for their turn.
        """
        threads = [state["nthreads"] for state in self._states.values()]
        wanted = n_tasks * max(threads, default=1)
        wanted = min(wanted, max(_LEAST_BACKLOG, _MOST_GROWTH * sum(threads)))
        if not threads:
            wanted = max(wanted, 1)
        if wanted < len(self._placeholders):
            self.cancel(self._placeholders[wanted:])
            del self._placeholders[wanted:]
        elif missing := wanted - len(self._placeholders):
            keys = [f"{_TASK_PREFIX}-{secrets.token_hex(16)}" for _ in range(missing)]
            with self._connected():
                self._placeholders += self._executor.map(
                    int, range(missing), key=keys, resources={"dtrt-placeholder": 1}
                )

    def cancel(self, futures: list[Future]) -> None:
        if futures:
            with contextlib.suppress(ConnectionError), self._connected():
                self._executor.cancel(futures)

    def result(self, future: Future) -> Any:
        from distributed import KilledWorker

        if future.cancelled():
            raise ConnectionError("lost the Dask scheduler, or it cancelled a task")
        try:
            # If its worker has just died, Dask would wait for ever for that worker to compute it.
            while future.done():
                with contextlib.suppress(TimeoutError):
                    return future.result(timeout=_PATIENCE_SECONDS)
        except (KilledWorker, CancelledError):
            self._count_loss()
        return None


def pool_of(executor: Any, devices: int | str | None) -> Pool:
    """The pool for what a user gave as `executor`. `devices` is the option for each worker."""
    if _is_dask_client(executor):
        return DaskPool(executor, devices, {})
    if not isinstance(executor, Executor):
        problem = "must be a dask.distributed.Client or a concurrent.futures.Executor"
        raise ParameterError("executor", type(executor).__name__, problem)
    if _is_dask_client(client := getattr(executor, "_client", None)):  # From `get_executor`.
        return DaskPool(client, devices, getattr(executor, "_kwargs", {}))
    return Pool(executor, devices)


def _is_dask_client(executor: Any) -> bool:
    return hasattr(executor, "nthreads") and hasattr(executor, "scheduler_info")


@contextlib.contextmanager
def dask_client(scheduler: str) -> Iterator[Any]:
    """A client of the scheduler at an address or in a scheduler file, with Dask's TLS settings."""
    if importlib.util.find_spec("distributed") is None:
        raise ValueError("--scheduler needs Dask: pip install 'dtrt-jax[dask]'")
    from distributed import Client

    path = Path(scheduler).expanduser()
    is_file = os.path.lexists(path) or ":" not in scheduler
    if is_file and not path.is_file():
        problem = "is neither an address, such as tls://node1:8786, nor a scheduler file"
        raise ParameterError("scheduler", scheduler, problem)
    where = {"scheduler_file": str(path)} if is_file else {"address": scheduler}
    try:
        client = Client(**where, set_as_default=False)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        raise ConnectionError(f"scheduler {scheduler}: cannot connect: {error}") from None
    try:
        yield client
    finally:
        with contextlib.suppress(Exception):  # The scheduler may be gone.
            client.close(timeout=2)

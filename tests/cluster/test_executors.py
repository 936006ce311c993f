"""Jobs on executors: threads, processes, and real Dask schedulers and workers on 127.0.0.1."""

import itertools
import json
import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import psutil
import pytest
import xarray as xr

import dtrt_jax as dtrt
from dtrt_jax.cluster import executors, serving
from dtrt_jax.cluster.remote import RemoteRunner
from dtrt_jax.cluster.roster import Place
from dtrt_jax.measures.layout import Layout
from dtrt_jax.request.request import Request
from dtrt_jax.request.runs import Runs
from dtrt_jax.sweep.runner import Receiver
from dtrt_jax.sweep.worker import Worker

SMALL = {"n_agents": 40, "k": 5, "w": [0, 0.3], "f_h": [0.2, 0.5], "t_max": 5, "realizations": 900}
RICH = {"network": "regular", "network_params": {"degree": 4}, "n_agents": 30, "graphs": 5}
RICH |= {"w": "0:1:3", "f_h": [0.2, 0.4], "factions": {"z": 0.1}, "t_max": 5, "record": [1]}
RICH |= {"burn_in": 2, "by_agent": True, "measures": ["histogram", "active_links"]}
LONG = {"n_agents": 200, "k": 1, "w": 0, "f_h": "0.3:0.7:41", "realizations": 8000}
LONG_FLAGS = "simulate --n-agents 200 --k 1 --w 0 --f-h 0.3:0.7:41 --realizations 8000 --out r.nc"
ENDLESS = {"n_agents": 1000, "k": 1, "a": 0, "noise": 0.5, "f_h": 0.5, "t_max": 10**8}
PATIENCE = 240  # Seconds before a process counts as hung.


def test_threads_take_turns_and_get_the_job_once(monkeypatch, tmp_path, computed):
    prepared, jobs = serving._Job, []
    monkeypatch.setattr(serving, "_Job", lambda job: jobs.append(job) or prepared(job))
    monkeypatch.setattr(serving, "_jobs", {})
    fewer = dtrt.simulate(**SMALL | {"realizations": 100})
    with ThreadPoolExecutor(3) as pool:
        computed.clear()
        result = dtrt.simulate(**SMALL, executor=pool, reuse=fewer, checkpoint=tmp_path)
        assert (len(jobs), sum(computed)) == (1, 4 * 800)
        staged = dtrt.simulate(**SMALL, executor=pool, precision=0.03)
    computed.clear()
    xr.testing.assert_identical(dtrt.simulate(**SMALL, reuse=fewer, checkpoint=tmp_path), result)
    assert not computed
    xr.testing.assert_identical(result, dtrt.simulate(**SMALL))
    xr.testing.assert_identical(staged, dtrt.simulate(**SMALL, precision=0.03))


@pytest.mark.parametrize("trait", ["jaxlib", "backend", "arithmetic"])
def test_a_worker_that_could_give_other_numbers_is_refused(trait, monkeypatch, computed):
    identify, calls = serving.identify, []

    def later_differs(devices):
        answer = identify(devices)
        calls.append(devices)
        is_odd = len(calls) > 1 or trait == "jaxlib"
        odd = {"worker": "odd one", "traits": answer["traits"] | {trait: "x"}}
        return answer | odd if is_odd else answer

    monkeypatch.setattr(serving, "identify", later_differs)
    with (
        ThreadPoolExecutor(1) as pool,
        pytest.raises(ValueError, match=f"odd one is refused: its {trait} is x"),
    ):
        dtrt.simulate(**SMALL, executor=pool)
    assert not computed


class SlowPool(ThreadPoolExecutor):
    """A worker that says of every task that it took an hour."""

    def submit(self, function, *arguments):
        def slowly():
            answer = function(*arguments)
            return answer | {"timing": (3600, 0)} if "timing" in answer else answer

        return super().submit(slowly)


@pytest.fixture
def batches(monkeypatch):
    """The runs and the lanes of each batch that is really run."""
    found, run = [], Worker.run

    def noted(worker, batch):
        found.append((batch.runs.size, batch.shape.width))
        return run(worker, batch)

    monkeypatch.setattr(Worker, "run", noted)
    return found


@pytest.mark.as_shipped
@pytest.mark.parametrize("n_cores", [1, 2])
def test_long_runs_fill_every_lane_of_every_core(n_cores, batches):
    model = SMALL | {"k": 1, "w": 0, "f_h": "0.1:0.8:8", "t_max": 10**6, "realizations": 384}
    with SlowPool(1) as pool:
        result = dtrt.simulate(**model, executor=pool, devices=n_cores)
    assert batches == [(512, 512)] * 6
    xr.testing.assert_identical(result, dtrt.simulate(**model))


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["agents", "coupled"])
def test_long_runs_on_a_network_keep_every_core_busy(engine, batches):
    model = {"network": "regular", "network_params": {"degree": 4}, "n_agents": 30, "w": 0}
    model |= {"f_h": "0.1:0.9:6", "t_max": 10**7, "realizations": 6, "engine": engine, "k": 1}
    with SlowPool(1) as pool:
        result = dtrt.simulate(**model, executor=pool, devices=3)
    runs_per_lane = 6 if engine == "coupled" else 1
    assert batches == [(runs_per_lane, 1)] * (36 // runs_per_lane)
    xr.testing.assert_identical(result, dtrt.simulate(**model))


class Machines(Executor):
    """Workers at these places, which take the calls in turn."""

    def __init__(self, places, says_how_many):
        self._turns = itertools.cycle(places)
        self.current = None
        if says_how_many:
            self._max_workers = len(places)

    def submit(self, function, *arguments):
        self.current = next(self._turns)
        future = Future()
        future.set_result(function(*arguments))
        return future


@pytest.mark.parametrize("says_how_many", [True, False])
def test_a_worker_divides_cores_only_with_its_neighbours(says_how_many, monkeypatch):
    places = [Place(host, pid, 0, "") for pid, host in enumerate("abbccc")]
    executor = Machines(places, says_how_many)
    runner, cores = serving.TaskRunner, {}

    def noted(options, memory):
        cores.setdefault(executor.current.host, set()).add(len(options["devices"]))
        return runner(options | {"devices": 1}, memory)

    monkeypatch.setattr(Place, "here", lambda: executor.current)
    monkeypatch.setattr(serving, "cpu_cores", lambda: 12)
    monkeypatch.setattr(serving, "TaskRunner", noted)
    result = dtrt.simulate(**SMALL, executor=executor)
    assert cores == {"a": {12}, "b": {6}, "c": {4}}
    xr.testing.assert_identical(result, dtrt.simulate(**SMALL))


def interrupt_when(holds, executor, **more):
    """Start a job whose tasks take hours, and press Ctrl-C once this holds of the runs done."""
    request = Request.build("simulate", ENDLESS | more)
    deadline = time.monotonic() + PATIENCE

    def report(n_done):
        assert time.monotonic() < deadline
        if holds(n_done):
            raise KeyboardInterrupt

    runs = Runs.between(0, request.n_runs)
    receiver = Receiver(lambda sums: pytest.fail("a task has ended"), report=report)
    with pytest.raises(KeyboardInterrupt):
        RemoteRunner({"executor": executor}).compute(Layout(request), runs, (), receiver)


def test_bad_input(dtrt_command, monkeypatch):
    with pytest.raises(ValueError, match="executor='int': must be a dask"):
        dtrt.simulate(**SMALL, executor=4)
    with pytest.raises(ValueError, match="one of executor and distributed"):
        dtrt.simulate(**SMALL, executor=4, distributed=True)
    assert "nor a scheduler file" in dtrt_command(f"{LONG_FLAGS} --scheduler missing.json")[2]
    monkeypatch.setattr(executors.importlib.util, "find_spec", lambda name: None)
    assert "pip install 'dtrt-jax[dask]'" in dtrt_command(f"{LONG_FLAGS} --scheduler x")[2]


@pytest.mark.slow
def test_a_process_pool_runs_a_function_as_the_rule():
    model = SMALL | {"w": None, "keep_runs": True, "rule": lambda high, d, size: (d / 5) ** 2}
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        xr.testing.assert_identical(dtrt.simulate(**model, executor=pool), dtrt.simulate(**model))


@pytest.mark.slow
def test_a_long_task_in_a_process_pool_shows_progress_and_stops():
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    process = psutil.Process(pool.submit(os.getpid).result())
    try:
        interrupt_when(lambda n_done: n_done > 0, pool)
        assert pool.submit(abs, -1).result(PATIENCE) == 1
    finally:
        process.kill()
        pool.shutdown()


class Cluster:
    """A scheduler and its workers, as processes of their own."""

    def __init__(self, folder, *tls):
        self.folder, self.tls, self.processes = folder, tls, []
        self.file = folder / "scheduler.json"
        self.scheduler = self.dask("scheduler", "--port", "0")
        wait_for(lambda: self.file.exists() and self.file.read_text().rstrip().endswith("}"))

    def start(self, *arguments, **options):
        command = [sys.executable, "-m", *map(str, arguments)]
        self.processes.append(subprocess.Popen(command, cwd=self.folder, **options))
        return self.processes[-1]

    def dask(self, *arguments):
        loopback = "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"
        own = "--scheduler-file", self.file, *self.tls
        return self.start("dask", *arguments, *loopback, *own, stderr=subprocess.DEVNULL)

    def worker(self, *flags):
        return self.dask("worker", "--nthreads", "1", "--no-nanny", *flags)

    def client(self):
        from distributed import Client

        return Client(scheduler_file=str(self.file), set_as_default=False)

    def command(self, line):
        line += f" --scheduler {self.file}"
        before = signal.signal(signal.SIGINT, signal.default_int_handler)  # It may be ignored.
        try:
            return self.start("dtrt_jax", *line.split(), stderr=subprocess.PIPE, text=True)
        finally:
            signal.signal(signal.SIGINT, before)

    def n_parts(self):
        return len(list(self.folder.glob("r.nc.checkpoint/*.sums2.npz")))

    def wait_for_a_part(self):
        before = self.n_parts()
        wait_for(lambda: self.n_parts() > before)


def wait_for(holds):
    deadline = time.monotonic() + PATIENCE
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.fixture
def cluster_with(tmp_path):
    made = []
    yield lambda *tls: made.append(Cluster(tmp_path, *tls)) or made[-1]
    for process in (process for cluster in made for process in cluster.processes):
        process.kill()
        process.communicate()


@pytest.fixture(scope="module")
def long_result():
    return dtrt.simulate(**LONG)


@pytest.mark.slow
def test_dask_gives_the_numbers_of_one_process_and_its_errors_as_they_are(cluster_with):
    cluster = cluster_with()
    cluster.worker()
    with cluster.client() as client:
        for more in ({"engine": "coupled"}, {"precision": {"f_mean": 0.05}}):
            found = dtrt.simulate(**RICH, **more, executor=client)
            xr.testing.assert_identical(found, dtrt.simulate(**RICH, **more))
        client.run(exec, "import dtrt_jax.cluster.serving as s; s._Job = lambda job: 1 / 0", {})
        with pytest.raises(ZeroDivisionError):
            dtrt.simulate(**SMALL, executor=client)
        wait_for(lambda: not any(client.processing().values()))


@pytest.mark.slow
def test_workers_come_and_go(cluster_with, long_result):
    cluster = cluster_with()
    job = cluster.command(f"{LONG_FLAGS} --no-progress")
    assert "has no worker; waiting" in job.stderr.readline()
    paused = cluster.worker("--memory-limit", "10MB")
    assert "of its memory_limit of 10.0 MB; waiting" in job.stderr.readline()
    killed = cluster.worker()
    cluster.wait_for_a_part()
    killed.kill()
    paused.kill()
    assert "has no worker; waiting" in job.stderr.readline()
    retired = cluster.worker()
    cluster.wait_for_a_part()
    retired.terminate()
    assert job.poll() is None
    cluster.worker()
    assert job.wait(PATIENCE) == 0
    xr.testing.assert_identical(dtrt.load(cluster.folder / "r.nc"), long_result)


@pytest.mark.slow
def test_a_job_goes_on_after_its_client_or_its_scheduler_has_gone(
    cluster_with, long_result, monkeypatch
):
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "5s")
    cluster = cluster_with()
    cluster.worker()
    for how, status in ((signal.SIGINT, 130), (signal.SIGKILL, -9)):
        job = cluster.command(LONG_FLAGS)
        cluster.wait_for_a_part()
        job.send_signal(how)
        assert job.wait(PATIENCE) == status
        with cluster.client() as client:
            assert client.submit(abs, -1).result(PATIENCE) == 1
            wait_for(lambda client=client: not any(client.processing().values()))
    job = cluster.command(LONG_FLAGS)
    cluster.wait_for_a_part()
    cluster.scheduler.kill()
    assert job.wait(PATIENCE) == 1
    assert "lost the Dask scheduler" in job.stderr.read()
    cluster.file.unlink()
    cluster = cluster_with()
    cluster.worker()
    assert cluster.command(LONG_FLAGS).wait(PATIENCE) == 0
    xr.testing.assert_identical(dtrt.load(cluster.folder / "r.nc"), long_result)


@pytest.mark.slow
def test_a_cancelled_task_frees_its_worker(cluster_with):
    cluster = cluster_with()
    cluster.worker()
    endless = "simulate --n-agents 1000 --k 1 --a 0 --noise 0.5 --f-h 0.5 --t-max 1e9 --out r.nc"
    job = cluster.command(endless)
    with cluster.client() as client:
        is_running = (
            "bool(getattr(__import__('sys').modules.get('dtrt_jax.cluster.serving'), '_jobs', 0))"
        )
        wait_for(lambda: any(client.run(eval, is_running).values()))
        job.send_signal(signal.SIGINT)
        assert job.wait(PATIENCE) == 130
        assert client.submit(abs, -1).result(PATIENCE) == 1


def note_batches(client):
    """Have each worker keep the device and the lanes of its batches. Gives what reads them."""
    spy = """
from dtrt_jax.sweep.worker import Worker
Worker.noted, run = set(), Worker.run
Worker.run = lambda w, b: Worker.noted.add((w.device.id, b.shape.width)) or run(w, b)
"""
    client.run(exec, spy, {})
    noted = "list(__import__('sys').modules['dtrt_jax.sweep.worker'].Worker.noted)"
    return lambda: {name: set(map(tuple, x)) for name, x in client.run(eval, noted).items()}


@pytest.mark.slow
def test_workers_on_one_machine_take_a_device_each(cluster_with, monkeypatch):
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "2")  # They stand in for cards.
    cluster = cluster_with()
    cluster.worker("--name", "first")
    cluster.worker("--name", "second")
    with cluster.client() as client:
        client.wait_for_workers(2, PATIENCE)
        client.run(serving.identify, None)  # So that neither is late for the roll call.
        noted = note_batches(client)
        # Confined to one worker, a task of hours shows progress, and then stops.
        interrupt_when(lambda n_done: n_done > 0, client.get_executor(workers=["second"]))
        states = client.scheduler_info()["workers"]
        assert [states[name]["name"] for name, found in noted().items() if found] == ["second"]
        wait_for(
            lambda: (
                not any(client.run(lambda dask_worker: dask_worker.state.executing_count).values())
            )
        )
        noted = note_batches(client)
        interrupt_when(lambda n_done: all(noted().values()), client, realizations=256)
        assert sorted(map(list, noted().values())) == [[(0, 128)], [(1, 128)]]


@pytest.mark.slow
def test_batches_fit_a_workers_memory_limit(cluster_with):
    model = {"n_agents": 10**6, "k": 3, "a": 1, "f_h": 0.4, "t_max": 0.001, "realizations": 16}
    model |= {"engine": "agents", "devices": 1}
    cluster = cluster_with()
    cluster.worker("--memory-limit", "0")  # So it is never paused, whatever it compiles.
    with cluster.client() as client:
        client.wait_for_workers(1, PATIENCE)
        noted = note_batches(client)

        def set_limit(dask_worker):
            held = dask_worker.monitor.get_process_memory()
            dask_worker.memory_manager.memory_limit = (held + 400 * 10**6) / 0.8

        client.run(set_limit)
        result = dtrt.simulate(**model, executor=client)
        ((_, width),) = noted().popitem()[1]
    assert width <= 8  # 16 lanes take 300 MB.
    xr.testing.assert_identical(result, dtrt.simulate(**model, batch_size=width))


@pytest.mark.slow
def test_an_adaptive_cluster_grows_for_a_long_job_and_shrinks_after():
    from distributed import Client, LocalCluster

    where = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with (
        LocalCluster(n_workers=0, threads_per_worker=2, memory_limit=0, **where) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.adapt(minimum=0, maximum=3)
        scheduler = cluster.scheduler
        interrupt_when(lambda n_done: len(scheduler.workers) == 3, client, realizations=20000)
        wait_for(lambda: not scheduler.workers and not scheduler.tasks)


@pytest.mark.slow
def test_the_command_takes_dasks_tls_settings(cluster_with, tmp_path, monkeypatch):
    from distributed.security import Security

    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "5s")
    keys = Security.temporary()
    (tmp_path / "cert.pem").write_text(keys.tls_ca_file)
    (tmp_path / "key.pem").write_text(keys.tls_client_key)
    files = {"CA_FILE": "cert", "CLIENT__CERT": "cert", "CLIENT__KEY": "key"}
    flags = "--tls-ca-file", "cert.pem", "--tls-cert", "cert.pem", "--tls-key", "key.pem"
    cluster = cluster_with(*flags)
    assert json.loads(cluster.file.read_text())["address"].startswith("tls://127.0.0.1")
    cluster.worker()
    line = "simulate --n-agents 40 --k 5 --w 0.0,0.3 --f-h 0.2,0.5 --t-max 5 --realizations 900"
    refused = cluster.command(f"{line} --out r.nc")
    assert (refused.wait(PATIENCE), "cannot connect" in refused.stderr.read()) == (1, True)
    for name, stem in files.items():
        monkeypatch.setenv(f"DASK_DISTRIBUTED__COMM__TLS__{name}", f"{stem}.pem")
    assert cluster.command(f"{line} --out r.nc").wait(PATIENCE) == 0
    xr.testing.assert_identical(dtrt.load(tmp_path / "r.nc"), dtrt.simulate(**SMALL))

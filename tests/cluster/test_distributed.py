"""How processes wait for each other, with threads in their place and a faster clock."""

import _thread
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import xarray as xr

import dtrt_jax as dtrt
from dtrt_jax.checkpoints.folder import Checkpoint
from dtrt_jax.cluster import job
from dtrt_jax.cluster.job import COMPUTED, Team
from dtrt_jax.cluster.shards import Shard
from dtrt_jax.measures.layout import Layout
from dtrt_jax.request.request import Request

MODEL = {"n_agents": 40, "k": 5, "w": [0, 0.3], "f_h": [0.2, 0.5], "realizations": 900}


@pytest.fixture
def team(tmp_path, monkeypatch):
    monkeypatch.setattr(job, "_BEAT_SECONDS", 0.01)
    monkeypatch.setattr(job, "SILENT_SECONDS", 0.5)
    monkeypatch.setattr(job, "_LATE_SECONDS", 1.0)
    checkpoint = Checkpoint(tmp_path, Layout(Request.build("simulate", MODEL)), "cpu")
    return lambda number: Team(checkpoint, Shard(number, 2))


def test_a_living_process_is_waited_for_past_every_limit(team):
    with team(0) as first, team(1) as second:
        threading.Timer(2, second.meet, [COMPUTED]).start()
        began = time.monotonic()
        first.meet(COMPUTED)
    assert time.monotonic() - began > 1.9


def test_a_process_that_falls_silent_is_noticed(team):
    with team(0) as first, team(1) as second:
        threading.Timer(0.4, second._left.set).start()
        with pytest.raises(ProcessLookupError, match="process 1 has been silent"):
            first.meet(COMPUTED)


def test_a_stop_of_an_earlier_job_is_not_taken_for_this_ones(team):
    with pytest.raises(KeyboardInterrupt), team(1):
        raise KeyboardInterrupt
    with team(0) as first, pytest.raises(ProcessLookupError, match="has not joined"):
        first.meet(COMPUTED)


def test_a_wait_can_be_interrupted(team):
    def interrupt(*_):
        raise KeyboardInterrupt

    previous = signal.signal(signal.SIGINT, interrupt)
    with team(0) as first, team(1), pytest.raises(KeyboardInterrupt):
        threading.Timer(0.2, _thread.interrupt_main).start()
        first.meet(COMPUTED)
    signal.signal(signal.SIGINT, previous)


def test_every_script_gets_the_whole_result(tmp_path, monkeypatch, computed):
    shards = iter([Shard(0, 2), Shard(1, 2)])
    monkeypatch.setattr(job, "shard_of_this_process", shards.__next__)
    with ThreadPoolExecutor(2) as pool:
        calls = [
            pool.submit(dtrt.simulate, **MODEL, distributed=True, checkpoint=tmp_path)
            for _ in range(2)
        ]
    assert sum(computed) == 3600
    for call in calls:
        xr.testing.assert_identical(call.result(), dtrt.simulate(**MODEL))
    with pytest.raises(ValueError, match="needs checkpoint"):
        dtrt.simulate(**MODEL, distributed=True)


@pytest.mark.parametrize(
    ("environment", "gpus"),
    [
        ({}, "3"),
        ({"CUDA_VISIBLE_DEVICES": "5"}, "0"),
        ({"CUDA_VISIBLE_DEVICES": "4,5,6,7"}, "3"),
        ({"CUDA_VISIBLE_DEVICES": "4,5", "JAX_LOCAL_DEVICE_IDS": "0,1"}, "0,1"),
    ],
)
def test_a_task_opens_a_gpu_that_it_can_see(environment, gpus, monkeypatch):
    slurm = {
        "SLURM_NTASKS": "8",
        "SLURM_PROCID": "7",
        "SLURM_LOCALID": "3",
        "SLURM_STEP_NODELIST": "a",
    }
    monkeypatch.setattr("os.environ", slurm | environment)
    assert job.gpus_of_this_process() == gpus


def slurm(count, index):
    own = {"NTASKS": count, "PROCID": index, "LOCALID": index, "STEP_NODELIST": "a"}
    return {f"SLURM_{name}": str(value) for name, value in own.items()}


STATED = {"JAX_NUM_PROCESSES": "6", "JAX_PROCESS_ID": "5"}
PMI = {"PMI_SIZE": "4", "PMI_RANK": "3"}
TORCHRUN = {"WORLD_SIZE": "8", "RANK": "6", "LOCAL_RANK": "2"}


@pytest.mark.parametrize(
    ("environment", "flags", "shard", "gpus"),
    [
        (slurm(1, 0) | STATED, (), (5, 6), None),
        (slurm(1, 0), ("3", "2"), (2, 3), None),
        (slurm(1, 0) | STATED, ("3", "0"), (0, 3), None),
        (slurm(1, 0) | STATED, (None, "1"), (1, 6), None),
        (slurm(4, 1) | STATED, (), (5, 6), "1"),
        (slurm(2, 1) | PMI | {"MPI_LOCALRANKID": "0"}, (), (3, 4), "0"),
        (slurm(2, 1) | PMI, (), (3, 4), None),  # SLURM's local rank is that of MPI's proxy.
        (slurm(4, 3) | PMI, (), (3, 4), "3"),  # srun --mpi=pmi2
        (slurm(2, 1) | PMI | TORCHRUN, (), (6, 8), "2"),
        (slurm(2, 1) | {"WORLD_SIZE": "2", "RANK": "0"}, (), (1, 2), "1"),  # A script's exports.
        ({"WORLD_SIZE": "2", "RANK": "1"}, (), (1, 2), None),
    ],
)
def test_what_is_stated_wins_and_then_the_innermost_launcher(
    environment, flags, shard, gpus, monkeypatch
):
    opened = {}
    monkeypatch.setattr("os.environ", environment)
    monkeypatch.setattr(job.jax.config, "update", opened.__setitem__)
    assert job.shard_of_this_process(None, *flags) == shard
    assert opened.get("jax_cuda_visible_devices") == gpus

"""Real processes: signals, and jobs on loopback."""

import os
import signal
import subprocess
import sys
import time

import pytest
import xarray as xr

import dtrt_jax as dtrt

EXPERIMENT = """
[model]
n_agents = 200
k = 1
w = 0
f_h = "0.3:0.7:41"
[run]
realizations = 2000
devices = 1
[output]
data = "r.nc"
"""
PATIENCE = 300  # Seconds before a process counts as hung.


@pytest.fixture(scope="module")
def expected():
    return dtrt.simulate(n_agents=200, k=1, w=0, f_h="0.3:0.7:41", realizations=2000)


@pytest.fixture
def start(tmp_path):
    (tmp_path / "e.toml").write_text(EXPERIMENT)
    started = []

    def launch(*flags, **environment):
        process = subprocess.Popen(
            [sys.executable, "-m", "dtrt_jax", "run", "e.toml", *flags],
            cwd=tmp_path,
            env=os.environ | environment,
            stderr=subprocess.PIPE,
            text=True,
        )
        started.append(process)
        return process

    # A shell's background jobs ignore Ctrl-C, and so would their children.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield launch
    signal.signal(signal.SIGINT, previous)
    for process in started:
        process.kill()
        process.communicate()


def parts(folder):
    return set(folder.glob("r.nc.checkpoint/*.sums2.npz"))


def wait_for_a_new_part(folder, process, known=frozenset()):
    deadline = time.monotonic() + PATIENCE
    while not parts(folder) - known:
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.02)


def finish(process):
    err = process.communicate(timeout=PATIENCE)[1]
    assert process.returncode == 0, err
    return err


@pytest.mark.slow
def test_every_kind_of_interruption(start, tmp_path, expected):
    for number, status in ((signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)):
        known, process = parts(tmp_path), start("--batch-size", "1024")
        wait_for_a_new_part(tmp_path, process, known)
        process.send_signal(number)
        err = process.communicate(timeout=PATIENCE)[1]
        assert process.returncode == status
        assert "Traceback" not in err
        assert number == signal.SIGKILL or "run the same command to resume" in err
    assert "0.00/82.0k" not in finish(start("--progress"))
    xr.testing.assert_identical(dtrt.load(tmp_path / "r.nc"), expected)
    assert not parts(tmp_path)


def test_an_interrupt_that_python_drops_comes_again():
    script = """
import os, signal, time
from dtrt_jax import cli
class Dropping:
    def __del__(self):
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(1)
def run():
    Dropping()
    for _ in range(3000):
        time.sleep(0.01)
cli.run = run
cli.main()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (143, "dtrt: interrupted\n")


@pytest.mark.slow
def test_a_distributed_job_survives_a_stall_notices_a_stop_and_is_run_again(
    start, tmp_path, expected
):
    flags = ["--distributed", "--coordinator", "127.0.0.1:8476", "--process-count", "2"]
    first, second = (start(*flags, "--batch-size", "1024", "--process-index", i) for i in "01")
    while len({part.name.split("-")[1] for part in parts(tmp_path)}) < 2:
        wait_for_a_new_part(tmp_path, second, parts(tmp_path))
    second.send_signal(signal.SIGSTOP)
    wait_for_a_new_part(tmp_path, first, parts(tmp_path))
    second.send_signal(signal.SIGCONT)
    second.terminate()
    assert "process 1 was stopped" in first.communicate(timeout=PATIENCE)[1]
    assert (first.returncode, second.wait()) == (1, 143)
    assert not (tmp_path / "r.nc").exists()

    # The second time, one learns its place as from srun and the other as from mpirun.
    slurm = {"NTASKS": "2", "PROCID": "0", "LOCALID": "0", "STEP_NODELIST": "localhost"}
    mpi = {"SIZE": "2", "RANK": "1", "LOCAL_RANK": "1"}
    first = start("--distributed", **{f"SLURM_{name}": value for name, value in slurm.items()})
    second = start("--distributed", **{f"OMPI_COMM_WORLD_{name}": x for name, x in mpi.items()})
    assert "wrote r.nc" in finish(first)
    assert "wrote" not in finish(second)
    xr.testing.assert_identical(dtrt.load(tmp_path / "r.nc"), expected)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["e.toml", "r.nc"]


@pytest.mark.parametrize(
    "early",
    ["import dtrt_jax", pytest.param("", marks=pytest.mark.slow)],
    ids=["imported before", "only after"],
)
def test_a_forked_worker_is_told_to_spawn(early):
    script = f"""
import multiprocessing, jax
{early}
def work():
    import dtrt_jax
    dtrt_jax.simulate(k=1, a=0, f_h=0.5)
jax.devices()
with multiprocessing.get_context("fork").Pool(1) as pool:
    pool.apply(work)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=PATIENCE
    )
    assert "get_context('spawn')" in done.stderr.splitlines()[-1]

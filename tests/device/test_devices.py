"""What a sweep makes of the machine that it finds."""

import subprocess
import sys
import warnings
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import xarray as xr
from graphs import IRREGULAR
from programs import IN_LANES

import dtrt_jax as dtrt
from dtrt_jax.device import compiling, devices, hints
from dtrt_jax.support import machine
from dtrt_jax.sweep import worker

MODEL = IN_LANES | {"n_agents": 40, "k": 5, "w": [0, 0.3], "f_h": [0.2, 0.5], "realizations": 900}
COUPLED = {"network": IRREGULAR, "engine": "coupled", "w": 0.3, "f_h": 0.5, "noise": 0.1}
COUPLED |= {"realizations": 1, "burn_in": 2, "record": [1]}
FULL = [
    jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 8 bytes"),
    ValueError("RESOURCE_EXHAUSTED: Out of memory allocating 8 bytes"),
    jax.errors.JaxRuntimeError("INTERNAL: Error dispatching computation: Out of memory"),
]


@pytest.fixture(scope="module")
def expected():
    return dtrt.simulate(**MODEL)


@pytest.mark.parametrize("error", FULL, ids=["runtime", "value", "internal"])
def test_running_out_of_device_memory_narrows_the_batch(expected, monkeypatch, error):
    programs, refused = worker.programs, []

    def cramped(batch, device):
        if batch.shape.width > 64:
            refused.append(batch)
            raise error
        return programs(batch, device)

    monkeypatch.setattr(worker, "programs", cramped)
    xr.testing.assert_identical(dtrt.simulate(**MODEL), expected)
    assert refused


@pytest.mark.parametrize(
    ("error", "raised", "message"),
    [(FULL[0], MemoryError, "smallest batch"), (ValueError("another fault"), ValueError, "fault")],
)
def test_what_no_narrowing_mends_is_an_error(monkeypatch, error, raised, message):
    def fail(*_):
        raise error

    monkeypatch.setattr(worker, "programs", fail)
    with pytest.raises(raised, match=message):
        dtrt.simulate(**MODEL)


CAPPED = """
import resource, psutil, jax, jax.numpy as jnp, dtrt_jax as dtrt
from dtrt_jax.device import devices
from dtrt_jax.sweep import local

def cap(spare):
    limit = psutil.Process().memory_info().vms + spare if spare else -1
    resource.setrlimit(resource.RLIMIT_AS, (limit, -1))

def caught(function):
    try:
        jax.block_until_ready(function(1.0))
    except Exception as error:
        assert devices.is_out_of_memory(error), repr(error)
        return type(error).__name__, str(error).split(":")[0]

fresh, used = (jax.jit(lambda x, n=n: jnp.full(2**27 + n, x)) for n in range(2))
scratch = jax.jit(lambda x: jnp.sort(jnp.arange(2.0**27) * x)[0])
for function in (fresh, scratch):
    function.lower(1.0).compile()
used(1.0).block_until_ready()
cap(2**28)
errors = {caught(function) for function in (fresh, used, scratch)}
assert None not in errors and len(errors) >= 2, errors
cap(0)

# A sweep that takes a card for emptier than it is.
model = dict(n_agents=2**18 - 1, k=3, a=1, f_h=0.4, t_max=0.01, realizations=70, engine="agents")
dtrt.simulate(**model, devices=1, batch_size=16)
expected = dtrt.simulate(**model, devices=1)
devices._room, recover, errors = lambda device: 2**40, local.LocalRunner._recover, []
local.LocalRunner._recover = lambda *arguments: errors.append(1) or recover(*arguments)
cap(150 * 2**20)
assert dtrt.simulate(**model, devices=1).identical(expected)
assert errors
"""


@pytest.mark.skipif(sys.platform != "linux", reason="It caps the address space.")
@pytest.mark.slow
def test_real_failures_to_allocate():
    subprocess.run([sys.executable, "-c", CAPPED], check=True, timeout=200)


@pytest.mark.parametrize(
    ("stats", "free"),
    [
        ({"bytes_limit": 900, "bytes_in_use": 200}, 700),
        ({"bytes_limit": 900, "bytes_in_use": 200, "pool_bytes": 500}, 300),
        ({"bytes_limit": 0, "bytes_in_use": 200}, 2**31),
        (None, 2**31),
    ],
)
def test_a_cards_limit_is_not_its_free_memory(stats, free, monkeypatch):
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    assert devices._room(SimpleNamespace(platform="gpu", memory_stats=lambda: stats)) == free


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 3),
        ("0::/", {"cpu.max": "50000 100000"}, 1),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("3:cpu:/a", {"cpu/a/cpu.cfs_quota_us": "400000", "cpu/a/cpu.cfs_period_us": "100000"}, 4),
        ("3:cpu:/a", {"cpu/a/cpu.cfs_quota_us": "-1", "cpu/a/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_a_containers_quota_sets_the_workers(tmp_path, monkeypatch, membership, files, cores):
    for name, text in {"self": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "self")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    assert len(devices.choose_processors(None)) == len(devices.choose_processors("cpu")) == cores
    assert len(devices.choose_processors(7)) == 7


@pytest.mark.parametrize("wanted_hints", [(), hints.ONE_FUNCTION], ids=["plain", "hinted"])
def test_an_option_that_jaxlib_has_dropped_is_left_out(wanted_hints):
    device = jax.local_devices()[0]
    numbers = jax.device_put(np.arange(4, dtype=np.int32), device)
    lowered = compiling.lower_for(device, jax.jit(lambda x: x + 1), (numbers,))
    options = compiling.CPU_OPTIONS.steps | {"xla_cpu_no_such_option": True}
    compiled = compiling.compile_leniently(device, options, lowered, wanted_hints)
    assert compiled(numbers).tolist() == [1, 2, 3, 4]
    assert isinstance(compiled, hints.Hinted) == bool(wanted_hints)


@pytest.mark.slow
def test_running_out_of_memory_shortens_a_queue_of_bundles(monkeypatch):
    model, programs, refused = (
        COUPLED | {"f_h": "0:1:9", "realizations": 6, "devices": 1},
        worker.programs,
        [],
    )

    def cramped(batch, device):
        if batch.shape.capacity > 2:
            refused.append(batch)
            raise FULL[0]
        return programs(batch, device)

    expected = dtrt.simulate(**model)
    monkeypatch.setattr(worker, "programs", cramped)
    xr.testing.assert_identical(dtrt.simulate(**model), expected)
    assert refused


def test_a_narrow_job_on_a_gpu_is_mentioned_once():
    card, core = (devices.Processor(SimpleNamespace(platform=name), 0) for name in ("gpu", "cpu"))
    devices._warn_of_narrow_job.cache_clear()
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        devices.warn_if_narrow([card], 10**6)
        devices.warn_if_narrow([core], 10)
        assert not said
        for _ in range(2):
            devices.warn_if_narrow([card], 10)
    assert ["--devices cpu" in str(warning.message) for warning in said] == [True]


@pytest.mark.as_shipped
@pytest.mark.parametrize(
    ("model", "at_once"),
    [({"realizations": 7}, 7), ({"f_h": "0:1:640", "realizations": 3}, 32)],
    ids=["few runs", "many runs in few words"],
)
def test_a_job_is_judged_by_what_it_steps_at_once_before_it_starts(model, at_once, monkeypatch):
    def stop(processors, n_runs):
        raise InterruptedError(n_runs)

    monkeypatch.setattr("dtrt_jax.sweep.local.warn_if_narrow", stop)
    monkeypatch.setattr(worker.Worker, "run", None)
    if "f_h" not in model:
        monkeypatch.setattr("dtrt_jax.sweep.planner.has_scalar_loops", lambda device: False)
    with pytest.raises(InterruptedError, match=f"^{at_once}$"):
        dtrt.simulate(**COUPLED | model, devices=1)

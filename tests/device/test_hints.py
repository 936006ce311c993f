"""XLA's hints only add speed. Whatever a version of JAX makes of them, the numbers stand."""

import json
import os
import re
import subprocess
import sys

import pytest
import xarray as xr
from programs import ALONE, IN_LANES, ON_HUBS, computed_by, slow_but

import dtrt_jax as dtrt
from dtrt_jax.cli import check
from dtrt_jax.device import compiling, hints
from dtrt_jax.sweep import worker

WELL_MIXED = {"n_agents": 40, "k": 5, "w": 0.3, "f_h": 0.5, "noise": 0.1}
MODELS = {
    "lanes": WELL_MIXED | IN_LANES | {"realizations": 3600},
    "one run": WELL_MIXED | ALONE | {"realizations": 1},
    "network": ON_HUBS,
    "bytes": ON_HUBS | {"engine": "coupled"},
    "words": ON_HUBS | {"engine": "coupled"},
}
WAYS = {"bytes": "Bytes", "words": "Words"}
# It prints a run's numbers, the text of its compiled steps, and what JAX's cache on disk did.
IN_A_NEW_PROCESS = """
import json, sys, jax, dtrt_jax as dtrt
from dtrt_jax.sweep import worker

events, made, programs = [], [], worker.programs
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.split("/")[-1]))
worker.programs = lambda *arguments: made.append(programs(*arguments)) or made[-1]
result = dtrt.simulate(**json.loads(sys.argv[1]))
print(json.dumps({
    "numbers": {name: repr(values.values.tolist()) for name, values in result.items()},
    "text": made[0].advance.executable.hlo_modules()[0].to_string(),
    "hits": events.count("cache_hits"),
    "misses": events.count("cache_misses"),
}))
"""


@pytest.fixture
def forgetful(monkeypatch):
    monkeypatch.setattr(compiling, "_compiled", {})
    caches = hints.can_interleave, hints._takes_one_function
    for cache in caches:
        cache.cache_clear()
    yield
    for cache in caches:
        cache.cache_clear()


def steps_are_one_function(module):
    """Whether the steps, which draw with Threefry's rotations, are in a whole loop's function."""
    bodies = dict(re.findall(r"^(%\S+) .*\{\n((?:.+\n)*?)\}", module, re.MULTILINE))
    names = re.findall(r"to_apply=(%[\w.-]+).*xla_cpu_small_call", module)
    for name in names:
        names += set(re.findall(r"%[\w.-]+", bodies[name])) & set(bodies) - set(names)
    return any("shift-left" in bodies[name] for name in names)


@pytest.mark.as_shipped
@pytest.mark.parametrize("name", slow_but(MODELS, "lanes", "network"))
def test_this_jax_takes_the_hints(name, monkeypatch):
    made = []

    def kept_programs(batch, device):
        made.append(compiling.programs(batch, device))
        return made[-1]

    monkeypatch.setattr(worker, "programs", kept_programs)
    with computed_by(WAYS.get(name)):
        dtrt.simulate(**MODELS[name], devices="cpu")
    advance = made[0].advance
    assert isinstance(advance, hints.Hinted)
    if name != "lanes":
        assert steps_are_one_function(advance.executable.hlo_modules()[0].to_string())


@pytest.mark.slow
def test_a_second_process_reads_a_hinted_program_from_the_cache_on_disk(tmp_path):
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    command = [sys.executable, "-c", IN_A_NEW_PROCESS, json.dumps(MODELS["one run"])]
    first = json.loads(subprocess.check_output(command, env=environment, timeout=300))
    assert list(tmp_path.glob("jit_advance*"))
    second = json.loads(subprocess.check_output(command, env=environment, timeout=300))
    assert first["hits"] == second["misses"] == 0
    assert second["hits"] == first["misses"] >= 3
    assert second["numbers"] == first["numbers"]
    assert steps_are_one_function(second["text"])


@pytest.mark.slow
def test_an_untested_jaxlib_is_asked_about_the_flag(forgetful, monkeypatch):
    monkeypatch.setattr(hints, "_TESTED", ())
    assert hints.can_interleave()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["one run", "network", "bytes"])
def test_a_jax_that_has_dropped_them_gives_the_same_numbers_and_says_so(name, request, monkeypatch):
    def unknown(n_vectors, _):
        return ((f"-no-such-flag={n_vectors}", ""),)

    # A hint that is merely unknown would not do: JAX 0.12 deems the probe's loop small unasked.
    no_loop_is_small = (("xla_cpu_small_while_loop_byte_threshold", "0"),)
    expected = dtrt.simulate(**MODELS[name])
    device = hints.jax.local_devices()[0]
    assert "scalar code" in check._describe_hints(device)
    request.getfixturevalue("forgetful")
    monkeypatch.setattr(hints, "_TESTED", ())
    for module in (hints, compiling):
        monkeypatch.setattr(module, "interleaving", unknown)
        monkeypatch.setattr(module, "ONE_FUNCTION", no_loop_is_small)
    xr.testing.assert_identical(dtrt.simulate(**MODELS[name]), expected)
    assert re.search("(?s)vmapped lanes.*not interleaved", check._describe_hints(device))

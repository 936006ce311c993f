"""XLA's hints only add speed. Whatever a version of JAX makes of them, the numbers stand."""

import re

import pytest
import xarray as xr
from graphs import IRREGULAR

import dtrt_jax as dtrt
from dtrt_jax.cli import check
from dtrt_jax.device import compiling, hints

MODEL = {"n_agents": 40, "k": 5, "w": [0, 0.3], "f_h": [0.2, 0.5], "realizations": 900}
ONE = MODEL | {"w": 0.3, "f_h": 0.5, "noise": 0.1, "realizations": 1, "burn_in": 2, "record": [1]}
NETWORK = ONE | {"n_agents": None, "k": None, "network": IRREGULAR}
MODELS = {
    "lanes": MODEL,
    "one run": ONE,
    "network": NETWORK,
    "bytes": NETWORK | {"engine": "coupled", "f_h": "0:1:9"},
    "words": NETWORK | {"engine": "coupled", "f_h": "0:1:200"},
}


@pytest.fixture
def forgetful(monkeypatch):
    monkeypatch.setattr(compiling, "_compiled", {})
    caches = hints.can_interleave, hints._takes_one_function
    for cache in caches:
        cache.cache_clear()
    yield
    for cache in caches:
        cache.cache_clear()


def _called_as_one(module):
    """The computations that are compiled into the functions of whole loops."""
    bodies = dict(re.findall(r"^(%\S+) .*\{\n((?:.+\n)*?)\}", module, re.MULTILINE))
    names = re.findall(r"to_apply=(%[\w.-]+).*xla_cpu_small_call", module)
    for name in names:
        names += set(re.findall(r"%[\w.-]+", bodies[name])) & set(bodies) - set(names)
    return [bodies[name] for name in names]


@pytest.mark.parametrize("name", MODELS)
def test_this_jax_takes_the_hints(name, monkeypatch):
    from dtrt_jax.sweep import worker

    made = []
    monkeypatch.setattr(
        worker, "programs", lambda *a: made.append(compiling.programs(*a)) or made[-1]
    )
    dtrt.simulate(**MODELS[name], devices="cpu")
    text = made[0].advance.executable.hlo_modules()[0].to_string()
    if name != "lanes":  # The steps, which draw with Threefry's rotations, are in one function.
        assert any("shift-left" in body for body in _called_as_one(text))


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
